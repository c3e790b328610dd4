"""Data models whose parameters are known. A point's count is the datum, and its size is the true count."""

from libc.math cimport INFINITY, fabs, fmax, fmin, log, log1p

from demest.sampler.factor cimport Factor, Point, log_factorial, log_of_count, negative_binomial
from demest.sampler.part cimport Step, address
from demest.sampler.variates cimport gamma

import numpy as np

cdef enum:
    LARGEST_EXACT = 50  # larger Poisson-binomial data have a normal density, as in R
    N_SIZE = 96  # the exact density is tabled for true counts below this


cdef inline void describe(Point* point, double density, double slope, double precision) noexcept nogil:
    point.density, point.slope_size, point.precision, point.per_size = density, slope, precision, 1


cdef class PoissonBinomial(Factor):
    cdef double prob, log_prob, log_miss, log_spread
    cdef double* tabled

    def __init__(self, n, double prob):
        self.n, self.prob, self.log_prob, self.log_miss = n, prob, log(prob), log1p(-prob)
        self.log_spread, self.tabled = log1p(-prob * prob), self.scratch((LARGEST_EXACT + 1) * N_SIZE)
        cdef int count, size
        for count in range(LARGEST_EXACT + 1):
            for size in range(1, N_SIZE):
                self.tabled[count * N_SIZE + size] = self.log_mass(count, size)

    cdef void evaluate(self, Py_ssize_t i, Point* point, double count, double size) noexcept nogil:
        cdef double spread = 1 - self.prob * self.prob, gap = count - size, density
        cdef double precision = 1 / (spread * (size if size > 1 else 1))
        point.count, point.size = count, size
        if size <= 0:
            density = 0 if count == 0 == size else -INFINITY
        elif count > LARGEST_EXACT:
            density = -0.5 * (self.log_spread + log_of_count(size if size > 1 else 1) + gap * gap * precision)
        elif size < N_SIZE and size == <int> size and count == <int> count:
            density = self.tabled[<int> count * N_SIZE + <int> size]
        else:
            density = self.log_mass(count, size)
        describe(point, density, gap * precision * fmax(0.5 * (count + size) / fmax(size, 1), 0.5), precision)

    cdef double log_mass(self, double count, double size) noexcept nogil:
        """Sum over the number seen, from the most downwards, in units of the first term. The terms have one peak."""
        cdef double seen = fmin(count, size), extra = (1 - self.prob) * size, term = 1, total = 1
        cdef double odds = extra * (1 - self.prob) / self.prob
        cdef double result = (factorial(size) - factorial(seen) - factorial(size - seen) - factorial(count - seen)
                              + seen * self.log_prob + (size - seen) * self.log_miss - extra)
        if count > seen:
            result += (count - seen) * log(extra)
        while seen > 0 and term > 1e-13 * total:
            term *= odds * seen / ((size - seen + 1) * (count - seen + 1))
            total += term
            seen -= 1
            if total > 1e100:
                result, term, total = result + log(total), term / total, 1
        return result + log(total)


cdef inline double factorial(double x) noexcept nogil:
    return log_factorial(x, log(x + 0.5) if x > 30 else 0)


cdef class Student(Factor):
    """The datum is t about `slope` times the true count, or normal if `df` is infinite."""

    cdef const double* slope
    cdef const double* scale
    cdef double df

    def __init__(self, slope, scale, double df):
        self.n, self.slope, self.scale, self.df = len(slope), self.hold(slope), self.hold(scale), df

    cdef void evaluate(self, Py_ssize_t i, Point* point, double count, double size) noexcept nogil:
        cdef double unit = self.slope[i] / self.scale[i], z = count / self.scale[i] - unit * size, weight
        point.count, point.size = count, size
        if self.df == INFINITY:
            describe(point, -0.5 * z * z, z * unit, unit * unit)
        else:
            weight = (self.df + 1) / (self.df + z * z)
            describe(point, -0.5 * (self.df + 1) * log1p(z * z / self.df), weight * z * unit, weight * unit * unit)


cdef class Round3(Factor):
    def __init__(self, n):
        self.n = n

    cdef void evaluate(self, Py_ssize_t i, Point* point, double count, double size) noexcept nogil:
        cdef double gap = fabs(count - size)
        point.count, point.size = count, size
        # The logs of 2/3 and 1/3. Rounding errors have a variance of 4/3.
        describe(point, 0 if gap == 0 else -0.40546510810816438 if gap == 1 else -1.0986122886681098 if gap == 2
                 else -INFINITY, 0.75 * (count - size), 0.75)


cdef class PoissonGamma(Factor):
    """Coverage is integrated out. A draw has it for every cell of the data set, of which `observed` have points."""

    cdef readonly object coverage
    cdef Py_ssize_t n_cell
    cdef const int* observed
    cdef const double* shape
    cdef const double* rate
    cdef double* drawn
    cdef double* counts
    cdef double* sizes

    def __init__(self, shape, rate, observed):
        self.n, self.n_cell, self.observed = len(observed), len(shape), self.hold_index(observed)
        self.shape, self.rate, self.coverage = self.hold(shape), self.hold(rate), np.zeros(len(shape))
        self.drawn = <double*> address(self.coverage)
        self.counts, self.sizes = self.scratch(self.n_cell), self.scratch(self.n_cell)

    cdef void evaluate(self, Py_ssize_t i, Point* point, double count, double size) noexcept nogil:
        cdef Py_ssize_t at = self.observed[i]
        negative_binomial(point, count, size, self.shape[at], self.shape[at] / self.rate[at])

    cdef void store(self, const Point* points) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.n):
            self.counts[self.observed[i]], self.sizes[self.observed[i]] = points[i].count, points[i].size

    cdef void prepare_draw(self, Step* step) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.n_cell):
            self.drawn[i] = gamma(step.rng, self.shape[i] + self.counts[i]) / (self.rate[i] + self.sizes[i])
