from demest.sampler.part cimport Part, Step


cdef class Effects(Part):
    cdef readonly Py_ssize_t size, n_series  # element j is in series j % n_series
    cdef double* effect
    cdef double* before

    cdef void begin(self) noexcept nogil
    cdef void draw(self, const double* precision, const double* linear, Step* step) noexcept nogil
    cdef void revert_series(self, Py_ssize_t series) noexcept nogil
    cdef double stiffness(self, Py_ssize_t j) noexcept nogil
    cdef double log_prior(self, Py_ssize_t j, double by) noexcept nogil
    cdef double prior_slope(self, Py_ssize_t j, double by) noexcept nogil
    cdef void shift(self, Py_ssize_t j, double by) noexcept nogil
    cdef void end(self) noexcept nogil
