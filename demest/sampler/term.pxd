from demest.sampler.part cimport Step
from demest.sampler.regression cimport Regression
from demest.sampler.scales cimport Scales, Slicer, Target
from demest.sampler.structure cimport Structure


cdef class Term(Target):
    cdef readonly Py_ssize_t size, n_series  # element j is in series j % n_series
    cdef readonly Scales scales              # the first is that of the error
    cdef readonly Structure structure
    cdef readonly Regression regression
    cdef double df
    cdef const double* known
    cdef double* effect                      # offset + structure + error
    cdef double* offset                      # known + regression
    cdef double* error
    cdef double* relative                    # each error's variance, over the square of the scale
    cdef double* precision                   # pseudo-data, exp(linear effect - precision effect^2 / 2), which the
    cdef double* linear                      # caller fills in before `observe`
    cdef double* centred
    cdef double* noisy_precision
    cdef double* noisy_linear
    cdef double noise_scale, noise_evidence
    cdef Py_ssize_t n_z
    cdef double* z
    cdef double* zeros
    cdef double* work
    cdef int n_saved
    cdef double* saved[8]
    cdef double* backup[8]
    cdef Py_ssize_t saved_size[8]

    cdef void observe(self) noexcept nogil
    cdef double condition(self, bint keep) noexcept nogil
    cdef void standardise(self) noexcept nogil
    cdef void restore(self, const double* z) noexcept nogil
    cdef void draw(self, Step* step) noexcept nogil
    cdef void update_coefficients(self, Step* step, double reach) noexcept nogil
    cdef void update_parameters(self, Slicer slicer, Step* step) noexcept nogil
    cdef void update_mixing(self, Step* step) noexcept nogil
    cdef void assemble(self) noexcept nogil
    cdef void set_offset(self) noexcept nogil

    cdef void remember(self, double* array, Py_ssize_t size)
    cdef void save(self) noexcept nogil
    cdef void revert(self) noexcept nogil
    cdef void revert_series(self, Py_ssize_t series) noexcept nogil
