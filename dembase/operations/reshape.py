"""Joining and extending arrays."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import dembase
from dembase import blocks
from dembase.align import containing, pair_dimensions
from dembase.checks import as_list, check_array, check_choice, check_count, check_number
from dembase.dimension import Dimension, check_dimensions, distinct_dimension
from dembase.errors import DemographicError, listing
from dembase.operations.compatible import repeated_to, with_draws_of
from dembase.operations.metadata import centres


def dbind(*arrays: dembase.DemographicArray, along: str, **named: dembase.DemographicArray) -> Any:
    """Join arrays along a dimension that they have, or, given by label, along a new one.

    `dbind(past, future, along="time")`; `dbind(Female=women, Male=men, along="sex")`. The other dimensions must have
    the same labels, in any order. An array without draws is repeated over those of the others.
    """
    if bool(arrays) == bool(named):
        raise DemographicError("Give the arrays either all by position, or all by label for a new dimension.")
    parts = [*arrays, *named.values()]
    for i, part in enumerate(parts, 1):
        check_array(f"array {i}", part)
    if len({type(part) for part in parts}) > 1:
        raise DemographicError("Cannot join Counts with Values.", "Convert with to_counts() or to_values().")
    if named:
        parts = [add_dimension(part, along, [label]) for label, part in named.items()]
    elif along not in parts[0].dims and along not in parts[0].dimtypes.values():
        raise DemographicError(
            f"There is no dimension `{along}` to join along.",
            f"The first array has {listing(parts[0].dims, 9)}.",
            f"For a new dimension, give each array's label: dbind(A=x, B=y, along={along!r}).",
        )
    if along != "iteration":
        parts = [reduce(with_draws_of, parts, part) for part in parts]
    axis = parts[0]._axis(along)
    pieces, cells = zip(*(_lined_up(part, parts[0], axis, i) for i, part in enumerate(parts, 1)), strict=True)
    joined, order = distinct_dimension(along, list(named)) if named else _joined(pieces)
    for part in parts[1:]:
        part._note_lost_subtotals()
    data = np.concatenate(cells, axis)
    data = data if np.all(np.diff(order) == 1) else data.take(order, axis)
    return parts[0]._derive(data, _with(parts[0], axis, joined))


def _with(x: dembase.DemographicArray, axis: int, dimension: Dimension) -> list[Dimension]:
    return [*x.dimensions[:axis], dimension, *x.dimensions[axis + 1 :]]


def _lined_up(
    x: dembase.DemographicArray, first: dembase.DemographicArray, along: int, number: int
) -> tuple[Dimension, np.ndarray]:
    """An array's dimension for joining, and its cells with the other dimensions arranged as in the first array."""
    axes = [axis for axis in pair_dimensions(x.dimensions, first.dimensions) if axis is not None]
    if not len(axes) == len(x.dims) == len(first.dims):
        raise DemographicError(
            "The arrays to be joined have different dimensions.",
            f"Array 1 has {listing(first.dims, 9)}, but array {number} has {listing(x.dims, 9)}.",
        )
    names, orders = ("array 1", f"array {number}"), []
    for i, (wanted, axis) in enumerate(zip(first.dimensions, axes, strict=True)):
        own = x.dimensions[axis]
        orders.append(np.arange(len(own)) if i == along else containing(wanted, own, None, names))
        if i != along and (orders[-1].min() < 0 or containing(own, wanted, None, names[::-1]).min() < 0):
            differing = [
                label for label in wanted.labels + own.labels if (label in own.labels) != (label in wanted.labels)
            ]
            raise DemographicError(
                f"The arrays to be joined differ along `{wanted.name}`.",
                f"Only one of array 1 and array {number} has {listing(differing)}.",
                "Try subarray() or make_compatible() first.",
            )
    return x.dimensions[axes[along]], blocks.take(x.to_numpy().transpose(axes), orders)


