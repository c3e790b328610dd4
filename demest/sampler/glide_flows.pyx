"""Flows as coordinates of a glide, measured against their own models, so that they follow when those models move.

A flow with coordinate w has count + 1 = level * rate * (1 + sd w / 2)^2, where sd^2 = 1 / usual count + spread^2. The
stocks follow. A pool's ins are then scaled to match its outs. The log of that factor goes into the pool's free effect
if it has one, and otherwise it is an auxiliary normal variable.

Counts are made continuous by adding fractions, which lean as the density does, and are rounded at the end. In a pool,
the fractions belong to running totals of outs less ins, so that rounding keeps it balanced. The totals run along
cohorts too, so that fractions do not pile up in the stocks, which a census may know to within a few people.
"""

from libc.math cimport INFINITY, NAN, exp, expm1, fabs, fmax, fmin, log, log1p, rint, sqrt
from libc.string cimport memcpy, memset

from demest.sampler.glide_surfaces cimport Surface
from demest.sampler.variates cimport normal, uniform

import numpy as np

cdef enum:
    # The columns of `candidates`. The first three are also those of `stocks`.
    ARC, TAIL, HEAD, POOL, IS_IN, SURFACE, POINT, EARLIER, N_COLUMN

# Rounding a flow of variance v adds noise to the log density, with a variance in proportion to 1 / v^2. The smallest
# flows stay behind, so that the sum of those is within this.
cdef double ROUNDING = 4, LEAST_VARIANCE = 2
# Data narrow a flow by its stiffness, but rounding along cohorts hides most of that. This power was found by trial.
cdef double FELT = 0.3


