"""Finds cycles by a random walk, for small counts, where no list could hold all the cycles that matter.

A spare person enters a cohort from outside, and wanders until they leave again. A step along an arc raises its count,
and a step against one lowers it. Steps are chosen in proportion to their Metropolis chances under a guide, which is a
product of one density for each arc, so the walk as a whole is reversible under the guide (Alet and Sørensen, 2003).
It is then accepted on the true density over the guide's.

Where the data do not balance, a spare person would get trapped. So each node has a potential, which cancels from
every finished walk. Burn-in learns the guide, and potentials under which all nodes get the same time.
"""

from libc.math cimport INFINITY, exp, fabs, fmax, fmin

from demest.sampler.account_tally cimport Arc
from demest.sampler.variates cimport accepts, uniform

import numpy as np

cdef enum:
    LONGEST = 1000  # steps

# Each way is offered this many times in a sweep, in a cohort whose flows are all stiff.
cdef double EFFORT = 1
# A flow is stiff if its log density curves more than this. Others need steps of more than one person.
cdef double STIFF = 0.3
cdef double STEEPEST = 30, HIGHEST = 10, LEARNING = 0.1


cdef class Worms(Part):
    """See `demest.account.worms.WormPlan`."""

    def __init__(self, Link link, Tally tally, plan, first_entry, entries):
        self.link, self.tally = link, tally
        self.n_arc, self.n_node, self.n_group = len(plan.arc), len(plan.first_way) - 1, len(plan.first_arc) - 1
        self.arc, self.is_flow = self.hold_index(plan.arc), self.hold_index(plan.is_flow)
        self.first_arc, self.first_node = self.hold_index(plan.first_arc), self.hold_index(plan.first_node)
        self.first_way, self.way = self.hold_index(plan.first_way), self.hold_index(plan.way)
        self.place, self.leads_to = self.hold_index(plan.place), self.hold_index(plan.leads_to)
        self.first_entry, self.entries = self.hold_index(first_entry), <const Entry*> self.hold_index(entries)
        self.guides = <Guide*> self.keep("guides", np.zeros(self.n_arc * sizeof(Guide) // 8))
        self.potential, self.n_learnt = self.keep("potential", np.zeros(self.n_node)), self.keep("n_learnt", 0)
        self.effort = self.keep("effort", np.zeros(self.n_group))
        self.success = self.keep("success", np.ones(self.n_group))
        self.chance, self.gain = self.scratch(2 * self.n_arc), self.scratch(2 * self.n_arc)
        self.stay, self.change = self.scratch(self.n_node), self.scratch(self.n_arc)
        self.trail, self.merged_at = <int*> self.scratch(LONGEST), <int*> self.scratch(tally.n_exposure)
        self.cycle = <Entry*> self.scratch(LONGEST + tally.n_exposure)

    cdef void learn(self) noexcept nogil:
        """Fit the guide at the 1st, 2nd, 4th, ... call. The link must be open, and the tally not yet loaded."""
        cdef Py_ssize_t group, i
        cdef double n_stiff, n_flow
        self.n_learnt[0] += 1
        if <long long> self.n_learnt[0] & (<long long> self.n_learnt[0] - 1):
            return
        for group in range(self.n_group):
            n_stiff = n_flow = 0
            for i in range(self.first_arc[group], self.first_arc[group + 1]):
                self.fit_guide(i)
                n_flow += self.is_flow[i]
                if self.is_flow[i] and self.guides[i].ratio[1] - self.guides[i].ratio[4] > 3 * STIFF:
                    n_stiff += 1
            self.effort[group] = EFFORT * fmin(1, 3 * self.success[group]) if n_stiff > 0.5 * n_flow else 0

    cdef void fit_guide(self, Py_ssize_t i) noexcept nogil:
        cdef Guide* guide = self.guides + i
        cdef Py_ssize_t k
        cdef double below, above
        guide.first, guide.slope = self.link.counts[self.arc[i]] - N_RATIO // 2, -STEEPEST
        self.link.add(self.arc[i], 1)
        above = self.link.log_ratio(-(N_RATIO // 2))
        for k in range(N_RATIO):
            below, above = above, self.link.log_ratio(k + 1 - N_RATIO // 2) if k + 1 != N_RATIO // 2 else 0
            if below > -INFINITY and above > -INFINITY:
                guide.ratio[k] = fmax(-STEEPEST, fmin(STEEPEST, above - below))
            else:
                guide.ratio[k] = STEEPEST if k < N_RATIO // 2 else -STEEPEST
            if k and fabs(guide.ratio[k]) < STEEPEST:
                guide.slope = fmin(0, fmax(guide.slope, guide.ratio[k] - guide.ratio[k - 1]))
        self.link.discard()

    cdef void run(self, Step* step) noexcept nogil:
        cdef Py_ssize_t group, outside, n_door, n_try, i, way
        cdef double u, n_judged, n_accepted
        cdef int outcome
        for group in range(self.n_group):
            outside = self.first_node[group]
            n_door = self.first_way[outside + 1] - self.first_way[outside]
            n_try, n_judged, n_accepted = <Py_ssize_t> (self.effort[group] * n_door + uniform(step.rng)), 0, 0
            if n_try == 0:
                continue
            for i in range(self.first_arc[group], self.first_arc[group + 1]):
                self.set_ways(i)
            for i in range(outside, self.first_node[group + 1]):
                self.stay[i] = 0
            for _ in range(n_try):
                u = n_door * uniform(step.rng)
                way = self.first_way[outside] + <Py_ssize_t> u
                if u - <Py_ssize_t> u < self.chance[way]:
                    outcome = self.crawl(outside, way, step)
                    n_judged, n_accepted = n_judged + (outcome != 0), n_accepted + (outcome > 0)
            if step.rate > 0:
                self.success[group] += LEARNING * (n_accepted - self.success[group] * n_judged) / (n_judged + 1)
                for i in range(outside + 1, self.first_node[group + 1]):
                    u = self.potential[i] + (LEARNING * 0.2 + step.rate) * fmax(-4, 1 - self.stay[i] * n_door / n_try)
                    self.potential[i] = fmax(-HIGHEST, fmin(HIGHEST, u))

    cdef inline void set_ways(self, Py_ssize_t i) noexcept nogil:
        cdef Py_ssize_t along = self.place[2 * i], against = self.place[2 * i + 1]
        cdef const Arc* arc = self.tally.arcs + self.arc[i]
        cdef double count = arc.count + self.change[i]
        cdef double rise = self.potential[self.leads_to[along]] - self.potential[self.leads_to[against]]
        cdef double up = log_ratio(self.guides + i, count) + rise, down = -log_ratio(self.guides + i, count - 1) - rise
        self.gain[along], self.gain[against] = up, down
        self.chance[along] = 0 if count >= arc.upper else 1 if up >= 0 else exp(up)
        self.chance[against] = 0 if count <= arc.lower else 1 if down >= 0 else exp(down)

    cdef int crawl(self, Py_ssize_t outside, Py_ssize_t way, Step* step) noexcept nogil:
        """Returns 1 if the walk is accepted, -1 if it is refused, and 0 if it changes nothing."""
        cdef Py_ssize_t n_step = 0, n_arc = 0, node, i, k
        cdef double guided = 0, total
        while True:
            i, node = self.way[way] >> 1, self.leads_to[way]
            guided += self.gain[way]
            self.change[i] += -1 if self.way[way] & 1 else 1
            self.set_ways(i)
            self.trail[n_step] = i
            n_step += 1
            if node == outside or n_step == LONGEST:
                break
            total = 0
            for way in range(self.first_way[node], self.first_way[node + 1]):
                total += self.chance[way]
            if not total > 0:
                break
            self.stay[node] += 1 / total
            total, way = total * uniform(step.rng), self.first_way[node]
            while way < self.first_way[node + 1] - 1 and total >= self.chance[way]:
                total, way = total - self.chance[way], way + 1
        for k in range(n_step):
            i = self.trail[k]
            if self.change[i]:
                self.cycle[n_arc], self.trail[n_arc] = Entry(self.arc[i], <int> self.change[i]), i
                self.change[i] = 0
                n_arc += 1
        if n_arc == 0 or node == outside and self.judge(n_arc, guided, step):
            return n_arc > 0
        for k in range(n_arc):
            self.set_ways(self.trail[k])
        return -1

    cdef bint judge(self, Py_ssize_t n_arc, double guided, Step* step) noexcept nogil:
        """Make the changes to the first `n_arc` arcs of `cycle`, or refuse them."""
        cdef Entry* exposures = self.cycle + n_arc
        cdef Py_ssize_t n_exposure = 0, k, j, at
        cdef const int* first
        for k in range(n_arc):
            first = self.first_entry + 2 * self.cycle[k].index
            for j in range(first[0], first[1]):
                at = self.entries[j].index
                if not self.merged_at[at]:
                    exposures[n_exposure] = Entry(at, 0)
                    n_exposure += 1
                    self.merged_at[at] = n_exposure
                exposures[self.merged_at[at] - 1].amount += self.cycle[k].amount * self.entries[j].amount
            self.tally.stage(self.entries + first[1], self.entries + first[2], self.cycle[k].amount)
        for k in range(n_exposure):
            self.merged_at[exposures[k].index] = 0
        cdef double change = self.link.log_ratio(1)
        if change > -1e300:
            change += self.tally.apply(self.cycle, exposures, exposures + n_exposure, 1)
            if accepts(step.rng, change - guided):
                self.link.commit()
                return True
            self.tally.undo(self.cycle, exposures, exposures + n_exposure)
        self.link.discard()
        return False


cdef inline double log_ratio(const Guide* guide, double count) noexcept nogil:
    """Of the guide at count + 1 over the guide at count."""
    cdef double at = count - guide.first
    if at < 0:
        return guide.ratio[0] + guide.slope * at
    if at >= N_RATIO:
        return guide.ratio[N_RATIO - 1] + guide.slope * (at - N_RATIO + 1)
    return guide.ratio[<int> at]