def _joined(pieces: Sequence[Dimension]) -> tuple[Dimension, np.ndarray]:
    """One dimension with the labels of all the pieces, and the order that sorts their cells to match it."""
    first, labels = pieces[0], [label for piece in pieces for label in piece.labels]
    if first.dimtype == "iteration":
        return Dimension.iterations(len(labels)), np.arange(len(labels))
    scales, notations = {piece.dimscale for piece in pieces} - {"undecided"}, {piece.notation for piece in pieces}
    if len(scales) <= 1 and "exact" not in notations:
        return distinct_dimension(first.name, labels, first.dimtype, min(scales, default=None))
    if len(scales) > 1 or not notations <= {"plain", "exact"}:
        raise DemographicError(
            f"The arrays' labels for `{first.name}` are of different kinds.",
            *(f"{piece.dimscale}: {piece.span()}" for piece in pieces[:4]),
        )
    if notations != {"exact"}:
        return distinct_dimension(first.name, labels, first.dimtype, "intervals")
    # Read afresh, "2000-2005" and "2010-2015" would no longer be known to lie between exact times.
    starts, ends = np.concatenate([piece.limits for piece in pieces]).T
    order = np.argsort(starts)
    for i in np.flatnonzero(starts[order][1:] < ends[order][:-1] - 1e-6):
        raise DemographicError(
            f"The arrays overlap along `{first.name}`: {labels[order[i]]} and {labels[order[i + 1]]}."
        )
    return first.with_intervals(starts[order], ends[order]), order


def add_dimension(
    x: dembase.DemographicArray,
    name: str,
    labels: Iterable[object],
    *,
    scale: ArrayLike = 1,
    dimtype: str | None = None,
    dimscale: str | None = None,
) -> Any:
    """Repeat the cells over a new dimension, times `scale`: one number, or one for each label.

    Counts are repeated too, not shared out, unless the scales add up to 1.
    """
    dimension, order = distinct_dimension(name, as_list(labels), dimtype, dimscale)
    axis = len(x.dims) - x._has_draws
    layout = [*x.dimensions[:axis], dimension, *x.dimensions[axis:]]
    check_dimensions(layout)
    try:
        scales = np.broadcast_to(np.asarray(scale, dtype=float), order.shape)[order]
    except (TypeError, ValueError):
        raise DemographicError(f"`scale` must be one number, or one for each of the {len(order)} labels.") from None
    return x._derive(np.expand_dims(x.to_numpy(), axis) * blocks.along(scales, axis, len(layout)), layout)


def ordered_axis(x: dembase.DemographicArray, along: str | None) -> int:
    """The axis of the named age, time or cohort dimension; by default time, or else age, or else cohort."""
    dimension = (x._find("time") or x._find("age") or x._find("cohort")) if along is None else x._dimension(along)
    if dimension is None or not dimension.is_ordered:
        raise DemographicError(
            "`along` must be an age, time or cohort dimension.",
            f"This array has {listing((f'{d.name} ({d.dimtype})' for d in x.dimensions), 9)}.",
        )
    return x._axis(dimension.name)


def extrapolate(
    x: dembase.DemographicArray,
    along: str | None = None,
    *,
    labels: Iterable[object] | None = None,
    n: int | None = None,
    growth: float | dembase.Values = 0,
    type: str = "exponential",
) -> Any:
    """Extend an array along time (or `along`), by `n` steps or to new `labels` before or after the present ones.

    The outermost cells change by `growth` a year: a rate if `type` is "exponential", or an amount if it is "linear".
    With "missing", the new cells are missing.
    """
    check_choice("type", type, ("exponential", "linear", "missing"))
    if (labels is None) == (n is None):
        raise DemographicError("Give either `labels` or `n`.")
    x = with_draws_of(x, growth)
    axis = ordered_axis(x, along)
    old = x.dimensions[axis]
    if n is not None:
        check_count("n", n)
        whole, order = _joined([old, old.following(n)])
    else:
        whole, order = _extended(old, as_list(labels))
    kept = np.flatnonzero(order < len(old))
    if kept[-1] - kept[0] + 1 > len(old):
        raise DemographicError(
            f"Some of the new labels lie between the present ones of `{old.name}`.", "Try fill_gaps() for those."
        )
    if type == "missing":
        return x._derive(blocks.scatter(x.to_numpy(), axis, kept, len(whole), np.nan), _with(x, axis, whole))
    nearest = np.clip(np.arange(len(whole)), kept[0], kept[-1])
    years = blocks.along(centres(whole) - centres(whole)[nearest], axis, len(x.dims))
    rate: Any = growth
    if isinstance(growth, dembase.DemographicArray):
        others = [dimension for dimension in x.dimensions if dimension is not old]
        rate = np.expand_dims(repeated_to(growth, others, None, ("growth", "x")), axis)
    else:
        check_number("growth", growth)
    cells = x.to_numpy().take(nearest - kept[0], axis)
    if type == "exponential" and np.any(rate <= -1):
        raise DemographicError("Exponential `growth` must be above -1.", "For a fall of 2% a year, pass growth=-0.02.")
    grown = cells * (1 + rate) ** years if type == "exponential" else cells + rate * years
    return x._derive(np.where(years == 0, cells, grown), _with(x, axis, whole))


