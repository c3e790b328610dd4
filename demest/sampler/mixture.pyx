"""The Mix prior: each element has a class, and its value is the product of that class's factors, one to a dimension.

Elements are laid out as [step, middle dimensions, series]. Given the classes and the factors of the middle dimensions,
the prior is Gaussian in the factors of the series, so the rest of the sampler sees an ordinary structure. Only products
matter, so the middle factors are standard normal and those of the series carry all the scale.
"""

from libc.math cimport INFINITY, exp, fmax, log, pow, sqrt
from libc.string cimport memcpy, memset

from demest.sampler.block cimport Table
from demest.sampler.kernels cimport kernels
from demest.sampler.part cimport Step
from demest.sampler.scales cimport Scales
from demest.sampler.sticks cimport Sticks
from demest.sampler.structure cimport Structure
from demest.sampler.sweeps cimport Move
from demest.sampler.term cimport Term
from demest.sampler.variates cimport accepts, normal, uniform

import numpy as np


cdef class Mixture(Structure):
    """`latent` is [class, series], and `factors` is [label, class], for the labels of each middle dimension in turn."""

    cdef readonly Sticks sticks
    cdef Py_ssize_t n_class, n_step, n_middle, n_dimension
    cdef const int* label      # [dimension, middle]: the row of `factors`
    cdef const int* first_label
    cdef double* classes
    cdef double* factors
    cdef double* products      # [middle, class], of the middle factors
    cdef double* information   # these two are like `latent`
    cdef double* pull
    cdef double* kept

    def __init__(self, Scales scales, Sticks sticks, lengths, Py_ssize_t n_series):
        self.scales, self.sticks, self.n_series, self.n_dimension = scales, sticks, n_series, len(lengths)
        self.parts.append(sticks)
        self.n_class, self.n_step, self.n_middle = sticks.n_class, sticks.n_step, np.prod(lengths, dtype=int)
        self.size, self.n_latent = self.n_step * self.n_middle * n_series, self.n_class * n_series
        firsts = np.cumsum([0, *lengths])
        self.first_label = self.hold_index(firsts)
        self.label = self.hold_index([first + along for first, along in zip(firsts, np.indices(lengths))])
        self.latent, self.value = self.keep("latent", np.zeros(self.n_latent)), self.keep("value", np.zeros(self.size))
        self.classes = self.keep("classes", np.zeros(self.size))
        self.factors = self.keep("factors", np.ones(sum(lengths) * self.n_class))
        self.products = self.keep("products", np.ones(self.n_middle * self.n_class))
        self.information, self.pull = self.scratch(self.n_latent), self.scratch(self.n_latent)
        self.kept = self.scratch(2 * self.n_latent)

    cdef double prior_precision(self) noexcept nogil:
        return pow(self.scales.value[1], -2 * (1 + self.n_dimension))

    cdef double product(self, Py_ssize_t middle, Py_ssize_t h, Py_ssize_t omitted) noexcept nogil:
        cdef double product = 1
        cdef Py_ssize_t d
        for d in range(self.n_dimension):
            if d != omitted:
                product *= self.factors[self.label[d * self.n_middle + middle] * self.n_class + h]
        return product

    cdef void set_products(self) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.n_middle * self.n_class):
            self.products[i] = self.product(i // self.n_class, i % self.n_class, -1)

    def refresh(self):
        """Take note of factors that were set from outside."""
        self.set_products()

    cdef void evaluate(self, double* out) noexcept nogil:
        cdef Py_ssize_t n = self.n_series, row, series, h
        cdef const double* products
        for row in range(self.n_step * self.n_middle):
            products = self.products + row % self.n_middle * self.n_class
            for series in range(n):
                h = <Py_ssize_t> self.classes[row * n + series]
                out[row * n + series] = products[h] * self.latent[h * n + series]

    cdef double condition(self, const double* precision, const double* linear, bint keep) noexcept nogil:
        cdef Py_ssize_t n = self.n_series, row, series, h, j
        cdef double prior = self.prior_precision(), total = 0
        cdef const double* products
        for j in range(self.n_latent):
            self.information[j], self.pull[j] = prior, 0
        for row in range(self.n_step * self.n_middle):
            products = self.products + row % self.n_middle * self.n_class
            for series in range(n):
                j = row * n + series
                h = <Py_ssize_t> self.classes[j]
                self.information[h * n + series] += precision[j] * products[h] * products[h]
                self.pull[h * n + series] += linear[j] * products[h]
        for j in range(self.n_latent):
            if self.information[j] != prior or self.pull[j] != 0:
                total += evidence(self.information[j], self.pull[j], prior)
            if keep:
                self.kept[2 * j], self.kept[2 * j + 1] = self.pull[j] / self.information[j], sqrt(self.information[j])
        return total

    cdef void standardise(self, double* z) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.n_latent):
            z[j] = (self.latent[j] - self.kept[2 * j]) * self.kept[2 * j + 1]

    cdef void restore(self, const double* z) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.n_latent):
            self.latent[j] = self.kept[2 * j] + z[j] / self.kept[2 * j + 1]
        self.evaluate(self.value)

    cdef void level_as_data(self, double* precision, double* gradient) noexcept nogil:
        """Only without middle dimensions is there a level, which is shared by the classes that are in use."""
        cdef Py_ssize_t n = self.n_series, j
        cdef double prior = self.prior_precision()
        self.mark_used()
        for j in range(n):
            precision[j] = gradient[j] = 0
        for j in range(self.n_latent):
            precision[j % n] += self.pull[j] * prior
            gradient[j % n] += self.pull[j] * prior * self.latent[j]

    cdef void lower_level(self, const double* by) noexcept nogil:
        cdef Py_ssize_t j
        self.mark_used()
        for j in range(self.n_latent):
            self.latent[j] -= self.pull[j] * by[j % self.n_series]
        self.evaluate(self.value)

    cdef void mark_used(self) noexcept nogil:
        """Set `pull` to 1 where a series has an element of the class, and otherwise 0."""
        cdef Py_ssize_t j
        memset(self.pull, 0, self.n_latent * sizeof(double))
        for j in range(self.size):
            self.pull[<Py_ssize_t> self.classes[j] * self.n_series + j % self.n_series] = 1

    cdef void rescale(self, Step* step) noexcept nogil:
        """Multiply a class's factors in one middle dimension by what its factors of the series are divided by."""
        cdef Py_ssize_t n = self.n_series, d, h, i, first, last
        cdef double own, other, move, by
        for d in range(self.n_dimension):
            first, last = self.first_label[d], self.first_label[d + 1]
            for h in range(self.n_class):
                own = other = 0
                for i in range(first, last):
                    own += self.factors[i * self.n_class + h] ** 2
                for i in range(n):
                    other += self.prior_precision() * self.latent[h * n + i] ** 2
                move = 1.7 * normal(step.rng) / sqrt(last - first + n)
                by = exp(move)
                if accepts(step.rng, (last - first - n) * move - 0.5 * (own * (by * by - 1) + other * (1 / (by * by) - 1))):
                    for i in range(first, last):
                        self.factors[i * self.n_class + h] *= by
                    for i in range(n):
                        self.latent[h * n + i] /= by
        self.set_products()


