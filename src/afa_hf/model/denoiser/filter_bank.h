// The robust Kalman filters of filter_bank.py, which has the equations. A bank's filters lie along the vector lanes.
#pragma once
#include "scaled_record.h"

constexpr double GATE = 2.5, LARGEST_SIZE = 3, SMALLEST_NOISE = 1e-3, UNKNOWN_LEVEL_VAR = 1e7, LONGEST_LAG = 1e4;
constexpr int NOISE_MEMORY = 20, BLOCK = 384, WARM_UP = 128;
constexpr int PLAIN_FILTERS = 10, FILTERS = round_up(PLAIN_FILTERS, DOUBLE_LANES), GROUPS = FILTERS / DOUBLE_LANES;

struct Designs {
  double level_rate[FILTERS], slope_rate[FILTERS], follows_shifts[FILTERS];

  // From `count` rows of three numbers. The last row also fills the spare lanes.
  Designs(const double* rows, int count) {
    for (int i = 0; i < FILTERS; i++) {
      const double* row = rows + 3 * std::min(i, count - 1);
      level_rate[i] = row[0], slope_rate[i] = row[1], follows_shifts[i] = row[2];
    }
  }
};

// All that a vector of filters carries from one reading to the next.
struct FilterState {
  DoubleVec level, slope, level_var, covariance, slope_var, noise;
  DoubleVec unexplained;  // what the last update left of its reading, in deviations

  static FilterState starting_at(DoubleVec reading, DoubleVec level_rate, DoubleVec slope_rate) {
    const DoubleVec zero = {}, noise = 1 / square_root(1 + level_rate + slope_rate);
    return {reading, zero, zero + UNKNOWN_LEVEL_VAR, zero, 1e4 * slope_rate, noise, zero};
  }

  void advance(double lag, DoubleVec level_rate, DoubleVec slope_rate) {
    const DoubleVec gained = slope_rate * lag;
    level += lag * slope;
    level_var += lag * (level_rate + 2 * covariance + lag * (slope_var + gained * (1. / 3)));
    covariance += lag * (slope_var + gained * .5);
    slope_var += gained;
  }

  void update(DoubleVec reading, double reading_var, DoubleVec follows_shifts, double noise_rate) {
    const DoubleVec innovation = reading - level, deviations = innovation / noise, squared = deviations * deviations;
    DoubleVec total_var = level_var + reading_var;
    const DoubleVec size = at_most(square_root(squared / total_var), LARGEST_SIZE);
    noise = at_least(noise * (1 - noise_rate) + noise * size * (noise_rate / .8), SMALLEST_NOISE);

    const DoubleVec earlier = unexplained * follows_shifts;
    const DoubleVec confirmed = clamp(deviations, at_most(earlier, 0.), at_least(earlier, 0.));
    level_var += at_least(confirmed * confirmed - GATE * GATE * total_var, 0.);
    total_var = level_var + reading_var;
    const DoubleVec excess = at_least(squared / total_var * (1 / (GATE * GATE)), 1.);
    total_var = total_var * excess * excess;
    const DoubleVec gain = level_var / total_var, slope_gain = covariance / total_var, kept = 1 - gain;
    level += gain * innovation, slope += slope_gain * innovation;
    slope_var -= slope_gain * covariance, level_var *= kept, covariance *= kept;
    unexplained = deviations * kept;
  }

  // Takes in the filter that ran backwards. Only the level, its variance and the noise are then valid.
  void fuse(const FilterState& back) {
    const DoubleVec levels = level_var + back.level_var, slopes = slope_var + back.slope_var;
    const DoubleVec cross = covariance - back.covariance;
    const DoubleVec determinant = at_least(levels * slopes - cross * cross, 1e-30);
    const DoubleVec gain = (level_var * slopes - covariance * cross) / determinant;
    const DoubleVec slope_gain = (covariance * levels - level_var * cross) / determinant;
    level = lerp(level, back.level, gain) - slope_gain * (slope + back.slope);
    level_var = at_least(gain * back.level_var - slope_gain * back.covariance, 0.);
    noise = (noise + back.noise) * .5;
  }
};

