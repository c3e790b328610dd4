"""Person-years from populations, and the total fertility rate."""

from __future__ import annotations

from typing import Any

import numpy as np

import dembase
from dembase.accounts.lexis import TRIANGLES, dominant_position, periods_between, time_points
from dembase.align import Layout, pair_dimensions
from dembase.checks import check_choice, check_number
from dembase.dimension import Dimension
from dembase.errors import DemographicError
from dembase.labels.scale import number_text
from dembase.operations.compatible import sum_by, summed_to

SEX_RATIO_AT_BIRTH = 1.05
CHILDBEARING_AGES = (15, 50)


def exposure(
    population: dembase.Counts, *, triangles: bool = False, open_triangles: str = "weighted", period_label: str = "end"
) -> dembase.Counts:
    """Person-years lived in each period: its length times the mean of the populations at its start and end.

    The period between points 2000 and 2001 is called "2001", or "2000" with `period_label="start"`, which suits
    populations on 1 January. With `triangles`, the start's half goes to the upper Lexis triangle and the end's half to
    the lower; in the open age group the upper gets two thirds of the whole, unless `open_triangles="standard"`.
    """
    check_choice("open_triangles", open_triangles, ("weighted", "standard"))
    time = time_points(population, "the population")
    for dimtype in ("triangle", "quantile"):
        if found := population._find(dimtype):
            raise DemographicError(f"Exposure cannot be made from a population with the dimension `{found.name}`.")
    axis = population.dims.index(time.name)
    layout = list(population.dimensions)
    layout[axis] = periods_between(time, period_label)
    cells = np.moveaxis(population.to_numpy(), axis, -1)
    half_steps = np.diff(time.starts) / 2
    upper, lower = (np.moveaxis(part * half_steps, -1, axis) for part in (cells[..., :-1], cells[..., 1:]))
    if not triangles:
        return population._derive(lower + upper, layout)

    age = population._find("age")
    if age is None or age.dimscale != "intervals" or age.step is None or not np.allclose(2 * half_steps, age.step):
        raise DemographicError(
            "Lexis triangles need age groups as wide as the periods are long.",
            f"The population has {f'ages {age.span()}' if age else 'no ages'} and times {time.span()}.",
            "Try collapse_intervals() on age, or subarray() on time.",
        )
    age_axis = population.dims.index(age.name)
    if open_triangles == "weighted" and age.ends[-1] == np.inf:
        oldest = (slice(None),) * age_axis + (-1,)
        third = (lower[oldest] + upper[oldest]) / 3
        lower[oldest], upper[oldest] = third, 2 * third
    layout.insert(age_axis + 1, TRIANGLES)
    return population._derive(np.stack([lower, upper], axis=age_axis + 1), layout)


def exposure_births(
    population: dembase.Counts,
    births: dembase.Counts | dembase.Values | None = None,
    *,
    triangles: bool | None = None,
    dominant: str = "Female",
    period_label: str = "end",
) -> dembase.Counts:
    """Person-years lived by the `dominant` sex, in the layout of `births`.

    They are repeated, not split, over the child's sex and any `_child` dimension. Births without age get the
    person-years at ages 15 to 49. Without `births`, the result has those ages and the population's other dimensions.
    By default it has Lexis triangles if `births` has.
    """
    if births is not None and not isinstance(births, dembase.Counts | dembase.Values):
        raise DemographicError(f"`births` must be Counts, not {type(births).__name__}.")
    by_triangle = births is not None and births._find("triangle") is not None
    years = exposure(population, triangles=by_triangle or bool(triangles), period_label=period_label)
    if sex := years._find("sex"):
        years = years.subarray(**{sex.name: sex.labels[dominant_position(sex, dominant)]})
    age = years._find("age")
    if age and (births is None or births._find("age") is None):
        years = years.subarray(**{age.name: [age.labels[row] for row in childbearing_rows(age)]})
    layout = [d for d in (population if births is None else births).dimensions if d.dimtype != "iteration"]
    if births is None:
        layout = [d if d.dimtype == "sex" else years._dimension(d.name) for d in layout]
    if triangles is False:
        layout = [dimension for dimension in layout if dimension.dimtype != "triangle"]
    elif triangles and not by_triangle:
        layout.append(TRIANGLES)
    layout += [dimension for dimension in years.dimensions if dimension.dimtype == "iteration"]
    _check_mothers_ages(layout)

    repeated = [axis for axis, dimension in enumerate(layout) if dimension.dimtype in ("sex", "child")]
    parents = [unpaired(d) if d.dimtype == "parent" else d for axis, d in enumerate(layout) if axis not in repeated]
    absent = [i for i, axis in enumerate(pair_dimensions(years.dimensions, parents)) if axis is None]
    if absent:
        raise DemographicError(
            f"`births` has the dimension `{parents[absent[0]].name}`, which the population lacks.",
            f"The population has {', '.join(population.dims)}.",
            f"Try births.collapse_dimension({parents[absent[0]].name!r}), or rename() to give both the same name.",
        )
    cells = np.expand_dims(summed_to(years, parents, names=("exposure", "births")), repeated)
    return dembase.Counts._build(np.broadcast_to(cells, [len(dimension) for dimension in layout]), layout)


