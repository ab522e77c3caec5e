// adaptive_noise.py in C++, which explains it. C channels, N states, K levels.
#pragma once
#include "kalman_types.h"

constexpr double LOG_VAR_STEP = 0.46209812037329684;  // 2/3 log 2
constexpr double DRIFT_CHANCE = 0.003, JUMP_CHANCE = 0.001, PRIOR_WIDTH = 3, REPEAT_CHANCE = 0.5;
constexpr double SCORE_FORGETTING = 0.03, RATE_GAIN = 3, MAX_RATE = 0.3, PROCESS_REVERSION = 0.002;
constexpr double MAX_LOG_PROCESS_SCALE = 10, TINY = 1e-30;

// What one channel's reading is taken for.
struct Verdict {
  Real inlier_prob, shift_prob, reading_var, gain_spread;
};

// Keeps the `NoiseBelief` within a filter's state up to date.
class NoiseTracker {
  const System& system;
  const int channels;
  NoiseBelief& belief;
  double level_prior[NUM_LEVELS], level_scale[NUM_LEVELS];
  Vector staying, level_var, precision, inlier, outlier, repeat, believed;  // of each level

  Real* probs(int c, bool was_outlier) const { return &belief.level_probs[(2 * c + was_outlier) * NUM_LEVELS]; }

 public:
  NoiseTracker(const System& system, int channels, NoiseBelief& belief)
      : system(system), channels(channels), belief(belief), staying(NUM_LEVELS), level_var(NUM_LEVELS),
        precision(NUM_LEVELS), inlier(NUM_LEVELS), outlier(NUM_LEVELS), repeat(NUM_LEVELS), believed(NUM_LEVELS) {
    double sum = 0;
    for (int k = 0; k < NUM_LEVELS; k++) {
      int level = k - NUM_LEVELS / 2;
      level_scale[k] = std::exp(LOG_VAR_STEP * level);
      sum += level_prior[k] = 1 / (PRIOR_WIDTH * PRIOR_WIDTH + level * level);
    }
    for (double& chance : level_prior) chance /= sum;
  }

  void start() {
    for (Vector* part : belief.parts()) std::fill(part->begin(), part->end(), 0);
    for (int c = 0; c < channels; c++) std::copy_n(level_prior, NUM_LEVELS, probs(c, false));
  }

  Real expected_reading_var(int c) const {
    Sum log_scale;
    for (bool was_outlier : {false, true})
      for (int k = 0; k < NUM_LEVELS; k++)
        log_scale.plus(probs(c, was_outlier)[k], LOG_VAR_STEP * (k - NUM_LEVELS / 2));
    return maximum(system.reading_var[c] * exp(log_scale), system.min_reading_var[c]);
  }