// A bank that runs over a record in one direction, a block of readings at a time as rows are asked for.
// `offsets(row)` points to what each filter takes off the row's reading.
template <bool BACKWARDS, class Offsets>
class BankRun {
  const Record& record;
  const Designs& designs;
  const Offsets offsets;
  FilterState* const states;  // (WARM_UP + BLOCK, GROUPS) after each reading of the block
  int block_start = -1;

  int row_at(int place) const { return record.row_of(BACKWARDS ? record.count - 1 - place : place); }
  double lag(int row, int other) const {
    return std::min(std::abs(record.times[row] - record.times[other]), LONGEST_LAG);
  }

  void run_block() {
    const int steps = std::clamp(record.count - block_start, 1, WARM_UP + BLOCK);
    for (int step = 0; step < steps; step++) {
      const int row = row_at(block_start + step);
      const double since = lag(row, row_at(block_start + step - 1)), noise_rate = 1. / std::min(step + 3, NOISE_MEMORY);
      for (int group = 0, i = 0; group < GROUPS; group++, i += DOUBLE_LANES) {
        const DoubleVec reading = record.values[row] - load(offsets(row) + i);
        const DoubleVec level_rate = load(designs.level_rate + i), slope_rate = load(designs.slope_rate + i);
        FilterState state;
        if (step == 0) state = FilterState::starting_at(reading, level_rate, slope_rate);
        else state = states[(step - 1) * GROUPS + group], state.advance(since, level_rate, slope_rate);
        state.update(reading, record.reading_vars[row], load(designs.follows_shifts + i), noise_rate);
        states[step * GROUPS + group] = state;
      }
    }
  }

 public:
  BankRun(const Record& record, const Designs& designs, Offsets offsets, FilterState* states)
      : record(record), designs(designs), offsets(offsets), states(states) {}

  // The state at a row from the readings on one side. Where there is none, it is the nearest one's, with no weight.
  FilterState predict(int row, int group) {
    const int seen = BACKWARDS ? record.count - record.through(row) : record.before[row];
    const int latest = std::max(seen - 1, 0), start = std::max(latest - WARM_UP, 0) / BLOCK * BLOCK;
    if (start != block_start) block_start = start, run_block();
    FilterState state = states[(latest - start) * GROUPS + group];
    const int i = group * DOUBLE_LANES;
    state.advance(lag(row, row_at(latest)), load(designs.level_rate + i), load(designs.slope_rate + i));
    if (seen == 0) state.level_var += UNKNOWN_LEVEL_VAR * (1 + state.level_var);
    return state;
  }
};

// `resume_bank` of filter_bank.py, which has the shapes. Mirrored by `native_resume` in denoiser_kernel.py.
struct ResumeProblem {
  int64_t threads, records, rows, filters;
  double *carried, *readings, *steps, *designs, *predictions;
};

struct Resumer {
  const ResumeProblem& p;
  const Designs designs;
  explicit Resumer(const ResumeProblem& p) : p(p), designs(p.designs, p.filters) {}

  void run(int64_t record) const {
    for (int i = 0; i < p.filters; i += DOUBLE_LANES) {
      const int used = std::min<int>(DOUBLE_LANES, p.filters - i);
      auto get = [&](const double* from, int64_t row) {
        DoubleVec v;
        for (int n = 0; n < DOUBLE_LANES; n++) v[n] = from[row * p.filters + i + std::min(n, used - 1)];
        return v;
      };
      auto put = [&](double* to, int64_t row, std::initializer_list<DoubleVec> fields) {
        for (const DoubleVec& v : fields) std::memcpy(to + row++ * p.filters + i, &v, used * sizeof(double));
      };
      auto field = [&](int n) { return get(p.carried, 7 * record + n); };
      FilterState s = {field(0), field(1), field(2), field(3), field(4), field(5), field(6)};
      for (int64_t row = record * p.rows; row < (record + 1) * p.rows; row++) {
        const double* step = p.steps + 3 * row;
        s.advance(step[0], load(designs.level_rate + i), load(designs.slope_rate + i));
        put(p.predictions, 3 * row, {s.level, s.level_var, s.noise});
        s.update(get(p.readings, row), step[1], load(designs.follows_shifts + i), step[2]);
      }
      put(p.carried, 7 * record, {s.level, s.slope, s.level_var, s.covariance, s.slope_var, s.noise, s.unexplained});
    }
  }
};
