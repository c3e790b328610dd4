"""The coefficients of a term's covariates. A t prior is normal given a mixing variance."""

from libc.math cimport INFINITY, sqrt

from demest.sampler.variates cimport gamma, normal

import numpy as np


cdef class Regression(Part):
    """A coefficient is normal if its `df` is infinite, and flat if its `scale` is."""

    def __init__(self, columns, mean, scale, df):
        self.n, self.size = columns.shape
        self.columns, self.mean = self.hold(columns), self.hold(mean)
        self.scale, self.df = self.hold(scale), self.hold(df)
        self.coef, self.variance = self.keep("coef", np.zeros(self.n)), self.keep("variance", np.square(scale))
        self.information, self.gradient = self.scratch(self.n * self.n), self.scratch(self.n)

    cdef void draw(self, Step* step, double reach) noexcept nogil:
        """Move reversibly towards a fresh draw from the Gaussian conditional; a `reach` of 1 goes all the way."""
        cdef int n = self.n, a, b, c
        cdef double* L = self.information
        cdef double* x = self.gradient
        for a in range(n):
            L[a * n + a] += 1 / self.variance[a]
            x[a] += (self.mean[a] - self.coef[a]) / self.variance[a]
            for b in range(a + 1):
                for c in range(b):
                    L[a * n + b] -= L[a * n + c] * L[b * n + c]
                if b < a:
                    L[a * n + b] /= L[b * n + b]
                    x[a] -= L[a * n + b] * x[b]
            if not L[a * n + a] > 0:
                return  # rounding has swamped the prior; staying put is always valid
            L[a * n + a] = sqrt(L[a * n + a])
            x[a] /= L[a * n + a]
        for a in range(n - 1, -1, -1):
            x[a] = (1 - sqrt(1 - reach * reach)) * x[a] + reach * normal(step.rng)
            for b in range(a + 1, n):
                x[a] -= L[b * n + a] * x[b]
            x[a] /= L[a * n + a]
            self.coef[a] += x[a]

    cdef void update_variances(self, Step* step) noexcept nogil:
        cdef int a
        cdef double gap
        for a in range(self.n):
            if self.df[a] < INFINITY:
                gap = self.coef[a] - self.mean[a]
                self.variance[a] = ((self.df[a] * self.scale[a] * self.scale[a] + gap * gap)
                                    / (2 * gamma(step.rng, 0.5 * (self.df[a] + 1))))

    cdef void add_to(self, double* out) noexcept nogil:
        cdef Py_ssize_t a, j
        for a in range(self.n):
            for j in range(self.size):
                out[j] += self.coef[a] * self.columns[a * self.size + j]
