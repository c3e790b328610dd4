"""Updates one term from tied cells.

A term's prior takes only pseudo-data for single elements, which give it a mean m and a covariance S. Rows R b ~ N(y, I)
are added by kriging: the effects are an untied draw plus S R' force, where force ~ N(C^-1 (y - R m), C^-1) and
C = I + R S R'. Adding R' force to the pseudo-data does that. Series that no row joins stay independent, so the term
falls into units, which are accepted one by one, and whose columns of S R' are all found together.
"""

from libc.math cimport exp, fmin, log, sqrt
from libc.string cimport memcpy

from demest.sampler.part cimport Step
from demest.sampler.scales cimport Slicer
from demest.sampler.sweeps cimport Move
from demest.sampler.term cimport Term
from demest.sampler.tie_aggregates cimport dot
from demest.sampler.tie_cells cimport TiedCells, tune
from demest.sampler.tie_rows cimport Rows
from demest.sampler.variates cimport accepts, normal, uniform

import numpy as np

# How often a unit whose fresh draws are sometimes refused takes a random walk, to climb back from a heavy tail.
cdef double WALK = 0.15


cdef class TermMove(Move):
    """See `demest.plan.tie_bundles.Bundles` for `plan`. Units that have rows come first.

    It updates the `effects`, or the `parameters` with the effects carried along, or both.
    """

    cdef TiedCells cells
    cdef Term term
    cdef Rows rows
    cdef Slicer slicer
    cdef bint effects, parameters
    cdef Py_ssize_t n_unit, n_joined, most_rows, extent
    cdef double most_repeats
    cdef const int* unit_of_series
    cdef const int* unit_of_lot
    cdef const int* first_row     # by unit
    cdef const int* first_factor
    cdef const double* stride
    cdef double* reach
    cdef double* log_ratio
    cdef double* walking          # the size of a unit's step, if it takes a random walk
    cdef double* factor           # Cholesky's of C, for each unit
    cdef double* baseline         # R m
    cdef double* force
    cdef double* error            # the rows' own errors: with the term's z, standard normal under the surrogate
    cdef double* before
    cdef double* score
    cdef double* shift

    def __init__(self, TiedCells cells, Term term, plan, *, effects, parameters):
        self.effects, self.parameters = effects, parameters
        self.cells, self.term, self.rows, self.slicer = cells, term, Rows(cells, plan), Slicer(term.scales)
        self.parts.append(self.slicer)
        n_rows, n_series = np.diff(plan.first_row_of_unit), np.bincount(plan.unit_of_series)
        self.n_unit, self.n_joined, self.most_rows = len(n_series), len(n_rows), n_rows.max(initial=0)
        self.unit_of_series, self.unit_of_lot = self.hold_index(plan.unit_of_series), self.hold_index(plan.unit_of_lot)
        self.extent, self.most_repeats = plan.extent, plan.most_repeats
        self.first_row = self.hold_index(plan.first_row_of_unit)
        self.first_factor = self.hold_index(np.cumsum([0, *n_rows**2]))
        self.stride = self.hold(2 / np.sqrt(n_series * (term.n_z // term.n_series)))
        self.reach = self.keep("reach", np.full(self.n_unit, 2.0))
        self.log_ratio, self.walking = self.scratch(self.n_unit), self.scratch(self.n_unit)
        self.factor, self.baseline = self.scratch((n_rows**2).sum()), self.scratch(self.rows.n_row)
        self.force, self.error = self.scratch(self.rows.n_row), self.scratch(self.rows.n_row)
        self.before, self.score, self.shift = self.scratch(term.size), self.scratch(term.size), self.scratch(term.size)

    cdef double observe(self, const double* force, bint keep) noexcept nogil:
        """Hand the term its pseudo-data, with any force on the rows, and return its log marginal likelihood."""
        cdef Py_ssize_t row
        memcpy(self.term.linear, self.rows.linear, self.term.size * sizeof(double))
        for row in range(self.rows.n_row if force != NULL else 0):
            self.rows.add(row, force[row], self.term.linear)
        self.term.observe()
        return self.term.condition(keep)

    cdef double factorise(self) noexcept nogil:
        """Factor C, and return the log marginal likelihood without the rows. The term's effects are overwritten."""
        cdef double evidence = self.observe(NULL, self.most_rows > 0)
        cdef Py_ssize_t unit, first, n, a, b
        cdef double* L
        if self.most_rows == 0:
            return evidence
        self.term.restore(self.term.zeros)
        for a in range(self.rows.n_row):
            self.baseline[a] = self.rows.times(a, self.term.effect)
        for a in range(self.most_rows):
            memcpy(self.term.linear, self.rows.linear, self.term.size * sizeof(double))
            for unit in range(self.n_joined):
                if self.first_row[unit] + a < self.first_row[unit + 1]:
                    self.rows.add(self.first_row[unit] + a, 1, self.term.linear)
            self.term.observe()
            self.term.condition(True)
            self.term.restore(self.term.zeros)
            for unit in range(self.n_joined):
                first, L = self.first_row[unit], self.factor + self.first_factor[unit]
                n = self.first_row[unit + 1] - first
                for b in range(a + 1 if a < n else 0):
                    L[a * n + b] = self.rows.times(first + b, self.term.effect) - self.baseline[first + b]
                    L[a * n + b] -= dot(b, L + a * n, L + b * n)
                    # What is left of R S R' on the diagonal is not negative, but for rounding.
                    L[a * n + b] = L[a * n + b] / L[b * n + b] if b < a else sqrt(1 + max(0.0, L[a * n + a]))
        return evidence

    cdef void whiten(self, double* x) noexcept nogil:
        """x = L^-1 x."""
        cdef Py_ssize_t unit, first, n, a
        cdef const double* L
        for unit in range(self.n_joined):
            first, L = self.first_row[unit], self.factor + self.first_factor[unit]
            n = self.first_row[unit + 1] - first
            for a in range(n):
                x[first + a] = (x[first + a] - dot(a, L + a * n, x + first)) / L[a * n + a]

    cdef void finish_solving(self, double* x) noexcept nogil:
        """x = L'^-1 x."""
        cdef Py_ssize_t unit, first, n, a, b
        cdef const double* L
        for unit in range(self.n_joined):
            first, L = self.first_row[unit], self.factor + self.first_factor[unit]
            n = self.first_row[unit + 1] - first
            for a in range(n - 1, -1, -1):
                x[first + a] /= L[a * n + a]
                for b in range(a):
                    x[first + b] -= L[a * n + b] * x[first + a]

    cdef void whiten_gaps(self) noexcept nogil:
        """force = L^-1 (y - R m)."""
        cdef Py_ssize_t row
        for row in range(self.rows.n_row):
            self.force[row] = self.rows.datum[row] - self.baseline[row]
        self.whiten(self.force)

    cdef double log_marginal(self) noexcept nogil:
        cdef double total = self.factorise()
        cdef Py_ssize_t unit, n, a
        self.whiten_gaps()
        for unit in range(self.n_joined):
            n = self.first_row[unit + 1] - self.first_row[unit]
            for a in range(n):
                total -= log(self.factor[self.first_factor[unit] + a * (n + 1)])
        return total - 0.5 * dot(self.rows.n_row, self.force, self.force)

    cdef void standardise(self, Step* step) noexcept nogil:
        """Fill the term's z and `error`, given a random force, and remember the effects."""
        cdef Py_ssize_t row
        self.whiten_gaps()
        for row in range(self.rows.n_row):
            self.force[row] += normal(step.rng)
        self.finish_solving(self.force)
        self.observe(self.force, True)
        self.term.standardise()
        for row in range(self.rows.n_row):
            self.error[row] = self.rows.datum[row] - self.rows.times(row, self.term.effect) - self.force[row]
        memcpy(self.before, self.term.effect, self.term.size * sizeof(double))

    cdef void restore(self, const double* z, const double* error) noexcept nogil:
        """The inverse of `standardise`. With no `error` and a z of zeros, it gives the mean."""
        cdef Py_ssize_t row
        self.observe(NULL, True)
        self.term.restore(z)
        if self.most_rows == 0:
            return
        for row in range(self.rows.n_row):
            self.force[row] = self.rows.datum[row] - self.rows.times(row, self.term.effect)
            self.force[row] -= error[row] if error != NULL else 0
        self.whiten(self.force)
        self.finish_solving(self.force)
        self.observe(self.force, True)
        self.term.restore(z)

    cdef void propose(self, Py_ssize_t n_cell) noexcept nogil:
        """Make the effects, and the cells' trial state, from the standardised residuals."""
        cdef Py_ssize_t k
        self.restore(self.term.z, self.error)
        for k in range(self.term.size):
            self.shift[k] = self.term.effect[k] - self.before[k]
        self.rows.follow(self.shift, n_cell)

    cdef inline void stir(self, double* z, Py_ssize_t unit, Step* step) noexcept nogil:
        cdef double old = z[0], reach = self.reach[unit]
        if self.walking[unit]:
            # A disturbance that has no variance is standardised to 0, and must not count.
            z[0] += self.walking[unit] * normal(step.rng) if old != 0 else 0
            self.log_ratio[unit] += 0.5 * (old * old - z[0] * z[0])
        elif reach >= 1:
            z[0] = normal(step.rng)
        else:
            z[0] = sqrt(1 - reach * reach) * old + reach * normal(step.rng)

    cdef void update_effects(self, Py_ssize_t n_unit, Py_ssize_t n_cell, Step* step) noexcept nogil:
        """Move the first few units, which lie among the first few cells, part or all of the way to a fresh draw."""
        cdef Py_ssize_t n_series = self.term.n_series, unit, series, row, lot
        cdef double* log_ratio = self.log_ratio
        cdef const int* unit_of_lot = self.unit_of_lot
        cdef const double* old = self.cells.now.excess
        cdef const double* new = self.cells.trial.excess
        cdef bint all_accepted = True, accepted
        self.term.save()
        self.standardise(step)
        for unit in range(n_unit):
            log_ratio[unit] = self.walking[unit] = 0
            if not step.settling and uniform(step.rng) < WALK * (0.2 if self.reach[unit] == 2 else 1):
                self.walking[unit] = fmin(1, self.reach[unit]) * self.stride[unit] * exp(-2 * uniform(step.rng))
        for row in range(self.term.n_z // n_series):
            for series in range(n_series):
                if self.unit_of_series[series] < n_unit:
                    self.stir(self.term.z + row * n_series + series, self.unit_of_series[series], step)
        for unit in range(self.n_joined):
            for row in range(self.first_row[unit], self.first_row[unit + 1]):
                self.stir(self.error + row, unit, step)
        self.propose(n_cell)
        if not step.settling:
            self.cells.evaluate(&self.cells.trial, n_cell)
            for lot in range(self.cells.n_group + n_cell - self.cells.n_tied):
                log_ratio[unit_of_lot[lot]] += new[lot] - old[lot]
        for unit in range(self.n_unit):
            accepted = unit < n_unit and accepts(step.rng, log_ratio[unit])
            log_ratio[unit], all_accepted = accepted, all_accepted and accepted
            if unit < n_unit and not self.walking[unit]:
                tune(self.reach + unit, accepted, step)
        if all_accepted:
            self.cells.take_all()
            return
        for series in range(n_series):
            if not log_ratio[self.unit_of_series[series]]:
                self.term.revert_series(series)
        self.cells.take(unit_of_lot, log_ratio, n_cell)

    cdef int n_repeat(self) noexcept nogil:
        """Where a tie is precise and curved, steps are short, and it takes about 3 / reach^2 to forget the start."""
        cdef double least = 2
        cdef Py_ssize_t unit
        for unit in range(self.n_joined):
            least = fmin(least, self.reach[unit])
        return <int> fmin(self.most_repeats, 3 / (least * least)) if least < 1.3 else 0

    cdef void find_score(self, double* out) noexcept nogil:
        """The gradient of the log marginal likelihood by the term's offset."""
        cdef Py_ssize_t k
        self.restore(self.term.zeros, NULL)
        for k in range(self.term.size):
            out[k] = self.term.linear[k] - self.term.precision[k] * self.term.effect[k]

    cdef void update_coefficients(self, Step* step) noexcept nogil:
        """A Gibbs step with the structure and errors integrated out. C does not depend on the coefficients."""
        cdef Py_ssize_t size = self.term.size, n = self.term.regression.n, a, b, k
        cdef const double* columns = self.term.regression.columns
        cdef double* offset = self.term.offset
        self.find_score(self.score)
        for a in range(n):
            self.term.regression.gradient[a] = dot(size, columns + a * size, self.score)
            for k in range(size):
                offset[k] += columns[a * size + k]
            self.find_score(self.shift)
            self.term.set_offset()
            for k in range(size):
                self.shift[k] = self.score[k] - self.shift[k]
            for b in range(a + 1):
                self.term.regression.information[a * n + b] = dot(size, columns + b * size, self.shift)
        self.term.regression.draw(step, 1)
        self.term.set_offset()

    cdef bint judge(self, Step* step) noexcept nogil:
        self.propose(self.cells.n)
        if accepts(step.rng, self.cells.change(step)):
            self.cells.take_all()
            return True
        self.term.revert()
        return False

    cdef void run(self, Step* step) noexcept nogil:
        self.rows.collect(self.term.effect, step)
        memcpy(self.term.precision, self.rows.precision, self.term.size * sizeof(double))
        self.term.save()
        self.factorise()
        self.term.revert()
        if self.effects:
            self.update_effects(self.n_unit, self.cells.n, step)
            for _ in range(self.n_repeat()):
                self.update_effects(self.n_joined, self.extent, step)
        if self.parameters and self.term.regression is not None:
            self.term.save()
            self.standardise(step)
            self.update_coefficients(step)
            self.judge(step)
        if self.parameters and self.term.scales.n_free:
            self.term.save()
            if self.term.regression is not None:
                self.factorise()
                self.term.revert()
            self.standardise(step)
            self.slicer.update(self, step)
            self.factorise()
            self.slicer.learn(step, self.judge(step))
