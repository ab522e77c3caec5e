// The recursion of kalman_filter.py in C++, for several records side by side in the lanes of a vector.
//
// B records, T rows, C channels, D modes, N = 2D states.
#pragma once
#include "adaptive_noise.h"

// As in kalman_filter.py.
constexpr double MIN_WEIGHT = 1e-40, EXACT_NOISE_SHARE = 1e-6, MAX_SHIFT_VAR = 1e10;
constexpr double EPSILON = 0x1p-52;
// Even times such as 0.1, 0.2, 0.3 have lags that differ by rounding, and by less than this share.
constexpr double SAME_LAG = 1e-12;

// The two terms of a residual's density: the Gaussian's, and that of the outliers' Cauchy.
struct Densities {
  Real inlier, outlier;
};

// The filter for the records from `first` on, one in each lane. Spare lanes repeat the last record, unobserved.
class Filter {
  const Problem& p;
  const int channels, modes, states;
  const System system;
  int64_t first = 0;
  Discretised step, unit_step;
  std::vector<Lanes> values, observed, variances;  // of the current row
  // The joint Gaussian of the C readings and the N states, and how far the readings and zero lie from its mean.
  Symmetric joint, eliminated;
  Vector residual, remaining, weight;
  std::vector<Densities> marginal;  // of each channel's residual
  Complex anchor;
  std::vector<Verdict> verdicts;
  Vector cross_cov;  // (C, N), before any level shift

 public:
  State state;
  NoiseTracker tracker;
  Real shift_var, process_scale;
  Vector reading_var;  // of the current row

  Filter(const Problem& p, const Vector& packed)
      : p(p), channels(p.channels), modes(p.modes), states(2 * modes),
        system(packed.data(), channels, modes, p.is_polar, p.is_adaptive), step(modes), unit_step(modes),
        values(channels), observed(channels), variances(channels), joint(channels + states),
        eliminated(channels + states), residual(channels + states), remaining(channels + states), weight(channels),
        marginal(channels), verdicts(channels), cross_cov(channels * states), state(states, channels, p.is_adaptive),
        tracker(system, channels, state.noise), reading_var(system.reading_var, system.reading_var + channels) {}

  void start(int64_t first_record) {
    first = first_record;
    step.lag = unit_step.lag = Lanes{} + NAN;  // their nodes may be gone from the tape
    std::fill(state.mean.begin(), state.mean.end(), 0), unpack(system.initial_cov, state.cov);
    std::fill(state.streak.begin(), state.streak.end(), MAX_PATIENCE);
    if (p.is_adaptive) tracker.start();
  }

  // Filters the rows from `begin` to before `end`. Returns their log likelihood, or 0 if that is not wanted.
  Real run(int64_t begin, int64_t end, bool wants_likelihood) {
    Sum sum;
    for (int64_t row = begin; row < end; row++) {
      predict(row), observe(row);
      if (wants_likelihood) sum.plus(log_likelihood());
      update();
    }
    return sum;
  }

  // Entry `index` of each lane's record, in an array that has `stride` entries for a record.
  Lanes load(const double* array, int64_t stride, int64_t index) const {
    return by_lane([&](int lane) { return array[std::min(first + lane, p.records - 1) * stride + index]; });
  }

  void store(const Real& number, double* array, int64_t stride, int64_t index) const {
    for (int lane = 0; lane < LANES && first + lane < p.records; lane++)
      array[(first + lane) * stride + index] = number.value[lane];
  }

  // Writes the belief at `row` of `rows` into means (B, rows, N) and covariances (B, rows, N, N).
  void store_belief(double* means, double* covs, int64_t row) const {
    for (int i = 0; i < states; i++) {
      store(state.mean[i], means, p.rows * states, row * states + i);
      for (int j = 0; j < states; j++)
        store(state.cov(i, j), covs, p.rows * states * states, (row * states + i) * states + j);
    }
  }

