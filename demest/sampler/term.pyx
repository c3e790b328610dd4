"""A term and its prior: effect = known + regression + structure + error, Gaussian given the scales.

Every update starts from pseudo-data, one Gaussian factor for each element, whether they come from cells or from
another term.
"""

from libc.math cimport INFINITY, NAN, sqrt
from libc.string cimport memcpy

from demest.sampler.kernels cimport kernels
from demest.sampler.variates cimport gamma, normal, uniform

import numpy as np


cdef class Term(Target):
    """Errors are t if `df` is finite, and flat if their scale is infinite."""

    def __init__(self, Scales scales, known, relative, double df, Structure structure, Regression regression):
        self.scales, self.structure, self.regression, self.df = scales, structure, regression, df
        self.parts += [part for part in (scales, structure, regression) if part is not None]
        cdef Py_ssize_t size = len(known)
        self.size, self.n_series = size, size if structure is None else structure.n_series
        self.known, self.relative = self.hold(known), self.keep("relative", relative)
        self.effect, self.offset = self.keep("effect", known), self.keep("offset", known)
        self.error = self.keep("error", np.zeros(size))
        self.precision, self.linear, self.centred = self.scratch(size), self.scratch(size), self.scratch(size)
        self.noisy_precision, self.noisy_linear = self.scratch(size), self.scratch(size)
        self.n_z = size + (0 if structure is None else structure.n_latent)
        self.z, self.zeros, self.work = self.scratch(self.n_z), self.scratch(self.n_z), self.scratch(2 * size)
        # `revert_series` takes all but the first three to be laid out by series.
        self.remember(scales.value, scales.n)
        self.remember(self.offset, 0 if regression is None else size)
        self.remember(self.offset if regression is None else regression.coef, 0 if regression is None else regression.n)
        self.remember(self.effect, size)
        self.remember(self.error, size)
        if structure is not None:
            self.remember(structure.latent, structure.n_latent)
            self.remember(structure.value, size)

    cdef void observe(self) noexcept nogil:
        """Take note of new pseudo-data, or of a new offset."""
        cdef Py_ssize_t j
        for j in range(self.size):
            self.centred[j] = self.linear[j] - self.precision[j] * self.offset[j]
        self.noise_scale = NAN

    cdef double condition(self, bint keep) noexcept nogil:
        """The log marginal likelihood of the scales. With `keep`, `standardise` and `restore` may follow."""
        cdef double scale = self.scales.value[0]
        if scale == INFINITY:
            return 0
        if scale != self.noise_scale:
            self.noise_scale = scale
            self.noise_evidence = kernels().add_noise(self.size, scale * scale, self.relative, self.precision,
                                                      self.centred, self.noisy_precision, self.noisy_linear)
        if self.structure is None:
            return self.noise_evidence
        return self.noise_evidence + self.structure.condition(self.noisy_precision, self.noisy_linear, keep)

    cdef double log_marginal(self) noexcept nogil:
        return self.condition(False)

    cdef void standardise(self) noexcept nogil:
        """Fill `z` with the structure and errors, as standard normals under the posterior."""
        cdef const double* value = self.zeros
        cdef double variance = self.scales.value[0] * self.scales.value[0], spread
        cdef Py_ssize_t j
        if self.structure is not None:
            self.structure.standardise(self.z + self.size)
            value = self.structure.value
        for j in range(self.size):
            spread = error_variance(variance * self.relative[j], self.precision[j])
            self.z[j] = self.error[j] - spread * (self.centred[j] - self.precision[j] * value[j])
            self.z[j] = self.z[j] / sqrt(spread) if spread > 0 else 0

    cdef void restore(self, const double* z) noexcept nogil:
        cdef const double* value = self.zeros
        cdef double variance = self.scales.value[0] * self.scales.value[0], spread
        cdef Py_ssize_t j
        if self.structure is not None:
            self.structure.restore(z + self.size)
            value = self.structure.value
        for j in range(self.size):
            spread = error_variance(variance * self.relative[j], self.precision[j])
            self.error[j] = spread * (self.centred[j] - self.precision[j] * value[j]) + sqrt(spread) * z[j]
            self.effect[j] = self.offset[j] + value[j] + self.error[j]

    cdef void draw(self, Step* step) noexcept nogil:
        """Draw the structure and errors afresh."""
        cdef Py_ssize_t j
        self.condition(True)
        for j in range(self.n_z):
            self.z[j] = normal(step.rng)
        self.restore(self.z)

    cdef void update_coefficients(self, Step* step, double reach) noexcept nogil:
        """Update the coefficients with the structure and errors integrated out. Those must be restored afterwards.

        With V the marginal covariance of the pseudo-data, V^-1 x = precision (x - m), where m is how far the posterior
        mean of the effects moves when x is added to the data. So this needs nothing of the structure but its mean.
        """
        cdef Py_ssize_t size = self.size, n = self.regression.n, a, b, j
        cdef const double* columns = self.regression.columns
        cdef double* base = self.work
        cdef double* weighted = self.work + size
        self.condition(True)
        self.restore(self.zeros)
        for j in range(size):
            base[j] = self.effect[j]
            weighted[j] = self.linear[j] - self.precision[j] * base[j]
        for a in range(n):
            self.regression.gradient[a] = dot(size, columns + a * size, weighted)
        for a in range(n):
            self.observe()
            for j in range(size):
                self.centred[j] += self.precision[j] * columns[a * size + j]
            self.condition(True)
            self.restore(self.zeros)
            for j in range(size):
                weighted[j] = self.precision[j] * (columns[a * size + j] - (self.effect[j] - base[j]))
            for b in range(a + 1):
                self.regression.information[a * n + b] = dot(size, columns + b * size, weighted)
        self.regression.draw(step, reach)
        self.set_offset()
        self.observe()

    cdef void update_parameters(self, Slicer slicer, Step* step) noexcept nogil:
        """A reversible update of scales and coefficients. The structure and errors must be restored afterwards."""
        cdef bint coefficients_first = self.regression is not None and uniform(step.rng) < 0.5
        if coefficients_first:
            self.update_coefficients(step, 1)
        slicer.update(self, step)
        slicer.learn(step, True)
        if self.regression is not None and not coefficients_first:
            self.update_coefficients(step, 1)

    cdef void update_mixing(self, Step* step) noexcept nogil:
        """Gibbs steps for the variances that make t distributions normal."""
        cdef double ratio
        cdef Py_ssize_t j
        if self.regression is not None:
            self.regression.update_variances(step)
        if self.df < INFINITY and self.scales.value[0] > 0:
            for j in range(self.size):
                ratio = self.error[j] / self.scales.value[0]
                self.relative[j] = (self.df + ratio * ratio) / (2 * gamma(step.rng, 0.5 * (self.df + 1)))

    cdef void set_offset(self) noexcept nogil:
        memcpy(self.offset, self.known, self.size * sizeof(double))
        self.regression.add_to(self.offset)

    cdef void assemble(self) noexcept nogil:
        """Add up the effects after their parts were changed from outside."""
        cdef const double* value = self.zeros
        cdef Py_ssize_t j
        if self.structure is not None:
            value = self.structure.value
        for j in range(self.size):
            self.effect[j] = self.offset[j] + value[j] + self.error[j]

    cdef void remember(self, double* array, Py_ssize_t size):
        self.saved[self.n_saved], self.backup[self.n_saved] = array, self.scratch(size)
        self.saved_size[self.n_saved] = size
        self.n_saved += 1

    cdef void save(self) noexcept nogil:
        cdef int i
        for i in range(self.n_saved):
            memcpy(self.backup[i], self.saved[i], self.saved_size[i] * sizeof(double))

    cdef void revert(self) noexcept nogil:
        cdef int i
        for i in range(self.n_saved):
            memcpy(self.saved[i], self.backup[i], self.saved_size[i] * sizeof(double))

    cdef void revert_series(self, Py_ssize_t series) noexcept nogil:
        cdef Py_ssize_t i, j
        for i in range(3, self.n_saved):
            j = series
            while j < self.saved_size[i]:
                self.saved[i][j] = self.backup[i][j]
                j += self.n_series


cdef inline double error_variance(double prior, double precision) noexcept nogil:
    """A flat error that has no data is held at 0."""
    if prior < INFINITY:
        return prior / (1 + prior * precision)
    return 1 / precision if precision > 0 else 0


cdef inline double dot(Py_ssize_t n, const double* x, const double* y) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t i
    for i in range(n):
        total += x[i] * y[i]
    return total