cdef class Flows(Coordinates):
    """See `demest.account.glide.GlidePlan`. `slack` has the free effects of the pools, or is None."""

    def __init__(self, Link link, surfaces, plan, Effects slack):
        cdef Py_ssize_t n = len(plan.flows)
        self.link, self.slack, self.surfaces = link, slack, self.hold_objects(surfaces)
        self.n_candidate, self.n_pool, self.n_node, self.n_stock = n, len(plan.elements), plan.n_node, len(plan.stocks)
        self.candidates, self.stocks = self.hold_index(plan.flows), self.hold_index(plan.stocks)
        self.elements = self.hold_index(plan.elements)
        self.allocate(n, n, 1)
        self.level, self.expected = self.keep("level", np.zeros(n)), self.keep("expected", np.zeros(n))
        self.noise, self.is_chosen = self.keep("noise", np.zeros(n)), self.keep("is_chosen", np.zeros(n))
        self.listed_at = <int*> self.scratch(n // 2 + 1)
        self.flows = <Flow*> self.scratch(n * sizeof(Flow) // 8)
        self.pools = <Pool*> self.scratch(self.n_pool * sizeof(Pool) // 8)
        self.counts, self.slopes, self.at_node = self.scratch(link.n), self.scratch(link.n), self.scratch(self.n_node)

    cdef void choose(self, double rate) noexcept nogil:
        """Learn the constants of the map, and which flows are large enough. The surfaces must have begun."""
        cdef const int* row
        cdef void* surface
        cdef Py_ssize_t i
        cdef double size, base, spread, least = LEAST_VARIANCE, total = INFINITY
        cdef double* variance = self.force
        for i in range(self.n_candidate):
            row = self.candidates + N_COLUMN * i
            surface, spread = self.surfaces[row[<int> SURFACE]], (<Surface> self.surfaces[row[<int> SURFACE]]).spread
            size, base = (<Surface> surface).size[row[<int> POINT]], (<Surface> surface).base[row[<int> POINT]]
            self.expected[i] += rate * (size * base + 1 - self.expected[i])
            self.level[i] += rate * (size + 1 / base - self.level[i])
            self.noise[i] += rate * (1 / self.expected[i] + spread * spread - self.noise[i])
            variance[i] = self.noise[i] * self.expected[i] * self.expected[i] / fmax(1, self.stiffness[i]) ** FELT
        while total > ROUNDING:
            total, least = 0, 1.15 * least
            for i in range(self.n_candidate):
                self.is_chosen[i] = variance[i] >= least
                total += 1 / (variance[i] * variance[i]) if variance[i] >= least else 0

    cdef void gather(self) noexcept nogil:
        """List the flows that glide, and set the counts to the link's. A pool with no ins to scale stays behind."""
        cdef const int* row
        cdef Flow* flow
        cdef void* surface
        cdef Py_ssize_t i, k
        for k in range(self.n_pool):
            self.pools[k] = Pool(self.elements[k], 0, 0, 0, 0, 0, 0)
        for i in range(self.n_candidate):
            row = self.candidates + N_COLUMN * i
            if self.is_chosen[i] and row[<int> IS_IN]:
                self.pools[row[<int> POOL]].total += 1 / self.noise[i]
        self.n = 0
        for i in range(self.n_candidate):
            row, flow = self.candidates + N_COLUMN * i, self.flows + self.n
            self.listed_at[i] = -1
            if not self.is_chosen[i] or row[<int> POOL] >= 0 and self.pools[row[<int> POOL]].total == 0:
                continue
            surface, k = self.surfaces[row[<int> SURFACE]], row[<int> POINT]
            flow.place, flow.arc, flow.tail, flow.head = i, row[<int> ARC], row[<int> TAIL], row[<int> HEAD]
            flow.pool, flow.is_in, flow.is_last = row[<int> POOL], row[<int> IS_IN], row[<int> POOL] >= 0
            self.listed_at[i], flow.earlier = self.n, -1
            if row[<int> EARLIER] >= 0:
                flow.earlier = self.listed_at[row[<int> EARLIER]]
            flow.level, flow.noise = self.level[i], 1 / self.expected[i]
            flow.base, flow.slope_mean = (<Surface> surface).base + k, (<Surface> surface).slope_mean + k
            flow.spread, flow.slope_spread = &(<Surface> surface).spread, &(<Surface> surface).slope_spread
            if self.n and self.flows[self.n - 1].pool == flow.pool:
                self.flows[self.n - 1].is_last = False
            self.mass[self.n] = fmax(1, self.stiffness[i])
            self.n += 1
        memcpy(self.counts, self.link.counts, self.link.n * sizeof(double))

    cdef double loosen(self, Step* step) noexcept nogil:
        """Draw the fractions, given the slopes at the whole counts, and set `position`. Returns `log_fractions`."""
        cdef Flow* flow
        cdef Pool* pool
        cdef Py_ssize_t i
        cdef double own, before = 0
        for i in range(self.n_pool):
            pool = self.pools + i
            if self.slack is not None:
                pool.centre = -self.slack.term.error[pool.element]
                pool.variance = self.slack.term.scales.value[0] ** 2 * self.slack.term.relative[pool.element]
            elif pool.total:
                pool.variance = 1 / pool.total
                pool.shift = sqrt(pool.variance) * normal(step.rng)
            pool.total = 0
        self.set_tilts()
        for i in range(self.n):
            flow = self.flows + i
            flow.fraction = 0 if flow.is_last else log1p(uniform(step.rng) * expm1(flow.tilt)) / flow.tilt - 0.5
            own = flow.fraction - taken_back(self.flows, flow)
            flow.value = self.counts[flow.arc] + 1 + (before - own if flow.is_in else own - before)
            flow.sd, before = sqrt(flow.noise + flow.spread[0] * flow.spread[0]), own * (flow.pool >= 0)
            flow.root = sqrt(flow.value / (flow.level * flow.base[0]))
            if flow.pool >= 0:
                pool = self.pools + flow.pool
                pool.balance += self.counts[flow.arc] + 1 if flow.is_in else -self.counts[flow.arc] - 1
                if flow.is_in:
                    pool.total += flow.value
                    flow.root *= exp(-0.5 * pool.shift) if pool.shift else 1
            self.position[i] = 2 * (flow.root - 1) / flow.sd
        return self.log_fractions()

    cdef void place(self) noexcept nogil:
        cdef Flow* flow
        cdef Pool* pool
        cdef Py_ssize_t i, j, first = 0
        cdef double ins = 0, outs = 0, factor
        for i in range(self.n):
            flow = self.flows + i
            flow.sd = sqrt(flow.noise + flow.spread[0] * flow.spread[0])
            flow.root = 1 + 0.5 * flow.sd * self.position[i]
            flow.value = flow.level * flow.base[0] * flow.root * flow.root if flow.root > 0 else NAN
            self.counts[flow.arc] = flow.value - 1
            if flow.pool < 0:
                first = i + 1
                continue
            ins, outs = ins + flow.is_in * flow.value, outs + (not flow.is_in) * flow.value
            if flow.is_last:
                pool = self.pools + flow.pool
                pool.total = outs + pool.balance
                factor = pool.total / ins
                pool.shift = log(factor)
                for j in range(first, i + 1):
                    if self.flows[j].is_in:
                        self.flows[j].value *= factor
                        self.counts[self.flows[j].arc] = self.flows[j].value - 1
                ins, outs, first = 0, 0, i + 1
        if self.slack is not None:
            for i in range(self.n_pool):
                self.slack.change[self.pools[i].element] = self.pools[i].shift
            self.slack.add_to_points()
            self.slack.surface.set_bases()
        self.carry()

    cdef void pull(self) noexcept nogil:
        """Also pass on to the surfaces the slopes that their parameters have through the flows."""
        cdef Flow* flow
        cdef Pool* pool
        cdef Py_ssize_t i
        cdef double by_log, by_root
        if self.slack is not None:
            self.slack.sum_slopes()
        for i in range(self.n_pool):
            pool = self.pools + i
            if pool.total:
                pool.slope = (pool.centre - pool.shift) / pool.variance
                pool.slope += self.slack.slope[pool.element] if self.slack is not None else 0
        for i in range(self.n):
            if self.flows[i].is_in:
                self.pools[self.flows[i].pool].slope += self.flows[i].slope * self.flows[i].value + 1
        for i in range(self.n):
            flow = self.flows + i
            by_log = flow.slope * flow.value + 1
            if flow.pool >= 0:
                pool = self.pools + flow.pool
                by_log += (-pool.slope if flow.is_in else pool.slope - 1) * flow.value / pool.total
            by_root = (by_log - 0.5) * flow.sd / flow.root
            self.force[i] = by_root
            self.squares[flow.place] += by_root * by_root
            flow.slope_mean[0] += by_log
            flow.slope_spread[0] += (by_root * self.position[i] + 1) * (flow.spread[0] / flow.sd) ** 2

    cdef double log_density(self) noexcept nogil:
        cdef const Pool* pool
        cdef double total = 0
        cdef Py_ssize_t i
        for i in range(self.n):
            total += log(self.flows[i].value * self.flows[i].sd / self.flows[i].root)
        for i in range(self.n_pool):
            pool = self.pools + i
            if pool.total:
                total -= log(pool.total) + 0.5 * (pool.shift - pool.centre) ** 2 / pool.variance
        return total

    cdef void round(self) noexcept nogil:
        cdef Flow* flow
        cdef Py_ssize_t i
        cdef double running = 0, before = 0, whole
        for i in range(self.n):
            flow = self.flows + i
            running += (flow.value - 1 - self.link.counts[flow.arc]) * (-1 if flow.is_in else 1)
            flow.fraction = 0 if flow.is_last else running + taken_back(self.flows, flow)
            whole = rint(flow.fraction)
            flow.fraction -= whole
            self.counts[flow.arc] = self.link.counts[flow.arc] + (whole - before) * (-1 if flow.is_in else 1)
            before = whole
            if flow.is_last or flow.pool < 0:
                running = before = 0
        self.carry()

    cdef double log_fractions(self) noexcept nogil:
        cdef double total = 0, tilt
        cdef Py_ssize_t i
        for i in range(self.n):
            if not self.flows[i].is_last:
                tilt = self.flows[i].tilt
                total += tilt * (self.flows[i].fraction + 0.5) - log(expm1(tilt) / tilt)
        return total

    cdef void set_tilts(self) noexcept nogil:
        """The slope of the log density in each fraction, from the slopes at the whole counts."""
        cdef Flow* flow
        cdef Py_ssize_t i
        for i in range(self.n):
            flow = self.flows + i
            flow.tilt = -flow.slope if flow.is_in else flow.slope
            if flow.pool >= 0 and not flow.is_last:
                flow.tilt += flow[1].slope if flow[1].is_in else -flow[1].slope
            if flow.earlier >= 0 and not flow.is_last:
                self.flows[flow.earlier].tilt -= flow.tilt
        for i in range(self.n):
            flow = self.flows + i
            flow.tilt = fmax(-3, fmin(3, flow.tilt)) if fabs(flow.tilt) > 1e-12 else 1e-12

    cdef void carry(self) noexcept nogil:
        """Set the stocks from the flows."""
        cdef const double* before = self.link.counts
        cdef const int* stock
        cdef double change
        cdef Py_ssize_t i
        memset(self.at_node, 0, self.n_node * sizeof(double))
        for i in range(self.n):
            change = self.counts[self.flows[i].arc] - before[self.flows[i].arc]
            self.at_node[self.flows[i].head] += change
            self.at_node[self.flows[i].tail] -= change
        for i in range(self.n_stock):
            stock = self.stocks + 3 * i
            change = self.at_node[stock[<int> TAIL]]
            self.counts[stock[<int> ARC]] = before[stock[<int> ARC]] + change
            self.at_node[stock[<int> HEAD]] += change

    cdef void carry_back(self) noexcept nogil:
        """Give each flow its own slope plus those of the stocks that follow it."""
        cdef const int* stock
        cdef Flow* flow
        cdef Py_ssize_t i
        memset(self.at_node, 0, self.n_node * sizeof(double))
        for i in range(self.n_stock - 1, -1, -1):
            stock = self.stocks + 3 * i
            self.at_node[stock[<int> TAIL]] = self.slopes[stock[<int> ARC]] + self.at_node[stock[<int> HEAD]]
        for i in range(self.n):
            flow = self.flows + i
            flow.slope = self.slopes[flow.arc] + self.at_node[flow.head] - self.at_node[flow.tail]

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
        cdef Py_ssize_t i, j
        for i in range(self.n):
            j = self.flows[i].place
            self.stiffness[j] += rate * (fmin(self.squares[j] / n_pull, 10 * self.stiffness[j]) - self.stiffness[j])


cdef inline double taken_back(const Flow* flows, const Flow* flow) noexcept nogil:
    return flows[flow.earlier].fraction if flow.earlier >= 0 and not flow.is_last else 0