  void predict(int64_t row) {
    discretise(load(p.lags, p.rows, row), step);
    for (int m = 0; m < modes; m++) multiply(step.transition[m], state.mean[2 * m], state.mean[2 * m + 1]);
    transform(state.cov, step.transition.data(), modes);
    if (p.is_adaptive) return predict_with_adapted_noise();
    for (size_t k = 0; k < state.cov.entries.size(); k++)
      state.cov.entries[k] = state.cov.entries[k] + step.process_cov.entries[k];
    if (!p.is_polar) return;
    Complex along = point().direction(), across = {0 - along.im, along.re};
    for (int k = 0; k < 2; k++) {
      const Complex& axis = k ? across : along;
      Complex scaled = step.polar_growth * system.polar_process_var[k] * axis;
      state.cov(0, 0) = state.cov(0, 0) + scaled.re * axis.re, state.cov(1, 0) = state.cov(1, 0) + scaled.im * axis.re;
      state.cov(1, 1) = state.cov(1, 1) + scaled.im * axis.im;
    }
  }

  // Reads the row, and compares it with the prediction.
  void observe(int64_t row) {
    Lanes is_record = by_lane([&](int lane) { return first + lane < p.records; });
    for (int c = 0; c < channels; c++) {
      int64_t stride = p.rows * channels, index = row * channels + c;
      values[c] = load(p.values, stride, index), variances[c] = load(p.variances, stride, index);
      observed[c] = load(p.observed, stride, index) * is_record;
    }
    if (p.is_polar) enter_chart();
    project(1, p.is_polar);
    for (int c = 0; c < channels; c++) marginal[c] = densities(c, residual[c], joint(c, c));
  }

  // Of the row that was observed: each channel is scored given those before it.
  Real log_likelihood() {
    std::copy_n(joint.entries.begin(), Symmetric::index(channels, 0), eliminated.entries.begin());
    std::copy_n(residual.begin(), channels, remaining.begin());
    eliminate(eliminated, remaining, channels);
    Sum sum;
    for (int c = 0; c < channels; c++) {
      auto [inlier, outlier] = c == 0 ? marginal[0] : densities(c, remaining[c], eliminated(c, c));
      sum.plus_product(observed[c], log(inlier + outlier));
    }
    return sum;
  }

  void update() {
    if (p.is_adaptive) weigh_levels();
    else weigh_readings();
    bool may_shift = false;
    for (int c = 0; c < channels; c++) {
      weight[c] = verdicts[c].inlier_prob;
      may_shift |= any((state.streak[c].value > system.patience->value) & (observed[c] > 0));
    }
    shift_var = 0;
    if (may_shift) follow_shift();
    if (p.is_adaptive) adapt_process_noise();

    for (int c = 0; c < channels; c++) joint(c, c) = joint(c, c) / maximum(weight[c], MIN_WEIGHT);
    eliminate(joint, residual, channels + states);
    for (int i = 0; i < states; i++) {
      state.mean[i] = state.mean[i] - residual[channels + i];
      for (int j = 0; j <= i; j++) state.cov(i, j) = joint(channels + i, channels + j);
    }
    if (p.is_adaptive) finish_adaptive_update();
    if (p.is_polar) leave_chart();
  }

 private:
  const Real& readout(int channel, int i) const { return system.readout[channel * states + i]; }
  Complex point() const { return {state.mean[0], state.mean[1]}; }

  void unpack(const Real* square, Symmetric& matrix) const {
    for (int i = 0; i < states; i++)
      for (int j = 0; j <= i; j++) matrix(i, j) = square[i * states + j];
  }

  // F = exp(A h), and Q(h) = P - F P F^T with P the stationary covariance. Even times need this only once.
  void discretise(Lanes lag, Discretised& result) const {
    if (!any(~((lag <= result.lag * (1 + SAME_LAG)) & (result.lag <= lag * (1 + SAME_LAG))))) return;
    result.lag = lag;
    for (int m = 0; m < modes; m++)
      result.transition[m] = exp(system.decay[m] * -lag) * Complex::unit(system.frequencies[m] * lag);
    Symmetric& cov = result.process_cov;
    unpack(system.stationary_cov, cov), transform(cov, result.transition.data(), modes);
    for (int i = 0; i < states; i++)
      for (int j = 0; j <= i; j++) cov(i, j) = system.stationary_cov[i * states + j] - cov(i, j);
    if (p.is_polar) result.polar_growth = expm1(system.decay[0] * (-2 * lag)) / (-2 * system.decay[0]);
  }

