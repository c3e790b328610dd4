"""Factors as smooth functions of counts that need not be whole.

Slopes only steer a glide, so they may be approximate, but they must not depend on where it began. `log_ratio` is exact.
"""

from libc.math cimport NAN, lgamma, log, sqrt
from libc.string cimport memcpy

from demest.sampler.followers cimport Follower
from demest.sampler.kernels cimport kernels

import numpy as np

cdef double TINY = 1e-9


cdef class Surface(Part):
    """Factor `k` of the link, whose counts and sizes are these sparse matrices times the arcs, or fixed if None."""

    def __init__(self, Link link, Py_ssize_t k, count, size, bint has_parameters):
        self.factor, self.n, self.has_parameters = link.factors[k], link.factors[k].n, has_parameters
        self.points, self.trials = link.points + link.first[k], link.trials + link.first[k]
        self.count_rows, self.size_rows = self.hold_rows(count), self.hold_rows(size)
        self.count, self.size = self.scratch(self.n), self.scratch(self.n)
        self.mean, self.base = self.scratch(self.n), self.scratch(self.n)
        self.slope_count, self.slope_size = self.scratch(self.n), self.scratch(self.n)
        self.first_mean, self.slope_mean = self.scratch(self.n), self.scratch(self.n)

    cdef Rows hold_rows(self, matrix):
        if matrix is None:
            return Rows(NULL, NULL, NULL)
        return Rows(self.hold_index(matrix.indptr), self.hold_index(matrix.indices), self.hold(matrix.data))

    cdef void begin(self) noexcept nogil:
        cdef Py_ssize_t i
        self.spread = self.factor.spread()
        for i in range(self.n):
            self.count[i], self.size[i] = self.points[i].count, self.points[i].size
            self.mean[i], self.base[i] = self.points[i].mean, self.points[i].base
        memcpy(self.first_mean, self.mean, self.n * sizeof(double))

    cdef void learn(self, double rate) noexcept nogil:
        pass

    cdef void reset_means(self) noexcept nogil:
        memcpy(self.mean, self.first_mean, self.n * sizeof(double))

    cdef void set_bases(self) noexcept nogil:
        kernels().exp(self.n, self.mean, self.base)

    cdef void move(self, const double* counts) noexcept nogil:
        gather(self.n, self.count_rows, counts, self.count)
        gather(self.n, self.size_rows, counts, self.size)

    cdef void differentiate(self) noexcept nogil:
        cdef Point point
        cdef Py_ssize_t i
        for i in range(self.n):
            point = self.points[i]
            point.slope_count = point.slope_size = 0
            self.factor.evaluate(i, &point, self.count[i], self.size[i])
            self.slope_count[i], self.slope_size[i] = point.slope_count, point.slope_size

    cdef void pull(self, double* slopes) noexcept nogil:
        """Add to the slope of the log density in each arc."""
        self.differentiate()
        scatter(self.n, self.count_rows, self.slope_count, slopes)
        scatter(self.n, self.size_rows, self.slope_size, slopes)

    cdef void prepare_trials(self) noexcept nogil:
        cdef Py_ssize_t i
        memcpy(self.trials, self.points, self.n * sizeof(Point))
        if self.has_parameters:
            for i in range(self.n):
                self.trials[i].mean, self.trials[i].base = self.mean[i], self.base[i]

    cdef double log_ratio(self) noexcept nogil:
        """The change in log density since `begin`. The counts must be whole, and the factor must have the spread."""
        cdef double total = 0
        cdef Py_ssize_t i
        self.prepare_trials()
        for i in range(self.n):
            self.factor.evaluate(i, self.trials + i, self.count[i], self.size[i])
            total += self.trials[i].density - self.points[i].density
        return total + self.log_jacobians()

    cdef double log_jacobians(self) noexcept nogil:
        cdef double total = 0
        cdef Py_ssize_t i
        for i in range(self.n):
            if self.trials[i].jacobian != self.points[i].jacobian:
                total += log(self.trials[i].jacobian / self.points[i].jacobian)
        return total

    cdef void commit(self) noexcept nogil:
        memcpy(self.points, self.trials, self.n * sizeof(Point))


cdef class PoissonSurface(Surface):
    """An unbounded Poisson model, with slopes in its means and its spread too."""

    cdef const double* phantom
    cdef double floor
    cdef double* work

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.floor, self.phantom = max(TINY, (<Follower> self.factor).floor), (<Follower> self.factor).phantom
        if self.phantom == NULL:
            self.phantom = self.scratch(self.n)
        self.work = self.scratch(self.n)


cdef class GammaSurface(PoissonSurface):
    """The negative binomial. Digamma(x) is taken as log(x - 1/2) + (x - 1/2)^-2 / 24."""

    cdef void differentiate(self) noexcept nogil:
        cdef double shape = 1 / (self.spread * self.spread), floor = self.floor, size, both, total
        cdef Py_ssize_t n = self.n, i
        cdef const double* count = self.count
        cdef const double* sizes = self.size
        cdef const double* base = self.base
        cdef const double* phantom = self.phantom
        cdef double* slope_mean = self.slope_mean
        cdef double* slope_size = self.slope_size
        cdef double* slope_count = self.slope_count
        cdef double* work = self.work
        for i in range(n):
            size = at_least(sizes[i], floor)
            slope_size[i] = shape * (count[i] + phantom[i] - size * base[i]) / ((shape + size * base[i]) * size)
        if not self.has_parameters and self.count_rows.first == NULL:
            return
        for i in range(n):
            slope_mean[i] = slope_size[i] * at_least(sizes[i], floor)
        for i in range(n):
            work[i] = at_least(count[i] + phantom[i] + shape - 0.5, 0.1) / (shape + at_least(sizes[i], floor) * base[i])
        for i in range(n):
            slope_count[i] = at_least(sizes[i], floor) * base[i] * work[i] / at_least(count[i] + 0.5, 0.1)
        kernels().log(n, slope_count, slope_count)
        kernels().log(n, work, work)
        for i in range(n):
            both = at_least(count[i] + phantom[i] + shape - 0.5, 0.3)
            work[i] += 1 / (24 * both * both) - slope_mean[i] / shape
        total = kernels().sum(n, work) + n * (log(shape) - digamma(shape))
        self.slope_spread = -2 * shape * total


