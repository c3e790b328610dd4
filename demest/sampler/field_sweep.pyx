"""The sweep between an interaction whose structure is a field and a term that has all of that field's dimensions."""

from libc.math cimport INFINITY, log, sqrt
from libc.string cimport memset

from demest.sampler.field cimport Field
from demest.sampler.part cimport Step
from demest.sampler.scales cimport Scales
from demest.sampler.sweeps cimport Sweep, share_of
from demest.sampler.term cimport Term
from demest.sampler.variates cimport normal

import numpy as np


cdef class FieldSweep(Sweep):
    """The parent trades with the mean of the child's series under it, which is the same field with smaller scales.

    If the parent has that field too (`alike`), their sum is one field, whose variances are the sums. It is drawn given
    its total with both terms' errors, and then divided between the two. Any other structure of the parent stays as it
    is. Arrays are laid out as [position in the field, group], and `element` gives the parent's element at each place.

    Errors with a variance below `least_noise` would be lost to rounding, so they are then left out of the trade.
    """

    cdef Field lower, upper, pooled, unit
    cdef const int* element
    cdef Py_ssize_t n_group
    cdef double share, least_noise
    cdef double* mean_latent
    cdef double* total
    cdef double* precision
    cdef double* linear
    cdef double* z

    def __init__(self, Term parent, Term child, series_group, element, *, pattern, unit_laws, alike, least_noise):
        n_position = pattern.loading.shape[0]
        self.n_group = n_group = parent.size // n_position
        super().__init__(parent, child, np.add.outer(np.arange(n_position) * n_group, series_group).ravel())
        self.lower, self.upper = child.structure, parent.structure if alike else None
        self.pooled = Field(Scales(unit_laws), pattern, n_group)
        self.element, self.share, self.least_noise = self.hold_index(element), n_group / child.n_series, least_noise
        self.mean_latent, self.z = self.scratch(self.pooled.n_latent), self.scratch(self.pooled.n_latent)
        self.total, self.precision = self.scratch(parent.size), self.scratch(parent.size)
        self.linear = self.scratch(parent.size)
        if alike:
            self.unit = Field(Scales(unit_laws), pattern, n_group)
            self.unit.condition(self.precision, self.linear, True)

    cdef void pool_fields(self) noexcept nogil:
        cdef Py_ssize_t n = self.child.n_series, node, series, j
        cdef const double* latent = self.lower.latent
        memset(self.mean_latent, 0, self.pooled.n_latent * sizeof(double))
        for node in range(self.lower.n_node):
            for series in range(n):
                self.mean_latent[node * self.n_group + self.group[series]] += self.share * latent[node * n + series]
        for j in range(self.pooled.n_latent):
            self.pooled.latent[j] = self.mean_latent[j] + (0 if self.upper is None else self.upper.latent[j])
        self.pooled.refresh()
        for j in range(self.parent.size):
            self.total[j] = self.pooled.value[j] + self.error_mean[j] + self.parent.error[self.element[j]]

    cdef double log_marginal(self) noexcept nogil:
        cdef double variance, noise, constant = 0
        cdef Py_ssize_t j
        for j in range(1, self.child.scales.n):
            variance = self.share * self.child.scales.value[j] * self.child.scales.value[j]
            if self.upper is not None:
                variance += self.parent.scales.value[j] * self.parent.scales.value[j]
            self.pooled.scales.value[j] = self.child.scales.value[j] if j == self.lower.damp else sqrt(variance)
        variance = self.parent.scales.value[0] * self.parent.scales.value[0]
        for j in range(self.parent.size):
            noise = self.error_variance[j] + variance * self.parent.relative[self.element[j]]
            if not noise > self.least_noise:
                return -INFINITY
            self.precision[j] = 1 / noise
            self.linear[j] = self.precision[j] * self.total[j]
            if noise < INFINITY:
                constant -= 0.5 * (log(noise) + self.linear[j] * self.total[j])
        return constant + self.pooled.condition(self.precision, self.linear, True)

    cdef void draw(self, Field field, Step* step) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(field.n_latent):
            self.z[j] = normal(step.rng)
        field.restore(self.z)

    cdef void trade_with_errors(self, Step* step) noexcept nogil:
        cdef double variance, error, left
        cdef Py_ssize_t j
        if self.upper is not None or self.parent.structure is None:
            self.slicer.update(self, step)
            self.slicer.learn(step, True)
            self.log_marginal()
        self.draw(self.pooled, step)
        variance = self.parent.scales.value[0] * self.parent.scales.value[0]
        for j in range(self.parent.size):
            left = self.total[j] - self.pooled.value[j]
            error = share_of(left, variance * self.parent.relative[self.element[j]], self.error_variance[j], step)
            self.parent.error[self.element[j]] = error
            self.error_mean[j] -= left - error
        self.lower_errors()

    cdef void divide(self, Step* step) noexcept nogil:
        """Move the parent's part of the pooled field to the parent."""
        cdef Py_ssize_t node, j
        cdef double above, below, share
        cdef double* pooled = self.pooled.latent
        self.draw(self.unit, step)
        for node in range(self.lower.n_node):
            above = self.parent.scales.value[self.lower.scale_of[node]]
            below = self.child.scales.value[self.lower.scale_of[node]] * sqrt(self.share)
            share = above * above / (above * above + below * below) if above > 0 else 0
            for j in range(node * self.n_group, (node + 1) * self.n_group):
                self.upper.latent[j] = share * pooled[j] + sqrt(share) * below * self.unit.latent[j]
                pooled[j] -= self.upper.latent[j]
        self.upper.refresh()

    cdef void run(self, Step* step) noexcept nogil:
        cdef Py_ssize_t n = self.child.n_series, node, series, j
        cdef double* latent = self.lower.latent
        self.pool_errors()
        self.pool_fields()
        if self.log_marginal() > -INFINITY:
            self.trade_with_errors(step)
        if self.upper is not None:
            self.divide(step)
        for node in range(self.lower.n_node):
            for series in range(n):
                j = node * self.n_group + self.group[series]
                latent[node * n + series] += self.pooled.latent[j] - self.mean_latent[j]
        self.lower.refresh()
        self.parent.assemble()
        self.child.assemble()
