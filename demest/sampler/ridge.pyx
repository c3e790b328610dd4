"""Moves terms along a few given shapes, with an interaction of theirs integrated out.

A sweep needs the child to undo the parent's change exactly. Some children can only nearly do so: a smooth cohort effect
looks much like an age effect. The posterior then has a narrow ridge, along which updates of one term at a time crawl.
Here the coefficients of the shapes are drawn together from their surrogate conditional, while the child keeps its
standardised residuals. Only operations that every prior has are used.
"""

from libc.math cimport sqrt
from libc.string cimport memcpy, memset

from demest.sampler.block cimport Table
from demest.sampler.part cimport Part, Step
from demest.sampler.sweeps cimport Move
from demest.sampler.table_data cimport hand_over
from demest.sampler.term cimport Term
from demest.sampler.variates cimport normal, uniform

# A parent follows a shape as its posterior mean would, were its data this many times as strong.
cdef double FIRMNESS = 30


cdef void to_mean(Term term) noexcept nogil:
    term.observe()
    term.condition(True)
    term.restore(term.zeros)


cdef class Parent(Part):
    """A term that a ridge moves. `index` gives its element for each of the child's, and `group` that of each element.

    Row a of `shapes` is a change to its effects, and is direction number `numbers[a]` of the ridge. Its state is packed
    as effect, error, value, latent, so entry i is in the series of element i % n_series.
    """

    cdef Term term
    cdef const int* index
    cdef const int* group
    cdef const int* numbers
    cdef const double* shapes
    cdef Py_ssize_t n_shape, n_packed
    cdef Py_ssize_t first, n_used  # the rows of `shapes` in use now
    cdef double* now
    cdef double* base
    cdef double* changes
    cdef double* z_changes
    cdef double* sums

    def __init__(self, Term term, index, group, shapes, numbers, width):
        self.term, self.index, self.group = term, self.hold_index(index), self.hold_index(group)
        self.shapes, self.numbers, self.n_shape = self.hold(shapes), self.hold_index(numbers), len(numbers)
        self.n_packed = 2 * term.size + (0 if term.structure is None else term.size + term.structure.n_latent)
        self.now, self.base = self.scratch(self.n_packed), self.scratch(self.n_packed)
        self.sums = self.scratch(term.size)
        width = min(width, len(numbers))
        self.changes, self.z_changes = self.scratch(width * self.n_packed), self.scratch(width * term.n_z)

    cdef void pack(self, double* out) noexcept nogil:
        cdef Py_ssize_t size = self.term.size
        memcpy(out, self.term.effect, size * sizeof(double))
        memcpy(out + size, self.term.error, size * sizeof(double))
        if self.term.structure is not None:
            memcpy(out + 2 * size, self.term.structure.value, size * sizeof(double))
            memcpy(out + 3 * size, self.term.structure.latent, self.term.structure.n_latent * sizeof(double))

    cdef void unpack(self, const double* packed) noexcept nogil:
        cdef Py_ssize_t size = self.term.size
        memcpy(self.term.effect, packed, size * sizeof(double))
        memcpy(self.term.error, packed + size, size * sizeof(double))
        if self.term.structure is not None:
            memcpy(self.term.structure.value, packed + 2 * size, size * sizeof(double))
            memcpy(self.term.structure.latent, packed + 3 * size, self.term.structure.n_latent * sizeof(double))

    cdef void collect(self, Py_ssize_t n, const double* x) noexcept nogil:
        """Sum an array over the child's elements into `sums`."""
        cdef Py_ssize_t i
        memset(self.sums, 0, self.term.size * sizeof(double))
        for i in range(n):
            self.sums[self.index[i]] += x[i]

    cdef void choose(self, Py_ssize_t first_number, Py_ssize_t width) noexcept nogil:
        cdef Py_ssize_t a
        self.first = self.n_used = 0
        for a in range(self.n_shape):
            self.first += self.numbers[a] < first_number
            self.n_used += first_number <= self.numbers[a] < first_number + width

    cdef void find_changes(self) noexcept nogil:
        """How the state follows each shape, given the data's precision in `sums`, and what its prior makes of that."""
        cdef Py_ssize_t size = self.term.size, n_z = self.term.n_z, a, j
        cdef const double* shape
        cdef double* change
        self.pack(self.now)
        for j in range(size):
            self.term.precision[j] = FIRMNESS * self.sums[j]
            self.term.linear[j] = self.term.precision[j] * self.term.offset[j]
        to_mean(self.term)
        self.pack(self.base)
        for a in range(self.n_used):
            shape = self.shapes + (self.first + a) * size
            for j in range(size):
                self.term.linear[j] = self.term.precision[j] * (self.term.offset[j] + shape[j])
            to_mean(self.term)
            change = self.changes + a * self.n_packed
            self.pack(change)
            for j in range(self.n_packed):
                change[j] -= self.base[j]
        # Without data, the standardised residuals are those of the prior.
        memset(self.term.precision, 0, size * sizeof(double))
        memset(self.term.linear, 0, size * sizeof(double))
        self.term.observe()
        self.term.condition(True)
        for a in range(self.n_used):
            for j in range(self.n_packed):
                self.base[j] = self.now[j] + self.changes[a * self.n_packed + j]
            self.unpack(self.base)
            self.term.standardise()
            memcpy(self.z_changes + a * n_z, self.term.z, n_z * sizeof(double))
        self.unpack(self.now)
        self.term.standardise()
        for a in range(self.n_used):
            for j in range(n_z):
                self.z_changes[a * n_z + j] -= self.term.z[j]

    cdef void add_products(self, Py_ssize_t n, const double* x, const double* y, double sign, double* out,
                           Py_ssize_t stride) noexcept nogil:
        """Add each group's inner product to its entry of `out`."""
        cdef Py_ssize_t n_series = self.term.n_series, series, i
        cdef double total
        for series in range(n_series):
            total, i = 0, series
            while i < n:
                total += x[i] * y[i]
                i += n_series
            out[self.group[series] * stride] += sign * total

    cdef Py_ssize_t slot(self, Py_ssize_t a, Py_ssize_t width) noexcept nogil:
        return self.numbers[self.first + a] % width

    cdef void project(self, Py_ssize_t n, const double* x, Py_ssize_t width, double* out,
                      Py_ssize_t stride) noexcept nogil:
        """Add to `out` the inner product of each direction with an array over the child's elements."""
        cdef Py_ssize_t a
        if self.n_used:
            self.collect(n, x)
        for a in range(self.n_used):
            self.add_products(self.term.size, self.changes + a * self.n_packed, self.sums, 1,
                              out + self.slot(a, width), stride)

    cdef void add_prior(self, Py_ssize_t width, double* information, double* gradient) noexcept nogil:
        cdef Py_ssize_t n_z = self.term.n_z, a, b
        for a in range(self.n_used):
            self.add_products(n_z, self.z_changes + a * n_z, self.term.z, -1, gradient + self.slot(a, width), width)
            for b in range(a + 1):
                self.add_products(n_z, self.z_changes + a * n_z, self.z_changes + b * n_z, 1,
                                  information + self.slot(a, width) * width + self.slot(b, width), width * width)

    cdef void propose(self, Py_ssize_t width, const double* coefficients) noexcept nogil:
        """Leave the whole change to the state in `base`."""
        cdef Py_ssize_t n_series = self.term.n_series, a, series, i
        cdef double coefficient
        memset(self.base, 0, self.n_packed * sizeof(double))
        for a in range(self.n_used):
            for series in range(n_series):
                coefficient, i = coefficients[self.group[series] * width + self.slot(a, width)], series
                while i < self.n_packed:
                    self.base[i] += coefficient * self.changes[a * self.n_packed + i]
                    i += n_series

    cdef void commit(self, const double* accepted) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.n_packed):
            if accepted[self.group[i % self.term.n_series]]:
                self.now[i] += self.base[i]
        self.unpack(self.now)


