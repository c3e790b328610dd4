"""The parameters of a model, as coordinates of a glide."""

from libc.math cimport INFINITY, exp, fabs, fmin, log, sqrt
from libc.string cimport memcpy, memset

from demest.sampler.followers cimport Follower
from demest.sampler.kernels cimport kernels
from demest.sampler.variates cimport normal

import numpy as np

# With all else held, an effect would swing at a frequency between these. They are above that of the counts, so that
# effects travel far along their ridges. The more elements a term has, the more ridges the data can leave.
cdef double SLOWEST = 1.5, FASTEST = 5
# An intercept's one ridge, the overall level, is often the longest.
cdef double INTERCEPT = 3.5
# A scale shares its direction with few others, and so can swing faster.
cdef double LONE = 4
cdef double NUDGED = 1.0001


cdef class Coordinates(Part):
    """Some coordinates. Burn-in learns their `stiffness` as the mean square of a slope, which sets their masses."""

    cdef void allocate(self, Py_ssize_t n, Py_ssize_t n_stiff, double stiffness):
        self.n, self.position, self.momentum, self.force = n, self.scratch(n), self.scratch(n), self.scratch(n)
        self.mass, self.n_stiff, self.squares = <double*> self.hold(np.ones(n)), n_stiff, self.scratch(n_stiff)
        self.stiffness = self.keep("stiffness", np.full(n_stiff, stiffness))

    cdef void launch(self, Step* step) noexcept nogil:
        cdef Py_ssize_t j
        self.begin()
        memset(self.squares, 0, self.n_stiff * sizeof(double))
        for j in range(self.n):
            self.momentum[j] = sqrt(self.mass[j]) * normal(step.rng)

    cdef void advance(self, double kick, double drift) noexcept nogil:
        cdef double* momentum = self.momentum
        cdef double* position = self.position
        cdef const double* force = self.force
        cdef const double* mass = self.mass
        cdef Py_ssize_t j
        for j in range(self.n):
            momentum[j] += kick * force[j]
            position[j] += drift * momentum[j] / mass[j]

    cdef double energy(self) noexcept nogil:
        cdef double total = 0
        cdef Py_ssize_t j
        for j in range(self.n):
            total += self.momentum[j] * self.momentum[j] / self.mass[j]
        return 0.5 * total - self.log_density()

    cdef void begin(self) noexcept nogil:
        """Set `position` and `mass` from the state."""

    cdef void place(self) noexcept nogil:
        """Pass `position` on to the surfaces."""

    cdef void pull(self) noexcept nogil:
        """Set `force` from the slopes of the surfaces, and add to `squares`."""

    cdef double log_density(self) noexcept nogil:
        """The part that no surface has: priors and Jacobians."""
        return 0

    cdef void end(self, bint accepted) noexcept nogil:
        pass

    cdef void learn(self, double rate, double n_pull) noexcept nogil:
        """A wild glide can raise a stiffness only so far."""
        cdef Py_ssize_t j
        for j in range(self.n_stiff):
            self.stiffness[j] += rate * (fmin(self.squares[j] / n_pull, 10 * self.stiffness[j]) - self.stiffness[j])


cdef class Table(Part):
    """A `change` to the means of a surface, by `n` entries. Small terms share one, to save passes over the points."""

    def __init__(self, Surface surface, of_point, Py_ssize_t n):
        self.surface, self.of_point, self.n = surface, self.hold_index(of_point), n
        self.change, self.slope = self.scratch(n), self.scratch(n)

    cdef void clear(self) noexcept nogil:
        memset(self.change, 0, self.n * sizeof(double))

    cdef void add_to_points(self) noexcept nogil:
        add_by(self.surface.n, self.change, self.of_point, self.surface.mean)

    cdef void sum_slopes(self) noexcept nogil:
        sum_by(self.surface.n, self.surface.slope_mean, self.of_point, self.n, self.slope)


cdef void add_by(Py_ssize_t n, const double* by_group, const int* group, double* total) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        total[i] += by_group[group[i]]


