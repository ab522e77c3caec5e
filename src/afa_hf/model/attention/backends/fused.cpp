// Causal isotropic AFA with robust weights in float32, forward and backward. fused.py calls it.
//
// One head of one example is done at a time, in tiles of keys by queries with the queries along the vector lanes.
// For a pair at lag d:   S = sigma2 g(d) + eta2 E^2 + gamma2 + R2 / c,   A = softmax(-tau log S),   out = sum A E v.
// To spare an exponential for each pair, a lag is split at an anchor between the key and the query, d = a + b:
//     E(a + b) = E(a) E(b),    g(a + b) = g(a) + E(a)^2 g(b).
// Fully decayed keys all get the same weight, so they are merged into one term of the softmax. Logits are in base 2.
#include <algorithm>
#include <cmath>
#include <vector>

#include "fused_simd.h"

constexpr int TILE = 64;
constexpr int DIAGONAL_TILE = 16;    // keys; narrow, so that little work goes to pairs that the causal mask hides
constexpr float DECAY_HORIZON = 17;  // exp(-17) is below float32's precision
constexpr float MASKED = -1e30f, SMALLEST_VARIANCE = 3.2927e-10f, LN2 = 0.69314718f;
enum Parameter { DECAY, PROCESS_VAR, QUERY_VAR, RESIDUAL_SCALE, SHARPNESS, PARAMETERS };

// Mirrored by `_Problem` in fused.py. B examples, H heads, N tokens, W = 2D numbers in a vector.
struct Problem {
  int64_t examples, heads, tokens, width, head_stride, token_stride, threads;
  float *query, *key, *value;      // (B, H, N, W) with those strides, as are the output and all their gradients
  double* times;                   // (B, H, N)
  bool* is_key;                    // (B, N)
  float* parameters;               // (H, PARAMETERS)
  float* key_var;                  // (B, H, N)
  double* frequencies;             // (H, D)
  float *output, *log_normaliser;  // the second is (B, H, N): log2 sum S^-tau, kept for the backward pass
  float *d_output, *d_query, *d_key, *d_value, *d_key_var;
  double *d_parameters, *d_frequencies;  // (B, H, PARAMETERS) and (B, H, D)
};

// What the dynamics do over a lag: E, g, and the derivative of g by the decay.
struct Transport {
  Vec lag, attenuation, growth, d_growth;

  static Transport over(Vec lag, float decay) {
    lag = maximum(lag, Vec{});
    Vec x = 2 * decay * lag, e = exp2v(x * (-0.5f / LN2)), inverse = 1 / maximum(x, splat(0.5f));
    // g = lag * phi(x) with phi = (1 - exp(-x)) / x, which cancels near 0, as does its slope.
    Vec phi = x < 0.5f ? polynomial(-x, 1.f, 1 / 2.f, 1 / 6.f, 1 / 24.f, 1 / 120.f, 1 / 720.f, 1 / 5040.f, 1 / 40320.f)
                       : (1 - e * e) * inverse;
    Vec slope = x < 0.5f ? -polynomial(-x, 1 / 2.f, 1 / 3.f, 1 / 8.f, 1 / 30.f, 1 / 144.f, 1 / 840.f, 1 / 5760.f)
                         : (e * e - phi) * inverse;
    return {lag, e, lag * phi, 2 * lag * (lag * slope)};
  }
};

// A thread's working memory, and the passes over one head.
class Head {
  const Problem& p;
  const int tokens, width, padded;
  std::vector<std::vector<Vec>> memory;  // of vectors, so that no load straddles two cache lines
  float* floats(size_t count) { return reinterpret_cast<float*>(memory.emplace_back((count + TILE) / LANES).data()); }
  Matrix matrix(size_t rows, int columns) { return {floats(whole_vectors(rows) * size_t(columns)), columns}; }

  int64_t example, head, row;
  float decay, process_var, query_var, inverse_scale, sharpness;
  const double* times;
  std::vector<double> turn_rates, frequency_terms;  // (W,); a frequency's gradient is the difference of its two terms
  std::vector<double> times_without_gaps;
  Matrix sines, cosines, q, k, v;  // by token; q, k and v are rotated to time 0
  float *time_high, *time_low;     // a time is their sum, to 48 bits
  float *q_norm, *k_norm;          // squared
  float *key_var, *key_term;       // eta2, and eta2 + |k|^2 / c
  float* bias;                     // of the logit: 0 for a key, else MASKED
  std::vector<int> keys_before;

