"""Updates, from the data, all the terms that are constant within the elements of one table.

The cells are summed into pseudo-data once. Under the surrogate, any sequence of reversible moves then needs only the
table, and one more pass over the cells accepts or refuses the lot (Liu's surrogate transition method). A large term
would spoil that, so its effects are accepted series by series.

Burn-in may show that the surrogate is poor: little is accepted, or events are few. Then every move is also judged
alone, with steps that shrink to suit, and the sequence is run again with the data given less weight.
"""

from libc.math cimport exp, fmax, fmin, ldexp, sqrt
from libc.string cimport memcpy, memset

from demest.sampler.kernels cimport kernels
from demest.sampler.leaning cimport Leaning
from demest.sampler.scales cimport Law, Slicer
from demest.sampler.sweeps cimport Move
from demest.sampler.term cimport Term
from demest.sampler.variates cimport accepts, normal, uniform

import numpy as np

cdef double MOST_SKEWNESS = 0.25, LEAST_ACCEPTANCE = 0.55


cdef class Table(Part):
    """The change in the mean of the cells under each element, with what the data make of it."""

    def __init__(self, Margin margin):
        cdef Py_ssize_t size = margin.size
        self.margin, self.size = margin, size
        self.precision, self.gradient, self.shift = self.scratch(size), self.scratch(size), self.scratch(size)
        self.remainder, self.trial, self.trial_remainder = self.scratch(size), self.scratch(size), self.scratch(size)

    cdef double change(self, Step* step) noexcept nogil:
        """The log acceptance ratio of `trial`."""
        if step.settling:
            return 0
        self.margin.evaluate(self.trial, self.trial_remainder)
        return kernels().sum(self.size, self.trial_remainder) - kernels().sum(self.size, self.remainder)

    cdef double surrogate_change(self) noexcept nogil:
        """The change in the surrogate log density from `shift` to `trial`."""
        cdef double total = 0, middle
        cdef Py_ssize_t i
        for i in range(self.size):
            middle = 0.5 * (self.trial[i] + self.shift[i])
            total += (self.gradient[i] - self.precision[i] * middle) * (self.trial[i] - self.shift[i])
        return total

    cdef void decide(self, bint accepted) noexcept nogil:
        if accepted:
            memcpy(self.shift, self.trial, self.size * sizeof(double))
            memcpy(self.remainder, self.trial_remainder, self.size * sizeof(double))
        else:
            memcpy(self.trial, self.shift, self.size * sizeof(double))

    cdef void judge_groups(self, const int* group, Py_ssize_t n_group, double* verdict, Step* step) noexcept nogil:
        """Accept or refuse `trial` group by group. `verdict` brings the rest of each log ratio, and takes 1 or 0."""
        cdef Py_ssize_t i
        if not step.settling:
            self.change(step)
            for i in range(self.size):
                verdict[group[i]] += self.trial_remainder[i] - self.remainder[i]
        for i in range(n_group):
            verdict[i] = accepts(step.rng, verdict[i])
        for i in range(self.size):
            if not verdict[group[i]]:
                self.trial[i], self.trial_remainder[i] = self.shift[i], self.remainder[i]
        self.decide(True)


