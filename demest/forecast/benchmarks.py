"""Benchmarks on a forecast. In each draw, all the cells of a group are shifted alike on the link scale.

The shift takes the group's aggregate to a new value. Put the aggregate on a scale without limits, where its draws have
mean m and standard deviation s. N(m, s^2) times the benchmark's likelihood has mean m' and standard deviation r s.
A draw x then goes to m' + r^2 (x - m) + N(0, r^2 s^2 (1 - r^2)), which is how normal variables are conditioned
(Matheron's rule). For an exact benchmark r is 0.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from dembase import DemographicError
from dembase.align import describe_cells
from demest.plan.tied import check_link
from demest.plan.ties import benchmark_tie
from demest.spec import AgFun, Binomial, Normal
from demest.spec.benchmarks import Benchmark

if TYPE_CHECKING:
    from demest.forecast.plan import ForecastPlan

_MOST_STEPS, _TOLERANCE = 60, 1e-13
# Quadrature narrows its grid this many times, to where the density is within exp(-_DEPTH) of its peak.
_N_POINT, _N_ZOOM, _DEPTH = 201, 8, 30


class Adjustment:
    """`calibrate` must see every draw of the forecast before `apply` can adjust any."""

    def __init__(self, benchmark: Any, plan: ForecastPlan) -> None:
        if not isinstance(benchmark, Benchmark):
            raise DemographicError(
                f"`aggregate` must be a benchmark, not {type(benchmark).__name__}.", "Try AgNormal(value, sd)."
            )
        ahead, likelihood = plan.ahead, plan.model.likelihood
        check_link("Benchmarks", likelihood)
        if ahead.is_bounded:
            raise DemographicError(
                "Benchmarks cannot be combined with `lower` or `upper`.", "Leave out one of the two."
            )
        size = None
        if getattr(benchmark, "weights", None) is None:
            fix = f"Pass `{plan.size_name}` for the new cells, without draws"
            fix += ", or give the benchmark `weights` of its own" * hasattr(benchmark, "weights")
            if not plan.has_y or (plan.size is not None and plan.size._has_draws):
                raise DemographicError(f"The benchmark weights the new cells by their {plan.size_name}.", f"{fix}.")
            size = None if plan.size is None else plan.size.to_numpy()
        self.tie = benchmark_tie(benchmark, likelihood, ahead.dimensions, size, ahead.structural, "the forecast")
        self._outcome, self._sizes = ahead.outcome, np.diff(self.tie.start)
        self._is_linear = isinstance(likelihood, Normal)
        self._is_free = self._is_linear or isinstance(benchmark, AgFun)
        is_share = isinstance(likelihood, Binomial) and not self._is_free
        self._most = np.add.reduceat(self.tie.weights, self.tie.start[:-1]) if is_share else 1.0

    def _unlimited(self, psi: np.ndarray) -> np.ndarray:
        return psi if self._is_free else self._outcome.link(psi / self._most)

    def _limited(self, x: np.ndarray) -> np.ndarray:
        return x if self._is_free else self._outcome.inverse_link(x) * self._most

    def _aggregates(self, theta: np.ndarray) -> np.ndarray:
        """For [draw, tied cell], as [draw, group]."""
        return self.tie.compile().values(np.ascontiguousarray(theta))

    def _tied(self, theta: np.ndarray) -> np.ndarray:
        return theta.reshape(len(theta), -1)[:, self.tie.cells]

    def calibrate(self, blocks: Iterable[np.ndarray]) -> None:
        """Work out the new distribution of each aggregate, from blocks of draws of the cells."""
        x = self._unlimited(np.concatenate([self._aggregates(self._tied(theta)) for theta in blocks]))
        self._refuse(~np.isfinite(x), "Some draws of the forecast are too extreme to benchmark", "Forecast less far.")
        mean, sd = x.mean(axis=0), x.std(axis=0)
        self._old_mean = mean
        if not (self.tie.variance.any() or self.tie.exposure.any()):
            self._new_mean = self._unlimited(self.tie.datum)
            self._slope = self._noise = np.zeros(len(mean))
            return
        self._refuse(sd[None] == 0, "The forecast does not vary", "It needs more draws, or use AgCertain.")
        self._new_mean, new_sd = self._updated(mean, sd)
        correlation = np.minimum(new_sd / sd, 1)
        self._slope, self._noise = correlation * new_sd / sd, new_sd * np.sqrt(1 - correlation**2)

    def _updated(self, mean: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        tie, groups = self.tie, np.arange(len(mean))
        with np.errstate(all="ignore"):
            asked = self._unlimited(tie.datum)
            asked = np.where(
                np.isfinite(asked), asked, mean + np.sign(tie.datum - self._limited(mean)) * (20 + 20 * sd)
            )
            low, high = np.minimum(mean, asked) - 10 * sd, np.maximum(mean, asked) + 10 * sd
            for _ in range(_N_ZOOM):
                grid = np.linspace(low, high, _N_POINT)
                psi = self._limited(grid)
                if tie.exposure.any():
                    density = tie.exposure * (tie.datum * grid - psi)
                else:
                    density = -0.5 * (psi - tie.datum) ** 2 / tie.variance
                density -= 0.5 * ((grid - mean) / sd) ** 2
                density -= density.max(axis=0)
                near = density > -_DEPTH
                low = grid[np.maximum(near.argmax(axis=0) - 1, 0), groups]
                high = grid[np.minimum(_N_POINT - near[::-1].argmax(axis=0), _N_POINT - 1), groups]
        centre = np.average(grid, axis=0, weights=np.exp(density))
        return centre, np.sqrt(np.average((grid - centre) ** 2, axis=0, weights=np.exp(density)))

    def apply(self, theta: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The adjusted draws of the cells, and their aggregates. Shifts are found by the secant method."""
        cells = self._tied(theta)
        eta, psi = self._outcome.link(cells), self._aggregates(cells)
        wanted = self._new_mean + self._slope * (self._unlimited(psi) - self._old_mean)
        wanted += self._noise * rng.standard_normal(psi.shape)
        gap = wanted - self._unlimited(psi)
        tolerance = _TOLERANCE * np.maximum(np.abs(wanted) + np.abs(gap), 0 if self._is_free else 1)
        shift, step = np.zeros(psi.shape), 1e-3 * (np.abs(eta).max() if self._is_linear else 1) * np.ones(psi.shape)
        longest = np.inf if self._is_linear else 2
        with np.errstate(all="ignore"):
            for attempt in range(_MOST_STEPS):
                # Rounding in a user's function may leave more than the tolerance.
                if (done := np.abs(gap) <= tolerance * 2.0 ** (attempt // 3)).all():
                    result = np.array(theta, order="C")
                    result.reshape(len(theta), -1)[:, self.tie.cells] = cells
                    return result, psi.reshape(len(theta), *map(len, self.tie.dimensions))
                step = np.where(done, 0, np.nan_to_num(step).clip(-longest, longest))
                shift += step
                cells = self._outcome.inverse_link(eta + np.repeat(shift, self._sizes, axis=1))
                psi, before = self._aggregates(cells), gap
                gap = wanted - self._unlimited(psi)
                step *= gap / (before - gap)
        fix = "The aggregate must rise or fall steadily as all its cells rise, and `value` must be within its reach."
        raise self._error(~done, "No common shift of the cells meets the benchmark", fix)

    def _refuse(self, bad: np.ndarray, problem: str, fix: str) -> None:
        if bad.any():
            raise self._error(bad, problem, fix)

    def _error(self, bad: np.ndarray, problem: str, fix: str) -> DemographicError:
        layout = self.tie.dimensions
        shape = [len(dimension) for dimension in layout]
        where = f" at {describe_cells(layout, np.reshape(bad.any(axis=0), shape))}" if layout else ""
        return DemographicError(f"{problem}{where}.", fix)
