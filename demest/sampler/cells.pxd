from libc.stdint cimport uint64_t

from demest.sampler.kernel_types cimport GENERATORS, Span
from demest.sampler.leaning cimport Leaning
from demest.sampler.likelihood cimport Likelihood
from demest.sampler.part cimport Step
from demest.sampler.scales cimport Scales, Target


cdef class Cells(Target):
    cdef readonly Py_ssize_t n, run_length  # cells are visited in runs that fit in the first-level cache
    cdef readonly Likelihood likelihood
    cdef readonly Scales noise              # the standard deviation of eta about the sum of its terms
    cdef readonly object parameters         # each cell's rate, probability or mean, after `prepare_draw`
    cdef Span all
    cdef Leaning proposer
    cdef bint changing
    cdef double* usual_eta
    cdef double* usual_guide
    cdef double* guide
    cdef double* stored
    cdef double* carried
    cdef double* work[7]
    cdef uint64_t lanes[4 * GENERATORS]

    cdef Span span(self, Py_ssize_t first) noexcept nogil
    cdef double variance(self) noexcept nogil
    cdef void remainder(self, Py_ssize_t first, Span* cells, const double* value, double* out) noexcept nogil
    cdef void set_shares(self, Py_ssize_t first, Span* cells) noexcept nogil
    cdef void carry(self, Py_ssize_t first, Span* cells, double old_variance, double* out) noexcept nogil
    cdef void refresh(self, Py_ssize_t first, Span* cells, Step* step) noexcept nogil
    cdef void settle(self, Py_ssize_t first, Span* cells, Step* step) noexcept nogil
    cdef void learn(self, Py_ssize_t first, Span* cells, Step* step) noexcept nogil
    cdef void expand_run(self, Py_ssize_t first, Span* cells) noexcept nogil
    cdef void expand(self) noexcept nogil
    cdef bint update_noise(self, Step* step) noexcept nogil
    cdef void update(self, Step* step) noexcept nogil
    cdef void prepare_draw(self, Step* step) noexcept nogil
