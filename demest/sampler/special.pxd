# Small functions of one number, inlined where they are used.
from libc.math cimport log


cdef inline double at_least(double x, double least) noexcept nogil:
    return x if x > least else least


cdef inline double exp_digamma(double x) noexcept nogil:
    """Roughly, of x + 1/2. The last term is small, but adds up over many flows."""
    return x + 1 / (24 * x + 7.1)


cdef inline double factorial_ratio(double value) noexcept nogil:
    """The exponential of the slope of log count!, for a count of `value` - 1/2.

    The true slope would leave the smooth Poisson density short of about 7% of the chance of 0, and glides would stick
    where many rates are low. Below a count of 1 this one is larger, by an amount fitted to make that good.
    """
    return value + (value + 0.6) / (value * (24 * value + 8) + 0.03)


cdef inline double quick_log1p(double x) noexcept nogil:
    """For x >= 0. It is several times as fast as libm's, and loses at most two digits."""
    if x > 0.01:
        return log(1 + x)
    return x * (1 - x * (1 / 2. - x * (1 / 3. - x * (1 / 4. - x * (1 / 5. - x * (1 / 6. - x * (1 / 7.)))))))
