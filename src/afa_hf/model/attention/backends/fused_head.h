// One head of one example as fused.cpp holds it: its tokens rotated to time 0, and their gradients on the way back.
#pragma once
#include <algorithm>
#include <cmath>
#include <vector>

#include "fused_pair.h"
#include "huge_pages.h"

constexpr int TILE = 64;
constexpr float DECAY_HORIZON = 17;  // exp(-17) is below float32's precision
constexpr float FIRST_ORDER_HORIZON = 7;  // exp(-2 * 7) is below the rounding of a logit
constexpr float MASKED = -1e30f;

// Mirrored by `_Problem` in fused.py. B examples, H heads, N tokens, W = 2D numbers in a vector.
struct Problem {
  int64_t examples, heads, tokens, width, head_stride, token_stride, threads, average, causal;
  float *query, *key, *value;      // (B, H, N, W) with those strides, as are the output and all their gradients
  double* times;                   // (B, H, N)
  bool* is_key;                    // (B, N)
  float* parameters;               // (H, PARAMETERS)
  float* key_var;                  // (B, H, N)
  double* frequencies;             // (H, D)
  float* reach;                    // (H,) from reach.py; only for the tangential average or without the causal mask
  float *output, *log_normaliser;  // the second is (B, H, N): log2 of the weights' sum, kept for the backward pass
  float *d_output, *d_query, *d_key, *d_value, *d_key_var;
  double *d_parameters, *d_frequencies;  // (B, H, PARAMETERS) and (B, H, D)
};

class Head {
  std::vector<std::vector<Vec>> memory;  // of vectors, so that no load straddles two cache lines
  int64_t example, head;
  std::vector<double> turn_rates, frequency_terms;  // (W,); a frequency's gradient is the difference of its two terms
  std::vector<double> times_without_gaps;
  Matrix sines, cosines;

 protected:
  // Each time is the sum of two floats, to 48 bits.
  struct Clock {
    float *high, *low;
    void set(int n, double time) { high[n] = time, low[n] = time - high[n]; }
    // From token `origin` of `other` to the vector of tokens that begins at `first`.
    Vec lags(int first, const Clock& other, int origin) const {
      return (load(high + first) - other.high[origin]) + (load(low + first) - other.low[origin]);
    }
  };

  const Problem& p;
  const int tokens, width, padded;
  int64_t row;
  Dynamics dynamics;
  double reach;
  const double* times;
  Clock clock, latest_key_clock;
  Matrix q, k, v;
  Matrix mean_v;  // of the keys up to each token: what they merge into once their weights are equal
  float *q_norm, *bias;
  std::vector<Key> keys;
  std::vector<int> keys_before;
  Matrix d_k = {}, d_v = {}, d_mean_v = {};
  Matrix d_key_var, d_magnitude;  // a vector for each key, still to be summed

  float* floats(size_t count) {
    return reinterpret_cast<float*>(memory.emplace_back(large_vector<Vec>((count + TILE) / LANES)).data());
  }
  Matrix matrix(size_t rows, int columns) { return {floats(whole_vectors(rows) * size_t(columns)), columns}; }

  Head(const Problem& p, bool backward)
      : turn_rates(whole_vectors(p.width)), frequency_terms(turn_rates.size()), times_without_gaps(p.tokens), p(p),
        tokens(p.tokens), width(p.width), padded(turn_rates.size()), keys(tokens), keys_before(tokens + 1) {
    const bool has_means = p.average == DIRECTIONS, has_magnitudes = p.average == TANGENTIAL;
    for (Matrix* m : {&sines, &cosines, &q, &k, &v}) *m = matrix(tokens, padded);
    for (Clock* c : {&clock, &latest_key_clock}) *c = {floats(tokens), floats(tokens)};
    q_norm = floats(tokens), bias = floats(tokens), mean_v = matrix(tokens, has_means * padded);
    if (!backward) return;
    d_k = matrix(tokens, padded), d_v = matrix(tokens, padded), d_mean_v = matrix(tokens, has_means * padded);
    d_key_var = matrix(tokens, LANES), d_magnitude = matrix(tokens, has_magnitudes * LANES);
  }

  void load_head(int64_t index) {
    row = index, example = row / p.heads, head = row % p.heads, times = p.times + row * tokens;
    const float* given = p.parameters + head * PARAMETERS;
    dynamics = {given[DECAY], given[PROCESS_VAR], given[QUERY_VAR], 1 / given[RESIDUAL_SCALE], given[SHARPNESS]};
    reach = p.reach ? p.reach[head] : 0;
    // A real part gets the opposite angle, which gives its sine the sign that a complex product needs.
    for (int w = 0; w < width; w++)
      turn_rates[w] = p.frequencies[(head * width + w) / 2] * ((w % 2 ? 0.5 : -0.5) / 3.141592653589793);
    for (int n = 0; n < tokens; n++)
      for (int w = 0; w < padded; w += LANES) {
        Vec sine, cosine;
        sincos_turns(fractional_turns(times[n], &turn_rates[w]), sine, cosine);
        store(sines[n] + w, sine), store(cosines[n] + w, cosine);
      }
    for (int n = 0; n < tokens; n++) {
      bool is_key = p.is_key[example * tokens + n];
      clock.set(n, times[n]), read_unrotated(q[n], p.query, n);
      if (is_key) read_unrotated(k[n], p.key, n), read_unrotated(v[n], p.value, n);
      else std::fill_n(k[n], width, 0.f), std::fill_n(v[n], width, 0.f);
      bias[n] = is_key ? 0 : MASKED, keys_before[n + 1] = keys_before[n] + is_key;
    }
    for (int n = 0; n < tokens; n++) {
      float norm = dot(k[n], k[n]), variance = p.key_var[row * tokens + n];
      q_norm[n] = dot(q[n], q[n]), keys[n] = {norm, variance, variance + dynamics.inverse_scale * norm};
    }
    if (p.average == DIRECTIONS) load_means();
    if (p.average == TANGENTIAL) load_magnitudes();
  }

