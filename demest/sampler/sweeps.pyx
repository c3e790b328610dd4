"""Moves that add to a term what they subtract from one of its interactions.

No cell's mean changes, so these are Gibbs steps on the priors alone, and need no correction.
"""

from libc.math cimport INFINITY, sqrt
from libc.string cimport memcpy, memset

from demest.sampler.kalman cimport StateSpace, System
from demest.sampler.kernels cimport kernels
from demest.sampler.structure cimport Dynamic
from demest.sampler.variates cimport normal, uniform

import numpy as np


cdef class Move(Target):
    cdef void run(self, Step* step) noexcept nogil:
        """An update that is reversible under the surrogate posterior."""


cdef class Sometimes(Move):
    """A move that is made with probability `chance`."""

    cdef Move move
    cdef double chance

    def __init__(self, Move move, chance):
        self.move, self.chance = move, chance

    cdef void run(self, Step* step) noexcept nogil:
        if uniform(step.rng) < self.chance:
            self.move.run(step)


cdef class Sweep(Move):
    def __init__(self, Term parent, Term child, group):
        self.parent, self.child, self.group = parent, child, self.hold_index(group)
        self.slicer = Slicer(parent.scales)
        self.parts.append(self.slicer)
        self.error_mean, self.error_variance = self.scratch(parent.size), self.scratch(parent.size)

    cdef void pool_errors(self) noexcept nogil:
        """The weighted mean of the child's errors in each group, which is independent of their differences."""
        cdef double scale = self.child.scales.value[0], weight
        cdef Py_ssize_t j
        memset(self.error_mean, 0, self.parent.size * sizeof(double))
        memset(self.error_variance, 0, self.parent.size * sizeof(double))
        if scale == 0:
            return
        for j in range(self.child.size):
            weight = 1 / self.child.relative[j]
            self.error_variance[self.group[j]] += weight
            self.error_mean[self.group[j]] += weight * self.child.error[j]
        for j in range(self.parent.size):
            self.error_mean[j] /= self.error_variance[j]
            self.error_variance[j] = scale * scale / self.error_variance[j]

    cdef void lower_errors(self) noexcept nogil:
        """Subtract `error_mean` from the child's errors."""
        cdef double* error = self.child.error
        cdef Py_ssize_t j
        if self.child.scales.value[0] > 0:
            for j in range(self.child.size):
                error[j] -= self.error_mean[self.group[j]]


cdef class ElementSweep(Sweep):
    """Each of the parent's elements trades with the child's errors under it, and with one more part of the child.

    That part is the levels of whole series if `series_group` gives their elements in the parent, or the intercept of
    the child's covariates if `with_intercept`. Together they are one pseudo-observation of the element, so the
    parent, whatever its prior, is updated as it would be from data.
    """

    cdef const int* series_group
    cdef bint with_intercept
    cdef double* level_mean
    cdef double* level_variance
    cdef double* before
    cdef double* series_precision
    cdef double* series_gradient

    def __init__(self, Term parent, Term child, group, series_group=None, with_intercept=False):
        super().__init__(parent, child, group)
        if series_group is not None:
            self.series_group = self.hold_index(series_group)
        self.with_intercept = with_intercept
        self.level_mean, self.level_variance = self.scratch(parent.size), self.scratch(parent.size)
        self.before = self.scratch(parent.size)
        self.series_precision, self.series_gradient = self.scratch(child.n_series), self.scratch(child.n_series)

    cdef void pool_levels(self) noexcept nogil:
        cdef Py_ssize_t j, series
        memset(self.level_mean, 0, self.parent.size * sizeof(double))
        memset(self.level_variance, 0, self.parent.size * sizeof(double))
        if self.with_intercept:
            self.level_mean[0], self.level_variance[0] = self.child.regression.coef[0], self.child.regression.variance[0]
        elif self.series_group != NULL:
            self.child.structure.level_as_data(self.series_precision, self.series_gradient)
            for series in range(self.child.n_series):
                self.level_variance[self.series_group[series]] += self.series_precision[series]
                self.level_mean[self.series_group[series]] += self.series_gradient[series]
            for j in range(self.parent.size):
                self.level_variance[j] = 1 / self.level_variance[j]
                self.level_mean[j] *= self.level_variance[j] if self.level_variance[j] < INFINITY else 0

    cdef void run(self, Step* step) noexcept nogil:
        cdef Py_ssize_t j, size = self.parent.size
        cdef double total, error
        self.pool_errors()
        self.pool_levels()
        memcpy(self.before, self.parent.effect, size * sizeof(double))
        for j in range(size):
            self.parent.precision[j] = 1 / (self.error_variance[j] + self.level_variance[j])
            self.parent.linear[j] = self.parent.precision[j] * (self.before[j] + self.error_mean[j] + self.level_mean[j])
        self.parent.observe()
        self.parent.update_parameters(self.slicer, step)
        self.parent.draw(step)
        # From here the two means hold what each part gives up.
        for j in range(size):
            total = self.error_mean[j] + self.level_mean[j] - (self.parent.effect[j] - self.before[j])
            error = share_of(total, self.error_variance[j], self.level_variance[j], step)
            self.error_mean[j] -= error
            self.level_mean[j] -= total - error
        self.lower_errors()
        if self.with_intercept:
            self.child.regression.coef[0] = self.child.regression.coef[0] - self.level_mean[0]
            self.child.set_offset()
        elif self.series_group != NULL:
            for j in range(self.child.n_series):
                self.series_gradient[j] = self.level_mean[self.series_group[j]]
            self.child.structure.lower_level(self.series_gradient)
        self.child.assemble()


