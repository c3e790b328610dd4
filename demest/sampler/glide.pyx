"""Hamiltonian Monte Carlo for all the flows that no data pin, together with the parameters of the models that see them.

The path runs through counts that are not whole. Its end is rounded, and judged on the exact density.
"""

from libc.math cimport INFINITY, exp, fmax, fmin, isfinite
from libc.string cimport memset

from demest.sampler.glide_parameters cimport Coordinates
from demest.sampler.glide_surfaces cimport Surface
from demest.sampler.variates cimport accepts, uniform

cdef enum:
    FEWEST_STEPS = 20  # and up to three times as many

# Each step has three stages, split so as to keep the energy in many dimensions (Blanes, Casas and Sanz-Serna, 2014).
cdef double KICK = 0.11888, DRIFT = 0.29619
cdef double SHORTEST = 0.05, LONGEST = 1
# The stride is tuned on the chance of success with this much energy forgiven, as no stride would help the rounding.
cdef double FORGIVEN = 2, AIM = 0.85


cdef class Glide(Part):
    """Moves take place while the link is open."""

    def __init__(self, Link link, surfaces, Flows flows, parameters):
        self.link, self.flows, self.n_surface, self.n_part = link, flows, len(surfaces), 1 + len(parameters)
        self.surfaces, self.coordinates = self.hold_objects(surfaces), self.hold_objects([flows, *parameters])
        self.parts += [*surfaces, flows, *parameters]
        self.stride, self.success = self.keep("stride", 4 * SHORTEST), self.keep("success", 1)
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
        if self.flows.n and self.attempt(step):
            for k in range(self.n_surface):
                (<Surface> self.surfaces[k]).commit()
            self.link.close()
            self.link.open()

    cdef void learn(self, Step* step) noexcept nogil:
        cdef double rate = step.rate if self.n_learnt[0] else 1
        cdef Py_ssize_t k
        self.n_learnt[0] += 1
        for k in range(self.n_surface):
            (<Surface> self.surfaces[k]).learn(rate)
            (<Surface> self.surfaces[k]).begin()
        self.flows.choose(rate)

    cdef bint attempt(self, Step* step) noexcept nogil:
        cdef Py_ssize_t n_step = FEWEST_STEPS + <Py_ssize_t> (2 * FEWEST_STEPS * uniform(step.rng)), k
        cdef double stride = self.stride[0] * (0.9 + 0.2 * uniform(step.rng)), change, chance
        self.find_slopes()
        change = -self.flows.loosen(step)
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
        self.flows.round()
        if isfinite(change) and self.flows.is_allowed():
            self.find_slopes()
            self.flows.set_tilts()
            change += self.flows.log_fractions()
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
            self.success[0] += 0.5 * step.rate * (accepted - self.success[0])
            chance = exp(fmin(0, change + FORGIVEN)) if change > -100 else 0
            self.stride[0] = fmax(SHORTEST, fmin(LONGEST, self.stride[0] * exp(3 * step.rate * (chance - AIM))))
        return accepted

    cdef void find_slopes(self) noexcept nogil:
        cdef Py_ssize_t k
        memset(self.flows.slopes, 0, self.link.n * sizeof(double))
        for k in range(self.n_surface):
            (<Surface> self.surfaces[k]).move(self.flows.counts)
            (<Surface> self.surfaces[k]).pull(self.flows.slopes)
        self.flows.carry_back()

    cdef void find_forces(self) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.n_surface):
            if (<Surface> self.surfaces[k]).has_parameters:
                (<Surface> self.surfaces[k]).reset_means()
        for k in range(1, self.n_part):
            (<Coordinates> self.coordinates[k]).place()
        for k in range(self.n_surface):
            if (<Surface> self.surfaces[k]).has_parameters:
                (<Surface> self.surfaces[k]).set_bases()
        self.flows.place()
        self.find_slopes()
        for k in range(self.n_part):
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
