"""A Gaussian Markov random field: value = A S u in each series, with u ~ N(0, Q^-1) and S a scale for each node.

Given pseudo-data with precision W, u has the sparse precision P = Q + S A'W A S = L D L'. No scale is divided by, so
one may be tiny or 0. The elements of y = L'u are independent, which gives the marginal likelihood and the map to
standard normals.

Q may be singular on a connected component, whose nodes then sum to zero: g'y = 0, with g = L^-1 1. The component's last
node, its root, is determined by the running sum of g y over the others, and so acts as data on where that sum ends.
A backward pass, like that of a random walk's filter, hands this knowledge to each earlier node.
"""

from libc.math cimport NAN, fmax, log, sqrt
from libc.string cimport memcmp, memcpy, memset

from demest.sampler.scales cimport Scales

import numpy as np

# Series are the innermost loop everywhere. This tag has the compiler remove that loop where there is only one.
cdef struct Single:
    char unused

cdef struct Several:
    char unused

ctypedef fused Width:
    Single
    Several


cdef void multiply(const Sparse* matrix, Py_ssize_t n, const double* x, double* out) noexcept nogil:
    cdef Py_ssize_t i, at, s
    cdef const double* source
    cdef double a
    if n == 1:
        for i in range(matrix.n_row):
            a = 0
            for at in range(matrix.start[i], matrix.start[i + 1]):
                a += matrix.value[at] * x[matrix.column[at]]
            out[i] = a
        return
    memset(out, 0, matrix.n_row * n * sizeof(double))
    for i in range(matrix.n_row):
        for at in range(matrix.start[i], matrix.start[i + 1]):
            a, source = matrix.value[at], x + matrix.column[at] * n
            for s in range(n):
                out[i * n + s] += a * source[s]


cdef inline void subtract_one(Width* tag, const Factor* f, Py_ssize_t update) noexcept nogil:
    cdef Py_ssize_t n = 1 if Width is Single else f.n_series, k = f.update_column[update], place, s
    cdef double single
    cdef double* a = &single if Width is Single else f.work + (f.n_node + 1) * n
    cdef double* target
    for s in range(n):
        a[s] = f.columns[f.update_place[update] * n + s] * f.inverse[k * n + s]
    for place in range(f.update_place[update], f.start[k + 1]):
        target = f.work + f.row[place] * n
        for s in range(n):
            target[s] -= a[s] * f.columns[place * n + s]


cdef inline void subtract_four(Width* tag, const Factor* f, Py_ssize_t update) noexcept nogil:
    cdef Py_ssize_t n = 1 if Width is Single else f.n_series, first = f.update_place[update], i, s, at
    cdef double single[4]
    cdef double* a = &single[0] if Width is Single else f.work + (f.n_node + 1) * n
    cdef const double* c[4]
    cdef double* target
    for i in range(4):
        c[i] = f.columns + f.update_place[update + i] * n
        for s in range(n):
            a[i * n + s] = c[i][s] * f.inverse[f.update_column[update + i] * n + s]
    for i in range(f.start[f.update_column[update] + 1] - first):
        target = f.work + f.row[first + i] * n
        for s in range(n):
            at = i * n + s
            target[s] -= (a[s] * c[0][at] + a[n + s] * c[1][at]) + (a[2 * n + s] * c[2][at] + a[3 * n + s] * c[3][at])


cdef void decompose(Width* tag, const Factor* f) noexcept nogil:
    """Each column is built in `work`, which is left all zero."""
    cdef Py_ssize_t n = 1 if Width is Single else f.n_series, j, at, s
    cdef double* least = f.work + f.n_node * n
    cdef double* target
    cdef double both
    for j in range(f.n_node):
        for at in range(f.entry_start[j], f.entry_start[j + 1]):
            target, both = f.work + f.entry_row[at] * n, f.scale[j] * f.scale[f.entry_row[at]]
            for s in range(n):
                target[s] = f.prior[at] + both * f.information[at * n + s]
        for s in range(n):
            least[s] = 1e-15 * f.work[j * n + s]  # a pivot below this is rounding error
        at = f.update_start[j]
        while at < f.update_start[j + 1]:
            if f.update_fused[at]:
                subtract_four(tag, f, at)
                at += 4
            else:
                subtract_one(tag, f, at)
                at += 1
        for s in range(n):
            f.work[j * n + s] = fmax(f.work[j * n + s], least[s])
            f.inverse[j * n + s] = 1 / f.work[j * n + s]
        for at in range(f.start[j], f.start[j + 1]):
            target = f.work + f.row[at] * n
            for s in range(n):
                f.columns[at * n + s], target[s] = target[s], 0


