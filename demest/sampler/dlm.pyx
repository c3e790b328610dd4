"""The dynamic linear model: a level, and optionally a trend and seasons."""

from demest.sampler.kalman cimport System
from demest.sampler.scales cimport Scales
from demest.sampler.structure cimport Dynamic

# Positions among the term's scales, after that of the error.
cdef enum:
    LEVEL = 1
    TREND = 2
    DAMP = 3
    SEASON = 4


cdef class Dlm(Dynamic):
    """The states are the level, the trend if any, and the last `n_season` seasonal effects, newest first."""

    cdef int has_trend, n_season
    cdef double level_start_sd, trend_start_mean, trend_start_sd, season_start_sd

    def __init__(self, Scales scales, n_step, n_series, *, has_trend, n_season, level_start_sd, trend_start_mean,
                 trend_start_sd, season_start_sd):
        super().__init__(scales, 1 + has_trend + n_season, n_step, n_series)
        self.has_trend, self.n_season = has_trend, n_season
        self.level_start_sd, self.season_start_sd = level_start_sd, season_start_sd
        self.trend_start_mean, self.trend_start_sd = trend_start_mean, trend_start_sd

    cdef void describe(self, System* system, int first, double shrink) noexcept nogil:
        cdef const double* scale = self.scales.value
        cdef int m = system.m, season = first + 1 + self.has_trend, a
        cdef Py_ssize_t series
        cdef double* F = system.transition
        F[first * m + first] = 1 if self.has_trend else scale[DAMP]
        system.loading[first] = 1
        system.step_sd[first], system.start_sd[first] = shrink * scale[LEVEL], shrink * self.level_start_sd
        if self.has_trend:
            a = first + 1
            F[first * m + a], F[a * m + a] = 1, scale[DAMP]
            system.step_sd[a], system.start_sd[a] = shrink * scale[TREND], shrink * self.trend_start_sd
            for series in range(system.n_series):
                system.start_mean[a * system.n_series + series] = self.trend_start_mean
        if self.n_season:
            F[season * m + season + self.n_season - 1] = 1
            system.loading[season], system.step_sd[season] = 1, shrink * scale[SEASON]
            for a in range(season, season + self.n_season):
                system.start_sd[a] = shrink * self.season_start_sd
                if a > season:
                    F[a * m + a - 1] = 1

    cdef void level_as_data(self, double* precision, double* gradient) noexcept nogil:
        """The start moves too, unless it is fixed. Each step then changes by the part of d that does not persist."""
        cdef Py_ssize_t n = self.n_series, n_step = self.space.system.n_step, series, k
        cdef const double* level = self.latent
        cdef const double* trend = self.latent + (n_step + 1) * n
        cdef double persistence = 1 if self.has_trend else self.scales.value[DAMP]
        cdef double variance = self.scales.value[LEVEL] * self.scales.value[LEVEL], lost, step
        cdef bint start_moves = self.level_start_sd > 0
        for series in range(n):
            precision[series] = 1 / (self.level_start_sd * self.level_start_sd) if start_moves else 0
            gradient[series] = precision[series] * level[series]
        for k in range(1, n_step + 1):
            lost = 1 - persistence if start_moves or k > 1 else 1
            if lost == 0:
                break
            for series in range(n):
                step = level[k * n + series] - persistence * level[(k - 1) * n + series]
                if self.has_trend:
                    step -= trend[(k - 1) * n + series]
                precision[series] += lost * lost / variance
                gradient[series] += lost * step / variance

    cdef void lower_level(self, const double* by) noexcept nogil:
        cdef Py_ssize_t n = self.n_series, series, k
        for k in range(0 if self.level_start_sd > 0 else 1, self.space.system.n_step + 1):
            for series in range(n):
                self.latent[k * n + series] -= by[series]
        self.refresh()
