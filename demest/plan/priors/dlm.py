"""The dynamic linear model."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from dembase.errors import DemographicError
from demest.plan.plan import Variable
from demest.plan.priors.term import Components, Draws, FlatDirections, Forward, TermPlan, categories
from demest.plan.scales import damp_law, fixed, scale_law
from demest.sampler.dlm import Dlm
from demest.sampler.scales import Scales
from demest.spec import DLM, Flat
from demest.spec.resolve import ResolvedModel


class DlmPlan(TermPlan, priors=[DLM]):
    """States are stored as [state, step, series], from one step before the data: level, trend, then the seasons."""

    is_dynamic = True

    def _set_up(self, model: ResolvedModel) -> None:
        prior = self.prior
        self._store_series_last([prior.along])
        self._set_error(prior.error, model)
        level, trend, season = (
            fixed(0) if part is None else scale_law(part.scale, model.s)
            for part in (prior.level, prior.trend, prior.season)
        )
        self.scales |= {
            "scale_level": level,
            "scale_trend": trend,
            "damp": damp_law(prior.damp),
            "scale_season": season,
        }
        self.n_step, self.has_trend = self.lengths[prior.along], prior.trend is not None
        self.n_season = prior.season.n if prior.season else 0
        self.start_sd = math.inf if isinstance(prior.start, Flat) else prior.start
        self.trend_start_mean, self.trend_start_sd, self.diffuse_sd = 0.0, 0.0, model.diffuse_sd
        if prior.trend:
            initial = prior.trend.initial
            flat = isinstance(initial, Flat)
            self.trend_start_mean, self.trend_start_sd = (0, math.inf) if flat else (initial.mean, initial.sd)

        # Where the starting level persists and there is one of it, the covariates' intercept is just more of it.
        start_persists = self.has_trend or prior.damp is None
        merged = prior.covariates is not None and start_persists and (self.n_series == 1 or self.start_sd == math.inf)
        if merged:
            self.start_sd = math.hypot(self.start_sd, model.diffuse_sd)
        self._set_covariates(prior.covariates, model, intercept=not merged)
        self.has_structure = True
        self.has_movable_level = not level.is_zero or (start_persists and self.start_sd > 0)
        self.first_state_moves = not level.is_zero
        self.has_flat_start = math.inf in (self.start_sd, self.trend_start_sd)

    def _structure(self, scales: Scales) -> Dlm:
        return Dlm(
            scales,
            self.n_step,
            self.n_series,
            has_trend=self.has_trend,
            n_season=self.n_season,
            level_start_sd=self.start_sd,
            trend_start_mean=self.trend_start_mean,
            trend_start_sd=self.trend_start_sd,
            season_start_sd=self.prior.season.start if self.n_season else 0,
        )

    def _structure_variables(self) -> Iterator[Variable]:
        states = ["level", *["trend"] * self.has_trend, *(f"season {-lag}" for lag in range(self.n_season))]
        leading = (categories("(state)", states), categories("(step)", range(self.n_step + 1)))
        yield Variable(self.hyper("states"), leading + self.dimensions[1:], "internal")

    def _structure_records(self, structure: Any) -> Iterator[np.ndarray]:
        yield structure.space.state["states"]

    def components(self, get: Draws) -> Components:
        """Constants are not identified, so each level has mean 0, and so have each series' starting seasons."""
        states = get(self.hyper("states"))
        level = states[:, 0, 1:]
        parts = {"level": level - level.mean(axis=1, keepdims=True)}
        if self.has_trend:
            parts["trend"] = states[:, 1, 1:]
        if self.n_season:
            seasons = states[:, 1 + self.has_trend :]
            parts["season"] = seasons[:, 0, 1:] - seasons[:, :, 0].mean(axis=1, keepdims=True)
        return {name: (self.dimensions, draws) for name, draws in parts.items()}

    def check_forward(self, along: str) -> None:
        """Along another dimension than the prior's own, each new label starts series of its own."""
        if along != self.prior.along and max(self.start_sd, self.trend_start_sd) >= self.diffuse_sd:
            raise DemographicError(
                f"The DLM for `{self.name}` runs along `{self.prior.along}`, and cannot be forecast along `{along}`.",
                f"Each new label of `{along}` would start a series of its own, from a diffuse prior.",
                f'Run it along `{along}`, or use a damped level: DLM(along = "{self.prior.along}", trend = NULL).',
            )

    def forward(self, along: str, n_new: int, get: Draws, rng: np.random.Generator) -> Forward:
        """The series carry on from their last states, or new ones are drawn from their start."""
        states = get(self.hyper("states"))
        continues = along == self.prior.along
        if continues:
            start, n_step = states[:, :, -1:], n_new
        else:
            shape = [n_new if dimension.name == along else len(dimension) for dimension in self.dimensions[1:]]
            start, n_step = self._draw_start((*states.shape[:2], 1, *shape), rng), self.n_step
        parts = self._walk(start, n_step, get, rng)
        structure = parts["level"] + parts.get("season", 0.0)
        parts["level"] -= (states[:, 0, 1:] if continues else parts["level"]).mean(axis=1, keepdims=True)
        if self.n_season:
            parts["season"] -= (states if continues else start)[:, -self.n_season :, 0].mean(axis=1, keepdims=True)
        return structure, parts

    def _draw_start(self, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        start = rng.standard_normal(shape)
        start[:, 0] *= self.start_sd
        if self.has_trend:
            start[:, 1] = self.trend_start_mean + self.trend_start_sd * start[:, 1]
        if self.n_season:
            start[:, -self.n_season :] *= self.prior.season.start
        return start

    def _walk(self, start: np.ndarray, n_step: int, get: Draws, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """The level, trend and season at each step after `start`, which is laid out as one step of the states."""
        shape = (len(start), n_step, *start.shape[3:])
        names = ["level", *["trend"] * self.has_trend, *["season"] * bool(self.n_season)]
        parts = {name: self.scale_over(f"scale_{name}", get) * rng.standard_normal(shape) for name in names}
        damp, before = self.scale_over("damp", get)[:, 0], {name: start[:, i, 0] for i, name in enumerate(names)}
        for k in range(n_step):
            if self.has_trend:
                parts["level"][:, k] += before["level"] + before["trend"]
                parts["trend"][:, k] += damp * before["trend"]
            else:
                parts["level"][:, k] += damp * before["level"]
            if n := self.n_season:
                parts["season"][:, k] += parts["season"][:, k - n] if k >= n else start[:, -1 - k, 0]
            before = {name: parts[name][:, k] for name in names}
        return parts

    def flat_directions(self) -> Iterator[FlatDirections]:
        """A flat start adds a path to each series."""
        yield from super().flat_directions()
        series = np.tile(np.arange(self.n_series), self.n_step)
        decay = self.scales["damp"].typical ** np.arange(self.n_step + 1)
        if self.start_sd == math.inf:
            persists = self.has_trend or self.prior.damp is None
            path = np.ones(self.n_step) if persists else decay[1:]
            yield FlatDirections("starting level", series, np.repeat(path, self.n_series), centred=persists)
        if self.trend_start_sd == math.inf:
            yield FlatDirections("starting trend", series, np.repeat(decay[:-1].cumsum(), self.n_series), centred=False)
