from demest.sampler.factor cimport Factor, Point
from demest.sampler.link cimport Link
from demest.sampler.part cimport Part


cdef struct Rows:
    # A compressed sparse matrix from the arcs to the points. `first` is NULL if no arc that it sees can move.
    const int* first
    const int* arc
    const double* weight


cdef class Surface(Part):
    cdef Factor factor
    cdef Py_ssize_t n
    cdef Point* points    # the link's, which stay as they are until `commit`
    cdef Point* trials
    cdef Rows count_rows, size_rows
    cdef bint has_parameters
    cdef double spread, slope_spread  # the slope is in the log of the spread
    cdef double* count
    cdef double* size
    cdef double* first_mean
    cdef double* mean
    cdef double* base
    cdef double* slope_count
    cdef double* slope_size
    cdef double* slope_mean

    cdef Rows hold_rows(self, matrix)
    cdef void begin(self) noexcept nogil
    cdef void learn(self, double rate) noexcept nogil
    cdef void reset_means(self) noexcept nogil
    cdef void set_bases(self) noexcept nogil
    cdef void move(self, const double* counts) noexcept nogil
    cdef void differentiate(self) noexcept nogil
    cdef void pull(self, double* slopes) noexcept nogil
    cdef void prepare_trials(self) noexcept nogil
    cdef double log_ratio(self) noexcept nogil
    cdef double log_jacobians(self) noexcept nogil
    cdef void commit(self) noexcept nogil
