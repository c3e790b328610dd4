"""Summarising draws."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

import dembase
from dembase import blocks
from dembase.checks import Seed, as_list, check_count, check_prob, generator
from dembase.dimension import Dimension, check_dimensions
from dembase.errors import DemographicError
from dembase.operations.convert import long_frame


def summary(x: dembase.DemographicArray, prob: float = 0.95) -> pd.DataFrame:
    """A row for each cell, with the `median` of its draws and the `lower` and `upper` limits of a central interval."""
    check_prob(prob)
    found = quantiles(x, [0.5, (1 - prob) / 2, (1 + prob) / 2])
    return long_frame(x.dimensions[:-1], {name: found[..., i] for i, name in enumerate(("median", "lower", "upper"))})


def collapse_iterations(
    x: dembase.DemographicArray,
    function: Callable[..., Any] | None = None,
    *,
    prob: float | Sequence[float] | None = None,
) -> Any:
    """Replace the draws by a `quantile` dimension (by default 0, 25, 50, 75 and 100%), or by one number for each cell.

    `function`, such as `np.mean` or `np.median`, takes one cell's draws. It is much faster if it also takes `axis`.
    """
    require_draws(x)
    if function is None:
        probs = [0, 0.25, 0.5, 0.75, 1] if prob is None else as_list(prob)
        if not probs or not all(isinstance(each, Real) and 0 <= float(each) <= 1 for each in probs):
            raise DemographicError(f"`prob` must be numbers between 0 and 1, not {prob!r}.")
        probs = sorted(set(probs))
        return _with_quantiles(x, quantiles(x, probs), probs)
    if prob is not None or not callable(function):
        raise DemographicError("Give either a function, such as np.mean, or `prob`, as in prob=[0.025, 0.5, 0.975].")
    result = np.empty(x.shape[:-1])
    for index, block in x._blocks(["iteration"]):
        try:
            found = function(block, axis=-1)
        except TypeError:
            found = np.apply_along_axis(function, -1, block)
        if np.shape(found) != block.shape[:-1]:
            raise DemographicError("`function` must give one number for each cell.", "For quantiles, use `prob`.")
        result[index[:-1]] = found
    return x._derive(result, x.dimensions[:-1])


def credible_interval(x: dembase.DemographicArray, width: float = 95) -> Any:
    """The limits of a central interval holding `width` percent of the draws, as a `quantile` dimension.

    Where a cell's draws are all whole numbers, its limits are rounded outwards to whole numbers.
    """
    if not isinstance(width, Real) or not 1 < width <= 100:
        raise DemographicError(f"`width` must be a percentage above 1, not {width!r}.", "For 95%, pass width=95.")
    probs = [(100 - width) / 200, (100 + width) / 200]
    found = quantiles(x, probs)
    for index, block in x._blocks(["iteration"]):
        limits, whole = found[index[:-1]], (block == np.rint(block)).all(axis=-1, keepdims=True)
        np.copyto(
            limits, np.stack([np.floor(limits[..., 0] + 1e-9), np.ceil(limits[..., 1] - 1e-9)], -1) + 0, where=whole
        )
    return _with_quantiles(x, found, probs)


def _with_quantiles(x: dembase.DemographicArray, cells: np.ndarray, probs: Sequence[float]) -> Any:
    layout = [*x.dimensions[:-1], Dimension.infer("quantile", [f"{100 * prob:.6f}%" for prob in probs])]
    check_dimensions(layout)
    return x._derive(cells, layout)


def n_iteration(x: dembase.DemographicArray) -> int:
    """The number of draws; 0 without any."""
    return x.shape[-1] if x._has_draws else 0


def thin_iterations(x: dembase.DemographicArray, n: int, *, seed: Seed = None) -> Any:
    """A random `n` of the draws, renumbered. Thin arrays from one fit with one seed, to keep their draws paired."""
    require_draws(x)
    check_count("n", n)
    if n > x.shape[-1]:
        raise DemographicError(f"Cannot keep {n:,} draws out of {x.shape[-1]:,}.")
    chosen = np.sort(generator(seed).choice(x.shape[-1], n, replace=False))
    cells = blocks.select(x._data, [*map(np.arange, x.shape[:-1]), chosen])
    return x._derive(cells, [*x.dimensions[:-1], Dimension.iterations(n)])


def reset_iterations(x: dembase.DemographicArray) -> Any:
    """The array with its draws numbered 1, 2, 3, ..."""
    require_draws(x)
    return x._derive(x._data, [*x.dimensions[:-1], Dimension.iterations(x.shape[-1])])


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
