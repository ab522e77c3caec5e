// The recursion of kalman_filter.py, compiled, with the gradient of its likelihood. kalman_kernel.py calls it.
//
// Records run side by side in the lanes of a vector. B records, T rows, C channels, D modes, N = 2D states.
#include <new>

#include "autodiff.h"

// As in kalman_filter.py and state_space.py.
constexpr double MIN_WEIGHT = 1e-40, EXACT_NOISE_SHARE = 1e-6, MAX_SHIFT_VAR = 1e10, MAX_PATIENCE = 5;
constexpr double PI = 3.141592653589793, EPSILON = 0x1p-52;
// Even times such as 0.1, 0.2, 0.3 have lags that differ by rounding, and by less than this share.
constexpr double SAME_LAG = 1e-12;
// The gradient is taken over this many rows at a time, from the last to the first, so that the tape fits the cache.
constexpr int64_t SEGMENT = 8;

// Mirrored by `_KalmanProblem` in kalman_kernel.py.
struct Problem {
  int64_t records, rows, channels, modes, is_polar, system_size;
  const double* system;                            // the fields of `System` below, in its order
  const double *values, *observed, *variances, *lags;  // (B, T, C), and lags (B, T)
};

using Vector = std::vector<Real>;

// Only the lower triangle is stored, row by row.
struct Symmetric {
  Vector entries;

  explicit Symmetric(int size) : entries(size * (size + 1) / 2) {}
  static int index(int i, int j) { return i >= j ? i * (i + 1) / 2 + j : j * (j + 1) / 2 + i; }
  Real& operator()(int i, int j) { return entries[index(i, j)]; }
  const Real& operator()(int i, int j) const { return entries[index(i, j)]; }
};

// P <- F P F^T, where F multiplies each mode by its complex factor.
static void transform(Symmetric& cov, const Complex* factors, int modes) {
  for (int a = 0; a < modes; a++)
    for (int b = 0; b <= a; b++) {
      int i = 2 * a, j = 2 * b;
      Real top_right = cov(i, j + 1);  // a copy, since a block on the diagonal stores it only once
      multiply(factors[a], cov(i, j), cov(i + 1, j)), multiply(factors[a], top_right, cov(i + 1, j + 1));
      multiply(factors[b], cov(i, j), top_right), multiply(factors[b], cov(i + 1, j), cov(i + 1, j + 1));
      cov(i, j + 1) = top_right;
    }
}

// Views of the packed parameters. Matrices are stored row by row.
struct System {
  const Real *decay, *frequencies, *stationary_cov, *initial_cov, *readout, *offset, *reading_var, *outlier_share;
  const Real *outlier_var, *patience, *polar_process_var, *polar_reading_var;

  System(const Real* next, int channels, int modes, bool is_polar) {
    auto take = [&](int count) { return (next += count) - count; };
    decay = take(modes), frequencies = take(modes);
    stationary_cov = take(4 * modes * modes), initial_cov = take(4 * modes * modes);
    readout = take(channels * 2 * modes), offset = take(channels), reading_var = take(channels);
    outlier_share = take(channels), outlier_var = take(channels), patience = take(1);
    polar_process_var = take(2 * is_polar), polar_reading_var = take(2 * is_polar);
  }
};

// All that one row hands to the next.
struct State {
  Vector mean, streak;
  Symmetric cov;

  State(int states, int channels) : mean(states), streak(channels), cov(states) {}

  int64_t size() const { return mean.size() + streak.size() + cov.entries.size(); }

  template <class Visit>
  void for_each(Visit visit) {
    int index = 0;
    for (Vector* part : {&mean, &streak, &cov.entries})
      for (Real& number : *part) visit(number, index++);
  }
};

// What the dynamics do over one lag.
struct Discretised {
  Lanes lag = Lanes{} + NAN;
  std::vector<Complex> transition;
  Symmetric process_cov;
  Real polar_growth;

