from demest.sampler.glide_flows cimport Flows
from demest.sampler.glide_rounding cimport Rounding
from demest.sampler.link cimport Link
from demest.sampler.part cimport Part, Step


cdef class Glide(Part):
    cdef Link link
    cdef Flows flows
    cdef Rounding rounding
    cdef Py_ssize_t n_sums, n_surface, n_table, n_part
    cdef void** sums
    cdef void** surfaces
    cdef void** tables
    cdef void** coordinates  # the flows come first
    cdef double* stride
    cdef double* success
    cdef double* budget
    cdef double* gentle_success
    cdef double* n_learnt

    cdef void run(self, Step* step) noexcept nogil
    cdef bint is_thorough(self) noexcept nogil
    cdef void mark(self, double* is_gliding) noexcept nogil
    cdef void learn(self, Step* step) noexcept nogil
    cdef bint attempt(self, Step* step) noexcept nogil
    cdef void tune(self, double rate, bint is_gentle, double chance) noexcept nogil
    cdef void find_slopes(self) noexcept nogil
    cdef void find_forces(self) noexcept nogil
    cdef void advance(self, double kick, double drift) noexcept nogil
    cdef double own_energy(self) noexcept nogil
