// One side's tokens as reading_tokens.py makes them, a record at a time and row by row.
#pragma once
#include "experts.h"

constexpr int NEIGHBOURS = 4;
constexpr float FARTHEST = 1e6, LOG_FAR = 9;

// Mirrored by `_tokenize` in denoiser_kernel.py. R records, T rows.
struct TokenProblem {
  int64_t threads, records, rows, two_sided;
  double *times, *values, *variances, *reading_vars;  // (R, T)
  double *cycles, *designs;                           // (R, 2) and (NUM_EXPERTS, 3)
  bool* observed;                                     // (R, T)
  int64_t *before, *reading_rows;                     // (R, T)
  float *features, *candidates;                       // (R, T, FEATURES) and (R, T, CANDIDATES), or both null
  double* center;                                     // (R, T)
  float* unit;                                        // (R, T)

  Record record(int64_t index) const {
    const int64_t first = index * rows, last = first + rows - 1;
    return {int(rows), int(before[last] + observed[last]), times + first, values + first, variances + first,
            reading_vars + first, cycles + 2 * index, observed + first, before + first, reading_rows + first};
  }
};

inline Vec compress(Vec x) {
  const Vec size = logv(absolute(x) + 1);
  return x < 0 ? -size : size;
}

// Numbers in the order in which they are added. Whole vectors are written, and the next addition covers the excess.
template <class T, int N>
struct Row {
  T numbers[round_up(N, LANES) + LANES] = {};
  int size = 0;

  void add(T number) { numbers[size++] = number; }
  void add(const T* first, int count) { std::copy_n(first, count, numbers + size), size += count; }
  template <class Function>
  void add(const float* first, int count, Function function) {
    for (int i = 0; i < count; i += LANES) store(numbers + size + i, function(load(first + i)));
    size += count;
  }
};

template <bool TWO_SIDED>
class Tokenizer {
  static constexpr int NEAR = NEIGHBOURS * (1 + TWO_SIDED), NEAR_LANES = round_up(NEAR, LANES);
  static constexpr int CANDIDATES = NUM_EXPERTS + 2 * NUM_PROFILES + NEAR + 3 + TWO_SIDED * (2 * NUM_ONE_SIDED + 1);
  static constexpr int FEATURES = CANDIDATES + 3 * NUM_EXPERTS + 2 * NUM_PROFILES + 4 * NEAR + 17 + 3 * TWO_SIDED;
  static constexpr int MOMENTS = round_up(3, DOUBLE_LANES);
  using Features = Row<float, FEATURES>;

  struct Neighbours {
    int rows[NEAR];
    double values[NEAR];  // the center where there is none
    float exists[NEAR_LANES] = {}, distance[NEAR_LANES] = {};
  };

  const TokenProblem& problem;
  Experts experts;
  WindowSums<MOMENTS> moments;
  std::vector<float> surprises;
  Record record;
  double lowest, highest;  // of the readings that the row may know

  static float relative(double value, double center, float unit) {
    return clamp(float(value - center) / unit, -FARTHEST, FARTHEST);
  }

  void measure_surprises() {
    moments.clear();
    for (int row = 0; row < record.rows; row++) {
      const Panel& panel = experts.panels[row];
      surprises[row] = record.observed[row] ? relative(record.values[row], panel.center, panel.unit) : 0;
      if (!record.observed[row]) continue;
      const float surprise = TWO_SIDED || record.before[row] ? surprises[row] : 0;
      const float sign = (surprise > 0) - (surprise < 0);
      const double terms[MOMENTS] = {sign, std::min(std::abs(surprise), 2.f), 1 - trust_in(surprise)};
      moments.add(terms);
    }
  }

  Neighbours find_neighbours(int row) const {
    Neighbours near;
    for (int n = 0; n < NEAR; n++) {
      const int rank = n < NEIGHBOURS ? record.before[row] - 1 - n : record.through(row) + n - NEIGHBOURS;
      const int other = near.rows[n] = record.row_of(rank);
      const bool exists = rank >= 0 && rank < record.count;
      near.exists[n] = exists, near.distance[n] = std::abs(record.times[other] - record.times[row]);
      near.values[n] = exists ? record.values[other] : experts.panels[row].center;
    }
    return near;
  }

