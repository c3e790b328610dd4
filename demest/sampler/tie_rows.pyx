"""What tied cells say about one term's effects b, under the surrogate and with the cells integrated out.

Each cell gives pseudo-data for its element, as without ties. Each group gives one observation of a weighted sum of
elements, h . b, with precision p. Groups that reach the same elements form a bundle, and their rows h are often nearly
parallel. So a bundle is rotated into a few strong rows, which are kept, and weak ones. A weak row's observation is
divided among its elements at random, which makes it pseudo-data for each. That is exact too, but it holds b back.
"""

from libc.math cimport copysign, fabs, sqrt
from libc.string cimport memset

from demest.sampler.tie_aggregates cimport dot
from demest.sampler.variates cimport normal

import numpy as np


cdef class Rows(Part):
    """See `demest.plan.tie_bundles.Bundles` for `plan`."""

    def __init__(self, TiedCells cells, plan):
        self.cells, self.size = cells, plan.size
        self.element_of_cell = self.hold_index(plan.element_of_cell)
        self.entry_of_cell = self.hold_index(plan.entry_of_cell)
        self.groups, self.first_group = self.hold_index(plan.groups), self.hold_index(plan.first_group)
        self.elements, self.first_element = self.hold_index(plan.elements), self.hold_index(plan.first_element)
        self.first_row, self.first_entry = self.hold_index(plan.first_row), self.hold_index(plan.first_entry)
        self.n_bundle, self.n_row, self.n_entry = len(plan.first_row) - 1, plan.first_row.max(), plan.first_entry.max()
        bundle = np.repeat(np.arange(self.n_bundle), np.diff(plan.first_row))
        offset = np.cumsum([0, *np.diff(plan.first_element)[bundle]])
        self.bundle, self.offset = self.hold_index(bundle), self.hold_index(offset)
        self.entries, self.targets = self.scratch(self.n_entry), self.scratch(cells.n_group)
        self.work, self.turn = self.scratch(self.size), self.scratch(cells.n_group)
        self.precision, self.linear = self.scratch(self.size), self.scratch(self.size)
        self.coefficients, self.datum = self.scratch(offset.max()), self.scratch(self.n_row)

    cdef void collect(self, const double* effect, Step* step) noexcept nogil:
        cdef const double* w = self.cells.weight
        cdef const double* c = self.cells.share
        cdef const double* g = self.cells.slope
        cdef const double* a = self.cells.lever
        cdef const double* m = self.cells.now.mean
        cdef const int* element = self.element_of_cell
        cdef double* precision = self.precision
        cdef double* linear = self.linear
        cdef double* h
        cdef double root, target
        cdef Py_ssize_t i, j, b, k, width, row
        memset(precision, 0, self.size * sizeof(double))
        memset(linear, 0, self.size * sizeof(double))
        memset(self.entries, 0, self.n_entry * sizeof(double))
        for i in range(self.cells.n):
            precision[element[i]] += w[i] * c[i]
            linear[element[i]] += c[i] * (g[i] - w[i] * m[i])
        for i in range(self.size):
            linear[i] += precision[i] * effect[i]
        for i in range(self.cells.n_tied):
            self.entries[self.entry_of_cell[i]] += a[i] * c[i]
        for b in range(self.n_bundle):
            h, width = self.entries + self.first_entry[b], self.first_element[b + 1] - self.first_element[b]
            element = self.elements + self.first_element[b]
            for k in range(self.first_group[b], self.first_group[b + 1]):
                j = self.groups[k]
                root, target = sqrt(self.cells.grip[j]), self.cells.gap(j)
                for i in range(width):
                    target += h[i] * effect[element[i]]
                    h[i] *= root
                self.targets[k] = root * target
                h += width
            for row in range(self.first_row[b], self.first_row[b + 1]):
                self.extract(b, row)
            if self.first_row[b + 1] - self.first_row[b] < min(width, self.first_group[b + 1] - self.first_group[b]):
                self.impute(b, effect, step)

    cdef void extract(self, Py_ssize_t b, Py_ssize_t row) noexcept nogil:
        """Take one row out of the bundle, and lower its rank by one: |H b - y|^2 = (q'H b - q'y)^2 + the rest."""
        cdef Py_ssize_t n = self.first_group[b + 1] - self.first_group[b], k, i, longest = 0
        cdef Py_ssize_t width = self.first_element[b + 1] - self.first_element[b]
        cdef double* H = self.entries + self.first_entry[b]
        cdef double* y = self.targets + self.first_group[b]
        cdef double* out = self.coefficients + self.offset[row]
        cdef double* q = self.turn
        cdef double length
        for k in range(n):
            q[k] = dot(width, H + k * width, H + k * width)
            longest = k if q[k] > q[longest] else longest
        for k in range(n):
            q[k] = dot(width, H + k * width, H + longest * width)
        length = sqrt(dot(n, q, q))
        memset(out, 0, width * sizeof(double))
        for k in range(n):
            q[k] = q[k] / length if length > 1e-100 else 0
            for i in range(width):
                out[i] += q[k] * H[k * width + i]
        self.datum[row] = dot(n, q, y)
        for k in range(n):
            y[k] -= q[k] * self.datum[row]
            for i in range(width):
                H[k * width + i] -= q[k] * out[i]

    cdef void impute(self, Py_ssize_t b, const double* effect, Step* step) noexcept nogil:
        """y = the sum of parts h_i b_i + N(0, |h_i| / sum |h|). Draw the parts, and take them as data."""
        cdef Py_ssize_t width = self.first_element[b + 1] - self.first_element[b], k, i
        cdef const int* element = self.elements + self.first_element[b]
        cdef const double* h = self.entries + self.first_entry[b]
        cdef double* noise = self.work
        cdef double norm, left, part
        for k in range(self.first_group[b], self.first_group[b + 1]):
            norm, left = 0, self.targets[k]
            for i in range(width):
                norm += fabs(h[i])
            for i in range(width if norm > 0 else 0):
                noise[i] = sqrt(fabs(h[i]) / norm) * normal(step.rng) if width > 1 else 0
                left -= h[i] * effect[element[i]] + noise[i]
            for i in range(width if norm > 0 else 0):
                part = h[i] * effect[element[i]] + noise[i] + left * fabs(h[i]) / norm
                self.precision[element[i]] += fabs(h[i]) * norm
                self.linear[element[i]] += copysign(norm, h[i]) * part
            h += width

    cdef double times(self, Py_ssize_t row, const double* effect) noexcept nogil:
        cdef const int* element = self.elements + self.first_element[self.bundle[row]]
        cdef const double* h = self.coefficients + self.offset[row]
        cdef double total = 0
        cdef Py_ssize_t i
        for i in range(self.offset[row + 1] - self.offset[row]):
            total += h[i] * effect[element[i]]
        return total

    cdef void add(self, Py_ssize_t row, double multiple, double* out) noexcept nogil:
        cdef const int* element = self.elements + self.first_element[self.bundle[row]]
        cdef const double* h = self.coefficients + self.offset[row]
        cdef Py_ssize_t i
        for i in range(self.offset[row + 1] - self.offset[row]):
            out[element[i]] += multiple * h[i]

    cdef void follow(self, const double* shift, Py_ssize_t n) noexcept nogil:
        """The trial state of the first n cells: each moves as its mean under the surrogate does."""
        cdef const double* c = self.cells.share
        cdef const double* a = self.cells.lever
        cdef const double* old_mean = self.cells.now.mean
        cdef const double* old = self.cells.now.value
        cdef const int* element = self.element_of_cell
        cdef double* mean = self.cells.trial.mean
        cdef double* new = self.cells.trial.value
        cdef double force, by
        cdef Py_ssize_t i, j
        for i in range(n):
            by = shift[element[i]]
            mean[i], new[i] = old_mean[i] + by, old[i] + c[i] * by
        for j in range(self.cells.n_group):
            force = 0
            for i in range(self.cells.start[j], self.cells.start[j + 1]):
                force += a[i] * (new[i] - old[i])
            force *= self.cells.grip[j] * self.cells.variance()
            for i in range(self.cells.start[j], self.cells.start[j + 1]):
                new[i] -= c[i] * a[i] * force