  Verdict weigh_levels(int c, Real& streak, const Real& residual, const Real& other_var, Lanes observed) {
    const Mask is_observed = observed > 0;
    const Real squared = residual * residual, change = residual - belief.last_residual[c];
    const Real inlier_exponent = -0.5 * squared, repeat_exponent = -0.25 * (change * change);
    const Real inlier_share = (1 - system.outlier_share[c]) / std::sqrt(2 * PI);
    const Real outlier_share = system.outlier_share[c] / PI;
    Real *after_inlier = probs(c, false), *after_outlier = probs(c, true);

    for (int k = 0; k < NUM_LEVELS; k++)
      staying[k] = Sum().plus(after_inlier[k]).plus(after_outlier[k], 1 - REPEAT_CHANCE);
    const Real all_staying = sum(staying);
    for (int k = 0; k < NUM_LEVELS; k++) {
      Sum moved = Sum().plus(staying[k], (1 - JUMP_CHANCE) * (1 - 2 * DRIFT_CHANCE));
      for (int neighbour : {std::max(k - 1, 0), std::min(k + 1, NUM_LEVELS - 1)})
        moved.plus(staying[neighbour], (1 - JUMP_CHANCE) * DRIFT_CHANCE);
      const Real prior = moved.plus(all_staying, JUMP_CHANCE * level_prior[k]);
      level_var[k] = maximum(system.reading_var[c] * level_scale[k], system.min_reading_var[c]);
      const Real variance = other_var + level_var[k], width = variance + system.outlier_var[c];
      precision[k] = 1 / variance;
      const Real root = sqrt(precision[k]);
      inlier[k] = prior * inlier_share * exp(inlier_exponent * precision[k]) * root;
      outlier[k] = prior * outlier_share * sqrt(width) / (width + squared);
      repeat[k] = after_outlier[k] * (REPEAT_CHANCE / std::sqrt(4 * PI)) * exp(repeat_exponent * precision[k]) * root;
    }
    const Real normaliser = 1 / (sum(inlier) + sum(outlier) + sum(repeat));
    for (Vector* part : {&inlier, &outlier, &repeat})
      for (Real& chance : *part) chance = chance * normaliser;

    Verdict verdict;
    verdict.inlier_prob = sum(inlier);
    streak = select(is_observed, (1 - verdict.inlier_prob) * (streak + 1), streak);
    const Real if_repeat = clamp(streak - *system.patience, 0, 1), if_outlier = clamp(streak - MAX_PATIENCE, 0, 1);
    verdict.shift_prob = (if_repeat * sum(repeat) + if_outlier * sum(outlier)) * observed;
    const Real outlier_weight = if_outlier + TINY;
    for (int k = 0; k < NUM_LEVELS; k++)
      believed[k] = precision[k] * (inlier[k] + repeat[k] * if_repeat + outlier[k] * outlier_weight);
    verdict.reading_var = dot(believed, level_var) / sum(believed);

    const Real mean_precision = 1 / (other_var + verdict.reading_var);
    for (Real& each : precision) each = each - mean_precision, each = each * each;
    verdict.gain_spread = dot(inlier, precision) * squared * observed;

    for (int k = 0; k < NUM_LEVELS; k++) {
      after_inlier[k] = select(is_observed, inlier[k], after_inlier[k]);
      after_outlier[k] = select(is_observed, outlier[k] + repeat[k], after_outlier[k]);
    }
    belief.last_residual[c] = select(is_observed, residual, belief.last_residual[c]);
    return verdict;
  }

  // One channel's term of the score. `signal_slope` is its readout of `mean_slope`.
  static Real score(const Real& residual, const Real& signal_slope, const Real& signal_var, const Real& variance) {
    Real slope = residual * signal_slope + (residual * residual / variance - 1) * signal_var * 0.5;
    return slope / sqrt(variance * signal_var + TINY);
  }

  // From the sums over the channels of the weighted scores and of the weights.
  void adapt_process_noise(const Real& total_score, const Real& total_weight) {
    Real &log_scale = belief.log_process_scale[0], &mean_score = belief.mean_score[0];
    const Real score = total_score / std::sqrt(channels), believed = total_weight / channels;
    const Real rate = minimum(RATE_GAIN * (mean_score * mean_score), MAX_RATE);
    log_scale = log_scale + rate * score - PROCESS_REVERSION * believed * clamp(log_scale, -1, 1);
    log_scale = clamp(log_scale, -MAX_LOG_PROCESS_SCALE, MAX_LOG_PROCESS_SCALE);
    mean_score = mean_score + SCORE_FORGETTING * (score - believed * mean_score);
  }

 private:
  static Real clamp(const Real& x, double low, double high) { return minimum(maximum(x, low), high); }

  static Real sum(const Vector& terms) {
    Sum result;
    for (const Real& term : terms) result.plus(term);
    return result;
  }

  static Real dot(const Vector& a, const Vector& b) {
    Sum result;
    for (size_t k = 0; k < a.size(); k++) result.plus_product(a[k], b[k]);
    return result;
  }
};
