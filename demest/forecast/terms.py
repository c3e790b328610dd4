"""One term of a model at the new labels: effect = known + covariates + structure + error."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from dembase.errors import DemographicError, listing
from demest.forecast.horizon import Horizon
from demest.plan.layout import element_index
from demest.plan.priors.term import Draws, TermPlan
from demest.spec.design import Design, apply_design


class TermForecast:
    """A term that has the dimension of the forecast. Arrays follow `dimensions`, in the term's order of storage."""

    def __init__(self, term: TermPlan, horizon: Horizon, design: Design | None, data: pd.DataFrame | None) -> None:
        self.term, self.along = term, horizon.name
        self.dimensions = horizon.replacing(term.dimensions)
        self.shape = tuple(map(len, self.dimensions))
        term.check_forward(self.along)
        self.steps = self._steps(horizon)
        self.known, self.relative_variance = term.known_at(self.dimensions)
        self.columns = None if design is None else self._columns(design, data)

    def _steps(self, horizon: Horizon) -> np.ndarray:
        if self.along in self.term.series_dims or not horizon.past.is_ordered:
            return np.arange(len(horizon.new))
        if horizon.steps is None:
            raise DemographicError(
                f"The prior for `{self.term.name}` moves step by step, and `labels` leave a gap in `{self.along}`.",
                f"The fit ends at {horizon.past.labels[-1]}, and `labels` are {horizon.new.span()}.",
                "Give every label in between.",
            )
        return horizon.steps

    def _columns(self, design: Design, data: pd.DataFrame | None) -> np.ndarray:
        """The covariates, standardised as in the fit. Without `data`, the prior's own table may run far enough."""
        term = self.term
        by_name = {dimension.name: dimension for dimension in self.dimensions}
        layout = [by_name[name] for name in term.dims]
        try:
            matrix = apply_design(design.record, term.prior.covariates.data if data is None else data, layout).matrix
        except DemographicError as error:
            if data is not None:
                raise
            raise DemographicError(
                f"The prior for `{term.name}` has covariates, so the forecast needs their new values.",
                *error.args[:2],
                f"Pass data={{{term.name!r}: table}}, where the table is laid out like that of the fit.",
            ) from None
        lengths = {name: len(dimension) for name, dimension in by_name.items()}
        return matrix[element_index(lengths, term.dims, term.stored_dims)].T

    def draw(self, get: Draws, n: int, rng: np.random.Generator) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The effects and components that follow from each of the `n` draws that `get` gives."""
        term = self.term
        structure, components = term.forward(self.along, int(self.steps[-1]) + 1, get, rng)
        if self.steps[-1] >= len(self.steps):
            structure = self._wanted(structure, term.stored_dims) if np.ndim(structure) else structure
            shown = term.components(lambda path: get(path)[:1])
            components = {name: self._wanted(x, [d.name for d in shown[name][0]]) for name, x in components.items()}
        effects = np.zeros((n, *self.shape)) + self.known + structure
        if self.columns is not None:
            # einsum, unlike BLAS, adds in an order that does not depend on the machine's threads.
            effects += np.einsum("dc,ce->de", get(term.hyper("coef")), self.columns).reshape(effects.shape)
            if term.coefficients is not None and term.coefficients.has_intercept:
                effects += get(term.hyper("coef_intercept")).reshape(-1, *[1] * len(self.shape))
        if not term.error.is_zero:
            errors = rng.standard_t(term.df, effects.shape) if term.df < np.inf else rng.standard_normal(effects.shape)
            effects += term.scale_over("scale_error", get) * np.sqrt(self.relative_variance) * errors
        return effects, components

    def _wanted(self, draws: Any, names: Sequence[str]) -> np.ndarray:
        return np.take(draws, self.steps, axis=1 + names.index(self.along))


def tables_by_term(data: Any, terms: Sequence[TermPlan], along: str) -> dict[str, pd.DataFrame]:
    """The user's new covariates, as one table for all terms or a dict by term, under the names of `terms`."""
    if data is None:
        return {}
    names = {frozenset(term.dims): term.name for term in terms}
    if not names:
        raise DemographicError(f"`data` is given, but no term with `{along}` has covariates.", "Leave it out.")
    if isinstance(data, pd.DataFrame):
        return dict.fromkeys(names.values(), data)
    if not isinstance(data, Mapping) or not all(isinstance(table, pd.DataFrame) for table in data.values()):
        raise DemographicError("`data` must be a DataFrame of covariates, or a dict of them by term.")
    tables = {}
    for key, table in data.items():
        with suppress(KeyError):
            tables[names[frozenset(part.strip(" `") for part in str(key).split(":"))]] = table
            continue
        raise DemographicError(
            f"`data` has a table for `{key}`, which needs none.",
            f"The terms with both `{along}` and covariates are: {listing(names.values())}.",
        )
    return tables
