// The mathematics of one key against a vector of queries, and its gradients: averages.py and pairs.py for fused.cpp.
//
// For a pair at lag d:   S = sigma2 g(d) + eta2 E^2 + gamma2 + R2 / c,   A = softmax(-tau cost),   cost = log S.
// A key from the future is compared at its own time: the query decays instead, and the cost gains 2 mu d.
// Costs and logits are in base 2.
#pragma once
#include "fused_simd.h"

constexpr float SMALLEST_VARIANCE = 3.2927e-10f, SMALLEST_MAGNITUDE = 1.1920929e-7f, LN2 = 0.69314718f;
enum Average { STATES, DIRECTIONS, TANGENTIAL };
enum Parameter { DECAY, PROCESS_VAR, QUERY_VAR, RESIDUAL_SCALE, SHARPNESS, PARAMETERS };

struct Dynamics {
  float decay, process_var, query_var, inverse_scale, sharpness;
};

struct Key {
  float norm, variance, term;      // |k|^2, eta2, and eta2 + |k|^2 / c
  float magnitude, log_magnitude;  // of k, for the tangential average
};

// What the dynamics do over a lag: E, g, and the derivative of g by the decay.
struct Transport {
  Vec lag, attenuation, growth, d_growth;

  static Transport over(Vec lag, float decay) {
    lag = maximum(lag, -lag);
    Vec x = 2 * decay * lag, e = exp2v(x * (-0.5f / LN2)), inverse = 1 / maximum(x, splat(0.5f));
    // g = lag * phi(x) with phi = (1 - exp(-x)) / x, which cancels near 0, as does its slope.
    Vec phi = x < 0.5f ? polynomial(-x, 1.f, 1 / 2.f, 1 / 6.f, 1 / 24.f, 1 / 120.f, 1 / 720.f, 1 / 5040.f, 1 / 40320.f)
                       : (1 - e * e) * inverse;
    Vec slope = x < 0.5f ? -polynomial(-x, 1 / 2.f, 1 / 3.f, 1 / 8.f, 1 / 30.f, 1 / 144.f, 1 / 840.f, 1 / 5760.f)
                         : (e * e - phi) * inverse;
    return {lag, e, lag * phi, 2 * lag * (lag * slope)};
  }
};

// Where a key lies, seen from each query.
struct Placement {
  Transport transport;
  Vec bias;              // of the logit: 0, MASKED, or the logarithm of a number of merged keys
  IntVec is_later;       // than the query; only without the causal mask
  Vec lag_past_nearest;  // from the key to the latest that the query sees; only for the tangential average
};

// What a pair adds to the gradients of its two tokens.
struct PairGradients {
  Vec value_weight, d_product;
  Vec d_query_term;  // c times the gradient of |q|^2
  Vec d_key_term;    // the gradient of eta2, and c times that of |k|^2
  Vec d_magnitude;
};

template <Average AVERAGE, bool CAUSAL>
class Pair {
  const Dynamics& d;
  const Key& key;
  const Placement& at;
  const Transport& t;
  const Vec query_norm, product;  // |q|^2 and <q, k>
  Vec key_gain, query_gain;       // E for the earlier of the two, 1 for the later
  Vec r2, s, cost;

  Vec if_later(Vec later, Vec earlier) const { return CAUSAL ? earlier : (at.is_later ? later : earlier); }