  int start, count, lanes;  // the tile of queries: its first token, its size, and that in whole vectors
  Matrix q_tile, out_tile, d_out_tile;  // (W, queries)
  Matrix dots, d_dots;                  // (keys, queries): first <q, k> and <d_out, v>, then what is made of them
  Matrix out, d_out, d_q;               // (queries, W)
  Matrix d_k, d_v, d_key_var;           // by token

 public:
  Head(const Problem& p, bool backward)
      : p(p), tokens(p.tokens), width(p.width), padded(whole_vectors(p.width)), turn_rates(padded),
        frequency_terms(padded), times_without_gaps(tokens), keys_before(tokens + 1) {
    for (Matrix* m : {&sines, &cosines, &q, &k, &v}) *m = matrix(tokens, padded);
    for (float** f : {&time_high, &time_low, &q_norm, &k_norm, &key_term, &bias}) *f = floats(tokens);
    for (Matrix* m : {&q_tile, &out_tile, &d_out_tile}) *m = matrix(padded, TILE);
    for (Matrix* m : {&out, &d_out, &d_q}) *m = matrix(TILE, padded);
    for (Matrix* m : {&dots, &d_dots}) *m = matrix(TILE, TILE);
    if (backward) d_k = matrix(tokens, padded), d_v = matrix(tokens, padded), d_key_var = matrix(tokens, LANES);
  }

  void forward(int64_t index) {
    load_head(index);
    for (start = 0; start < tokens; start += TILE) {
      open_query_tile();
      float max_logits[TILE], sums[TILE] = {}, log_normalisers[TILE];
      std::fill_n(max_logits, TILE, MASKED / 2);
      std::fill_n(out_tile.data, width * TILE, 0.f);
      for_key_tiles([&](int first, int keys, int first_lane, auto for_keys) {
        for (int i = first_lane; i < lanes; i += LANES) {
          Vec attenuations[TILE], max_logit = load(max_logits + i);
          for_keys(i, [&](int j, const Transport& t, Vec logit) {
            Vec r2 = squared_residual(t, load(dots[j] + i), i, first + j);
            logit -= sharpness * log2v(robust_variance(t, r2, first + j));
            store(dots[j] + i, logit), attenuations[j] = t.attenuation, max_logit = maximum(max_logit, logit);
          });
          Vec rescale = exp2v(load(max_logits + i) - max_logit), sum = load(sums + i) * rescale;
          for (int j = 0; j < keys; j++) {
            Vec weight = exp2v(load(dots[j] + i) - max_logit);
            sum += weight, store(dots[j] + i, weight * attenuations[j]);
          }
          scale_outputs(i, rescale);
          store(max_logits + i, max_logit), store(sums + i, sum);
        }
        Matrix weights = dots.from(0, first_lane), values = v.from(first).transposed();
        multiply<true>(out_tile.from(0, first_lane), values, weights, width, lanes - first_lane, keys);
      });
      for (int i = 0; i < lanes; i += LANES) {
        Vec sum = load(sums + i);
        scale_outputs(i, sum > 0 ? 1 / sum : Vec{});
        store(log_normalisers + i, sum > 0 ? load(max_logits + i) + log2v(sum) : splat(-MASKED));
      }
      std::copy_n(log_normalisers, count, p.log_normaliser + row * tokens + start);
      transpose(out, out_tile, padded, lanes);
      for (int i = 0; i < count; i++) write_rotated(p.output, start + i, out[i]);
    }
  }

