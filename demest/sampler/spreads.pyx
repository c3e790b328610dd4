"""Moves the spreads of several models, and carries the true counts along with their standardised residuals fixed.

Thousands of counts pin each spread, though the data say far less about how noise divides between the system and a
source. Residuals are measured against a normal approximation that is frozen at a reference state. There, each point
observes 0 ~ N(gap + unit * (change in its count or size) - mean, variance + spread^2).

Cells are taken in turn within each group that shares a total, and each is standardised given those before it.
"""

from libc.math cimport INFINITY, exp, fmax, fmin, log, rint, sqrt

from demest.sampler.counting cimport CountMove, draw_fraction, fraction_density
from demest.sampler.factor cimport Factor
from demest.sampler.link cimport Link
from demest.sampler.part cimport Step
from demest.sampler.variates cimport accepts, normal, uniform

import numpy as np


cdef struct Path:
    # One group's cells under the old spreads or the new, as changes from the reference.
    double* squares    # each factor's spread, squared
    double* mean
    double* variance
    double* remaining  # the variance of the total's observation, and of all later cells
    double shortfall   # what the total asks of the cells still to come, beyond their means


cdef class Spreads(CountMove):
    """Group g has the cells `cells[first[g]:first[g + 1]]`, and the point `total[g]` or -1. `own` marks the points
    that see just one cell. Cells with a `reference` of 0 stay as they are.

    The spreads step by `steps` times standard normals, scaled by `reach`.
    """

    cdef Py_ssize_t n_group
    cdef const int* first
    cdef const int* cells
    cdef const int* total
    cdef const int* own
    cdef double* frequency
    cdef double* steps
    cdef double* reach
    cdef double* reference
    cdef double* linear
    cdef double* gap
    cdef double* unit
    cdef double* variance
    cdef double* reference_size
    cdef double* old
    cdef double* shocks
    cdef Path paths[2]

    def __init__(self, Link link, first, cells, total, own):
        self.link, self.n_group = link, len(total)
        self.first, self.cells = self.hold_index(first), self.hold_index(cells)
        self.total, self.own = self.hold_index(total), self.hold_index(own)
        self.frequency, self.reach = self.keep("frequency", 0), self.keep("reach", 1)
        self.steps = self.keep("steps", np.zeros(link.n_factor * link.n_factor))
        self.reference, self.linear = self.keep("reference", np.zeros(link.n)), self.keep("linear", np.zeros(link.n))
        self.gap, self.unit = self.keep("gap", np.zeros(link.n_point)), self.keep("unit", np.zeros(link.n_point))
        self.variance = self.keep("variance", np.zeros(link.n_point))
        self.reference_size = self.keep("reference_size", np.zeros(self.n_group))
        self.old, self.shocks = self.scratch(link.n_factor), self.scratch(link.n_factor)
        longest = np.diff(first).max()
        for side in range(2):
            self.paths[side] = Path(self.scratch(link.n_factor), self.scratch(longest), self.scratch(longest),
                                    self.scratch(longest), 0)

    cdef void run(self, Step* step) noexcept nogil:
        cdef Py_ssize_t k
        if not uniform(step.rng) < self.frequency[0]:
            return
        cdef double change = self.propose(step)
        if change > -INFINITY:
            for k in range(self.n_group):
                change += self.carry(k, step)
            change += self.link.log_ratio(1)
        cdef bint accepted = accepts(step.rng, change)
        if accepted:
            self.link.commit()
        else:
            self.link.discard()
        for k in range(self.link.n_factor):
            if (<Factor> self.link.factor_pointers[k]).spread() != self.old[k]:
                if accepted:
                    (<Factor> self.link.factor_pointers[k]).keep_spread(self.old[k])
                else:
                    (<Factor> self.link.factor_pointers[k]).try_spread(self.old[k])
        if step.rate > 0:
            self.reach[0] = fmax(1e-3, fmin(10, self.reach[0] * exp(sqrt(step.rate) * (accepted - 0.35))))

    cdef double propose(self, Step* step) noexcept nogil:
        """Set new spreads, stage all the points that they bear on, and return the change in log prior."""
        cdef Py_ssize_t n = self.link.n_factor, k, j
        cdef double change = 0, new
        cdef void* factor
        self.link.thorough = True
        for k in range(n):
            self.shocks[k] = self.reach[0] * normal(step.rng)
        for k in range(n):
            factor = self.link.factor_pointers[k]
            self.old[k] = new = (<Factor> factor).spread()
            for j in range(n):
                new += self.steps[k * n + j] * self.shocks[j]
            self.paths[0].squares[k], self.paths[1].squares[k] = self.old[k] * self.old[k], new * new
            if new != self.old[k] and not new > 0:
                change = -INFINITY
            elif new != self.old[k]:
                change -= (<Factor> factor).try_spread(self.old[k])
                change += (<Factor> factor).try_spread(new)
                for j in range(self.link.first[k], self.link.first[k + 1]):
                    self.link.add_to_point(j, 0, 0, 0)
        return change

    cdef void approximate(self, Py_ssize_t group, Path* path) noexcept nogil:
        cdef const int* cells = self.cells + self.first[group]
        cdef Py_ssize_t total = self.total[group], i, k, j, cell
        cdef double remaining = INFINITY, slope, curvature, weight
        path.shortfall = 0
        if total >= 0 and self.unit[total] != 0:
            remaining = self.variance[total] + path.squares[self.link.owner[total]]
            remaining /= self.unit[total] * self.unit[total]
            path.shortfall = ((self.link.points[total].mean - self.gap[total]) / self.unit[total]
                              + self.reference_size[group] - self.link.points[total].size)
        for i in range(self.first[group + 1] - self.first[group] - 1, -1, -1):
            cell = cells[i]
            if self.reference[cell] == 0:
                continue
            slope, curvature = self.linear[cell], 1e-18
            for k in range(self.link.row_start[cell], self.link.row_start[cell + 1]):
                j = self.link.column[k] >> 1
                if self.own[j]:
                    weight = self.unit[j] / (self.variance[j] + path.squares[self.link.owner[j]])
                    slope += weight * (self.link.points[j].mean - self.gap[j])
                    curvature += weight * self.unit[j]
            path.variance[i], path.remaining[i] = 1 / curvature, remaining
            path.mean[i] = slope * path.variance[i]
            remaining += path.variance[i]
            path.shortfall += self.link.counts[cell] - self.reference[cell] - path.mean[i]

    cdef double carry(self, Py_ssize_t group, Step* step) noexcept nogil:
        """Stage one group's new counts, and return the log of the Jacobian and of the ratio for their fractions."""
        cdef const int* cells = self.cells + self.first[group]
        cdef double centre[2]
        cdef double variance[2]
        cdef double count[2]
        cdef double total = 0, product = 1, share, slope, fraction, stretch, carried
        cdef Py_ssize_t i, side, cell
        cdef Path* path
        self.approximate(group, self.paths)
        self.approximate(group, self.paths + 1)
        for i in range(self.first[group + 1] - self.first[group]):
            cell = cells[i]
            if self.reference[cell] == 0:
                continue
            for side in range(2):
                path = self.paths + side
                share = path.variance[i] / (path.variance[i] + path.remaining[i])
                centre[side] = self.reference[cell] + path.mean[i] + share * path.shortfall
                variance[side] = path.variance[i] if share == 0 else share * path.remaining[i]
            count[0], stretch = self.link.counts[cell], sqrt(variance[1] / variance[0])
            slope = (centre[0] - count[0]) / variance[0]
            fraction = draw_fraction(slope, step)
            carried = centre[1] + stretch * (count[0] + fraction - centre[0])
            count[1] = rint(carried)
            product *= stretch * fraction_density((centre[1] - count[1]) / variance[1], carried - count[1])
            product /= fraction_density(slope, fraction)
            if not 1e-100 < product < 1e100:
                total, product = total + log(product), 1
            if count[1] != count[0]:
                self.link.add(cell, count[1] - count[0])
            for side in range(2):
                self.paths[side].shortfall -= count[side] - self.reference[cell] - self.paths[side].mean[i]
        return total + log(product) if product != 1 else total
