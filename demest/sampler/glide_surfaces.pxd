from demest.sampler.factor cimport Factor, Point
from demest.sampler.link cimport Link
from demest.sampler.part cimport Part


cdef class Sums(Part):
    cdef Py_ssize_t n
    cdef bint has_one_each  # whether every row has one entry
    cdef const int* first
    cdef const int* arc
    cdef const double* weight
    cdef double* value
    cdef double* slope

    cdef void gather(self, const double* counts) noexcept nogil
    cdef void scatter(self, double* slopes) noexcept nogil


cdef class Surface(Part):
    cdef Factor factor
    cdef Py_ssize_t n
    cdef Point* points    # the link's, which stay as they are until `commit`
    cdef Point* trials
    cdef bint has_parameters, counts_move
    cdef double spread, slope_spread  # the slope is in the log of the spread
    cdef double* count
    cdef double* size
    cdef double* first_mean
    cdef double* mean
    cdef double* base
    cdef double* slope_count
    cdef double* slope_size
    cdef double* slope_mean

    cdef void begin(self) noexcept nogil
    cdef void learn(self, double rate) noexcept nogil
    cdef void reset_means(self) noexcept nogil
    cdef void set_bases(self) noexcept nogil
    cdef void differentiate(self) noexcept nogil
    cdef void prepare_trials(self) noexcept nogil
    cdef double log_ratio(self) noexcept nogil
    cdef double log_jacobians(self) noexcept nogil
    cdef void commit(self) noexcept nogil
