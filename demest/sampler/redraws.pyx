"""Redraws the cells under one total together, from a normal approximation that knows about the total.

With h each cell's own curvature and R that of the points which all of them share, the whole curvature is
H = diag(h) + R 1 1'. Both are running means from the burn-in. With g the present gradient, the proposal is
N(H^-1 g, H^-1).
"""

from libc.math cimport INFINITY, exp, fmax, rint, sqrt

from demest.sampler.counting cimport CountMove
from demest.sampler.factor cimport Point
from demest.sampler.link cimport Link, cell_slope
from demest.sampler.part cimport Step
from demest.sampler.variates cimport accepts, normal, uniform

import numpy as np


cdef class Redraws(CountMove):
    """Block b has the cells `cells[first[b]:first[b + 1]]`, and `shared[b, k]` says if they share a point of factor k.

    `acceptance` is each block's recent record during burn-in, when even those not `in_use` are tried now and then.
    """

    cdef Py_ssize_t n
    cdef const int* first
    cdef const int* cells
    cdef const int* shared
    cdef double* in_use
    cdef double* acceptance
    cdef double* sd
    cdef double* shared_curvature
    cdef double* slope
    cdef double* change

    def __init__(self, Link link, first, cells, shared):
        self.link, self.n = link, len(first) - 1
        self.first, self.cells, self.shared = self.hold_index(first), self.hold_index(cells), self.hold_index(shared)
        self.in_use, self.acceptance = self.keep("in_use", np.ones(self.n)), self.keep("acceptance", np.zeros(self.n))
        self.sd = self.keep("sd", np.zeros(len(cells)))
        self.shared_curvature = self.keep("shared_curvature", np.zeros(self.n))
        self.slope, self.change = self.scratch(np.diff(first).max()), self.scratch(np.diff(first).max())

    cdef void run(self, Step* step) noexcept nogil:
        cdef Py_ssize_t block
        cdef double change, rate
        for block in range(self.n):
            if not (self.in_use[block] or uniform(step.rng) < 2 * step.rate):
                continue
            rate = 0 if step.rate == 0 else fmax(step.rate, 0.03) if self.in_use[block] else 0.3
            if rate > 0:
                self.learn(block, 1 if self.sd[self.first[block]] == 0 else rate)
            elif self.sd[self.first[block]] == 0:
                continue
            change = self.propose(block, step)
            if accepts(step.rng, change):
                self.link.commit()
            else:
                self.link.discard()
            if rate > 0:
                change = 1 if change >= 0 else exp(change) if change < 0 else 0
                self.acceptance[block] += rate * (change - self.acceptance[block])

    cdef void learn(self, Py_ssize_t block, double rate) noexcept nogil:
        cdef const int* shared = self.shared + block * self.link.n_factor
        cdef const Point* point
        cdef double own, common = 0, unit
        cdef Py_ssize_t i, k, column
        for i in range(self.first[block], self.first[block + 1]):
            own, common = 1e-18, 0
            for k in range(self.link.row_start[self.cells[i]], self.link.row_start[self.cells[i] + 1]):
                column = self.link.column[k]
                point = self.link.points + (column >> 1)
                unit = point.per_size if column & 1 else point.per_count
                if shared[self.link.owner[column >> 1]]:
                    common += point.precision * unit * unit
                else:
                    own += point.precision * unit * unit + (0 if column & 1 else point.bend)
            self.sd[i] += rate * (1 / sqrt(own) - self.sd[i])
        self.shared_curvature[block] += rate * (common - self.shared_curvature[block])

    cdef double propose(self, Py_ssize_t block, Step* step) noexcept nogil:
        """Stage a change and return its log acceptance ratio. Partial sums are rounded, which spares the total.

        With gradients f before and g after a change t, the proposal's share of the log ratio is
        (f H^-1 f - g H^-1 g) / 2 - (f + g) t.
        """
        cdef const int* cells = self.cells + self.first[block]
        cdef const double* sd = self.sd + self.first[block]
        cdef Py_ssize_t n = self.first[block + 1] - self.first[block], i
        cdef double curvature = self.shared_curvature[block], total = 0, variance = 0, rounded = 0, pull
        cdef double change = 0.5 * self.measure(block, False)
        for i in range(n):
            self.change[i] = sd[i] * (sd[i] * self.slope[i] + normal(step.rng))
            total += self.change[i]
            variance += sd[i] * sd[i]
        pull = (sqrt(curvature) * normal(step.rng) - curvature * total) / (1 + curvature * variance)
        total = 0
        for i in range(n):
            self.change[i] += sd[i] * sd[i] * pull
            change -= self.slope[i] * self.change[i]
            total += self.change[i]
            self.link.add(cells[i], rint(total) - rounded)
            rounded = rint(total)
        change += self.link.log_ratio(1)
        if change == -INFINITY:
            return change
        change -= 0.5 * self.measure(block, True)
        for i in range(n):
            change -= self.slope[i] * self.change[i]
        return change

    cdef double measure(self, Py_ssize_t block, bint proposed) noexcept nogil:
        """Fill in the gradient g, and return g H^-1 g, split about its weighted mean so that no digits are lost."""
        cdef const double* sd = self.sd + self.first[block]
        cdef Py_ssize_t n = self.first[block + 1] - self.first[block], i
        cdef double variance = 0, mean = 0, squares = 0, gap
        for i in range(n):
            self.slope[i] = cell_slope(self.link, self.cells[self.first[block] + i], proposed)
            variance += sd[i] * sd[i]
            mean += sd[i] * sd[i] * self.slope[i]
        mean /= variance
        for i in range(n):
            gap = sd[i] * (self.slope[i] - mean)
            squares += gap * gap
        return squares + mean * mean * variance / (1 + self.shared_curvature[block] * variance)