cdef void divide_by_lower(Width* tag, const Factor* f, double* x) noexcept nogil:
    """x becomes L^-1 x."""
    cdef Py_ssize_t n = 1 if Width is Single else f.n_series, j, at, s
    cdef double single
    cdef double* a = &single if Width is Single else f.work + f.n_node * n
    for j in range(f.n_node):
        for s in range(n):
            a[s] = x[j * n + s] * f.inverse[j * n + s]
        for at in range(f.start[j] + 1, f.start[j + 1]):
            for s in range(n):
                x[f.row[at] * n + s] -= a[s] * f.columns[at * n + s]


cdef void apply_upper(Width* tag, const Factor* f, double* x, bint dividing) noexcept nogil:
    """x becomes L' x, or if `dividing` the reverse."""
    cdef Py_ssize_t n = 1 if Width is Single else f.n_series, i, j, at, s
    cdef double single
    cdef double* a = &single if Width is Single else f.work + f.n_node * n
    cdef double sign = -1 if dividing else 1
    for i in range(f.n_node):
        j = f.n_node - 1 - i if dividing else i
        for s in range(n):
            a[s] = 0
        for at in range(f.start[j] + 1, f.start[j + 1]):
            for s in range(n):
                a[s] += f.columns[at * n + s] * x[f.row[at] * n + s]
        for s in range(n):
            x[j * n + s] += sign * a[s] * f.inverse[j * n + s]


cdef void lower(const Factor* f, double* x) noexcept nogil:
    if f.n_series == 1:
        divide_by_lower(<Single*> NULL, f, x)
    else:
        divide_by_lower(<Several*> NULL, f, x)


cdef void upper(const Factor* f, double* x, bint dividing) noexcept nogil:
    if f.n_series == 1:
        apply_upper(<Single*> NULL, f, x, dividing)
    else:
        apply_upper(<Several*> NULL, f, x, dividing)


cdef Sparse held(Field owner, matrix):
    return Sparse(matrix.shape[0], owner.hold_index(matrix.indptr), owner.hold_index(matrix.indices),
                  owner.hold(matrix.data))


