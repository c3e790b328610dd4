"""The penalised spline (Eilers and Marx, 1996), as a regression on columns with independent coefficients."""

from __future__ import annotations

import numpy as np

from demest.plan.priors.field import FieldPlan, closed_limits, principal_columns
from demest.plan.priors.pattern import Pattern
from demest.plan.priors.term import Components
from demest.plan.scales import scale_law
from demest.spec import Spline
from demest.spec.resolve import ResolvedModel


class SplinePlan(FieldPlan, priors=[Spline]):
    """The nodes are the slope, and then the curve's coefficients from the smoothest column on."""

    def _set_up(self, model: ResolvedModel) -> None:
        prior = self.prior
        self._store_series_last([prior.along])
        self._set_error(prior.error, model)
        self._set_covariates(prior.covariates, model)
        self.scales |= {"scale_slope": scale_law(prior.slope, model.s), "scale_curve": scale_law(prior.scale, model.s)}
        self.basis = _basis(np.mean(closed_limits(self.dimensions[0]), axis=0), prior.n)
        n = self.basis.shape[1]
        self._set_pattern(Pattern(self.basis, [np.eye(n)], [1] + [2] * (n - 1)))

    def _show(self, latent: np.ndarray) -> Components:
        return {"spline": (self.dimensions, self._values(latent))}

    def shapes(self, name: str) -> np.ndarray | None:
        """A constant and the basis."""
        return np.column_stack([np.ones(len(self.basis)), self.basis]) if name in self.tied_dims else None


def _basis(midpoints: np.ndarray, n: int) -> np.ndarray:
    from scipy.interpolate import BSpline

    x = (midpoints - midpoints.mean()) / midpoints.std()
    splines = BSpline(np.arange(-3.0, n + 1), np.eye(n), 3)((n - 3) * (x - x[0]) / (x[-1] - x[0]))
    curves = splines @ np.tri(n) @ np.tri(n)  # a second-order random walk is white noise summed twice
    curves -= curves.mean(axis=0) + np.outer(x, x @ curves) / len(x)
    return np.column_stack([x, principal_columns(curves / np.sqrt(np.sum(curves**2) / len(x)), 1e-7)])
