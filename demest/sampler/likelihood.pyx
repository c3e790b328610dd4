"""The distribution of each cell's data, given its parameter eta on the link scale."""

from libc.math cimport M_PI_2, cos, exp, fabs, hypot, lgamma, log, sin, sqrt

from demest.sampler.kernels cimport kernels
from demest.sampler.special cimport quick_log1p
from demest.sampler.variates cimport accepts, gamma, normal, uniform

import numpy as np


cdef class Likelihood(Target):
    """A new likelihood needs `log_density`, `derivatives` and `parameter`.

    With `changing`, the chain has its own copy of the data, for a sampler of counts to write to.
    """

    def __init__(self, y, size, Py_ssize_t longest_run, Scales scales=None, changing=False):
        self.n, self.scales = len(y), scales
        self.y = self.keep("y", y) if changing else <double*> self.hold(y)
        self.size = self.keep("size", size) if changing else <double*> self.hold(size)
        self.work, self.more_work = self.scratch(longest_run), self.scratch(longest_run)
        if scales is not None:
            self.slicer = Slicer(scales)
            self.parts += [scales, self.slicer]

    cdef void log_density(self, Py_ssize_t first, Py_ssize_t n, const double* eta, double* out) noexcept nogil:
        """Up to a constant in eta. It may use `work`."""

    cdef void derivatives(self, Py_ssize_t first, Py_ssize_t n, const double* eta, double* slope,
                          double* curvature) noexcept nogil:
        """The first derivative of the log density, and minus the second or any stand-in for it that is not negative."""

    cdef void remainder(self, Py_ssize_t first, Span* cells, const double* value, double* out) noexcept nogil:
        """True minus surrogate log-likelihood at anchor + value, up to a constant."""
        cdef Py_ssize_t i
        for i in range(cells.n):
            self.more_work[i] = cells.anchor[i] + value[i]
        self.log_density(first, cells.n, self.more_work, out)
        for i in range(cells.n):
            out[i] -= (cells.slope[i] - 0.5 * cells.weight[i] * value[i]) * value[i]

    cdef void parameter(self, Py_ssize_t first, Py_ssize_t n, const double* eta, double* out, Step* step) noexcept nogil:
        """The rate, probability or mean that is stored with a draw."""

    cdef bint update(self, Span* cells, Scales noise, Step* step) noexcept nogil:
        """Update the likelihood's own parameters, given all the cells, and say whether the surrogate is now stale."""
        return False


cdef class Poisson(Likelihood):
    cdef void log_density(self, Py_ssize_t first, Py_ssize_t n, const double* eta, double* out) noexcept nogil:
        cdef Py_ssize_t i
        expected_counts(n, eta, self.size + first, out)
        for i in range(n):
            out[i] = self.y[first + i] * eta[i] - out[i]

    cdef void derivatives(self, Py_ssize_t first, Py_ssize_t n, const double* eta, double* slope,
                          double* curvature) noexcept nogil:
        cdef Py_ssize_t i
        expected_counts(n, eta, self.size + first, curvature)
        for i in range(n):
            slope[i] = self.y[first + i] - curvature[i]

    cdef void remainder(self, Py_ssize_t first, Span* cells, const double* value, double* out) noexcept nogil:
        kernels().poisson_remainder(cells, value, out)

    cdef void parameter(self, Py_ssize_t first, Py_ssize_t n, const double* eta, double* out, Step* step) noexcept nogil:
        kernels().exp(n, eta, out)


cdef inline void expected_counts(Py_ssize_t n, const double* eta, const double* exposure, double* out) noexcept nogil:
    cdef Py_ssize_t i
    kernels().exp(n, eta, out)
    for i in range(n):
        out[i] = exposure[i] * (out[i] if out[i] < 1e290 else 1e290)