cdef class Field(Structure):
    """`pattern` is a `demest.plan.priors.pattern.Pattern`. `latent` is S u, as [node, series] in the prior's own order.

    The factor is kept for as long as the precisions and the scales that it depends on stay the same.
    """

    def __init__(self, Scales scales, pattern, Py_ssize_t n_series):
        cdef Py_ssize_t n = n_series, n_node = len(pattern.order)
        cdef Factor* f = &self.factor
        self.scales, self.n_series, self.size = scales, n, pattern.loading.shape[0] * n
        self.n_node, self.n_latent, self.n_entry = n_node, n_node * n, len(pattern.entry_row)
        self.latent, self.value = self.keep("latent", np.zeros(n_node * n)), self.keep("value", np.zeros(self.size))
        self.loading, self.gather = held(self, pattern.loading), held(self, pattern.gather)
        self.pairs, self.polynomial, self.damp = held(self, pattern.pairs), self.hold(pattern.polynomial), pattern.damp
        self.order, self.scale_of = self.hold_index(pattern.order), self.hold_index(pattern.scale_of)
        self.component, self.n_component = self.hold_index(pattern.component), pattern.component.max() + 1
        f.n_node, f.n_series = n_node, n
        f.entry_start, f.entry_row = self.hold_index(pattern.entry_start), self.hold_index(pattern.entry_row)
        f.start, f.row = self.hold_index(pattern.start), self.hold_index(pattern.row)
        f.update_start, f.update_column = self.hold_index(pattern.update_start), self.hold_index(pattern.update_column)
        f.update_place, f.update_fused = self.hold_index(pattern.update_place), self.hold_index(pattern.update_fused)
        f.prior, f.information = self.scratch(self.n_entry), self.scratch(self.n_entry * n)
        f.scale, f.columns = self.scratch(n_node), self.scratch(len(pattern.row) * n)
        f.inverse, f.work = self.scratch(n_node * n), self.scratch((n_node + 5) * n)
        self.seen_precision, self.seen_scales = self.scratch(self.size), self.scratch(scales.n)
        self.seen_precision[0] = NAN
        self.pull, self.spread, self.x = self.scratch(n_node * n), self.scratch(n_node * n), self.scratch(n_node * n)
        self.weight, self.coupling = self.scratch(n_node * n), self.scratch(n_node * n)
        self.running = self.scratch(self.n_component * n)

    cdef bint is_root(self, Py_ssize_t j) noexcept nogil:
        """Component 0 holds the nodes that are free."""
        return self.component[j] > 0 and self.factor.start[j + 1] == self.factor.start[j] + 1

    cdef void refresh(self) noexcept nogil:
        multiply(&self.loading, self.n_series, self.latent, self.value)

    cdef void factorise(self) noexcept nogil:
        """Given the running sum t before it, y[j] has variance `spread`, and mean spread (pull - coupling t)."""
        cdef Factor* f = &self.factor
        cdef Py_ssize_t n = self.n_series, j, s, at
        cdef double damp = self.scales.value[self.damp] if self.damp else 0, pivot, product = 1
        cdef const double* q = self.polynomial
        cdef double* tightness
        cdef bint root
        for j in range(self.n_entry):
            f.prior[j] = q[3 * j] + damp * (q[3 * j + 1] + damp * q[3 * j + 2])
        for j in range(self.n_node):
            f.scale[j] = self.scales.value[self.scale_of[self.order[j]]]
        if n == 1:
            decompose(<Single*> NULL, f)
        else:
            decompose(<Several*> NULL, f)
        if self.n_component > 1:
            for j in range(self.n_node):
                for s in range(n):
                    self.weight[j * n + s] = self.component[j] > 0
            lower(f, self.weight)
        self.log_determinant = 0
        for j in range(self.n_node - 1, -1, -1):
            tightness, root = self.running + self.component[j] * n, self.is_root(j)
            for s in range(n):
                at, pivot = j * n + s, f.columns[f.start[j] * n + s]
                if self.component[j] == 0:
                    self.spread[at] = f.inverse[at]
                elif root:
                    self.spread[at] = 1 / (self.weight[at] * self.weight[at])
                    tightness[s] = pivot * self.spread[at]
                else:
                    self.coupling[at] = tightness[s] * self.weight[at]
                    self.spread[at] = 1 / (pivot + self.coupling[at] * self.weight[at])
                    tightness[s] *= pivot * self.spread[at]
                product *= self.spread[at]
                if not 1e-150 < product < 1e150:
                    self.log_determinant += log(product)
                    product = 1
        self.log_determinant += log(product)

    cdef double condition(self, const double* precision, const double* linear, bint keep) noexcept nogil:
        cdef Py_ssize_t n = self.n_series, j, s, at
        cdef double total = 0
        cdef double* slope
        cdef bint stale = memcmp(precision, self.seen_precision, self.size * sizeof(double)) != 0
        if stale:
            memcpy(self.seen_precision, precision, self.size * sizeof(double))
            multiply(&self.pairs, n, precision, self.factor.information)
        # The first scale is that of the error, which reaches the field only through the precisions.
        if stale or memcmp(self.scales.value + 1, self.seen_scales + 1, (self.scales.n - 1) * sizeof(double)):
            memcpy(self.seen_scales, self.scales.value, self.scales.n * sizeof(double))
            self.factorise()
        multiply(&self.gather, n, linear, self.pull)
        for j in range(self.n_node):
            for s in range(n):
                self.pull[j * n + s] *= self.factor.scale[j]
        lower(&self.factor, self.pull)
        for j in range(self.n_node - 1, -1, -1):
            slope = self.running + self.component[j] * n
            if self.is_root(j):
                for s in range(n):
                    slope[s] = -self.pull[j * n + s] / self.weight[j * n + s]
                continue
            for s in range(n):
                at = j * n + s
                if self.component[j]:
                    self.pull[at] += self.weight[at] * slope[s]
                    slope[s] -= self.coupling[at] * self.pull[at] * self.spread[at]
                total += self.pull[at] * self.pull[at] * self.spread[at]
        return 0.5 * (self.log_determinant + total)

    cdef void standardise(self, double* z) noexcept nogil:
        cdef Py_ssize_t n = self.n_series, j, s, at
        cdef double scale, mean
        cdef double* so_far
        cdef bint idle
        for j in range(self.n_node):
            scale = self.factor.scale[j]
            for s in range(n):
                z[j * n + s] = self.latent[self.order[j] * n + s] / scale if scale > 0 else 0
        upper(&self.factor, z, False)
        memset(self.running, 0, self.n_component * n * sizeof(double))
        for j in range(self.n_node):
            so_far, idle = self.running + self.component[j] * n, self.is_root(j) or self.factor.scale[j] == 0
            for s in range(n):
                at = j * n + s
                mean = self.spread[at] * (self.pull[at] - self.coupling[at] * so_far[s])
                so_far[s] += self.weight[at] * z[at]
                z[at] = 0 if idle else (z[at] - mean) / sqrt(self.spread[at])

    cdef void restore(self, const double* z) noexcept nogil:
        cdef Py_ssize_t n = self.n_series, j, s, at
        cdef double* x = self.x
        cdef double* so_far
        cdef bint root
        memset(self.running, 0, self.n_component * n * sizeof(double))
        for j in range(self.n_node):
            so_far, root = self.running + self.component[j] * n, self.is_root(j)
            for s in range(n):
                at = j * n + s
                if root:
                    x[at] = -so_far[s] / self.weight[at]
                else:
                    x[at] = self.spread[at] * (self.pull[at] - self.coupling[at] * so_far[s])
                    x[at] += sqrt(self.spread[at]) * z[at]
                    so_far[s] += self.weight[at] * x[at]
        upper(&self.factor, x, True)
        for j in range(self.n_node):
            for s in range(n):
                self.latent[self.order[j] * n + s] = self.factor.scale[j] * x[j * n + s]
        self.refresh()
