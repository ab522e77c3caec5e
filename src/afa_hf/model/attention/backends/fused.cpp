// The averages of averages.py with robust weights in float32, forward and backward. fused.py calls it.
//
// One head of one example is done at a time, in tiles of keys by queries with the queries along the vector lanes.
// To spare an exponential for each pair, a lag is split at an anchor between the key and the query, d = a + b:
//     E(a + b) = E(a) E(b),    g(a + b) = g(a) + E(a)^2 g(b).
// Fully decayed keys all get the same weight, so they are merged into one term of the softmax. Where weights vanish
// with distance instead, the keys out of reach are skipped. The forward pass of the causal average of states merges
// keys much sooner, into their transported mean, which is exact to first order in E.
#include "fused_head.h"

constexpr int DIAGONAL_TILE = 16;  // keys; narrow, so that little work goes to pairs with no anchor between them

struct KeyTile {
  int first, count;
  int first_lane;  // of the queries that see any of the keys
  Matrix values, d_values;
};

// A thread's working memory, and the passes over one head.
template <Average AVERAGE, bool CAUSAL>
class Tiles : Head {
  using Pair = ::Pair<AVERAGE, CAUSAL>;

  int start, count, lanes;  // the tile of queries: its first token, its size, and that in whole vectors
  Matrix q_tile, out_tile, d_out_tile;  // (W, queries)
  Matrix dots, d_dots;                  // (keys, queries): first <q, k> and <d_out, v>, then what is made of them
  Matrix out, d_out, d_q;               // (queries, W)
  const bool transports_means;
  Matrix far_means;  // (2, W): the mean key and value of the first `far_tokens`, transported to the last of them
  int far_tokens;

 public:
  Tiles(const Problem& p, bool backward)
      : Head(p, backward), transports_means(AVERAGE == STATES && CAUSAL && !backward) {
    far_means = matrix(2, padded);
    for (Matrix* m : {&q_tile, &out_tile, &d_out_tile}) *m = matrix(padded, TILE);
    for (Matrix* m : {&out, &d_out, &d_q}) *m = matrix(TILE, padded);
    for (Matrix* m : {&dots, &d_dots}) *m = matrix(TILE, TILE);
  }

  void forward(int64_t index) {
    load_head(index), far_tokens = 0;
    for (start = 0; start < tokens; start += TILE) forward_query_tile();
  }

  void backward(int64_t index) {
    load_head(index), clear_gradients();
    for (start = 0; start < tokens; start += TILE) backward_query_tile();
    write_key_gradients();
  }

