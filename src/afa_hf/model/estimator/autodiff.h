// Reverse-mode automatic differentiation of float64 arithmetic, for several records at once in the lanes of a vector.
//
// A `Real` that descends from an input of a `Tape` records its partial derivatives there. Any other is a plain number.
#pragma once
#include <algorithm>
#include <cmath>
#include <cstdint>
#include <vector>

#if defined(__AVX512F__)
constexpr int LANES = 8;
#elif defined(__AVX__)
constexpr int LANES = 4;
#else
constexpr int LANES = 2;
#endif
typedef double Lanes __attribute__((vector_size(LANES * sizeof(double))));
typedef decltype(Lanes{} < Lanes{}) Mask;
#define INLINE inline __attribute__((always_inline))

template <class Function>
INLINE Lanes by_lane(Function function) {
  Lanes result = {};
  for (int lane = 0; lane < LANES; lane++) result[lane] = function(lane);
  return result;
}

INLINE Lanes indicator(Mask mask) { return mask ? Lanes{} + 1 : Lanes{}; }

INLINE double total(Lanes x) {
  double sum = 0;
  for (int lane = 0; lane < LANES; lane++) sum += x[lane];
  return sum;
}

INLINE bool any(Mask mask) { return total(indicator(mask)) > 0; }

class Tape {
  struct Edge {
    int32_t result, operand;
  };
  std::vector<Edge> edges;
  std::vector<Lanes> slopes;
  int64_t edge_count = 0, capacity = 0, node_count = 0;

  __attribute__((noinline)) void grow() { edges.resize(capacity = 2 * capacity + 1024), slopes.resize(capacity); }

 public:
  std::vector<Lanes> adjoints;  // by node

  INLINE int32_t new_node() { return node_count++; }

  INLINE void record(int32_t result, int32_t operand, Lanes slope) {
    if (edge_count == capacity) grow();
    edges[edge_count] = {result, operand}, slopes[edge_count++] = slope;
  }

  // Forgets all but the first `kept` nodes, which must be inputs. Their adjoints go on adding up.
  void rewind(int64_t kept) { edge_count = 0, node_count = kept, adjoints.resize(kept); }

  void seed(int32_t node, Lanes adjoint) { adjoints.resize(node_count), adjoints[node] += adjoint; }

  void backpropagate() {
    adjoints.resize(node_count);
    for (int64_t i = edge_count - 1; i >= 0; i--) adjoints[edges[i].operand] += slopes[i] * adjoints[edges[i].result];
  }
};

struct Real {
  Lanes value;
  Tape* tape = nullptr;
  int32_t node = 0;

  INLINE Real(Lanes value) : value(value) {}
  INLINE Real(double value = 0) : value(Lanes{} + value) {}
  // Field by field: the default copy reads the two small fields as one vector, and stalls until they are stored.
  INLINE Real(const Real& other) : value(other.value), tape(other.tape), node(other.node) {}
  INLINE Real& operator=(const Real& other) { return value = other.value, tape = other.tape, node = other.node, *this; }

  void make_input(Tape& owner) { tape = &owner, node = owner.new_node(); }

  void seed(Lanes adjoint) const {
    if (tape) tape->seed(node, adjoint);
  }

  // Only for a result that nothing has used yet.
  INLINE Real& depends_on(const Real& operand, Lanes slope) {
    if (!operand.tape) return *this;
    if (!tape) tape = operand.tape, node = tape->new_node();
    tape->record(node, operand.node, slope);
    return *this;
  }
};

// A sum of products, which takes one node however long it is.
class Sum {
  Real sum;

 public:
  INLINE Sum& plus(const Real& a, double sign = 1) {
    sum.depends_on(a, Lanes{} + sign).value += sign * a.value;
    return *this;
  }

  INLINE Sum& plus_product(const Real& a, const Real& b, double sign = 1) {
    sum.depends_on(a, sign * b.value).depends_on(b, sign * a.value).value += sign * a.value * b.value;
    return *this;
  }

  INLINE operator Real() const { return sum; }
};

INLINE Real operator+(const Real& a, const Real& b) { return Sum().plus(a).plus(b); }
INLINE Real operator-(const Real& a, const Real& b) { return Sum().plus(a).plus(b, -1); }
INLINE Real operator*(const Real& a, const Real& b) { return Sum().plus_product(a, b); }

INLINE Real operator/(const Real& a, const Real& b) {
  Lanes inverse = 1 / b.value, quotient = a.value * inverse;
  return Real(quotient).depends_on(a, inverse).depends_on(b, -quotient * inverse);
}

inline Real select(Mask mask, const Real& a, const Real& b) {
  return Real(mask ? a.value : b.value).depends_on(a, indicator(mask)).depends_on(b, indicator(~mask));
}

inline Real maximum(const Real& a, const Real& b) { return select(a.value >= b.value, a, b); }
inline Real minimum(const Real& a, const Real& b) { return select(a.value <= b.value, a, b); }

inline Real sqrt(const Real& x) {
  Lanes root = by_lane([&](int lane) { return std::sqrt(x.value[lane]); });
  return Real(root).depends_on(x, 0.5 / root);
}

// It levels off at 1e-130, short of the denormal numbers, which are a hundred times slower.
inline Real exp(const Real& x) {
  Lanes power = by_lane([&](int lane) { return std::exp(std::max(x.value[lane], -300.0)); });
  return Real(power).depends_on(x, power);
}

inline Real expm1(const Real& x) {
  Lanes excess = by_lane([&](int lane) { return std::expm1(x.value[lane]); });
  return Real(excess).depends_on(x, excess + 1);
}

inline Real log(const Real& x) {
  return Real(by_lane([&](int lane) { return std::log(x.value[lane]); })).depends_on(x, 1 / x.value);
}

struct Complex {
  Real re, im;

  // exp(i angle)
  static Complex unit(const Real& angle) {
    Lanes cosine = {}, sine = {};
    for (int lane = 0; lane < LANES; lane++) {
      double x = angle.value[lane];
      cosine[lane] = std::cos(x), sine[lane] = std::sin(x);
    }
    return {Real(cosine).depends_on(angle, -sine), Real(sine).depends_on(angle, cosine)};
  }

  Complex conj() const { return {re, 0 - im}; }
  Mask is_zero() const { return re.value * re.value + im.value * im.value == 0; }

  // As in PyTorch, the next three are zero at zero, and so are their gradients.
  Real abs() const { return select(is_zero(), 0, sqrt(select(is_zero(), 1, re * re + im * im))); }

  Complex direction() const {
    Real inverse = select(is_zero(), 0, 1 / select(is_zero(), 1, abs()));
    return {re * inverse, im * inverse};
  }

  Real angle() const {
    Lanes x = is_zero() ? Lanes{} + 1 : re.value, y = im.value, slope = indicator(~is_zero()) / (x * x + y * y);
    Real angle = by_lane([&](int lane) { return std::atan2(y[lane], x[lane]); });
    return angle.depends_on(re, -y * slope).depends_on(im, x * slope);
  }
};

// The complex product of `factor` and x + iy, in place.
INLINE void multiply(const Complex& factor, Real& x, Real& y) {
  Real re = Sum().plus_product(factor.re, x).plus_product(factor.im, y, -1);
  y = Sum().plus_product(factor.im, x).plus_product(factor.re, y), x = re;
}

inline Complex operator*(const Complex& a, Complex b) { return multiply(a, b.re, b.im), b; }
inline Complex operator*(const Real& a, const Complex& b) { return {a * b.re, a * b.im}; }
