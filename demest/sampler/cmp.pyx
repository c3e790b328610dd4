"""The Conway-Maxwell-Poisson distribution: p(y) = (rate^y / y!)^dispersion / Z."""

from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.math cimport INFINITY, NAN, ceil, exp, expm1, floor, fmax, fmin, lgamma, log, log1p, rint, sqrt

from demest.sampler.factor cimport log_factorial
from demest.sampler.kernels cimport kernels
from demest.sampler.variates cimport accepts, exponential, normal, uniform

import numpy as np

cdef enum:
    N_TABLED = 4096
    CHUNK = 128

cdef double LOG_TWO_PI = 1.8378770664093455
# Terms this far below the largest, on the log scale, no longer alter the sum.
cdef double NEGLIGIBLE = -38

cdef double TABLED[N_TABLED]
for tabled in range(N_TABLED):
    TABLED[tabled] = lgamma(tabled + 1)


cdef double log_factorial_of(double count) noexcept nogil:
    if 0 <= count < N_TABLED and count == <int> count:
        return TABLED[<int> count]
    return log_factorial(count, log(count + 0.5))


cdef double log_normaliser(double log_rate, double dispersion, double* moments) noexcept nogil:
    """log Z. Unless `moments` is NULL, it takes the mean and the variance."""
    cdef double rate = exp(log_rate)
    if not rate < 1e290:
        return INFINITY
    if rate * dispersion > 100 and rate > 60 * dispersion:
        return by_expansion(log_rate, rate, dispersion, moments)
    return by_summing(fmax(log_rate, -1e5), floor(rate), dispersion, moments)


cdef double by_expansion(double log_rate, double rate, double dispersion, double* moments) noexcept nogil:
    """The asymptotic series of Gaunt, Iyengar, Olde Daalhuis and Simsek (2019), in x = 1 / (dispersion rate)."""
    cdef double s = dispersion * dispersion, x = 1 / (dispersion * rate)
    cdef double c2 = (s + 23) / 1152, c3 = ((5 * s - 298) * s + 11237) / 414720
    cdef double c4 = (((5 * s - 1887) * s - 241041) * s + 2482411) / 39813120
    cdef double c5 = ((((7 * s - 7420) * s + 1451274) * s - 220083004) * s + 1363929895) / 6688604160.
    if moments != NULL:
        moments[0] = rate - (dispersion - 1) / (2 * dispersion) - (s - 1) * x * (1 + x) / (24 * dispersion)
        moments[1] = rate / dispersion + (s - 1) * x * (1 + 2 * x) / (24 * s)
    return (dispersion * rate - 0.5 * ((dispersion - 1) * (log_rate + LOG_TWO_PI) + log(dispersion))
            + log1p((s - 1) * x * (1 / 24. + x * (c2 + x * (c3 + x * (c4 + x * c5))))))


cdef double by_summing(double log_rate, double mode, double dispersion, double* moments) noexcept nogil:
    """Add terms outwards from the mode. They are log-concave, so they only fall."""
    cdef double peak = mode * log_rate - log_factorial_of(mode), total = 1, first = 0, second = 0, last, distance, base
    cdef double terms[CHUNK]
    cdef Py_ssize_t middle = <Py_ssize_t> mode, low, edge
    cdef int n, i, chunk = 8 * <int> fmin(CHUNK // 8, 1.5 + 1.1 * sqrt(mode / dispersion) + 1 / sqrt(dispersion))
    cdef bint upwards
    cdef int side
    for side in range(2):
        upwards = side == 0
        edge = middle + upwards
        while upwards or edge > 0:
            n = chunk if upwards or edge > chunk else edge
            low = edge if upwards else edge - n
            edge = low + n if upwards else low
            if low + n <= N_TABLED:
                base = low * log_rate - peak
                for i in range(n):
                    terms[i] = dispersion * (base + i * log_rate - TABLED[low + i])
            else:
                for i in range(n):
                    terms[i] = dispersion * ((low + i) * log_rate - log_factorial_of(low + i) - peak)
            last = terms[n - 1 if upwards else 0]
            kernels().exp(n, terms, terms)
            total += kernels().sum(n, terms)
            if moments != NULL:
                for i in range(n):
                    distance = low + i - middle
                    first += distance * terms[i]
                    second += distance * distance * terms[i]
            if not last > NEGLIGIBLE:
                break
    if moments != NULL:
        moments[0], moments[1] = mode + first / total, fmax(0, second / total - first * first / (total * total))
    return dispersion * peak + log(total)


cdef double draw_count(bitgen_t* rng, double rate, double dispersion) noexcept nogil:
    """By rejection from a flat top with geometric tails, which lies above any log-concave distribution."""
    if not (0 < rate < INFINITY and dispersion > 0):
        return rate if rate >= 0 and dispersion > 0 else NAN
    if rate > 1e10:
        # Log-factorials have too few digits left, and the distribution is normal to about four.
        return rint(rate + 0.5 / dispersion - 0.5 + sqrt(rate / dispersion) * normal(rng))
    cdef double log_rate = log(rate), mode = floor(rate), reach = ceil(sqrt(fmax(rate, 1) / dispersion))
    cdef double peak = mode * log_rate - log_factorial_of(mode), right = mode + reach, left = fmax(-1, mode - reach - 1)
    cdef double right_top = dispersion * (right * log_rate - log_factorial_of(right) - peak)
    cdef double right_fall = dispersion * (log(right + 1) - log_rate), right_mass = -exp(right_top) / expm1(-right_fall)
    cdef double left_top = 0, left_fall = 1, left_mass = 0, flat = right - left - 1, u, steps, count, roof
    if left >= 0:
        left_top = dispersion * (left * log_rate - log_factorial_of(left) - peak)
        left_fall = dispersion * (log_rate - log(fmax(left, 1)))
        left_mass = -exp(left_top) / expm1(-left_fall)
    while True:
        u = uniform(rng) * (flat + right_mass + left_mass)
        if u < flat:
            count, roof = left + 1 + floor(u), 0
        elif u < flat + right_mass:
            steps = floor(exponential(rng) / right_fall)
            count, roof = right + steps, right_top - steps * right_fall
        else:
            steps = floor(exponential(rng) / left_fall)
            count, roof = left - steps, left_top - steps * left_fall
        if count >= 0 and accepts(rng, dispersion * (count * log_rate - log_factorial_of(count) - peak) - roof):
            return count


def log_normalisers(const double[::1] log_rate, const double[::1] dispersion):
    """log Z for each pair, and NaN where either is missing."""
    result = np.full(len(log_rate), np.nan)
    cdef double[::1] out = result
    cdef Py_ssize_t i
    with nogil:
        for i in range(log_rate.shape[0]):
            if dispersion[i] > 0 and log_rate[i] == log_rate[i]:
                out[i] = log_normaliser(log_rate[i], dispersion[i], NULL)
    return result


def draw_counts(const double[::1] rate, const double[::1] dispersion, generator):
    """A count for each pair, from a NumPy Generator."""
    result = np.empty(len(rate))
    cdef double[::1] out = result
    cdef bitgen_t* rng = <bitgen_t*> PyCapsule_GetPointer(generator.bit_generator.capsule, "BitGenerator")
    cdef Py_ssize_t i
    with generator.bit_generator.lock, nogil:
        for i in range(rate.shape[0]):
            out[i] = draw_count(rng, rate[i], dispersion[i])
    return result
