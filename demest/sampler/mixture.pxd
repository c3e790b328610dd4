from libc.math cimport log

from demest.sampler.block cimport Table
from demest.sampler.part cimport Step
from demest.sampler.sticks cimport Sticks
from demest.sampler.structure cimport Structure
from demest.sampler.sweeps cimport Move
from demest.sampler.term cimport Term


cdef class Mixture(Structure):
    cdef readonly Sticks sticks
    cdef Py_ssize_t n_class, n_step, n_middle, n_dimension
    cdef const int* label      # [dimension, middle]: the row of `factors`
    cdef const int* first_label
    cdef double* classes
    cdef double* factors
    cdef double* products      # [middle, class], of the middle factors
    cdef double* information   # these two are like `latent`
    cdef double* pull
    cdef double* kept

    cdef double prior_precision(self) noexcept nogil
    cdef double product(self, Py_ssize_t middle, Py_ssize_t h, Py_ssize_t omitted) noexcept nogil
    cdef void set_products(self) noexcept nogil
    cdef void evaluate(self, double* out) noexcept nogil
    cdef void mark_used(self) noexcept nogil
    cdef void rescale(self, Step* step) noexcept nogil


cdef class MixtureMove(Move):
    cdef Table table
    cdef Term term
    cdef Mixture mixture
    cdef Py_ssize_t n_class
    cdef const int* index
    cdef double* precision  # these two are pseudo-data for the values, after `begin`
    cdef double* linear
    cdef double* share      # how far an effect follows its value
    cdef double* proposal
    cdef double* verdict

    cdef Py_ssize_t early_class(self, Step* step) noexcept nogil
    cdef void begin(self) noexcept nogil


cdef inline double evidence(double information, double pull, double prior) noexcept nogil:
    return 0.5 * (pull * pull / information - log(information / prior))
