"""Updates of tied cells given their means: the standard deviations of the cells and the data, and then each cell."""

from libc.math cimport M_PI_2, cos, exp, fmin, hypot, log, sin, sqrt
from libc.string cimport memcpy

from demest.sampler.kernels cimport kernels
from demest.sampler.part cimport Step
from demest.sampler.scales cimport Scales, Slicer
from demest.sampler.sweeps cimport Move
from demest.sampler.tie_aggregates cimport dot
from demest.sampler.tie_cells cimport TiedCells, tune
from demest.sampler.variates cimport accepts, normal, uniform

import numpy as np

cdef enum:
    SMALL_CHUNK = 4

# How often a move is a random walk, which can climb back from a tail that is heavier than the surrogate's.
cdef double WALK = 0.2


cdef class NoiseMove(Move):
    """Slices a scale under the surrogate with the cells integrated out, and carries the cells along.

    A tied cell is an untied draw plus variance c a force, with force ~ N(p gap, p) independently of the result. Given a
    force, the untied draw and the tie's own error are standardised, and kept while the scale changes.
    """

    cdef TiedCells cells
    cdef Scales own    # the sd of a normal likelihood, if it is unknown
    cdef Slicer slicer, own_slicer
    cdef double root_weight
    cdef double* z
    cdef double* error

    def __init__(self, TiedCells cells, double typical_weight):
        self.cells, self.slicer, self.root_weight = cells, Slicer(cells.noise), sqrt(typical_weight)
        self.parts.append(self.slicer)
        if cells.likelihood.scales is not None and cells.likelihood.scales.n_free:
            self.own, self.own_slicer = cells.likelihood.scales, Slicer(cells.likelihood.scales)
            self.parts.append(self.own_slicer)
        self.z, self.error = self.scratch(cells.n), self.scratch(cells.n_group)

    cdef void refresh(self) noexcept nogil:
        if self.own is not None:
            self.cells.expand_own()
        self.cells.set_shares()

    cdef double log_marginal(self) noexcept nogil:
        self.refresh()
        cdef double variance = self.cells.variance(), total = 0, pull
        cdef const double* w = self.cells.weight
        cdef const double* c = self.cells.share
        cdef const double* g = self.cells.slope
        cdef const double* m = self.cells.now.mean
        cdef double* work = self.cells.work
        cdef Py_ssize_t n = self.cells.n, i, j
        if self.own is None:
            for i in range(n):
                pull = g[i] - w[i] * m[i]
                work[i] = c[i] * pull * pull
            total = kernels().sum_of_logs(n, c) + variance * kernels().sum(n, work)
        else:
            for i in range(n):
                pull = g[i] - w[i] * m[i]
                work[i] = w[i] * c[i] if w[i] > 0 else 1
                total -= c[i] * pull * pull / w[i] if w[i] > 0 else 0
            kernels().log(n, work, work)
            total += kernels().sum(n, work)
        for j in range(self.cells.n_group):
            if self.cells.grip[j] > 0:
                pull = self.cells.gap(j)
                total += log(self.cells.grip[j]) - self.cells.grip[j] * pull * pull
        return 0.5 * total

    cdef void standardise(self, Step* step) noexcept nogil:
        cdef double variance = self.cells.variance(), force, total
        cdef const double* a = self.cells.lever
        cdef const double* c = self.cells.share
        cdef const double* g = self.cells.slope
        cdef const double* m = self.cells.now.mean
        cdef const double* v = self.cells.now.value
        cdef double* z = self.z
        cdef Py_ssize_t i, j
        if variance == 0:
            return
        for i in range(self.cells.n):
            z[i] = (v[i] - c[i] * (m[i] + variance * g[i])) / sqrt(variance * c[i])
        for j in range(self.cells.n_group):
            force, total = self.cells.grip[j] * self.cells.gap(j) + sqrt(self.cells.grip[j]) * normal(step.rng), 0
            for i in range(self.cells.start[j], self.cells.start[j + 1]):
                z[i] -= sqrt(variance * c[i]) * a[i] * force
                total += a[i] * v[i]
            self.error[j] = self.cells.target[j] - total - self.cells.slack[j] * force if self.cells.slack[j] else 0

    cdef bint carry(self, double old_noise, double old_own, Step* step) noexcept nogil:
        """Restore the cells under the scales as they now stand, and accept all that or go back."""
        cdef double variance = self.cells.variance(), force
        cdef const double* a = self.cells.lever
        cdef const double* c = self.cells.share
        cdef const double* g = self.cells.slope
        cdef const double* m = self.cells.now.mean
        cdef const double* z = self.z
        cdef double* v = self.cells.trial.value
        cdef Py_ssize_t i, j
        self.refresh()
        memcpy(self.cells.trial.mean, m, self.cells.n * sizeof(double))
        for i in range(self.cells.n):
            v[i] = c[i] * (m[i] + variance * g[i]) + sqrt(variance * c[i]) * z[i]
        for j in range(self.cells.n_group):
            force = self.cells.target[j] - self.error[j]
            for i in range(self.cells.start[j], self.cells.start[j + 1]):
                force -= a[i] * v[i]
            force *= self.cells.grip[j]
            for i in range(self.cells.start[j], self.cells.start[j + 1]):
                v[i] += variance * c[i] * a[i] * force
        if accepts(step.rng, self.cells.change(step)):
            self.cells.take_all()
            return True
        self.cells.noise.value[0] = old_noise
        if self.own is not None:
            self.own.value[0] = old_own
        self.refresh()
        return False

    cdef double log_posterior(self) noexcept nogil:
        cdef double prior = self.own.log_prior(0, self.own.value[0])
        return self.log_marginal() + prior + self.cells.noise.log_prior(0, self.cells.noise.value[0])

    cdef void turn(self, Step* step) noexcept nogil:
        """Propose another division of a typical cell's total variance, uniformly in the angle."""
        cdef double noise = self.cells.noise.value[0], own = self.own.value[0], before = self.log_posterior()
        cdef double radius = hypot(noise, own / self.root_weight), angle = M_PI_2 * uniform(step.rng)
        self.cells.noise.value[0], self.own.value[0] = radius * cos(angle), radius * sin(angle) * self.root_weight
        if not accepts(step.rng, self.log_posterior() - before):
            self.cells.noise.value[0], self.own.value[0] = noise, own

    cdef double surrogate(self, const double* v) noexcept nogil:
        """The surrogate log density of the cells given their means, but for the ties and a power of the variance."""
        cdef double total = 0, inverse = 1 / self.cells.variance(), error
        cdef Py_ssize_t i
        for i in range(self.cells.n):
            error = v[i] - self.cells.now.mean[i]
            total += (self.cells.slope[i] - 0.5 * self.cells.weight[i] * v[i]) * v[i] - 0.5 * inverse * error * error
        return total

    cdef void stretch(self, Step* step) noexcept nogil:
        """Multiply the noise, and the cells' errors within each plane, by a random factor.

        When the noise is smaller than the curve of a precise tie, the surrogate is poor, and this is the way out.
        """
        cdef double old = self.cells.noise.value[0], jump = normal(step.rng) * exp(1 - 2 * uniform(step.rng))
        cdef double growth = exp(jump) - 1, across
        cdef const double* v = self.cells.now.value
        cdef const double* m = self.cells.now.mean
        cdef double* out = self.cells.trial.value
        cdef Py_ssize_t i, j
        for i in range(self.cells.n):
            out[i] = v[i] + growth * (v[i] - m[i])
        for j in range(self.cells.n_group):
            across = 0
            for i in range(self.cells.start[j], self.cells.start[j + 1]):
                across += self.cells.lever[i] * (out[i] - v[i])
            for i in range(self.cells.start[j], self.cells.start[j + 1]):
                out[i] -= across * self.cells.direction[i]
        # The errors' density has -n powers of the factor, and the Jacobian n + 1, less one for each a . e = 1.
        cdef double ratio = jump - self.cells.noise.log_prior(0, old) - self.surrogate(v)
        for j in range(self.cells.n_group):
            ratio -= jump * (dot(self.cells.start[j + 1] - self.cells.start[j], self.cells.lever + self.cells.start[j],
                                 self.cells.direction + self.cells.start[j]) > 0.5)
        self.cells.noise.value[0] = old * exp(jump)
        ratio += self.cells.noise.log_prior(0, self.cells.noise.value[0]) + self.surrogate(out)
        self.cells.set_shares()
        memcpy(self.cells.trial.mean, m, self.cells.n * sizeof(double))
        if accepts(step.rng, ratio + self.cells.change(step)):
            self.cells.take_all()
        else:
            self.cells.noise.value[0] = old
            self.cells.set_shares()

    cdef void run(self, Step* step) noexcept nogil:
        if self.cells.noise.n_free and not step.settling:
            self.stretch(step)
        cdef double noise = self.cells.noise.value[0], own = 0 if self.own is None else self.own.value[0]
        if self.cells.noise.n_free:
            self.standardise(step)
            self.slicer.update(self, step)
            self.slicer.learn(step, self.carry(noise, own, step))
        if self.own is None:
            return
        noise = self.cells.noise.value[0]
        self.standardise(step)
        self.own_slicer.update(self, step)
        self.own_slicer.learn(step, self.carry(noise, own, step))
        if self.cells.noise.n_free:
            own = self.own.value[0]
            self.standardise(step)
            self.turn(step)
            self.carry(noise, own, step)


