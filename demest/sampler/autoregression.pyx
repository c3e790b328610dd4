"""A stationary autoregression, set by its partial autocorrelations."""

from libc.math cimport sqrt

from demest.sampler.kalman cimport System
from demest.sampler.scales cimport Scales
from demest.sampler.structure cimport Dynamic

# Positions among the term's scales, after that of the error.
cdef enum:
    STEP = 1
    CORRELATIONS = 2


cdef class Autoregression(Dynamic):
    """The states are the last `order` values, newest first.

    The filter wants independent starting states. So above order 1 there are as many states again, the seeds, which
    matter only at the start. Seed j is the error in predicting the value j steps before the start from the later ones.
    """

    cdef int order, seeds
    cdef double* coef      # [j, lag]: the best predictor from j neighbours, for j up to `order`
    cdef double* variance  # of its error, over that of a step
    cdef double* mixture   # [j, seed]: the value j steps before the start

    def __init__(self, Scales scales, n_step, n_series, order):
        self.order, self.seeds = order, order if order > 1 else 0
        super().__init__(scales, order + self.seeds, n_step, n_series)
        self.coef, self.variance = self.scratch((order + 1) * order), self.scratch(order + 1)
        self.mixture = self.scratch(order * order)

    cdef void predict(self) noexcept nogil:
        """The Durbin-Levinson recursion."""
        cdef const double* correlation = self.scales.value + CORRELATIONS
        cdef double* coef = self.coef
        cdef int p = self.order, j, a, b
        self.variance[p] = 1
        for j in range(p):
            self.variance[p - 1 - j] = self.variance[p - j] / (1 - correlation[p - 1 - j] * correlation[p - 1 - j])
            coef[(j + 1) * p + j] = correlation[j]
            for a in range(j):
                coef[(j + 1) * p + a] = coef[j * p + a] - correlation[j] * coef[j * p + j - 1 - a]
            for b in range(p):
                self.mixture[j * p + b] = j == b
                for a in range(j):
                    self.mixture[j * p + b] += coef[j * p + a] * self.mixture[(j - 1 - a) * p + b]

    cdef void describe(self, System* system, int first, double shrink) noexcept nogil:
        cdef int m = system.m, p = self.order, a, b
        cdef double sd = shrink * self.scales.value[STEP], total
        cdef double* F = system.transition + first * m + first
        self.predict()
        system.loading[first], system.step_sd[first] = 1, sd
        for b in range(p):
            F[b] = self.coef[p * p + b]
            system.start_sd[first + self.seeds + b] = sd * sqrt(self.variance[b])
            total = 0
            for a in range(p):
                total += self.coef[p * p + a] * self.mixture[a * p + b]
                if a:
                    F[a * m + a - 1], F[a * m + self.seeds + b] = 1, self.mixture[(a - 1) * p + b]
            F[self.seeds + b] = total

    cdef void level_as_data(self, double* precision, double* gradient) noexcept nogil:
        """Each seed and each step changes by the part of d that its predictor misses."""
        cdef Py_ssize_t n = self.n_series, n_step = self.space.system.n_step, stride = (n_step + 1) * n, series, k
        cdef int m = self.space.system.m, a
        cdef const double* F = self.space.system.transition
        cdef double variance = self.scales.value[STEP] * self.scales.value[STEP], lost = 1, step
        self.describe(&self.space.system, 0, 1)
        for series in range(n):
            precision[series] = gradient[series] = 0
        for a in range(self.order):
            for series in range(n):
                precision[series] += lost * lost / (variance * self.variance[a])
                gradient[series] += (
                    lost * self.latent[(self.seeds + a) * stride + series] / (variance * self.variance[a])
                )
            lost *= 1 - self.scales.value[CORRELATIONS + a]
        for k in range(1, n_step + 1):
            for series in range(n):
                step = self.latent[k * n + series]
                for a in range(m):
                    step -= F[a] * self.latent[a * stride + (k - 1) * n + series]
                precision[series] += lost * lost / variance
                gradient[series] += lost * step / variance

    cdef void lower_level(self, const double* by) noexcept nogil:
        cdef Py_ssize_t n = self.n_series, n_step = self.space.system.n_step, stride = (n_step + 1) * n, series, k
        cdef double lost = 1
        cdef int a
        for a in range(self.order):
            for series in range(n):
                self.latent[(self.seeds + a) * stride + series] -= lost * by[series]
            for k in range(1, n_step + 1):
                for series in range(n):
                    self.latent[a * stride + k * n + series] -= by[series]
            lost *= 1 - self.scales.value[CORRELATIONS + a]
        self.refresh()
