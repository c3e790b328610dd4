"""Reading and changing metadata."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

import dembase
from dembase import blocks
from dembase.checks import check_number
from dembase.dimension import DIMSCALES, Dimension, check_dimensions, check_options, infer_dimension
from dembase.errors import DemographicError, listing
from dembase.labels.names import PAIR_SUFFIXES, infer_dimtype
from dembase.labels.scale import number_text
from dembase.operations.collapse import collapse_intervals, interval_axis, merge


def rename(x: dembase.DemographicArray, names: Mapping[str, str] | None = None, /, **more: str) -> Any:
    """Rename dimensions, as in `x.rename(year="time")`. Categories and pairs take the role that the name implies."""
    check_options(x.dims, names=names)
    changed = {}
    for old, new in {**(names or {}), **more}.items():
        dimension = x._dimension(old)
        if not isinstance(new, str) or not new or "iteration" in (old, new):
            raise DemographicError(f"`{old}` cannot be renamed {new!r}.")
        if dimension.dimscale == "categories" or infer_dimtype(new) in PAIR_SUFFIXES:
            changed[x._axis(old)] = infer_dimension(new, dimension.labels)
        else:
            changed[x._axis(old)] = dimension.renamed(new), np.arange(len(dimension))
    return _relabelled(x, changed)


def set_dimtypes(x: dembase.DemographicArray, dimtypes: Mapping[str, str]) -> Any:
    """Change the roles of dimensions, by name, and read their labels afresh."""
    check_options(x.dims, dimtypes=dimtypes)
    return _relabelled(
        x,
        {
            x._axis(name): infer_dimension(name, x.labels(name), dimtype)
            for name, dimtype in dimtypes.items()
            if dimtype != x.dimtypes[name]
        },
    )


def set_dimscales(x: dembase.DemographicArray, dimscales: Mapping[str, str]) -> Any:
    """Say, by name, whether ages or times are "points" or "intervals"."""
    check_options(x.dims, dimscales=dimscales)
    return _relabelled(
        x,
        {
            x._axis(name): infer_dimension(name, x.labels(name), x.dimtypes[name], dimscale)
            for name, dimscale in dimscales.items()
            if dimscale != x.dimscales[name]
        },
    )


def _relabelled(x: dembase.DemographicArray, changed: Mapping[int, tuple[Dimension, np.ndarray]]) -> Any:
    layout, orders = list(x.dimensions), [np.arange(n) for n in x.shape]
    for axis, (dimension, positions) in changed.items():
        if len(dimension) < len(positions):
            raise DemographicError(
                f"As {dimension.dimtype}, some labels of `{dimension.name}` mean the same: {layout[axis].span()}.",
                "Merge them with collapse_categories() first.",
            )
        layout[axis], orders[axis] = dimension, np.argsort(positions)
    check_dimensions(layout)
    return x._derive(blocks.select(x._data, orders), layout)


def limits(x: dembase.DemographicArray) -> pd.DataFrame:
    """The first and last labels, with a column for each dimension."""
    return pd.DataFrame({d.name: [d.labels[0], d.labels[-1]] for d in x.dimensions}, index=["first", "last"])


def equals(x: dembase.DemographicArray, other: object) -> bool:
    """Whether the other array has the same class, metadata and cells, whatever the order of dimensions and labels."""
    if not isinstance(other, type(x)) or set(x.dims) != set(other.dims):
        return False
    other = other.transpose(*x.dims)
    orders = []
    for ours, theirs in zip(x.dimensions, other.dimensions, strict=True):
        same_kind = (ours.dimtype, ours.dimscale, ours.limits) == (theirs.dimtype, theirs.dimscale, theirs.limits)
        if not same_kind or set(ours.labels) != set(theirs.labels):
            return False
        orders.append(np.array([theirs.position(label) for label in ours.labels]))
    return np.array_equal(x.to_numpy(), blocks.gather(other._data, orders), equal_nan=True)


def age_min(x: dembase.DemographicArray) -> float:
    """The exact age at which the first age group starts; -inf if it is open."""
    return float(_age(x).starts[0])


def age_max(x: dembase.DemographicArray) -> float:
    """The exact age at which the last age group ends; inf if it is open."""
    return float(_age(x).ends[-1])


def set_age_max(x: dembase.DemographicArray, value: float, *, weights: dembase.DemographicArray | None = None) -> Any:
    """Merge the ages from `value` up into one open group: 90, 91, ..., 100+ become 90+. Values need `weights`.

    A `value` beyond the start of the last group instead sets where that group ends: 50 turns 45+ into 45-49, and inf
    opens it.
    """
    age = _age_groups(x, value)
    if value <= age.starts[-1]:
        x = collapse_intervals(
            x, age.name, breaks=[*age.starts[(age.starts < value) & (age.starts > 0)], value], weights=weights
        )
        age, value = _age(x), np.inf
    return _with_age(x, age.with_intervals(age.starts, [*age.ends[:-1], value]))


def set_age_min(x: dembase.DemographicArray, value: float, *, weights: dembase.DemographicArray | None = None) -> Any:
    """Merge the ages below `value` into one open group: 12, 13 and 14 become <15. Values need `weights`.

    A `value` before the end of the first group instead sets where that group starts: 10 turns <15 into 10-14, and -inf
    opens it.
    """
    age = _age_groups(x, value)
    if value >= age.ends[0]:
        x = collapse_intervals(x, age.name, breaks=[value, *age.starts[age.starts > value]], weights=weights)
        age, value = _age(x), -np.inf
    if -np.inf < value < 0:
        raise DemographicError(f"Ages cannot start at {value}.")
    return _with_age(x, age.with_intervals([value, *age.starts[1:]], age.ends))


def reallocate_to_end_ages(
    x: dembase.DemographicArray, *, min: float = 15, max: float = 50, weights: dembase.DemographicArray | None = None
) -> Any:
    """Add the cells below exact age `min` to the group that starts there, and those from `max` to the one before it.

    This is the usual way to fit births to ages 15-49. Values need `weights`.
    """
    check_number("min", min)
    check_number("max", max)
    age = _age_groups(x, min)
    starts, ends = age.starts, age.ends
    for limit in (min, max):
        for i in np.flatnonzero((starts < limit) & (limit < ends) & np.isfinite(ends - starts)):
            raise DemographicError(f"Exact age {number_text(limit)} cuts through the group {age.labels[i]}.")
    inside = np.flatnonzero((ends > min) & (starts < max))
    if not inside.size or min >= max:
        raise DemographicError(f"No age group lies between {min} and {max}.", f"The groups are {age.span()}.")
    group = np.clip(np.arange(len(age)), inside[0], inside[-1]) - inside[0]
    kept = age.with_intervals(np.maximum(starts[inside], min), np.minimum(ends[inside], max))
    return merge(x, {x._axis(age.name): (group, kept)}, weights)


def _age(x: dembase.DemographicArray) -> Dimension:
    if age := x._find("age"):
        return age
    raise DemographicError(
        "This array has no age dimension.", f"It has {listing(x.dims, 9)}.", "Name the ages with set_dimtypes()."
    )


def _age_groups(x: dembase.DemographicArray, limit: object) -> Dimension:
    if not isinstance(limit, Real) or np.isnan(float(limit)):
        raise DemographicError(f"An exact age must be a number, not {limit!r}.")
    return x.dimensions[interval_axis(x, _age(x).name)]


def _with_age(x: dembase.DemographicArray, age: Dimension) -> Any:
    return x._derive(x._data, [age if dimension.dimtype == "age" else dimension for dimension in x.dimensions])


def _steps(x: dembase.DemographicArray) -> set[float | None]:
    """The steps of ages, times and cohorts. A lone point or open group fits any step."""
    return {d.step for d in x.dimensions if d.is_ordered and (len(d) > 1 or (d.step and d.dimscale == "intervals"))}


def has_regular_age_time(x: dembase.DemographicArray) -> bool:
    """Whether ages, times and cohorts all have one even step, apart from open groups."""
    return len(_steps(x)) <= 1 and None not in _steps(x)


def age_time_step(x: dembase.DemographicArray) -> float:
    """The step that ages, times and cohorts share, in years."""
    steps = _steps(x)
    if len(steps) != 1 or (step := steps.pop()) is None:
        raise DemographicError(
            "Ages and times do not share one even step.",
            *(f"`{d.name}` has {d.span()}." for d in x.dimensions if d.is_ordered),
            "Try collapse_intervals(width=...).",
        )
    return step


def centres(dimension: Dimension) -> np.ndarray:
    """The middle of each interval. An open one is taken to be as wide as its neighbour."""
    starts, ends = dimension.starts, dimension.ends
    widths = (ends - starts)[np.isfinite(ends - starts)]
    if not widths.size:
        raise DemographicError(f"`{dimension.name}` has only open groups, which have no middle: {dimension.span()}.")
    if starts[0] == -np.inf:
        starts[0] = max(ends[0] - widths[0], 0)
    if ends[-1] == np.inf:
        ends[-1] = starts[-1] + widths[-1]
    return (starts + ends) / 2


def midpoints(x: dembase.DemographicArray, *dimensions: str) -> Any:
    """Replace intervals by their middles, in the dimensions named or else in all that have intervals.

    An open group is taken to be as wide as its neighbour. Cohorts, which cannot be points, become plain categories.
    """
    layout = list(x.dimensions)
    for name in dimensions or [d.name for d in x.dimensions if d.dimscale == "intervals"]:
        axis = interval_axis(x, name)
        old = x.dimensions[axis].as_intervals()
        layout[axis] = old.with_points(centres(old))
        if old.dimtype == "cohort":
            layout[axis] = replace(layout[axis], dimtype="state", dimscale=DIMSCALES["state"][0], limits=())
    return x._derive(x._data, layout)
