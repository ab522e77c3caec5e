// The experts of experts.py and their consensus, for each row of a record.
#pragma once
#include "filter_bank.h"
#include "same_phase.h"

constexpr int SEASONAL_FILTERS = 3, NUM_EXPERTS = PLAIN_FILTERS + NUM_PROFILES * SEASONAL_FILTERS;
constexpr int EXPERT_LANES = round_up(PLAIN_FILTERS + FILTERS, LANES);
constexpr int ONE_SIDED[] = {0, 2, 8}, NUM_ONE_SIDED = 3, RECENT_READINGS = 16, LASTING_READINGS = 384;
constexpr float OUTLYING = 4;

template <class T>
inline T trust_in(T deviations) {
  const T ratio = clamp(deviations / OUTLYING, -1e4f, 1e4f), squared = ratio * ratio;
  return 1 / (1 + squared * squared);
}

// All that is known of one row. The lanes beyond the experts hold finite numbers of no meaning.
struct Panel {
  double estimate[EXPERT_LANES], one_sided[2 * NUM_ONE_SIDED], center;
  float expected_error[EXPERT_LANES], recent_error[EXPERT_LANES], lasting_error[EXPERT_LANES], unit;
  Profiles profiles;

  // Sets `center` and `unit` from the first N experts.
  template <int N>
  void find_consensus() {
    constexpr int VECTORS = round_up(N, LANES) / LANES;
    Vec log_errors[VECTORS], costs[VECTORS], least = splat(INFINITY), sum = {}, log_unit = {};
    for (int v = 0, i = 0; v < VECTORS; v++, i += LANES) {
      log_errors[v] = logv(load(expected_error + i));
      const Vec cost = 3 * log_errors[v] + 1.5f * logv(load(recent_error + i) * load(lasting_error + i));
      costs[v] = lane_numbers() < float(N - i) ? cost : splat(1e30f), least = minimum(least, costs[v]);
    }
    float weights[VECTORS * LANES];
    const float least_cost = smallest(least);
    for (int v = 0; v < VECTORS; v++) {
      const Vec weight = expv(least_cost - costs[v]);
      store(weights + v * LANES, weight), sum += weight, log_unit += weight * log_errors[v];
    }
    DoubleVec departures = {};
    for (int i = 0; i < N; i += DOUBLE_LANES)
      departures += load_as_doubles(weights + i) * (load(estimate + i) - estimate[0]);
    double departure = 0;
    for (int i = 0; i < DOUBLE_LANES; i++) departure += departures[i];
    center = estimate[0] + departure / total(sum), unit = std::exp(total(log_unit) / total(sum));
  }
};

// A thread's working memory for records of one length.
class Experts {
  struct Offsets {
    double of_filter[FILTERS];
  };
  const Designs plain, seasonal;
  std::vector<FilterState> block_states;
  WindowSums<FILTERS> errors;
  std::vector<Offsets> seasons;  // what each seasonal filter takes off each row

  // Fills the panels' lanes from FIRST with a bank's estimates and errors.
  template <bool TWO_SIDED, int FIRST, class OffsetsOf>
  void run_bank(const Record& record, const Designs& designs, OffsetsOf offsets) {
    BankRun<false, OffsetsOf> forwards(record, designs, offsets, block_states.data());
    BankRun<true, OffsetsOf> backwards(record, designs, offsets, block_states.data() + block_states.size() / 2);
    errors.clear();
    for (int row = 0; row < record.rows; row++) {
      Panel& panel = panels[row];
      double sizes[FILTERS], levels[2][FILTERS];
      for (int group = 0, i = 0; group < GROUPS; group++, i += DOUBLE_LANES) {
        FilterState state = forwards.predict(row, group);
        if constexpr (TWO_SIDED) {
          const FilterState back = backwards.predict(row, group);
          store(levels[0] + i, state.level), store(levels[1] + i, back.level), state.fuse(back);
        }
        const DoubleVec estimate = state.level + load(offsets(row) + i);
        const DoubleVec deviation = square_root(state.level_var + record.reading_vars[row]) * state.noise;
        const DoubleVec expected = clamp(deviation, SMALLEST_NOISE, 1e8);
        store(panel.estimate + FIRST + i, estimate), store(panel.expected_error + FIRST + i, expected);
        store(sizes + i, at_most(absolute(record.values[row] - estimate), double(OUTLYING) * at_most(expected, 1e5)));
      }
      if (record.observed[row]) errors.add(sizes);
      if constexpr (TWO_SIDED && FIRST == 0)
        for (int n = 0; n < 2 * NUM_ONE_SIDED; n++)
          panel.one_sided[n] = levels[n / NUM_ONE_SIDED][ONE_SIDED[n % NUM_ONE_SIDED]];
    }
    for (int row = 0; row < record.rows; row++) {
      Panel& panel = panels[row];
      mean_errors<TWO_SIDED>(record, row, RECENT_READINGS, panel.recent_error + FIRST);
      mean_errors<TWO_SIDED>(record, row, LASTING_READINGS, panel.lasting_error + FIRST);
    }
    for (Panel& panel : panels) panel.find_consensus<FIRST ? NUM_EXPERTS : PLAIN_FILTERS>();
  }

  template <bool TWO_SIDED>
  void mean_errors(const Record& record, int row, int width, float* means) {
    float sums[FILTERS];
    const float count = errors.around<TWO_SIDED>(record, row, width, sums);
    for (int i = 0; i < FILTERS; i++) means[i] = (std::max(sums[i], 0.f) + .1f) / (count + .1f);
  }

 public:
  std::vector<Panel> panels;

  // `designs` has a row for each expert.
  Experts(const double* designs, int rows)
      : plain(designs, PLAIN_FILTERS), seasonal(designs + 3 * PLAIN_FILTERS, NUM_EXPERTS - PLAIN_FILTERS),
        block_states(2 * std::min(rows, WARM_UP + BLOCK) * GROUPS), errors(rows + 1),
        seasons(large_vector<Offsets>(rows)), panels(large_vector<Panel>(rows)) {}

  template <bool TWO_SIDED>
  void consult(const Record& record) {
    static constexpr Offsets NONE = {};
    run_bank<TWO_SIDED, 0>(record, plain, [](int) { return NONE.of_filter; });
    ProfileRun<TWO_SIDED> profiles(record, [&](int row) {
      return trust_in((record.values[row] - panels[row].center) / panels[row].unit);
    });
    for (int row = 0; row < record.rows; row++) {
      const Profiles& found = panels[row].profiles = profiles.at(row, panels[row].center);
      for (int i = 0; i < FILTERS; i++)
        seasons[row].of_filter[i] = found.values[std::min(i / SEASONAL_FILTERS, NUM_PROFILES - 1)];
    }
    run_bank<TWO_SIDED, PLAIN_FILTERS>(record, seasonal, [&](int row) { return seasons[row].of_filter; });
  }
};
