"""One iteration for an account: people are sent around cycles of its network, and then its models are updated.

Along a cycle the log density is roughly quadratic. The number sent is a rounded logistic draw about the Newton step,
and the reverse step is worked out in the same way at the new state, so each move is an exact Metropolis-Hastings one.
"""

from libc.math cimport exp, fabs, floor, log, sqrt

from demest.sampler.account_effort cimport MOST_VISITS, Effort
from demest.sampler.account_ridges cimport Ridges
from demest.sampler.account_tally cimport Entry, Tally
from demest.sampler.account_worms cimport Worms
from demest.sampler.factor cimport Point
from demest.sampler.glide cimport Glide
from demest.sampler.link cimport Link
from demest.sampler.part cimport Sampler, Step
from demest.sampler.variates cimport uniform

cdef extern from "elementary.h" nogil:
    void prefetch(const void* address)

cdef enum:
    AHEAD = 3  # cycles
    N_SETTLING = 3
    N_ROUND = 2  # in an iteration, since a draw takes much more memory than it takes time
    N_THIN_ROUND = 4

# Ridges keep this share of their visits, for the rare states from which glides fail.
cdef double RIDGES_BESIDE_GLIDES = 0.1
# A logistic distribution of this scale is close to a standard normal.
cdef double LOGISTIC = 0.57
# At this scale one proposal in fourteen is not 0.
cdef double NARROWEST = 0.15
# Wide proposals go past the mode by this factor, and are narrower to match, so that chains of cycles diffuse faster.
cdef double OVER = 1.6


cdef struct Proposal:
    double centre, scale