cdef void sum_by(Py_ssize_t n, const double* x, const int* group, Py_ssize_t n_group, double* out) noexcept nogil:
    """Neighbours are often in one group, and each addition would wait for the last. So four stretches take turns."""
    cdef Py_ssize_t quarter = n // 4, i, k
    memset(out, 0, n_group * sizeof(double))
    for i in range(quarter):
        for k in range(4):
            out[group[k * quarter + i]] += x[k * quarter + i]
    for i in range(4 * quarter, n):
        out[group[i]] += x[i]


cdef class Effects(Part):
    """A `change` to the effects of the term at this place in a model. Each cell and table entry has one element."""

    def __init__(self, Table table, place, of_cell, of_entry):
        cdef Follower model = table.surface.factor
        self.table, self.cells, self.term = table, model.hierarchy.cells, model.hierarchy.terms[place]
        self.of_cell, self.of_entry = self.hold_index(of_cell), self.hold_index(of_entry)
        self.change, self.slope = self.scratch(self.term.size), self.scratch(self.term.size)

    cdef void add_to_table(self) noexcept nogil:
        add_by(self.table.n, self.change, self.of_entry, self.table.change)

    cdef void sum_slopes(self) noexcept nogil:
        """From those of the table."""
        sum_by(self.table.n, self.table.slope, self.of_entry, self.term.size, self.slope)

    cdef void add_to_cells(self) noexcept nogil:
        add_by(self.cells.n, self.change, self.of_cell, self.cells.all.mean)
        add_by(self.cells.n, self.change, self.of_cell, self.cells.all.value)

    cdef void add_to_errors(self) noexcept nogil:
        """And to the cells."""
        kernels().add(self.term.size, self.change, self.term.error)
        self.term.assemble()
        self.add_to_cells()


cdef class TermCoordinates(Coordinates):
    """A term with any prior, standardised under pseudo-data at 0 with precision P.

    The prior of effects e is then N(z) exp(e' P e / 2). If the log density of the points has the slope g, the force
    on z is minus the z that e would have, were P e + g the linear part of the pseudo-data.
    """

    cdef Effects effects
    cdef Term term
    cdef double* first
    cdef double frequency

    def __init__(self, Effects effects, stiffness):
        self.effects, self.term, self.first = effects, effects.term, self.scratch(effects.term.size)
        self.frequency = INTERCEPT if self.term.size == 1 else np.clip(self.term.size ** 0.4, SLOWEST, FASTEST)
        self.allocate(self.term.n_z, self.term.size, 0)
        self.state["stiffness"][:] = stiffness

    cdef void observe(self, bint pulled) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.term.size):
            self.term.precision[j] = self.stiffness[j] / (self.frequency * self.frequency)
            self.term.linear[j] = self.term.precision[j] * self.term.effect[j] + self.effects.slope[j] if pulled else 0
        self.term.observe()
        self.term.condition(True)

    cdef void begin(self) noexcept nogil:
        self.term.save()
        memcpy(self.first, self.term.effect, self.term.size * sizeof(double))
        self.observe(False)
        self.term.standardise()
        memcpy(self.position, self.term.z, self.n * sizeof(double))

    cdef void place(self) noexcept nogil:
        cdef Py_ssize_t j
        self.observe(False)
        self.term.restore(self.position)
        for j in range(self.term.size):
            self.effects.change[j] = self.term.effect[j] - self.first[j]
        self.effects.add_to_table()

    cdef void pull(self) noexcept nogil:
        cdef Py_ssize_t j
        self.effects.sum_slopes()
        self.observe(True)
        self.term.standardise()
        for j in range(self.n):
            self.force[j] = -self.term.z[j]
        for j in range(self.term.size):
            self.squares[j] += self.effects.slope[j] * self.effects.slope[j]

    cdef double log_density(self) noexcept nogil:
        cdef double total = 0
        cdef Py_ssize_t j
        self.observe(False)
        self.term.standardise()
        for j in range(self.n):
            total -= self.term.z[j] * self.term.z[j]
        for j in range(self.term.size):
            total += self.term.precision[j] * self.term.effect[j] * self.term.effect[j]
        return 0.5 * total

    cdef void end(self, bint accepted) noexcept nogil:
        if accepted:
            self.effects.add_to_cells()
        else:
            self.term.revert()