cdef class CellMove(Move):
    """Redraws each group as a whole, and then in small random chunks, since a large group may seldom be accepted.

    The tie's error is divided among the chunks at random, which makes them independent. Each is accepted on its cells'
    own data, and then the group on the rest of its excess. A cell that is in no group is a chunk without a tie.
    """

    cdef TiedCells cells
    cdef double* reach
    cdef double* before
    cdef double* after
    cdef double* log_ratio  # of each chunk, at the place of its first cell
    cdef double* move
    cdef double* accepted
    cdef const int* each_lot
    cdef int* order

    def __init__(self, TiedCells cells):
        self.cells, self.reach = cells, self.keep("reach", np.full(cells.n_group, 2.0))
        self.before, self.after = self.scratch(cells.n_tied), self.scratch(cells.n_tied)
        self.move, self.order = self.scratch(cells.n_tied), <int*> self.scratch(cells.n_tied)
        self.log_ratio, self.accepted = self.scratch(cells.n), self.scratch(cells.n_lot)
        self.each_lot = self.hold_index(np.arange(cells.n_lot))

    cdef void remainder(self, const double* v, double* out) noexcept nogil:
        """Each cell's true minus surrogate log-likelihood, scaled as a tie's pull scales its curvature."""
        cdef const double* w = self.cells.weight
        cdef const double* own = self.cells.own_weight
        cdef Py_ssize_t i
        for i in range(self.cells.n_tied):
            self.move[i] = self.cells.anchor[i] + v[i]
        self.cells.log_density(self.cells.n_tied, self.move, out)
        for i in range(self.cells.n_tied):
            out[i] -= self.cells.base[i] + (self.cells.slope[i] - 0.5 * own[i] * v[i]) * v[i]
            if w[i] != own[i]:
                out[i] *= w[i] / own[i]

    cdef double room(self, const int* members, Py_ssize_t n) noexcept nogil:
        """sum(a^2 c)."""
        cdef double total = 0
        cdef Py_ssize_t k
        for k in range(n):
            total += self.cells.lever[members[k]] * self.cells.lever[members[k]] * self.cells.share[members[k]]
        return total

    cdef double propose_chunk(self, const int* members, Py_ssize_t n, double room, double slack, double error,
                              double reach, Step* step) noexcept nogil:
        """A move that is reversible under the surrogate, or a random walk, whose log ratio is returned.

        The chunk's own target is `error` above a . v, and has the variance `slack`.
        """
        cdef double variance = self.cells.variance()
        cdef const double* a = self.cells.lever
        cdef const double* c = self.cells.share
        cdef const double* v = self.cells.now.value
        cdef double* out = self.cells.trial.value
        cdef double grip = 1 / (slack + variance * room) if room > 0 else 0
        cdef double noise = sqrt(slack) * normal(step.rng) if slack > 0 else 0
        cdef bint walking = not step.settling and uniform(step.rng) < WALK
        cdef double pull = 0 if walking else 1 - sqrt(1 - reach * reach), force, offset, ratio = 0, moved = 0
        cdef Py_ssize_t k, i
        if walking:
            reach *= 2 / sqrt(n)
        force = pull * error - reach * noise
        for k in range(n):
            i = members[k]
            offset = v[i] - c[i] * (self.cells.now.mean[i] + variance * self.cells.slope[i])
            self.move[k] = reach * sqrt(variance * c[i]) * normal(step.rng) - pull * offset
            force -= a[i] * self.move[k]
        for k in range(n):
            i = members[k]
            self.move[k] += variance * c[i] * a[i] * grip * force
            out[i] = v[i] + self.move[k]
            if walking:
                offset = v[i] - c[i] * (self.cells.now.mean[i] + variance * self.cells.slope[i])
                ratio -= self.move[k] * (offset + 0.5 * self.move[k]) / (variance * c[i])
                moved += a[i] * self.move[k]
        return ratio + (moved * (error - 0.5 * moved) / slack if slack > 0 else 0)

    cdef void propose_group(self, Py_ssize_t j, Py_ssize_t chunk, double reach, Step* step) noexcept nogil:
        cdef Py_ssize_t first = self.cells.start[j], last = self.cells.start[j + 1], i, other, n
        cdef double error = self.cells.target[j], slack = self.cells.slack[j], whole, left, room, part, share
        for i in range(first, last):
            other = first + <Py_ssize_t> (uniform(step.rng) * (i + 1 - first)) if chunk < last - first else i
            self.order[i] = self.order[other]
            self.order[other] = i
            error -= self.cells.lever[i] * self.cells.now.value[i]
        left = whole = self.room(self.order + first, last - first)
        while first < last:
            n = min(chunk, last - first)
            room = self.room(self.order + first, n)
            share = fmin(1, room / left) if left > 0 and first + n < last else 1
            slack = self.cells.slack[j] * room / whole if room > 0 else 0
            part = share * error + (sqrt(slack * (1 - share)) * normal(step.rng) if slack > 0 else 0)
            self.log_ratio[first] = self.propose_chunk(self.order + first, n, room, slack, part, reach, step)
            first, error, left = first + n, error - part, left - room

    cdef void propose_untied(self, Step* step) noexcept nogil:
        cdef double variance = self.cells.variance(), sd, old, new
        cdef Py_ssize_t i
        for i in range(self.cells.n_tied, self.cells.n):
            sd = sqrt(variance * self.cells.share[i])
            old = (self.cells.now.value[i]
                   - self.cells.share[i] * (self.cells.now.mean[i] + variance * self.cells.slope[i])) / sd
            new, self.log_ratio[i] = normal(step.rng), 0
            if not step.settling and uniform(step.rng) < WALK:
                new = old + 2 * new
                self.log_ratio[i] = 0.5 * (old * old - new * new)
            self.cells.trial.value[i] = self.cells.now.value[i] + sd * (new - old)

    cdef double accept_chunks(self, Py_ssize_t j, Py_ssize_t chunk, Step* step) noexcept nogil:
        """Undo the chunks that are refused, and return the change in the remainders of the others."""
        cdef Py_ssize_t first = self.cells.start[j], last = self.cells.start[j + 1], n, k
        cdef double total = 0, change
        while first < last:
            n, change = min(chunk, last - first), 0
            for k in range(first, first + n):
                change += self.after[self.order[k]] - self.before[self.order[k]]
            if accepts(step.rng, change + self.log_ratio[first]):
                total += change
            else:
                for k in range(first, first + n):
                    self.cells.trial.value[self.order[k]] = self.cells.now.value[self.order[k]]
            first += n
        return total

    cdef void update(self, bint whole, Step* step) noexcept nogil:
        """Whole groups and the untied cells, or else chunks."""
        cdef Py_ssize_t n = self.cells.n if whole else self.cells.n_tied, n_group = self.cells.n_group, i, lot
        cdef double change
        memcpy(self.cells.trial.mean, self.cells.now.mean, n * sizeof(double))
        for lot in range(n_group):
            self.propose_group(lot, n if whole else SMALL_CHUNK, fmin(1, self.reach[lot]) if whole else 1, step)
        if whole:
            self.propose_untied(step)
        else:
            self.remainder(self.cells.now.value, self.before)
            self.remainder(self.cells.trial.value, self.after)
            for lot in range(n_group):
                self.log_ratio[self.cells.start[lot]] = -self.accept_chunks(lot, SMALL_CHUNK, step)
        if step.settling:
            self.cells.take_all()
            return
        self.cells.evaluate(&self.cells.trial, n)
        for lot in range(n_group + n - self.cells.n_tied):
            i = self.cells.start[lot] if lot < n_group else self.cells.n_tied + lot - n_group
            change = self.cells.trial.excess[lot] - self.cells.now.excess[lot]
            self.accepted[lot] = accepts(step.rng, self.log_ratio[i] + change)
            if whole and lot < n_group:
                tune(self.reach + lot, self.accepted[lot] > 0, step)
        self.cells.take(self.each_lot, self.accepted, n)

    cdef void run(self, Step* step) noexcept nogil:
        if self.cells.variance() > 0:
            self.update(True, step)
            if not step.settling:
                self.update(False, step)
