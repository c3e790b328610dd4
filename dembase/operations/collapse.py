"""Aggregating: counts are summed, and values are averaged with weights."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

import dembase
from dembase.align import containing, covered
from dembase.blocks import sum_groups
from dembase.checks import as_list, check_number, checked_breaks
from dembase.dimension import Dimension
from dembase.errors import DemographicError, listing
from dembase.labels.scale import number_text
from dembase.operations.compatible import sum_by, weights_for, with_draws_of
from dembase.operations.select import positions_of
from dembase.triangles import merged_triangles, moved_between_triangles

Merges = Mapping[int, tuple[np.ndarray, Dimension | None]]


def collapse_dimension(
    x: dembase.DemographicArray,
    dimension: str | Sequence[str] | None = None,
    *,
    margin: str | Sequence[str] | None = None,
    weights: dembase.DemographicArray | None = None,
) -> Any:
    """Remove the dimensions named in `dimension`, or all but those in `margin`. Draws are kept.

    Counts are summed; values are averaged, and need `weights`. With no dimension left, the result is a float.
    """
    if (dimension is None) == (margin is None):
        raise DemographicError("Give either `dimension`, to remove, or `margin`, to keep.")
    named = [x._axis(name) for name in as_list(margin if dimension is None else dimension)]
    if dimension is None:
        named = [axis for axis in range(len(x.dims) - x._has_draws) if axis not in named]
    elif x._has_draws and len(x.dims) - 1 in named:
        raise DemographicError("Draws cannot be summed.", "Try collapse_iterations() or summary().")
    result = merge(x, {axis: (np.zeros(x.shape[axis], dtype=np.intp), None) for axis in named}, weights)
    if margin is None or isinstance(result, float):
        return result
    return result.transpose(*(x._dimension(name).name for name in as_list(margin)))


def collapse_intervals(
    x: dembase.DemographicArray,
    dimension: str | None = None,
    *,
    breaks: Iterable[float] | None = None,
    width: float | None = None,
    old: Sequence[str] | None = None,
    weights: dembase.DemographicArray | None = None,
) -> Any:
    """Merge age groups or periods: at exact ages or times `breaks`, to a common `width`, or the labels in `old`.

    The outer limits never change, so the last break starts the last group. `dimension` defaults to age, or else to the
    only dimension with intervals. Values need `weights`. Lexis triangles keep their meaning: "Lower" holds those who
    entered the merged age group during the merged period.
    """
    axis = interval_axis(x, dimension)
    fine = x.dimensions[axis].as_intervals()
    if sum(option is not None for option in (breaks, width, old)) != 1:
        raise DemographicError("Give exactly one of `breaks`, `width` and `old`.")
    starts, ends = fine.starts.round(6), fine.ends.round(6)
    if old is not None:
        chosen = positions_of(fine, as_list(old))
        if np.any(np.diff(chosen) != 1):
            raise DemographicError(f"The groups in `old` are not next to each other: {listing(as_list(old))}.")
        cuts = np.delete(starts, chosen[1:])
    else:
        cuts = breaks_of_width(fine, width) if breaks is None else checked_breaks(breaks).round(6)
        _check_breaks(fine, cuts, starts, ends)
    group = np.unique(np.searchsorted(cuts, starts, side="right"), return_inverse=True)[1]
    firsts = np.flatnonzero(np.diff(group, prepend=-1))
    coarse = fine.with_intervals(fine.starts[firsts], fine.ends[np.append(firsts[1:], len(fine)) - 1])
    short = ~covered(fine, coarse, containing(fine, coarse, None, ("x", "the result")))
    if short.any():
        raise DemographicError(
            f"Cannot merge `{fine.name}` across a gap.",
            f"{coarse.take(np.flatnonzero(short)).span()} would be only partly covered by {fine.span()}.",
            "Use collapse_categories() to pool them under a plain label.",
        )
    triangles = merged_triangles(x.dimensions, [group if other == axis else None for other in range(len(x.dims))])
    if triangles is not None:
        x, weights = _with_triangles_moved(x, weights, triangles, axis)
    return merge(x, {axis: (group, coarse)}, weights)


def _with_triangles_moved(
    x: dembase.DemographicArray, weights: dembase.DemographicArray | None, triangles: np.ndarray, axis: int
) -> tuple[dembase.DemographicArray, dembase.DemographicArray | None]:
    """An array and its weights, with each cell in the Lexis triangle where it will belong."""
    x = with_draws_of(x, weights)
    triangles = triangles if triangles.ndim == len(x.dims) else triangles[..., None]

    def moved(cells: np.ndarray) -> np.ndarray:
        return moved_between_triangles(cells, x.dimensions, triangles)

    if isinstance(x, dembase.Counts):
        return x._derive(moved(x.to_numpy()), x.dimensions), weights
    if weights is None:
        return x, None
    needed = [axis, x._axis("triangle")]
    spread = np.broadcast_to(weights_for(weights, x.dimensions, needed=needed), x.shape)
    with np.errstate(divide="ignore", invalid="ignore"):
        means = moved(np.where(spread == 0, 0, x.to_numpy() * spread)) / moved(spread)
    return x._build(means, x.dimensions), x._build(moved(spread), x.dimensions)


def interval_axis(x: dembase.DemographicArray, name: str | None) -> int:
    """The axis of the named dimension, which must have intervals; by default age, or else the only such one."""
    candidates = [d.name for d in x.dimensions if d.dimscale in ("intervals", "undecided")]
    if name is None:
        age = x._find("age")
        if not age and len(candidates) != 1:
            raise DemographicError(
                "Say which dimension to use.", f"Those with intervals: {listing(candidates) or 'none'}."
            )
        name = age.name if age else candidates[0]
    dimension = x._dimension(name)
    if dimension.name not in candidates:
        raise DemographicError(
            f"`{dimension.name}` has {dimension.dimscale}, not intervals: {dimension.span()}.",
            f"If they are intervals, try set_dimscales({{{dimension.name!r}: 'intervals'}})."
            if dimension.is_ordered
            else "Try collapse_categories() or expand_categories().",
        )
    return x._axis(name)


def breaks_of_width(dimension: Dimension, width: Any) -> np.ndarray:
    """Breaks `width` apart from the first finite limit to the last, which they must meet."""
    check_number("width", width, positive=True)
    limits = np.array(dimension.limits)
    finite = limits[np.isfinite(limits)]
    low, high = (finite.min(), finite.max()) if finite.size else (0, 0)
    n = (high - low) / width
    if abs(n - round(n)) > 1e-6 or n > 1e6:
        raise DemographicError(
            f"Groups of width {number_text(width)} do not fit `{dimension.name}`.",
            f"Its closed groups run from {number_text(low)} to {number_text(high)}: {dimension.span()}.",
            "Give `breaks`, or first trim it with subarray() or set_age_max().",
        )
    return (low + width * np.arange(round(n) + 1)).round(6)


def _check_breaks(dimension: Dimension, cuts: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> None:
    if dimension.dimtype == "age":
        starts = np.maximum(starts, 0)
    for cut in cuts:
        if not starts[0] <= cut <= ends[-1]:
            raise DemographicError(
                f"The break {number_text(cut)} lies outside `{dimension.name}`.",
                f"It runs from {number_text(starts[0])} to {number_text(ends[-1])}: {dimension.span()}.",
            )
        for i in np.flatnonzero((starts < cut) & (cut < ends)):
            raise DemographicError(
                f"The break {number_text(cut)} cuts through the group {dimension.labels[i]} of `{dimension.name}`.",
                f"That group runs from exact {dimension.dimtype} {number_text(starts[i])} to {number_text(ends[i])}.",
                "Choose breaks that it already has, or split groups with expand_intervals().",
            )


def merge(x: dembase.DemographicArray, merges: Merges, weights: dembase.DemographicArray | None) -> Any:
    """Merge labels along some axes, given each one's group numbers and new dimension (None to remove it)."""
    one_to_one = all(group.max() + 1 == len(group) for group, _ in merges.values())
    if x._find("quantile") and not one_to_one:
        raise DemographicError("Quantiles cannot be aggregated.", "Aggregate the draws, and take quantiles last.")
    if isinstance(x, dembase.Counts) and weights is not None:
        raise DemographicError("Counts are summed, so they take no `weights`.")
    x = with_draws_of(x, weights)
    groups = [merges[axis][0] if axis in merges else None for axis in range(len(x.dims))]
    dimensions = [merges[axis][1] if axis in merges else dimension for axis, dimension in enumerate(x.dimensions)]
    layout = [dimension for dimension in dimensions if dimension is not None]
    if isinstance(x, dembase.Counts) or one_to_one:
        cells = sum_by(x, groups)
    elif weights is None:
        raise DemographicError(
            "Values cannot be aggregated without `weights`.",
            "For rates, pass weights=exposure. If these are counts, read them as Counts.",
        )
    else:
        merged = [axis for axis, (group, _) in merges.items() if group.max() + 1 < len(group)]
        cells = _weighted_mean(x, groups, weights_for(weights, x.dimensions, needed=merged))
    return x._derive(cells.reshape([len(dimension) for dimension in layout]), layout)


def _weighted_mean(x: dembase.DemographicArray, groups: list[np.ndarray | None], weights: np.ndarray) -> np.ndarray:
    spread = np.broadcast_to(weights, x.shape)
    totals_shape = [m if group is None else n for m, n, group in zip(weights.shape, x.shape, groups, strict=True)]
    with np.errstate(divide="ignore", invalid="ignore"):
        # A cell with no weight adds nothing, even where its own rate is 0/0.
        sums = sum_by(x, groups, lambda index, block: np.where(spread[index] == 0, 0, block * spread[index]))
        return sums / sum_groups(np.broadcast_to(weights, totals_shape), groups)
