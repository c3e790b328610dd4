from demest.sampler.part cimport Part


cdef struct System:
    int m                       # states in a series
    Py_ssize_t n_step, n_series
    double* transition          # F, by rows
    double* loading             # H
    double* step_sd             # of each state's disturbance
    double* start_sd            # infinite for a flat prior
    double* start_mean          # [state, series]
    double* states              # [state, step 0..n_step, series]
    const double* precision     # [step 1..n_step, series], like the next two
    const double* linear
    const double* noise         # NULL, except as described in kalman.pyx
    double* gains
    double* work


cdef class StateSpace(Part):
    cdef System system

    cdef double condition(self, const double* precision, const double* linear, bint keep) noexcept nogil
    cdef void standardise(self, double* z) noexcept nogil
    cdef void restore(self, const double* z) noexcept nogil
    cdef void observe(self, double* out) noexcept nogil