cdef class Binomial(Likelihood):
    cdef void smaller_odds(self, Py_ssize_t n, const double* eta, double* out) noexcept nogil:
        """exp(-|eta|), which cannot overflow."""
        cdef Py_ssize_t i
        for i in range(n):
            out[i] = -fabs(eta[i])
        kernels().exp(n, out, out)

    cdef void log_density(self, Py_ssize_t first, Py_ssize_t n, const double* eta, double* out) noexcept nogil:
        cdef const double* y = self.y + first
        cdef const double* trials = self.size + first
        cdef Py_ssize_t i
        self.smaller_odds(n, eta, out)
        for i in range(n):
            out[i] += 1
        kernels().log(n, out, out)
        for i in range(n):
            out[i] = y[i] * eta[i] - trials[i] * (out[i] + 0.5 * (eta[i] + fabs(eta[i])))

    cdef void derivatives(self, Py_ssize_t first, Py_ssize_t n, const double* eta, double* slope,
                          double* curvature) noexcept nogil:
        cdef double smaller, trials
        cdef Py_ssize_t i
        self.smaller_odds(n, eta, curvature)
        for i in range(n):
            smaller, trials = curvature[i] / (1 + curvature[i]), self.size[first + i]
            slope[i] = self.y[first + i] - trials * (1 - smaller if eta[i] > 0 else smaller)
            curvature[i] = trials * smaller * (1 - smaller)

    cdef void parameter(self, Py_ssize_t first, Py_ssize_t n, const double* eta, double* out, Step* step) noexcept nogil:
        cdef Py_ssize_t i
        self.smaller_odds(n, eta, out)
        for i in range(n):
            out[i] = (1 if eta[i] > 0 else out[i]) / (1 + out[i])


cdef class NegativeBinomial(Likelihood):
    """Poisson counts whose rates are Gamma(shape, shape / exp(eta)), and are integrated out until a draw is stored."""

    cdef double* expected

    def __init__(self, y, size, longest_run, Scales scales, changing=False):
        super().__init__(y, size, longest_run, scales, changing)
        self.expected = self.scratch(self.n)

    cdef void log_density(self, Py_ssize_t first, Py_ssize_t n, const double* eta, double* out) noexcept nogil:
        cdef double shape = self.scales.value[0]
        cdef Py_ssize_t i
        expected_counts(n, eta, self.size + first, out)
        for i in range(n):
            out[i] = 1 + out[i] / shape
        kernels().log(n, out, out)
        for i in range(n):
            out[i] = self.y[first + i] * eta[i] - (self.y[first + i] + shape) * out[i]

    cdef void derivatives(self, Py_ssize_t first, Py_ssize_t n, const double* eta, double* slope,
                          double* curvature) noexcept nogil:
        cdef double shape = self.scales.value[0], share
        cdef Py_ssize_t i
        expected_counts(n, eta, self.size + first, curvature)
        for i in range(n):
            share = curvature[i] / (curvature[i] + shape)
            slope[i] = self.y[first + i] - (self.y[first + i] + shape) * share
            curvature[i] = (self.y[first + i] + shape) * share * (1 - share)

    cdef void parameter(self, Py_ssize_t first, Py_ssize_t n, const double* eta, double* out, Step* step) noexcept nogil:
        cdef double shape = self.scales.value[0]
        cdef Py_ssize_t i
        for i in range(n):
            out[i] = gamma(step.rng, shape + self.y[first + i]) / (shape * exp(-eta[i]) + self.size[first + i])

    cdef double log_marginal(self) noexcept nogil:
        cdef double shape = self.scales.value[0], base = lgamma(shape), log_shape = log(shape), total = 0, y
        cdef Py_ssize_t i
        for i in range(self.n):
            y = self.y[i]
            total -= (y + shape) * quick_log1p(self.expected[i] / shape)
            if y > 0:
                total += lgamma(y + shape) - base - y * log_shape
        return total

    cdef bint update(self, Span* cells, Scales noise, Step* step) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.n):
            self.expected[i] = cells.anchor[i] + cells.value[i]
        expected_counts(self.n, self.expected, self.size, self.expected)
        self.slicer.update(self, step)
        self.slicer.learn(step, True)
        return True