cdef class AccountSampler(Sampler):
    """Cycle c has the `entries` from `first[3 c]` on: those for arcs, for exposures, and for the link's points.

    Where flows do not glide, a level moves only by turns of ridges and cycles. So each round is followed by a few more
    for the thin ridges, and for the cycles that are `is_thin`. Thorough glides take the place of those, and of most
    ridges, if `ridges_glide`.
    """

    cdef readonly Link link
    cdef readonly Effort effort
    cdef Ridges ridges
    cdef readonly Glide glide
    cdef readonly Worms worms
    cdef Tally tally
    cdef const int* first
    cdef const Entry* entries
    cdef const int* is_thin
    cdef int* due
    cdef bint has_thin, ridges_glide

    def __init__(self, Link link, Tally tally, Effort effort, Ridges ridges, Glide glide, Worms worms, is_thin,
                 bint ridges_glide):
        self.ridges_glide, self.due = ridges_glide, <int*> self.scratch(MOST_VISITS * effort.n_cycle // 2 + 2)
        self.is_thin, self.has_thin = self.hold_index(is_thin), is_thin.any()
        self.link, self.tally, self.effort = link, tally, effort
        self.ridges, self.glide, self.worms = ridges, glide, worms
        self.first, self.entries = effort.first, effort.entries
        self.parts += [link, effort, ridges, glide, worms]

    cdef double send(self, Py_ssize_t cycle, Step* step) noexcept nogil:
        """Returns the number of people sent."""
        cdef const Entry* arcs = self.entries + self.first[3 * cycle]
        cdef const Entry* exposures = self.entries + self.first[3 * cycle + 1]
        cdef const Entry* points = self.entries + self.first[3 * cycle + 2]
        cdef const Entry* end = self.entries + self.first[3 * cycle + 3]
        self.tally.measure(arcs, exposures, points)
        if self.tally.least > -1 and self.tally.most < 1:
            return 0
        self.tally.stage(points, end, 1)
        self.link.measure()
        cdef Proposal forth = proposal(self.tally, self.link), back
        cdef double u = uniform(step.rng), times = floor(forth.centre + forth.scale * log(u / (1 - u)) + 0.5), change
        if times != 0 and self.tally.least <= times <= self.tally.most and fabs(times) < 1e15:
            change = self.link.log_ratio(times)
            if change > -1e300:
                change += self.tally.apply(arcs, exposures, points, times)
                self.tally.measure(arcs, exposures, points)
                back = proposal(self.tally, self.link)
                if uniform(step.rng) * chance_of(forth, times) < exp(change) * chance_of(back, -times):
                    self.link.commit()
                    return times
                self.tally.undo(arcs, exposures, points)
        self.link.discard()
        return 0

    cdef bint glides_suffice(self) noexcept nogil:
        return self.ridges_glide and self.glide.is_thorough()

    cdef void sweep(self, bint thin_only, Step* step) noexcept nogil:
        """Closes the link, which must be open."""
        cdef Py_ssize_t n, i, k, cycle
        cdef const int* first
        cdef const Point* point
        cdef double* tried = self.effort.tried
        cdef double* moved = self.effort.moved
        cdef double sent
        self.ridges.run(thin_only, RIDGES_BESIDE_GLIDES if self.glides_suffice() else 1, step)
        if step.rate > 0 and not thin_only:
            self.worms.learn()
        self.tally.load(step)
        if not thin_only:
            self.worms.run(step)
        n = self.list_due(thin_only, step)
        for i in range(n):
            # Bring a later cycle's entries into the cache, and what a sooner one's entries point to.
            if i + 2 * AHEAD < n:
                first = self.first + 3 * self.due[i + 2 * AHEAD]
                for k in range(first[0], first[3], 8):
                    prefetch(self.entries + k)
                first = self.first + 3 * self.due[i + AHEAD]
                for k in range(first[0], first[1]):
                    prefetch(self.tally.arcs + self.entries[k].index)
                    prefetch(&self.tally.arcs[self.entries[k].index].exposure)
                for k in range(first[2], first[3]):
                    point = self.link.points + min(<Py_ssize_t> self.entries[k].index, self.link.n_point - 1)
                    prefetch(point)
                    prefetch(&point.bend)
            cycle = self.due[i]
            sent = self.send(cycle, step)
            if step.rate > 0:
                tried[cycle] += 1
                moved[cycle] += sent * sent
        self.tally.close()

    cdef Py_ssize_t list_due(self, bint thin_only, Step* step) noexcept nogil:
        """Choose the cycles of a sweep by systematic sampling, and return how many there are."""
        cdef const double* visits = self.effort.visits
        cdef double owed = uniform(step.rng)
        cdef Py_ssize_t n = 0, cycle
        for cycle in range(self.effort.n_cycle):
            owed += visits[cycle] if self.is_thin[cycle] or not thin_only else 0
            while owed >= 1:
                self.due[n] = cycle
                owed, n = owed - 1, n + 1
        return n

    cdef void start(self, Step* step) noexcept nogil:
        """The first account puts each cohort's whole discrepancy in a few cells, so it is spread before models settle."""
        self.link.start(step)
        for _ in range(N_SETTLING):
            self.link.open()
            self.sweep(False, step)

    cdef void iterate(self, Step* step) noexcept nogil:
        cdef int i
        for i in range(N_ROUND):
            self.link.open()
            if i == 0 or self.glides_suffice():
                self.glide.run(step)
            self.sweep(False, step)
            for _ in range(N_THIN_ROUND if self.has_thin and not self.glides_suffice() else 0):
                self.link.open()
                self.sweep(True, step)
            self.link.update_models(step)
            if step.rate > 0:
                self.glide.mark(self.effort.is_gliding)
                self.effort.learn()

    cdef void prepare_draw(self, Step* step) noexcept nogil:
        self.link.prepare_draw(step)


cdef inline Proposal proposal(Tally tally, Link link) noexcept nogil:
    """A Newton step can overshoot for ever, so it is cut to a few standard deviations, and to what the counts allow."""
    cdef double sd = 1 / sqrt(tally.curvature + link.curvature + 1e-18), centre = (tally.slope + link.slope) * sd * sd
    cdef double reach = 3 * sd + 1, scale = LOGISTIC * sd
    if sd > 2:
        centre, scale, reach = centre * OVER, scale * sqrt(OVER * (2 - OVER)), reach * OVER
    # At a limit the centre may stay just beyond it, so that little work goes into leaving a likely 0.
    cdef double highest = min(reach, max(1, tally.most)), lowest = max(-reach, min(-1, tally.least))
    centre = highest if centre > highest else (lowest if centre < lowest else centre)
    return Proposal(centre, scale if scale > NARROWEST else NARROWEST)


cdef inline double chance_of(Proposal proposal, double times) noexcept nogil:
    """The logistic distribution's mass within a half of `times`."""
    cdef double distance = fabs(times - proposal.centre), inverse = 1 / proposal.scale
    cdef double near = exp((0.5 - distance) * inverse), far = exp((-0.5 - distance) * inverse)
    return (near - far) / ((1 + near) * (1 + far))
