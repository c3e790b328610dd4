"""One iteration for an account: people are sent around cycles of its network, and then its models are updated.

Along a cycle the log density is roughly quadratic. The number sent is a rounded logistic draw about the Newton step,
and the reverse step is worked out in the same way at the new state, so each move is an exact Metropolis-Hastings one.
"""

from libc.math cimport exp, fabs, floor, log, sqrt

from demest.sampler.account_effort cimport Effort
from demest.sampler.account_ridges cimport Ridges
from demest.sampler.account_tally cimport Entry, Tally
from demest.sampler.account_worms cimport Worms
from demest.sampler.glide cimport Glide
from demest.sampler.link cimport Link
from demest.sampler.part cimport Sampler, Step
from demest.sampler.variates cimport uniform

cdef enum:
    N_SETTLING = 3
    N_ROUND = 2  # in an iteration, since a draw takes much more memory than it takes time
    N_THIN_ROUND = 4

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
    cdef bint has_thin, ridges_glide

    def __init__(self, Link link, Tally tally, Effort effort, Ridges ridges, Glide glide, Worms worms, is_thin,
                 bint ridges_glide):
        self.ridges_glide = ridges_glide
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
        cdef Proposal forth = proposal(self.tally.slope + self.link.slope, self.tally.curvature + self.link.curvature)
        cdef double u = uniform(step.rng), times = floor(forth.centre + forth.scale * log(u / (1 - u)) + 0.5), change
        if times != 0 and self.tally.least <= times <= self.tally.most and fabs(times) < 1e15:
            change = self.link.log_ratio(times)
            if change > -1e300:
                change += self.tally.apply(arcs, exposures, points, times)
                self.tally.measure(arcs, exposures, points)
                if uniform(step.rng) * chance_of(forth, times) < exp(change) * chance_of(
                    proposal(self.tally.slope + self.link.slope, self.tally.curvature + self.link.curvature), -times
                ):
                    self.link.commit()
                    return times
                self.tally.undo(arcs, exposures, points)
        self.link.discard()
        return 0

    cdef bint glides_suffice(self) noexcept nogil:
        return self.ridges_glide and self.glide.is_thorough()

    cdef void sweep(self, bint thin_only, Step* step) noexcept nogil:
        """Closes the link, which must be open. Cycles are chosen by systematic sampling."""
        cdef Py_ssize_t cycle
        cdef double due = uniform(step.rng), sent
        cdef double* tried = self.effort.tried
        cdef double* moved = self.effort.moved
        self.ridges.run(thin_only, RIDGES_BESIDE_GLIDES if self.glides_suffice() else 1, step)
        if step.rate > 0 and not thin_only:
            self.worms.learn()
        self.tally.load(step)
        if not thin_only:
            self.worms.run(step)
        for cycle in range(self.effort.n_cycle):
            if thin_only and not self.is_thin[cycle]:
                continue
            due += self.effort.visits[cycle]
            while due >= 1:
                due -= 1
                sent = self.send(cycle, step)
                if step.rate > 0:
                    tried[cycle] += 1
                    moved[cycle] += sent * sent
        self.tally.close()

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


cdef inline Proposal proposal(double slope, double curvature) noexcept nogil:
    """Far from the mode a Newton step can overshoot for ever, so it is cut to a few standard deviations."""
    cdef double sd = 1 / sqrt(curvature + 1e-18), centre = slope * sd * sd, reach = 3 * sd + 1, scale = LOGISTIC * sd
    if sd > 2:
        centre, scale, reach = centre * OVER, scale * sqrt(OVER * (2 - OVER)), reach * OVER
    centre = reach if centre > reach else (-reach if centre < -reach else centre)
    return Proposal(centre, scale if scale > NARROWEST else NARROWEST)


cdef inline double chance_of(Proposal proposal, double times) noexcept nogil:
    """The logistic distribution's mass within a half of `times`."""
    cdef double distance = fabs(times - proposal.centre), inverse = 1 / proposal.scale
    cdef double near = exp((0.5 - distance) * inverse), far = exp((-0.5 - distance) * inverse)
    return (near - far) / ((1 + near) * (1 + far))
