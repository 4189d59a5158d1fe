/* Loops over contiguous numbers. Where the platform can choose at load time, each is also
 * compiled for wide vector units. Sums run in independent lanes, which lets the compiler
 * vectorize them without being allowed to reorder arithmetic. */
#ifndef NONSMOOTH_SIMD_H
#define NONSMOOTH_SIMD_H
#include <stddef.h>
#include <stdlib.h>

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

#define DEFINE_LOOPS(T)                                                                     \
  WIDE double dot_##T(const T *__restrict a, const double *__restrict b, ptrdiff_t n) {     \
    double sum = 0;                                                                         \
    ptrdiff_t i = 0;                                                                        \
    if (n >= 16) {                                                                          \
      double lanes[16] = {0};                                                               \
      for (; i + 16 <= n; i += 16)                                                          \
        for (int k = 0; k < 16; k++) lanes[k] += a[i + k] * b[i + k];                       \
      for (int k = 0; k < 4; k++)                                                           \
        sum += (lanes[k] + lanes[k + 4]) + (lanes[k + 8] + lanes[k + 12]);                  \
    }                                                                                       \
    for (; i < n; i++) sum += a[i] * b[i];                                                  \
    return sum;                                                                             \
  }                                                                                         \
  WIDE void axpy_##T(double c, const T *__restrict a, double *__restrict out, ptrdiff_t n) { \
    for (ptrdiff_t i = 0; i < n; i++) out[i] += c * a[i];                                   \
  }

DEFINE_LOOPS(double)
DEFINE_LOOPS(float)

/* out[k] = sum_j values[j] * W[indices[j], k] for a row-major W of K columns, four at a time
 * so that the sums stay in registers. */
#define DEFINE_SPARSE(I, NAME)                                                              \
  WIDE void scores_##NAME(const double *__restrict values, const I *__restrict indices,     \
                          ptrdiff_t n, const double *__restrict W, ptrdiff_t K,             \
                          double *__restrict out) {                                         \
    ptrdiff_t k = 0;                                                                        \
    for (; k + 12 <= K; k += 12) SCORE_COLUMNS(12, k)                                       \
    if (K - k > 8) {                                                                        \
      SCORE_SPLIT(8, k)                                                                     \
    } else if (K - k > 4) {                                                                 \
      SCORE_SPLIT(4, k)                                                                     \
    } else if (K - k > 0 && K >= 4) {                                                       \
      SCORE_COLUMNS(4, K - 4)                                                               \
    } else if (K == 3) {                                                                    \
      SCORE_COLUMNS(3, 0)                                                                   \
    } else if (K < 3) {                                                                     \
      for (; k < K; k++) SCORE_COLUMNS(1, k)                                                \
    }                                                                                       \
  }

#define SCORE_COLUMNS(WIDTH, FIRST)                                                         \
  {                                                                                         \
    double sums[WIDTH] = {0};                                                               \
    for (ptrdiff_t j = 0; j < n; j++) {                                                     \
      const double *w = W + indices[j] * K + (FIRST);                                       \
      for (int c = 0; c < WIDTH; c++) sums[c] += values[j] * w[c];                          \
    }                                                                                       \
    for (int c = 0; c < WIDTH; c++) out[(FIRST) + c] = sums[c];                             \
  }

/* WIDTH columns and the last four, which may overlap them, in one pass. */
#define SCORE_SPLIT(WIDTH, FIRST)                                                           \
  {                                                                                         \
    double sums[WIDTH] = {0}, last[4] = {0};                                                \
    for (ptrdiff_t j = 0; j < n; j++) {                                                     \
      const double *w = W + indices[j] * K;                                                 \
      for (int c = 0; c < WIDTH; c++) sums[c] += values[j] * w[(FIRST) + c];                \
      for (int c = 0; c < 4; c++) last[c] += values[j] * w[K - 4 + c];                      \
    }                                                                                       \
    for (int c = 0; c < WIDTH; c++) out[(FIRST) + c] = sums[c];                             \
    for (int c = 0; c < 4; c++) out[K - 4 + c] = last[c];                                   \
  }

DEFINE_SPARSE(int, narrow)
DEFINE_SPARSE(long long, wide)

#endif
