"""Hamiltonian Monte Carlo for all the flows that no data pin, together with the parameters of the models that see them.

The path runs through counts that are not whole. Its end is rounded, and judged on the exact density.
"""

from libc.math cimport INFINITY, exp, fmax, fmin, isfinite
from libc.string cimport memset

from demest.sampler.glide_parameters cimport Coordinates, Table
from demest.sampler.glide_surfaces cimport Sums, Surface
from demest.sampler.kernels cimport kernels
from demest.sampler.variates cimport accepts, uniform

cdef enum:
    FEWEST_STEPS = 13  # and up to three times as many

# Each step has three stages, split so as to keep the energy in many dimensions (Blanes, Casas and Sanz-Serna, 2014).
cdef double KICK = 0.11888, DRIFT = 0.29619
cdef double SHORTEST = 0.05, LONGEST = 1
# In burn-in, every third glide has a stride so short that only rounding can spoil it. The budget for rounding is tuned
# to let GENTLE_AIM of those succeed, and the stride to keep AIM of their chance.
cdef double GENTLE = 0.13, GENTLE_AIM = 0.55, AIM = 0.8
cdef double LEAST_BUDGET = 1e-4, MOST_BUDGET = 3


cdef class Glide(Part):
    """Moves take place while the link is open."""

    def __init__(self, Link link, sums, surfaces, tables, Flows flows, Rounding rounding, parameters):
        self.link, self.flows, self.rounding = link, flows, rounding
        self.sums, self.n_sums = self.hold_objects(sums), len(sums)
        self.surfaces, self.n_surface = self.hold_objects(surfaces), len(surfaces)
        self.tables, self.n_table = self.hold_objects(tables), len(tables)
        self.coordinates, self.n_part = self.hold_objects([flows, *parameters]), 1 + len(parameters)
        self.parts += [*surfaces, flows, *parameters]
        self.stride, self.success = self.keep("stride", 4 * SHORTEST), self.keep("success", 1)
        self.budget, self.gentle_success = self.keep("budget", MOST_BUDGET), self.keep("gentle_success", 0.7)
        self.n_learnt = self.keep("n_learnt", 0)

    cdef void run(self, Step* step) noexcept nogil:
        """Where glides hardly ever succeed, they are seldom tried."""
        cdef Py_ssize_t k
        if self.flows.n_candidate == 0 or uniform(step.rng) > 0.05 + 10 * self.success[0]:
            return
        if step.rate > 0:
            self.learn(step)
        for k in range(self.n_surface):
            (<Surface> self.surfaces[k]).begin()
        self.flows.gather()
        self.rounding.gather()
        if self.flows.n == 0:
            self.tune(step.rate, True, 1)
        elif self.attempt(step):
            for k in range(self.n_surface):
                (<Surface> self.surfaces[k]).commit()
            self.link.close()
            self.link.open()

    cdef bint is_thorough(self) noexcept nogil:
        """Whether glides often succeed, and leave hardly any flows behind."""
        cdef double n_chosen = kernels().sum(self.flows.n_candidate, self.flows.is_chosen)
        return n_chosen > 0.99 * self.flows.n_candidate and self.success[0] > 0.25

    cdef void mark(self, double* is_gliding) noexcept nogil:
        """Put 1 at the arcs that glide, if glides are thorough, and 0 at all others."""
        cdef Py_ssize_t i
        memset(is_gliding, 0, self.link.n * sizeof(double))
        for i in range(self.flows.n_candidate if self.is_thorough() else 0):
            is_gliding[self.flows.candidates[i].arc] = self.flows.is_chosen[i]

    cdef void learn(self, Step* step) noexcept nogil:
        cdef double rate = step.rate if self.n_learnt[0] else 1
        cdef Py_ssize_t k
        self.n_learnt[0] += 1
        for k in range(self.n_surface):
            (<Surface> self.surfaces[k]).learn(rate)
            (<Surface> self.surfaces[k]).begin()
        self.flows.learn_usual(rate)
        self.rounding.choose(self.budget[0])

    cdef bint attempt(self, Step* step) noexcept nogil:
        cdef Py_ssize_t n_step = FEWEST_STEPS + <Py_ssize_t> (2 * FEWEST_STEPS * uniform(step.rng)), k
        # Some states are stable only at a shorter stride than most.
        cdef double stride = self.stride[0] * (0.7 + 0.4 * uniform(step.rng)), change
        cdef bint is_gentle = step.rate > 0 and <long long> self.n_learnt[0] % 3 == 0
        stride = fmin(stride, GENTLE) if is_gentle else stride
        self.find_slopes()
        change = -self.rounding.loosen(step)
        self.flows.draw_shifts(step)
        for k in range(self.n_part):
            (<Coordinates> self.coordinates[k]).launch(step)
        self.find_forces()
        change += self.own_energy()
        for k in range(n_step):
            self.advance((2 if k else 1) * KICK * stride, DRIFT * stride)
            self.advance((0.5 - KICK) * stride, (1 - 2 * DRIFT) * stride)
            self.advance((0.5 - KICK) * stride, DRIFT * stride)
        self.advance(KICK * stride, 0)
        change -= self.own_energy()
        self.rounding.round()
        if isfinite(change) and self.flows.is_allowed():
            self.find_slopes()
            change += self.rounding.log_density()
            for k in range(self.n_surface):
                change += (<Surface> self.surfaces[k]).log_ratio()
        else:
            change = -INFINITY
        cdef bint accepted = accepts(step.rng, change)
        for k in range(self.n_part):
            (<Coordinates> self.coordinates[k]).end(accepted)
            if step.rate > 0 and change > -1e4:
                (<Coordinates> self.coordinates[k]).learn(step.rate, 3 * n_step + 1)
        if step.rate > 0:
            self.tune(step.rate, is_gentle, exp(fmin(0, change)) if change > -100 else 0)
        return accepted

    cdef void tune(self, double rate, bint is_gentle, double chance) noexcept nogil:
        if is_gentle:
            self.gentle_success[0] += fmin(1, 2 * rate) * (chance - self.gentle_success[0])
            self.budget[0] *= exp(6 * rate * (chance - GENTLE_AIM))
            self.budget[0] = fmax(LEAST_BUDGET, fmin(MOST_BUDGET, self.budget[0]))
        else:
            self.success[0] += 0.5 * rate * (chance - self.success[0])
            self.stride[0] *= exp(1.5 * rate * (chance - AIM * fmax(GENTLE_AIM, self.gentle_success[0])))
            self.stride[0] = fmax(SHORTEST, fmin(LONGEST, self.stride[0]))

    cdef void find_slopes(self) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.n_sums):
            (<Sums> self.sums[k]).gather(self.flows.counts)
        for k in range(self.n_surface):
            (<Surface> self.surfaces[k]).differentiate()
        memset(self.flows.slopes, 0, self.link.n * sizeof(double))
        for k in range(self.n_sums):
            (<Sums> self.sums[k]).scatter(self.flows.slopes)
        self.flows.carry_back()

    cdef void find_forces(self) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.n_table):
            (<Table> self.tables[k]).clear()
        for k in range(1, self.n_part):
            (<Coordinates> self.coordinates[k]).place()
        for k in range(self.n_surface):
            if (<Surface> self.surfaces[k]).has_parameters:
                (<Surface> self.surfaces[k]).reset_means()
        for k in range(self.n_table):
            (<Table> self.tables[k]).add_to_points()
        for k in range(self.n_surface):
            if (<Surface> self.surfaces[k]).has_parameters:
                (<Surface> self.surfaces[k]).set_bases()
        self.flows.place()
        self.find_slopes()
        self.flows.pull()
        for k in range(self.n_table):
            (<Table> self.tables[k]).sum_slopes()
        for k in range(1, self.n_part):
            (<Coordinates> self.coordinates[k]).pull()

    cdef void advance(self, double kick, double drift) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.n_part):
            (<Coordinates> self.coordinates[k]).advance(kick, drift)
        if drift:
            self.find_forces()

    cdef double own_energy(self) noexcept nogil:
        """All but that of the surfaces."""
        cdef double total = 0
        cdef Py_ssize_t k
        for k in range(self.n_part):
            total += (<Coordinates> self.coordinates[k]).energy()
        return total
