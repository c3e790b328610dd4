/* exp, log and random bits without branches or table look-ups, so that a compiler can vectorise loops over them. */
#ifndef DEMEST_ELEMENTARY_H
#define DEMEST_ELEMENTARY_H

#include <math.h>
#include <stdint.h>
#include <string.h>

#if defined(_MSC_VER)
#define ELEMENTARY static __forceinline
#define prefetch(address) ((void) 0)
#else
#define ELEMENTARY static inline __attribute__((always_inline))
#define prefetch(address) __builtin_prefetch(address)
#endif

typedef double *__restrict unaliased;

#define LOG2_E 1.4426950408889634
#define LN2_HIGH 0.6931471803691238 /* has few enough bits that its product with an exponent is exact */
#define LN2_LOW 1.9082149292705877e-10
#define ROUNDER 6755399441055744.0 /* 1.5 * 2^52: adding it leaves the nearest integer in the low bits */

ELEMENTARY uint64_t bits_of(double x) { uint64_t b; memcpy(&b, &x, 8); return b; }
ELEMENTARY double double_of(uint64_t b) { double x; memcpy(&x, &b, 8); return x; }
ELEMENTARY double power_of_two(double rounded) { return double_of((bits_of(rounded) + 1023) << 52); }

/* exp(x - k log 2), where that is within (log 2) / 2 of 0: Taylor's series, grouped to shorten the chain of steps. */
ELEMENTARY double reduced_exp(double x, double k) {
    double r = (x - k * LN2_HIGH) - k * LN2_LOW, r2 = r * r, r4 = r2 * r2;
    double low = (1.0 / 2 + r * (1.0 / 6)) + r2 * (1.0 / 24 + r * (1.0 / 120));
    double middle = (1.0 / 720 + r * (1.0 / 5040)) + r2 * (1.0 / 40320 + r * (1.0 / 362880));
    double high = (1.0 / 3628800 + r * (1.0 / 39916800)) + r2 * (1.0 / 479001600);
    return 1.0 + (r + r2 * (low + r4 * (middle + r4 * high)));
}

/* exp(x) with x held within +-700, for where a finite answer matters more than the far tails. */
ELEMENTARY double clamped_exp(double x) {
    x = copysign(fabs(x) > 700.0 ? 700.0 : fabs(x), x);
    double rounded = x * LOG2_E + ROUNDER;
    return reduced_exp(x, rounded - ROUNDER) * power_of_two(rounded);
}

/* The power of two goes on in two halves, so that overflow and subnormal results come out as in libm. */
ELEMENTARY double full_exp(double x) {
    x = copysign(fabs(x) > 750.0 ? 750.0 : fabs(x), x);
    double k = (x * LOG2_E + ROUNDER) - ROUNDER, half = 0.5 * k + ROUNDER;
    return reduced_exp(x, k) * power_of_two(half) * power_of_two(k - (half - ROUNDER) + ROUNDER);
}

/* exp(x) - 1 - x - x^2 / 2, within 5e-12 for |x| <= 2. Odd and even powers are two chains that run side by side. */
ELEMENTARY double exp_beyond_square(double x) {
    double t = x * x, odd = 1.0 / 355687428096000.0, even = 1.0 / 6402373705728000.0;
    odd = odd * t + 1.0 / 1307674368000.0, even = even * t + 1.0 / 20922789888000.0;
    odd = odd * t + 1.0 / 6227020800.0, even = even * t + 1.0 / 87178291200.0;
    odd = odd * t + 1.0 / 39916800, even = even * t + 1.0 / 479001600;
    odd = odd * t + 1.0 / 362880, even = even * t + 1.0 / 3628800;
    odd = odd * t + 1.0 / 5040, even = even * t + 1.0 / 40320;
    odd = odd * t + 1.0 / 120, even = even * t + 1.0 / 720;
    odd = odd * t + 1.0 / 6, even = even * t + 1.0 / 24;
    return t * (odd * x + even * t);
}

/* For x >= 0, the top bit of the result says whether x >= 2. An integer `or` of these can be vectorised. */
ELEMENTARY uint64_t two_or_more(double x) { return bits_of(x) << 1; }

/* log(x) for finite, normal x > 0. With x = 2^k f and s = (f - 1) / (f + 1), log f = 2 atanh(s). */
ELEMENTARY double positive_log(double x) {
    uint64_t exponent = (bits_of(x) + (0x3ff0000000000000ULL - 0x3fe6a09e667f3bcdULL)) >> 52;
    double k = double_of(exponent | 0x4330000000000000ULL) - (4503599627370496.0 + 1023.0);
    double f = double_of(bits_of(x) - (exponent << 52) + 0x3ff0000000000000ULL);
    double s = (f - 1.0) / (f + 1.0), t = s * s, t2 = t * t, t4 = t2 * t2;
    double low = (2.0 / 3 + t * (2.0 / 5)) + t2 * (2.0 / 7 + t * (2.0 / 9));
    double high = (2.0 / 11 + t * (2.0 / 13)) + t2 * (2.0 / 15 + t * (2.0 / 17));
    return k * LN2_HIGH + (2.0 * s + (s * t * (low + t4 * (high + t4 * (2.0 / 19))) + k * LN2_LOW));
}

ELEMENTARY double full_log(double x) {
    double lift = x < 1e-300 ? 18446744073709551616.0 : 1.0, drop = x < 1e-300 ? 44.361419555836500 : 0.0;
    double result = positive_log(x * lift) - drop;
    result = x < INFINITY ? result : x;
    result = x == 0.0 ? -INFINITY : result;
    return x < 0.0 ? NAN : result;
}

/* A uniform draw strictly inside (0, 1), from the top 52 bits. */
ELEMENTARY double open_unit(uint64_t bits) {
    return double_of((bits >> 12) | 0x3ff0000000000000ULL) - (1.0 - 1.1102230246251565e-16);
}

#endif