  void backward(int64_t index) {
    load_head(index);
    for (Matrix m : {d_k, d_v, d_key_var}) std::fill_n(m.data, tokens * m.row_stride, 0.f);
    std::fill(frequency_terms.begin(), frequency_terms.end(), 0.);
    // No key survives a gap this long, so its length would only multiply rounding errors.
    for (int n = 1; n < tokens; n++) {
      double gap = times[n] - times[n - 1];
      times_without_gaps[n] = times_without_gaps[n - 1] + (decay * gap > 2 * DECAY_HORIZON ? 0 : gap);
    }
    for (start = 0; start < tokens; start += TILE) backward_query_tile();
    for (int n = 0; n < tokens; n++) {
      float d_variance = p.d_key_var[row * tokens + n] = total(load(d_key_var[n]));
      for (int w = 0; w < padded; w += LANES) {
        add_to(d_k[n] + w, 2 * inverse_scale * d_variance * load(k[n] + w));
        Vec d_angle = cross(d_k[n] + w, k[n] + w) + cross(d_v[n] + w, v[n] + w);
        add_scaled(&frequency_terms[w], times_without_gaps[n], d_angle);
      }
      write_rotated(p.d_key, n, d_k[n]), write_rotated(p.d_value, n, d_v[n]);
    }
    for (int w = 0; w < width; w += 2)
      p.d_frequencies[(row * width + w) / 2] = frequency_terms[w] - frequency_terms[w + 1];
  }

 private:
  void backward_query_tile() {
    open_query_tile();
    // The softmax's gradient subtracts, from that of each weight, their weighted mean: <d_out, out>.
    float log_normalisers[TILE], mean_d_weights[TILE] = {}, d_q_norm[TILE] = {};
    std::fill_n(log_normalisers, TILE, -MASKED);
    std::copy_n(p.log_normaliser + row * tokens + start, count, log_normalisers);
    for (int i = 0; i < count; i++)
      read_unrotated(d_out[i], p.d_output, start + i), read_unrotated(out[i], p.output, start + i);
    for (int i = 0; i < count; i++) mean_d_weights[i] = log_normalisers[i] < -MASKED ? dot(d_out[i], out[i]) : 0;
    std::fill(d_out[count], d_out[lanes], 0.f), std::fill(d_q[0], d_q[count], 0.f);
    transpose(d_out_tile, d_out, lanes, padded);

    for_key_tiles([&](int first, int keys, int first_lane, auto for_keys) {
      Matrix weights = dots.from(0, first_lane), d_products = d_dots.from(0, first_lane);
      multiply<false>(d_products, v.from(first), d_out_tile.from(0, first_lane), keys, lanes - first_lane, width);
      Vec sums[PARAMETERS] = {};
      for (int i = first_lane; i < lanes; i += LANES) {
        Vec row_sum = {}, log_normaliser = load(log_normalisers + i), mean_d_weight = load(mean_d_weights + i);
        for_keys(i, [&](int j, const Transport& t, Vec logit) {
          Vec product = load(dots[j] + i), r2 = squared_residual(t, product, i, first + j);
          Vec s = robust_variance(t, r2, first + j), log_s = log2v(s);
          Vec weight = exp2v(logit - sharpness * log_s - log_normaliser), value_weight = weight * t.attenuation;
          Vec d_log_value_weight = value_weight * load(d_dots[j] + i);
          Vec d_logit = d_log_value_weight - weight * mean_d_weight, d_s = -sharpness * d_logit / s;
          Vec d_key_term = d_s * t.attenuation * t.attenuation, d_product = -2 * inverse_scale * t.attenuation * d_s;
          Vec d_log_attenuation = d_log_value_weight + 2 * key_term[first + j] * d_key_term + d_product * product;
          sums[DECAY] += process_var * d_s * t.d_growth - t.lag * d_log_attenuation;
          sums[PROCESS_VAR] += d_s * t.growth, sums[RESIDUAL_SCALE] += d_s * r2, sums[SHARPNESS] += d_logit * log_s;
          row_sum += d_s, add_to(d_key_var[first + j], d_key_term);
          store(dots[j] + i, value_weight), store(d_dots[j] + i, d_product);
        });
        add_to(d_q_norm + i, inverse_scale * row_sum), sums[QUERY_VAR] += row_sum;
      }
      sums[RESIDUAL_SCALE] *= -inverse_scale * inverse_scale, sums[SHARPNESS] *= -LN2;
      for (int n = 0; n < PARAMETERS; n++) p.d_parameters[row * PARAMETERS + n] += total(sums[n]);
      int queries = count - first_lane;
      multiply<true>(d_v.from(first), weights, d_out.from(first_lane), keys, padded, queries);
      multiply<true>(d_k.from(first), d_products, q.from(start + first_lane), keys, padded, queries);
      multiply<true>(d_q.from(first_lane), d_products.transposed(), k.from(first), queries, padded, keys);
    });

    for (int i = 0, n = start; i < count; i++, n++) {
      for (int w = 0; w < padded; w += LANES) {
        add_to(d_q[i] + w, 2 * d_q_norm[i] * load(q[n] + w));
        Vec d_angle = cross(d_q[i] + w, q[n] + w) - cross(d_out[i] + w, out[i] + w);
        add_scaled(&frequency_terms[w], times_without_gaps[n], d_angle);
      }
      write_rotated(p.d_query, n, d_q[i]);
    }
  }