  explicit Discretised(int modes) : transition(modes), process_cov(2 * modes) {}
};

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

 public:
  State state;
  Real shift_var;

  Filter(const Problem& p, const Vector& packed)
      : p(p), channels(p.channels), modes(p.modes), states(2 * modes),
        system(packed.data(), channels, modes, p.is_polar), step(modes), unit_step(modes), values(channels),
        observed(channels), variances(channels), joint(channels + states), eliminated(channels + states),
        residual(channels + states), remaining(channels + states), weight(channels), marginal(channels),
        state(states, channels) {}

  void start(int64_t first_record) {
    first = first_record;
    step.lag = unit_step.lag = Lanes{} + NAN;  // their nodes may be gone from the tape
    std::fill(state.mean.begin(), state.mean.end(), 0), unpack(system.initial_cov, state.cov);
    std::fill(state.streak.begin(), state.streak.end(), MAX_PATIENCE);
  }

  // Filters the rows from `begin` to before `end`. Returns their log likelihood if it `is_wanted`.
  Real run(int64_t begin, int64_t end, bool is_wanted) {
    Sum sum;
    for (int64_t row = begin; row < end; row++) {
      predict(row), observe(row);
      if (is_wanted) sum.plus(log_likelihood());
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
    bool may_shift = false;
    for (int c = 0; c < channels; c++) {
      weight[c] = marginal[c].inlier / (marginal[c].inlier + marginal[c].outlier);
      state.streak[c] = select(observed[c] > 0, (1 - weight[c]) * (state.streak[c] + 1), state.streak[c]);
      may_shift |= any((state.streak[c].value > system.patience->value) & (observed[c] > 0));
    }
    shift_var = 0;
    if (may_shift) follow_shift();

    for (int c = 0; c < channels; c++) joint(c, c) = joint(c, c) / maximum(weight[c], MIN_WEIGHT);
    eliminate(joint, residual, channels + states);
    for (int i = 0; i < states; i++) {
      state.mean[i] = state.mean[i] - residual[channels + i];
      for (int j = 0; j <= i; j++) state.cov(i, j) = joint(channels + i, channels + j);
    }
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
        if (d == c) variance.plus(system.reading_var[c], noise_factor).plus(variances[c], noise_factor);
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
      Real shift_prob = (1 - weight[c]) * minimum(maximum(state.streak[c] - *system.patience, 0), 1) * observed[c];
      Real needed = minimum(shift_prob * residual[c] * residual[c], MAX_SHIFT_VAR) / (maximum(signal_var, 0) + MIN_WEIGHT);
      shift_var = maximum(shift_var, needed), weight[c] = weight[c] + shift_prob;
    }
    for (size_t k = 0; k < state.cov.entries.size(); k++)
      state.cov.entries[k] = state.cov.entries[k] + shift_var * unit_step.process_cov.entries[k];
    project(1, p.is_polar);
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

// Each of these returns 0, or 1 if memory ran out.

// The log likelihood of all the readings, and unless `gradient` is null, its gradient by the packed system.
extern "C" int afa_kalman_likelihood(const Problem* problem, double* result, double* gradient) try {
  const Problem& p = *problem;
  Tape tape;
  Vector constants(p.system, p.system + p.system_size), inputs = constants;
  for (Real& input : inputs) input.make_input(tape);
  Filter plain(p, constants), recorded(p, inputs);
  const int64_t segments = (p.rows + SEGMENT - 1) / SEGMENT, state_size = plain.state.size();
  std::vector<Lanes> checkpoints(gradient ? segments * state_size : 0), state_adjoints;
  *result = 0;
  for (int64_t first = 0; first < p.records; first += LANES) {
    plain.start(first);
    if (!gradient) {
      *result += total(plain.run(0, p.rows, true).value);
      continue;
    }
    for (int64_t segment = 1; segment < segments; segment++) {
      plain.run((segment - 1) * SEGMENT, segment * SEGMENT, false);
      plain.state.for_each([&](Real& number, int k) { checkpoints[segment * state_size + k] = number.value; });
    }
    state_adjoints.assign(state_size, Lanes{});
    for (int64_t segment = segments - 1; segment >= 0; segment--) {
      tape.rewind(p.system_size), recorded.start(first);
      auto restore = [&](Real& number, int k) { (number = checkpoints[segment * state_size + k]).make_input(tape); };
      if (segment > 0) recorded.state.for_each(restore);
      Real log_likelihood = recorded.run(segment * SEGMENT, std::min((segment + 1) * SEGMENT, p.rows), true);
      *result += total(log_likelihood.value);
      log_likelihood.seed(Lanes{} + 1);
      recorded.state.for_each([&](Real& number, int k) { number.seed(state_adjoints[k]); });
      tape.backpropagate();
      if (segment > 0) std::copy_n(&tape.adjoints[p.system_size], state_size, state_adjoints.begin());
    }
  }
  for (int64_t i = 0; gradient && i < p.system_size; i++) gradient[i] = total(tape.adjoints[i]);
  return 0;
} catch (const std::bad_alloc&) {
  return 1;
}

// The fields of `Track`, from a start of `mean` (B, N), `cov` (B, N, N) and `streak` (B, C), which it overwrites.
extern "C" int afa_kalman_track(const Problem* problem, const double* mean, const double* cov, double* streak,
                                double* prior_mean, double* prior_cov, double* posterior_mean, double* posterior_cov,
                                double* shift_var) try {
  const Problem& p = *problem;
  const int states = 2 * p.modes;
  const Vector constants(p.system, p.system + p.system_size);
  Filter filter(p, constants);
  State& state = filter.state;
  for (int64_t first = 0; first < p.records; first += LANES) {
    filter.start(first);
    for (int c = 0; c < p.channels; c++) state.streak[c] = filter.load(streak, p.channels, c);
    for (int i = 0; i < states; i++) {
      state.mean[i] = filter.load(mean, states, i);
      for (int j = 0; j <= i; j++) state.cov(i, j) = filter.load(cov, states * states, i * states + j);
    }
    for (int64_t row = 0; row < p.rows; row++) {
      filter.predict(row), filter.store_belief(prior_mean, prior_cov, row);
      filter.observe(row), filter.update(), filter.store_belief(posterior_mean, posterior_cov, row);
      filter.store(filter.shift_var, shift_var, p.rows, row);
    }
    for (int c = 0; c < p.channels; c++) filter.store(state.streak[c], streak, p.channels, c);
  }
  return 0;
} catch (const std::bad_alloc&) {
  return 1;
}
