# The loops of a glide that divide or take roots. glide_flows.pyx and glide_surfaces.pyx have their equations.
from demest.sampler.kernel_types cimport GammaPoints
from demest.sampler.special cimport at_least, exp_digamma, factorial_ratio


cdef void flow_sizes(Py_ssize_t n, double spread, const double* position, const double* poisson, const double* softness,
                     const double* level, unaliased sd, unaliased root, unaliased reach, unaliased size) noexcept nogil:
    """The values over their rates."""
    cdef Py_ssize_t i
    for i in range(n):
        sd[i] = sqrt(poisson[i] + spread * spread)
        root[i] = 1 + 0.5 * sd[i] * position[i]
        reach[i] = sqrt(root[i] * root[i] + softness[i])
        size[i] = 0.25 * level[i] * (root[i] + reach[i]) * (root[i] + reach[i])


cdef void flow_forces(Py_ssize_t n, const double* position, const double* sd, const double* root, const double* reach,
                      const double* by_log, unaliased force, unaliased squares, unaliased by_variance) noexcept nogil:
    """From the slopes in the logs of the values, those in the coordinates and in sd^2."""
    cdef Py_ssize_t i
    cdef double inverse
    for i in range(n):
        inverse = 1 / (reach[i] * sd[i])
        force[i] = (by_log[i] - 0.5 * root[i] * inverse * sd[i]) * inverse * sd[i] * sd[i]
        squares[i] += force[i] * force[i]
        by_variance[i] = 0.5 * (force[i] * position[i] + 1) * (inverse * reach[i]) * (inverse * reach[i])


cdef void gamma_by_size(GammaPoints points, unaliased slope_size) noexcept nogil:
    cdef Py_ssize_t i
    cdef double shape = points.shape, size, expected
    for i in range(points.n):
        size = at_least(points.size[i], points.floor)
        expected = size * points.base[i]
        slope_size[i] += (points.count[i] + points.phantom[i] - expected) * shape / ((shape + expected) * size)


cdef void gamma_by_all(GammaPoints points, unaliased slope_size, unaliased slope_mean, unaliased by_count,
                       unaliased by_shape) noexcept nogil:
    """The last two are the exponentials of slopes, or of their parts that differ from point to point."""
    cdef Py_ssize_t i
    cdef double shape = points.shape, size, expected, events, inverse
    for i in range(points.n):
        size, events = at_least(points.size[i], points.floor), points.count[i] + points.phantom[i]
        expected = size * points.base[i]
        inverse = 1 / ((shape + expected) * size)
        slope_size[i] += shape * (events - expected) * inverse
        slope_mean[i] = shape * (events - expected) * inverse * size
        by_shape[i] = exp_digamma(at_least(events + shape - 0.5, 0)) * inverse * size
        by_count[i] = by_shape[i] * expected / factorial_ratio(at_least(points.count[i] + 0.5, 0))