  void load_head(int64_t index) {
    row = index, example = row / p.heads, head = row % p.heads;
    const float* parameters = p.parameters + head * PARAMETERS;
    decay = parameters[DECAY], process_var = parameters[PROCESS_VAR], query_var = parameters[QUERY_VAR];
    inverse_scale = 1 / parameters[RESIDUAL_SCALE], sharpness = parameters[SHARPNESS];
    times = p.times + row * tokens, key_var = p.key_var + row * tokens;
    // A real part gets the opposite angle, which gives its sine the sign that a complex product needs.
    for (int w = 0; w < width; w++)
      turn_rates[w] = p.frequencies[(head * width + w) / 2] * ((w % 2 ? 0.5 : -0.5) / M_PI);
    for (int n = 0; n < tokens; n++)
      for (int w = 0; w < padded; w += LANES) {
        Vec sine, cosine;
        sincos_turns(fractional_turns(times[n], &turn_rates[w]), sine, cosine);
        store(sines[n] + w, sine), store(cosines[n] + w, cosine);
      }
    for (int n = 0; n < tokens; n++) {
      time_high[n] = times[n], time_low[n] = times[n] - time_high[n];
      bool is_key = p.is_key[example * tokens + n];
      read_unrotated(q[n], p.query, n);
      if (is_key) read_unrotated(k[n], p.key, n), read_unrotated(v[n], p.value, n);
      else std::fill_n(k[n], width, 0.f), std::fill_n(v[n], width, 0.f);
      bias[n] = is_key ? 0 : MASKED, keys_before[n + 1] = keys_before[n] + is_key;
    }
    for (int n = 0; n < tokens; n++)
      q_norm[n] = dot(q[n], q[n]), k_norm[n] = dot(k[n], k[n]), key_term[n] = key_var[n] + inverse_scale * k_norm[n];
  }

  void open_query_tile() {
    count = std::min(TILE, tokens - start), lanes = whole_vectors(count);
    transpose(q_tile, q.from(start), lanes, padded);
  }

  // Fills `dots` for each tile of keys, and calls visit(first key, number of keys, first lane that sees any, for_keys).
  // for_keys(i, pair) calls pair(j, transport, bias of the logit) for each key j and the vector of queries at lane i.
  template <class Visit>
  void for_key_tiles(Visit visit) {
    auto has_decayed = [&](double time) { return decay * (times[start] - time) > DECAY_HORIZON; };
    const int last_decayed = std::partition_point(times, times + start, has_decayed) - times - 1;
    for (int first = std::max(last_decayed, 0), keys; first < start + count; first += keys) {
      keys = first < start ? std::min(TILE, start - first) : std::min(DIAGONAL_TILE, start + count - first);
      const int first_lane = std::max(first - start, 0), anchor = first + keys - 1;
      float lags[TILE], attenuation[TILE], growth[TILE], d_growth[TILE], biases[TILE];  // from each key to the anchor
      for (int j = 0; j < keys; j += LANES) {
        Transport b = Transport::over(-lags_from(anchor, first + j), decay);
        store(lags + j, b.lag), store(attenuation + j, b.attenuation), store(growth + j, b.growth);
        store(d_growth + j, b.d_growth), store(biases + j, load(bias + first + j));
      }
      if (first == last_decayed) {
        int merged = keys_before[first + 1];
        attenuation[0] = 0, biases[0] = merged ? std::log2(float(merged)) : MASKED;
      }
      Matrix queries = q_tile.from(0, first_lane);
      multiply<false>(dots.from(0, first_lane), k.from(first), queries, keys, lanes - first_lane, width);
      visit(first, keys, first_lane, [&](int i, auto pair) {
        if (start + i < anchor) {  // on the diagonal, no anchor lies between all the keys and all the queries
          for (int j = 0; j < keys; j++) {
            Vec logit = lane_numbers() >= float(first + j - start - i) ? splat(biases[j]) : splat(MASKED);
            pair(j, Transport::over(lags_from(first + j, start + i), decay), logit);
          }
          return;
        }
        const Transport a = Transport::over(lags_from(anchor, start + i), decay);
        const Vec e2 = a.attenuation * a.attenuation;
        for (int j = 0; j < keys; j++) {
          Vec d_g = a.d_growth + e2 * (d_growth[j] - 2 * growth[j] * a.lag);
          pair(j, {a.lag + lags[j], a.attenuation * attenuation[j], a.growth + e2 * growth[j], d_g}, splat(biases[j]));
        }
      });
    }
  }

