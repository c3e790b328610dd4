from demest.sampler.cells cimport Cells
from demest.sampler.part cimport Part


cdef class Margin(Part):
    cdef readonly Py_ssize_t size
    cdef Cells cells
    cdef Py_ssize_t row_length, n_slot
    cdef bint constant_rows
    cdef const int* row_start
    cdef const int* element
    cdef double* spread
    cdef double* sums[3]

    cdef void load(self, const double* table) noexcept nogil
    cdef const double* gather(self, Py_ssize_t first, Py_ssize_t n, double* out) noexcept nogil
    cdef void accumulate(self, Py_ssize_t first, Py_ssize_t n, const double* values, double* sums) noexcept nogil
    cdef void fold(self, double* sums, double* table) noexcept nogil

    cdef void collect(self, Margin pending, double* precision, double* gradient, double* remainder) noexcept nogil
    cdef void evaluate(self, const double* shift, double* remainder) noexcept nogil
    cdef void apply(self) noexcept nogil
