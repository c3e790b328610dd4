"""Counts whose rates have a Box-Cox link, eta = (rate^power - 1) / power, of which the log is the case of power 0.

They are Poisson or Conway-Maxwell-Poisson. With a power above 0, whoever moves eta must keep it above -1 / power.
"""

from libc.math cimport INFINITY, exp, expm1, fabs, fmax, fmin, log, log1p, sqrt

from demest.sampler.cmp cimport log_factorial_of, log_normaliser
from demest.sampler.factor cimport Point
from demest.sampler.followers cimport Follower, follow
from demest.sampler.kernel_types cimport Span
from demest.sampler.likelihood cimport Likelihood
from demest.sampler.part cimport Step
from demest.sampler.scales cimport Scales
from demest.sampler.variates cimport accepts, normal, uniform

import numpy as np

cdef enum:
    N_MEMO = 3


cdef struct Memo:
    double log_expected, dispersion, normaliser


cdef struct Place:
    # Roughly where a cell's eta lies, given its data and the sum of its terms.
    double slope    # of the log-likelihood, at the centre of eta
    double weight   # its curvature, at the direct estimate
    double stretch  # d eta / d log(rate), there


cdef class BoxCoxPoisson(Likelihood):
    cdef double power

    def __init__(self, y, size, longest_run, double power, changing=False):
        super().__init__(y, size, longest_run, None, changing)
        self.power = power

    cdef inline double log_rate(self, double eta) noexcept nogil:
        return log1p(fmax(self.power * eta, -1 + 1e-16)) / self.power if self.power else eta

    cdef inline double stretch(self, double eta) noexcept nogil:
        return fmax(1 + self.power * eta, 1e-16)

    cdef double dispersion_of(self, Py_ssize_t cell) noexcept nogil:
        return 1

    cdef void find_moments(self, double log_expected, double dispersion, double* moments) noexcept nogil:
        """The mean and the variance."""
        moments[0] = moments[1] = exp(fmin(log_expected, 660))

    cdef double cell_normaliser(self, Py_ssize_t cell, double log_expected, double dispersion) noexcept nogil:
        """The log of the sum over y of (expected^y / y!)^dispersion."""
        return exp(fmin(log_expected, 660))

    cdef double log_probability(self, Py_ssize_t cell, double y, double log_size, double eta,
                                double dispersion) noexcept nogil:
        cdef double log_expected = log_size + self.log_rate(eta)
        return dispersion * (y * log_expected - log_factorial_of(y)) - self.cell_normaliser(cell, log_expected, dispersion)

    cdef void log_density(self, Py_ssize_t first, Py_ssize_t n, const double* eta, double* out) noexcept nogil:
        cdef Py_ssize_t i, at
        for i in range(n):
            at, out[i] = first + i, 0
            if self.size[at] > 0:
                out[i] = self.log_probability(at, self.y[at], log(self.size[at]), eta[i], self.dispersion_of(at))

    cdef void derivatives(self, Py_ssize_t first, Py_ssize_t n, const double* eta, double* slope,
                          double* curvature) noexcept nogil:
        cdef double moments[2]
        cdef double dispersion, stretch, own
        cdef Py_ssize_t i, at
        for i in range(n):
            at, slope[i], curvature[i] = first + i, 0, 0
            if self.size[at] > 0:
                dispersion, stretch, moments[0], moments[1] = self.dispersion_of(at), self.stretch(eta[i]), 0, 0
                self.find_moments(log(self.size[at]) + self.log_rate(eta[i]), dispersion, moments)
                # The part that does not come from y is negative for a power above 1, and is then left out.
                own = fmax(0, dispersion * moments[1] - self.power * moments[0])
                slope[i] = dispersion * (self.y[at] - moments[0]) / stretch
                curvature[i] = dispersion * (own + self.power * self.y[at]) / (stretch * stretch)

    cdef void parameter(self, Py_ssize_t first, Py_ssize_t n, const double* eta, double* out, Step* step) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(n):
            out[i] = exp(self.log_rate(eta[i]))

    cdef Place locate(self, double y, double size, double dispersion, double mean, double noise) noexcept nogil:
        """Take the log-likelihood's slope to be linear, from near the mean to 0 at the direct estimate."""
        if not size > 0:
            return Place(0, 0, 1)
        cdef double direct = log((y + 0.5) / size), near = mean
        if self.power:
            direct, near = expm1(self.power * direct) / self.power, fmax(mean, noise - 1 / self.power)
        cdef double expected = size * exp(fmin(self.log_rate(near), 300)), stretch = self.stretch(direct)
        cdef double weight = dispersion * (y + 0.5) / (stretch * stretch), unit = dispersion / self.stretch(near)
        cdef double secant = unit * (y + 0.5 - expected) / (direct - near)
        if not (fabs(y + 0.5 - expected) > 1e-6 * expected and 0 < secant < INFINITY):
            secant = weight
        return Place((unit * (y - expected) + secant * (near - mean)) / (1 + noise * noise * secant), weight, stretch)


