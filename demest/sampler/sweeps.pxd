from demest.sampler.part cimport Step
from demest.sampler.scales cimport Slicer, Target
from demest.sampler.term cimport Term


cdef class Move(Target):
    cdef void run(self, Step* step) noexcept nogil


cdef class Sweep(Move):
    cdef readonly Term parent, child
    cdef Slicer slicer
    cdef const int* group      # for each of the child's elements, the parent's element, or a stand-in for it
    cdef double* error_mean
    cdef double* error_variance

    cdef void pool_errors(self) noexcept nogil
    cdef void lower_errors(self) noexcept nogil