cdef class Member(Move):
    """A term in a table. `index` gives its element for each of the table's; `large` ones are drawn by series."""

    cdef Table table
    cdef Term term
    cdef bint large
    cdef const int* index
    cdef const int* series
    cdef Slicer slicer
    cdef Leaning proposer
    cdef double* precision
    cdef double* before
    cdef double* log_ratio
    cdef double* reach
    cdef double* stride
    cdef double* coefficient_reach

    def __init__(self, Table table, Term term, index, large, rounds=1):
        self.table, self.term, self.large = table, term, large
        self.index, self.series = self.hold_index(index), self.hold_index(index % term.n_series)
        self.slicer = Slicer(term.scales, rounds)
        self.proposer = Leaning(term.scales)
        self.parts += [self.slicer, self.proposer]
        self.precision, self.before = self.scratch(term.size), self.scratch(term.size)
        self.log_ratio = self.scratch(term.n_series)
        self.reach = self.keep("reach", np.full(term.n_series, 2.0))
        self.stride = self.keep("stride", np.full(term.n_series, 2 / sqrt(term.n_z / term.n_series)))
        self.coefficient_reach = self.keep("coefficient_reach", 2.0)

    cdef void sum_precision(self) noexcept nogil:
        cdef Py_ssize_t i
        memset(self.precision, 0, self.term.size * sizeof(double))
        for i in range(self.table.size):
            self.precision[self.index[i]] += self.table.precision[i]

    cdef bint is_skewed(self) noexcept nogil:
        """Whether some element has few events and a wide prior, and so a posterior that is far from normal."""
        cdef double widest = 0, variance
        cdef Py_ssize_t i
        for i in range(self.term.scales.n):
            if i == 0 or (self.term.scales.law[i] != Law.FIXED and self.term.scales.law[i] != Law.BETA):
                widest = fmax(widest, self.term.scales.value[i])
        if widest > 0:
            for i in range(self.term.size):
                variance = 1 / (self.precision[i] + 1 / (widest * widest))
                if self.precision[i] * variance * sqrt(variance) > MOST_SKEWNESS:
                    return True
        return False

    cdef void begin(self) noexcept nogil:
        """Hand the term its pseudo-data, as they stand after the table's trial shift."""
        cdef const double* gradient = self.table.gradient
        cdef const double* precision = self.table.precision
        cdef const double* trial = self.table.trial
        cdef double* linear = self.term.linear
        cdef Py_ssize_t i
        memcpy(self.before, self.term.effect, self.term.size * sizeof(double))
        memcpy(self.term.precision, self.precision, self.term.size * sizeof(double))
        for i in range(self.term.size):
            linear[i] = self.precision[i] * self.before[i]
        for i in range(self.table.size):
            linear[self.index[i]] += gradient[i] - precision[i] * trial[i]
        self.term.observe()

    cdef void end(self) noexcept nogil:
        """Add the term's change to the trial shift."""
        cdef double* trial = self.table.trial
        cdef Py_ssize_t i
        for i in range(self.term.size):
            self.before[i] = self.term.effect[i] - self.before[i]
        for i in range(self.table.size):
            trial[i] += self.before[self.index[i]]

    cdef void hold_residuals(self) noexcept nogil:
        self.begin()
        self.term.condition(True)
        self.term.standardise()

    cdef void carry(self) noexcept nogil:
        self.term.condition(True)
        self.term.restore(self.term.z)
        self.end()

    cdef void run(self, Step* step) noexcept nogil:
        if not self.large:
            self.begin()
            self.term.update_parameters(self.slicer, step)
            self.term.draw(step)
            self.end()
        elif self.term.scales.n_free or self.term.regression is not None:
            self.hold_residuals()
            self.term.update_parameters(self.slicer, step)
            self.carry()

    cdef bint judge(self, double log_ratio, Step* step) noexcept nogil:
        cdef bint accepted = accepts(step.rng, log_ratio)
        self.table.decide(accepted)
        if not accepted:
            self.term.revert()
        return accepted

    cdef void update_parameters_alone(self, Step* step) noexcept nogil:
        if self.term.scales.n_free:
            self.term.save()
            self.hold_residuals()
            self.proposer.propose(self.term, step)
            self.carry()
            self.proposer.learn(step, self.judge(self.proposer.correct(self.table.change(step)), step))
        if self.term.regression is not None:
            self.term.save()
            self.hold_residuals()
            self.term.update_coefficients(step, fmin(1, self.coefficient_reach[0]))
            self.carry()
            tune(self.coefficient_reach, self.judge(self.table.change(step), step), 2, step)

    cdef void update_series(self, Step* step, bint walking) noexcept nogil:
        """Move each series' standardised residuals, and accept series by series.

        The usual move goes part or all of the way to a fresh draw, and leaves the surrogate posterior alone. A random
        walk does not, but can climb back from where the true posterior has the heavier tail.
        """
        cdef Py_ssize_t n = self.term.n_series, row, series, i
        cdef double* z = self.term.z
        cdef double* size = self.stride if walking else self.reach
        cdef double old, reach
        cdef bint accepted, afresh = not walking
        for series in range(n):
            afresh = afresh and size[series] >= 1
            self.log_ratio[series] = 0
        self.term.save()
        self.begin()
        self.term.condition(True)
        if not afresh:
            self.term.standardise()
        for row in range(self.term.n_z // n):
            for series in range(n):
                i, reach = row * n + series, size[series]
                old = z[i]
                if walking:
                    # An exact 0 stands for a disturbance that has no variance, and has no density to change.
                    z[i] += reach * normal(step.rng) if old != 0 else 0
                    self.log_ratio[series] += 0.5 * (old * old - z[i] * z[i])
                elif reach >= 1:
                    z[i] = normal(step.rng)
                else:
                    z[i] = sqrt(1 - reach * reach) * old + reach * normal(step.rng)
        self.term.restore(z)
        self.end()
        self.table.judge_groups(self.series, n, self.log_ratio, step)
        for series in range(n):
            accepted = self.log_ratio[series] > 0
            tune(size + series, accepted, 20 if walking else 2, step)
            if not accepted:
                self.term.revert_series(series)


cdef inline void tune(double* size, bint accepted, double most, Step* step) noexcept nogil:
    """Aim to accept two proposals in five."""
    if step.rate > 0:
        size[0] = fmax(1e-4, fmin(most, size[0] * exp(sqrt(step.rate) * (accepted - 0.4))))


cdef class Block(Part):
    """`moves` is the sequence for one iteration, drawn from `members` and `sweeps`; `terms` are all that they alter.

    The `joint` moves follow, and judge themselves.
    """

    def __init__(self, Table table, members, sweeps, moves, terms, joint=()):
        self.table = table
        self.parts += [*members, *sweeps, *joint]
        self.joint, self.n_joint = self.hold_objects(joint), len(joint)
        self.members, self.n_member = self.hold_objects(members), len(members)
        self.sweeps, self.n_sweep = self.hold_objects(sweeps), len(sweeps)
        self.moves, self.n_move = self.hold_objects(moves), len(moves)
        self.terms, self.n_term = self.hold_objects(terms), len(terms)
        self.acceptance, self.split = self.keep("acceptance", 1.0), self.keep("split", 0.0)

    cdef void update(self, Margin pending, Step* step) noexcept nogil:
        """The cells are left to be shifted by whoever passes over them next, as with `pending` here."""
        cdef int i
        self.table.margin.collect(pending, self.table.precision, self.table.gradient, self.table.remainder)
        memset(self.table.shift, 0, self.table.size * sizeof(double))
        self.table.decide(False)
        for i in range(self.n_member):
            (<Member> self.members[i]).sum_precision()
            if (<Member> self.members[i]).large:
                (<Member> self.members[i]).update_series(step, False)
        self.learn(self.move_together(1, step), step)
        if uniform(step.rng) < self.split[0]:
            self.move_separately(step)
        for i in range(self.n_joint):
            (<Move> self.joint[i]).run(step)
        self.table.margin.load(self.table.shift)

    cdef double move_together(self, double weight, Step* step) noexcept nogil:
        """Run the moves forwards or backwards, at random, which is reversible, and return the log acceptance ratio.

        The surrogate counts with this `weight`, a power of two so that scaling by it can be undone exactly.
        """
        cdef bint backwards = uniform(step.rng) < 0.5
        cdef double change
        cdef int i
        for i in range(self.n_term):
            (<Term> self.terms[i]).save()
        self.reweigh(weight)
        for i in range(self.n_move):
            (<Move> self.moves[self.n_move - 1 - i if backwards else i]).run(step)
        self.reweigh(1 / weight)
        change = self.table.change(step)
        if weight != 1:
            change += (1 - weight) * self.table.surrogate_change()
        cdef bint accepted = accepts(step.rng, change)
        self.table.decide(accepted)
        if not accepted:
            for i in range(self.n_term):
                (<Term> self.terms[i]).revert()
        return change

    cdef void reweigh(self, double factor) noexcept nogil:
        cdef double* precision = self.table.precision
        cdef double* gradient = self.table.gradient
        cdef Py_ssize_t i
        if factor != 1:
            for i in range(self.table.size):
                precision[i] *= factor
                gradient[i] *= factor
            for i in range(self.n_member):
                (<Member> self.members[i]).sum_precision()

    cdef void move_separately(self, Step* step) noexcept nogil:
        cdef Step untuned = Step(step.rng, 0, step.settling)
        cdef int i
        for i in range(self.n_member):
            (<Member> self.members[i]).update_parameters_alone(step)
            if not (<Member> self.members[i]).large:
                (<Member> self.members[i]).update_series(step, False)
            (<Member> self.members[i]).update_series(step, True)
        for i in range(self.n_sweep):
            (<Move> self.sweeps[i]).run(step)
        self.move_together(ldexp(1, -1 - <int> (8 * uniform(step.rng))), &untuned)

    cdef void learn(self, double change, Step* step) noexcept nogil:
        """`split` is the probability of moving separately too."""
        cdef int i
        if step.rate == 0 or step.settling:
            return
        self.acceptance[0] += 0.04 * ((1 if change >= 0 else exp(change) if change < 0 else 0) - self.acceptance[0])
        cdef bint is_poor = self.acceptance[0] < LEAST_ACCEPTANCE
        for i in range(self.n_member):
            is_poor = is_poor or (<Member> self.members[i]).is_skewed()
        self.split[0] += 0.05 * (is_poor - self.split[0])
