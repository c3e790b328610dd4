"""Running an account forwards in whole numbers, from draws of the cell parameters of its system models."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dembase import Counts, DemographicError
from dembase.accounts.grid import Form, Grid
from dembase.accounts.ledger import LOWER, Array, share_out
from dembase.accounts.measures import childbearing_rows
from dembase.accounts.projection import as_drivers, carry_forward, count_drivers
from dembase.accounts.stepping import Driver, Stepper
from dembase.dimension import Dimension


@dataclass(frozen=True)
class Parameters:
    """Draws of a system model's cell parameters, with the draw first and then the layout of its series.

    They are rates for each person-year, or else expected counts. A net series has means, and counts vary about them
    by `sd`. `spread` is how far they vary about the sum of the terms.
    """

    cells: Array
    are_rates: bool
    sd: Any = None
    spread: Any = None


class Forward:
    """`forms` are those of the components. `shortfall` sums the departures that were wanted when nobody was left."""

    def __init__(self, grid: Grid, forms: Mapping[str, Form]) -> None:
        self.grid, self.forms = grid, dict(forms)
        self.shortfall: Counter[str] = Counter()

    def run(self, first: Array, given: Mapping[str, Parameters | Counts], rng: np.random.Generator) -> dict[str, Array]:
        """Each series, draw first, from a plain first population. A pool's sides may be given apart."""
        drivers: list[Driver] = []
        for name, form in self.forms.items():
            found = given.get(name)
            if isinstance(found, Counts):
                drivers += count_drivers(name, found, form, self.grid, rng, first.shape[-1])
            elif form.kind == "pool":
                drivers += self._pool(form, found, given, rng)
            else:
                assert found is not None
                drivers += self._series(name, form, found, rng)
        stepper = Stepper(self.grid.step, rng)
        plain = carry_forward(np.array(first), drivers, self.forms, self.grid, stepper)
        # Where a rate outruns its cohort, the cohort just dies out. Only numbers that were asked for are missed.
        self.shortfall.update({driver.name: stepper.shortfall[driver.name] for driver in drivers if not driver.is_rate})
        forms = {"population": self.grid.population, **self.forms}
        return {name: _draw_first(form, plain[name]) for name, form in forms.items()}

    def _series(self, name: str, form: Form, given: Parameters, rng: np.random.Generator) -> list[Driver]:
        values = _plain(form, given.cells)
        if form.signed:
            values = values + _plain(form, given.sd * rng.standard_normal(given.cells.shape))
            if form.channels.pool is None:
                values = np.rint(values)
            else:
                values = _summing_to_zero(values, _plain(form, given.spread**2 + 0 * given.cells), form, rng)
        elif not given.are_rates:
            values = rng.poisson(values).astype(float)
        elif form.kind == "births" and self.grid.age:
            return [self._births(form, values)]
        return as_drivers(name, form.kind, values + 0.0, form.channels, is_rate=given.are_rates)

    def _births(self, form: Form, rates: Array) -> Driver:
        """Rates at every age. Those born in a period cannot also be parents in it."""
        assert self.grid.age is not None
        full = np.zeros((*self.grid.shape[:3], *rates.shape[3:]))
        if age := form.find("age"):
            full[:, :, [self.grid.age.position(label) for label in age.labels]] = rates
        else:
            full[:, :, childbearing_rows(self.grid.age)] = rates
        full[:, LOWER, 0] = 0
        return Driver("births", "births", full, form.channels, is_rate=True)

    def _pool(
        self, form: Form, whole: Parameters | None, given: Mapping[str, Any], rng: np.random.Generator
    ) -> list[Driver]:
        """Departures follow their own model, and are shared among the regions in proportion to expected arrivals."""
        outs, ins = (whole, whole) if whole else (given["internal_out"], given["internal_in"])
        axis = 1 + [dimension.name for dimension in form.layout].index("direction")
        values = _plain(form, whole.cells if whole else np.stack([outs.cells, ins.cells], axis)).copy()
        channels = form.channels
        arriving, leaving = channels.by_pool(channels.enters), channels.by_pool(channels.leaves)
        if not outs.are_rates:
            if ins.are_rates:
                raise DemographicError(
                    "A pool cannot be run forwards if its ins have exposure and its outs have none.",
                    "Give `internal_out` exposure, or take it from `internal_in`.",
                )
            values[..., leaving, :] = rng.poisson(values[..., leaving, :])
            shares = np.moveaxis(share_out(np.ones(1)[:, None], values[..., arriving, :], None), -2, -1)
            movers = values[..., leaving, :].sum(axis=-2).astype(np.int64)
            values[..., arriving, :] = np.moveaxis(rng.multinomial(movers, shares), -1, -2)
        elif not ins.are_rates:
            # With one exposure for all the arrivals of a pool, it cancels from their shares.
            at_risk = channels.at_risk.copy()
            at_risk[arriving] = at_risk[arriving[:, :1]]
            channels = replace(channels, at_risk=at_risk)
        return as_drivers("internal", "pool", values, channels, is_rate=outs.are_rates)


def _plain(form: Form, cells: Array) -> Array:
    return form.to_plain(np.moveaxis(cells, 0, -1))


def _draw_first(form: Form, plain: Array) -> Array:
    return np.moveaxis(form.to_counts(plain, Dimension.iterations(plain.shape[-1])).to_numpy(), -1, 0)


def _summing_to_zero(values: Array, variance: Array, form: Form, rng: np.random.Generator) -> Array:
    """Normal draws conditioned on summing to zero in each pool, and rounded so that they still do."""
    members = form.channels.by_pool(form.channels.enters)
    pooled = values[..., members, :]
    pooled = pooled - share_out(pooled.sum(axis=-2), variance[..., members, :], None)
    offset = rng.uniform(1e-6, 1 - 1e-6, pooled[..., :1, :].shape)
    whole = np.empty(values.shape)
    whole[..., members, :] = np.diff(np.floor(np.cumsum(pooled, axis=-2) + offset), axis=-2, prepend=0)
    return whole
