"""Functions of the rates, probabilities or means of groups of cells."""

from libc.math cimport NAN, exp, isfinite
from libc.string cimport memcpy

from demest.sampler.part cimport address

import numpy as np

# The relative step of a numerical derivative. Gradients only shape proposals, so they need not be exact.
cdef double STEP = 1e-6


cdef class Aggregates(Part):
    """Weighted sums."""

    def __init__(self, start, weights):
        self.n_group, self.start, self.weights = len(start) - 1, self.hold_index(start), self.hold(weights)

    cdef double value(self, Py_ssize_t j, const double* theta) noexcept nogil:
        return dot(self.start[j + 1] - self.start[j], self.weights + self.start[j], theta)

    cdef void gradient(self, Py_ssize_t j, double* theta, double* out, long n_earlier) noexcept nogil:
        """`n_earlier` counts the times that it was asked for before, and `out` holds the last answer."""
        memcpy(out, self.weights + self.start[j], (self.start[j + 1] - self.start[j]) * sizeof(double))

    def values(self, theta):
        """The aggregates of each row of a contiguous array of the groups' cells."""
        result = np.empty((len(theta), self.n_group))
        cdef const double* cells = <double*> address(theta)
        cdef double* out = <double*> address(result)
        cdef Py_ssize_t row, j
        for row in range(len(theta)):
            for j in range(self.n_group):
                out[row * self.n_group + j] = self.value(j, cells + row * self.start[self.n_group] + self.start[j])
        if self.failed:
            raise self.error
        return result


cdef class LifeExpectancies(Aggregates):
    """The cells of a group are in order of age, with equally many at each, and their weights sum to 1 at each age.

    As in demlife, ax depends on the first rate m: it is `ax + ax_slope m` below `high_mortality`, and `high_ax` from
    there on. Those three are laid out as [group, age].
    """

    cdef Py_ssize_t n_age
    cdef double high_mortality
    cdef const double* widths
    cdef const double* ax
    cdef const double* ax_slope
    cdef const double* high_ax
    cdef double* mx

    def __init__(self, start, weights, *, widths, ax, ax_slope, high_ax, high_mortality):
        super().__init__(start, weights)
        self.n_age, self.widths, self.high_mortality = len(widths), self.hold(widths), high_mortality
        self.ax, self.ax_slope, self.high_ax = self.hold(ax), self.hold(ax_slope), self.hold(high_ax)
        self.mx = self.scratch(self.n_age)

    cdef double expectancy(self, Py_ssize_t j, double first_rate) noexcept nogil:
        """e = L/l + (1 - m L/l) e_next, from the open group down."""
        cdef double e = 1 / self.mx[self.n_age - 1], m, n, a, years
        cdef Py_ssize_t age, at
        for age in range(self.n_age - 2, -1, -1):
            m, n, at = self.mx[age], self.widths[age], j * self.n_age + age
            a = self.ax[at] + self.ax_slope[at] * first_rate if first_rate < self.high_mortality else self.high_ax[at]
            years = n / (1 + (n - a) * m) if a * m < 1 else (1 - exp(-n * m)) / m
            e += years * (1 - m * e)
        return e

    cdef double value(self, Py_ssize_t j, const double* theta) noexcept nogil:
        cdef Py_ssize_t each = (self.start[j + 1] - self.start[j]) // self.n_age, age
        for age in range(self.n_age):
            self.mx[age] = dot(each, self.weights + self.start[j] + age * each, theta + age * each)
        return self.expectancy(j, self.mx[0])

    cdef void gradient(self, Py_ssize_t j, double* theta, double* out, long n_earlier) noexcept nogil:
        cdef Py_ssize_t each = (self.start[j + 1] - self.start[j]) // self.n_age, age, i
        cdef double centre = self.value(j, theta), first_rate = self.mx[0], m, slope
        for age in range(self.n_age):
            m = self.mx[age]
            self.mx[age] = m + STEP * (m + 1e-4)
            slope = (self.expectancy(j, first_rate) - centre) / (self.mx[age] - m)
            self.mx[age] = m
            for i in range(age * each, (age + 1) * each):
                out[i] = slope * self.weights[self.start[j] + i]


cdef class UserFunctions(Aggregates):
    """`function(j, theta)` is Python, so this alone takes the GIL. After it has failed once, every value is NaN."""

    cdef object function

    def __init__(self, start, weights, *, function):
        super().__init__(start, weights)
        self.function = function

    cdef double call(self, Py_ssize_t j, const double* theta) noexcept with gil:
        try:
            cells = np.empty(self.start[j + 1] - self.start[j])
            memcpy(address(cells), theta, <size_t> cells.nbytes)
            return self.function(j, cells)
        except BaseException as error:
            self.error, self.failed = error, True
            return NAN

    cdef double value(self, Py_ssize_t j, const double* theta) noexcept nogil:
        cdef Py_ssize_t n = self.start[j + 1] - self.start[j]
        if self.failed or not isfinite(dot(n, theta, theta)):
            return NAN
        return self.call(j, theta)

    cdef void gradient(self, Py_ssize_t j, double* theta, double* out, long n_earlier) noexcept nogil:
        """It takes a call for each cell, so it is renewed ever more rarely. Steps go towards 0, to stay in range."""
        cdef Py_ssize_t n = self.start[j + 1] - self.start[j], i
        cdef double centre, old
        if n_earlier & (n_earlier - 1) or n_earlier in (1, 2, 4):
            return
        centre = self.value(j, theta)
        for i in range(n):
            old = theta[i]
            theta[i] = old * (1 - STEP) if old != 0 else STEP
            out[i] = (self.value(j, theta) - centre) / (theta[i] - old)
            theta[i] = old