  // Plain interpolation of the readings, less the profile unless that is -1.
  double bridge(int row, const Neighbours& near, int profile) const {
    auto season = [&](int at) { return profile < 0 ? 0 : experts.panels[at].profiles.values[profile]; };
    auto residual = [&](int n) { return record.values[near.rows[n]] - season(near.rows[n]); };
    if constexpr (TWO_SIDED) {
      const float since = near.distance[0] + 1e-6f, until = near.distance[NEIGHBOURS] + 1e-6f;
      const double share = (near.exists[0] ? since / (since + until) : 1) * near.exists[NEIGHBOURS];
      return lerp(residual(0), residual(NEIGHBOURS), share) + season(row);
    }
    return residual(0) + season(row);
  }

  void find_candidates(int row, const Neighbours& near, float* candidates) const {
    const Panel& panel = experts.panels[row];
    Row<double, CANDIDATES> estimates;
    estimates.add(panel.estimate, NUM_EXPERTS), estimates.add(panel.profiles.values, NUM_PROFILES);
    for (int profile = -1; profile < NUM_PROFILES; profile++) estimates.add(bridge(row, near, profile));
    estimates.add(near.values, NEAR), estimates.add(lowest), estimates.add(highest);
    if constexpr (TWO_SIDED) {
      estimates.add(panel.one_sided, 2 * NUM_ONE_SIDED);
      estimates.add(record.observed[row] ? record.values[row] : panel.center);
    }
    for (int i = 0; i < round_up(CANDIDATES, LANES); i += DOUBLE_LANES)
      store(candidates + i, load(estimates.numbers + i) - panel.center);
    for (int i = 0; i < CANDIDATES; i += LANES)
      store(candidates + i, clamp(load(candidates + i) / panel.unit, -FARTHEST, FARTHEST));
  }

  void add_neighbours(Features& features, const Neighbours& near, float unit) const {
    float distances[NEAR_LANES] = {}, surprised[NEAR_LANES] = {}, variances[NEAR_LANES] = {}, changes[NEAR_LANES] = {};
    for (int n = 0; n < NEAR; n++) {
      distances[n] = near.exists[n] ? near.distance[n] : 1e30f;
      surprised[n] = near.exists[n] ? surprises[near.rows[n]] : 0;
      variances[n] = near.exists[n] ? record.reading_vars[near.rows[n]] : 1;
      changes[n] = near.values[n] - near.values[(n + NEAR - 1) % NEAR];
    }
    features.add(distances, NEAR, [](Vec x) { return at_most(logv(x + .2f), LOG_FAR) / 2; });
    features.add(surprised, NEAR, compress);
    features.add(variances, NEAR, [](Vec x) { return logv(x) / 2; });
    features.add(changes, NEAR, [&](Vec x) { return logv(at_most(absolute(x) / unit, FARTHEST) + .01f) / 3; });
  }

  void add_context(Features& features, int row, float best_recent, float best_lasting) {
    float sums[MOMENTS], count = 0;
    for (int width : {RECENT_READINGS, LASTING_READINGS}) {
      count = moments.template around<TWO_SIDED>(record, row, width, sums);
      for (int n = 0; n < 3; n++) features.add(2 * (sums[n] / (count + 2)));
    }
    const float unit = experts.panels[row].unit, has_bar = record.variances[row] > 0;
    const float error_bar = float(std::sqrt(record.variances[row])) / unit;
    enum { SEASON, LONG_CYCLE, OUTLIERS, COUNT, UNIT, ERROR_BAR, RECENT, LASTING, READING_VAR, SURPRISE };
    float logs[16] = {float(record.cycles[0]) + 1, float(record.cycles[1]) + 1, sums[2] / (count + 2) + .002f,
                      count + 1, unit, error_bar + .02f, best_recent / unit, best_lasting / unit,
                      float(record.reading_vars[row]), std::abs(surprises[row]) + 1};
    for (int i = 0; i <= SURPRISE; i += LANES) store(logs + i, logv(load(logs + i)));
    for (int cycle : {SEASON, LONG_CYCLE}) features.add(at_most(logs[cycle], LOG_FAR) / 3);
    features.add(logs[OUTLIERS] / 2 + 2), features.add(logs[COUNT] / 2 - 2), features.add(clamp(logs[UNIT], -6, 6) / 2);
    features.add(has_bar), features.add(at_most(error_bar, 3)), features.add(at_most(logs[ERROR_BAR], 4) * has_bar / 2);
    for (int size : {RECENT, LASTING, READING_VAR}) features.add(clamp(logs[size], -6, 6));
    if constexpr (TWO_SIDED)
      features.add(record.observed[row]), features.add(logs[SURPRISE]), features.add(1 - trust_in(surprises[row]));
  }

