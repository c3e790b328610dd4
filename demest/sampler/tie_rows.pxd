from demest.sampler.part cimport Part, Step
from demest.sampler.tie_cells cimport TiedCells


cdef class Rows(Part):
    cdef TiedCells cells
    cdef Py_ssize_t size, n_bundle, n_row, n_entry
    cdef const int* element_of_cell
    cdef const int* entry_of_cell
    cdef const int* groups          # bundle b has groups[first_group[b] : first_group[b + 1]], and so on
    cdef const int* first_group
    cdef const int* elements
    cdef const int* first_element
    cdef const int* first_row
    cdef const int* first_entry
    cdef const int* bundle          # by row
    cdef const int* offset
    cdef double* entries            # [group, element] for each bundle
    cdef double* targets
    cdef double* work
    cdef double* turn

    # The result: exp(linear b - precision b^2 / 2) for each element, and for each row, row . b ~ N(datum, 1).
    cdef double* precision
    cdef double* linear
    cdef double* coefficients
    cdef double* datum

    cdef void collect(self, const double* effect, Step* step) noexcept nogil
    cdef void extract(self, Py_ssize_t b, Py_ssize_t row) noexcept nogil
    cdef void impute(self, Py_ssize_t b, const double* effect, Step* step) noexcept nogil
    cdef double times(self, Py_ssize_t row, const double* effect) noexcept nogil
    cdef void add(self, Py_ssize_t row, double multiple, double* out) noexcept nogil
    cdef void follow(self, const double* shift, Py_ssize_t n) noexcept nogil