cdef class ScaledErrors(Coordinates):
    """A term with no structure: its errors over their standard deviations, and then the log of their scale.

    Hundreds of errors pin their scale, unless they shrink and grow with it.
    """

    cdef Effects effects
    cdef Term term
    cdef double scale

    def __init__(self, Effects effects):
        self.effects, self.term = effects, effects.term
        self.allocate(self.term.size + 1, self.term.size + 1, 10)
        self.stiffness[self.term.size] = 10 * self.term.size

    cdef void begin(self) noexcept nogil:
        cdef Py_ssize_t n = self.term.size, j
        for j in range(n):
            self.position[j] = self.term.error[j] / (self.term.scales.value[0] * sqrt(self.term.relative[j]))
            self.mass[j] = 1 + self.stiffness[j] / (SLOWEST * SLOWEST)
        self.position[n], self.mass[n] = log(self.term.scales.value[0]), 1 + self.stiffness[n] / (LONE * LONE)

    cdef void place(self) noexcept nogil:
        cdef Py_ssize_t j
        self.scale = exp(self.position[self.term.size])
        for j in range(self.term.size):
            self.effects.change[j] = self.scale * sqrt(self.term.relative[j]) * self.position[j] - self.term.error[j]
        self.effects.add_to_table()

    cdef void pull(self) noexcept nogil:
        cdef Py_ssize_t n = self.term.size, j
        cdef double slope
        self.effects.sum_slopes()
        self.force[n] = slope_in_log(self.term.scales.log_prior(0, self.scale),
                                     self.term.scales.log_prior(0, NUDGED * self.scale))
        for j in range(n):
            slope = self.scale * sqrt(self.term.relative[j]) * self.effects.slope[j]
            self.force[j] = slope - self.position[j]
            self.force[n] += slope * self.position[j]
            self.squares[j] += slope * slope
        self.squares[n] += self.force[n] * self.force[n]

    cdef double log_density(self) noexcept nogil:
        cdef double total = self.term.scales.log_prior(0, self.scale) + self.position[self.term.size]
        cdef Py_ssize_t j
        for j in range(self.term.size):
            total -= 0.5 * self.position[j] * self.position[j]
        return total

    cdef void end(self, bint accepted) noexcept nogil:
        if accepted:
            self.term.scales.value[0] = self.scale
            self.effects.add_to_errors()


cdef class SpreadCoordinate(Coordinates):
    """The log of the spread between a model's cells."""

    cdef Surface surface
    cdef double first

    def __init__(self, Surface surface):
        self.surface = surface
        self.allocate(1, 1, surface.n)

    cdef void begin(self) noexcept nogil:
        self.first = self.surface.spread
        self.position[0], self.mass[0] = log(self.first), 1 + self.stiffness[0] / (LONE * LONE)

    cdef void place(self) noexcept nogil:
        self.surface.spread = exp(self.position[0])

    cdef void pull(self) noexcept nogil:
        cdef double spread = self.surface.spread
        self.force[0] = self.surface.slope_spread + slope_in_log(self.surface.factor.try_spread(spread),
                                                                 self.surface.factor.try_spread(NUDGED * spread))
        self.squares[0] += self.force[0] * self.force[0]

    cdef double log_density(self) noexcept nogil:
        return self.surface.factor.try_spread(self.surface.spread) + self.position[0]

    cdef void end(self, bint accepted) noexcept nogil:
        if accepted:
            self.surface.factor.keep_spread(self.first)
        else:
            self.surface.factor.try_spread(self.first)


cdef inline double slope_in_log(double prior, double nudged) noexcept nogil:
    """Of the log density of a log scale, given the log prior of the scale, and of NUDGED times it."""
    return 1 + ((nudged - prior) / (NUDGED - 1) if fabs(nudged - prior) < INFINITY else 0)