cdef class Normal(Likelihood):
    """y ~ N(eta, sd^2 / size). With an sd of 0 there is no density, and the cells must be held at their data.

    The data say little about how variance divides between this sd and that of the cells, so with `unconstrained`
    cells it is updated with eta integrated out.
    """

    cdef bint unconstrained
    cdef double noise_sd, typical_root_weight
    cdef double* squares

    def __init__(self, y, size, longest_run, Scales scales, changing=False, unconstrained=True):
        super().__init__(y, size, longest_run, scales, changing)
        self.unconstrained, self.squares = unconstrained, self.scratch(self.n)
        self.typical_root_weight = np.sqrt(np.median(size[size > 0])) if np.any(size > 0) else 1

    cdef void log_density(self, Py_ssize_t first, Py_ssize_t n, const double* eta, double* out) noexcept nogil:
        cdef Py_ssize_t i
        self.derivatives(first, n, eta, out, self.work)
        for i in range(n):
            out[i] *= 0.5 * (eta[i] - self.y[first + i])

    cdef void derivatives(self, Py_ssize_t first, Py_ssize_t n, const double* eta, double* slope,
                          double* curvature) noexcept nogil:
        cdef double sd = self.scales.value[0]
        cdef double inverse = 1 / (sd * sd) if sd > 0 else 0
        cdef Py_ssize_t i
        for i in range(n):
            curvature[i] = self.size[first + i] * inverse
            slope[i] = curvature[i] * (self.y[first + i] - eta[i])

    cdef void remainder(self, Py_ssize_t first, Span* cells, const double* value, double* out) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(cells.n):
            out[i] = -cells.tilt[i] * value[i]

    cdef void parameter(self, Py_ssize_t first, Py_ssize_t n, const double* eta, double* out, Step* step) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(n):
            out[i] = eta[i]

    cdef double log_marginal(self) noexcept nogil:
        cdef double own = self.scales.value[0] * self.scales.value[0], noise = self.noise_sd * self.noise_sd
        cdef double total = 0, product = 1, variance
        cdef Py_ssize_t i
        for i in range(self.n):
            if self.size[i] > 0:
                variance = noise + own / self.size[i]
                total += self.squares[i] / variance
                product *= variance
                if not 1e-200 < product < 1e200:
                    total += log(product)
                    product = 1
        return -0.5 * (total + log(product))

    cdef void turn(self, Scales noise, Step* step) noexcept nogil:
        """Propose another division of a typical cell's total variance, uniformly in the angle."""
        cdef double old_sd = self.scales.value[0], angle = M_PI_2 * uniform(step.rng)
        cdef double radius = hypot(self.noise_sd, old_sd / self.typical_root_weight)
        cdef double before = self.log_marginal() + self.scales.log_prior(0, old_sd) + noise.log_prior(0, self.noise_sd)
        self.noise_sd, self.scales.value[0] = radius * cos(angle), radius * sin(angle) * self.typical_root_weight
        if accepts(step.rng, self.log_marginal() + self.scales.log_prior(0, self.scales.value[0])
                   + noise.log_prior(0, self.noise_sd) - before):
            noise.value[0] = self.noise_sd
        else:
            self.noise_sd, self.scales.value[0] = noise.value[0], old_sd

    cdef bint update(self, Span* cells, Scales noise, Step* step) noexcept nogil:
        cdef const double* centre = cells.mean if self.unconstrained else cells.value
        cdef double gap, weight, variance
        cdef Py_ssize_t i
        if self.scales.n_free == 0:
            return False
        self.noise_sd = noise.value[0] if self.unconstrained else 0
        for i in range(self.n):
            gap = self.y[i] - cells.anchor[i] - centre[i]
            self.squares[i] = gap * gap
        self.slicer.update(self, step)
        self.slicer.learn(step, True)
        if self.noise_sd > 0:
            if noise.n_free:
                self.turn(noise, step)
            for i in range(self.n):
                weight = self.size[i] / (self.scales.value[0] * self.scales.value[0])
                variance = 1 / (weight + 1 / (self.noise_sd * self.noise_sd))
                gap = self.y[i] - cells.anchor[i] - cells.mean[i]
                cells.value[i] = cells.mean[i] + variance * weight * gap + sqrt(variance) * normal(step.rng)
        return True
