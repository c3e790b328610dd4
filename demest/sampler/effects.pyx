"""A model's effects, as a move of the true counts may change them while the link is open."""

from libc.math cimport INFINITY
from libc.string cimport memcpy

from demest.sampler.cells cimport Cells
from demest.sampler.kernel_types cimport Span
from demest.sampler.term cimport Term

import numpy as np


cdef class Effects(Part):
    """Between `begin` and `end`, effects are either drawn all together, or shifted one by one."""

    def __init__(self, size, n_series):
        self.size, self.n_series, self.before = size, n_series, self.scratch(size)

    cdef void begin(self) noexcept nogil:
        memcpy(self.before, self.effect, self.size * sizeof(double))

    cdef void draw(self, const double* precision, const double* linear, Step* step) noexcept nogil:
        """Draw from the prior times exp(linear effect - precision effect^2 / 2)."""

    cdef void revert_series(self, Py_ssize_t series) noexcept nogil:
        """Undo `draw` for one series."""
        self.effect[series] = self.before[series]

    cdef double stiffness(self, Py_ssize_t j) noexcept nogil:
        """The prior precision that `shift` meets."""
        return INFINITY

    cdef double log_prior(self, Py_ssize_t j, double by) noexcept nogil:
        """After a shift, up to a constant."""
        return 0

    cdef double prior_slope(self, Py_ssize_t j, double by) noexcept nogil:
        return 0

    cdef void shift(self, Py_ssize_t j, double by) noexcept nogil:
        self.effect[j] += by

    cdef void end(self) noexcept nogil:
        """Pass the changes on to the model."""

    def snapshot(self):
        """Each effect, and its stiffness."""
        return np.array([(self.effect[j], self.stiffness(j)) for j in range(self.size)]).T


cdef class TermEffects(Effects):
    """`element` is for each of the hierarchy's cells. A shift goes into the term's error."""

    cdef Term term
    cdef Cells cells
    cdef const int* element

    def __init__(self, Term term, Cells cells, element):
        self.term, self.cells, self.element, self.effect = term, cells, self.hold_index(element), term.effect
        super().__init__(term.size, term.n_series)

    cdef void draw(self, const double* precision, const double* linear, Step* step) noexcept nogil:
        self.term.save()
        memcpy(self.term.precision, precision, self.size * sizeof(double))
        memcpy(self.term.linear, linear, self.size * sizeof(double))
        self.term.observe()
        self.term.draw(step)

    cdef void revert_series(self, Py_ssize_t series) noexcept nogil:
        self.term.revert_series(series)

    cdef double stiffness(self, Py_ssize_t j) noexcept nogil:
        return 1 / (self.term.scales.value[0] * self.term.scales.value[0] * self.term.relative[j])

    cdef double log_prior(self, Py_ssize_t j, double by) noexcept nogil:
        return 0.5 * self.prior_slope(j, by) * (self.term.error[j] + by)

    cdef double prior_slope(self, Py_ssize_t j, double by) noexcept nogil:
        return -self.stiffness(j) * (self.term.error[j] + by)

    cdef void shift(self, Py_ssize_t j, double by) noexcept nogil:
        cdef double* error = self.term.error
        error[j] += by
        self.effect[j] += by

    cdef void end(self) noexcept nogil:
        """Each cell keeps its distance from its mean. Those with points get their own eta when the link closes."""
        cdef Span* cells = &self.cells.all
        cdef double change
        cdef Py_ssize_t i
        for i in range(cells.n):
            change = self.effect[self.element[i]] - self.before[self.element[i]]
            cells.mean[i] += change
            cells.value[i] += change
