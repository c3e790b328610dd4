"""The LN2 data model: log(datum + c) ~ N(log(true count + c) + bias, sd^2), with biases ~ N(0, noise^2)."""

from libc.math cimport INFINITY, isnan, log, sqrt
from libc.string cimport memset

from demest.sampler.effects cimport Effects
from demest.sampler.factor cimport Factor, Point
from demest.sampler.part cimport Step
from demest.sampler.scales cimport Scales, Slicer, Target
from demest.sampler.variates cimport accepts, exponential, normal

import numpy as np


cdef class Spread(Target):
    """The standard deviation of `n` normals whose squares sum to `squares`."""

    cdef Scales scales
    cdef Slicer slicer
    cdef double n, squares

    def __init__(self, Scales scales):
        self.scales, self.slicer = scales, Slicer(scales)
        self.parts += [scales, self.slicer]

    cdef double log_marginal(self) noexcept nogil:
        cdef double sd = self.scales.value[0]
        return -self.n * log(sd) - 0.5 * self.squares / (sd * sd)

    cdef void update(self, double n, double squares, Step* step) noexcept nogil:
        self.n, self.squares = n, squares
        self.slicer.update(self, step)
        self.slicer.learn(step, True)


cdef class LogNormal(Factor):
    """Cell i has the bias `group[i]`, whose `sign` is 1, -1, 0 or, if free, NaN.

    An inverse chi-squared prior on sd^2 is a power law in `sd` times exp(-prior_squares / (2 sd^2)).
    """

    cdef Spread sd, noise
    cdef Py_ssize_t n_group
    cdef const int* group
    cdef const double* sign
    cdef const double* members
    cdef double added, prior_squares
    cdef double* bias
    cdef double* gaps
    cdef double* totals

    def __init__(self, group, sign, double added, Scales sd, Scales noise, double prior_squares=0):
        self.n, self.n_group, self.added, self.prior_squares = len(group), len(sign), added, prior_squares
        self.group, self.sign = self.hold_index(group), self.hold(sign)
        self.members = self.hold(np.bincount(group, minlength=len(sign)))
        self.sd, self.noise = Spread(sd), Spread(noise)
        self.parts += [self.sd, self.noise]
        self.has_free_spread = sd.n_free
        self.bias = self.keep("bias", np.zeros(len(sign)))
        self.gaps, self.totals = self.scratch(self.n), self.scratch(self.n_group)

    cdef void evaluate(self, Py_ssize_t i, Point* point, double count, double size) noexcept nogil:
        cdef double sd = self.sd.scales.value[0], gap
        if count != point.count:
            point.log_count = log(count + self.added)
        point.count, point.size = count, size
        if size + self.added <= 0:
            point.density = -INFINITY
            return
        point.log_size, point.per_size, point.precision = log(size + self.added), 1 / (size + self.added), 1 / (sd * sd)
        point.jacobian = 1 / sd
        gap = point.log_count - point.log_size - point.mean
        point.slope_mean = gap * point.precision
        point.density, point.slope_size = -0.5 * gap * point.slope_mean, point.slope_mean * point.per_size

    cdef double spread(self) noexcept nogil:
        return self.sd.scales.value[0]

    cdef double try_spread(self, double spread) noexcept nogil:
        self.sd.scales.value[0] = spread
        return self.sd.scales.log_prior(0, spread) - 0.5 * self.prior_squares / (spread * spread)

    cdef void set_mean(self, Point* point, double mean) noexcept nogil:
        point.mean = mean

    cdef void load(self, Point* points, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(start, stop):
            points[i].mean = self.bias[self.group[i]]

    cdef void store(self, const Point* points) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.n):
            self.gaps[i] = points[i].log_count - points[i].log_size

    cdef void start(self, Step* step) noexcept nogil:
        """The scales stay wide, since a start that copies the data would drive sd to 0."""
        self.sd.scales.scatter(step)
        self.noise.scales.scatter(step)
        self.draw_biases(step)

    cdef void iterate(self, Step* step) noexcept nogil:
        cdef double squares = 0, n_free = 0, gap
        cdef Py_ssize_t i
        self.draw_biases(step)
        for i in range(self.n_group):
            squares += self.bias[i] * self.bias[i]
            n_free += self.sign[i] != 0
        self.noise.update(n_free, squares, step)
        squares = self.prior_squares
        for i in range(self.n):
            gap = self.gaps[i] - self.bias[self.group[i]]
            squares += gap * gap
        self.sd.update(self.n, squares, step)

    cdef void draw_biases(self, Step* step) noexcept nogil:
        cdef double variance = self.sd.scales.value[0] * self.sd.scales.value[0]
        cdef Py_ssize_t i
        memset(self.totals, 0, self.n_group * sizeof(double))
        for i in range(self.n):
            self.totals[self.group[i]] += self.gaps[i]
        for i in range(self.n_group):
            self.draw_bias(i, self.members[i] / variance, self.totals[i] / variance, step)

    cdef void draw_bias(self, Py_ssize_t i, double precision, double linear, Step* step) noexcept nogil:
        """Draw from the prior times exp(linear bias - precision bias^2 / 2)."""
        cdef double noise = self.noise.scales.value[0], sign = self.sign[i]
        cdef double sd = 1 / sqrt(precision + 1 / (noise * noise))
        if sign == 0 or sd == 0:
            self.bias[i] = 0
        elif isnan(sign):
            self.bias[i] = sd * (sd * linear + normal(step.rng))
        else:
            self.bias[i] = sign * sd * excess(-sign * sd * linear, step)


cdef class Biases(Effects):
    cdef LogNormal model

    def __init__(self, LogNormal model):
        self.model, self.effect = model, model.bias
        super().__init__(model.n_group, model.n_group)

    cdef void draw(self, const double* precision, const double* linear, Step* step) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.size):
            self.model.draw_bias(j, precision[j], linear[j], step)

    cdef double log_prior(self, Py_ssize_t j, double by) noexcept nogil:
        cdef double bias = self.effect[j] + by
        return -INFINITY if bias * self.model.sign[j] < 0 else -0.5 * self.stiffness(j) * bias * bias

    cdef double prior_slope(self, Py_ssize_t j, double by) noexcept nogil:
        return -self.stiffness(j) * (self.effect[j] + by)

    cdef double stiffness(self, Py_ssize_t j) noexcept nogil:
        cdef double noise = self.model.noise.scales.value[0]
        return INFINITY if self.model.sign[j] == 0 else 1 / (noise * noise)


cdef double excess(double limit, Step* step) noexcept nogil:
    """How far a standard normal lies above a limit, given that it does (Robert, 1995)."""
    cdef double x, rate = 0.5 * (limit + sqrt(limit * limit + 4))
    while limit < 0:
        x = normal(step.rng)
        if x > limit:
            return x - limit
    while True:
        x = exponential(step.rng) / rate
        if accepts(step.rng, -0.5 * (limit + x - rate) * (limit + x - rate)) or isnan(limit):
            return x
