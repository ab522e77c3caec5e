// Causal isotropic AFA with robust weights in float32, forward and backward. fused.py builds and calls it.
//
// One head of one example is done at a time, in tiles of keys by queries with the queries along the vector lanes.
// For a pair at lag d:   S = sigma2 g(d) + eta2 E^2 + gamma2 + R2 / c,   A = softmax(-tau log S),   out = sum A E v.
// Keys before a tile of queries are reached through an anchor between the two, at lags a and b:
//     E(a + b) = E(a) E(b),    g(a + b) = g(a) + E(a)^2 g(b).
// Keys that have faded at the anchor all weigh the same, so one stands for them all.
#include <algorithm>
#include <cmath>
#include <vector>

#include "fused_simd.h"

constexpr int TILE = 64;
constexpr float FADED = 17;  // exp(-17) is below float32's precision
constexpr float NEVER = -1e30f, FLOOR = 3.2927e-10f, LN2 = 0.69314718f;
enum Parameter { DECAY, PROCESS_VAR, QUERY_VAR, RESIDUAL_SCALE, SHARPNESS, PARAMETERS };

// Mirrored by `_Problem` in fused.py. B examples, H heads, N tokens, W = 2D numbers in a vector.
struct Problem {
  int64_t examples, heads, tokens, width, head_stride, token_stride, threads;
  float *query, *key, *value;  // (B, H, N, W) with those strides, as are the output and all their gradients
  double* times;               // (B, H, N)
  bool* is_key;                // (B, N)
  float* parameters;           // (H, PARAMETERS)
  float* key_var;              // (B, H, N)
  double* frequencies;         // (H, D)
  float *output, *log_normaliser;   // log_normaliser is (B, H, N): log sum S^-tau
  float *d_output, *d_query, *d_key, *d_value, *d_key_var;
  double *d_parameters, *d_frequencies;  // (B, H, PARAMETERS) and (B, H, D)
};

// What a lag does: E, g, and the derivative of g by the decay.
struct Lag {
  Vec lag, fade, growth, d_growth;

  static Lag of(Vec lag, float decay) {
    Vec x = 2 * decay * lag, fade = exp2v(x * (-0.5f / LN2)), inverse = 1 / maximum(x, splat(0.5f));
    // g = lag * phi(x) with phi = (1 - exp(-x)) / x, which cancels near 0, as does its slope.
    Vec phi = x < 0.5f ? polynomial(-x, 1.f, 1 / 2.f, 1 / 6.f, 1 / 24.f, 1 / 120.f, 1 / 720.f, 1 / 5040.f, 1 / 40320.f)
                       : (1 - fade * fade) * inverse;
    Vec slope = x < 0.5f ? -polynomial(-x, 1 / 2.f, 1 / 3.f, 1 / 8.f, 1 / 30.f, 1 / 144.f, 1 / 840.f, 1 / 5760.f)
                         : (fade * fade - phi) * inverse;
    return {lag, fade, lag * phi, 2 * lag * (lag * slope)};
  }
};

// A thread's working memory, and the passes over one head.
class Head {
  const Problem& p;
  const int tokens, width, modes, padded, padded_modes;
  std::vector<std::vector<float>> memory;
  float* floats(size_t count) { return memory.emplace_back(count + TILE).data(); }
  Matrix matrix(size_t rows, int columns) { return {floats(rows * columns), columns}; }

  int64_t example, head, row;
  float decay, process_var, query_var, inverse_scale, sharpness;
  const double* times;
  const float* key_var;
  Matrix sines, cosines, q, k, v;                     // by token; q, k and v are rotated to time 0
  float *time_high, *time_low, *q_norm, *k_norm, *bias;  // bias: 0 for a key, else NEVER
  std::vector<int> keys_before;

  int start, count, lanes, first_key;  // the tile of queries, and the first key that it visits
  Lag from_anchor[TILE / LANES];
  float to_anchor[5][TILE];  // lag, fade, growth, d_growth and bias of a tile of keys
  Matrix q_tile, dots, out_tile;
  Matrix d_out, d_q, d_k, d_v, d_out_tile, d_weights, d_key_var;

