# Random draws, from NumPy's C library.
from libc.stdint cimport uint64_t

# Declared here because NumPy's own header brings in its whole C interface.
cdef extern from * nogil:
    """
    #include <stdint.h>
    #include "numpy/random/bitgen.h"
    double random_standard_normal(bitgen_t *);
    double random_standard_exponential(bitgen_t *);
    double random_standard_gamma(bitgen_t *, double);
    """
    ctypedef struct bitgen_t:
        void* state
        uint64_t (*next_uint64)(void* state) noexcept nogil
        double (*next_double)(void* state) noexcept nogil

    double normal "random_standard_normal"(bitgen_t* rng)
    double exponential "random_standard_exponential"(bitgen_t* rng)
    double gamma "random_standard_gamma"(bitgen_t* rng, double shape)


cdef inline double uniform(bitgen_t* rng) noexcept nogil:
    return rng.next_double(rng.state)


cdef inline bint accepts(bitgen_t* rng, double log_ratio) noexcept nogil:
    """The Metropolis-Hastings decision. A ratio of NaN is refused."""
    return log_ratio >= 0 or -exponential(rng) < log_ratio
