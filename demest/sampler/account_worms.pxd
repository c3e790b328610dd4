from demest.sampler.account_tally cimport Entry, Tally
from demest.sampler.link cimport Link
from demest.sampler.part cimport Part, Step

cdef enum:
    N_RATIO = 6


cdef struct Guide:
    # For one arc, ratio[i] is the log of the density at first + i + 1 over that at first + i. Beyond them it runs on
    # with this slope.
    double first, slope
    double ratio[N_RATIO]


cdef class Worms(Part):
    cdef Link link
    cdef Tally tally
    cdef Py_ssize_t n_arc, n_node, n_group
    cdef const int* arc          # the link's number for each arc that worms can take
    cdef const int* is_flow
    cdef const int* first_arc    # of each group
    cdef const int* first_node   # of each group, whose first node is the outside
    cdef const int* first_way    # of each node
    cdef const int* way          # 2 arc for a way along an arc, and 2 arc + 1 for a way against it
    cdef const int* place        # the inverse of `way`
    cdef const int* leads_to
    cdef const int* first_entry  # of each of the link's arcs: those for exposures, and those for points
    cdef const Entry* entries
    cdef Guide* guides
    cdef double* potential
    cdef double* effort
    cdef double* success
    cdef double* n_learnt
    cdef double* chance          # of each way
    cdef double* gain            # of each way, the change in the log of the guide
    cdef double* stay            # of each node
    cdef double* change          # of each arc
    cdef int* trail
    cdef int* merged_at
    cdef Entry* cycle

    cdef void learn(self) noexcept nogil
    cdef void fit_guide(self, Py_ssize_t i) noexcept nogil
    cdef void run(self, Step* step) noexcept nogil
    cdef void set_ways(self, Py_ssize_t i) noexcept nogil
    cdef int crawl(self, Py_ssize_t outside, Py_ssize_t way, Step* step) noexcept nogil
    cdef bint judge(self, Py_ssize_t n_arc, double guided, Step* step) noexcept nogil
