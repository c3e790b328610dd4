"""Cohort effects along the diagonals of a term by age and time."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from demest.plan.priors.field import FieldPlan, apply_loading, closed_limits, polynomials, walk
from demest.plan.priors.pattern import Pattern
from demest.plan.priors.term import Components, Draws, Forward
from demest.plan.scales import damp_law, scale_law
from demest.spec import Cohort
from demest.spec.resolve import ResolvedModel


class CohortPlan(FieldPlan, priors=[Cohort]):
    """The nodes are cohorts, oldest first, each as wide as a step of time.

    `by_lag[a, i]` is the share of age group a that is i steps older than the youngest age.
    """

    def _set_up(self, model: ResolvedModel) -> None:
        by_dimtype = {dimension.dimtype: dimension for dimension in self.dimensions}
        time, age = by_dimtype["time"], by_dimtype["age"]
        self._store_series_last([time.name, age.name])
        self._set_error(self.prior.error, model)
        self.scales |= {"scale_step": scale_law(self.prior.scale, model.s), "damp": damp_law(self.prior.damp)}

        assert time.step is not None
        step = time.step if time.step >= 1 else 1 / round(1 / time.step, 3)  # a month is stored rounded
        starts, ends = closed_limits(age)
        lower, upper = (np.round((limits - starts[0]) / step, 6)[:, None] for limits in (starts, ends))
        upper = np.where(upper > lower, upper, lower + 1)  # an exact age
        lags = np.arange(math.ceil(upper.max()))
        self.by_lag = np.maximum(np.minimum(upper, lags + 1) - np.maximum(lower, lags), 0) / (upper - lower)

        born = closed_limits(time)[1][0] - starts[0] + step * np.arange(1 - len(lags), len(time))
        self.cohorts = replace(time, name="cohort", dimtype="cohort").with_intervals(born - step, born)
        precision, damp = self._walk_precision(len(born))
        self._set_pattern(Pattern(self._loading(len(time)), precision, 1, damp=damp))

    def _loading(self, n_time: int) -> Any:
        from scipy.sparse import csr_array

        n_age, n_lag = self.by_lag.shape
        (age, lag), k = np.nonzero(self.by_lag), np.arange(n_time)[:, None]
        places = (k * n_age + age).ravel(), (k + n_lag - 1 - lag).ravel()
        return csr_array((np.tile(self.by_lag[age, lag], n_time), places), shape=(n_time * n_age, n_time + n_lag - 1))

    def _show(self, latent: np.ndarray) -> Components:
        return {"cohort": ((self.cohorts, *self.series_dimensions), latent - latent.mean(axis=1, keepdims=True))}

    def shapes(self, name: str) -> np.ndarray | None:
        """Cohorts can mimic whatever is smooth along one dimension over the span of the other."""
        n_time, n_lag = len(self.dimensions[0]), self.by_lag.shape[1]
        if name == self.tied_dims[0]:
            return polynomials(np.arange(n_time), 4 + 2 * n_time // n_lag)
        if name == self.tied_dims[1]:
            return polynomials(self.by_lag @ np.arange(n_lag), 4 + 2 * n_lag // n_time)
        return None

    def _draw_unscaled(self, shape: tuple[int, ...], get: Draws, rng: np.random.Generator) -> np.ndarray:
        return walk(0, rng.standard_normal(shape), self._by_draw("damp", get))

    def check_forward(self, along: str) -> None:
        """Time can go on, but not age."""
        if along != self.tied_dims[0]:
            super().check_forward(along)

    def forward(self, along: str, n_new: int, get: Draws, rng: np.random.Generator) -> Forward:
        """Cohorts keep their effects as they age, and the walk carries on for those that enter."""
        if along != self.tied_dims[0]:
            return super().forward(along, n_new, get, rng)
        fitted, (n_age, n_lag) = get(self.hyper("nodes")), self.by_lag.shape
        steps = self._by_draw("scale_step", get) * rng.standard_normal((len(fitted), n_new, *fitted.shape[2:]))
        cohorts = np.concatenate([fitted, walk(fitted[:, -1:], steps, self._by_draw("damp", get))], axis=1)
        return apply_loading(self._loading(n_new), cohorts[:, 1 - n_lag - n_new :], (n_new, n_age)), {}
