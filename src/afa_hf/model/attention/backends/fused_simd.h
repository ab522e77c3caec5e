// Vector arithmetic for fused.cpp, in the vector extensions that GCC and Clang share.
#pragma once
#include <cmath>
#include <cstdint>
#include <cstring>
#include <utility>

#if defined(__AVX512F__)
constexpr int LANES = 16, BLOCK_VECTORS = 4;
#elif defined(__AVX__)
constexpr int LANES = 8, BLOCK_VECTORS = 2;
#else
constexpr int LANES = 4, BLOCK_VECTORS = 2;
#endif

typedef float Vec __attribute__((vector_size(4 * LANES)));
typedef int32_t IntVec __attribute__((vector_size(4 * LANES)));
typedef uint64_t PairVec __attribute__((vector_size(4 * LANES)));

// memcpy compiles to one unaligned move. Through a Vec pointer or reference, a compiler may assume alignment.
inline Vec load(const float* p) {
  Vec v;
  std::memcpy(&v, p, sizeof v);
  return v;
}
inline void store(float* p, Vec v) { std::memcpy(p, &v, sizeof v); }
inline void add_to(float* p, Vec v) { store(p, load(p) + v); }
inline Vec splat(float x) { return x - Vec{}; }
inline Vec maximum(Vec a, Vec b) { return a > b ? a : b; }
inline Vec minimum(Vec a, Vec b) { return a < b ? a : b; }
inline int whole_vectors(int n) { return (n + LANES - 1) / LANES * LANES; }

inline Vec lane_numbers() {
  Vec numbers = {};
  for (int i = 0; i < LANES; i++) numbers[i] = i;
  return numbers;
}

// Exchanges the real and imaginary part of each mode.
inline Vec swap_pairs(Vec v) { return (Vec)((PairVec)v << 32 | (PairVec)v >> 32); }

// a0 b0 a1 b1 ... from the first (HALF = 0) or second (HALF = 1) halves of a and b.
template <int HALF, int... I>
inline Vec interleave(Vec a, Vec b, std::integer_sequence<int, I...>) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, (I / 2 + I % 2 * LANES + HALF * LANES / 2)...);
#else
  return __builtin_shuffle(a, b, IntVec{(I / 2 + I % 2 * LANES + HALF * LANES / 2)...});
#endif
}
template <int HALF>
inline Vec interleave(Vec a, Vec b) { return interleave<HALF>(a, b, std::make_integer_sequence<int, LANES>{}); }

inline float total(Vec v) {
  for (int summed = 1; summed < LANES; summed *= 2) v = interleave<0>(v, v) + interleave<1>(v, v);
  return v[0];
}

// sums += scale * v, in double precision.
inline void add_scaled(double* sums, double scale, Vec v) {
  float terms[LANES];
  store(terms, v);
#pragma omp simd
  for (int i = 0; i < LANES; i++) sums[i] += scale * terms[i];
}

// time * rates, less the nearest whole number. That is subtracted in double precision, so the rest fits a float.
inline Vec fractional_turns(double time, const double* rates) {
  float turns[LANES];
#pragma omp simd
  for (int i = 0; i < LANES; i++) turns[i] = time * rates[i] - std::nearbyint(time * rates[i]);
  return load(turns);
}

// c0 + x (c1 + x (c2 + ...))
template <class T>
inline T polynomial(T, float last) { return last - T{}; }
template <class T, class... Rest>
inline T polynomial(T x, float first, Rest... rest) { return first + x * polynomial(x, rest...); }

// 2^x for x up to 127, exactly 0 below -126, and infinite at 128.
inline Vec exp2v(Vec x) {
  const float rounder = 12582912.f + 127;  // adding it leaves the biased, rounded exponent in the low bits
  x = maximum(x, splat(-127));
  Vec shifted = x + rounder, fraction = x - (shifted - rounder);
  Vec power = (Vec)((IntVec)shifted << 23);
  return power * polynomial(fraction, 1.f, .69314718f, .24022651f, .05550327f, .00961806f, .00134004f, .00015461f);
}

// log2(x) for positive x, from the series of 2 atanh((m - 1) / (m + 1)) with the mantissa m near 1.
inline Vec log2v(Vec x) {
  IntVec exponent = ((IntVec)x - 0x3f3504f3) >> 23;
  Vec mantissa = (Vec)((IntVec)x - (exponent << 23));
  Vec z = (mantissa - 1) / (mantissa + 1);
  Vec series = polynomial(z * z, 2.88539008f, .96179885f, .57671438f, .43173588f);
  return __builtin_convertvector(exponent, Vec) + z * series;
}

