"""The weights of a mixture's classes, which drift along a dimension: probit stick-breaking.

An element at step k that has passed the classes before h stops there with probability Phi(W[h, k]), and the last class
takes all that remain. W ~ N(a, scale1^2), and a is a stationary autoregression. The joint density is cut off where any
W passes the limit. Given the classes, a Gaussian surrogate makes (a, W) a function of the scales and of standardised
residuals z, and each update slices the exact density of those.
"""

from libc.math cimport INFINITY, M_PI, M_SQRT1_2, cos, erfc, exp, fabs, log, sin, sqrt
from libc.string cimport memcpy, memset

from demest.sampler.scales cimport FIXED
from demest.sampler.variates cimport accepts, exponential, normal, uniform

import numpy as np

cdef enum:
    N_SWAP = 4
    N_LEAP = 2

# A mean of the levels that lies between the two modes of `leap`.
cdef double WATERSHED = -0.8


cdef inline double normal_cdf(double x) noexcept nogil:
    return 0.5 * erfc(-M_SQRT1_2 * x)


cdef class Sticks(Target):
    """The drift of the level, (1 - damp) times its mean, is N(`drift_mean`, `drift_sd`^2)."""

    def __init__(self, Scales scales, n_class, n_step, drift_mean, drift_sd, limit):
        self.scales, self.slicer, self.n_class, self.n_step = scales, Slicer(scales), n_class, n_step
        self.blind_slicer = Slicer(scales)
        self.parts += [scales, self.slicer, self.blind_slicer]
        self.drift_mean, self.drift_sd, self.limit = drift_mean, drift_sd, limit
        size = (n_class - 1) * n_step
        self.probit, self.level = self.keep("probit", np.zeros(size)), self.keep("level", np.zeros(size))
        self.drift = self.keep("drift", 0.0)
        self.counts, self.weights = self.scratch(n_class * n_step), self.scratch(n_class * n_step)
        self.passing, self.precision, self.linear = self.scratch(size), self.scratch(size), self.scratch(size)
        self.z, self.work = self.scratch(2 * size), self.scratch(6 * n_step)
        self.saved = self.scratch(2 * size + scales.n)

    cdef void expand(self) noexcept nogil:
        """The surrogate, from the counts alone. Where all stop or all pass, the likelihood is far from Gaussian."""
        cdef Py_ssize_t h, k, at
        cdef double stopping, passing, probit, height, up, down, trust
        for k in range(self.n_step):
            passing = 0
            for h in range(self.n_class - 2, -1, -1):
                at = h * self.n_step + k
                stopping, passing = self.counts[at], passing + self.counts[at + self.n_step]
                self.passing[at], self.precision[at], self.linear[at] = passing, 0, 0
                if stopping + passing > 0:
                    probit = 0.55 * log((stopping + 0.5) / (passing + 0.5))
                    height, trust = exp(-0.5 * probit * probit) / sqrt(2 * M_PI), self.trust
                    trust *= 1 if stopping * passing > 0 else 0.3
                    up, down = height / normal_cdf(probit), height / normal_cdf(-probit)
                    self.precision[at] = trust * (stopping * up * (up + probit) + passing * down * (down - probit))
                    self.linear[at] = trust * (stopping * up - passing * down) + self.precision[at] * probit

    cdef double follow(self, Py_ssize_t stick, double* z, bint backwards) noexcept nogil:
        """Set a stick's level and probits from z, or `backwards`. Return its log density, less that of z."""
        cdef Py_ssize_t n = self.n_step, first = stick * n, k
        cdef double noise = self.scales.value[0] ** 2, step_variance = self.scales.value[1] ** 2
        cdef double damp = self.scales.value[2], mean = self.scales.value[3]
        cdef const double* precision = self.precision + first
        cdef const double* linear = self.linear + first
        cdef double* shares = self.work
        cdef double* pulls = self.work + n
        cdef double total = 0, product = 1, information = 0, pull = 0, variance, share, gap, x = 0, centre, probit
        for k in range(n - 1, -1, -1):
            variance = step_variance if k else step_variance / (1 - damp * damp)
            share, gap = 1 / (1 + noise * precision[k]), linear[k] - precision[k] * mean
            information, pulls[k] = information + share * precision[k], pull + share * gap
            shares[k] = 1 / (1 + variance * information)
            total += 0.5 * (mean * (linear[k] + gap) + noise * share * gap * gap + variance * shares[k] * pulls[k] ** 2)
            product *= share * shares[k]
            if product < 1e-200:
                total, product = total + 0.5 * log(product), 1
            information, pull = damp * damp * shares[k] * information, damp * shares[k] * pulls[k]
        for k in range(n):
            variance = step_variance if k else step_variance / (1 - damp * damp)
            centre = shares[k] * (damp * x + variance * pulls[k])
            if backwards:
                z[k] = (self.level[first + k] - mean - centre) / sqrt(variance * shares[k])
            x = centre + sqrt(variance * shares[k]) * z[k]
            variance = noise / (1 + noise * precision[k])
            centre = mean + x + variance * (linear[k] - precision[k] * (mean + x))
            if backwards:
                z[n + k] = (self.probit[first + k] - centre) / sqrt(variance)
            probit = centre + sqrt(variance) * z[n + k]
            if fabs(probit) > self.limit and not backwards:
                return -INFINITY
            self.level[first + k], self.probit[first + k] = mean + x, probit
            if self.counts[first + k] + self.passing[first + k] > 0:
                share = normal_cdf(probit)
                total += self.counts[first + k] * log(share) + self.passing[first + k] * log(1 - share)
                total -= (linear[k] - 0.5 * precision[k] * probit) * probit
        return total + 0.5 * log(product)

    cdef double log_marginal(self) noexcept nogil:
        cdef double rest = 1 - self.scales.value[2]
        cdef double total = log(rest) - 0.5 * ((rest * self.scales.value[3] - self.drift_mean) / self.drift_sd) ** 2
        cdef Py_ssize_t h
        for h in range(self.n_class - 1):
            if total > -INFINITY:
                total += self.follow(h, self.z + 2 * h * self.n_step, False)
        return total + self.log_mixture() if total > -INFINITY else total

    cdef double log_mixture(self) noexcept nogil:
        """The log-likelihood of the weights, if the classes are summed out."""
        cdef double total = 0, product = 1, fit
        cdef const double* weights
        cdef Py_ssize_t j, h
        if self.fits == NULL:
            return 0
        self.set_weights()
        for j in range(self.n_step * self.per_step):
            weights, fit = self.weights + j // self.per_step * self.n_class, 0
            for h in range(self.n_class):
                fit += weights[h] * self.fits[j * self.n_class + h]
            product *= fit
            if product < 1e-60:
                total, product = total + log(product), 1
        return total + log(product)

    cdef void slice_stick(self, Py_ssize_t stick, Step* step) noexcept nogil:
        """Elliptical slice sampling of z (Murray, Adams and MacKay, 2010)."""
        cdef Py_ssize_t n = 2 * self.n_step, i
        cdef double* z = self.z + stick * n
        cdef double* other = self.work + n
        cdef double* trial = self.work + 2 * n
        cdef double height = self.follow(stick, z, True)
        height += self.log_mixture() - exponential(step.rng)
        cdef double high = 2 * M_PI * uniform(step.rng), low = high - 2 * M_PI, angle = high, along, across, density
        for i in range(n):
            other[i] = normal(step.rng)
        while high - low > 1e-9:
            along, across = cos(angle), sin(angle)
            for i in range(n):
                trial[i] = along * z[i] + across * other[i]
            density = self.follow(stick, trial, False)
            if density > -INFINITY and density + self.log_mixture() > height:
                memcpy(z, trial, n * sizeof(double))
                return
            low, high = (angle, high) if angle < 0 else (low, angle)
            angle = low + (high - low) * uniform(step.rng)
        self.follow(stick, z, False)

    cdef void swap_counts(self, Py_ssize_t first) noexcept nogil:
        cdef double* counts = self.counts + first * self.n_step
        cdef Py_ssize_t k
        for k in range(self.n_step):
            counts[k], counts[self.n_step + k] = counts[self.n_step + k], counts[k]
        self.expand()

    cdef void update(self, int* order, Step* step) noexcept nogil:
        """Update everything, and the order of the classes too: `order` takes the old number of each."""
        cdef Py_ssize_t h
        cdef double current, proposed
        cdef int i
        self.trust = 1 if uniform(step.rng) < 0.75 else 0.2
        self.expand()
        for h in range(self.n_class - 1):
            self.slice_stick(h, step)
        self.slicer.update(self, step)
        self.slicer.learn(step, True)
        for h in range(self.n_class):
            order[h] = h
        current = self.log_marginal()
        for i in range(N_SWAP):
            h = <Py_ssize_t> ((self.n_class - 1) * uniform(step.rng) ** 2)
            self.swap_counts(h)
            proposed = self.log_marginal()
            if accepts(step.rng, proposed - current):
                current, order[h], order[h + 1] = proposed, order[h + 1], order[h]
            else:
                self.swap_counts(h)
        for i in range(N_LEAP):
            current = leap(self, order, current, step)
        self.log_marginal()
        self.drift[0] = (1 - self.scales.value[2]) * self.scales.value[3]

    cdef void update_blind(self, const double* fits, Py_ssize_t per_step, Step* step) noexcept nogil:
        """A reversible update with the classes summed out, for when the data hardly tell them apart.

        `fits` is each element's likelihood in each class. The caller must draw the classes afresh, or `revert`.
        """
        cdef Py_ssize_t size = (self.n_class - 1) * self.n_step, h
        memcpy(self.saved, self.probit, size * sizeof(double))
        memcpy(self.saved + size, self.level, size * sizeof(double))
        memcpy(self.saved + 2 * size, self.scales.value, self.scales.n * sizeof(double))
        memset(self.counts, 0, self.n_class * self.n_step * sizeof(double))
        self.expand()
        for h in range(self.n_class - 1):
            self.follow(h, self.z + 2 * h * self.n_step, True)
        self.fits, self.per_step = fits, per_step
        if uniform(step.rng) < 0.5:
            self.blind_slicer.update(self, step)
            self.blind_slicer.learn(step, True)
        else:
            for _ in range(3):
                h = <Py_ssize_t> ((self.n_class - 1) * uniform(step.rng) ** 4)
                self.slice_stick(h, step)
        self.fits = NULL
        self.log_marginal()
        self.set_weights()

    cdef void revert(self) noexcept nogil:
        cdef Py_ssize_t size = (self.n_class - 1) * self.n_step
        memcpy(self.probit, self.saved, size * sizeof(double))
        memcpy(self.level, self.saved + size, size * sizeof(double))
        memcpy(self.scales.value, self.saved + 2 * size, self.scales.n * sizeof(double))
        self.set_weights()

    cdef void set_weights(self) noexcept nogil:
        cdef Py_ssize_t h, k
        cdef double left, share
        for k in range(self.n_step):
            left = 1
            for h in range(self.n_class):
                share = normal_cdf(self.probit[h * self.n_step + k]) if h < self.n_class - 1 else 1
                self.weights[k * self.n_class + h] = left * share
                left *= 1 - share