 public:
  Head(const Problem& p, bool backward)
      : p(p), tokens(p.tokens), width(p.width), modes(p.width / 2), padded(whole_vectors(p.width)),
        padded_modes(whole_vectors(p.width / 2)), keys_before(p.tokens + 1) {
    for (Matrix* m : {&sines, &cosines}) *m = matrix(tokens, padded_modes);
    for (Matrix* m : {&q, &k, &v}) *m = matrix(tokens, padded);
    for (float** f : {&time_high, &time_low, &q_norm, &k_norm, &bias}) *f = floats(tokens);
    q_tile = matrix(padded, TILE), out_tile = matrix(padded, TILE), dots = matrix(TILE, TILE);
    if (!backward) return;
    for (Matrix* m : {&d_k, &d_v}) *m = matrix(tokens, padded);
    for (Matrix* m : {&d_out, &d_q}) *m = matrix(TILE, padded);
    d_out_tile = matrix(padded, TILE), d_weights = matrix(TILE, TILE), d_key_var = matrix(tokens, LANES);
  }

  void forward(int64_t index) {
    load_head(index);
    for (start = 0; start < tokens; start += TILE) {
      open_tile();
      float best[TILE], sum[TILE] = {};
      std::fill_n(best, TILE, NEVER / 2);
      std::fill_n(out_tile.data, width * TILE, 0.f);
      for_key_tiles([&](int first, int keys, auto pair) {
        for (int i = 0; i < lanes; i += LANES) {
          Vec fades[TILE], top = load(best + i);
          for (int j = 0; j < keys; j++) {
            Vec logit;
            Lag lag = pair(j, i, logit);
            logit -= sharpness * log2v(surprise(lag, residual(lag, load(dots[j] + i), start + i, first + j), first + j));
            store(dots[j] + i, logit), fades[j] = lag.fade, top = maximum(top, logit);
          }
          Vec rescale = exp2v(load(best + i) - top), weights = load(sum + i) * rescale;
          for (int j = 0; j < keys; j++) {
            Vec weight = exp2v(load(dots[j] + i) - top);
            weights += weight, store(dots[j] + i, weight * fades[j]);
          }
          for (int w = 0; w < width; w++) store(out_tile[w] + i, load(out_tile[w] + i) * rescale);
          store(best + i, top), store(sum + i, weights);
        }
        multiply<true>(out_tile, v.from(first).transposed(), dots, width, lanes, keys);
      });
      for (int i = 0; i < count; i++) {
        float* output = token(p.output, start + i);
        float scale = sum[i] > 0 ? 1 / sum[i] : 0;
        for (int w = 0; w < width; w++) output[w] = out_tile[w][i] * scale;
        rotate(output, output, start + i, 1);
        p.log_normaliser[row * tokens + start + i] = sum[i] > 0 ? best[i] * LN2 + std::log(sum[i]) : -INFINITY;
      }
    }
  }

