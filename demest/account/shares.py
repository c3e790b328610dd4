"""A pool whose outs follow their own rates, and are shared among the regions in proportion to expected ins."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from dembase import DemographicError
from demest import spec
from demest.account.network import Network
from demest.forecast.hierarchy import Batch, HierarchyForecast
from demest.forecast.horizon import Horizon
from demest.plan.hierarchy import HierarchyPlan
from demest.plan.layout import element_index
from demest.plan.priors.term import Draws
from demest.sampler import account_shares, followers  # type: ignore[attr-defined]
from demest.spec.terms import Term

# The data always outweigh this prior at least fifty times over, as each pool has its phantom.
_FLAT = spec.ExchFixed(sd=10)


def check_shared(network: Network, models: Mapping[str, spec.Model]) -> None:
    form = network.forms.get("internal")
    if form is None or form.kind != "pool":
        raise DemographicError("`share_pool` is for an account with internal migration as a pool.", "Leave it out.")
    if "internal_in" not in models or "internal_in" in network.forms:
        raise DemographicError(
            "With `share_pool`, the ins and the outs of the pool need a system model each.",
            "Replace the model of `internal` by models of `internal_in` and `internal_out`.",
        )
    model = models["internal_in"]
    if model.lower is not None or model.upper is not None or getattr(model.likelihood, "boxcox", None):
        raise DemographicError(
            "With `share_pool`, the model of `internal_in` cannot have bounds or a Box-Cox link.",
            "Only the ratios of its rates matter. Put them on `internal_out`.",
        )


def pool_dims(network: Network) -> Term:
    """The dimensions of the ins along which one pool differs from another."""
    series, pool = network.series["internal_in"], np.maximum(network.head, network.tail)
    of_cell = pool[series.arcs]
    return tuple(d.name for i, d in enumerate(series.dimensions) if len(d) == 1 or np.ptp(of_cell, axis=i).any())


def with_pool_effects(network: Network, model: spec.Model) -> spec.Model:
    """Terms that are the same throughout a pool cancel from the shares, so they and one for each pool are left free."""
    dims = pool_dims(network)
    return model._with_priors({term: _FLAT for term in (*model.terms, dims) if set(term) <= set(dims)})


def sharing(network: Network, kind: type, cells: np.ndarray) -> Any:
    """What to build in place of a follower of this kind, which has points for these cells of the ins."""
    lengths = {dimension.name: len(dimension) for dimension in network.series["internal_in"].dimensions}
    pool = element_index(lengths, pool_dims(network), tuple(lengths))[cells]
    return partial(
        account_shares.SharedGamma if kind is followers.GammaFollower else account_shares.SharedPoisson, pool
    )


class SharesForecast(HierarchyForecast):
    """The free terms, which would swing widely and to no effect, stay as they were in the last period."""

    def __init__(self, network: Network, fitted: HierarchyPlan, horizon: Horizon, data: Any) -> None:
        super().__init__(fitted, horizon, data)
        self.held = [term for term in fitted.terms if set(term.dims) <= set(pool_dims(network))]

    def draw_terms(self, get: Draws, n: int, rng: np.random.Generator) -> tuple[dict[str, np.ndarray], Batch]:
        effects, components = super().draw_terms(get, n, rng)
        (axis,) = self._axes([self.horizon.name])
        for term in self.held:
            last = self._aligned(term.effect(get), term.stored_dims).take([-1], axis)
            effects[term.name] = np.broadcast_to(last, effects[term.name].shape)
        return effects, components
