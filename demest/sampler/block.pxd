from demest.sampler.margin cimport Margin
from demest.sampler.part cimport Part, Step


cdef class Table(Part):
    cdef Margin margin
    cdef Py_ssize_t size
    cdef double* precision
    cdef double* gradient   # at the shift of 0
    cdef double* shift      # accepted so far
    cdef double* remainder  # at `shift`
    cdef double* trial
    cdef double* trial_remainder

    cdef double change(self, Step* step) noexcept nogil
    cdef double surrogate_change(self) noexcept nogil
    cdef void decide(self, bint accepted) noexcept nogil
    cdef void judge_groups(self, const int* group, Py_ssize_t n_group, double* verdict, Step* step) noexcept nogil


cdef class Block(Part):
    cdef Table table
    cdef int n_member, n_move, n_sweep, n_term
    cdef void** members
    cdef void** moves
    cdef void** sweeps
    cdef void** terms
    cdef double* acceptance
    cdef double* split
    cdef int n_joint
    cdef void** joint

    cdef void update(self, Margin pending, Step* step) noexcept nogil
    cdef double move_together(self, double weight, Step* step) noexcept nogil
    cdef void reweigh(self, double factor) noexcept nogil
    cdef void move_separately(self, Step* step) noexcept nogil
    cdef void learn(self, double change, Step* step) noexcept nogil
