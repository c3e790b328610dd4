"""Flows as coordinates of a glide, measured against their own models, so that they follow when those models move.

A flow's value is its count plus a half. At coordinate w it is level * rate * soft(1 + sd w / 2)^2, where
sd^2 = 1 / expected value + spread^2, and soft(x) = (x + sqrt(x^2 + softness)) / 2 keeps it above zero without a wall.
Were sd held at its usual size, a rate could go only as far as the hundreds of flows that it scales would let it.

The stocks follow. A pool's ins are then scaled to match its outs. The log of that factor goes into the pool's free
effect if it has one, and otherwise it is an auxiliary normal variable.
"""

from libc.math cimport INFINITY, exp, fmax, fmin, log, sqrt
from libc.string cimport memcpy, memset

from demest.sampler.glide_surfaces cimport Surface
from demest.sampler.kernels cimport kernels
from demest.sampler.variates cimport normal

import numpy as np

cdef enum:
    ARC, TAIL, HEAD  # the columns of `stocks`

# The softness, times the usual value. The map then bends within the first person.
cdef double SOFT = 1


cdef class Flows(Coordinates):
    """See `demest.account.glide.GlidePlan`. `slack` has the free effects of the pools, or is None."""

    def __init__(self, Link link, surfaces, plan, Effects slack):
        cdef Py_ssize_t n = len(plan.flows)
        self.link, self.slack, self.surfaces, self.n_surface = link, slack, self.hold_objects(surfaces), len(surfaces)
        self.n_candidate, self.n_pool, self.n_node, self.n_stock = n, len(plan.elements), plan.n_node, len(plan.stocks)
        self.candidates, self.stocks = <const Candidate*> self.hold_index(plan.flows), self.hold_index(plan.stocks)
        self.elements = self.hold_index(plan.elements)
        self.allocate(n, n, 1)
        self.usual = <Usual*> self.keep("usual", np.zeros(n * sizeof(Usual) // 8))
        self.is_chosen = self.keep("is_chosen", np.zeros(n))
        self.listed_at, self.first = <int*> self.scratch(n), <int*> self.scratch(self.n_surface + 1)
        self.flows = <Candidate*> self.scratch((n + 1) * sizeof(Candidate) // 8)
        self.level, self.poisson, self.sd = self.scratch(n), self.scratch(n), self.scratch(n)
        self.root, self.reach = self.scratch(n), self.scratch(n)
        self.value, self.slope = self.scratch(n), self.scratch(n)
        self.softness, self.by_log, self.by_variance = self.scratch(n), self.scratch(n), self.scratch(n)
        self.guides, self.one = <Guide*> self.scratch(n * sizeof(Guide) // 8), 1
        self.pools = <Pool*> self.scratch((self.n_pool + 1) * sizeof(Pool) // 8)
        self.shift, self.by_side = self.scratch(self.n_pool + 1), self.scratch(2 * self.n_pool + 2)
        self.counts, self.slopes, self.at_node = self.scratch(link.n), self.scratch(link.n), self.scratch(self.n_node)

    cdef void learn_usual(self, double rate) noexcept nogil:
        """The surfaces must have begun."""
        cdef Usual* usual
        cdef void* surface
        cdef Py_ssize_t i
        cdef const int* stock
        cdef double* least = self.at_node
        cdef double size, base, fewest
        for i in range(self.n_node):
            least[i] = INFINITY
        for i in range(self.n_stock - 1, -1, -1):
            stock = self.stocks + 3 * i
            least[stock[<int> TAIL]] = fmin(self.link.counts[stock[<int> ARC]], least[stock[<int> HEAD]])
        for i in range(self.n_candidate):
            usual, surface = self.usual + i, self.surfaces[self.candidates[i].surface]
            size = (<Surface> surface).size[self.candidates[i].point]
            base = (<Surface> surface).base[self.candidates[i].point]
            usual.expected += rate * (size * base + 0.5 - usual.expected)
            usual.level += rate * (size + 0.5 / base - usual.level)
            usual.noise += rate * (1 / usual.expected + (<Surface> surface).spread ** 2 - usual.noise)
            fewest = 2 + fmin(least[self.candidates[i].head], least[self.candidates[i].tail])
            usual.hazard += rate * (1 / (fewest * fewest) - usual.hazard)
            usual.guided += rate * (self.guide_of(i).rate[0] / (size * base + 0.5) - usual.guided)

    cdef Guide guide_of(self, Py_ssize_t i) noexcept nogil:
        if self.candidates[i].guide < 0:
            return Guide(&self.one, &self.unused, self.usual[i].guided)
        cdef const Candidate* guide = self.candidates + self.candidates[i].guide
        cdef void* surface = self.surfaces[guide.surface]
        return Guide((<Surface> surface).base + guide.point, (<Surface> surface).slope_mean + guide.point,
                     self.usual[i].guided)

    cdef void gather(self) noexcept nogil:
        """List the flows that glide, and set the counts to the link's."""
        cdef Py_ssize_t i, k
        self.n = 0
        memset(self.first, 0, (self.n_surface + 1) * sizeof(int))
        for i in range(self.n_candidate):
            self.listed_at[i] = self.n if self.is_chosen[i] else -1
            if self.is_chosen[i]:
                self.flows[self.n], self.level[self.n] = self.candidates[i], self.usual[i].level
                self.softness[self.n], self.mass[self.n] = SOFT / self.usual[i].expected, fmax(1, self.stiffness[i])
                self.guides[self.n] = self.guide_of(i)
                self.first[self.candidates[i].surface + 1] += 1
                self.n += 1
        for k in range(self.n_surface):
            self.first[k + 1] += self.first[k]
        memcpy(self.counts, self.link.counts, self.link.n * sizeof(double))

    cdef void draw_shifts(self, Step* step) noexcept nogil:
        """Describe the pools as they stand. A shift that goes into a free effect starts at 0."""
        cdef const Candidate* flow
        cdef Pool* pool
        cdef Py_ssize_t i
        memset(self.pools, 0, (self.n_pool + 1) * sizeof(Pool))
        memset(self.shift, 0, self.n_pool * sizeof(double))
        for i in range(self.n_candidate):
            flow = self.candidates + i
            if self.is_chosen[i]:
                self.pools[flow.side >> 1].balance += (self.link.counts[flow.arc] + 0.5) * (1 if flow.side & 1 else -1)
                self.pools[flow.side >> 1].total += (flow.side & 1) / self.usual[i].noise
        for i in range(self.n_pool):
            pool = self.pools + i
            if self.slack is not None:
                pool.centre = -self.slack.term.error[self.elements[i]]
                pool.variance = self.slack.term.scales.value[0] ** 2 * self.slack.term.relative[self.elements[i]]
            elif pool.total:
                pool.variance = 1 / pool.total
                self.shift[i] = sqrt(pool.variance) * normal(step.rng)

    cdef void begin(self) noexcept nogil:
        """From the values and the shifts."""
        cdef const double* base
        cdef Py_ssize_t i, k, side
        cdef double soft, spread
        for k in range(self.n_surface):
            base, spread = (<Surface> self.surfaces[k]).base, (<Surface> self.surfaces[k]).spread
            for i in range(self.first[k], self.first[k + 1]):
                side, soft = self.flows[i].side, sqrt(self.value[i] / (self.level[i] * base[self.flows[i].point]))
                if side & 1 and self.slack is None:
                    soft *= exp(-0.5 * self.shift[side >> 1])
                self.position[i] = 2 * (soft - 0.25 * self.softness[i] / soft - 1)
                self.position[i] /= sqrt(self.guides[i].guided / self.guides[i].rate[0] + spread * spread)

    cdef void place(self) noexcept nogil:
        cdef const Candidate* flows = self.flows
        cdef double* value = self.value
        cdef double* counts = self.counts
        cdef double* by_side = self.by_side
        cdef const double* base
        cdef Py_ssize_t i, k, first
        memset(by_side, 0, (2 * self.n_pool + 2) * sizeof(double))
        for i in range(self.n):
            self.poisson[i] = self.guides[i].guided / self.guides[i].rate[0]
        for k in range(self.n_surface):
            first, base = self.first[k], (<Surface> self.surfaces[k]).base
            kernels().flow_sizes(self.first[k + 1] - first, (<Surface> self.surfaces[k]).spread, self.position + first,
                                 self.poisson + first, self.softness + first, self.level + first, self.sd + first,
                                 self.root + first, self.reach + first, value + first)
            for i in range(first, self.first[k + 1]):
                value[i] *= base[flows[i].point]
                by_side[flows[i].side] += value[i]
        self.scale_ins()
        for i in range(self.n):
            value[i] *= by_side[flows[i].side]
            counts[flows[i].arc] = value[i] - 0.5
        self.carry()

    cdef void scale_ins(self) noexcept nogil:
        """Turn `by_side` from the sum of each side into the factor that it needs, and set the shifts."""
        cdef double* by_side = self.by_side
        cdef Py_ssize_t i
        for i in range(self.n_pool):
            self.shift[i] = 1
            if self.pools[i].total:
                self.pools[i].total = by_side[2 * i] + self.pools[i].balance
                self.shift[i] = self.pools[i].total / by_side[2 * i + 1]
            by_side[2 * i], by_side[2 * i + 1] = 1, self.shift[i]
        by_side[2 * self.n_pool] = 1
        kernels().log(self.n_pool, self.shift, self.shift)
        if self.slack is not None:
            for i in range(self.n_pool):
                self.slack.change[self.elements[i]] = self.shift[i]
            self.slack.table.clear()
            self.slack.add_to_table()
            self.slack.table.add_to_points()
            self.slack.table.surface.set_bases()

    cdef void pull(self) noexcept nogil:
        """Also pass on to the surfaces the slopes that their parameters have through the flows."""
        cdef const Candidate* flows = self.flows
        cdef const double* value = self.value
        cdef double* by_log = self.by_log
        cdef double* by_side = self.by_side
        cdef double* slope_mean
        cdef double* slope_spread
        cdef const Pool* pool
        cdef Py_ssize_t i, k, first, n
        cdef double by_shift, spread
        memset(by_side, 0, (2 * self.n_pool + 2) * sizeof(double))
        for i in range(self.n):
            by_log[i] = self.slope[i] * value[i] + 1
            by_side[flows[i].side] += by_log[i]
        if self.slack is not None:
            self.slack.table.sum_slopes()
            self.slack.sum_slopes()
        for i in range(self.n_pool):
            pool = self.pools + i
            if pool.total:
                by_shift = by_side[2 * i + 1] + (pool.centre - self.shift[i]) / pool.variance
                by_shift += self.slack.slope[self.elements[i]] if self.slack is not None else 0
                by_side[2 * i], by_side[2 * i + 1] = (by_shift - 1) / pool.total, -by_shift / pool.total
        by_side[2 * self.n_pool] = 0
        for k in range(self.n_surface):
            first, n = self.first[k], self.first[k + 1] - self.first[k]
            slope_mean, spread = (<Surface> self.surfaces[k]).slope_mean, (<Surface> self.surfaces[k]).spread
            for i in range(first, first + n):
                by_log[i] += by_side[flows[i].side] * value[i]
                slope_mean[flows[i].point] += by_log[i]
            kernels().flow_forces(n, self.position + first, self.sd + first, self.root + first, self.reach + first,
                                  by_log + first, self.force + first, self.squares + first, self.by_variance + first)
            slope_spread = &(<Surface> self.surfaces[k]).slope_spread
            slope_spread[0] += 2 * spread * spread * kernels().sum(n, self.by_variance + first)
        for i in range(self.n):
            self.guides[i].slope[0] -= self.poisson[i] * self.by_variance[i]

    cdef double log_density(self) noexcept nogil:
        cdef const Pool* pool
        cdef Py_ssize_t i
        for i in range(self.n):
            self.by_log[i] = self.value[i] * self.sd[i] / self.reach[i]
        kernels().log(self.n, self.by_log, self.by_log)
        cdef double total = kernels().sum(self.n, self.by_log)
        for i in range(self.n_pool):
            pool = self.pools + i
            if pool.total:
                total -= log(pool.total) + 0.5 * (self.shift[i] - pool.centre) ** 2 / pool.variance
        return total

    cdef void carry(self) noexcept nogil:
        """Set the stocks from the flows."""
        cdef const Candidate* flows = self.flows
        cdef const double* before = self.link.counts
        cdef double* counts = self.counts
        cdef double* at_node = self.at_node
        cdef const int* stock
        cdef double change
        cdef Py_ssize_t i
        memset(at_node, 0, self.n_node * sizeof(double))
        for i in range(self.n):
            change = counts[flows[i].arc] - before[flows[i].arc]
            at_node[flows[i].head] += change
            at_node[flows[i].tail] -= change
        for i in range(self.n_stock):
            stock = self.stocks + 3 * i
            change = at_node[stock[<int> TAIL]]
            counts[stock[<int> ARC]] = before[stock[<int> ARC]] + change
            at_node[stock[<int> HEAD]] += change

    cdef void carry_back(self) noexcept nogil:
        """Give each flow its own slope plus those of the stocks that follow it."""
        cdef const Candidate* flows = self.flows
        cdef const double* slopes = self.slopes
        cdef double* at_node = self.at_node
        cdef const int* stock
        cdef Py_ssize_t i
        memset(at_node, 0, self.n_node * sizeof(double))
        for i in range(self.n_stock - 1, -1, -1):
            stock = self.stocks + 3 * i
            at_node[stock[<int> TAIL]] = slopes[stock[<int> ARC]] + at_node[stock[<int> HEAD]]
        for i in range(self.n):
            self.slope[i] = slopes[flows[i].arc] + at_node[flows[i].head] - at_node[flows[i].tail]

    cdef bint is_allowed(self) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.link.n):
            if not self.link.lower[i] <= self.counts[i] <= self.link.upper[i]:
                return False
        return True

    cdef void end(self, bint accepted) noexcept nogil:
        if not accepted:
            return
        memcpy(self.link.counts, self.counts, self.link.n * sizeof(double))
        if self.slack is not None:
            self.slack.add_to_errors()

    cdef void learn(self, double rate, double n_pull) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.n_candidate):
            if self.listed_at[j] >= 0:
                self.stiffness[j] += rate * (fmin(self.squares[self.listed_at[j]] / n_pull, 10 * self.stiffness[j])
                                             - self.stiffness[j])
