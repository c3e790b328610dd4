from demest.sampler.glide_flows cimport Flows
from demest.sampler.part cimport Part, Step


cdef struct Pairing:
    int gain, loss      # flows among the candidates, or -1
    int pool            # or -1
    int to, away        # the cohorts that its net flow enters and leaves


cdef struct Fraction:
    # On (-1/2, 1/2), with density in proportion to exp(tilt u - kink |u|).
    double u, tilt, kink


cdef struct Unit:
    int gain, loss, to, away  # as in its pairing, but among the flows that glide
    int left                  # the units of its pool from this one on; 0 outside a pool
    double repaid             # the share of its cohort's error that it takes back
    Fraction net, gross


cdef class Rounding(Part):
    cdef Flows flows
    cdef Py_ssize_t n_pairing, n, n_cohort
    cdef const Pairing* pairings
    cdef Unit* units
    cdef double* owed
    cdef double* noise
    cdef double log_jacobian

    cdef void choose(self, double budget) noexcept nogil
    cdef double noise_of(self, const Pairing* pairing) noexcept nogil
    cdef void gather(self) noexcept nogil
    cdef void set_tilts(self) noexcept nogil
    cdef double loosen(self, Step* step) noexcept nogil
    cdef void round(self) noexcept nogil
    cdef double log_density(self) noexcept nogil
