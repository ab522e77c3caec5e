// Vector arithmetic for fused.cpp, in the vector extensions that GCC and Clang share.
#pragma once
#include <cstdint>
#include <cstring>

#if defined(__AVX512F__)
constexpr int LANES = 16, BLOCK_VECTORS = 4;
#elif defined(__AVX__)
constexpr int LANES = 8, BLOCK_VECTORS = 2;
#else
constexpr int LANES = 4, BLOCK_VECTORS = 2;
#endif

typedef float Vec __attribute__((vector_size(4 * LANES)));
typedef int32_t IntVec __attribute__((vector_size(4 * LANES)));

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
inline int whole_vectors(int n) { return (n + LANES - 1) / LANES * LANES; }

inline float total(Vec v) {
  float sum = 0;
  for (int i = 0; i < LANES; i++) sum += v[i];
  return sum;
}

// c0 + x (c1 + x (c2 + ...))
template <class T>
inline T polynomial(T, float last) { return last - T{}; }
template <class T, class... Rest>
inline T polynomial(T x, float first, Rest... rest) { return first + x * polynomial(x, rest...); }

// 2^x for x up to 127, and exactly 0 below -126.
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
  return __builtin_convertvector(exponent, Vec) + z * polynomial(z * z, 2.88539008f, .96179885f, .57671438f, .43173588f);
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

template <int ROWS, int VECTORS, bool ADD>
inline void multiply_block(Matrix c, Matrix a, Matrix b, int depth) {
  Vec sum[ROWS][VECTORS];
  for (int r = 0; r < ROWS; r++)
    for (int v = 0; v < VECTORS; v++) sum[r][v] = ADD ? load(c[r] + v * LANES) : Vec{};
  for (int k = 0; k < depth; k++)
    for (int r = 0; r < ROWS; r++)
      for (int v = 0; v < VECTORS; v++) sum[r][v] += a[r][k * a.column_stride] * load(b[k] + v * LANES);
  for (int r = 0; r < ROWS; r++)
    for (int v = 0; v < VECTORS; v++) store(c[r] + v * LANES, sum[r][v]);
}

// C (rows, columns) = A (rows, depth) B (depth, columns), added to C if ADD. `columns` is whole vectors.
template <bool ADD, int VECTORS = BLOCK_VECTORS>
void multiply(Matrix c, Matrix a, Matrix b, int rows, int columns, int depth) {
  int column = 0;
  for (; column + VECTORS * LANES <= columns; column += VECTORS * LANES) {
    int row = 0;
    for (; row + 4 <= rows; row += 4)
      multiply_block<4, VECTORS, ADD>(c.from(row, column), a.from(row), b.from(0, column), depth);
    for (; row < rows; row++) multiply_block<1, VECTORS, ADD>(c.from(row, column), a.from(row), b.from(0, column), depth);
  }
  if constexpr (VECTORS > 1)
    if (column < columns) multiply<ADD, VECTORS / 2>(c.from(0, column), a, b.from(0, column), rows, columns - column, depth);
}

// Faded keys make numbers so small that x86 handles them a hundred times slower. Treat them as zero, in this scope.
struct FlushDenormals {
#if defined(__SSE2__)
  unsigned saved = __builtin_ia32_stmxcsr();
  FlushDenormals() { __builtin_ia32_ldmxcsr(saved | 0x8040); }
  ~FlushDenormals() { __builtin_ia32_ldmxcsr(saved); }
#endif
};