cdef void rotate(Sticks sticks, int* order, Py_ssize_t place, bint to_last) noexcept nogil:
    """Move the class at `place` to the end, or the last class to `place`."""
    cdef Py_ssize_t n = sticks.n_step, i, h, k
    cdef double* counts = sticks.counts
    for i in range(sticks.n_class - 1 - place):
        h = place + i if to_last else sticks.n_class - 2 - i
        order[h], order[h + 1] = order[h + 1], order[h]
        for k in range(h * n, (h + 1) * n):
            counts[k], counts[n + k] = counts[n + k], counts[k]
    sticks.expand()


cdef double leap(Sticks sticks, int* order, double current, Step* step) noexcept nogil:
    """Propose to cross between the two ways in which sticks can leave most classes empty. Returns the log density.

    With a high mean, the first classes take everything. With a low one, elements pass the empty classes and the last
    takes them. Swaps of neighbours cannot lead from one to the other, since every stick between would have to change.
    """
    cdef double* value = sticks.scales.value
    cdef double mean = value[3], scale = value[1], sign = -1 if mean > WATERSHED else 1
    cdef double new_mean = mean + sign * (2.7 + 0.6 * normal(step.rng)), log_ratio = -current, stretch, proposed
    cdef Py_ssize_t place = <Py_ssize_t> ((sticks.n_class - 1) * uniform(step.rng) ** 3)
    if (new_mean > WATERSHED) == (mean > WATERSHED):
        return current
    value[3] = new_mean
    if sticks.scales.law[1] != FIXED:
        # Levels that must all stay low have less room to wander.
        stretch = sign * 0.6 * uniform(step.rng)
        value[1] *= exp(stretch)
        log_ratio += stretch + sticks.scales.log_prior(1, value[1]) - sticks.scales.log_prior(1, scale)
    rotate(sticks, order, place, sign < 0)
    proposed = sticks.log_marginal()
    if accepts(step.rng, log_ratio + proposed):
        return proposed
    value[3], value[1] = mean, scale
    rotate(sticks, order, place, sign > 0)
    return current
