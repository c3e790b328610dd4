"""Moves one term of a hierarchical model along a given shape, whatever its prior, from outside that model.

The direction is how the term's posterior mean would respond to very firm data of that shape. With Q the prior precision
and P that of the data, such a change c has Q c = P (shape - c), which is all that the prior ratio needs.
"""

from libc.math cimport fabs
from libc.string cimport memcpy, memset

cdef double FIRM = 1e12
# An effect that changes by less than this share of the distance alters no density by more than rounding does.
cdef double NEGLIGIBLE = 1e-8


cdef class Shift(Part):
    """Element j of the term is part of the mean of the link's `points[first_point[j]:first_point[j + 1]]`."""

    def __init__(self, Cells cells, Term term, element, first_point, points):
        self.term, self.cells, self.element = term, cells, self.hold_index(element)
        self.first_point, self.points = self.hold_index(first_point), self.hold_index(points)
        self.arrays[0], self.arrays[1], self.n_array = term.effect, term.error, 2
        self.sizes[:] = term.size, term.size, term.size, 0
        if term.structure is not None:
            self.arrays[2], self.arrays[3], self.n_array = term.structure.value, term.structure.latent, 4
            self.sizes[3] = term.structure.n_latent
        for i in range(self.n_array):
            self.changes[i] = self.scratch(self.sizes[i])
        self.base, self.pending = self.scratch(term.size), self.scratch(term.size)

    cdef void to_mean(self, const double* shape) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.term.size):
            self.term.precision[j], self.term.linear[j] = FIRM, 0
        self.term.observe()
        for j in range(self.term.size):
            self.term.centred[j] = FIRM * shape[j]
        self.term.condition(True)
        self.term.restore(self.term.zeros)

    cdef double propose(self, Link link, const double* shape, double distance) noexcept nogil:
        """Stage the change to the means of the points, and return the change in the log prior.

        After the shape comes the precision with which the points ask for it. A stiffer prior goes only part of the way.
        """
        cdef Py_ssize_t i, j, k
        cdef double slope = 0, curvature = 0, change, pull
        self.term.save()
        self.to_mean(self.term.zeros)
        for i in range(self.n_array):
            memcpy(self.changes[i], self.arrays[i], self.sizes[i] * sizeof(double))
        for j in range(self.term.size):
            self.base[j] = deviation(self, j)
        self.to_mean(shape)
        for i in range(self.n_array):
            for j in range(self.sizes[i]):
                self.changes[i][j] = self.arrays[i][j] - self.changes[i][j]
        self.term.revert()
        for j in range(self.term.size):
            change = self.changes[1][j] + (self.changes[2][j] if self.n_array > 2 else 0)
            self.changes[0][j], pull = change, FIRM * (shape[j] - change)
            slope += FIRM * change * self.base[j] - pull * (deviation(self, j) - self.base[j])
            curvature += pull * change
        self.distance = distance = distance * shape[self.term.size] / (shape[self.term.size] + fabs(curvature))
        for j in range(self.term.size):
            if fabs(self.changes[0][j]) > NEGLIGIBLE:
                for k in range(self.first_point[j], self.first_point[j + 1]):
                    link.add_to_point(self.points[k], 0, 0, distance * self.changes[0][j])
        return distance * (slope - 0.5 * distance * curvature)

    cdef void accept(self) noexcept nogil:
        cdef Py_ssize_t i, j
        for i in range(self.n_array):
            for j in range(self.sizes[i]):
                self.arrays[i][j] += self.distance * self.changes[i][j]
        for j in range(self.term.size):
            self.pending[j] += self.distance * self.changes[0][j]
        self.is_pending = True

    cdef void flush(self) noexcept nogil:
        """Pass the accepted changes on to the model's cells."""
        cdef double* mean = self.cells.all.mean
        cdef double* value = self.cells.all.value
        cdef Py_ssize_t i
        if self.is_pending:
            for i in range(self.cells.n):
                mean[i] += self.pending[self.element[i]]
                value[i] += self.pending[self.element[i]]
            memset(self.pending, 0, self.term.size * sizeof(double))
            self.is_pending = False


cdef inline double deviation(Shift shift, Py_ssize_t j) noexcept nogil:
    """An effect less its offset, without the rounding error of a subtraction."""
    return shift.arrays[1][j] + (shift.arrays[2][j] if shift.n_array > 2 else 0)
