from demest.sampler.kalman cimport StateSpace, System
from demest.sampler.part cimport Part, Step
from demest.sampler.scales cimport Scales


cdef class Structure(Part):
    cdef Scales scales
    cdef readonly Py_ssize_t size, n_series
    cdef Py_ssize_t n_latent  # a multiple of n_series; entry i of `latent` and of `value` is in series i % n_series
    cdef double* latent
    cdef double* value

    cdef double condition(self, const double* precision, const double* linear, bint keep) noexcept nogil
    cdef void standardise(self, double* z) noexcept nogil
    cdef void restore(self, const double* z) noexcept nogil
    cdef void level_as_data(self, double* precision, double* gradient) noexcept nogil
    cdef void lower_level(self, const double* by) noexcept nogil


cdef class Dynamic(Structure):
    cdef readonly StateSpace space

    cdef void describe(self, System* system, int first, double shrink) noexcept nogil
    cdef void refresh(self) noexcept nogil