  // Fills `joint` with S = H P H^T + R, P H^T and P, where R is `noise_factor` times the reading noise.
  void project(double noise_factor, bool with_polar_noise) {
    for (int i = 0; i < states; i++) {
      residual[channels + i] = 0;
      for (int j = 0; j <= i; j++) joint(channels + i, channels + j) = state.cov(i, j);
    }
    for (int c = 0; c < channels; c++) {
      Sum difference = Sum().plus(values[c]).plus(system.offset[c], -1);
      for (int i = 0; i < states; i++) {
        Sum cross;
        for (int j = 0; j < states; j++) cross.plus_product(state.cov(i, j), readout(c, j));
        joint(channels + i, c) = cross, difference.plus_product(readout(c, i), state.mean[i], -1);
      }
      residual[c] = difference;
      for (int d = 0; d <= c; d++) {
        Sum variance;
        for (int i = 0; i < states; i++) variance.plus_product(readout(d, i), joint(channels + i, c));
        if (d == c) variance.plus(reading_var[c], noise_factor).plus(variances[c], noise_factor);
        joint(c, d) = variance;
      }
    }
    if (with_polar_noise) add_polar_reading_noise();
  }

  // Conditions the first `size` variables on each observed channel in rotation, by Gaussian elimination.
  void eliminate(Symmetric& cov, Vector& offsets, int size) const {
    for (int c = 0; c < channels && c + 1 < size; c++) {
      Real precision = observed[c] / cov(c, c);
      for (int i = c + 1; i < size; i++) {
        Real gain = cov(i, c) * precision;
        offsets[i] = Sum().plus(offsets[i]).plus_product(gain, offsets[c], -1);
        for (int j = c + 1; j <= i; j++) cov(i, j) = Sum().plus(cov(i, j)).plus_product(gain, cov(j, c), -1);
      }
    }
  }

  Densities densities(int c, const Real& residual, const Real& variance) const {
    const Real &share = system.outlier_share[c], &outlier_var = system.outlier_var[c];
    Lanes r = residual.value, precision = 1 / variance.value, width = variance.value + outlier_var.value;
    Lanes gaussian = (exp(-0.5 * r * r * precision) * sqrt(precision / (2 * PI))).value, tail = 1 / (width + r * r);
    Lanes cauchy = sqrt(width).value * tail / PI, first = (1 - share.value) * gaussian, second = share.value * cauchy;
    Real inlier = first, outlier = second;
    inlier.depends_on(residual, -r * precision * first).depends_on(share, -gaussian);
    inlier.depends_on(variance, (r * r * precision - 1) * precision * first / 2);
    outlier.depends_on(residual, -2 * r * tail * second).depends_on(share, cauchy);
    Lanes by_width = (0.5 / width - tail) * second;
    return {inlier, outlier.depends_on(variance, by_width).depends_on(outlier_var, by_width)};
  }

  void weigh_readings() {
    for (int c = 0; c < channels; c++) {
      Real& inlier_prob = verdicts[c].inlier_prob = marginal[c].inlier / (marginal[c].inlier + marginal[c].outlier);
      state.streak[c] = select(observed[c] > 0, (1 - inlier_prob) * (state.streak[c] + 1), state.streak[c]);
    }
  }

  // An outlier that prolongs a streak of them is a level shift: extra process noise is added before it.
  void follow_shift() {
    discretise(Lanes{} + 1, unit_step);
    for (int c = 0; c < channels; c++) {
      Sum signal_var;
      for (int i = 0; i < states; i++) {
        Sum cross;
        for (int j = 0; j < states; j++) cross.plus_product(unit_step.process_cov(i, j), readout(c, j));
        signal_var.plus_product(cross, readout(c, i));
      }
      Real shift_prob = verdicts[c].shift_prob;
      if (!p.is_adaptive)
        shift_prob = (1 - weight[c]) * minimum(maximum(state.streak[c] - *system.patience, 0), 1) * observed[c];
      Real squared_shift = minimum(shift_prob * residual[c] * residual[c], MAX_SHIFT_VAR);
      shift_var = maximum(shift_var, squared_shift / (maximum(signal_var, 0) + MIN_WEIGHT));
      weight[c] = weight[c] + shift_prob;
    }
    for (size_t k = 0; k < state.cov.entries.size(); k++)
      state.cov.entries[k] = state.cov.entries[k] + shift_var * unit_step.process_cov.entries[k];
    project(1, p.is_polar);
  }

