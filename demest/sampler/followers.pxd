from libc.math cimport INFINITY, isnan, sqrt

from demest.sampler.factor cimport Factor, Point
from demest.sampler.hierarchy cimport Hierarchy


cdef class Follower(Factor):
    cdef readonly Hierarchy hierarchy
    cdef const int* position  # of each cell in the hierarchy's arrays
    cdef double floor, lower, upper
    cdef double noise         # as the points know it
    cdef const double* phantom  # NULL, or events that are in the model's data but not in the counts


cdef class PoissonFollower(Follower):
    pass


cdef class GammaFollower(Follower):
    cdef double shape, constant


cdef inline double follow(Follower model, Point* point, double slope, double weight) noexcept nogil:
    """Place eta, given the likelihood's slope at the centre and its curvature, and return eta's log prior.

    A residual of NaN is found from eta instead.
    """
    cdef double noise = model.noise, variance = noise * noise, share = 1 / (1 + variance * weight)
    cdef double centre = point.mean + variance * slope, gap
    point.slope_mean, point.precision = slope, weight * share
    if noise == 0:
        point.eta, point.residual, point.jacobian = point.mean, 0, 1
        return 0 if model.lower <= point.eta <= model.upper else -INFINITY
    centre = model.lower if centre < model.lower else (model.upper if centre > model.upper else centre)
    point.jacobian = sqrt(share)
    if isnan(point.residual):
        point.residual = (point.eta - centre) / (noise * point.jacobian)
    else:
        point.eta = centre + noise * point.jacobian * point.residual
        if not model.lower <= point.eta <= model.upper:
            return -INFINITY
    gap = (point.eta - point.mean) / noise
    return -0.5 * gap * gap
