/* Loops over contiguous numbers. Where the platform can choose at load time, each is also
 * compiled for wide vector units. Sums run in independent lanes, which lets the compiler
 * vectorize them without being allowed to reorder arithmetic. */
#ifndef NONSMOOTH_SIMD_H
#define NONSMOOTH_SIMD_H
#include <Python.h>
#include <math.h>

#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__)
#define WIDE __attribute__((target_clones("arch=haswell", "default"), unused)) static
#if __GNUC__ >= 12 /* Chooses by the processor's features, not by its model. */
#undef WIDE
#define WIDE __attribute__((target_clones("arch=x86-64-v3", "default"), unused)) static
#endif
#else
#define WIDE static inline
#endif

#if defined(__GNUC__)
#define PREFETCH(address) __builtin_prefetch(address)
#else
#define PREFETCH(address) ((void)0)
#endif

#define DEFINE_LOOPS(T)                                                                           \
  WIDE double dot_##T(const T *__restrict a, const double *__restrict b, Py_ssize_t n) {          \
    double sum = 0;                                                                               \
    Py_ssize_t i = 0;                                                                             \
    if (n >= 16) {                                                                                \
      double lanes[16] = {0};                                                                     \
      for (; i + 16 <= n; i += 16)                                                                \
        for (int k = 0; k < 16; k++) lanes[k] += a[i + k] * b[i + k];                             \
      for (int k = 0; k < 4; k++)                                                                 \
        sum += (lanes[k] + lanes[k + 4]) + (lanes[k + 8] + lanes[k + 12]);                        \
    }                                                                                             \
    for (; i < n; i++) sum += a[i] * b[i];                                                        \
    return sum;                                                                                   \
  }                                                                                               \
  WIDE void axpy_##T(double c, const T *__restrict a, double *__restrict out, Py_ssize_t n) {     \
    for (Py_ssize_t i = 0; i < n; i++) out[i] += c * a[i];                                        \
  }

DEFINE_LOOPS(double)
DEFINE_LOOPS(float)

/* Sparse rows. Their indices are `gap` ints apart: 2 reads the low halves of 64-bit ones. */

static inline double sparse_dot(const double *values, const int *indices, Py_ssize_t gap,
                                Py_ssize_t n, const double *w) {
  double even = 0, odd = 0;
  Py_ssize_t j = 0;
  if (n >= 512) { /* A long row streams from memory, and needs more sums in flight. */
    double third = 0, fourth = 0;
    for (; j + 4 <= n; j += 4, indices += 4 * gap) {
      PREFETCH(values + j + 128);
      PREFETCH(indices + 256);
      even += values[j] * w[indices[0]];
      odd += values[j + 1] * w[indices[gap]];
      third += values[j + 2] * w[indices[2 * gap]];
      fourth += values[j + 3] * w[indices[3 * gap]];
    }
    even += third;
    odd += fourth;
  }
  for (; j + 2 <= n; j += 2, indices += 2 * gap) {
    even += values[j] * w[indices[0]];
    odd += values[j + 1] * w[indices[gap]];
  }
  return (j < n ? even + values[j] * w[indices[0]] : even) + odd;
}

/* out += c * row * weights, for a row whose indices are distinct and next to each other. */
WIDE void sparse_weighted_add(double c, const double *__restrict values,
                              const int *__restrict indices, Py_ssize_t n,
                              const double *__restrict weights, double *__restrict out) {
  Py_ssize_t j = 0;
  for (; j + 4 <= n; j += 4) {
    double sums[4];
    for (int k = 0; k < 4; k++)
      sums[k] = out[indices[j + k]] + c * values[j + k] * weights[indices[j + k]];
    for (int k = 0; k < 4; k++) out[indices[j + k]] = sums[k];
  }
  for (; j < n; j++) out[indices[j]] += c * values[j] * weights[indices[j]];
}

#if defined(__GNUC__)
typedef double Quad __attribute__((vector_size(32), aligned(8), may_alias));

/* Scores of 4 * QUADS columns from k on, summed in registers. Where fewer are left, the last
 * four overlap those before them. */
