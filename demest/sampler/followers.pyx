"""Hierarchical models as factors, with each cell's eta following its count and size.

Given a count and a size, eta is roughly normal, with a centre and a spread that are cheap to compute. A move keeps
the standardised residual (eta - centre) / spread, so eta is nearly integrated out, and a large count is not pinned by
its own rate. This is a change of variables, exact for any centre and spread; the spread is its Jacobian.
"""

from libc.math cimport INFINITY, NAN, exp, fabs, fmax, fmin, lgamma, log, log1p, sqrt

from demest.sampler.factor cimport Point, log_factorial, negative_binomial
from demest.sampler.kernel_types cimport Span
from demest.sampler.part cimport Step


cdef class Follower(Factor):
    """`hierarchy` must have changing data. Sizes are raised to `floor`, and eta lies from `lower` to `upper`."""

    def __init__(self, Hierarchy hierarchy, position, double floor=0, double lower=-INFINITY, double upper=INFINITY):
        self.hierarchy, self.n, self.position = hierarchy, len(position), self.hold_index(position)
        self.floor, self.lower, self.upper = floor, lower, upper
        self.parts.append(hierarchy)
        self.has_free_spread = hierarchy.cells.noise.n_free

    cdef void start(self, Step* step) noexcept nogil:
        self.hierarchy.start(step)

    cdef void iterate(self, Step* step) noexcept nogil:
        self.hierarchy.cells.expand()
        self.hierarchy.iterate(step)

    cdef void prepare_draw(self, Step* step) noexcept nogil:
        self.hierarchy.prepare_draw(step)

    cdef double spread(self) noexcept nogil:
        return self.noise

    cdef double try_spread(self, double spread) noexcept nogil:
        self.noise = spread
        return self.hierarchy.cells.noise.log_prior(0, spread)

    cdef void keep_spread(self, double old) noexcept nogil:
        cdef Span* cells = &self.hierarchy.cells.all
        cdef Py_ssize_t i
        self.hierarchy.cells.noise.value[0] = self.noise
        for i in range(cells.n):
            cells.value[i] = cells.mean[i] + (cells.value[i] - cells.mean[i]) * (self.noise / old)

    cdef void set_mean(self, Point* point, double mean) noexcept nogil:
        point.mean, point.base = mean, exp(mean)

    cdef void load(self, Point* points, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
        cdef Span* cells = &self.hierarchy.cells.all
        cdef Py_ssize_t i, at
        self.noise = self.hierarchy.cells.noise.value[0]
        for i in range(start, stop):
            at = self.position[i]
            self.set_mean(points + i, cells.anchor[at] + cells.mean[at])
            points[i].eta, points[i].residual = cells.anchor[at] + cells.value[at], NAN

    cdef void store(self, const Point* points) noexcept nogil:
        cdef Span* cells = &self.hierarchy.cells.all
        cdef double* counts = self.hierarchy.cells.likelihood.y
        cdef double* sizes = self.hierarchy.cells.likelihood.size
        cdef Py_ssize_t i, at
        for i in range(self.n):
            at = self.position[i]
            counts[at], sizes[at] = points[i].count, fmax(points[i].size, self.floor)
            cells.value[at] = points[i].eta - cells.anchor[at] if self.noise > 0 else cells.mean[at]


cdef inline double damped(double slope, double variance, double rise, double run, double tangent) noexcept nogil:
    """The slope left after a Newton step, with the curvature of the secant from the mean to the direct estimate."""
    if 1e-6 < fabs(run) < INFINITY:
        return slope * run / (run + variance * rise)
    return slope / (1 + variance * tangent)


cdef double fitted_count(double count, double variance, double log_expected, double guess) noexcept nogil:
    """The expected count u at eta's mode, by Newton's method on log u = log expected + variance (count - u)."""
    cdef double target = log_expected + variance * count, fitted = fmax(guess, 0.5), log_fitted = log(fitted)
    for _ in range(4):
        log_fitted += fmin(2, (target - log_fitted - variance * fitted) / (1 + variance * fitted))
        fitted = exp(log_fitted)
    return fitted


cdef class PoissonFollower(Follower):
    cdef void evaluate(self, Py_ssize_t i, Point* point, double count, double size) noexcept nogil:
        cdef double exposure = size if size > self.floor else self.floor
        if count != point.count:
            point.log_count, point.per_count = log(count + 0.5), 1 / (count + 0.5)
        if size != point.size:
            point.log_size, point.per_size = log(exposure), 1 / exposure if exposure > 1 else 1
        point.count, point.size = count, size
        cdef double variance = self.noise * self.noise, expected = exposure * point.base
        cdef double gap = point.log_count - point.log_size - point.mean
        cdef double slope = damped(count - expected, variance, count + 0.5 - expected, gap, expected)
        cdef double weight = count + 0.5, error = slope * gap * fmin(1, variance * fmax(count, expected))
        # The secant misses the mode of an outlier by several standard deviations, and its count could then not move.
        if exposure > 0 and error * error > weight:
            weight = fitted_count(count, variance, point.log_size + point.mean, count - slope)
            slope = count - weight
        point.density = follow(self, point, slope, weight) - log_factorial(count, point.log_count)
        if weight > count + 0.5:
            point.precision = 1 / (point.per_count + variance)
        if exposure > 0:
            point.density += count * (point.eta + point.log_size) - exposure * exp(point.eta)
            # The last term comes from the Jacobian, and matters when it is summed over many cells.
            point.slope_count = variance * slope - gap - variance * point.precision * point.per_count
            point.bend = point.per_count * (1 - point.precision * point.per_count)
            point.bend = fmax(0, point.bend - variance * point.jacobian * point.jacobian)
            point.slope_size = slope * point.per_size if exposure >= 1 else slope / exposure
        else:
            point.density += -INFINITY if count > 0 else 0
            point.slope_count, point.slope_size, point.bend = 0, -point.base, 0


cdef class GammaFollower(Follower):
    """Poisson with gamma variation. The rates are integrated out already, so there is nothing to follow."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.has_free_spread = True

    cdef double spread(self) noexcept nogil:
        return 1 / sqrt(self.shape)

    cdef double try_spread(self, double spread) noexcept nogil:
        self.shape = 1 / (spread * spread)
        self.constant = -lgamma(self.shape)
        return self.hierarchy.cells.likelihood.scales.log_prior(0, self.shape) - 3 * log(spread)

    cdef void keep_spread(self, double old) noexcept nogil:
        self.hierarchy.cells.likelihood.scales.value[0] = self.shape

    cdef void load(self, Point* points, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
        Follower.load(self, points, start, stop)
        self.shape = self.hierarchy.cells.likelihood.scales.value[0]
        self.constant = -lgamma(self.shape)

    cdef void evaluate(self, Py_ssize_t i, Point* point, double count, double size) noexcept nogil:
        negative_binomial(point, count, fmax(size, self.floor), self.shape, point.base)
        point.size, point.eta = size, point.mean
        point.density += self.constant


cdef inline double softplus(double x) noexcept nogil:
    return fmax(x, 0) + log1p(exp(-fabs(x)))


cdef class BinomialFollower(Follower):
    cdef void evaluate(self, Py_ssize_t i, Point* point, double count, double size) noexcept nogil:
        if count != point.count:
            point.log_count = log(count + 0.5)
        if size != point.size:
            point.log_size = log(size + 0.5)
        point.count, point.size = count, size
        if count > size:
            point.density = -INFINITY
            return
        cdef double rest = size - count, log_rest = log(rest + 0.5), prob = 1 / (1 + 1 / point.base)
        cdef double variance = self.noise * self.noise, gap = point.log_count - log_rest - point.mean
        cdef double weight = (count + 0.5) * (rest + 0.5) / (size + 1)
        cdef double slope = damped(count - size * prob, variance, count + 0.5 - (size + 1) * prob, gap, weight)
        point.density = follow(self, point, slope, weight)
        point.density += (count * point.eta - size * softplus(point.eta) + log_factorial(size, point.log_size)
                          - log_factorial(count, point.log_count) - log_factorial(rest, log_rest))
        point.slope_count = variance * slope - gap
        point.slope_size = point.log_size - log_rest - softplus(point.mean + variance * slope)
        point.per_count, point.per_size = 1 / weight, 1 / (rest + 0.5)
        point.slope_count -= variance * point.precision * (point.per_count - 2 * point.per_size)
        point.slope_size -= variance * point.precision * (point.per_size - 1 / (size + 1))


cdef class NormalFollower(Follower):
    """The sizes are weights, which must not depend on the true counts."""

    cdef void set_mean(self, Point* point, double mean) noexcept nogil:
        point.mean = mean

    cdef void evaluate(self, Py_ssize_t i, Point* point, double count, double size) noexcept nogil:
        cdef double sd = self.hierarchy.cells.likelihood.scales.value[0], weight = size / (sd * sd)
        cdef double slope = weight * (count - point.mean) / (1 + self.noise * self.noise * weight)
        point.count, point.size = count, size
        point.density = follow(self, point, slope, weight)
        point.density -= 0.5 * weight * (count - point.eta) * (count - point.eta)
        point.slope_count, point.slope_size, point.per_count, point.per_size = -slope, 0, 1, 0
