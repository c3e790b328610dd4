"""The grid of ages and times that links populations to the events between them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

import dembase
from dembase.checks import check_choice
from dembase.dimension import Dimension
from dembase.errors import DemographicError, suggestion
from dembase.labels.categories import category_key
from dembase.labels.times import PARTS_OF_YEAR

TRIANGLES = Dimension("triangle", "triangle", "triangles", ("Lower", "Upper"))


def time_points(population: dembase.Counts, name: str, *, at_least: int = 2) -> Dimension:
    """The times of a population, as points."""
    time = population._find("time")
    if time is None:
        raise DemographicError(
            f"There is no time dimension in {name}.",
            f"Its dimensions are {', '.join(population.dims)}.",
            "If one of them is time, say so with dimtypes={name: 'time'}.",
        )
    if time.dimscale == "intervals":
        raise DemographicError(
            f"`{time.name}` in {name} must be points in time, not periods.",
            f"It has {time.span()}.",
            f"If these are points, read them with dimscales={{{time.name!r}: 'points'}}.",
        )
    if len(time) < at_least:
        raise DemographicError(f"At least two times are needed in {name}.", f"`{time.name}` has only {time.span()}.")
    return time.as_points()


def periods_between(points: Dimension, period_label: str) -> Dimension:
    """The periods between points. From 2000 to 2005 is "2001-2005", or "2000-2004" if labelled by their start."""
    check_choice("period_label", period_label, ("end", "start"))
    times = points.starts
    if points.notation == "date" and _are_whole(np.diff(times)):
        # Dates settle the calendar: a year is named for its last day, or for its first.
        points = replace(points, notation="plain")
        times = (np.ceil if period_label == "end" else np.floor)(times.round(6)) - 1
    elif points.notation == "date":
        points = replace(points, notation="month")
    elif period_label == "start" and _are_whole(times) and points.notation not in PARTS_OF_YEAR:
        times = times - 1
    return points.with_intervals(times[:-1], times[1:])


def dominant_position(sex: Dimension, dominant: str) -> int:
    """Where the sex whose exposure gives rise to births is."""
    key = category_key("sex", str(dominant))
    if key not in sex.keys:
        raise DemographicError(
            f"The population has no sex {dominant!r}, to which births are attributed.",
            suggestion(str(dominant), sex.labels),
            "Name the parents' sex with `dominant`.",
        )
    return sex.keys.index(key)


def _are_whole(numbers: np.ndarray) -> bool:
    return np.allclose(numbers, numbers.round(), rtol=0, atol=1e-6)
