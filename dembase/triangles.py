"""Lexis triangles under merging. Small triangles do not add up to large ones, but each lies within one of them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dembase.blocks import along
from dembase.dimension import Dimension
from dembase.errors import DemographicError


def merged_triangles(layout: Sequence[Dimension], groups: Sequence[np.ndarray | None]) -> np.ndarray | None:
    """The triangle, by position, that each cell falls in once labels are merged by group number; None if its own.

    An event is in the lower triangle if the person entered their age group during the period, and otherwise in the
    upper. The result broadcasts against the layout. An axis whose group is None is not merged.
    """
    axes = {d.dimtype: axis for axis, d in enumerate(layout)}
    if "triangle" not in axes or "age" not in axes or "cohort" in axes or len(layout[axes["triangle"]]) < 2:
        return None
    age, triangle = layout[axes["age"]], layout[axes["triangle"]]
    time = layout[axes["time"]].as_intervals() if "time" in axes else None
    if age.dimscale != "intervals" or (time and time.dimscale != "intervals"):
        return None

    def shaped(values: np.ndarray, dimtype: str) -> np.ndarray:
        return along(values, axes[dimtype], len(layout))

    starts, ends = np.maximum(age.starts, 0), age.ends
    first_ages = _first_of_group(starts, groups[axes["age"]])
    if time:
        elapsed = shaped(time.starts - _first_of_group(time.starts, groups[axes["time"]]), "time")
        length = shaped(time.ends - time.starts, "time")
    else:
        elapsed, length = np.zeros(1), np.min(ends - starts)
    if not (elapsed > 0).any() and not (first_ages < starts).any():
        return None

    # Each cell's range of ages at the start of its merged period, counted from the start of its merged age group.
    was_upper = shaped(np.array([key == "upper" for key in triangle.keys]), "triangle")
    start, end = (shaped(limits - first_ages, "age") - elapsed for limits in (starts, ends))
    youngest, oldest = np.where(was_upper, start, start - length), np.where(was_upper, end, start)
    if (torn := (youngest < -1e-6) & (oldest > 1e-6)).any():
        raise DemographicError(
            "The Lexis triangles cannot be merged.",
            f"Those of age {age.labels[np.argwhere(torn)[0, axes['age']]]} would each fall partly in a lower triangle "
            "and partly in an upper one.",
            "Try collapse_dimension('triangle') first. To keep triangles, merge ages and periods in one step with "
            "make_compatible(), with an open age group that starts a period's length earlier.",
        )
    return np.where(oldest > 1e-6, triangle.keys.index("upper"), triangle.keys.index("lower"))


def _first_of_group(starts: np.ndarray, group: np.ndarray | None) -> np.ndarray:
    """The start of the group that each interval joins; NaN for one that is left out."""
    if group is None:
        return starts
    _, first, inverse = np.unique(group, return_index=True, return_inverse=True)
    return np.where(group < 0, np.nan, starts[first][inverse])


def moved_between_triangles(cells: np.ndarray, layout: Sequence[Dimension], positions: np.ndarray) -> np.ndarray:
    """The cells, each added into the triangle that `merged_triangles` gives it."""
    axis = [dimension.dimtype for dimension in layout].index("triangle")
    return np.stack([np.where(positions == i, cells, 0).sum(axis) for i in range(2)], axis)