  void clear_gradients() {
    for (Matrix m : {d_k, d_v, d_mean_v, d_key_var, d_magnitude}) std::fill_n(m.data, tokens * m.row_stride, 0.f);
    std::fill(frequency_terms.begin(), frequency_terms.end(), 0.);
    // If no key survives a gap, its length would only multiply rounding errors.
    for (int n = 1; n < tokens; n++) {
      const double gap = times[n] - times[n - 1];
      const bool has_decayed = p.average == STATES && dynamics.decay * gap > 2 * DECAY_HORIZON;
      const bool is_out_of_reach = gap > reach && bias[p.causal ? n : n - 1] == 0;
      const bool is_cut = p.average == TANGENTIAL ? is_out_of_reach : has_decayed && (p.causal || is_out_of_reach);
      times_without_gaps[n] = times_without_gaps[n - 1] + (is_cut ? 0 : gap);
    }
  }

  // Completes `d_q`, the gradient of token n's query through its products, and writes it out.
  void write_query_gradient(int n, float* d_q, float d_q_norm, const float* d_out, const float* out) {
    for (int w = 0; w < padded; w += LANES) {
      add_to(d_q + w, 2 * d_q_norm * load(q[n] + w));
      add_scaled(&frequency_terms[w], times_without_gaps[n], cross(d_q + w, q[n] + w) - cross(d_out + w, out + w));
    }
    write_rotated(p.d_query, n, d_q);
  }

  void write_key_gradients() {
    if (p.average == DIRECTIONS) spread_mean_gradients();
    for (int n = 0; n < tokens; n++) {
      float d_variance = p.d_key_var[row * tokens + n] = total(load(d_key_var[n]));
      float along_key = 2 * dynamics.inverse_scale * d_variance;
      if (p.average == TANGENTIAL) along_key += total(load(d_magnitude[n])) / keys[n].magnitude;
      for (int w = 0; w < padded; w += LANES) {
        add_to(d_k[n] + w, along_key * load(k[n] + w));
        Vec d_angle = cross(d_k[n] + w, k[n] + w) + cross(d_v[n] + w, v[n] + w);
        add_scaled(&frequency_terms[w], times_without_gaps[n], d_angle);
      }
      write_rotated(p.d_key, n, d_k[n]), write_rotated(p.d_value, n, d_v[n]);
    }
    for (int w = 0; w < width; w += 2)
      p.d_frequencies[(row * width + w) / 2] = frequency_terms[w] - frequency_terms[w + 1];
  }

  void read_unrotated(float* to, float* tensor, int n) const { rotate(to, prefetched_token(tensor, n), n, -1); }
  void write_rotated(float* tensor, int n, const float* from) const { rotate(prefetched_token(tensor, n), from, n, 1); }

  float dot(const float* a, const float* b) const {
    Vec sum = {};
    for (int w = 0; w < padded; w += LANES) sum += load(a + w) * load(b + w);
    return total(sum);
  }

 private:
  float share_of_mean(int n) const { return 1.f / std::max(keys_before[n + 1], 1); }

  void load_means() {
    for (int w = 0; w < padded; w += LANES) {
      Vec sum = {};
      for (int n = 0; n < tokens; n++) store(mean_v[n] + w, (sum += load(v[n] + w)) * share_of_mean(n));
    }
  }

  void spread_mean_gradients() {
    for (int w = 0; w < padded; w += LANES) {
      Vec sum = {};
      for (int n = tokens - 1; n >= 0; n--) {
        sum += load(d_mean_v[n] + w) * share_of_mean(n);
        if (bias[n] == 0) add_to(d_v[n] + w, sum);
      }
    }
  }

  void load_magnitudes() {
    double latest = 0;
    for (int n = 0; n < tokens; n++) {
      latest_key_clock.set(n, latest = bias[n] == 0 ? times[n] : latest);
      keys[n].magnitude = std::sqrt(keys[n].norm + SMALLEST_MAGNITUDE * SMALLEST_MAGNITUDE);
      keys[n].log_magnitude = std::log2(keys[n].magnitude);
    }
  }

  float* token(float* tensor, int64_t n) const {
    return tensor + example * p.heads * tokens * width + head * p.head_stride + n * p.token_stride;
  }

  // A head's tokens may lie too far apart in memory for the processor to fetch ahead by itself.
  float* prefetched_token(float* tensor, int n) const {
    const float* later = token(tensor, std::min(n + 8, tokens - 1));
    for (int w = 0; w < width; w += 16) __builtin_prefetch(later + w);
    return token(tensor, n);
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

  // The two terms of Im(conj(d_x) x) for each mode, whose difference is the gradient by the angle that unrotated x.
  static Vec cross(const float* d_x, const float* x) { return load(d_x) * swap_pairs(load(x)); }
};