 private:
  void forward_query_tile() {
    open_query_tile();
    float max_logits[TILE], sums[TILE] = {}, log_normalisers[TILE];
    std::fill_n(max_logits, TILE, MASKED / 2);
    std::fill_n(out_tile.data, width * TILE, 0.f);
    for_key_tiles([&](const KeyTile tile, auto for_keys) {
      for (int i = tile.first_lane; i < lanes; i += LANES) {
        Vec value_gains[TILE], max_logit = load(max_logits + i);
        for_keys(i, [&](int j, const Pair& pair) {
          store(dots[j] + i, pair.logit()), max_logit = maximum(max_logit, pair.logit());
          value_gains[j] = pair.value_gain();
        });
        Vec rescale = exp2v(load(max_logits + i) - max_logit), sum = load(sums + i) * rescale;
        for (int j = 0; j < tile.count; j++) {
          Vec log_weight = load(dots[j] + i) - max_logit, weight = exp2v(log_weight);
          sum += weight, store(dots[j] + i, Pair::value_weight(weight, log_weight, value_gains[j]));
        }
        scale_outputs(i, rescale);
        store(max_logits + i, max_logit), store(sums + i, sum);
      }
      const int lane = tile.first_lane;
      Matrix values = tile.values.transposed();
      multiply<true>(out_tile.from(0, lane), values, dots.from(0, lane), width, lanes - lane, tile.count);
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

    for_key_tiles([&](const KeyTile tile, auto for_keys) {
      const int first = tile.first, lane = tile.first_lane, queries = count - lane;
      Matrix weights = dots.from(0, lane), d_products = d_dots.from(0, lane);
      multiply<false>(d_products, tile.values, d_out_tile.from(0, lane), tile.count, lanes - lane, width);
      Vec sums[PARAMETERS] = {};
      for (int i = lane; i < lanes; i += LANES) {
        Vec row_sum = {}, log_normaliser = load(log_normalisers + i), mean_d_weight = load(mean_d_weights + i);
        for_keys(i, [&](int j, const Pair& pair) {
          const PairGradients g = pair.backward(log_normaliser, load(d_dots[j] + i), mean_d_weight, sums);
          row_sum += g.d_query_term, add_to(d_key_var[first + j], g.d_key_term);
          if constexpr (AVERAGE == TANGENTIAL) add_to(d_magnitude[first + j], g.d_magnitude);
          store(dots[j] + i, g.value_weight), store(d_dots[j] + i, g.d_product);
        });
        add_to(d_q_norm + i, dynamics.inverse_scale * row_sum);
      }
      Pair::finish_sums(dynamics, sums);
      for (int n = 0; n < PARAMETERS; n++) p.d_parameters[row * PARAMETERS + n] += total(sums[n]);
      multiply<true>(tile.d_values, weights, d_out.from(lane), tile.count, padded, queries);
      multiply<true>(d_k.from(first), d_products, q.from(start + lane), tile.count, padded, queries);
      multiply<true>(d_q.from(lane), d_products.transposed(), k.from(first), queries, padded, tile.count);
    });
    for (int i = 0; i < count; i++) write_query_gradient(start + i, d_q[i], d_q_norm[i], d_out[i], out[i]);
  }

  void open_query_tile() {
    count = std::min(TILE, tokens - start), lanes = whole_vectors(count);
    transpose(q_tile, q.from(start), lanes, padded);
  }

  void scale_outputs(int lane, Vec factor) const {
    for (int w = 0; w < width; w++) store(out_tile[w] + lane, load(out_tile[w] + lane) * factor);
  }

  // The first token that the tile of queries needs on its own. Those before it have decayed, or are out of reach.
  int first_near_key() const {
    const double latest_key = double(latest_key_clock.high[start]) + latest_key_clock.low[start];
    const float horizon = transports_means ? FIRST_ORDER_HORIZON : DECAY_HORIZON;
    auto is_far = [&](double time) {
      return AVERAGE == TANGENTIAL ? latest_key - time > reach : dynamics.decay * (times[start] - time) > horizon;
    };
    return std::partition_point(times, times + start, is_far) - times;
  }

  void extend_far_means(int end) {
    if (far_tokens == 0) std::fill_n(far_means.data, 2 * padded, 0.f);
    for (; far_tokens < end; far_tokens++) {
      const int n = far_tokens;
      const float share = 1.f / std::max(keys_before[n + 1], 1), lag = n ? times[n] - times[n - 1] : 0;
      const float kept = std::exp(-dynamics.decay * lag) * keys_before[n] * share;
      for (int w = 0; w < padded; w += LANES) {
        store(far_means[0] + w, kept * load(far_means[0] + w) + share * load(k[n] + w));
        store(far_means[1] + w, kept * load(far_means[1] + w) + share * load(v[n] + w));
      }
    }
  }

  int end_of_keys() const {
    if (CAUSAL) return start + count;
    const double limit = std::max(times[start + count - 1], 0.) + reach;  // the first key is at time 0
    return std::upper_bound(times + start + count, times + tokens, limit) - times;
  }

  // Fills `dots` for each tile of keys, and calls visit(tile, for_keys).
  // for_keys(i, use) calls use(j, pair) for each key j of the tile and the vector of queries at lane i.
  template <class Visit>
  void for_key_tiles(Visit visit) {
    const int near = first_near_key(), merged = AVERAGE == TANGENTIAL ? -1 : near - 1;  // it stands for all before it
    const int own_end = start + count, end = end_of_keys();
    for (int first = merged < 0 ? near : merged, size; first < end; first += size) {
      const bool is_later = first >= own_end, has_mean = first == merged && (AVERAGE == DIRECTIONS || transports_means);
      if (first < start) size = has_mean ? 1 : std::min(TILE, start - first);
      else size = is_later ? std::min(TILE, end - first) : std::min(DIAGONAL_TILE, own_end - first);
      const int lane = CAUSAL ? std::max(first - start, 0) : 0, anchor = is_later ? first : first + size - 1;

      float lags[TILE], attenuation[TILE], growth[TILE], d_growth[TILE], biases[TILE];  // from each key to the anchor
      for (int j = 0; j < size; j += LANES) {
        Transport b = Transport::over(clock.lags(first + j, clock, anchor), dynamics.decay);
        store(lags + j, b.lag), store(attenuation + j, b.attenuation), store(growth + j, b.growth);
        store(d_growth + j, b.d_growth), store(biases + j, load(bias + first + j));
      }
      if (first == merged) biases[0] = keys_before[near] ? std::log2(keys_before[near]) : MASKED;

      KeyTile tile = {first, size, lane, (has_mean ? mean_v : v).from(first), (has_mean ? d_mean_v : d_v).from(first)};
      Matrix tile_keys = k.from(first);
      if (has_mean && transports_means) extend_far_means(near), tile_keys = far_means, tile.values = far_means.from(1);
      else if (first == merged) attenuation[0] = 0;
      multiply<false>(dots.from(0, lane), tile_keys, q_tile.from(0, lane), size, lanes - lane, width);
      visit(tile, [&](int i, auto use) {
        const Dynamics d = dynamics;  // a copy, which the compiler may keep in registers
        const Vec query_norm = load(q_norm + start + i);
        auto use_at = [&](int j, Transport transport, Vec bias, IntVec key_is_later) __attribute__((always_inline)) {
          Vec past_nearest = AVERAGE == TANGENTIAL ? latest_key_clock.lags(start + i, clock, first + j) : Vec{};
          const Placement placement = {transport, bias, key_is_later, maximum(Vec{}, past_nearest)};
          const Key key = keys[first + j];
          use(j, Pair(d, key, placement, query_norm, load(dots[j] + i)));
        };
        if (!is_later && start + i < anchor) {  // no anchor lies between all these keys and all these queries
          for (int j = 0; j < size; j++) {
            const IntVec key_is_later = lane_numbers() < float(first + j - start - i);
            const Vec bias = CAUSAL ? (key_is_later ? splat(MASKED) : splat(biases[j])) : splat(biases[j]);
            use_at(j, Transport::over(clock.lags(start + i, clock, first + j), d.decay), bias, key_is_later);
          }
          return;
        }
        const Transport a = Transport::over(clock.lags(start + i, clock, anchor), d.decay);
        const Vec e2 = a.attenuation * a.attenuation;
        for (int j = 0; j < size; j++) {
          const Vec d_g = a.d_growth + e2 * (d_growth[j] - 2 * growth[j] * a.lag);
          const Transport whole = {a.lag + lags[j], a.attenuation * attenuation[j], a.growth + e2 * growth[j], d_g};
          use_at(j, whole, splat(biases[j]), IntVec{} - int(is_later));
        }
      });
    }
  }
};

// Returns 0, or 1 if memory ran out.
template <Average AVERAGE, bool CAUSAL>
int attend(const Problem& problem, bool backward) {
  const int64_t rows = problem.examples * problem.heads;
  int64_t next = 0;
  int failed = 0;
#pragma omp parallel num_threads(std::min(problem.threads, rows)) reduction(| : failed)
  try {
    [[maybe_unused]] FlushDenormals flush;
    Tiles<AVERAGE, CAUSAL> tiles(problem, backward);
    for (int64_t row; (row = __atomic_fetch_add(&next, 1, __ATOMIC_RELAXED)) < rows;)
      backward ? tiles.backward(row) : tiles.forward(row);
  } catch (const std::bad_alloc&) {
    failed = 1;
  }
  return failed;
}

// The tangential average must be causal: without the mask, no key from the future could be skipped.
extern "C" int afa_attend(const Problem* p, int backward) {
  if (!backward) prefer_huge_pages(p->output, p->examples * p->heads * p->tokens * p->width * sizeof(float));
  if (p->average == TANGENTIAL) return attend<TANGENTIAL, true>(*p, backward);
  if (p->average == DIRECTIONS) return (p->causal ? attend<DIRECTIONS, true> : attend<DIRECTIONS, false>)(*p, backward);
  return (p->causal ? attend<STATES, true> : attend<STATES, false>)(*p, backward);
}
