"""Moves one term of one model, with the true counts under each element stretched to follow it.

Given the counts, a large table pins its effects; given the effects, the counts are pinned. Only together can they
find the level that the sources leave open. Terms of other models follow too: counts and their system effect go up
as the coverage of a source goes down.

The term is proposed from its own prior, given an auxiliary observation of each element that is drawn about a gradient
step from where it stands (Titsias and Papaspiliopoulos, 2018). So any prior will do, and series are judged one by one.
"""

from libc.math cimport INFINITY, exp, floor, fmax, fmin, log, sqrt

from demest.sampler.counting cimport CountMove, draw_fraction, fraction_density
from demest.sampler.effects cimport Effects
from demest.sampler.link cimport Link, cell_slope, point_at
from demest.sampler.part cimport Step
from demest.sampler.variates cimport accepts, normal, uniform

import numpy as np


cdef class Lists:
    """For each element, a list of items."""

    cdef const int[::1] first, items

    def __init__(self, first, items):
        self.first, self.items = np.asarray(first, dtype=np.intc), np.asarray(items, dtype=np.intc)


cdef class Level(CountMove):
    """Each element has `cells`, the `points` whose means it moves, and `followers`: elements of `others`.

    Follower f is element `follower_element[f]` of `others[follower_model[f]]`, and moves by `pull[f]` for each unit.
    Listed point k moves as follower `point_follower[k]`, or as the term itself if that is -1. Listed cell k is
    multiplied by exp(`share[k]`) for each unit. Gradients are used if the series are `independent`.
    """

    cdef Effects driver
    cdef Lists cells, points, followers
    cdef int n_other
    cdef void** others
    cdef const int* follower_model
    cdef const int* follower_element
    cdef const int* point_follower
    cdef bint independent
    cdef double* frequency
    cdef double* information
    cdef double* share
    cdef double* pull
    cdef double* reach
    cdef double* precision
    cdef double* linear
    cdef double* auxiliary
    cdef double* gradient
    cdef double* fraction

    def __init__(self, Link link, Effects driver, others, cells, points, followers, follower_model, follower_element,
                 point_follower, bint independent):
        self.link, self.driver, self.independent = link, driver, independent
        self.others, self.n_other = self.hold_objects(others), len(others)
        self.cells, self.points, self.followers = Lists(*cells), Lists(*points), Lists(*followers)
        self.follower_model, self.follower_element = self.hold_index(follower_model), self.hold_index(follower_element)
        self.point_follower = self.hold_index(point_follower)
        self.frequency, self.information = self.keep("frequency", 0), self.keep("information", np.zeros(driver.size))
        self.share = self.keep("share", np.zeros(len(cells[1])))
        self.pull = self.keep("pull", np.zeros(len(follower_model)))
        self.reach = self.keep("reach", np.full(driver.n_series, 0.5))
        self.precision, self.linear = self.scratch(driver.size), self.scratch(driver.size)
        self.auxiliary, self.gradient = self.scratch(driver.size), self.scratch(driver.size)
        self.fraction = self.scratch(len(cells[1]))

    cdef void run(self, Step* step) noexcept nogil:
        cdef Py_ssize_t j
        if not uniform(step.rng) < self.frequency[0]:
            return
        self.driver.begin()
        for j in range(self.n_other):
            (<Effects> self.others[j]).begin()
        for j in range(self.driver.size):
            self.precision[j], self.gradient[j] = self.information[j] / self.reach[j % self.driver.n_series], 0
            if self.precision[j] > 0:
                self.gradient[j] = self.slope(j, 0, False)
                self.auxiliary[j] = (self.gradient[j] + sqrt(self.precision[j]) * normal(step.rng)) / self.precision[j]
            self.linear[j] = self.precision[j] * (self.driver.before[j] + self.auxiliary[j])
        self.driver.draw(self.precision, self.linear, step)
        for j in range(self.driver.n_series):
            self.judge(j, step)
        self.driver.end()
        for j in range(self.n_other):
            (<Effects> self.others[j]).end()

    cdef void judge(self, Py_ssize_t series, Step* step) noexcept nogil:
        cdef Py_ssize_t n = self.driver.n_series, n_row = self.driver.size // n, row, f, j
        cdef double change = 0
        for row in range(n_row):
            change += self.stage(row * n + series, step)
        change += self.link.log_ratio(1)
        for row in range(n_row if change > -INFINITY else 0):
            change += self.reverse(row * n + series)
        cdef bint accepted = accepts(step.rng, change)
        if accepted:
            self.link.commit()
            for row in range(n_row):
                j = row * n + series
                for f in range(self.followers.first[j], self.followers.first[j + 1]):
                    (<Effects> self.others[self.follower_model[f]]).shift(self.follower_element[f],
                                                                          self.pull[f] * self.moved(j))
        else:
            self.link.discard()
            self.driver.revert_series(series)
        if step.rate > 0:
            change = exp(2 * sqrt(step.rate) * (accepted - (0.55 if self.independent else 0.4)))
            self.reach[series] = fmax(1e-6, fmin(100, self.reach[series] * change))

    cdef inline double moved(self, Py_ssize_t j) noexcept nogil:
        return self.driver.effect[j] - self.driver.before[j]

    cdef double stage(self, Py_ssize_t j, Step* step) noexcept nogil:
        """Stage one element's change, and return the part of the log ratio that can be known already."""
        cdef double by = self.moved(j), total = 0, product = 1, slope, count, fraction, stretched
        cdef Py_ssize_t k, f, cell
        for k in range(self.cells.first[j], self.cells.first[j + 1]):
            cell = self.cells.items[k]
            count, slope = self.link.counts[cell], cell_slope(self.link, cell, False)
            fraction = draw_fraction(slope, step)
            stretched = (count + 0.5 + fraction) * exp(self.share[k] * by)
            self.fraction[k] = stretched - floor(stretched) - 0.5
            if floor(stretched) != count:
                self.link.add(cell, floor(stretched) - count if stretched < 1e15 else -INFINITY)
            total += self.share[k] * by
            product *= fraction_density(slope, fraction)
            if not 1e-100 < product < 1e100:
                total, product = total - log(product), 1
        for k in range(self.points.first[j], self.points.first[j + 1]):
            f = self.point_follower[k]
            self.link.add_to_point(self.points.items[k], 0, 0, by if f < 0 else self.pull[f] * by)
        for f in range(self.followers.first[j], self.followers.first[j + 1]):
            if self.pull[f] != 0:
                total += (<Effects> self.others[self.follower_model[f]]).log_prior(self.follower_element[f],
                                                                                   self.pull[f] * by)
                total -= (<Effects> self.others[self.follower_model[f]]).log_prior(self.follower_element[f], 0)
        return total - log(product)

    cdef double reverse(self, Py_ssize_t j) noexcept nogil:
        """The rest of the log ratio: the fractions and the auxiliary observation, seen from the new state."""
        cdef double total = 0, product = 1, by = self.moved(j), old = self.gradient[j], new
        cdef Py_ssize_t k
        for k in range(self.cells.first[j], self.cells.first[j + 1]):
            product *= fraction_density(cell_slope(self.link, self.cells.items[k], True), self.fraction[k])
            if not 1e-100 < product < 1e100:
                total, product = total + log(product), 1
        if self.precision[j] > 0:
            new = self.slope(j, by, True)
            total += new * (self.auxiliary[j] - by) - old * self.auxiliary[j]
            total -= 0.5 * (new * new - old * old) / self.precision[j]
        return total + log(product)

    cdef double slope(self, Py_ssize_t j, double by, bint proposed) noexcept nogil:
        """Of the log density along one element's path, with the Jacobian and without the term's own prior."""
        cdef double total = 0, count
        cdef Py_ssize_t k, f, cell
        if not self.independent:
            return 0
        for k in range(self.cells.first[j], self.cells.first[j + 1]):
            cell = self.cells.items[k]
            count = self.link.counts[cell]
            if proposed and self.link.staged_at[cell]:
                count += self.link.amount[self.link.staged_at[cell] - 1]
            total += self.share[k] * (1 + (count + 0.5) * cell_slope(self.link, cell, proposed))
        for k in range(self.points.first[j], self.points.first[j + 1]):
            f = self.point_follower[k]
            total += point_at(self.link, self.points.items[k], proposed).slope_mean * (1 if f < 0 else self.pull[f])
        for f in range(self.followers.first[j], self.followers.first[j + 1]):
            if self.pull[f] != 0:
                total += self.pull[f] * (<Effects> self.others[self.follower_model[f]]).prior_slope(
                    self.follower_element[f], self.pull[f] * by)
        return total
