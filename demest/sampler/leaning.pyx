"""Proposals for scales, sliced under the surrogate and then checked against the true likelihood.

Over many cells the surrogate favours scales that are steadily too large or too small, and most proposals would fail.
So a slope in each scale is added to it, learnt during burn-in by regressing the change in the remainder on the move.
"""

from libc.math cimport fmax, fmin, isfinite, log

from demest.sampler.scales cimport Law, Scales

import numpy as np


cdef class Leaning(Target):
    def __init__(self, Scales scales, rounds=1):
        self.slicer = Slicer(scales, rounds, shares_work=False)
        self.parts.append(self.slicer)
        self.lean, self.square = self.keep("lean", np.zeros(scales.n)), self.keep("square", np.zeros(scales.n))
        self.moved = self.scratch(scales.n)

    cdef double position(self, int i) noexcept nogil:
        cdef double value = self.slicer.scales.value[i]
        return value if self.slicer.scales.law[i] == Law.BETA else log(value + self.slicer.offset[i])

    cdef double log_marginal(self) noexcept nogil:
        cdef const int* free = self.slicer.scales.free
        cdef double total = (<Target> self.target).log_marginal()
        cdef int k
        for k in range(self.slicer.scales.n_free):
            total += self.lean[free[k]] * self.position(free[k])
        return total

    cdef void propose(self, Target target, Step* step) noexcept nogil:
        """Change the scales. The caller must put them back if it does not accept."""
        cdef const int* free = self.slicer.scales.free
        cdef int k
        self.target = <void*> target
        for k in range(self.slicer.scales.n_free):
            self.moved[free[k]] = -self.position(free[k])
        self.slicer.update(self, step)
        for k in range(self.slicer.scales.n_free):
            self.moved[free[k]] += self.position(free[k])

    cdef double correct(self, double change) noexcept nogil:
        """The log acceptance ratio, given the change in the remainder."""
        cdef int i
        self.change = change
        for i in range(self.slicer.scales.n):
            self.change -= self.lean[i] * self.moved[i]
        return self.change

    cdef void learn(self, Step* step, bint accepted) noexcept nogil:
        """Normalised least mean squares, with outliers cut short."""
        cdef double rate = fmin(step.rate, 0.15), change = fmax(-4, fmin(4, self.change))
        cdef int i
        self.slicer.learn(step, accepted)
        if rate == 0 or step.settling or not isfinite(self.change):
            return
        for i in range(self.slicer.scales.n):
            self.square[i] += 0.1 * (self.moved[i] * self.moved[i] - self.square[i])
            if self.moved[i] != 0:
                self.lean[i] += rate * change * self.moved[i] / (self.square[i] + rate * self.moved[i] * self.moved[i])
