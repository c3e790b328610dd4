"""Factors as smooth functions of counts that need not be whole.

Slopes only steer a glide, so they may be approximate, but they must not depend on where it began. `log_ratio` is exact.
"""

from libc.math cimport NAN, lgamma, log, sqrt
from libc.string cimport memcpy, memset

from demest.sampler.followers cimport Follower
from demest.sampler.kernel_types cimport GammaPoints
from demest.sampler.kernels cimport kernels
from demest.sampler.special cimport at_least, factorial_ratio

import numpy as np

cdef double TINY = 1e-9
# The least that a count plus a half is taken to be.
cdef double LEAST = 1e-3


cdef class Sums(Part):
    """A sparse matrix times the arcs. Surfaces with the same counts or sizes share one, and add to its slopes."""

    def __init__(self, matrix):
        self.n, self.has_one_each = matrix.shape[0], (np.diff(matrix.indptr) == 1).all()
        self.first, self.arc = self.hold_index(matrix.indptr), self.hold_index(matrix.indices)
        self.weight, self.value, self.slope = self.hold(matrix.data), self.scratch(self.n), self.scratch(self.n)

    cdef void gather(self, const double* counts) noexcept nogil:
        """Also clear the slopes."""
        cdef const int* arc = self.arc
        cdef const double* weight = self.weight
        cdef double* value = self.value
        cdef Py_ssize_t i, k
        cdef double total
        memset(self.slope, 0, self.n * sizeof(double))
        if self.has_one_each:
            for i in range(self.n):
                value[i] = weight[i] * counts[arc[i]]
            return
        for i in range(self.n):
            total = 0
            for k in range(self.first[i], self.first[i + 1]):
                total += weight[k] * counts[arc[k]]
            value[i] = total

    cdef void scatter(self, double* slopes) noexcept nogil:
        """Add to the slope of the log density in each arc."""
        cdef const int* arc = self.arc
        cdef const double* weight = self.weight
        cdef Py_ssize_t i, k
        cdef double slope
        if self.has_one_each:
            for i in range(self.n):
                slopes[arc[i]] += weight[i] * self.slope[i]
            return
        for i in range(self.n):
            slope = self.slope[i]
            for k in range(self.first[i], self.first[i + 1]):
                slopes[arc[k]] += weight[k] * slope


cdef class Surface(Part):
    """Factor `k` of the link. Its counts or its sizes are None if they stay as they are."""

    def __init__(self, Link link, Py_ssize_t k, Sums counts, Sums sizes, bint has_parameters):
        cdef Py_ssize_t n = link.factors[k].n
        self.factor, self.n, self.has_parameters = link.factors[k], n, has_parameters
        self.counts_move = counts is not None
        self.points, self.trials = link.points + link.first[k], link.trials + link.first[k]
        self.count = self.scratch(n) if counts is None else counts.value
        self.slope_count = self.scratch(n) if counts is None else counts.slope
        self.size = self.scratch(n) if sizes is None else sizes.value
        self.slope_size = self.scratch(n) if sizes is None else sizes.slope
        self.mean, self.base = self.scratch(n), self.scratch(n)
        self.first_mean, self.slope_mean = self.scratch(n), self.scratch(n)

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

    cdef void differentiate(self) noexcept nogil:
        """Add to the slopes in the counts and sizes, and set any others."""
        cdef Point point
        cdef Py_ssize_t i
        for i in range(self.n):
            point = self.points[i]
            point.slope_count = point.slope_size = 0
            self.factor.evaluate(i, &point, self.count[i], self.size[i])
            self.slope_count[i] += point.slope_count
            self.slope_size[i] += point.slope_size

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
    """The negative binomial."""

    cdef double* ratio

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.ratio = self.scratch(self.n)

    cdef void differentiate(self) noexcept nogil:
        cdef double shape = 1 / (self.spread * self.spread), total
        cdef Py_ssize_t n = self.n
        cdef GammaPoints points = GammaPoints(n, shape, self.floor, self.count, self.phantom, self.size, self.base)
        if not (self.has_parameters or self.counts_move):
            kernels().gamma_by_size(points, self.slope_size)
            return
        kernels().gamma_by_all(points, self.slope_size, self.slope_mean, self.ratio, self.work)
        if self.has_parameters:
            total = kernels().sum_of_logs(n, self.work) - kernels().sum(n, self.slope_mean) / shape
            self.slope_spread = -2 * shape * (total + n * (log(shape) - digamma(shape)))
        if self.counts_move:
            kernels().log(n, self.ratio, self.ratio)
            kernels().add(n, self.ratio, self.slope_count)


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
            self.gap[i] = at_least(self.count[i] + 0.5, LEAST) / at_least(self.size[i] + 0.5, 0.1)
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
            size, count = at_least(self.size[i], self.floor), at_least(self.count[i] + 0.5, LEAST)
            surplus = self.count[i] + self.phantom[i] - size * self.work[i]
            share = 1 / (1 + spread * spread * self.usual[i])
            led, own = spread * self.usual[i] * share * self.gap[i], sqrt(share) * self.residual[i]
            by_gap = (spread * surplus - led - own) * spread * self.usual[i] * share
            by_spread = (2 * share - 1) * led - (1 - share) * own
            total += spread * surplus * (led + own + by_spread) - (led + own) * by_spread - (1 - share)
            self.slope_mean[i] = surplus - by_gap
            self.slope_size[i] += surplus / size - by_gap / at_least(self.size[i] + 0.5, 0.1)
            self.slope_count[i] += by_gap / count
            self.work[i] *= size / factorial_ratio(count)
        self.slope_spread = total
        if self.counts_move:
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


cdef inline double digamma(double x) noexcept nogil:
    return (lgamma(1.0001 * x) - lgamma(0.9999 * x)) / (0.0002 * x)
