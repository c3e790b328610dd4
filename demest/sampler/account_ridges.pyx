"""Scales many flows at once, while the effects of the models that see them move to match.

Where data say little about a level, each flow is pinned by its model and the model by thousands of flows. This move
takes both along the ridge. A count k is first made continuous, k + u, and then multiplied. Were u uniform, rounding
would add noise from every cell and the move would fail, so u leans as the density does between k - 1/2 and k + 1/2.
"""

from libc.math cimport exp, floor, fmax, fmin, log, sqrt

from demest.sampler.account_shift cimport Shift
from demest.sampler.variates cimport accepts, normal, uniform

import numpy as np


cdef class Ridges(Part):
    """See `demest.account.ridges.RidgePlan`. Moves take place while the link is open."""

    def __init__(self, Link link, shifts, plan):
        self.link, self.n_ridge, self.visits = link, len(plan.stride), self.hold(plan.visits)
        self.is_thin = self.hold_index(plan.is_thin)
        self.shifts, self.n_shift = self.hold_objects(shifts), len(shifts)
        self.first_cycle, self.cycles = self.hold_index(plan.first_cycle), self.hold_index(plan.cycles)
        self.first_entry, self.entries = self.hold_index(plan.first_entry), <const Entry*> self.hold_index(plan.entries)
        self.first_shape, self.shaped = self.hold_index(plan.first_shape), <const Entry*> self.hold_index(plan.shaped)
        self.leads, self.shapes = self.hold_index(plan.leads), self.hold(plan.shapes)
        self.stride, self.n_tuned = self.keep("stride", plan.stride), self.keep("n_tuned", np.zeros(self.n_ridge))
        self.fraction, self.sent = self.scratch(len(plan.leads)), self.scratch(len(plan.leads))
        n_point = link.n_point if self.n_ridge else 0
        self.old_points, self.old_places = <Point*> self.scratch(n_point * sizeof(Point) // 8), <int*> self.scratch(n_point)

    cdef void run(self, bint thin_only, double share, Step* step) noexcept nogil:
        """Each ridge gets this share of its visits."""
        cdef Py_ssize_t i
        cdef double due = uniform(step.rng), distance
        cdef bint accepted
        for i in range(self.n_ridge):
            due += share * (self.is_thin[i] if thin_only else self.visits[i])
            while due >= 1:
                due -= 1
                # Steps of about one size go further than normal ones (Yang and Rodriguez, 2013).
                distance = self.stride[i] * (0.3 * normal(step.rng) + (0.95 if uniform(step.rng) < 0.5 else -0.95))
                accepted = self.move(i, distance, step)
                if step.rate > 0:
                    self.n_tuned[i] += 1
                    self.stride[i] = fmin(0.5, self.stride[i] * exp((accepted - 0.35) / sqrt(self.n_tuned[i] + 2)))
        for i in range(self.n_shift):
            (<Shift> self.shifts[i]).flush()

    cdef double tilt(self, Py_ssize_t cycle) noexcept nogil:
        """The slope of the density of u, which is 1 + tilt (u - 1/2). Any function of the state would be valid."""
        self.link.add(self.leads[2 * cycle], 1)
        if self.leads[2 * cycle + 1] != self.leads[2 * cycle]:
            self.link.add(self.leads[2 * cycle + 1], 1)
        self.link.measure()
        self.link.discard()
        return fmax(-1.5, fmin(1.5, self.link.slope))

    cdef bint move(self, Py_ssize_t ridge, double distance, Step* step) noexcept nogil:
        cdef const int* cycles = self.cycles + self.first_cycle[ridge]
        cdef double* counts = self.link.counts
        cdef Py_ssize_t n = self.first_cycle[ridge + 1] - self.first_cycle[ridge], n_change, i, k
        cdef double factor = exp(distance), total = n * distance, product = 1, tilt, count, u, edge
        for i in range(n):
            tilt, u = self.tilt(cycles[i]), uniform(step.rng)
            edge = 1 - 0.5 * tilt
            u = 2 * u / (edge + sqrt(edge * edge + 2 * tilt * u))
            product = multiplied(product, 1 / (edge + tilt * u), &total)
            count = fmin(counts[self.leads[2 * cycles[i]]], counts[self.leads[2 * cycles[i] + 1]])
            u = (count + u) * factor
            self.sent[i], self.fraction[i] = floor(u) - count, u - floor(u)
        for i in range(n):
            if self.sent[i]:
                for k in range(self.first_entry[cycles[i]], self.first_entry[cycles[i] + 1]):
                    self.link.add(self.entries[k].index, self.sent[i] * self.entries[k].amount)
        for k in range(self.first_shape[ridge], self.first_shape[ridge + 1]):
            total += (<Shift> self.shifts[self.shaped[k].index]).propose(self.link, self.shapes + self.shaped[k].amount,
                                                                         distance)
        total += self.link.log_ratio(1)
        if not total > -1e300:
            self.link.discard()
            return False

        # The reverse needs the tilts at the new state, so go there, and keep the way back.
        n_change = self.link.n_change
        for k in range(n_change):
            self.old_places[k] = self.link.changes[k].point
            self.old_points[k] = self.link.points[self.old_places[k]]
        self.link.commit()
        for i in range(n):
            product = multiplied(product, 1 + self.tilt(cycles[i]) * (self.fraction[i] - 0.5), &total)
        if accepts(step.rng, total + log(product)):
            for k in range(self.first_shape[ridge], self.first_shape[ridge + 1]):
                (<Shift> self.shifts[self.shaped[k].index]).accept()
            return True
        for k in range(n_change):
            self.link.points[self.old_places[k]] = self.old_points[k]
        for i in range(n):
            for k in range(self.first_entry[cycles[i]], self.first_entry[cycles[i] + 1]):
                counts[self.entries[k].index] -= self.sent[i] * self.entries[k].amount
        return False


cdef inline double multiplied(double product, double factor, double* log_total) noexcept nogil:
    """A running product that is emptied into a sum of logs before it can overflow."""
    product *= factor
    if 1e-100 < product < 1e100:
        return product
    log_total[0] += log(product)
    return 1
