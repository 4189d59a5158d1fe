/* The logistic loss and its entropy over many rows. The C library's exponential and logarithm take
 * one number at a time and would cost more than a pass over sparse data, so these are series in
 * plain arithmetic, which the compiler vectorizes. They are good to a few units in the last place. */
#ifndef NONSMOOTH_LOGISTIC_H
#define NONSMOOTH_LOGISTIC_H
#include <stdint.h>
#include <string.h>

#include "simd.h"

#if defined(__GNUC__)
#define INLINED static inline __attribute__((always_inline))
#else
#define INLINED static inline
#endif
#define LN2_HIGH 0.693147180369123816490 /* Its products with small integers are exact. */
#define LN2_LOW 1.90821492927058770002e-10
#define ROUNDER 6755399441055744.0 /* A sum with it has the nearest integer in its low bits. */

INLINED uint64_t bits_of(double x) { uint64_t b; memcpy(&b, &x, 8); return b; }
INLINED double from_bits(uint64_t b) { double x; memcpy(&x, &b, 8); return x; }
/* A choice by masks: compilers keep a branch wherever arithmetic follows it. */
INLINED double either(int first, double a, double b) {
  uint64_t mask = -(uint64_t)first;
  return from_bits((bits_of(a) & mask) | (bits_of(b) & ~mask));
}

/* exp(-a) for a >= 0. It is 0 where that would be subnormal. */
INLINED double decay(double a) {
  double shifted = ROUNDER - a * 1.4426950408889634, k = shifted - ROUNDER;
  double r = (-a - k * LN2_HIGH) - k * LN2_LOW, q = r * r;
  double even = 1.0 / 2 + q * (1.0 / 24 + q * (1.0 / 720 + q * (1.0 / 40320 + q * (
      1.0 / 3628800 + q * (1.0 / 479001600)))));
  double odd = 1.0 / 6 + q * (1.0 / 120 + q * (1.0 / 5040 + q * (1.0 / 362880 + q * (
      1.0 / 39916800 + q * (1.0 / 6227020800)))));
  double power = from_bits((bits_of(shifted) + 1023) << 52);
  return either(a > 708, 0.0, (1 + (r + q * (even + r * odd))) * power);
}

/* log(x + tail), for a normal x > 0 and a tail below its last place. */
INLINED double logarithm(double x, double tail) {
  uint64_t exponent = (bits_of(x) + (bits_of(1.0) - bits_of(0.70710678118654752))) >> 52;
  double m = from_bits(bits_of(x) - ((exponent - 1023) << 52));
  double k = from_bits(bits_of(ROUNDER) + exponent) - (ROUNDER + 1023);
  double t = (m - 1) / (m + 1), q = t * t, p = q * q;
  double first = 1.0 / 3 + p * (1.0 / 7 + p * (1.0 / 11 + p * (1.0 / 15 + p * (1.0 / 19))));
  double second = 1.0 / 5 + p * (1.0 / 9 + p * (1.0 / 13 + p * (1.0 / 17 + p * (1.0 / 21))));
  return k * LN2_HIGH + (2 * t + (2 * t * q * (first + q * second) + (k * LN2_LOW + tail / x)));
}

/* log(1 + u), for -1 < u <= 1. */
INLINED double log_one_plus(double u) { return logarithm(1 + u, u - ((1 + u) - 1)); }

WIDE void logistic_rows(const double *__restrict z, const double *__restrict y,
                        const double *__restrict weight, Py_ssize_t n, double *__restrict losses,
                        double *__restrict slopes, double *__restrict curvatures) {
  for (Py_ssize_t i = 0; i < n; i++) losses[i] = decay(fabs(z[i]));
  for (Py_ssize_t i = 0; i < n; i++) {
    double wrong = -y[i] * z[i], small = losses[i], share = 1 / (1 + small);
    slopes[i] = -y[i] * weight[i] * share * either(wrong > 0, 1.0, small);
    curvatures[i] = weight[i] * small * share * share;
    losses[i] = either(wrong <= 0, 0.0, wrong) + log_one_plus(small);
  }
}

/* The entropy is continuous at 0 and 1, so staying a rounding error inside is harmless. */
WIDE void entropy_rows(const double *__restrict shares, Py_ssize_t n, double *__restrict out) {
  for (Py_ssize_t i = 0; i < n; i++) {
    double p = either(shares[i] < 1e-100, 1e-100, shares[i]);
    p = either(p > 1 - 1.2e-16, 1 - 1.2e-16, p);
    out[i] = -(p * logarithm(p, 0.0) + (1 - p) * log_one_plus(-p));
  }
}

#endif