  void backward(int64_t index) {
    load_head(index);
    for (Matrix m : {d_k, d_v, d_key_var}) std::fill_n(m.data, tokens * m.row_stride, 0.f);
    double* d_parameters = p.d_parameters + row * PARAMETERS;
    for (start = 0; start < tokens; start += TILE) {
      open_tile();
      float log_normaliser[TILE], baseline[TILE] = {}, d_q_norm[TILE] = {};
      std::fill_n(log_normaliser, TILE, -NEVER);
      for (int i = 0; i < count; i++) {
        int64_t n = start + i, flat = row * tokens + n;
        rotate(d_out[i], token(p.d_output, n), n, -1);
        baseline[i] = dot(token(p.d_output, n), token(p.output, n));
        if (std::isfinite(p.log_normaliser[flat])) log_normaliser[i] = p.log_normaliser[flat] / LN2;
        else baseline[i] = 0;
      }
      transpose(d_out_tile, d_out);
      std::fill_n(d_q.data, TILE * padded, 0.f);
      for_key_tiles([&](int first, int keys, auto pair) {
        multiply<false>(d_weights, v.from(first), d_out_tile, keys, lanes, width);
        Vec sums[PARAMETERS] = {};
        for (int i = 0; i < lanes; i += LANES) {
          Vec row_sum = {};
          for (int j = 0; j < keys; j++) {
            Vec logit, product = load(dots[j] + i);
            Lag lag = pair(j, i, logit);
            Vec r2 = residual(lag, product, start + i, first + j), s = surprise(lag, r2, first + j), log_s = log2v(s);
            Vec carried = exp2v(logit - sharpness * log_s - load(log_normaliser + i)), weight = carried;
            carried *= lag.fade;
            Vec pull = carried * load(d_weights[j] + i), d_logit = pull - weight * load(baseline + i);
            Vec d_s = -sharpness * d_logit / s, d_fading = d_s * lag.fade * lag.fade;
            Vec d_product = -2 * inverse_scale * lag.fade * d_s;
            float fading = key_var[first + j] + inverse_scale * k_norm[first + j];
            Vec d_log_fade = pull + 2 * fading * d_fading + d_product * product;
            sums[DECAY] += process_var * d_s * lag.d_growth - lag.lag * d_log_fade;
            sums[PROCESS_VAR] += d_s * lag.growth, sums[RESIDUAL_SCALE] += d_s * r2, sums[SHARPNESS] += d_logit * log_s;
            row_sum += d_s, add_to(d_key_var[first + j], d_fading);
            store(dots[j] + i, carried), store(d_weights[j] + i, d_product);
          }
          add_to(d_q_norm + i, inverse_scale * row_sum), sums[QUERY_VAR] += row_sum;
        }
        sums[RESIDUAL_SCALE] *= -inverse_scale * inverse_scale, sums[SHARPNESS] *= -LN2;
        for (int n = 0; n < PARAMETERS; n++) d_parameters[n] += total(sums[n]);
        multiply<true>(d_v.from(first), dots, d_out, keys, padded, count);
        multiply<true>(d_k.from(first), d_weights, q.from(start), keys, padded, count);
        multiply<true>(d_q, d_weights.transposed(), k.from(first), count, padded, keys);
      });
      for (int i = 0; i < count; i++) {
        for (int w = 0; w < width; w++) d_q[i][w] += 2 * d_q_norm[i] * q[start + i][w];
        rotate(token(p.d_query, start + i), d_q[i], start + i, 1);
      }
    }
    // Nothing crosses a gap in which keys fade, so its length would only multiply rounding errors.
    double clock = 0;
    for (int n = 0; n < tokens; n++) {
      double gap = n ? times[n] - times[n - 1] : 0;
      clock += decay * gap > 2 * FADED ? 0 : gap;
      float d_variance = p.d_key_var[row * tokens + n] = total(load(d_key_var[n]));
      for (int w = 0; w < width; w++) d_k[n][w] += 2 * inverse_scale * d_variance * k[n][w];
      rotate(token(p.d_key, n), d_k[n], n, 1);
      rotate(token(p.d_value, n), d_v[n], n, 1);
      add_frequency_gradient(p.d_query, p.query, n, clock);
      add_frequency_gradient(p.d_output, p.output, n, -clock);
      if (bias[n] != 0) continue;
      add_frequency_gradient(p.d_key, p.key, n, clock);
      add_frequency_gradient(p.d_value, p.value, n, clock);
    }
  }

 private:
  float* token(float* tensor, int64_t n) const {
    return tensor + example * p.heads * tokens * width + head * p.head_stride + n * p.token_stride;
  }

  float dot(const float* a, const float* b) const {
    float sum = 0;
#pragma omp simd reduction(+ : sum)
    for (int w = 0; w < width; w++) sum += a[w] * b[w];
    return sum;
  }

  // to = exp(sign i omega t_n) from
  void rotate(float* to, const float* from, int n, float sign) const {
    const float *sine = sines[n], *cosine = cosines[n];
#pragma omp simd
    for (int m = 0; m < modes; m++) {
      float real = from[2 * m], imaginary = from[2 * m + 1];
      to[2 * m] = real * cosine[m] - sign * imaginary * sine[m];
      to[2 * m + 1] = imaginary * cosine[m] + sign * real * sine[m];
    }
  }

  void add_frequency_gradient(float* gradient, float* input, int n, double time) const {
    const float *g = token(gradient, n), *x = token(input, n);
    double* sums = p.d_frequencies + row * modes;
    for (int m = 0; m < modes; m++) sums[m] += time * (g[2 * m] * x[2 * m + 1] - g[2 * m + 1] * x[2 * m]);
  }

  void transpose(Matrix tile, Matrix rows) const {
    for (int w = 0; w < width; w++)
      for (int i = 0; i < lanes; i++) tile[w][i] = i < count ? rows[i][w] : 0;
  }