// The sine and cosine of `turns` in [-1/2, 1/2], by doubling the half angle.
inline void sincos_turns(Vec turns, Vec& sine, Vec& cosine) {
  Vec y = 3.14159265f * turns, yy = y * y;
  Vec s = y * polynomial(yy, 1.f, -1 / 6.f, 1 / 120.f, -1 / 5040.f, 1 / 362880.f, -1 / 39916800.f, 1 / 6227020800.f);
  Vec c = polynomial(yy, 1.f, -1 / 2.f, 1 / 24.f, -1 / 720.f, 1 / 40320.f, -1 / 3628800.f, 1 / 479001600.f);
  sine = 2 * s * c, cosine = (c - s) * (c + s);
}

struct Matrix {
  float* data;
  int64_t row_stride, column_stride = 1;
  Matrix transposed() const { return {data, column_stride, row_stride}; }
  Matrix from(int64_t row, int64_t column = 0) const {
    return {data + row * row_stride + column * column_stride, row_stride, column_stride};
  }
  float* operator[](int64_t row) const { return data + row * row_stride; }
};

// `from` has `rows` and `columns` in whole vectors.
inline void transpose(Matrix to, Matrix from, int rows, int columns) {
  for (int row = 0; row < rows; row += LANES)
    for (int column = 0; column < columns; column += LANES) {
      Vec block[LANES], next[LANES];
      for (int i = 0; i < LANES; i++) block[i] = load(from[row + i] + column);
      // Each round moves one bit of an element's row number into its column number.
#pragma GCC unroll 4
      for (int moved = 1; moved < LANES; moved *= 2) {
        for (int i = 0; i < LANES / 2; i++) {
          next[2 * i] = interleave<0>(block[i], block[i + LANES / 2]);
          next[2 * i + 1] = interleave<1>(block[i], block[i + LANES / 2]);
        }
        for (int i = 0; i < LANES; i++) block[i] = next[i];
      }
      for (int i = 0; i < LANES; i++) store(to[column + i] + row, block[i]);
    }
}

// `multiply` for VECTORS vectors of columns, in blocks of ROWS rows whose sums stay in registers.
template <bool ADD, int VECTORS, int ROWS>
inline void multiply_columns(Matrix c, Matrix a, Matrix b, int rows, int depth) {
  for (; rows >= ROWS; rows -= ROWS, c = c.from(ROWS), a = a.from(ROWS)) {
    Vec sum[ROWS][VECTORS];
    for (int r = 0; r < ROWS; r++)
      for (int v = 0; v < VECTORS; v++) sum[r][v] = ADD ? load(c[r] + v * LANES) : Vec{};
    for (int k = 0; k < depth; k++)
      for (int r = 0; r < ROWS; r++)
        for (int v = 0; v < VECTORS; v++) sum[r][v] += a[r][k * a.column_stride] * load(b[k] + v * LANES);
    for (int r = 0; r < ROWS; r++)
      for (int v = 0; v < VECTORS; v++) store(c[r] + v * LANES, sum[r][v]);
  }
  if constexpr (ROWS > 1) multiply_columns<ADD, VECTORS, ROWS == 8 ? 4 : 1>(c, a, b, rows, depth);
}

// C (rows, columns) = A (rows, depth) B (depth, columns), added to C if ADD. `columns` is whole vectors.
template <bool ADD, int VECTORS = BLOCK_VECTORS>
void multiply(Matrix c, Matrix a, Matrix b, int rows, int columns, int depth) {
  constexpr int ROWS = VECTORS == BLOCK_VECTORS ? 4 : 8;
  for (; columns >= VECTORS * LANES; columns -= VECTORS * LANES) {
    multiply_columns<ADD, VECTORS, ROWS>(c, a, b, rows, depth);
    c = c.from(0, VECTORS * LANES), b = b.from(0, VECTORS * LANES);
  }
  if constexpr (VECTORS > 1)
    if (columns) multiply<ADD, VECTORS / 2>(c, a, b, rows, columns, depth);
}

// Decayed keys make numbers so small that x86 handles them a hundred times slower. Treat them as zero, in this scope.
struct FlushDenormals {
#if defined(__SSE2__)
  unsigned saved = __builtin_ia32_stmxcsr();
  FlushDenormals() { __builtin_ia32_ldmxcsr(saved | 0x8040); }
  ~FlushDenormals() { __builtin_ia32_ldmxcsr(saved); }
#endif
};
