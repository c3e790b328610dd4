"""Summarising draws."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

import dembase
from dembase.checks import check_prob
from dembase.errors import DemographicError
from dembase.operations.convert import long_frame


def summary(x: dembase.DemographicArray, prob: float = 0.95) -> pd.DataFrame:
    """A row for each cell, with the `median` of its draws and the `lower` and `upper` limits of a central interval."""
    check_prob(prob)
    found = quantiles(x, [0.5, (1 - prob) / 2, (1 + prob) / 2])
    return long_frame(x.dimensions[:-1], {name: found[..., i] for i, name in enumerate(("median", "lower", "upper"))})


def require_draws(x: dembase.DemographicArray) -> None:
    """Refuse an array without draws."""
    if not x._has_draws:
        raise DemographicError(
            "This array has no draws.", f"Its dimensions are {', '.join(x.dims)}.", "Try to_frame() to see its cells."
        )


def quantiles(x: dembase.DemographicArray, probs: Sequence[float]) -> np.ndarray:
    """Each cell's quantiles, along a last axis in place of the draws. A cell with a missing draw has missing ones."""
    require_draws(x)
    ranks = np.asarray(probs) * (x.shape[-1] - 1)
    below, above = np.floor(ranks).astype(int), np.ceil(ranks).astype(int)
    result = np.empty((*x.shape[:-1], len(ranks)))
    for index, block in x._blocks(["iteration"]):
        # One vectorised sort is several times faster than the repeated partitions of np.quantile.
        ordered = np.array(block, order="C")
        ordered.sort()
        low, high = ordered[..., below], ordered[..., above]
        with np.errstate(invalid="ignore"):
            found = np.where((low == high) | np.isinf(low), low, low + (ranks - below) * (high - low))
        result[index[:-1]] = np.where(np.isnan(ordered[..., -1:]), np.nan, found)
    return result
