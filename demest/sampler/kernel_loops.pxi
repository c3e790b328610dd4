# Compiled once for each instruction set. Sums run in fixed lanes, since a compiler may not reorder additions.
from cpython.pycapsule cimport PyCapsule_New
from libc.math cimport fabs, sqrt
from libc.stdint cimport uint64_t

from demest.sampler.kernel_types cimport GENERATORS, LANES, Kernels, Span

cdef extern from "elementary.h" nogil:
    ctypedef double* unaliased
    double clamped_exp(double)
    double full_exp(double)
    double positive_log(double)
    double full_log(double)
    double exp_beyond_square(double)
    uint64_t two_or_more(double)
    double open_unit(uint64_t)

# A logistic with this scale is closest to the standard normal, and has the heavier tails.
cdef extern from *:
    """
    #define LOGISTIC_SCALE 0.58
    #define PIECE 64
    """
    const double LOGISTIC_SCALE
    enum: PIECE


cdef void vector_exp(Py_ssize_t n, const double* x, double* out) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = full_exp(x[i])


cdef void vector_log(Py_ssize_t n, const double* x, double* out) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = full_log(x[i])


cdef void uniform(Py_ssize_t n, uint64_t* state, unaliased out) noexcept nogil:
    """Blackman and Vigna's xoshiro256+, many side by side. Fills `out` up to the next multiple of GENERATORS."""
    cdef uint64_t a, b, c, d
    cdef Py_ssize_t row, i
    for row in range((n + GENERATORS - 1) // GENERATORS):
        for i in range(GENERATORS):
            a, b = state[i], state[GENERATORS + i]
            c, d = state[2 * GENERATORS + i], state[3 * GENERATORS + i]
            out[row * GENERATORS + i] = open_unit(a + d)
            c ^= a
            d ^= b
            state[i], state[GENERATORS + i] = a ^ d, b ^ c
            state[2 * GENERATORS + i], state[3 * GENERATORS + i] = c ^ (b << 17), (d << 45) | (d >> 19)


cdef void add(Py_ssize_t n, const double* x, unaliased total) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        total[i] += x[i]


cdef inline double total(Py_ssize_t n, const double* x) noexcept nogil:
    cdef double lane[LANES]
    cdef double result = 0
    cdef Py_ssize_t row, i
    for i in range(LANES):
        lane[i] = 0
    for row in range(n // LANES):
        for i in range(LANES):
            lane[i] += x[row * LANES + i]
    for i in range(n - n % LANES, n):
        result += x[i]
    return result + ((lane[0] + lane[4]) + (lane[1] + lane[5])) + ((lane[2] + lane[6]) + (lane[3] + lane[7]))


cdef inline double sum_of_logs(Py_ssize_t n, const double* x) noexcept nogil:
    """One logarithm for every eight values, which must each lie between 1e-38 and 1e38."""
    cdef double product[PIECE]
    cdef double result = 0
    cdef Py_ssize_t i, m
    while n >= 8:
        m = min(n // 8, <Py_ssize_t> PIECE)
        for i in range(m):
            product[i] = positive_log((x[i] * x[m + i]) * (x[2 * m + i] * x[3 * m + i])
                                      * ((x[4 * m + i] * x[5 * m + i]) * (x[6 * m + i] * x[7 * m + i])))
        result += total(m, product)
        x += 8 * m
        n -= 8 * m
    product[0] = 1
    for i in range(n):
        product[0] *= x[i]
    return result + positive_log(product[0])


cdef void follow(Span* cells, const double* shift, unaliased out) noexcept nogil:
    cdef const double* u = cells.value
    cdef const double* c = cells.share
    cdef Py_ssize_t i
    for i in range(cells.n):
        out[i] = u[i] + c[i] * shift[i]


cdef void shift(Span* cells, const double* by) noexcept nogil:
    cdef double* u = cells.value
    cdef double* m = cells.mean
    cdef const double* c = cells.share
    cdef Py_ssize_t i
    for i in range(cells.n):
        u[i] += c[i] * by[i]
        m[i] += by[i]


cdef void shares(Span* cells, double variance) noexcept nogil:
    cdef double* c = cells.share
    cdef const double* w = cells.weight
    cdef Py_ssize_t i
    for i in range(cells.n):
        c[i] = 1 / (1 + variance * w[i])


cdef void pseudo_data(Span* cells, double variance, unaliased precision, unaliased gradient) noexcept nogil:
    """The surrogate joint density as a function of d, when m moves by d and u by c d."""
    cdef const double* u = cells.value
    cdef const double* m = cells.mean
    cdef const double* c = cells.share
    cdef const double* w = cells.weight
    cdef const double* g = cells.slope
    cdef double inverse = 1 / variance if variance > 0 else 0
    cdef double rest
    cdef Py_ssize_t i
    for i in range(cells.n):
        rest = (1 - c[i]) * inverse
        precision[i] = w[i] * c[i] * c[i] + (1 - c[i]) * rest
        gradient[i] = c[i] * (g[i] - w[i] * u[i]) + rest * (u[i] - m[i])


cdef void poisson_remainder(Span* cells, const double* u, unaliased out) noexcept nogil:
    """True minus surrogate log-likelihood. At the anchor the expected count is w, so y cancels."""
    cdef const double* w = cells.weight
    cdef const double* tilt = cells.tilt
    cdef Py_ssize_t n = cells.n, i
    cdef uint64_t far = 0
    for i in range(n):
        out[i] = -w[i] * exp_beyond_square(u[i]) - tilt[i] * u[i]
        far |= two_or_more(u[i])
    if far >> 63:
        for i in range(n):
            out[i] = w[i] * (1 + u[i] + 0.5 * u[i] * u[i] - clamped_exp(u[i])) - tilt[i] * u[i]


cdef void pulls(Span* cells, unaliased out) noexcept nogil:
    """G^2, where G = g - w m is the slope of the surrogate at the cell's mean."""
    cdef const double* m = cells.mean
    cdef const double* w = cells.weight
    cdef const double* g = cells.slope
    cdef Py_ssize_t i
    for i in range(cells.n):
        out[i] = (g[i] - w[i] * m[i]) * (g[i] - w[i] * m[i])


cdef double noise_marginal(Py_ssize_t n, double variance, const double* w, const double* square) noexcept nogil:
    """The surrogate log-likelihood of the variance, with u integrated out: sum of (log c + variance c G^2) / 2.

    Eight fractions G^2 / (1 / c) are put over one denominator, which then needs one division and one logarithm.
    """
    cdef double terms[PIECE]
    cdef double result = 0, top, bottom, each
    cdef Py_ssize_t i, j, m
    while n >= 8:
        m = min(n // 8, <Py_ssize_t> PIECE)
        for i in range(m):
            top, bottom = square[i], 1 + variance * w[i]
            for j in range(1, 8):
                each = 1 + variance * w[j * m + i]
                top, bottom = top * each + square[j * m + i] * bottom, bottom * each
            terms[i] = variance * top / bottom - positive_log(bottom)
        result += total(m, terms)
        w, square, n = w + 8 * m, square + 8 * m, n - 8 * m
    bottom = 1
    for i in range(n):
        result += variance * square[i] / (1 + variance * w[i])
        bottom *= 1 + variance * w[i]
    return 0.5 * (result - positive_log(bottom))


cdef void carry(Span* cells, double old_variance, double variance, unaliased out) noexcept nogil:
    """Where u goes when the variance changes and its standardised residual does not."""
    cdef const double* u = cells.value
    cdef const double* m = cells.mean
    cdef const double* c = cells.share
    cdef const double* w = cells.weight
    cdef const double* g = cells.slope
    cdef double pull, spread, inverse = 1 / old_variance
    cdef Py_ssize_t i
    for i in range(cells.n):
        pull = g[i] - w[i] * m[i]
        spread = variance / (1 + variance * w[i])
        out[i] = m[i] + spread * pull + ((u[i] - m[i] - old_variance * c[i] * pull)
                                         * sqrt(spread * (inverse + w[i])))


cdef void propose(Span* cells, double variance, const double* uniform, unaliased out, unaliased log_ratio,
                  unaliased threshold) noexcept nogil:
    """Logistic proposals about the surrogate conditional of u.

    Accept when exp(log_ratio + change in remainder) exceeds `threshold` times a uniform draw.
    """
    cdef const double* u = cells.value
    cdef const double* m = cells.mean
    cdef const double* c = cells.share
    cdef const double* w = cells.weight
    cdef const double* g = cells.slope
    cdef double centre, root, z, new_z, tail, inverse = 1 / variance
    cdef Py_ssize_t i
    for i in range(cells.n):
        log_ratio[i] = LOGISTIC_SCALE * positive_log(uniform[i] / (1 - uniform[i]))
    for i in range(cells.n):
        centre = m[i] + variance * c[i] * (g[i] - w[i] * m[i])
        root = sqrt(inverse + w[i])
        z, new_z = (u[i] - centre) * root, log_ratio[i]
        out[i] = centre + new_z * root * variance * c[i]
        threshold[i] = -fabs(z) * (1 / LOGISTIC_SCALE)
        log_ratio[i] = 0.5 * (z * z - new_z * new_z) + threshold[i]
    for i in range(cells.n):
        tail = 1 + clamped_exp(threshold[i])
        threshold[i] = uniform[i] * (1 - uniform[i]) * tail * tail


cdef void accept(Span* cells, const double* proposal, const double* log_ratio, const double* threshold,
                 const double* uniform, const double* old, const double* new) noexcept nogil:
    cdef double* u = cells.value
    cdef double kept, offered
    cdef Py_ssize_t i
    for i in range(cells.n):
        kept, offered = u[i], proposal[i]
        u[i] = offered if clamped_exp(log_ratio[i] + new[i] - old[i]) > threshold[i] * uniform[i] else kept


cdef double add_noise(Py_ssize_t n, double variance, const double* relative, const double* precision,
                      const double* linear, unaliased noisy_precision, unaliased noisy_linear) noexcept nogil:
    """Integrate errors e ~ N(0, variance * relative) out of exp(linear (x + e) - precision (x + e)^2 / 2).

    What is left has the same form in x, times a constant whose log is returned.
    """
    cdef double share[8 * PIECE]
    cdef double square[8 * PIECE]
    cdef double result = 0
    cdef Py_ssize_t first = 0, size, i
    while first < n:
        size = min(n - first, <Py_ssize_t> (8 * PIECE))
        for i in range(size):
            share[i] = 1 / (1 + variance * relative[first + i] * precision[first + i])
            noisy_precision[first + i] = share[i] * precision[first + i]
            noisy_linear[first + i] = share[i] * linear[first + i]
            square[i] = relative[first + i] * share[i] * linear[first + i] * linear[first + i]
        result += sum_of_logs(size, share) + variance * total(size, square)
        first += size
    return 0.5 * result


cdef double level_step(Py_ssize_t n, double variance, double damp, const double* precision, const double* linear,
                       unaliased information, unaliased pull) noexcept nogil:
    """One step of the backward filter in kalman.pyx, for many series that each have a single state."""
    cdef double share[8 * PIECE]
    cdef double square[8 * PIECE]
    cdef double result = 0, both, towards
    cdef Py_ssize_t first = 0, size, i
    while first < n:
        size = min(n - first, <Py_ssize_t> (8 * PIECE))
        for i in range(size):
            both, towards = information[first + i] + precision[first + i], pull[first + i] + linear[first + i]
            share[i] = 1 / (1 + variance * both)
            square[i] = share[i] * towards * towards
            information[first + i] = damp * damp * share[i] * both
            pull[first + i] = damp * share[i] * towards
        result += sum_of_logs(size, share) + variance * total(size, square)
        first += size
    return 0.5 * result


include "kernel_glide.pxi"

cdef Kernels table = Kernels(
    vector_exp, vector_log, uniform, add, total, sum_of_logs, follow, shift, shares, pseudo_data, poisson_remainder,
    pulls, noise_marginal, carry, propose, accept, add_noise, level_step,
    flow_sizes, flow_forces, gamma_by_size, gamma_by_all,
)
capsule = PyCapsule_New(&table, b"Kernels", NULL)