  // The next five are for noise that adapts.
  void predict_with_adapted_noise() {
    Vector& slope = state.noise.mean_slope;
    for (int m = 0; m < modes; m++) multiply(step.transition[m], slope[2 * m], slope[2 * m + 1]);
    process_scale = exp(state.noise.log_process_scale[0]);
    for (size_t k = 0; k < state.cov.entries.size(); k++)
      state.cov.entries[k] = Sum().plus(state.cov.entries[k]).plus_product(process_scale, step.process_cov.entries[k]);
    for (int c = 0; c < channels; c++) reading_var[c] = tracker.expected_reading_var(c);
  }

  Real read_out(int c, const Real* vector) const {
    Sum sum;
    for (int i = 0; i < states; i++) sum.plus_product(readout(c, i), vector[i]);
    return sum;
  }

  // Puts the noise that each reading suggests in place of the noise that was expected.
  void weigh_levels() {
    for (int c = 0; c < channels; c++) {
      for (int i = 0; i < states; i++) cross_cov[c * states + i] = joint(channels + i, c);
      Real other_var = read_out(c, &cross_cov[c * states]) + variances[c];
      verdicts[c] = tracker.weigh_levels(c, state.streak[c], residual[c], other_var, observed[c]);
      reading_var[c] = verdicts[c].reading_var, joint(c, c) = other_var + reading_var[c];
    }
  }

  void adapt_process_noise() {
    Real score, believed;
    for (int c = 0; c < channels; c++) {
      for (int i = 0; i < states; i++) remaining[i] = joint(channels + i, c);
      Real signal_var = maximum(read_out(c, remaining.data()), 0), share = verdicts[c].inlier_prob * observed[c];
      Real signal_slope = read_out(c, state.noise.mean_slope.data());
      score = score + share * NoiseTracker::score(residual[c], signal_slope, signal_var, joint(c, c));
      believed = believed + share;
    }
    tracker.adapt_process_noise(score, believed);
  }

  // `joint` still holds the multipliers of the elimination, which apply the same gain to another vector.
  void finish_adaptive_update() {
    Vector& slope = state.noise.mean_slope;
    for (int i = 0; i < states; i++) remaining[channels + i] = slope[i] = slope[i] - residual[channels + i];
    for (int c = 0; c < channels; c++) remaining[c] = read_out(c, slope.data());
    for (int c = 0; c < channels; c++) {
      Real scaled = remaining[c] * observed[c] / joint(c, c);
      for (int i = c + 1; i < channels + states; i++) remaining[i] = remaining[i] - joint(i, c) * scaled;
      const Real* cross = &cross_cov[c * states];
      for (int i = 0; i < states; i++)
        for (int j = 0; j <= i; j++) state.cov(i, j) = state.cov(i, j) + verdicts[c].gain_spread * cross[i] * cross[j];
    }
    std::copy_n(&remaining[channels], states, slope.begin());
  }

  // The rest is the radial-tangential form, as in polar_chart.py.
  void enter_chart() {
    project(EXACT_NOISE_SHARE, false), eliminate(joint, residual, channels + states);
    anchor = {state.mean[0] - residual[channels], state.mean[1] - residual[channels + 1]};
    Complex rotation = (anchor * point().conj()).direction();
    Complex in_chart = anchor.direction() * Complex{point().abs(), 0 - anchor.abs() * rotation.angle()};
    rotation.re = rotation.re + indicator(rotation.is_zero());
    move_to(in_chart, rotation);
  }

  void leave_chart() {
    Complex direction = anchor.direction(), in_chart = point() * direction.conj();
    Complex rotation = Complex::unit(in_chart.im / maximum(anchor.abs(), EPSILON));
    move_to(in_chart.re * (direction * rotation), rotation);
  }

  void move_to(const Complex& mean, const Complex& rotation) {
    state.mean[0] = mean.re, state.mean[1] = mean.im, transform(state.cov, &rotation, 1);
  }

  void add_polar_reading_noise() {
    Complex inverse = anchor.direction().conj();
    for (int c = 0; c < channels; c++) {
      // How much each channel reads along the anchor, and across it.
      Complex row = inverse * Complex{readout(c, 0), readout(c, 1)};
      Real along = row.re * system.polar_reading_var[0], across = row.im * system.polar_reading_var[1];
      for (int d = 0; d <= c; d++) {
        Complex column = inverse * Complex{readout(d, 0), readout(d, 1)};
        joint(c, d) = Sum().plus(joint(c, d)).plus_product(along, column.re).plus_product(across, column.im);
      }
    }
  }
};
