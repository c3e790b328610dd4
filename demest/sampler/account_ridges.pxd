from demest.sampler.account_tally cimport Entry
from demest.sampler.factor cimport Point
from demest.sampler.link cimport Link
from demest.sampler.part cimport Part, Step


cdef class Ridges(Part):
    cdef Link link
    cdef Py_ssize_t n_ridge, n_shift
    cdef void** shifts
    cdef const int* first_cycle  # of each ridge
    cdef const int* cycles
    cdef const int* first_entry  # of each cycle
    cdef const Entry* entries
    cdef const int* leads        # two arcs for each cycle, or one arc twice
    cdef const int* first_shape  # of each ridge
    cdef const Entry* shaped     # for each shape, its shift and its place in `shapes`
    cdef const double* shapes
    cdef const double* visits
    cdef const int* is_thin
    cdef double* stride
    cdef double* n_tuned
    cdef double* fraction
    cdef double* sent
    cdef Point* old_points
    cdef int* old_places

    cdef void run(self, bint thin_only, double share, Step* step) noexcept nogil
    cdef bint move(self, Py_ssize_t ridge, double distance, Step* step) noexcept nogil
    cdef double tilt(self, Py_ssize_t cycle) noexcept nogil