cdef void draw_coefficients(Py_ssize_t n, double* L, double* x, Step* step) noexcept nogil:
    """Turn the gradient x into a draw with precision L. A direction that earlier ones already span is left at 0."""
    cdef Py_ssize_t a, b, c
    cdef double whole
    for a in range(n):
        whole = L[a * n + a]
        for b in range(a + 1):
            for c in range(b):
                L[a * n + b] -= L[a * n + c] * L[b * n + c]
            if b < a:
                L[a * n + b] *= L[b * n + b]
                x[a] -= L[a * n + b] * x[b]
        L[a * n + a] = 1 / sqrt(L[a * n + a]) if L[a * n + a] > 1e-8 * whole > 0 else 0
        x[a] *= L[a * n + a]
    for a in range(n - 1, -1, -1):
        x[a] += normal(step.rng)
        for b in range(a + 1, n):
            x[a] -= L[b * n + a] * x[b]
        x[a] *= L[a * n + a]


cdef class Ridge(Move):
    """`index` gives the child's element for each of the table's, and `group` the group of each element of the child.

    A group is made of whole series of every term. It has coefficients of its own, and is accepted by itself. Directions
    are taken `width` at a time, and each run picks one such set.
    """

    cdef Table table
    cdef Term child
    cdef const int* index
    cdef const int* group
    cdef const int* table_group
    cdef void** parents
    cdef Py_ssize_t n_parent, n_group, width, n_set
    cdef double* linear
    cdef double* before
    cdef double* pull
    cdef double* work
    cdef double* information
    cdef double* gradient
    cdef double* verdict

    def __init__(self, Table table, Term child, index, group, parents, n_direction, width):
        self.table, self.child, self.index, self.group = table, child, self.hold_index(index), self.hold_index(group)
        self.table_group, self.n_group = self.hold_index(group[index]), group.max() + 1
        self.parents, self.n_parent = self.hold_objects(parents), len(parents)
        self.width, self.n_set = width, (n_direction + width - 1) // width
        self.linear, self.before = self.scratch(child.size), self.scratch(child.size)
        self.pull, self.work = self.scratch(child.size), self.scratch(child.size)
        self.information, self.gradient = self.scratch(self.n_group * width * width), self.scratch(self.n_group * width)
        self.verdict = self.scratch(self.n_group)

    cdef void hold_residuals(self) noexcept nogil:
        """Standardise the child, and leave in `pull` the data's gradient with the child integrated out."""
        cdef double* precision = self.child.precision
        cdef Py_ssize_t size = self.child.size, i
        hand_over(self.table, self.child, self.index)
        memcpy(self.linear, self.child.linear, size * sizeof(double))
        memcpy(self.before, self.child.effect, size * sizeof(double))
        self.child.save()
        self.child.condition(True)
        self.child.standardise()
        self.child.restore(self.child.zeros)
        for i in range(size):
            self.pull[i] = self.linear[i] - precision[i] * self.child.effect[i]

    cdef void project(self, const double* x, double* out, Py_ssize_t stride) noexcept nogil:
        cdef Py_ssize_t p
        for p in range(self.n_parent):
            (<Parent> self.parents[p]).project(self.child.size, x, self.width, out, stride)

    cdef void measure(self, Parent parent) noexcept nogil:
        """How far the pull falls when the parent moves along each direction."""
        cdef const double* precision = self.child.precision
        cdef const double* change
        cdef Py_ssize_t width = self.width, a, i
        for a in range(parent.n_used):
            change = parent.changes + a * parent.n_packed
            for i in range(self.child.size):
                self.child.linear[i] = self.linear[i] - precision[i] * change[parent.index[i]]
            to_mean(self.child)
            for i in range(self.child.size):
                self.work[i] = self.pull[i] - (self.child.linear[i] - precision[i] * self.child.effect[i])
            self.project(self.work, self.information + parent.slot(a, width) * width, width * width)
        parent.add_prior(width, self.information, self.gradient)

    cdef void add_proposal(self, Parent parent) noexcept nogil:
        cdef Py_ssize_t i
        parent.propose(self.width, self.gradient)
        for i in range(self.child.size):
            self.work[i] += parent.base[parent.index[i]]

    cdef void run(self, Step* step) noexcept nogil:
        cdef Py_ssize_t width = self.width, size = self.child.size, p, i
        cdef Py_ssize_t first_number = width * <Py_ssize_t> (self.n_set * uniform(step.rng))
        cdef double* trial = self.table.trial
        self.hold_residuals()
        for p in range(self.n_parent):
            (<Parent> self.parents[p]).choose(first_number, width)
            (<Parent> self.parents[p]).collect(size, self.child.precision)
            (<Parent> self.parents[p]).find_changes()
        memset(self.information, 0, self.n_group * width * width * sizeof(double))
        memset(self.gradient, 0, self.n_group * width * sizeof(double))
        self.project(self.pull, self.gradient, width)
        for p in range(self.n_parent):
            self.measure(<Parent> self.parents[p])
        for i in range(self.n_group):
            draw_coefficients(width, self.information + i * width * width, self.gradient + i * width, step)
            self.verdict[i] = 0

        memset(self.work, 0, size * sizeof(double))
        for p in range(self.n_parent):
            self.add_proposal(<Parent> self.parents[p])
        for i in range(size):
            self.child.linear[i] = self.linear[i] - self.child.precision[i] * self.work[i]
        self.child.observe()
        self.child.condition(True)
        self.child.restore(self.child.z)
        for i in range(size):
            self.work[i] += self.child.effect[i] - self.before[i]
        for i in range(self.table.size):
            trial[i] += self.work[self.index[i]]

        self.table.judge_groups(self.table_group, self.n_group, self.verdict, step)
        for i in range(self.child.n_series):
            if not self.verdict[self.group[i]]:
                self.child.revert_series(i)
        for p in range(self.n_parent):
            (<Parent> self.parents[p]).commit(self.verdict)