def tfr(rates: dembase.Values) -> Any:
    """The total fertility rate: rate times width, summed over age, the child's sex and any `_child` dimension.

    Each Lexis triangle counts for half its age group's width. The result is a float if no dimension is left.
    """
    age = rates._find("age")
    if age is None or age.dimscale != "intervals" or age.has_gaps:
        raise DemographicError(
            "The total fertility rate needs rates by age group, with no gaps.",
            f"`{age.name}` has {age.dimscale}: {age.span()}." if age else f"These have {', '.join(rates.dims)}.",
        )
    if rates._find("quantile"):
        raise DemographicError("Quantiles cannot be added up.", "Take tfr() of the draws, and quantiles last.")
    _check_mothers_ages([age])
    triangle = rates._find("triangle")
    if triangle and len(triangle) != 2:
        raise DemographicError("The total fertility rate needs both Lexis triangles.", f"Found {triangle.span()}.")
    axis = rates.dims.index(age.name)
    widths = (age.ends - age.starts).reshape(-1, *[1] * (len(rates.dims) - axis - 1)) / (2 if triangle else 1)
    summed = [dimension.dimtype in ("age", "triangle", "sex", "child") for dimension in rates.dimensions]
    groups = [np.zeros(n, dtype=np.intp) if gone else None for n, gone in zip(rates.shape, summed, strict=True)]
    cells = sum_by(rates, groups, lambda index, block: block * widths)
    layout = [dimension for dimension, gone in zip(rates.dimensions, summed, strict=True) if not gone]
    layout = [unpaired(dimension) if dimension.dimtype == "parent" else dimension for dimension in layout]
    return rates._derive(cells.reshape([len(dimension) for dimension in layout]), layout)


def unpaired(dimension: Dimension) -> Dimension:
    """One of a pair, such as `region_orig`, as the plain dimension `region`."""
    return Dimension(dimension.base_name, "state", "categories", dimension.labels)


def childbearing_rows(age: Dimension) -> list[int]:
    """The age groups that overlap ages 15 to 49."""
    youngest, oldest = CHILDBEARING_AGES
    rows = np.flatnonzero((age.ends > youngest) & (age.starts < oldest)).tolist()
    if not rows:
        raise DemographicError(
            f"The population has nobody of childbearing age ({youngest} to {oldest - 1}).",
            f"Its ages are {age.span()}.",
            "Give births by the age of the parent.",
        )
    return rows


def check_sex_ratio(sex_ratio: float) -> None:
    """Refuse a ratio of males to females that is not positive, or that is given for each 100 females."""
    check_number("sex_ratio", sex_ratio, positive=True)
    if sex_ratio > 20:
        raise DemographicError(
            f"`sex_ratio` is males for each female, so it cannot be {number_text(sex_ratio)}.",
            f"Try sex_ratio={number_text(sex_ratio / 100)}.",
        )


def _check_mothers_ages(layout: Layout) -> None:
    """An open group of parents has no width, and would take in children or the very old as if they were at risk."""
    for age in layout:
        if age.dimtype == "age" and not np.isfinite(age.limits).all():
            raise DemographicError(
                "The parents' age groups must be closed at both ends.",
                f"`{age.name}` has {age.span()}.",
                "Try reallocate_to_end_ages() on the births, or close the groups with set_age_min() and set_age_max().",
            )
