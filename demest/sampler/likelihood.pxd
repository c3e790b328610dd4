from demest.sampler.kernel_types cimport Span
from demest.sampler.part cimport Step
from demest.sampler.scales cimport Scales, Slicer, Target


cdef class Likelihood(Target):
    cdef readonly Py_ssize_t n
    cdef readonly Scales scales  # the likelihood's own parameters, or None
    cdef Slicer slicer
    cdef double* y
    cdef double* size            # exposure, trials or weight; 0, with y also 0, where a cell is missing
    cdef double* work            # two rows, each as long as the longest run of cells
    cdef double* more_work

    # `first` is the position of the run's first cell.
    cdef void log_density(self, Py_ssize_t first, Py_ssize_t n, const double* eta, double* out) noexcept nogil
    cdef void derivatives(self, Py_ssize_t first, Py_ssize_t n, const double* eta, double* slope,
                          double* curvature) noexcept nogil
    cdef void remainder(self, Py_ssize_t first, Span* cells, const double* value, double* out) noexcept nogil
    cdef void parameter(self, Py_ssize_t first, Py_ssize_t n, const double* eta, double* out, Step* step) noexcept nogil
    cdef bint update(self, Span* cells, Scales noise, Step* step) noexcept nogil
