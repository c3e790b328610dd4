from demest.sampler.glide_flows cimport Flows
from demest.sampler.link cimport Link
from demest.sampler.part cimport Part, Step


cdef class Glide(Part):
    cdef Link link
    cdef Flows flows
    cdef Py_ssize_t n_surface, n_part
    cdef void** surfaces
    cdef void** coordinates  # the flows come first
    cdef double* stride
    cdef double* success
    cdef double* n_learnt

    cdef void run(self, Step* step) noexcept nogil
    cdef void learn(self, Step* step) noexcept nogil
    cdef bint attempt(self, Step* step) noexcept nogil
    cdef void find_slopes(self) noexcept nogil
    cdef void find_forces(self) noexcept nogil
    cdef void advance(self, double kick, double drift) noexcept nogil
    cdef double own_energy(self) noexcept nogil
