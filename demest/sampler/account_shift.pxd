from demest.sampler.cells cimport Cells
from demest.sampler.link cimport Link
from demest.sampler.part cimport Part
from demest.sampler.term cimport Term


cdef class Shift(Part):
    cdef Term term
    cdef Cells cells
    cdef const int* element      # of each cell
    cdef const int* first_point  # of each element
    cdef const int* points
    cdef Py_ssize_t n_array
    cdef double* arrays[4]       # the term's effect, error, value and latent state
    cdef Py_ssize_t sizes[4]
    cdef double* changes[4]
    cdef double* base
    cdef double* pending
    cdef double distance
    cdef bint is_pending

    cdef void to_mean(self, const double* shape) noexcept nogil
    cdef double propose(self, Link link, const double* shape, double distance) noexcept nogil
    cdef void accept(self) noexcept nogil
    cdef void flush(self) noexcept nogil