#define SCORE_QUADS(QUADS)                                                                        \
  {                                                                                               \
    Quad sums[QUADS] = {{0}};                                                                     \
    Py_ssize_t last = k + 4 * QUADS <= K ? 4 * (QUADS - 1) : K - 4 - k;                           \
    for (Py_ssize_t j = 0; j < n; j++) {                                                          \
      const double *w = W + indices[j * gap] * K + k;                                             \
      for (int q = 0; q < QUADS; q++)                                                             \
        sums[q] += values[j] * *(const Quad *)(w + (q < QUADS - 1 ? 4 * q : last));               \
    }                                                                                             \
    for (int q = 0; q < QUADS; q++) *(Quad *)(out + k + (q < QUADS - 1 ? 4 * q : last)) = sums[q]; \
    k += 4 * QUADS;                                                                               \
  }
#endif

/* out = row @ W, for a row-major W of K columns. */
WIDE void sparse_scores(const double *__restrict values, const int *__restrict indices,
                        Py_ssize_t gap, Py_ssize_t n, const double *__restrict W, Py_ssize_t K,
                        double *__restrict out) {
  Py_ssize_t k = 0;
#if defined(__GNUC__)
  while (K >= 4 && k < K) {
    switch ((K - k + 3) / 4) {
      case 1: SCORE_QUADS(1) break;
      case 2: SCORE_QUADS(2) break;
      case 3: SCORE_QUADS(3) break;
      case 4: SCORE_QUADS(4) break;
      case 5: SCORE_QUADS(5) break;
      case 6: SCORE_QUADS(6) break;
      default: SCORE_QUADS(7) break;
    }
  }
#endif
  for (; k < K; k += 3) { /* Up to three columns; a missing one repeats the first. */
    Py_ssize_t second = k + 1 < K ? 1 : 0, third = k + 2 < K ? 2 : 0;
    double a = 0, b = 0, c = 0;
    for (Py_ssize_t j = 0; j < n; j++) {
      const double *w = W + indices[j * gap] * K + k;
      a += values[j] * w[0];
      b += values[j] * w[second];
      c += values[j] * w[third];
    }
    out[k] = a;
    out[k + second] = b;
    out[k + third] = c;
  }
}

/* W += outer(row, changes), for a row-major W of K columns. */
WIDE void sparse_update(const double *__restrict values, const int *__restrict indices,
                        Py_ssize_t gap, Py_ssize_t n, const double *__restrict changes,
                        Py_ssize_t K, double *__restrict W) {
  for (Py_ssize_t j = 0; j < n; j++) {
    double *w = W + indices[j * gap] * K, value = values[j];
    Py_ssize_t k = 0;
    if (K == 3) {
      for (; k < 3; k++) w[k] += value * changes[k];
      continue;
    }
#if defined(__GNUC__)
    for (; k + 4 <= K; k += 4) *(Quad *)(w + k) += value * *(const Quad *)(changes + k);
#endif
    if (k + 2 <= K) {
      w[k] += value * changes[k];
      w[k + 1] += value * changes[k + 1];
      k += 2;
    }
    for (; k < K; k++) w[k] += value * changes[k];
  }
}

/* How many of n numbers are NaN or beyond the limit in size. */
WIDE Py_ssize_t count_beyond(const double *values, Py_ssize_t n, double limit) {
  Py_ssize_t count = 0;
  for (Py_ssize_t i = 0; i < n; i++) count += !(fabs(values[i]) <= limit);
  return count;
}

/* Returns how many of n indices lie outside [0, d), and counts those that do not rise. */
#define DEFINE_SCAN(T, NAME)                                                                      \
  WIDE Py_ssize_t scan_##NAME(const T *indices, Py_ssize_t n, T d, Py_ssize_t *falls) {           \
    Py_ssize_t outside = n > 0 && (indices[0] < 0 || indices[0] >= d), count = 0;                 \
    for (Py_ssize_t i = 1; i < n; i++) {                                                          \
      outside += (indices[i] < 0) | (indices[i] >= d);                                            \
      count += indices[i] <= indices[i - 1];                                                      \
    }                                                                                             \
    *falls = count;                                                                               \
    return outside;                                                                               \
  }

DEFINE_SCAN(int, narrow)
DEFINE_SCAN(long long, wide)

#endif
