"""Passes over the cells that sum them into a table, or shift them by one.

Cells lie in equal rows. Each row either falls in one slot, or runs along consecutive slots from `row_start`, so the
inner loops have unit stride and no index. Slots then map to the table's elements, of which there may be fewer.
"""

from libc.string cimport memcpy, memset

from demest.sampler.kernel_types cimport Span
from demest.sampler.kernels cimport kernels


cdef class Margin(Part):
    def __init__(self, Cells cells, size, row_length, constant_rows, row_start, element):
        self.cells, self.size, self.row_length, self.constant_rows = cells, size, row_length, constant_rows
        self.row_start, self.element, self.n_slot = self.hold_index(row_start), self.hold_index(element), len(element)
        self.spread = self.scratch(self.n_slot)
        for i in range(3):
            self.sums[i] = self.scratch(self.n_slot)

    cdef void load(self, const double* table) noexcept nogil:
        """Set the shift that `gather` and `apply` use."""
        cdef Py_ssize_t slot
        for slot in range(self.n_slot):
            self.spread[slot] = table[self.element[slot]]

    cdef const double* gather(self, Py_ssize_t first, Py_ssize_t n, double* out) noexcept nogil:
        """The shift for each cell of a run of whole rows, in `out` if it has to be copied."""
        cdef Py_ssize_t length = self.row_length, row, i
        cdef const int* start = self.row_start + first // length
        cdef double value
        if n == length and not self.constant_rows:
            return self.spread + start[0]
        for row in range(n // length):
            if self.constant_rows:
                value = self.spread[start[row]]
                for i in range(length):
                    out[row * length + i] = value
            else:
                memcpy(out + row * length, self.spread + start[row], length * sizeof(double))
        return out

    cdef void accumulate(self, Py_ssize_t first, Py_ssize_t n, const double* values, double* sums) noexcept nogil:
        cdef Py_ssize_t length = self.row_length, row
        cdef const int* start = self.row_start + first // length
        for row in range(n // length):
            if self.constant_rows:
                sums[start[row]] += kernels().sum(length, values + row * length)
            else:
                kernels().add(length, values + row * length, sums + start[row])

    cdef void fold(self, double* sums, double* table) noexcept nogil:
        """Move sums by slot into the table, leaving zeros for the next pass."""
        cdef Py_ssize_t slot
        memset(table, 0, self.size * sizeof(double))
        for slot in range(self.n_slot):
            table[self.element[slot]] += sums[slot]
        memset(sums, 0, self.n_slot * sizeof(double))

    cdef void collect(self, Margin pending, double* precision, double* gradient, double* remainder) noexcept nogil:
        """The table's pseudo-data and remainders, in the same pass as the shift that another margin has loaded."""
        cdef Py_ssize_t first = 0
        cdef double** work = self.cells.work
        cdef double variance = self.cells.variance()
        cdef Span run
        while first < self.cells.n:
            run = self.cells.span(first)
            if pending is not None:
                kernels().shift(&run, pending.gather(first, run.n, work[0]))
            kernels().pseudo_data(&run, variance, work[0], work[1])
            self.accumulate(first, run.n, work[0], self.sums[0])
            self.accumulate(first, run.n, work[1], self.sums[1])
            self.cells.remainder(first, &run, run.value, work[0])
            self.accumulate(first, run.n, work[0], self.sums[2])
            first += run.n
        self.fold(self.sums[0], precision)
        self.fold(self.sums[1], gradient)
        self.fold(self.sums[2], remainder)

    cdef void evaluate(self, const double* shift, double* remainder) noexcept nogil:
        """The remainders if each cell followed its share of `shift`. No cell changes."""
        cdef Py_ssize_t first = 0
        cdef double** work = self.cells.work
        cdef Span run
        self.load(shift)
        while first < self.cells.n:
            run = self.cells.span(first)
            kernels().follow(&run, self.gather(first, run.n, work[0]), work[1])
            self.cells.remainder(first, &run, work[1], work[0])
            self.accumulate(first, run.n, work[0], self.sums[0])
            first += run.n
        self.fold(self.sums[0], remainder)

    cdef void apply(self) noexcept nogil:
        cdef Py_ssize_t first = 0
        cdef Span run
        while first < self.cells.n:
            run = self.cells.span(first)
            kernels().shift(&run, self.gather(first, run.n, self.cells.work[0]))
            first += run.n
