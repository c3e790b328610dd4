"""Scales and other single parameters: their priors, and a slice sampler for them (Neal, 2003)."""

from libc.math cimport INFINITY, NAN, exp, fabs, fmax, fmin, isnan, log, log1p

from demest.sampler.variates cimport exponential, uniform

import numpy as np


cdef class Scales(Part):
    """Each of `priors` has a `law`, its parameters `a` and `b`, limits `lower` and `upper`, and a `typical` value."""

    def __init__(self, priors):
        free = [i for i, prior in enumerate(priors) if prior.law != FIXED]
        self.n, self.n_free, self.free = len(priors), len(free), self.hold_index(free)
        self.value = self.keep("value", [prior.typical for prior in priors])
        self.all_reach = self.keep("all_reach", np.zeros(self.n))
        self.law = self.hold_index([prior.law for prior in priors])
        self.a, self.b = self.hold([prior.a for prior in priors]), self.hold([prior.b for prior in priors])
        self.lower = self.hold([prior.lower for prior in priors])
        self.upper = self.hold([prior.upper for prior in priors])

    cdef double log_prior(self, int i, double value) noexcept nogil:
        cdef double a = self.a[i], b = self.b[i]
        if not self.lower[i] < value < self.upper[i]:
            return -INFINITY
        if self.law[i] == HALF_T:
            return -0.5 * (a + 1) * log1p(value * value / (a * b * b))
        if self.law[i] == BETA:
            return (a - 1) * log(value - self.lower[i]) + (b - 1) * log(self.upper[i] - value)
        if self.law[i] == SHRINKAGE:
            return -2 * log(a + value)
        return a * log(value)

    cdef void scatter(self, Step* step) noexcept nogil:
        """Start each chain somewhere else, so that R-hat means something."""
        cdef int k, i
        for k in range(self.n_free):
            i = self.free[k]
            if self.law[i] == BETA:
                self.value[i] = self.lower[i] + (self.upper[i] - self.lower[i]) * (0.1 + 0.8 * uniform(step.rng))
            else:
                self.value[i] = fmin(self.value[i], self.upper[i]) * (0.05 + 0.45 * uniform(step.rng))
        self.derive()

    cdef void derive(self) noexcept nogil:
        """Set any values that are functions of the free ones. Whoever changes a free one calls this."""


cdef class Target(Part):
    cdef double log_marginal(self) noexcept nogil:
        """The log-likelihood of the scales as they stand, up to a constant."""
        return 0


cdef class Slicer(Part):
    """A reversible update of all free scales, with its own tuning.

    A positive parameter is sliced as log(value + offset). With the offset near its usual value, that is about
    symmetric whether the posterior piles up against 0 or has a long right tail.

    Several moves may update one scale, each given different things. They share the work in proportion to their
    `reach`, the square of their window. Further `rounds` pay where the move as a whole costs more than the target.
    """

    def __init__(self, Scales scales, int rounds=1, shares_work=True):
        self.scales, self.rounds, self.shares_work = scales, rounds, shares_work
        self.width = self.keep("width", np.full(scales.n, 3.0))
        self.offset = self.keep("offset", np.zeros(scales.n))
        self.jump, self.reach = self.scratch(scales.n), self.keep("reach", np.zeros(scales.n))

    cdef void update(self, Target target, Step* step) noexcept nogil:
        cdef int k, i, n = self.scales.n_free
        cdef bint backwards = n > 1 and uniform(step.rng) < 0.5
        cdef double current = NAN, share
        for k in range(n):
            self.jump[self.scales.free[k]] = NAN
        for k in range(n * self.rounds):
            i = self.scales.free[n - 1 - k % n if backwards else k % n]
            share = 0.1 + 1.2 * self.reach[i] / self.scales.all_reach[i] if self.reach[i] > 0 else 1
            if share >= 1 or uniform(step.rng) < share:
                current = self.update_one(i, target, target.log_marginal() if isnan(current) else current, step)

    cdef double update_one(self, int i, Target target, double current, Step* step) noexcept nogil:
        cdef double* value = self.scales.value + i
        cdef bint linear = self.scales.law[i] == BETA
        cdef double old = value[0], offset = self.offset[i], x, prior, likelihood
        cdef double origin = old if linear else log(old + offset)
        cdef double height = current + self.scales.log_prior(i, old) + (0 if linear else origin) - exponential(step.rng)
        cdef double low = origin - self.width[i] * uniform(step.rng)
        cdef double high = low + self.width[i]
        self.jump[i] = 0
        while high - low > 1e-12:
            x = low + (high - low) * uniform(step.rng)
            value[0] = x if linear else exp(x) - offset
            prior = self.scales.log_prior(i, value[0]) + (0 if linear else x)
            if prior > -INFINITY:
                self.scales.derive()
                likelihood = target.log_marginal()
                if likelihood + prior > height:
                    self.jump[i] = fabs(x - origin)
                    return likelihood
            if x < origin:
                low = x
            else:
                high = x
        value[0] = old
        self.scales.derive()
        return current

    cdef void learn(self, Step* step, bint accepted) noexcept nogil:
        """Make the window ten mean jumps wide. Refused jumps count as 0, so it narrows until about a third pass."""
        cdef int k, i
        cdef double* all_reach = self.scales.all_reach
        cdef double rate = fmin(step.rate, 0.15), width
        if rate == 0:
            return
        for k in range(self.scales.n_free):
            i = self.scales.free[k]
            if not isnan(self.jump[i]):
                width = self.width[i] + rate * (10 * self.jump[i] * accepted - self.width[i])
                self.width[i] = fmax(1e-4, fmin(8, width))
            if not step.settling:
                self.offset[i] += step.rate * (0.5 * self.scales.value[i] - self.offset[i])
            if not step.settling and self.shares_work:
                all_reach[i] += self.width[i] * self.width[i] - self.reach[i]
                self.reach[i] = self.width[i] * self.width[i]