  void load_head(int64_t index) {
    row = index, example = row / p.heads, head = row % p.heads;
    const float* parameters = p.parameters + head * PARAMETERS;
    decay = parameters[DECAY], process_var = parameters[PROCESS_VAR], query_var = parameters[QUERY_VAR];
    inverse_scale = 1 / parameters[RESIDUAL_SCALE], sharpness = parameters[SHARPNESS];
    times = p.times + row * tokens, key_var = p.key_var + row * tokens;
    for (int n = 0; n < tokens; n++) {
      // Whole turns come off in double precision, and two floats hold a time to 48 bits.
      for (int m = 0; m < modes; m++) {
        double turns = times[n] * p.frequencies[head * modes + m] * (0.5 / M_PI);
        sines[n][m] = turns - std::nearbyint(turns);
      }
      for (int m = 0; m < modes; m += LANES) {
        Vec sine, cosine;
        sincos_turns(load(sines[n] + m), sine, cosine);
        store(sines[n] + m, sine), store(cosines[n] + m, cosine);
      }
      time_high[n] = times[n], time_low[n] = times[n] - time_high[n];
      bool is_key = p.is_key[example * tokens + n];
      rotate(q[n], token(p.query, n), n, -1);
      if (is_key) rotate(k[n], token(p.key, n), n, -1), rotate(v[n], token(p.value, n), n, -1);
      else std::fill_n(k[n], width, 0.f), std::fill_n(v[n], width, 0.f);
      q_norm[n] = dot(q[n], q[n]), k_norm[n] = dot(k[n], k[n]);
      bias[n] = is_key ? 0 : NEVER, keys_before[n + 1] = keys_before[n] + is_key;
    }
  }

  Vec lags_after(int key, int queries) const {
    return maximum((load(time_high + queries) - time_high[key]) + (load(time_low + queries) - time_low[key]), Vec{});
  }

  // The anchor is the token before the tile.
  void open_tile() {
    count = std::min(TILE, tokens - start), lanes = whole_vectors(count), first_key = 0;
    transpose(q_tile, q.from(start));
    if (start == 0) return;
    for (int i = 0; i < lanes; i += LANES) from_anchor[i / LANES] = Lag::of(lags_after(start - 1, start + i), decay);
    auto faded = [&](double time) { return decay * (times[start - 1] - time) > FADED; };
    first_key = std::max<int>(std::partition_point(times, times + start, faded) - times - 1, 0);
  }

  // Calls visit(first key, number of keys, pair) with `dots` filled, where pair(j, i, bias) gives a vector of lags.
  template <class Visit>
  void for_key_tiles(Visit visit) {
    for (int first = first_key; first < start; first += TILE) {
      int keys = std::min(TILE, start - first);
      for (int j = 0; j < keys; j += LANES) {
        Vec lag = (time_high[start - 1] - load(time_high + first + j)) + (time_low[start - 1] - load(time_low + first + j));
        Lag b = Lag::of(maximum(lag, Vec{}), decay);
        store(to_anchor[0] + j, b.lag), store(to_anchor[1] + j, b.fade), store(to_anchor[2] + j, b.growth);
        store(to_anchor[3] + j, b.d_growth), store(to_anchor[4] + j, load(bias + first + j));
      }
      if (first == first_key && first > 0) {
        int faded_keys = keys_before[first + 1];
        to_anchor[1][0] = 0, to_anchor[4][0] = faded_keys ? std::log2(float(faded_keys)) : NEVER;
      }
      multiply<false>(dots, k.from(first), q_tile, keys, lanes, width);
      visit(first, keys, [&](int j, int i, Vec& logit) {
        const Lag& a = from_anchor[i / LANES];
        Vec kept = a.fade * a.fade;
        logit = splat(to_anchor[4][j]);
        return Lag{a.lag + to_anchor[0][j], a.fade * to_anchor[1][j], a.growth + kept * to_anchor[2][j],
                   a.d_growth + kept * (to_anchor[3][j] - 2 * to_anchor[2][j] * a.lag)};
      });
    }
    Vec lane;
    for (int i = 0; i < LANES; i++) lane[i] = i;
    multiply<false>(dots, k.from(start), q_tile, count, lanes, width);
    visit(start, count, [&](int j, int i, Vec& logit) {
      logit = lane >= float(j - i) ? splat(bias[start + j]) : splat(NEVER);
      return Lag::of(lags_after(start + j, start + i), decay);
    });
  }

  // R2 = |q|^2 + E^2 |k|^2 - 2 E <q, k>
  Vec residual(const Lag& lag, Vec product, int queries, int key) const {
    return maximum(Vec{}, load(q_norm + queries) + lag.fade * (lag.fade * k_norm[key] - 2 * product));
  }

  Vec surprise(const Lag& lag, Vec r2, int key) const {
    Vec variance = process_var * lag.growth + key_var[key] * lag.fade * lag.fade + query_var;
    return maximum(splat(FLOOR), variance + inverse_scale * r2);
  }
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
