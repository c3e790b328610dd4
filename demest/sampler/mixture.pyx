"""The Mix prior: each element has a class, and its value is the product of that class's factors, one to a dimension.

Elements are laid out as [step, middle dimensions, series]. Given the classes and the factors of the middle dimensions,
the prior is Gaussian in the factors of the series, so the rest of the sampler sees an ordinary structure. Only products
matter, so the middle factors are standard normal and those of the series carry all the scale.
"""

from libc.math cimport exp, pow, sqrt
from libc.string cimport memset

from demest.sampler.scales cimport Scales
from demest.sampler.variates cimport accepts, normal, uniform

import numpy as np


cdef class Mixture(Structure):
    """`latent` is [class, series], and `factors` is [label, class], for the labels of each middle dimension in turn."""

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
        cdef double own, other, move, by, growth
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
                growth = own * (by * by - 1) + other * (1 / (by * by) - 1)
                if accepts(step.rng, (last - first - n) * move - 0.5 * growth):
                    for i in range(first, last):
                        self.factors[i * self.n_class + h] *= by
                    for i in range(n):
                        self.latent[h * n + i] /= by
        self.set_products()


cdef class MixtureMove(Move):
    """A move that judges itself. `index` gives the term's element for each of the table's.

    Values are proposed under the surrogate with the errors integrated out, and the errors keep their standardised
    residuals.
    """

    def __init__(self, Table table, Term term, index):
        self.table, self.term, self.mixture, self.index = table, term, term.structure, self.hold_index(index)
        size, self.n_class = term.size, self.mixture.n_class
        self.precision, self.linear, self.share = self.scratch(size), self.scratch(size), self.scratch(size)
        self.proposal, self.verdict = self.scratch(size), self.scratch(size)

    cdef Py_ssize_t early_class(self, Step* step) noexcept nogil:
        """A class at random. The first few are the most used."""
        return <Py_ssize_t> (self.n_class * uniform(step.rng) ** 2)

    cdef void begin(self) noexcept nogil:
        cdef double variance = self.term.scales.value[0] ** 2
        cdef Py_ssize_t size = self.term.size, i
        memset(self.precision, 0, size * sizeof(double))
        memset(self.linear, 0, size * sizeof(double))
        for i in range(self.table.size):
            self.precision[self.index[i]] += self.table.precision[i]
            self.linear[self.index[i]] += self.table.gradient[i] - self.table.precision[i] * self.table.trial[i]
        for i in range(size):
            self.share[i] = 1 / (1 + variance * self.precision[i])
            self.linear[i] = self.share[i] * (self.linear[i] + self.precision[i] * self.term.effect[i])
            self.precision[i] *= self.share[i]
