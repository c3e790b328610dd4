"""Fits of one model to several completed data sets, read as one."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd

from dembase import DemographicArray
from dembase.errors import DemographicError
from demest.plan.plan import Path
from demest.results.fit import Fit
from demest.results.results import Catalogue
from demest.results.rows import Joined, Rows, labelled, rows_of
from demest.run.rounds import Means


def pool_fits(fits: Iterable[Fit]) -> Fit:
    """One fit with the draws of several, in turn: those of one model on differently imputed data.

    Its intervals include the uncertainty of the imputation. Chains of different data sets are not meant to agree, so
    convergence is judged within each. `fetch("y")` holds each data set beside its own draws.
    """
    members = list(fits) if isinstance(fits, Iterable) else []
    if not members or not all(isinstance(fit, Fit) for fit in members):
        raise DemographicError("`fits` must be a list of one or more fits.")
    members = [member for fit in members for member in (fit._members if isinstance(fit, PooledFit) else [fit])]
    first = members[0]
    for number, fit in enumerate(members, 1):
        if not fit.complete:
            raise DemographicError(f"Fit {number} is incomplete.", "Finish it with continue_estimation().")
        if type(fit) is not type(first) or getattr(fit, "model", None) != getattr(first, "model", None):
            raise DemographicError(f"Fit {number} is of another model than fit 1.", "Only one model can be pooled.")
        if _layouts(fit) != _layouts(first):
            raise DemographicError(f"Fit {number} has other dimensions or labels than fit 1.")
        if (fit.n_chain, fit.n_iteration) != (first.n_chain, first.n_iteration):
            raise DemographicError(
                "Fits must have equally many chains and draws, so that each data set has the same weight.",
                f"Fit {number} has {fit.n_iteration:,} draws in {fit.n_chain} chains, "
                f"and fit 1 has {first.n_iteration:,} in {first.n_chain}.",
            )
    return PooledFit(members)


class PooledFit(Fit):
    """See `pool_fits`. Its plan is that of the first member, and its chains are those of all."""

    _kind = "pooled"

    def __init__(self, members: Sequence[Fit]) -> None:
        self._members, first = list(members), members[0]
        shared = [path for path in first._draws if all(path in fit._draws for fit in members)]
        draws: Mapping[Path, Rows] = {path: _joined([fit._draws[path] for fit in members]) for path in shared}
        super().__init__(first._plan, draws, replace(first._run, n_chain=first.n_chain * len(members), states=()))

    def __reduce__(self) -> tuple[Any, ...]:
        return PooledFit, (self._members,)

    def _catalogue(self) -> Catalogue:
        shared = [path for path in self._members[0]._entries if all(path in fit._entries for fit in self._members)]
        return {path: partial(self._pooled, path) for path in shared}

    def _data_groups(self) -> dict[str, dict[Path, DemographicArray]]:
        """Only the data that are the same in every fit."""
        first, *others = (fit._data_groups() for fit in self._members)
        shared: dict[str, dict[Path, DemographicArray]] = {}
        for group, arrays in first.items():
            for path, x in arrays.items():
                if all(path in other.get(group, ()) and x.equals(other[group][path]) for other in others):
                    shared.setdefault(group, {})[path] = x
        return shared

    def _pooled(self, path: Path) -> Any:
        arrays: list[DemographicArray] = [fit._entries[path]() for fit in self._members]
        first, n = arrays[0], self._members[0].n_iteration
        if not any(x._has_draws for x in arrays) and all(x.equals(first) for x in arrays):
            return first
        parts = [rows_of(x) if x._has_draws else np.broadcast_to(x.to_numpy(), (n, *x.shape)) for x in arrays]
        return labelled(type(first), _joined(parts), first.dimensions[: -1 if first._has_draws else None])

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        tables = [
            fit._diagnostics.assign(parameter=fit._diagnostics["parameter"] + f" in data set {number}")
            for number, fit in enumerate(self._members, 1)
        ]
        return pd.concat(tables, ignore_index=True)

    def _continued(self, n_sim: int | None, filename: Any, means: Means, *, quiet: bool) -> Self:
        fit = type(self)([member._continued(n_sim, None, means, quiet=True) for member in self._members])
        if filename is not None:
            fit.save(filename)
        if not quiet:
            fit._warn_unless_converged()
        return fit

    def _description(self) -> list[str]:
        heading = f"Fit with {self.n_iteration:,} draws, pooled over {len(self._members)} data sets"
        return [heading, *self._members[0]._description()[1:]]


def _joined(parts: Sequence[Rows]) -> Rows:
    return Joined([(part, 0, len(part)) for part in parts])


def _layouts(fit: Fit) -> dict[Path, Any]:
    """The dimensions of what every fit of a model stores, whichever cells of its data are missing."""
    return {variable.path: variable.dimensions for variable in fit._plan.variables if variable.path != ("y",)}