cdef class Cmp(BoxCoxPoisson):
    """Each cell's log dispersion is N(`centre`, `spread`^2), cut off at plus and minus `limit`.

    An outlier can be explained by its eta or by its dispersion, so with `unconstrained` cells the two move together.
    """

    cdef double centre, spread, limit
    cdef bint unconstrained
    cdef double* dispersion
    cdef Memo* memos

    def __init__(self, y, size, longest_run, power, changing, *, centre, spread, limit, unconstrained):
        super().__init__(y, size, longest_run, power, changing)
        self.centre, self.spread, self.limit, self.unconstrained = centre, spread, limit, unconstrained
        self.dispersion = self.keep("dispersion", np.full(self.n, np.exp(centre)))
        self.memos = <Memo*> self.scratch(N_MEMO * self.n * sizeof(Memo) // sizeof(double))

    cdef double dispersion_of(self, Py_ssize_t cell) noexcept nogil:
        return self.dispersion[cell]

    cdef void find_moments(self, double log_expected, double dispersion, double* moments) noexcept nogil:
        log_normaliser(log_expected, dispersion, moments)

    cdef double cell_normaliser(self, Py_ssize_t cell, double log_expected, double dispersion) noexcept nogil:
        """Most updates start where one of the last few proposals ended, so those are remembered, newest first."""
        cdef Memo* memos = self.memos + N_MEMO * cell
        cdef int k = 0
        while k < N_MEMO - 1 and not (memos[k].log_expected == log_expected and memos[k].dispersion == dispersion):
            k += 1
        cdef Memo memo = memos[k]
        if not (memo.log_expected == log_expected and memo.dispersion == dispersion):
            memo = Memo(log_expected, dispersion, log_normaliser(log_expected, dispersion, NULL))
        while k > 0:
            memos[k] = memos[k - 1]
            k -= 1
        memos[0] = memo
        return memo.normaliser

    cdef bint update(self, Span* cells, Scales noise, Step* step) noexcept nogil:
        cdef Py_ssize_t i
        if self.spread == 0 or step.settling:
            return False
        for i in range(self.n):
            self.update_cell(i, cells, noise.value[0], step)
        return True

    cdef void update_cell(self, Py_ssize_t i, Span* cells, double noise, Step* step) noexcept nogil:
        """A proposal from the prior, which most cells hardly alter, and then a random walk, for those that do."""
        cdef double y = self.y[i], size = self.size[i], log_size = log(size), mean = cells.anchor[i] + cells.mean[i]
        cdef double eta = cells.anchor[i] + cells.value[i], z = (log(self.dispersion[i]) - self.centre) / self.spread
        cdef double density = self.log_probability(i, y, log_size, eta, self.dispersion[i]) if size > 0 else 0
        cdef double new_z, new_dispersion, new_eta, new_density, log_ratio, variance = noise * noise, widening
        cdef Place old, new
        cdef int walking
        for walking in range(1 + (size > 0)):
            new_z = normal(step.rng) * (fmin(1.5, 2 / self.spread) if walking else 1) + walking * z
            if fabs(self.centre + self.spread * new_z) > self.limit:
                continue
            new_dispersion, new_eta = exp(self.centre + self.spread * new_z), eta
            log_ratio = 0.5 * walking * (z * z - new_z * new_z)
            if self.unconstrained and noise > 0 and size > 0 and uniform(step.rng) < 0.75:
                old = self.locate(y, size, self.dispersion[i], mean, noise)
                new = self.locate(y, size, new_dispersion, mean, noise)
                widening = sqrt((1 + variance * old.weight) / (1 + variance * new.weight))
                new_eta = mean + variance * new.slope + widening * (eta - mean - variance * old.slope)
                new_eta = cells.anchor[i] + (new_eta - cells.anchor[i])  # as it will be read back
                log_ratio += log(widening) + 0.5 * (eta - new_eta) * (eta + new_eta - 2 * mean) / variance
            new_density = self.log_probability(i, y, log_size, new_eta, new_dispersion) if size > 0 else 0
            if accepts(step.rng, log_ratio + new_density - density):
                if new_eta != eta:
                    cells.value[i] = new_eta - cells.anchor[i]
                self.dispersion[i], z, eta, density = new_dispersion, new_z, new_eta, new_density


cdef class BoxCoxFollower(Follower):
    """Either likelihood as a factor of true counts. The normalising constant depends on the size, and is kept."""

    cdef BoxCoxPoisson likelihood

    def __init__(self, hierarchy, *arguments):
        super().__init__(hierarchy, *arguments)
        self.likelihood = hierarchy.cells.likelihood

    cdef void set_mean(self, Point* point, double mean) noexcept nogil:
        point.mean = mean

    cdef void evaluate(self, Py_ssize_t i, Point* point, double count, double size) noexcept nogil:
        cdef double exposure = fmax(size, self.floor), dispersion = self.likelihood.dispersion_of(self.position[i])
        cdef Place place = self.likelihood.locate(count, exposure, dispersion, point.mean, self.noise)
        point.count, point.size = count, size
        point.density = follow(self, point, place.slope, place.weight)
        cdef double centre = point.mean + self.noise * self.noise * place.slope
        if self.likelihood.power:
            centre = fmax(centre, 0.5 * self.noise * point.jacobian - 1 / self.likelihood.power)
        cdef double log_rate = self.likelihood.log_rate(centre)
        point.per_count, point.per_size = place.stretch / (count + 0.5), place.stretch / fmax(exposure, 1)
        if exposure > 0:
            point.log_size = log(exposure)
            point.density += self.likelihood.log_probability(self.position[i], count, point.log_size, point.eta, dispersion)
            point.slope_count = dispersion * (log_rate + point.log_size - log(count + 0.5))
            point.slope_count -= 0.5 * self.noise * self.noise * point.precision / (count + 0.5)  # from the Jacobian
            point.slope_size = place.slope * self.likelihood.stretch(centre) / exposure
        else:
            point.density += -INFINITY if count > 0 else 0
            point.slope_count, point.slope_size = 0, -exp(log_rate)
