"""The stationary autoregression."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from demest.plan.plan import Variable
from demest.plan.priors.term import Components, Draws, Forward, TermPlan, categories
from demest.plan.scales import beta_law, scale_law
from demest.sampler.autoregression import Autoregression
from demest.sampler.scales import Scales
from demest.spec import AR
from demest.spec.resolve import ResolvedModel


class ArPlan(TermPlan, priors=[AR]):
    """States are stored as [state, step, series]: see `demest.sampler.autoregression`."""

    is_dynamic = True

    def _set_up(self, model: ResolvedModel) -> None:
        prior = self.prior
        self._store_series_last([prior.along])
        self._set_error(prior.error, model)
        self._set_covariates(prior.covariates, model)
        self.scales["scale_step"] = scale_law(prior.scale, model.s)
        self.scales |= {name: beta_law(correlation) for name, correlation in prior._by_lag.items()}
        self.n_step = self.lengths[prior.along]
        self.has_structure = self.has_movable_level = self.first_state_moves = True

    def _structure(self, scales: Scales) -> Autoregression:
        return Autoregression(scales, self.n_step, self.n_series, self.prior.order)

    def _structure_variables(self) -> Iterator[Variable]:
        lags = range(self.prior.order)
        states = [*(f"lag {lag}" for lag in lags), *(f"seed {lag}" for lag in lags if len(lags) > 1)]
        leading = (categories("(state)", states), categories("(step)", range(self.n_step + 1)))
        yield Variable(self.hyper("states"), leading + self.dimensions[1:], "internal")

    def _structure_records(self, structure: Any) -> Iterator[np.ndarray]:
        yield structure.space.state["states"]

    def components(self, get: Draws) -> Components:
        """The level is not centred, since 0 is where it returns to."""
        return {"level": (self.dimensions, get(self.hyper("states"))[:, 0, 1:])}

    def forward(self, along: str, n_new: int, get: Draws, rng: np.random.Generator) -> Forward:
        """The series carry on from their last values, or new ones start from the stationary distribution."""
        states, order = get(self.hyper("states")), self.prior.order
        shape = [n_new if dimension.name == along else len(dimension) for dimension in self.dimensions]
        correlations = [self.scale_over(name, get)[:, 0] for name in self.prior._by_lag]
        predictors: list[list[np.ndarray]] = [[]]
        for correlation in correlations:  # the Durbin-Levinson recursion
            last = predictors[-1]
            predictors.append([*(a - correlation * b for a, b in zip(last, last[::-1], strict=True)), correlation])
        level = self.scale_over("scale_step", get) * rng.standard_normal((len(states), *shape))
        recent = list(states[:, :order, -1].swapaxes(0, 1)) if along == self.prior.along else []
        for step in level.swapaxes(0, 1):
            for correlation in correlations[len(recent) :]:
                step /= np.sqrt(1 - correlation**2)
            step += sum(a * x for a, x in zip(predictors[len(recent)], recent, strict=True))
            recent = [step, *recent][:order]
        return level, {"level": level}
