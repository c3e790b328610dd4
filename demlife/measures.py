"""Life expectancy, and the measures built on it."""

from typing import Any

import numpy as np

from dembase import DemographicError, Values
from dembase.align import describe_cells, pair_dimensions
from dembase.labels.scale import number_text
from dembase.operations.compatible import repeated_to, with_draws_of
from demlife import kernels
from demlife.ax import Array
from demlife.schedule import AxRows, Schedule
from demlife.table import LifeTable


def life_expectancy(rates_or_table: Values | LifeTable, age: float = 0, *, until: float | None = None) -> Any:
    """The mean years left to those who reach an exact age, which must start an age group.

    With `until`, it is the partial life expectancy: the years lived between the two ages. The result is Values without
    the age dimension, draw by draw, or a float if no dimension is left. Rates get the defaults of `LifeTable`.
    """
    schedule = _schedule(rates_or_table)
    rows = _rows(schedule, age, until)
    return schedule.map(lambda mx, ax: kernels.expectancy(mx[rows], ax[rows], schedule.widths[rows]), None, rows=rows)


def healthy_life_expectancy(
    rates_or_table: Values | LifeTable, prevalence: Values, age: float = 0, *, until: float | None = None
) -> Any:
    """The mean years left in good health, by Sullivan's method.

    `prevalence` is the proportion in *poor* health at each age. It may have wider age groups and fewer dimensions
    than the table, and draws of its own, and it need cover only the ages from `age` to `until`.
    """
    if not isinstance(prevalence, Values):
        raise DemographicError(f"`prevalence` must be Values, not {type(prevalence).__name__}.")
    schedule = _table(rates_or_table, prevalence)._schedule
    rows = _rows(schedule, age, until)
    layout = list(schedule.rates.dimensions)
    layout[schedule.axis] = schedule.age.take(range(len(schedule.age))[rows])
    unhealthy = repeated_to(prevalence, layout, names=("prevalence", "the table"))
    if (wrong := ~((unhealthy >= 0) & (unhealthy <= 1))).any():
        raise DemographicError(
            "`prevalence` must be a proportion between 0 and 1.",
            f"Found {describe_cells(layout, wrong, unhealthy)}.",
            "Divide percentages by 100, and fill any missing cells.",
        )

    def healthy_years(mx: Array, ax_rows: AxRows, unhealthy: Array) -> Array:
        mx, ax, widths = mx[rows], schedule.full_ax(mx, ax_rows)[rows], schedule.widths[rows]
        years = (1 - unhealthy) * kernels.years_lived(mx, ax, widths)
        return kernels.remaining(years, kernels.death_probability(mx, ax, widths))[0]

    return schedule.map(healthy_years, None, unhealthy)


def decompose_life_expectancy(
    first: Values | LifeTable, second: Values | LifeTable, age: float = 0, *, until: float | None = None
) -> Values:
    """Each age group's part in the life expectancy of `second` less that of `first`, by Arriaga's method.

    The parts add up to the difference, draw by draw. Both need the same age groups; a dimension that only one has is
    kept, so many tables can be compared with one standard.
    """
    before, after = _table(first), _table(second)
    if before._schedule.breaks.tolist() != after._schedule.breaks.tolist():
        raise DemographicError(
            "The two tables must have the same age groups.",
            f"The first has {before._schedule.age.span()}, and the second {after._schedule.age.span()}.",
            "Try LifeTable(...).collapse_intervals(breaks=...) to reach breaks that both have.",
        )
    schedule = before._schedule
    rows = _rows(schedule, age, until)
    layout = list(before.mx.dimensions)
    for dimension, axis in zip(after.mx.dimensions, pair_dimensions(layout, after.mx.dimensions), strict=True):
        if axis is None:
            layout.append(dimension)
        elif len(dimension) != len(layout[axis]) and dimension.dimtype != "iteration":
            raise DemographicError(
                f"The two tables have different labels for `{dimension.name}`.",
                f"The first has {layout[axis].span()}, and the second {dimension.span()}.",
                "Select the same labels from both with subarray().",
            )

    def years_and_qx(table: LifeTable, names: tuple[str, str]) -> tuple[Array, Array]:
        years, qx = (repeated_to(column, layout, names=names) for column in (table._column(table._years), table.qx))
        return np.moveaxis(years, schedule.axis, 0)[rows], np.moveaxis(qx, schedule.axis, 0)[rows]

    (years1, q1), (years2, q2) = years_and_qx(before, ("first", "second")), years_and_qx(after, ("second", "first"))
    e2 = kernels.remaining(years2, q2)
    next_e2 = np.concatenate([e2[1:], np.zeros_like(e2[:1])])
    # The years gained within the group, and those that its extra survivors go on to live.
    parts = kernels.survivors(q1) * (years2 - years1 + (q1 - q2) * next_e2)
    layout[schedule.axis] = schedule.age.take(range(len(schedule.age))[rows])
    return Values._build(np.moveaxis(parts, 0, schedule.axis), layout)


def _schedule(rates_or_table: Values | LifeTable) -> Schedule:
    if isinstance(rates_or_table, LifeTable):
        return rates_or_table._schedule
    return Schedule(rates_or_table, None, "coale-demeny", None)


def _table(rates_or_table: Values | LifeTable, draws_from: Values | None = None) -> LifeTable:
    table = rates_or_table if isinstance(rates_or_table, LifeTable) else LifeTable(rates_or_table)
    rates = with_draws_of(table.mx, draws_from)
    return table if rates is table.mx else LifeTable(rates, table.ax)


def _rows(schedule: Schedule, age: float, until: float | None) -> slice:
    first = schedule.row_at(age)
    if until is None or until == np.inf:
        schedule.require_open("Life expectancy")
        return slice(first, None)
    stop = schedule.row_at(until, "until", may_end=True)
    if stop <= first:
        raise DemographicError(
            f"`until` must be above `age`, but they are {number_text(until)} and {number_text(age)}."
        )
    return slice(first, stop)