cdef inline double evidence(double information, double pull, double prior) noexcept nogil:
    return 0.5 * (pull * pull / information - log(information / prior))


cdef class MixtureMove(Move):
    """Updates what the mixture is conditioned on. `index` gives the term's element for each of the table's.

    Values are proposed under the surrogate with the errors integrated out, and the errors keep their standardised
    residuals. Each proposal is accepted in groups of elements that it treats independently.
    """

    cdef Table table
    cdef Term term
    cdef Mixture mixture
    cdef Py_ssize_t n_class
    cdef double least_information
    cdef const int* index
    cdef int* group
    cdef int* table_group
    cdef int* order
    cdef double* precision  # these two are pseudo-data for the values
    cdef double* linear
    cdef double* share      # how far an effect follows its value
    cdef double* proposal
    cdef double* verdict
    cdef double* old_classes
    cdef double* old_factors
    cdef double* sums
    cdef double* odds

    def __init__(self, Table table, Term term, index):
        self.table, self.term, self.mixture, self.index = table, term, term.structure, self.hold_index(index)
        size, self.n_class = term.size, self.mixture.n_class
        self.group, self.table_group = <int*> self.scratch(size), <int*> self.scratch(table.size)
        self.precision, self.linear, self.share = self.scratch(size), self.scratch(size), self.scratch(size)
        self.proposal, self.verdict, self.old_classes = self.scratch(size), self.scratch(size), self.scratch(size)
        longest = self.n_class * max(term.n_series, self.mixture.first_label[self.mixture.n_dimension])
        self.old_factors, self.sums = self.scratch(longest), self.scratch(2 * longest)
        self.order, self.odds = <int*> self.scratch(self.n_class), self.scratch(2 * self.n_class)

    cdef void run(self, Step* step) noexcept nogil:
        cdef Py_ssize_t d
        self.mixture.sticks.set_weights()
        self.least_information = self.mixture.prior_precision()
        self.update_elements(step)
        self.update_series(step)
        for d in range(self.mixture.n_dimension):
            self.update_factors(d, step)
        self.mixture.rescale(step)
        self.update_weights(step)

    cdef void begin(self) noexcept nogil:
        cdef double variance = self.term.scales.value[0] ** 2
        cdef Py_ssize_t size = self.term.size, i
        memcpy(self.old_classes, self.mixture.classes, size * sizeof(double))
        memset(self.precision, 0, size * sizeof(double))
        memset(self.linear, 0, size * sizeof(double))
        for i in range(self.table.size):
            self.precision[self.index[i]] += self.table.precision[i]
            self.linear[self.index[i]] += self.table.gradient[i] - self.table.precision[i] * self.table.trial[i]
        for i in range(size):
            self.share[i] = 1 / (1 + variance * self.precision[i])
            self.linear[i] = self.share[i] * (self.linear[i] + self.precision[i] * self.term.effect[i])
            self.precision[i] *= self.share[i]

    cdef void judge(self, Py_ssize_t n_group, Step* step) noexcept nogil:
        """Accept or refuse the mixture as it now stands, by `group`. The caller must put back refused factors."""
        cdef double* value = self.mixture.value
        cdef double* error = self.term.error
        cdef double* trial = self.table.trial
        cdef Py_ssize_t i, j
        self.mixture.evaluate(self.proposal)
        for i in range(self.table.size):
            j = self.index[i]
            trial[i] += self.share[j] * (self.proposal[j] - value[j])
            self.table_group[i] = self.group[j]
        memset(self.verdict, 0, n_group * sizeof(double))
        self.table.judge_groups(self.table_group, n_group, self.verdict, step)
        for j in range(self.term.size):
            if self.verdict[self.group[j]]:
                error[j] -= (1 - self.share[j]) * (self.proposal[j] - value[j])
                value[j] = self.proposal[j]
            else:
                self.mixture.classes[j] = self.old_classes[j]
        self.term.assemble()

    cdef Py_ssize_t choose(self, const double* weights, Step* step) noexcept nogil:
        """A class, with probability proportional to `weights` times the exponential of `odds`."""
        cdef double most = -INFINITY, total = 0
        cdef Py_ssize_t h
        for h in range(self.n_class):
            most = self.odds[h] if self.odds[h] > most else most
        for h in range(self.n_class):
            self.odds[h] -= most
        kernels().exp(self.n_class, self.odds, self.odds)
        for h in range(self.n_class):
            total += weights[h] * self.odds[h]
            self.odds[h] = total
        total *= uniform(step.rng)
        for h in range(self.n_class - 1):
            if total < self.odds[h]:
                return h
        return self.n_class - 1

    cdef inline const double* weights_of(self, Py_ssize_t row) noexcept nogil:
        return self.mixture.sticks.weights + row // self.mixture.n_middle * self.n_class

    cdef inline const double* products_of(self, Py_ssize_t row) noexcept nogil:
        return self.mixture.products + row % self.mixture.n_middle * self.n_class

    cdef void update_elements(self, Step* step) noexcept nogil:
        """Each element's class, given the factors."""
        cdef Py_ssize_t n = self.term.n_series, j, h
        cdef const double* products
        cdef double value
        self.begin()
        for j in range(self.term.size):
            products = self.products_of(j // n)
            for h in range(self.n_class):
                value = products[h] * self.mixture.latent[h * n + j % n]
                self.odds[h] = (self.linear[j] - 0.5 * self.precision[j] * value) * value
            self.mixture.classes[j], self.group[j] = self.choose(self.weights_of(j // n), step), j
        self.judge(self.term.size, step)

    cdef void update_series(self, Step* step) noexcept nogil:
        """The classes of each series with its factors integrated out, so that it can open, close and rename classes."""
        cdef Py_ssize_t n = self.term.n_series, n_row = self.term.size // n, series, row, j
        cdef bint backwards = uniform(step.rng) < 0.5
        self.begin()
        memcpy(self.old_factors, self.mixture.latent, self.mixture.n_latent * sizeof(double))
        self.mixture.condition(self.precision, self.linear, False)
        for series in range(n):
            self.rename(series, step)
            for row in range(n_row):
                self.reassign(n_row - 1 - row if backwards else row, series, step)
            self.rename(series, step)
        self.mixture.condition(self.precision, self.linear, True)
        for j in range(self.mixture.n_latent):
            self.mixture.latent[j] = self.mixture.kept[2 * j] + normal(step.rng) / self.mixture.kept[2 * j + 1]
        for j in range(self.term.size):
            self.group[j] = j % n
        self.judge(n, step)
        for j in range(self.mixture.n_latent):
            if not self.verdict[j % n]:
                self.mixture.latent[j] = self.old_factors[j]

    cdef void reassign(self, Py_ssize_t row, Py_ssize_t series, Step* step) noexcept nogil:
        cdef Py_ssize_t n = self.term.n_series, j = row * n + series, h = <Py_ssize_t> self.mixture.classes[j]
        cdef double* information = self.mixture.information + series
        cdef double* pull = self.mixture.pull + series
        cdef double* weights = self.odds + self.n_class
        cdef const double* products = self.products_of(row)
        cdef const double* prior_weights = self.weights_of(row)
        cdef double more, towards
        information[h * n] = fmax(information[h * n] - self.precision[j] * products[h] ** 2, self.least_information)
        pull[h * n] -= self.linear[j] * products[h]
        for h in range(self.n_class):
            more, towards = information[h * n] + self.precision[j] * products[h] ** 2, pull[h * n] + self.linear[j] * products[h]
            self.odds[h] = 0.5 * (towards * towards / more - pull[h * n] * pull[h * n] / information[h * n])
            weights[h] = prior_weights[h] * sqrt(information[h * n] / more)
        h = self.choose(weights, step)
        self.mixture.classes[j] = h
        information[h * n] += self.precision[j] * products[h] ** 2
        pull[h * n] += self.linear[j] * products[h]

    cdef void rename(self, Py_ssize_t series, Step* step) noexcept nogil:
        """Propose that two classes trade their elements within one series."""
        cdef Py_ssize_t n = self.term.n_series, n_row = self.term.size // n, row, j, side
        cdef double* classes = self.mixture.classes
        cdef double prior = self.least_information, log_ratio = 0, product
        cdef double information[2]
        cdef double pull[2]
        cdef Py_ssize_t pair[2]
        for side in range(2):
            pair[side], information[side], pull[side] = <Py_ssize_t> (self.n_class * uniform(step.rng) ** 2), prior, 0
        if pair[0] == pair[1]:
            return
        for row in range(n_row):
            j = row * n + series
            if classes[j] == pair[0] or classes[j] == pair[1]:
                side = classes[j] == pair[0]
                product = self.products_of(row)[pair[side]]
                information[side] += self.precision[j] * product * product
                pull[side] += self.linear[j] * product
                log_ratio += log(self.weights_of(row)[pair[side]] / self.weights_of(row)[pair[1 - side]])
        for side in range(2):
            j = pair[side] * n + series
            log_ratio += evidence(information[side], pull[side], prior)
            log_ratio -= evidence(self.mixture.information[j], self.mixture.pull[j], prior)
        if accepts(step.rng, log_ratio):
            for side in range(2):
                j = pair[side] * n + series
                self.mixture.information[j], self.mixture.pull[j] = information[side], pull[side]
            for row in range(n_row):
                j = row * n + series
                if classes[j] == pair[0] or classes[j] == pair[1]:
                    classes[j] = pair[0] + pair[1] - classes[j]

    cdef void update_factors(self, Py_ssize_t d, Step* step) noexcept nogil:
        """The factors of one middle dimension, accepted label by label."""
        cdef Py_ssize_t n = self.term.n_series, first = self.mixture.first_label[d], j, h, middle, at
        cdef Py_ssize_t n_label = self.mixture.first_label[d + 1] - first, n_factor = n_label * self.n_class
        cdef double* factors = self.mixture.factors + first * self.n_class
        cdef double rest
        self.begin()
        memcpy(self.old_factors, factors, n_factor * sizeof(double))
        memset(self.sums, 0, 2 * n_factor * sizeof(double))
        for j in range(self.term.size):
            middle, h = j // n % self.mixture.n_middle, <Py_ssize_t> self.mixture.classes[j]
            self.group[j] = self.mixture.label[d * self.mixture.n_middle + middle] - first
            rest, at = self.mixture.product(middle, h, d) * self.mixture.latent[h * n + j % n], self.group[j] * self.n_class + h
            self.sums[2 * at] += self.precision[j] * rest * rest
            self.sums[2 * at + 1] += self.linear[j] * rest
        for at in range(n_factor):
            factors[at] = self.sums[2 * at + 1] / (1 + self.sums[2 * at]) + normal(step.rng) / sqrt(1 + self.sums[2 * at])
        self.mixture.set_products()
        self.judge(n_label, step)
        for at in range(n_factor):
            if not self.verdict[at // self.n_class]:
                factors[at] = self.old_factors[at]
        self.mixture.set_products()

    cdef void update_weights(self, Step* step) noexcept nogil:
        """The weights given the classes, which may come back in another order."""
        cdef Py_ssize_t n = self.term.n_series, n_step = self.mixture.n_step, per_step = self.term.size // n_step, j, h
        cdef Py_ssize_t n_factor = self.mixture.first_label[self.mixture.n_dimension] * self.n_class
        cdef double* classes = self.mixture.classes
        cdef double* counts = self.mixture.sticks.counts
        memset(counts, 0, self.n_class * n_step * sizeof(double))
        for j in range(self.term.size):
            counts[<Py_ssize_t> classes[j] * n_step + j // per_step] += 1
        self.mixture.sticks.update(self.order, step)
        memcpy(self.old_factors, self.mixture.latent, self.mixture.n_latent * sizeof(double))
        for h in range(self.n_class):
            memcpy(self.mixture.latent + h * n, self.old_factors + self.order[h] * n, n * sizeof(double))
            self.odds[self.order[h]] = h
        for j in range(self.term.size):
            classes[j] = self.odds[<Py_ssize_t> classes[j]]
        memcpy(self.old_factors, self.mixture.factors, n_factor * sizeof(double))
        for j in range(n_factor):
            self.mixture.factors[j] = self.old_factors[j - j % self.n_class + self.order[j % self.n_class]]
        self.mixture.set_products()