 public:
  Pair(const Dynamics& d, const Key& key, const Placement& at, Vec query_norm, Vec product)
      : d(d), key(key), at(at), t(at.transport), query_norm(query_norm), product(product) {
    const Vec e = t.attenuation;
    key_gain = if_later(splat(1), e), query_gain = if_later(e, splat(1));
    if constexpr (AVERAGE == TANGENTIAL)  // R2 = E^2 | |k| q - k |^2
      r2 = e * e * (key.magnitude * (key.magnitude * query_norm - 2 * product) + key.norm);
    else  // R2 = |q|^2 + E^2 |k|^2 - 2 E <q, k>
      r2 = if_later(key.norm + e * (e * query_norm - 2 * product), query_norm + e * (e * key.norm - 2 * product));
    r2 = maximum(Vec{}, r2);
    Vec variance = d.process_var * t.growth + key.variance * key_gain * key_gain;
    variance += d.query_var * query_gain * query_gain;
    s = maximum(splat(SMALLEST_VARIANCE), variance + d.inverse_scale * r2);
    cost = log2v(s);
    if constexpr (AVERAGE == TANGENTIAL) cost += 2 * (d.decay / LN2 * at.lag_past_nearest - key.log_magnitude);
    if constexpr (!CAUSAL) cost += if_later(2 * d.decay / LN2 * t.lag, Vec{});
  }

  Vec logit() const { return at.bias - d.sharpness * cost; }

  // What transporting does to the value, in the form that `value_weight` takes. From the future, E itself may overflow.
  Vec value_gain() const { return CAUSAL ? t.attenuation : if_later(t.lag, -t.lag) * (d.decay / LN2); }

  static Vec value_weight(Vec weight, Vec log_weight, Vec value_gain) {
    if constexpr (AVERAGE != STATES) return weight;
    return CAUSAL ? weight * value_gain : exp2v(minimum(log_weight + value_gain, splat(128)));
  }

  // `d_value_weight` is <d_out, v>. `sums` gathers the parameters' gradients, but for the factors in `finish_sums`.
  PairGradients backward(Vec log_normaliser, Vec d_value_weight, Vec mean_d_weight, Vec* sums) const {
    PairGradients g = {};
    const Vec e = t.attenuation, log_weight = logit() - log_normaliser, weight = exp2v(log_weight);
    g.value_weight = value_weight(weight, log_weight, value_gain());
    const Vec d_log_value_weight = g.value_weight * d_value_weight;
    const Vec d_logit = d_log_value_weight - weight * mean_d_weight, d_cost = -d.sharpness * d_logit, d_s = d_cost / s;
    const Vec d_query_var = d_s * query_gain * query_gain;
    g.d_key_term = d_s * key_gain * key_gain;

    Vec d_log_attenuation;
    if constexpr (AVERAGE == TANGENTIAL) {
      g.d_query_term = g.d_key_term * (key.magnitude * key.magnitude);
      g.d_product = g.d_key_term * (-2 * d.inverse_scale * key.magnitude);
      g.d_magnitude = 2 * d.inverse_scale * g.d_key_term * (key.magnitude * query_norm - product);
      g.d_magnitude -= d_cost * (2 / key.magnitude);
      d_log_attenuation = 2 * (key.variance * g.d_key_term + d.inverse_scale * d_s * r2);
      sums[DECAY] += 2 * d_cost * at.lag_past_nearest;
    } else {
      g.d_query_term = d_query_var, g.d_product = -2 * d.inverse_scale * e * d_s;
      const Vec query_term = d.query_var + d.inverse_scale * query_norm;
      d_log_attenuation = 2 * if_later(query_term * d_query_var - d_cost, key.term * g.d_key_term);
      d_log_attenuation += g.d_product * product;
      if constexpr (AVERAGE == STATES) d_log_attenuation += if_later(-d_log_value_weight, d_log_value_weight);
    }
    sums[DECAY] += d.process_var * d_s * t.d_growth - t.lag * d_log_attenuation;
    sums[PROCESS_VAR] += d_s * t.growth, sums[QUERY_VAR] += d_query_var;
    sums[RESIDUAL_SCALE] += d_s * r2, sums[SHARPNESS] += d_logit * cost;
    return g;
  }

  static void finish_sums(const Dynamics& d, Vec* sums) {
    sums[RESIDUAL_SCALE] *= -d.inverse_scale * d.inverse_scale, sums[SHARPNESS] *= -LN2;
  }
};
