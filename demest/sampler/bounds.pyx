"""Cells with bounds on eta. Those close to a bound are pinned: they do not follow their mean or the noise.

The target is the unbounded density cut off at the bounds. A cell whose bounds are equal is known exactly.
"""

from libc.math cimport INFINITY, fmax, fmin, log, sqrt

from demest.sampler.cells cimport Cells
from demest.sampler.kernel_types cimport Span
from demest.sampler.kernels cimport kernels
from demest.sampler.part cimport Step
from demest.sampler.variates cimport accepts, exponential, normal, uniform

import numpy as np

# Cells are pinned within this many posterior standard deviations of a bound.
cdef double NEAR = 4


cdef class BoundedCells(Cells):
    """`lower` and `upper` are for each cell. Those marked `idle` have no data, and meet their bounds only when stored.

    If the likelihood itself ends at the bounds, anchors must be `confined`, and are then plain running means.
    """

    cdef const double* lower
    cdef const double* upper
    cdef const int* idle
    cdef double* pinned
    cdef double* spread
    cdef bint confined

    def __init__(self, likelihood, noise, eta, mu, run_length, changing=False, *, lower, upper, idle, confined=False):
        super().__init__(likelihood, noise, np.clip(eta, lower, upper), mu, run_length, changing)
        self.lower, self.upper, self.idle = self.hold(lower), self.hold(upper), self.hold_index(idle)
        self.confined = confined
        self.pinned, self.spread = self.keep("pinned", lower == upper), self.keep("spread", np.zeros(self.n))

    cdef void remainder(self, Py_ssize_t first, Span* cells, const double* value, double* out) noexcept nogil:
        cdef Py_ssize_t i, at
        Cells.remainder(self, first, cells, value, out)
        for i in range(cells.n):
            at = first + i
            if not (self.pinned[at] or self.idle[at] or self.lower[at] <= cells.anchor[i] + value[i] <= self.upper[at]):
                out[i] = -INFINITY

    cdef void set_shares(self, Py_ssize_t first, Span* cells) noexcept nogil:
        cdef Py_ssize_t i
        Cells.set_shares(self, first, cells)
        for i in range(cells.n):
            cells.share[i] *= 1 - self.pinned[first + i]

    cdef void carry(self, Py_ssize_t first, Span* cells, double old_variance, double* out) noexcept nogil:
        cdef Py_ssize_t i
        Cells.carry(self, first, cells, old_variance, out)
        for i in range(cells.n):
            if self.pinned[first + i]:
                out[i] = cells.value[i]

    cdef double log_marginal(self) noexcept nogil:
        cdef Py_ssize_t first = 0, i
        cdef Span cells
        cdef const double* pulls
        cdef double total = 0, n_pinned = 0, squares = 0, pinned, gap
        while first < self.n:
            cells, pulls = self.span(first), self.carried + first
            for i in range(cells.n):
                pinned, gap = self.pinned[first + i], cells.value[i] - cells.mean[i]
                self.work[0][i], self.work[1][i] = (1 - pinned) * cells.weight[i], (1 - pinned) * pulls[i]
                n_pinned += pinned
                squares += pinned * gap * gap
            total += kernels().noise_marginal(cells.n, self.variance(), self.work[0], self.work[1])
            first += cells.n
        return total - 0.5 * (n_pinned * log(self.variance()) + squares / self.variance())

    cdef void propose(self, Py_ssize_t first, Span* cells, Step* step, double* out, double* log_ratio) noexcept nogil:
        """Exact draws from the surrogate conditional, cut off at the bounds; one time in four, twice as wide."""
        cdef double variance, centre, sd, old, new, widen
        cdef Py_ssize_t i, at
        for i in range(cells.n):
            at = first + i
            out[i], log_ratio[i] = cells.value[i], 0
            if self.lower[at] == self.upper[at]:
                continue
            variance = 1 / (1 / self.variance() + cells.weight[i])
            centre = cells.mean[i] + variance * (cells.slope[i] - cells.weight[i] * cells.mean[i])
            widen = 2 if uniform(step.rng) < 0.25 and not step.settling else 1
            sd = widen * sqrt(variance)
            if self.idle[at]:
                new = normal(step.rng)
            else:
                new = truncated_normal((self.lower[at] - cells.anchor[i] - centre) / sd,
                                       (self.upper[at] - cells.anchor[i] - centre) / sd, step)
            old = (cells.value[i] - centre) / sd
            out[i], log_ratio[i] = centre + sd * new, 0.5 * (widen * widen - 1) * (old * old - new * new)

    cdef void refresh(self, Py_ssize_t first, Span* cells, Step* step) noexcept nogil:
        cdef double** work = self.work
        cdef Py_ssize_t i
        self.propose(first, cells, step, work[0], work[1])
        self.likelihood.remainder(first, cells, cells.value, work[2])
        self.likelihood.remainder(first, cells, work[0], work[3])
        for i in range(cells.n):
            if accepts(step.rng, work[1][i] + work[3][i] - work[2][i]):
                cells.value[i] = work[0][i]

    cdef void settle(self, Py_ssize_t first, Span* cells, Step* step) noexcept nogil:
        self.propose(first, cells, step, cells.value, self.work[0])

    cdef void learn(self, Py_ssize_t first, Span* cells, Step* step) noexcept nogil:
        cdef double* usual = self.work[6]
        cdef double room, floor, move, most
        cdef Py_ssize_t i, at
        for i in range(cells.n):
            at = first + i
            self.spread[at] += step.rate * (cells.value[i] * cells.value[i] - self.spread[at])
            room = fmax(0, fmin(cells.anchor[i] - self.lower[at], self.upper[at] - cells.anchor[i]))
            floor = 1 / (1 / self.variance() + cells.weight[i])
            self.pinned[at] = not self.idle[at] and room * room <= NEAR * NEAR * fmax(self.spread[at], floor)
            usual[i] = cells.anchor[i] + step.rate * cells.value[i]
        Cells.learn(self, first, cells, step)
        if self.confined:
            for i in range(cells.n):
                move = usual[i] - cells.anchor[i]
                cells.anchor[i] += move
                cells.value[i] -= move
                cells.mean[i] -= move
                # The slope is infinite at the bound, so one draw near it could tilt the surrogate for good.
                most = 0.5 * sqrt(cells.weight[i] + 1 / self.variance())
                cells.tilt[i] = fmax(-most, fmin(most, cells.tilt[i]))
            self.expand_run(first, cells)

    cdef void prepare_draw(self, Step* step) noexcept nogil:
        cdef double sd = self.noise.value[0], mu, eta
        cdef Py_ssize_t i
        Cells.prepare_draw(self, step)
        for i in range(self.n):
            eta = self.all.anchor[i] + self.all.value[i]
            if self.idle[i]:
                mu = self.all.anchor[i] + self.all.mean[i]
                eta = mu + sd * truncated_normal((self.lower[i] - mu) / sd, (self.upper[i] - mu) / sd, step)
            elif self.lower[i] < eta < self.upper[i]:
                continue
            eta = fmin(fmax(eta, self.lower[i]), self.upper[i])
            self.likelihood.parameter(i, 1, &eta, self.stored + i, step)


cdef double truncated_normal(double lower, double upper, Step* step) noexcept nogil:
    """A standard normal between two limits, by rejection from a normal, a uniform or an exponential (Robert, 1995)."""
    cdef double x, rate, nearest
    if not lower < upper:
        return lower
    if upper < 0:
        return -truncated_normal(-upper, -lower, step)
    nearest = fmax(lower, 0)
    while True:
        if (upper - lower) * (nearest + 1) < 2:
            x = lower + (upper - lower) * uniform(step.rng)
            if accepts(step.rng, 0.5 * (nearest - x) * (nearest + x)):
                return x
        elif lower < 0:
            x = normal(step.rng)
            if lower <= x <= upper:
                return x
        else:
            rate = lower + 2 / (lower + sqrt(lower * lower + 4))
            x = lower + exponential(step.rng) / rate
            if x <= upper and accepts(step.rng, -0.5 * (x - rate) * (x - rate)):
                return x
