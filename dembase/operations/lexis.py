"""Rotating between age, time and cohort, any two of which fix the third."""

from __future__ import annotations

from typing import Any

import numpy as np

import dembase
from dembase.checks import check_choice
from dembase.dimension import Dimension, check_dimensions
from dembase.errors import DemographicError, listing

# time - age - cohort, each at the start of its interval, is 0 in a lower triangle and one step in an upper one.
_SIGNS = {"time": 1, "age": -1, "cohort": -1}


def rotate_age_time(x: dembase.DemographicArray, to: str, *, name: str | None = None) -> Any:
    """Switch between the layouts "age-time", "age-cohort" and "time-cohort". `name` names the new dimension.

    Events need Lexis triangles; a population needs points in time. Cells outside the original data are missing.
    """
    check_choice("to", to, ("age-time", "age-cohort", "time-cohort"))
    present = {dimension.dimtype: dimension for dimension in x.dimensions if dimension.is_ordered}
    if len(present) != 2:
        raise DemographicError(
            "Rotating needs exactly two of age, time and cohort.", f"This array has {listing(present) or 'none'}."
        )
    if set(present) == set(to.split("-")):
        return x
    triangle = x._find("triangle")
    present = {role: dimension.as_intervals() if triangle else dimension for role, dimension in present.items()}
    (new_role,) = set(_SIGNS) - set(present)
    kept, gone = sorted(present.values(), key=lambda dimension: dimension.dimtype not in to.split("-"))
    upper = _upper(kept, gone, triangle)
    step = x._build(x._data, [present.get(d.dimtype, d) for d in x.dimensions]).age_time_step()

    axes = [x._axis(dimension.name) for dimension in (kept, gone, *filter(None, [triangle]))]
    cells = np.moveaxis(x.to_numpy(), axes, range(len(axes)))
    cells = cells if triangle else cells[:, :, None]
    i, j, k = np.indices(cells.shape[:3]).reshape(3, -1)
    known = _SIGNS[kept.dimtype] * kept.starts[i] + _SIGNS[gone.dimtype] * gone.starts[j]
    starts, cells = (step * upper[k] - known) * _SIGNS[new_role], cells[i, j, k]
    flat = cells.reshape(len(cells), -1)
    unborn = (starts < -1e-6) & (new_role == "age")
    if np.any(np.nan_to_num(flat[unborn]) != 0):
        raise DemographicError(
            "Some cohorts have cells from before they were born.", "Check the labels of the cohorts."
        )
    used = ~unborn & ~np.isnan(flat).all(axis=1)
    if not used.any():
        raise DemographicError("There is nothing to rotate, since every cell is missing.")
    low = starts[used].min()
    places = np.round((starts[used] - low) / step).astype(int)
    rotated = np.full((len(kept), places.max() + 1, len(upper), *cells.shape[1:]), np.nan)
    rotated[i[used], places, k[used]] = cells[used]

    grid = (low + step * np.arange(places.max() + 2)).round(9)
    notation = "plain" if new_role == "age" else (present.get("time") or present["cohort"]).notation
    new = Dimension(name or new_role, new_role, "intervals", (), (), notation).with_intervals(grid[:-1], grid[1:])
    layout = [{kept.name: kept, gone.name: new}.get(dimension.name, dimension) for dimension in x.dimensions]
    check_dimensions(layout)
    return x._derive(np.moveaxis(rotated if triangle else rotated[:, :, 0], range(len(axes)), axes), layout)


def _upper(a: Dimension, b: Dimension, triangle: Dimension | None) -> np.ndarray:
    """For each triangle (or for the cells, without triangles), whether it belongs to the older of two cohorts."""
    for dimension in (a, b):
        if not np.isfinite(dimension.limits).all():
            raise DemographicError(
                f"`{dimension.name}` has an open group, which cannot be rotated: {dimension.span()}.",
                "Leave it out with subarray(), or close an age group with set_age_max() or set_age_min().",
            )
    scales = sorted(dimension.dimscale for dimension in (a, b))
    if triangle and scales == ["intervals", "intervals"]:
        return np.array([key == "upper" for key in triangle.keys])
    if not triangle and scales == ["intervals", "points"]:
        return np.array([any(d.dimtype == "time" and d.dimscale == "points" for d in (a, b))])
    raise DemographicError(
        "Rotating needs intervals with Lexis triangles, or else points in one dimension.",
        f"`{a.name}` has {a.dimscale} and `{b.name}` has {b.dimscale}, {'with' if triangle else 'without'} triangles.",
        "For a population, say that its times are points with set_dimscales().",
    )