cdef class PathSweep(Sweep):
    """The parent trades with the mean of the child's series under it, where they run along a dimension of the parent.

    That mean follows the child's own model with smaller variances, and its sum with the parent must not change. So
    both are drawn from one state-space model, whose observations are the sums. Arrays here are laid out as
    [step, group], and `element` gives the parent's element at each place.

    With `stacked`, the parent's own states join in; otherwise any structure that it has stays as it is. The filter
    needs a disturbance or an error at every step, so `parent_first` serves a child whose level has none.
    `hold_flat_start` keeps apart two flat priors that would trade without limit.
    """

    cdef StateSpace space
    cdef Dynamic upper, lower
    cdef int upper_first, lower_first
    cdef bint hold_flat_start
    cdef const int* element
    cdef double shrink
    cdef double* mean_states
    cdef double* total
    cdef double* noise
    cdef double* precision
    cdef double* linear
    cdef double* z

    def __init__(self, Term parent, Term child, series_group, element, *, stacked, parent_first, hold_flat_start):
        self.lower = child.structure
        self.upper = parent.structure if stacked else None
        n_step, m_lower = self.lower.space.system.n_step, self.lower.space.system.m
        n_group, m_upper = parent.size // n_step, self.upper.space.system.m if stacked else 0
        super().__init__(parent, child, np.add.outer(np.arange(n_step) * n_group, series_group).ravel())
        self.upper_first, self.lower_first = (0, m_upper) if parent_first else (m_lower, 0)
        self.hold_flat_start, self.element = hold_flat_start, self.hold_index(element)
        self.shrink = sqrt(n_group / <double> child.n_series)
        self.space = StateSpace(m_lower + m_upper, n_step, n_group)
        self.mean_states = self.scratch(m_lower * (n_step + 1) * n_group)
        self.total, self.noise = self.scratch(parent.size), self.scratch(parent.size)
        self.precision, self.linear = self.scratch(parent.size), self.scratch(parent.size)
        self.z = self.scratch((m_lower + m_upper) * (n_step + 1) * n_group)
        self.space.system.noise = self.noise

    cdef void pool_states(self) noexcept nogil:
        cdef const System* child = &self.lower.space.system
        cdef Py_ssize_t n_group = self.space.system.n_series, n_row = child.m * (child.n_step + 1), row, series, j
        cdef double share = self.shrink * self.shrink
        memset(self.mean_states, 0, n_row * n_group * sizeof(double))
        for series in range(child.n_series):
            for row in range(n_row):
                self.mean_states[row * n_group + self.group[series]] += share * child.states[row * child.n_series + series]
        for j in range(self.parent.size):
            self.total[j] = self.error_mean[j] + self.parent.error[self.element[j]]
            if self.upper is not None:
                self.total[j] += self.upper.value[j]
        for j in range(self.child.size):
            self.total[self.group[j]] += share * self.lower.value[j]

    cdef double condition(self, bint keep) noexcept nogil:
        cdef System* system = &self.space.system
        cdef Py_ssize_t n_group = system.n_series, size = self.parent.size, j
        cdef int a
        self.lower.describe(system, self.lower_first, self.shrink)
        if self.upper is not None:
            self.upper.describe(system, self.upper_first, 1)
        for a in range(self.lower.space.system.m):
            if self.hold_flat_start and system.start_sd[self.lower_first + a] == INFINITY:
                system.start_sd[self.lower_first + a] = 0
                memcpy(system.start_mean + (self.lower_first + a) * n_group,
                       self.mean_states + a * (system.n_step + 1) * n_group, n_group * sizeof(double))
        cdef double variance = self.parent.scales.value[0] * self.parent.scales.value[0]
        cdef double first = system.step_sd[0] * system.step_sd[0]
        for j in range(size):
            self.noise[j] = self.error_variance[j] + variance * self.parent.relative[self.element[j]]
        for j in range(size):
            self.precision[j] = 1 / (self.noise[j] + first)
            self.linear[j] = self.precision[j] * self.total[j]
            self.z[j] = self.linear[j] * self.total[j]
        cdef double constant = 0.5 * (kernels().sum_of_logs(size, self.precision) - kernels().sum(size, self.z))
        return constant + self.space.condition(self.precision, self.linear, keep)

    cdef double log_marginal(self) noexcept nogil:
        return self.condition(False)

    cdef void run(self, Step* step) noexcept nogil:
        cdef System* system = &self.space.system
        cdef System* child = &self.lower.space.system
        cdef Py_ssize_t n_group = system.n_series, stride = (system.n_step + 1) * n_group, row, series, j
        cdef double variance, error
        self.pool_errors()
        self.pool_states()
        if self.upper is not None or self.parent.structure is None:
            self.slicer.update(self, step)
            self.slicer.learn(step, True)
        self.condition(True)
        for j in range(system.m * stride):
            self.z[j] = normal(step.rng)
        self.space.restore(self.z)

        self.space.observe(self.z)
        variance = self.parent.scales.value[0] * self.parent.scales.value[0]
        for j in range(self.parent.size):
            self.total[j] -= self.z[j]
            error = share_of(self.total[j], variance * self.parent.relative[self.element[j]], self.error_variance[j], step)
            self.parent.error[self.element[j]] = error
            self.error_mean[j] -= self.total[j] - error
        self.lower_errors()

        for j in range(child.m * stride):
            self.mean_states[j] -= system.states[self.lower_first * stride + j]
        for row in range(child.m * (child.n_step + 1)):
            for series in range(child.n_series):
                child.states[row * child.n_series + series] -= self.mean_states[row * n_group + self.group[series]]
        self.lower.refresh()
        if self.upper is not None:
            memcpy(self.upper.latent, system.states + self.upper_first * stride, self.upper.n_latent * sizeof(double))
            self.upper.refresh()
        self.parent.assemble()
        self.child.assemble()
