from libc.math cimport log

from demest.sampler.part cimport Sampler, Step

cdef enum:
    N_LOG = 4096

cdef double LOGS[N_LOG]


cdef struct Point:
    # One cell of a factor, at one value of the true counts.
    double count, size
    double density                   # log density, up to a constant in the true counts, the mean and the noise
    double jacobian                  # a positive multiplier of the density, kept apart to save a logarithm
    # With the cell's own parameter integrated out, a change (c, s, m) in count, size and mean alters the log density
    # by about slope_count c + slope_size s + slope_mean m - precision (per_count c - per_size s - m)^2 / 2.
    double slope_count, slope_size, slope_mean
    double precision, per_count, per_size
    double bend                      # more curvature in the count alone, for one that is far below its mean
    double mean, base                # the sum of the cell's terms, and the rate or odds that it gives
    double eta, residual             # the cell's parameter; its standardised distance from where count and size put it
    double log_count, log_size       # kept for as long as count and size stay as they are


cdef class Factor(Sampler):
    cdef readonly Py_ssize_t n
    cdef readonly bint has_free_spread

    cdef void evaluate(self, Py_ssize_t i, Point* point, double count, double size) noexcept nogil
    cdef void set_mean(self, Point* point, double mean) noexcept nogil
    cdef void load(self, Point* points, Py_ssize_t start, Py_ssize_t stop) noexcept nogil
    cdef void store(self, const Point* points) noexcept nogil

    cdef double spread(self) noexcept nogil
    cdef double try_spread(self, double spread) noexcept nogil
    cdef void keep_spread(self, double old) noexcept nogil


cdef double log_factorial(double x, double log_of_x_and_a_half) noexcept nogil
cdef void negative_binomial(Point* point, double count, double size, double shape, double rate) noexcept nogil


cdef inline double log_of_count(double x) noexcept nogil:
    """The same as log, but quicker for small whole numbers."""
    return LOGS[<int> x] if 0 <= x < N_LOG and x == <int> x else log(x)
