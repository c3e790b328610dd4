from demest.sampler.glide_parameters cimport Coordinates, Effects
from demest.sampler.link cimport Link
from demest.sampler.part cimport Step


cdef struct Flow:
    int place               # among all that could glide
    int arc, tail, head
    int pool                # or -1
    int earlier             # the flow whose fraction this one takes back, or -1
    bint is_in, is_last     # of its pool
    double level, noise     # the map's constants
    double value, root, sd  # one more than the count; and the terms of the map that gave it
    double fraction, tilt, slope
    const double* base
    const double* spread
    double* slope_mean
    double* slope_spread


cdef struct Pool:
    int element             # of the free term
    double balance          # ins less outs, among the values of those that glide
    double total, shift     # the sum of the ins, and the log of the factor that gave them that sum
    double centre, variance # of the density of the shift
    double slope


cdef class Flows(Coordinates):
    cdef Link link
    cdef Effects slack
    cdef Py_ssize_t n_candidate, n_pool, n_node, n_stock
    cdef void** surfaces
    cdef const int* candidates
    cdef const int* elements
    cdef const int* stocks
    cdef double* level
    cdef double* expected
    cdef double* noise
    cdef double* is_chosen
    cdef int* listed_at  # of each candidate, or -1
    cdef Flow* flows
    cdef Pool* pools
    cdef double* counts
    cdef double* slopes
    cdef double* at_node

    cdef void choose(self, double rate) noexcept nogil
    cdef void gather(self) noexcept nogil
    cdef double loosen(self, Step* step) noexcept nogil
    cdef void round(self) noexcept nogil
    cdef double log_fractions(self) noexcept nogil
    cdef void set_tilts(self) noexcept nogil
    cdef void carry(self) noexcept nogil
    cdef void carry_back(self) noexcept nogil
    cdef bint is_allowed(self) noexcept nogil
