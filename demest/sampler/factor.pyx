"""A factor of the joint density of true counts: a system model or a data model, seen one cell at a time."""

from libc.math cimport INFINITY, fmax, lgamma, log

from demest.sampler.special cimport quick_log1p

cdef enum:
    N_TABLED = 32

cdef double TABLED[N_TABLED]
for tabled in range(N_TABLED):
    TABLED[tabled] = lgamma(tabled + 1)
for tabled in range(N_LOG):
    LOGS[tabled] = log(tabled)


cdef class Factor(Sampler):
    """Each of `n` cells has a count and a size. `start`, `iterate` and `prepare_draw` act on the model's parameters."""

    cdef void evaluate(self, Py_ssize_t i, Point* point, double count, double size) noexcept nogil:
        """Move a copy of cell i's point to a new count and size. Where the density is 0, the rest may be stale."""

    cdef void set_mean(self, Point* point, double mean) noexcept nogil:
        """Give a point another sum of terms. It must then be evaluated."""

    cdef void load(self, Point* points, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
        """Put the model's parameters into some of its points, which must then be evaluated."""

    cdef void store(self, const Point* points) noexcept nogil:
        """Hand the model its counts and sizes, and the parameters that followed them."""

    cdef double spread(self) noexcept nogil:
        """The standard deviation between cells: 1 / precision at each point is its square, plus a constant."""
        return 0

    cdef double try_spread(self, double spread) noexcept nogil:
        """Set the spread, and return its log prior density. Every point must then be evaluated."""
        return -INFINITY

    cdef void keep_spread(self, double old) noexcept nogil:
        """Carry along whatever has no point, now that the spread has changed for good."""

    @property
    def current_spread(self):
        return self.spread()


cdef double log_factorial(double x, double log_of_x_and_a_half) noexcept nogil:
    """For any x above -1. Stirling's series about x + 1/2 needs only a logarithm that callers already have."""
    if x < N_TABLED:
        return TABLED[<int> x] if x >= 0 and x == <int> x else lgamma(x + 1)
    cdef double inverse = 1 / (x + 0.5), square = inverse * inverse
    return ((x + 0.5) * (log_of_x_and_a_half - 1) + 0.91893853320467274
            - inverse * (1 / 24. - square * (7 / 2880. - square * (31 / 40320.))))


cdef void negative_binomial(Point* point, double count, double size, double shape, double rate) noexcept nogil:
    """A Poisson count whose own rate is gamma with this shape and mean, less the constant log Gamma(shape)."""
    cdef double expected = size * rate, both = count + shape, log_both = log(both - 0.5) if both > 1 else -0.7
    cdef double log_odds = -quick_log1p(shape / expected) if expected > 0 else -INFINITY
    if count != point.count:
        point.log_count = log(count + 0.5)
    point.count, point.size = count, size
    point.density = (log_factorial(both - 1, log_both) - log_factorial(count, point.log_count)
                     - shape * quick_log1p(expected / shape) + (count * log_odds if count > 0 else 0))
    point.slope_mean = (count - expected) * shape / (shape + expected)
    point.slope_count = log_both - point.log_count + fmax(log_odds, -30)
    point.slope_size = point.slope_mean / size if size > 0 else -rate
    point.precision = (count + 0.5) * shape / (count + 0.5 + shape)
    point.per_count, point.per_size = 1 / (count + 0.5), 1 / fmax(size, 1)
