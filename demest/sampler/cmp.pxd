from demest.sampler.variates cimport bitgen_t


cdef double log_factorial_of(double count) noexcept nogil
cdef double log_normaliser(double log_rate, double dispersion, double* moments) noexcept nogil
cdef double draw_count(bitgen_t* rng, double rate, double dispersion) noexcept nogil