  static float best_of(const float* errors) {
    Vec least = load(errors + NUM_EXPERTS - LANES);
    for (int i = 0; i + LANES < NUM_EXPERTS; i += LANES) least = minimum(least, load(errors + i));
    return smallest(least);
  }

  void write_token(int row, int64_t place) {
    const Panel& panel = experts.panels[row];
    const float unit = panel.unit;
    const float best_recent = best_of(panel.recent_error), best_lasting = best_of(panel.lasting_error);
    const Neighbours near = find_neighbours(row);
    float candidates[round_up(CANDIDATES, LANES)], profiles[round_up(2 * NUM_PROFILES, LANES) + LANES] = {};
    find_candidates(row, near, candidates);
    std::copy_n(panel.profiles.support, NUM_PROFILES, profiles);
    std::copy_n(panel.profiles.spread, NUM_PROFILES, profiles + NUM_PROFILES);

    Features features;
    features.add(candidates, CANDIDATES, compress);
    features.add(panel.expected_error, NUM_EXPERTS, [&](Vec x) { return clamp(logv(x / unit), -4.f, 4.f); });
    features.add(panel.recent_error, NUM_EXPERTS, [&](Vec x) { return logv(4 * logv(x / best_recent) + 1) - 1; });
    features.add(panel.lasting_error, NUM_EXPERTS, [&](Vec x) { return logv(12 * logv(x / best_lasting) + 1) - 1.5f; });
    features.add(profiles, NUM_PROFILES, [](Vec x) { return logv(x + .1f) / 2; });
    features.add(profiles + NUM_PROFILES, NUM_PROFILES, [&](Vec x) { return compress(x / unit); });
    add_neighbours(features, near, unit), add_context(features, row, best_recent, best_lasting);

    std::copy_n(features.numbers, FEATURES, problem.features + place * FEATURES);
    std::copy_n(candidates, CANDIDATES, problem.candidates + place * CANDIDATES);
    problem.center[place] = panel.center, problem.unit[place] = unit;
  }

  // Until the first reading has passed, the filters stand at that reading, which no causal token may know.
  void write_empty_token(int64_t place) const {
    std::fill_n(problem.features + place * FEATURES, FEATURES, 0.f);
    std::fill_n(problem.candidates + place * CANDIDATES, CANDIDATES, 0.f);
    problem.center[place] = 0, problem.unit[place] = 1;
  }

  void write_consensus(int64_t index) const {
    int64_t place = index * problem.rows;
    for (const Panel& panel : experts.panels) problem.center[place] = panel.center, problem.unit[place++] = panel.unit;
  }

  void note_extreme(int row) {
    if (!record.observed[row]) return;
    lowest = std::min(lowest, record.values[row]), highest = std::max(highest, record.values[row]);
  }

 public:
  explicit Tokenizer(const TokenProblem& problem)
      : problem(problem), experts(problem.designs, problem.rows), moments(problem.rows + 1), surprises(problem.rows) {
    if (!problem.features) return;
    prefer_huge_pages(problem.features, problem.records * problem.rows * FEATURES * sizeof(float));
    prefer_huge_pages(problem.candidates, problem.records * problem.rows * CANDIDATES * sizeof(float));
  }

  void run(int64_t index) {
    record = problem.record(index);
    experts.consult<TWO_SIDED>(record);
    if (!problem.features) return write_consensus(index);
    measure_surprises();
    lowest = highest = record.values[record.row_of(0)];
    for (int row = 0; TWO_SIDED && row < record.rows; row++) note_extreme(row);
    for (int row = 0; row < record.rows; row++) {
      const int64_t place = index * problem.rows + row;
      TWO_SIDED || record.before[row] ? write_token(row, place) : write_empty_token(place);
      note_extreme(row);
    }
  }
};
