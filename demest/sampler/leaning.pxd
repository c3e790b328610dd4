from demest.sampler.part cimport Step
from demest.sampler.scales cimport Slicer, Target


cdef class Leaning(Target):
    cdef Slicer slicer
    cdef void* target
    cdef double* lean
    cdef double* square
    cdef double* moved
    cdef double change

    cdef double position(self, int i) noexcept nogil
    cdef void propose(self, Target target, Step* step) noexcept nogil
    cdef double correct(self, double change) noexcept nogil
    cdef void learn(self, Step* step, bint accepted) noexcept nogil
