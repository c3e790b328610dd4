from demest.sampler.glide_parameters cimport Coordinates, Effects
from demest.sampler.link cimport Link
from demest.sampler.part cimport Step


cdef struct Candidate:
    int arc, tail, head
    int side            # twice its pool, plus 1 for an in; or twice the number of pools
    int surface, point
    int guide           # the candidate whose rate says how large it is, or -1


cdef struct Usual:
    # Running means from burn-in.
    double level        # the size that turns a rate into a value
    double expected     # value
    double noise        # squared coefficient of variation
    double hazard       # 1 / (2 + the smallest stock that follows it)^2
    double guided       # its guide's rate over its value


cdef struct Guide:
    const double* rate
    double* slope       # in the log of that rate
    double guided


cdef struct Pool:
    double balance          # ins less outs, among the values of those that glide
    double total            # of the ins; 0 if the pool stays behind
    double centre, variance # of the density of its shift


cdef class Flows(Coordinates):
    cdef Link link
    cdef Effects slack
    cdef Py_ssize_t n_candidate, n_surface, n_pool, n_node, n_stock
    cdef void** surfaces
    cdef const Candidate* candidates
    cdef const int* elements
    cdef const int* stocks
    cdef Usual* usual
    cdef double* is_chosen
    cdef int* listed_at  # of each candidate, or -1
    cdef int* first      # the first flow of each surface

    # For each flow that glides:
    cdef Candidate* flows
    cdef double* level
    cdef Guide* guides
    cdef double* softness
    cdef double* poisson  # the part of sd^2 that counting adds
    cdef double* sd
    cdef double* value
    cdef double* root
    cdef double* reach    # sqrt(root^2 + softness)
    cdef double* slope
    cdef double* by_log
    cdef double* by_variance
    cdef double one, unused  # the rate and the slope where there is no guide

    cdef Pool* pools
    cdef double* shift    # of each pool: the log of the factor that scales its ins
    cdef double* by_side
    cdef double* counts
    cdef double* slopes
    cdef double* at_node

    cdef void learn_usual(self, double rate) noexcept nogil
    cdef Guide guide_of(self, Py_ssize_t i) noexcept nogil
    cdef void gather(self) noexcept nogil
    cdef void draw_shifts(self, Step* step) noexcept nogil
    cdef void scale_ins(self) noexcept nogil
    cdef void carry(self) noexcept nogil
    cdef void carry_back(self) noexcept nogil
    cdef bint is_allowed(self) noexcept nogil