  // The lags from token `origin` to the vector of tokens that begins at `first`.
  Vec lags_from(int origin, int first) const {
    return (load(time_high + first) - time_high[origin]) + (load(time_low + first) - time_low[origin]);
  }

  // R2 = |q|^2 + E^2 |k|^2 - 2 E <q, k>
  Vec squared_residual(const Transport& t, Vec product, int lane, int key) const {
    return maximum(Vec{}, load(q_norm + start + lane) + t.attenuation * (t.attenuation * k_norm[key] - 2 * product));
  }

  // S = V + R2 / c
  Vec robust_variance(const Transport& t, Vec r2, int key) const {
    Vec variance = process_var * t.growth + key_var[key] * t.attenuation * t.attenuation + query_var;
    return maximum(splat(SMALLEST_VARIANCE), variance + inverse_scale * r2);
  }

  void scale_outputs(int lane, Vec factor) const {
    for (int w = 0; w < width; w++) store(out_tile[w] + lane, load(out_tile[w] + lane) * factor);
  }

  float* token(float* tensor, int64_t n) const {
    return tensor + example * p.heads * tokens * width + head * p.head_stride + n * p.token_stride;
  }

  // to = exp(sign i omega t_n) from, touching only `width` numbers of each.
  void rotate(float* to, const float* from, int n, float sign) const {
    const float *sine = sines[n], *cosine = cosines[n];
    if (width < LANES) {
      for (int w = 0; w < width; w++) to[w] = from[w] * cosine[w] + sign * from[w ^ 1] * sine[w];
      return;
    }
    for (int next = 0, last = width - LANES; next < last + LANES; next += LANES) {
      int w = std::min(next, last);  // the last vector may overlap the one before
      store(to + w, load(from + w) * load(cosine + w) + sign * swap_pairs(load(from + w)) * load(sine + w));
    }
  }

  // A head's tokens may lie too far apart in memory for the processor to fetch ahead by itself.
  float* prefetched_token(float* tensor, int n) const {
    const float* later = token(tensor, std::min(n + 8, tokens - 1));
    for (int w = 0; w < width; w += 16) __builtin_prefetch(later + w);
    return token(tensor, n);
  }
  void read_unrotated(float* to, float* tensor, int n) const { rotate(to, prefetched_token(tensor, n), n, -1); }
  void write_rotated(float* tensor, int n, const float* from) const { rotate(prefetched_token(tensor, n), from, n, 1); }

  float dot(const float* a, const float* b) const {
    Vec sum = {};
    for (int w = 0; w < padded; w += LANES) sum += load(a + w) * load(b + w);
    return total(sum);
  }

  // The two terms of Im(conj(d_x) x) for each mode, whose difference is the gradient by the angle that unrotated x.
  static Vec cross(const float* d_x, const float* x) { return load(d_x) * swap_pairs(load(x)); }
};

// Returns 0, or 1 if memory ran out.
extern "C" int afa_attend(const Problem* problem, int backward) {
  const int64_t rows = problem->examples * problem->heads;
  int64_t next = 0;
  int failed = 0;
#pragma omp parallel num_threads(std::min(problem->threads, rows)) reduction(| : failed)
  try {
    [[maybe_unused]] FlushDenormals flush;
    Head head(*problem, backward);
    for (int64_t row; (row = __atomic_fetch_add(&next, 1, __ATOMIC_RELAXED)) < rows;)
      backward ? head.backward(row) : head.forward(row);
  } catch (const std::bad_alloc&) {
    failed = 1;
  }
  return failed;
}
