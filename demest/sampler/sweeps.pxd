from libc.math cimport INFINITY, sqrt

from demest.sampler.part cimport Step
from demest.sampler.scales cimport Slicer, Target
from demest.sampler.term cimport Term
from demest.sampler.variates cimport normal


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


cdef inline double share_of(double total, double variance, double other_variance, Step* step) noexcept nogil:
    """Draw one of two independent normals with mean 0, given their total."""
    if variance == 0 or other_variance == INFINITY:
        return sqrt(variance) * normal(step.rng)
    if other_variance == 0 or variance == INFINITY:
        return total - sqrt(other_variance) * normal(step.rng)
    cdef double share = variance / (variance + other_variance)
    return share * total + sqrt(share * other_variance) * normal(step.rng)