def _extended(old: Dimension, labels: Sequence[object]) -> tuple[Dimension, np.ndarray]:
    """A dimension with more labels, read as its own are, and the order that sorts old and new labels to match it."""
    scale = old.dimscale if old.dimscale != "undecided" else None
    whole, order = distinct_dimension(old.name, [*old.labels, *labels], old.dimtype, scale)
    if (old.notation, whole.notation) == ("exact", "plain") and np.all(whole.ends - whole.starts > 1):
        whole = old.with_intervals(whole.starts + 1, whole.ends)
    if not set(old.limits) <= set(whole.limits):
        raise DemographicError(
            f"The new labels would change the meaning of those that `{old.name}` has.",
            f"It has {old.span()}, and the new ones are {listing(labels)}.",
        )
    return whole, order


def growth(x: dembase.DemographicArray, along: str | None = None, *, type: str = "exponential") -> Any:
    """The mean change a year from the first time (or label of `along`) to the last, for each of the other cells.

    It is a rate, compounded yearly, if `type` is "exponential", and an amount if it is "linear".
    """
    check_choice("type", type, ("exponential", "linear"))
    axis = ordered_axis(x, along)
    dimension = x.dimensions[axis]
    if len(dimension) < 2:
        raise DemographicError(f"Growth needs two or more labels of `{dimension.name}`, not only {dimension.span()}.")
    if x._find("quantile"):
        raise DemographicError("The growth of a quantile is not a quantile of growth.", "Use the draws instead.")
    years = np.ptp(centres(dimension))
    ends = [np.array([0, n - 1]) if other == axis else np.arange(n) for other, n in enumerate(x.shape)]
    first, last = np.moveaxis(blocks.gather(x._data, ends), axis, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        change = (last / first) ** (1 / years) - 1 if type == "exponential" else (last - first) / years
    return x.to_values()._derive(np.asarray(change), [d for d in x.dimensions if d is not dimension])


def fill_gaps(
    x: dembase.DemographicArray, along: str | None = None, *, step: float | None = None, fill: float = np.nan
) -> Any:
    """Add the times (or labels of `along`) that are absent between the first and the last, as missing cells.

    `step` defaults to the width of the intervals, or the longest step on which all the points lie.
    """
    axis = ordered_axis(x, along)
    old = x.dimensions[axis]
    if step is not None:
        check_number("step", step, positive=True)
    elif not old.has_gaps:
        return x
    if old.notation == "date":
        raise DemographicError(f"Cannot fill the gaps between the dates of `{old.name}`.", "Use years or months.")
    if old.dimscale == "intervals":
        whole = _without_gaps(old, step)
    else:
        twelfths = np.round((old.starts - old.starts[0]) * 12).astype(int)
        step = step or max(np.gcd.reduce(twelfths), 1) / 12
        whole = old.with_points(_grid(old, old.starts[0], old.starts[-1], step))
        whole = replace(whole, dimscale="undecided") if old.dimscale == "undecided" and step % 1 == 0 else whole
    places = containing(old, whole, None, ("x", "the result"))
    if places.min() < 0:
        raise _uneven(old, step)
    return x._derive(blocks.scatter(x.to_numpy(), axis, places, len(whole), fill), _with(x, axis, whole))


def _without_gaps(old: Dimension, step: float | None) -> Dimension:
    limits = [old.limits[0]]
    for start, end in old.limits[1:]:
        width = step or min(end - start, limits[-1][1] - limits[-1][0])
        breaks = _grid(old, limits[-1][1], start, width)
        limits += [*zip(breaks[:-1], breaks[1:], strict=True), (start, end)]
    return old.with_intervals(*np.transpose(limits))


def _grid(dimension: Dimension, low: float, high: float, step: float) -> np.ndarray:
    n = (high - low) / step
    if abs(n - round(n)) > 1e-5 or n > 1e6 or (high - low > 1e-6 and n < 0.5):
        raise _uneven(dimension, step)
    return np.linspace(low, high, round(n) + 1)


def _uneven(dimension: Dimension, step: float | None) -> DemographicError:
    return DemographicError(
        f"Steps of {step:g} do not fill the gaps in `{dimension.name}`: {dimension.span()}.",
        "Give a `step` that does, or treat the labels as plain categories with set_dimtypes().",
    )
