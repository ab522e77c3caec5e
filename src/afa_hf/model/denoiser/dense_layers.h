// The parts of the network that act on each row alone, without gradients. A few rows at a time go through all the
// steps, so that what lies between them never leaves the cache.
#pragma once
#include "experts.h"

constexpr int PANEL = BLOCK_VECTORS * LANES, ROWS_AT_ONCE = 24, MOST_CANDIDATES = 48;

// x Phi(x) to 1e-7. The polynomial is a minimax fit of log2 Phi(-a) on [0, 6].
inline Vec gelu(Vec x) {
  const Vec a = at_most(absolute(x), 6.f);
  const Vec log_tail = polynomial(a, -.999999098f, -1.15114493f, -.458934892f, -.0532050163f, .00795372494f,
                                  -.000732304648f, 2.90403534e-5f);
  return (x < 0 ? Vec{} : x) - a * exp2v(log_tail);
}

// A linear layer whose weights lie in the order in which they are read: (outputs / PANEL, inputs, PANEL).
class PackedLinear {
  const int inputs;
  std::vector<Vec> weights, biases;

  float* panel(int first) { return reinterpret_cast<float*>(weights.data()) + size_t(first) * inputs; }
  float* bias(int first) { return reinterpret_cast<float*>(biases.data()) + first; }

 public:
  const int padded;  // the outputs, in whole panels

  PackedLinear(const float* weight, const float* given_bias, int inputs, int outputs)
      : inputs(inputs), padded(round_up(outputs, PANEL)) {
    weights.resize(size_t(padded / LANES) * inputs), biases.resize(padded / LANES);
    std::copy_n(given_bias, outputs, bias(0));
    for (int o = 0; o < outputs; o++)
      for (int i = 0; i < inputs; i++) panel(o - o % PANEL)[i * PANEL + o % PANEL] = weight[size_t(o) * inputs + i];
  }

  // Inlined, it would lose the registers for its sums to the constants of `gelu`.
  __attribute__((noinline)) Matrix apply(Matrix from, Matrix to, int rows) {
    for (int row = 0; row < rows; row++)
      for (int o = 0; o < padded; o += LANES) store(to[row] + o, load(bias(o)));
    for (int o = 0; o < padded; o += PANEL)
      multiply_columns<true, BLOCK_VECTORS, 6>(to.from(0, o), from, {panel(o), PANEL}, rows, inputs);
    return to;
  }
};

// residual + second(gelu(first(norm(input)))), where any step may be left out: its pointers are null and its size 0.
// Mirrored by `native_dense` in denoiser_kernel.py.
struct DenseProblem {
  int64_t threads, rows, inputs, first_outputs, second_outputs;
  float *input, *residual, *output, *epsilon, *norm_weight, *norm_bias;
  float *first_weight, *first_bias, *second_weight, *second_bias;

  int outputs() const { return second_outputs ? second_outputs : first_outputs ? first_outputs : inputs; }
};

class Dense {
  const DenseProblem& p;
  PackedLinear first, second;
  std::vector<Vec> memory[3];

  Matrix buffer(int index, int width) {
    memory[index].resize(ROWS_AT_ONCE * width / LANES + 1);
    return {reinterpret_cast<float*>(memory[index].data()), width};
  }

  void normalise(const float* from, float* to) const {
    float sum = 0, squares = 0;
#pragma omp simd reduction(+ : sum)
    for (int i = 0; i < p.inputs; i++) sum += from[i];
    const float mean = sum / p.inputs;
#pragma omp simd reduction(+ : squares)
    for (int i = 0; i < p.inputs; i++) squares += (from[i] - mean) * (from[i] - mean);
    const float scale = 1 / std::sqrt(squares / p.inputs + *p.epsilon);
#pragma omp simd
    for (int i = 0; i < p.inputs; i++) to[i] = (from[i] - mean) * scale * p.norm_weight[i] + p.norm_bias[i];
  }

 public:
  explicit Dense(const DenseProblem& p)
      : p(p), first(p.first_weight, p.first_bias, p.inputs, p.first_outputs),
        second(p.second_weight, p.second_bias, p.first_outputs, p.second_outputs) {}

  void run(int64_t task) {
    const int64_t start = task * ROWS_AT_ONCE, rows = std::min<int64_t>(ROWS_AT_ONCE, p.rows - start);
    Matrix values = {p.input + start * p.inputs, p.inputs};
    if (p.norm_weight) {
      const Matrix normed = buffer(0, p.inputs);
      for (int row = 0; row < rows; row++) normalise(values[row], normed[row]);
      values = normed;
    }
    if (p.first_outputs) values = first.apply(values, buffer(1, first.padded), rows);
    if (p.second_outputs) {
      for (int i = 0; i < rows * first.padded; i += LANES) store(values.data + i, gelu(load(values.data + i)));
      values = second.apply(values, buffer(2, second.padded), rows);
    }
    for (int64_t row = 0, width = p.outputs(), place = start * width; row < rows; row++, place += width)
#pragma omp simd
      for (int i = 0; i < width; i++) p.output[place + i] = values[row][i] + (p.residual ? p.residual[place + i] : 0);
  }
};

// `Side.weighted_mean` of reading_tokens.py. Mirrored by `native_weighted_mean` in denoiser_kernel.py.
struct MixingProblem {
  int64_t threads, rows, candidate_count, feature_count, output_count;
  float *candidates, *features, *outputs, *means;  // a row of outputs starts with the logits and the three emphases
};

struct Mixer {
  const MixingProblem& p;
  explicit Mixer(const MixingProblem& p) : p(p) {}

  void run(int64_t task) const {
    const int count = p.candidate_count;
    for (int64_t row = task * ROWS_AT_ONCE; row < std::min((task + 1) * ROWS_AT_ONCE, p.rows); row++) {
      const float *candidates = p.candidates + row * count, *outputs = p.outputs + row * p.output_count;
      const float* errors = p.features + row * p.feature_count + count;
      // The last vector overlaps the one before, and its lanes that do so are left out.
      auto for_vectors = [&](auto use) {
        for (int v = 0; v * LANES < count; v++) use(v, std::min(v * LANES, count - LANES));
      };
      Vec logits[MOST_CANDIDATES / LANES], least_cost = splat(INFINITY), weights = {}, sum = {};
      for_vectors([&](int v, int i) {
        Vec error = {};
        for (int kind = 0; i < NUM_EXPERTS && kind < 3; kind++)
          error += (1 + outputs[count + kind]) * load(errors + kind * NUM_EXPERTS + i);
        error = lane_numbers() < float(NUM_EXPERTS - i) ? error : Vec{};
        const Vec candidate = load(candidates + i);
        const Vec logit = 2 * load(outputs + i) - error - logv(1 + candidate * candidate / 16);
        logits[v] = lane_numbers() < float(v * LANES - i) ? splat(-1e30f) : logit;
        least_cost = minimum(least_cost, -logits[v]);
      });
      const float largest = -smallest(least_cost);
      for_vectors([&](int v, int i) {
        const Vec weight = expv(logits[v] - largest);
        weights += weight, sum += weight * load(candidates + i);
      });
      p.means[row] = total(sum) / total(weights);
    }
  }
};
