from demest.sampler.part cimport Step
from demest.sampler.scales cimport Scales, Slicer, Target


cdef class Sticks(Target):
    cdef readonly Scales scales  # the sd of the probits, that of their level's steps, its damping, and its mean
    cdef Slicer slicer, blind_slicer
    cdef Py_ssize_t n_class, n_step
    cdef double drift_mean, drift_sd, limit, trust
    cdef double* counts          # [class, step]: the caller fills these in before `update`
    cdef double* weights         # [step, class]
    cdef double* probit          # this and the rest are [stick, step]
    cdef double* level
    cdef double* drift
    cdef double* passing
    cdef double* precision
    cdef double* linear
    cdef double* z
    cdef double* work
    cdef double* saved
    cdef const double* fits      # [element, class], while the classes are summed out
    cdef Py_ssize_t per_step

    cdef void expand(self) noexcept nogil
    cdef double follow(self, Py_ssize_t stick, double* z, bint backwards) noexcept nogil
    cdef void slice_stick(self, Py_ssize_t stick, Step* step) noexcept nogil
    cdef void swap_counts(self, Py_ssize_t first) noexcept nogil
    cdef void update(self, int* order, Step* step) noexcept nogil
    cdef double log_mixture(self) noexcept nogil
    cdef void update_blind(self, const double* fits, Py_ssize_t per_step, Step* step) noexcept nogil
    cdef void revert(self) noexcept nogil
    cdef void set_weights(self) noexcept nogil