cdef class LogNormalSurface(PoissonSurface):
    """Eta follows, keeping its `residual` r: eta = mean + spread x, where x = spread w k gap + sqrt(k) r.

    Here gap = log((count + 1/2) / (size + 1/2)) - mean, k = 1 / (1 + spread^2 w), and w is the cell's usual count.
    """

    cdef double* usual
    cdef double* residual
    cdef double* gap
    cdef double* eta
    cdef double first_spread

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.usual = self.keep("usual", np.zeros(self.n))
        self.residual, self.gap, self.eta = self.scratch(self.n), self.scratch(self.n), self.scratch(self.n)

    cdef void learn(self, double rate) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.n):
            self.usual[i] += rate * (self.points[i].count - self.usual[i])

    cdef void begin(self) noexcept nogil:
        Surface.begin(self)
        cdef double spread = self.spread, share, x
        cdef Py_ssize_t i
        self.first_spread = spread
        self.set_gaps()
        for i in range(self.n):
            share = 1 / (1 + spread * spread * self.usual[i])
            x = (self.points[i].eta - self.mean[i]) / spread if spread > 0 else 0
            self.residual[i] = (x - spread * self.usual[i] * share * self.gap[i]) / sqrt(share)

    cdef void set_gaps(self) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.n):
            self.gap[i] = at_least(self.count[i] + 0.5, 0.1) / at_least(self.size[i] + 0.5, 0.1)
        kernels().log(self.n, self.gap, self.gap)
        for i in range(self.n):
            self.gap[i] -= self.mean[i]

    cdef void set_etas(self) noexcept nogil:
        cdef double spread = self.spread, share
        cdef Py_ssize_t i
        self.set_gaps()
        for i in range(self.n):
            share = 1 / (1 + spread * spread * self.usual[i])
            self.eta[i] = self.mean[i] + (1 - share) * self.gap[i] + spread * sqrt(share) * self.residual[i]

    cdef void differentiate(self) noexcept nogil:
        cdef double spread = self.spread, total = 0, share, led, own, size, count, surplus, by_gap, by_spread
        cdef Py_ssize_t i
        self.set_etas()
        kernels().exp(self.n, self.eta, self.work)
        for i in range(self.n):
            size, count = at_least(self.size[i], self.floor), at_least(self.count[i] + 0.5, 0.1)
            surplus = self.count[i] + self.phantom[i] - size * self.work[i]
            share = 1 / (1 + spread * spread * self.usual[i])
            led, own = spread * self.usual[i] * share * self.gap[i], sqrt(share) * self.residual[i]
            by_gap = (spread * surplus - led - own) * spread * self.usual[i] * share
            by_spread = (2 * share - 1) * led - (1 - share) * own
            total += spread * surplus * (led + own + by_spread) - (led + own) * by_spread - (1 - share)
            self.slope_mean[i] = surplus - by_gap
            self.slope_size[i] = surplus / size - by_gap / at_least(self.size[i] + 0.5, 0.1)
            self.slope_count[i], self.work[i] = by_gap / count, size * self.work[i] / count
        self.slope_spread = total
        if self.count_rows.first != NULL:
            kernels().log(self.n, self.work, self.work)
            kernels().add(self.n, self.work, self.slope_count)

    cdef void prepare_trials(self) noexcept nogil:
        cdef Py_ssize_t i
        Surface.prepare_trials(self)
        self.set_etas()
        for i in range(self.n):
            self.trials[i].eta, self.trials[i].residual = self.eta[i], NAN

    cdef double log_jacobians(self) noexcept nogil:
        cdef double old = self.first_spread * self.first_spread, new = self.spread * self.spread
        cdef Py_ssize_t i
        for i in range(self.n):
            self.work[i] = (1 + old * self.usual[i]) / (1 + new * self.usual[i])
        kernels().log(self.n, self.work, self.work)
        return 0.5 * kernels().sum(self.n, self.work)


cdef inline double at_least(double x, double least) noexcept nogil:
    return x if x > least else least


cdef inline double digamma(double x) noexcept nogil:
    return (lgamma(1.0001 * x) - lgamma(0.9999 * x)) / (0.0002 * x)


cdef inline void gather(Py_ssize_t n, Rows rows, const double* counts, double* out) noexcept nogil:
    cdef Py_ssize_t i, k
    cdef double total
    for i in range(n if rows.first else 0):
        total = 0
        for k in range(rows.first[i], rows.first[i + 1]):
            total += rows.weight[k] * counts[rows.arc[k]]
        out[i] = total


cdef inline void scatter(Py_ssize_t n, Rows rows, const double* slopes, double* out) noexcept nogil:
    cdef Py_ssize_t i, k
    for i in range(n if rows.first else 0):
        for k in range(rows.first[i], rows.first[i + 1]):
            out[rows.arc[k]] += rows.weight[k] * slopes[i]
