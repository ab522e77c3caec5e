// What kalman_kernel.py calls: the filter's track, and its likelihood with the gradient.
// B records, C channels, N states.
#include <new>

#include "kalman_recursion.h"

// The gradient is taken over this many rows at a time, from the last to the first, so that the tape fits the cache.
constexpr int64_t SEGMENT = 8;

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
// If the noise adapts it overwrites `noise` too, the five fields of a `NoiseBelief`; else the last three are not used.
extern "C" int afa_kalman_track(const Problem* problem, const double* mean, const double* cov, double* streak,
                                double* prior_mean, double* prior_cov, double* posterior_mean, double* posterior_cov,
                                double* shift_var, double* reading_var, double* process_scale, double** noise) try {
  const Problem& p = *problem;
  const int states = 2 * p.modes;
  const Vector constants(p.system, p.system + p.system_size);
  Filter filter(p, constants);
  State& state = filter.state;
  auto for_each_noise_entry = [&](auto visit) {
    int field = 0;
    for (Vector* part : state.noise.parts()) {
      for (size_t k = 0; k < part->size(); k++) visit((*part)[k], noise[field], part->size(), k);
      field++;
    }
  };
  for (int64_t first = 0; first < p.records; first += LANES) {
    filter.start(first);
    for (int c = 0; c < p.channels; c++) state.streak[c] = filter.load(streak, p.channels, c);
    for (int i = 0; i < states; i++) {
      state.mean[i] = filter.load(mean, states, i);
      for (int j = 0; j <= i; j++) state.cov(i, j) = filter.load(cov, states * states, i * states + j);
    }
    for_each_noise_entry([&](Real& number, auto... place) { number = filter.load(place...); });
    for (int64_t row = 0; row < p.rows; row++) {
      filter.predict(row), filter.store_belief(prior_mean, prior_cov, row);
      if (p.is_adaptive) filter.store(filter.process_scale, process_scale, p.rows, row);
      for (int c = 0; p.is_adaptive && c < p.channels; c++)
        filter.store(filter.reading_var[c], reading_var, p.rows * p.channels, row * p.channels + c);
      filter.observe(row), filter.update(), filter.store_belief(posterior_mean, posterior_cov, row);
      filter.store(filter.shift_var, shift_var, p.rows, row);
    }
    for (int c = 0; c < p.channels; c++) filter.store(state.streak[c], streak, p.channels, c);
    for_each_noise_entry([&](Real& number, auto... place) { filter.store(number, place...); });
  }
  return 0;
} catch (const std::bad_alloc&) {
  return 1;
}
