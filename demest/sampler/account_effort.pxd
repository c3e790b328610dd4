from demest.sampler.account_tally cimport Entry
from demest.sampler.part cimport Part

cdef enum:
    MOST_VISITS = 4


cdef class Effort(Part):
    cdef double* visits  # for each cycle, the mean number in a sweep
    cdef double* tried
    cdef double* moved   # the sum of squares of the numbers sent
    cdef double* n_learnt
    cdef Py_ssize_t n_cycle, n_arc
    cdef const int* first
    cdef const Entry* entries
    cdef const int* is_stock
    cdef const int* reach
    cdef double* bids
    cdef double* is_gliding  # for each arc; the sampler sets it

    cdef void learn(self) noexcept nogil
    cdef void share_out(self) noexcept nogil
