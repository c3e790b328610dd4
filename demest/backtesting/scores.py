"""Scoring forecasts cell by cell, and summing the scores up."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dembase import DemographicArray, DemographicError
from dembase.checks import as_list, check_number
from dembase.errors import listing, suggestion
from dembase.operations.convert import long_frame
from dembase.operations.draws import quantiles


class Scored(NamedTuple):
    """The labels and the numbers of each cell that was scored, kept apart since a dimension may have any name."""

    labels: pd.DataFrame
    numbers: pd.DataFrame

    @classmethod
    def joined(cls, parts: Sequence[Scored]) -> Scored:
        """The cells of several, in turn."""
        return cls(*(pd.concat(tables, ignore_index=True) for tables in zip(*parts, strict=True)))


def percent(prob: float) -> str:
    """A probability as it appears in the name of a column."""
    return f"{100 * prob:g}"


def score_cells(
    drawn: DemographicArray, observed: DemographicArray, before: DemographicArray, along: str, probs: Sequence[float]
) -> Scored:
    """Compare draws with what was observed, and with the last value observed `before`. Missing cells are left out."""
    truth, axis, n = observed.to_numpy(), observed._axis(along), drawn.shape[-1]
    found = quantiles(drawn, [0.5, *((1 + side * prob) / 2 for prob in probs for side in (-1, 1))])
    median, *limits = np.moveaxis(found, -1, 0)
    below, not_above = np.empty(truth.shape), np.empty(truth.shape)
    for index, block in drawn._blocks(["iteration"]):
        cells = index[:-1]
        below[cells], not_above[cells] = (
            (block < truth[cells][..., None]).sum(-1),
            (block <= truth[cells][..., None]).sum(-1),
        )
    # If the observation is like one more draw, its rank, with ties broken at random, is uniform. It lies in this range.
    low, high = below / (n + 1), (not_above + 1) / (n + 1)
    numbers = {"observed": truth, "median": median, "last_value": np.broadcast_to(_latest(before, axis), truth.shape)}
    for prob, lower, upper in zip(probs, limits[::2], limits[1::2], strict=True):
        tail = (1 - prob) / 2
        outside = np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)
        scores = {
            "lower": lower,
            "upper": upper,
            "coverage": 1.0 * (outside == 0),
            "adjusted_coverage": (high.clip(tail, 1 - tail) - low.clip(tail, 1 - tail)) / (high - low),
            "interval_score": upper - lower + outside / tail,
        }
        numbers |= {f"{name}_{percent(prob)}": cells for name, cells in scores.items()}
    own = {
        "origin": long_frame([before.dimensions[axis]], {}).iloc[-1, 0],
        "horizon": 1 + np.indices(truth.shape)[axis].ravel(),
    }
    labels = long_frame(observed.dimensions, {})
    for name, column in reversed(own.items()):
        labels.insert(0, f"forecast_{name}" if name in observed.dims else name, column)
    wanted = ~np.isnan(truth).ravel()
    if (unforecast := wanted & np.isnan(median).ravel()).any():
        raise DemographicError(
            "Some cells were observed, but have missing values among their forecasts.",
            f"The first is {listing(labels[unforecast].iloc[0, 2:], 9)}.",
            "Make the measure defined for every draw, by merging sparse cells, say.",
        )
    return Scored(labels[wanted], pd.DataFrame({name: cells.ravel()[wanted] for name, cells in numbers.items()}))


def _latest(x: DemographicArray, axis: int) -> np.ndarray:
    """The last value along an axis that is not missing."""
    backwards = np.flip(x.to_numpy(), axis)
    return np.take_along_axis(backwards, np.isnan(backwards).argmin(axis, keepdims=True), axis)


class Backtest:
    """The scores of a backtest. `converged` says whether all its fits did, and `seed` gives the same scores again.

    Cells that are missing, have no exposure or are structural zeros are not scored.
    """

    def __init__(self, scored: Mapping[str, Scored], probs: Sequence[float], *, converged: bool, seed: int) -> None:
        self._scored, self._probs, self.converged, self.seed = dict(scored), probs, converged, seed

    def to_frame(self, *, measure: str = "y") -> pd.DataFrame:
        """A row for each origin and held-out cell, with what was `observed`, its forecasts and their scores."""
        return pd.concat(self._measure(measure), axis=1)

    def summary(self, by: str | Sequence[str] | None = None, *, measure: str = "y", within: float = 0.25) -> Any:
        """A DataFrame of mean scores: one row, or one for each group `by` dimensions, "origin" or "horizon".

        coverage           The share of cells inside the interval, ends included. Ties inflate it for small counts.
        adjusted_coverage  The same with ties shared out, so that a calibrated forecast scores its nominal level.
        width              The width of the interval.
        interval_score     Its width, plus the distance of the outcome outside it over the probability of one tail.
        mae                The absolute error of the median; `mae_last_value` is that of the last value observed.
        within             The share of medians within this fraction of the outcome; `within_last_value` likewise.

        The last four use only the cells that have a last value.
        """
        check_number("within", within, positive=True)
        labels, numbers = self._measure(measure)
        scores: dict[str, pd.Series] = {}
        for level in map(percent, self._probs):
            scores |= {name: numbers[name] for name in (f"coverage_{level}", f"adjusted_coverage_{level}")}
            scores[f"width_{level}"] = numbers[f"upper_{level}"] - numbers[f"lower_{level}"]
            scores[f"interval_score_{level}"] = numbers[f"interval_score_{level}"]
        comparable, observed = numbers["last_value"].notna(), numbers["observed"]
        errors = {"": (numbers["median"] - observed).abs(), "_last_value": (numbers["last_value"] - observed).abs()}
        scores |= {f"mae{suffix}": error.where(comparable) for suffix, error in errors.items()}
        for suffix, error in errors.items():
            scores[f"within{suffix}"] = (1.0 * (error <= within * observed.abs())).where(comparable)
        names = [] if by is None else as_list(by)
        for name in names:
            if name not in list(labels.columns):
                raise DemographicError(f"There is no dimension `{name}`.", suggestion(str(name), labels.columns))
        keys = [labels[name] for name in names] or np.full(len(labels), "all")
        groups = pd.DataFrame(scores).groupby(keys, sort=False)
        return pd.concat([groups.size().rename("cells"), groups.mean()], axis=1)

    def _measure(self, name: str) -> Scored:
        if name not in self._scored:
            raise DemographicError(f"There is no measure `{name}`.", suggestion(str(name), self._scored))
        return self._scored[name]

    def __repr__(self) -> str:
        origins = self._scored["y"].labels.iloc[:, 0].unique()
        table = pd.concat({name: self.summary(measure=name).iloc[0] for name in self._scored}, axis=1)
        body = table.to_string(float_format=lambda x: f"{x:,.0f}" if abs(x) >= 1000 else f"{x:.3g}")
        return f"Backtest from {listing(origins, 12)}{'' if self.converged else ' (not converged)'}\n{body}"
