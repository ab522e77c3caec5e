// One of the `ScaledRecords` of denoiser_inputs.py, its sums over windows of readings, and arithmetic in float64.
#pragma once
#include <algorithm>
#include <vector>

#include "../attention/backends/fused_simd.h"
#include "../attention/backends/huge_pages.h"

constexpr int DOUBLE_LANES = LANES / 2;
typedef double DoubleVec __attribute__((vector_size(4 * LANES)));
typedef float HalfVec __attribute__((vector_size(2 * LANES)));

constexpr int round_up(int n, int multiple) { return (n + multiple - 1) / multiple * multiple; }

inline DoubleVec load(const double* p) {
  DoubleVec v;
  std::memcpy(&v, p, sizeof v);
  return v;
}
inline DoubleVec load_as_doubles(const float* p) {
  HalfVec v;
  std::memcpy(&v, p, sizeof v);
  return __builtin_convertvector(v, DoubleVec);
}
inline void store(double* p, DoubleVec v) { std::memcpy(p, &v, sizeof v); }
inline void store(float* p, DoubleVec v) {
  const HalfVec rounded = __builtin_convertvector(v, HalfVec);
  std::memcpy(p, &rounded, sizeof rounded);
}
inline DoubleVec square_root(DoubleVec v) {
  for (int i = 0; i < DOUBLE_LANES; i++) v[i] = std::sqrt(v[i]);
  return v;
}

// For numbers and vectors alike. A limit may be a number where `x` is a vector.
template <class T, class Limit>
inline T at_least(T x, Limit limit) { return x > limit - T{} ? x : T(limit - T{}); }
template <class T, class Limit>
inline T at_most(T x, Limit limit) { return x < limit - T{} ? x : T(limit - T{}); }
template <class T, class Limit>
inline T clamp(T x, Limit low, Limit high) { return at_most(at_least(x, low), high); }
template <class T>
inline T absolute(T x) { return at_least(x, -x); }
// Exact at both ends, as PyTorch's is.
template <class T>
inline T lerp(T start, T end, T share) {
  return share < .5f ? start + share * (end - start) : end - (end - start) * (1 - share);
}

inline Vec logv(Vec x) { return 0.69314718f * log2v(x); }
inline Vec expv(Vec x) { return exp2v(1.44269504f * x); }

struct Record {
  int rows, count;
  const double *times, *values, *variances, *reading_vars, *cycles;
  const bool* observed;
  const int64_t *before, *reading_rows;

  int through(int row) const { return before[row] + observed[row]; }
  // The row of the reading of this rank, or of the nearest rank that there is.
  int row_of(int rank) const { return reading_rows[std::clamp(rank, 0, rows - 1)]; }
};

// Running totals of N terms for each reading. Only the latest `capacity` are kept.
template <int N>
class WindowSums {
  static_assert(N % DOUBLE_LANES == 0);
  std::vector<double> totals;
  const int capacity;

  double* before_rank(int rank) { return &totals[size_t(rank % capacity) * N]; }

 public:
  int added = 0;

  explicit WindowSums(int capacity) : totals(large_vector<double>(size_t(capacity) * N)), capacity(capacity) {}

  void clear() { added = 0, std::fill_n(totals.begin(), N, 0.); }

  void add(const double* terms) {
    double *last = before_rank(added), *next = before_rank(++added);
    for (int i = 0; i < N; i += DOUBLE_LANES) store(next + i, load(last + i) + load(terms + i));
  }

  // Sums over the `width` readings before a row, and after it if TWO_SIDED. Returns how many readings that was.
  template <bool TWO_SIDED>
  int around(const Record& record, int row, int width, float* sums) {
    const int before = record.before[row], through = TWO_SIDED ? record.through(row) : before;
    const int start = std::max(before - width, 0), end = TWO_SIDED ? std::min(through + width, record.count) : before;
    const double *a = before_rank(start), *b = before_rank(before), *c = before_rank(through), *d = before_rank(end);
    for (int i = 0; i < N; i += DOUBLE_LANES) store(sums + i, load(d + i) - load(a + i) - (load(c + i) - load(b + i)));
    return end - start - (through - before);
  }
};
