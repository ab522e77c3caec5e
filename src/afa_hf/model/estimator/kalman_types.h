// What the compiled Kalman filter reads and carries. B records, T rows, C channels, D modes, N = 2D states.
#pragma once
#include <array>

#include "autodiff.h"

constexpr double PI = 3.141592653589793;
// As in state_space.py and adaptive_noise.py.
constexpr double MAX_PATIENCE = 5;
constexpr int NUM_LEVELS = 37;

// Mirrored by `_KalmanProblem` in kalman_kernel.py.
struct Problem {
  int64_t records, rows, channels, modes, is_polar, is_adaptive, system_size;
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
  const Real *outlier_var, *patience, *polar_process_var, *polar_reading_var, *min_reading_var;

  System(const Real* next, int channels, int modes, bool is_polar, bool is_adaptive) {
    auto take = [&](int count) { return (next += count) - count; };
    decay = take(modes), frequencies = take(modes);
    stationary_cov = take(4 * modes * modes), initial_cov = take(4 * modes * modes);
    readout = take(channels * 2 * modes), offset = take(channels), reading_var = take(channels);
    outlier_share = take(channels), outlier_var = take(channels), patience = take(1);
    polar_process_var = take(2 * is_polar), polar_reading_var = take(2 * is_polar);
    min_reading_var = take(channels * is_adaptive);
  }
};

// The fields of `NoiseBelief` in adaptive_noise.py, flattened. They are empty unless the noise adapts.
struct NoiseBelief {
  Vector level_probs, last_residual, log_process_scale, mean_score, mean_slope;

  NoiseBelief(int states, int channels, bool is_used)
      : level_probs(is_used * channels * 2 * NUM_LEVELS), last_residual(is_used * channels),
        log_process_scale(is_used), mean_score(is_used), mean_slope(is_used * states) {}

  std::array<Vector*, 5> parts() {
    return {&level_probs, &last_residual, &log_process_scale, &mean_score, &mean_slope};
  }
};

// All that one row hands to the next.
struct State {
  Vector mean, streak;
  Symmetric cov;
  NoiseBelief noise;

  State(int states, int channels, bool is_adaptive)
      : mean(states), streak(channels), cov(states), noise(states, channels, is_adaptive) {}

  int64_t size() {
    int64_t count = 0;
    for_each([&](Real&, int) { count++; });
    return count;
  }

  template <class Visit>
  void for_each(Visit visit) {
    int index = 0;
    for (Vector* part : {&mean, &streak, &cov.entries})
      for (Real& number : *part) visit(number, index++);
    for (Vector* part : noise.parts())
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
