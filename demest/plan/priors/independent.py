"""Priors under which elements are independent, given the scale and coefficients."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from dembase import DemographicArray
from dembase.dimension import Dimension
from dembase.operations.compatible import repeated_to
from demest.plan.priors.term import TermPlan
from demest.plan.scales import fixed
from demest.spec import Exch, ExchFixed, Flat, Known, Zero
from demest.spec.resolve import ResolvedModel


class ExchPlan(TermPlan, priors=[Exch]):
    """Covariates and errors."""

    def _set_up(self, model: ResolvedModel) -> None:
        self._set_error(self.prior.error, model)
        self._set_covariates(self.prior.covariates, model)


class ExchFixedPlan(TermPlan, priors=[ExchFixed]):
    """Errors of a known scale about a known mean."""

    def _set_up(self, model: ResolvedModel) -> None:
        self.known += self.prior.mean
        self.scales["scale_error"] = fixed(self.prior.sd)


class KnownPlan(TermPlan, priors=[Known]):
    """A mean and a variance for each element."""

    def _set_up(self, model: ResolvedModel) -> None:
        self.known, self.relative_variance = (cells.flatten() for cells in self.known_at(self.dimensions))
        self.scales["scale_error"] = fixed(float(self.relative_variance.any()))

    def known_at(self, dimensions: Sequence[Dimension]) -> tuple[np.ndarray, np.ndarray]:
        """Arrays must have these labels, so for a forecast they run beyond the data."""

        def spread(name: str) -> np.ndarray:
            value = getattr(self.prior, name)
            if isinstance(value, DemographicArray):
                value = repeated_to(value, dimensions, names=(f"Known({name})", self.name))
            return np.broadcast_to(np.asarray(value, dtype=float), tuple(map(len, dimensions)))

        return spread("mean"), spread("sd") ** 2


class FlatPlan(TermPlan, priors=[Flat]):
    """Errors of infinite scale."""

    def _set_up(self, model: ResolvedModel) -> None:
        self.scales["scale_error"] = fixed(math.inf)


class ZeroPlan(TermPlan, priors=[Zero]):
    """No part at all."""

    def _set_up(self, model: ResolvedModel) -> None:
        self.known[:] = 0
