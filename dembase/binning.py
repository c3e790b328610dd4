"""Turning ages, times and dates in individual records into labels."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from dembase.checks import as_list, check_count, checked_breaks
from dembase.concordance import Concordance
from dembase.dimension import Dimension, infer_dimension
from dembase.errors import DemographicError, listing
from dembase.labels.scale import number_text

_MONTHS_IN = {"month": 1, "quarter": 3}


def clean_age_group(labels: Iterable[object]) -> pd.Categorical:
    """Age labels in standard form, such as "5-9" for "5 to 9 years". Missing ones stay missing."""
    codes, distinct = pd.factorize(pd.Series(as_list(labels), dtype=object))
    age, positions = infer_dimension("age", distinct, "age")
    return _labelled(np.where(codes < 0, -1, positions[codes]), age)


def clean_age_group_conc(labels: Iterable[object]) -> Concordance:
    """The Concordance from these age labels to their standard forms."""
    distinct = pd.Series(as_list(labels), dtype=object).dropna().unique()
    return Concordance(dict(zip(distinct, clean_age_group(distinct), strict=True)), source="old", target="new")


def age_to_age_group(
    age: Iterable[float],
    *,
    breaks: Iterable[float] = range(0, 101, 5),
    first_open: bool = False,
    last_open: bool = True,
) -> pd.Categorical:
    """The age group of each exact age or age in completed years."""
    ages = _numbers("age", age)
    if np.any(ages < 0):
        raise DemographicError(f"Ages cannot be negative: {listing(map(number_text, np.unique(ages[ages < 0])))}.")
    return _binned("age", ages, breaks, first_open, last_open)


def time_to_period(
    time: Iterable[float], *, breaks: Iterable[float], first_open: bool = False, last_open: bool = False
) -> pd.Categorical:
    """The period of each year or exact time. Breaks 2000 and 2005 put the years 2001 to 2005 in "2001-2005"."""
    return _binned("time", _numbers("time", time), breaks, first_open, last_open)


def dates_to_age_groups(
    date: Iterable[Any], dob: Iterable[Any], *, step: int | str = 1, last_open: float | None = 100
) -> pd.Categorical:
    """The age group on each date of someone born on `dob`. The group that starts at `last_open` is open.

    `step` is a number of years, "quarter" or "month". A birthday on 29 February falls on 1 March in other years.
    """
    months, groups = _step_months(step), _completed_months(date, dob) // _step_months(step)
    if last_open is None:
        n = int(np.nanmax(groups, initial=0)) + 1
    elif last_open > 0 and last_open * 12 % months == 0:
        n = int(last_open * 12 // months)
    else:
        raise DemographicError(f"`last_open` must be a multiple of `step`, or None, not {last_open!r}.")
    breaks = np.arange(n + 1) * months / 12
    return _binned("age", groups * months / 12, breaks, False, last_open is not None)


def dates_to_periods(
    date: Iterable[Any], *, step: int | str = 1, month_start: int = 1, origin: int = 2000
) -> pd.Categorical:
    """The period of each date. `step` is a number of years, "quarter" or "month".

    Years start in month `month_start` and are named by the year in which they end. Longer periods are laid out so that
    one ends with the year `origin`.
    """
    return _periods("time", _dates("date", date), step, month_start, origin)


def dates_to_cohorts(
    dob: Iterable[Any], *, step: int | str = 1, month_start: int = 1, origin: int = 2000
) -> pd.Categorical:
    """The birth cohort of each date of birth. The options are those of `dates_to_periods`."""
    return _periods("cohort", _dates("dob", dob), step, month_start, origin)


def dates_to_triangles(
    date: Iterable[Any],
    dob: Iterable[Any],
    *,
    step: int | str = 1,
    month_start: int = 1,
    origin: int = 2000,
    last_open: float | None = 100,
) -> pd.Categorical:
    """The Lexis triangle of each event: "Lower" if the person entered their age group during the period, else "Upper".

    The options are those of `dates_to_periods` and `dates_to_age_groups`.
    """
    date, dob = _dates("date", date), _dates("dob", dob)
    age = dates_to_age_groups(date, dob, step=step, last_open=last_open).codes
    period, cohort = (_period_numbers(dates, step, month_start, origin) for dates in (date, dob))
    return pd.Categorical.from_codes(np.where(age < 0, -1, period - cohort > age), ["Lower", "Upper"])


def _labelled(codes: np.ndarray, dimension: Dimension) -> pd.Categorical:
    return pd.Categorical.from_codes(codes, list(dimension.labels), ordered=True)


def _numbers(name: str, values: Iterable[float]) -> np.ndarray:
    try:
        return pd.to_numeric(pd.Series(as_list(values))).to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise DemographicError(f"`{name}` must be numbers.", str(error)) from None


def _binned(
    dimtype: str, values: np.ndarray, breaks: Iterable[float], first_open: bool, last_open: bool
) -> pd.Categorical:
    cuts = np.unique([*checked_breaks(breaks), *[-np.inf] * first_open, *[np.inf] * last_open])
    codes = np.searchsorted(cuts, values, side="right" if dimtype == "age" else "left") - 1
    outside = ((codes < 0) | (codes >= len(cuts) - 1)) & ~np.isnan(values)
    if outside.any():
        raise DemographicError(
            f"Some {dimtype}s lie outside the breaks: {listing(map(number_text, np.unique(values[outside])))}.",
            "Widen `breaks`, or pass first_open=True or last_open=True.",
        )
    groups = Dimension(dimtype, dimtype, "intervals", ()).with_intervals(cuts[:-1], cuts[1:])
    return _labelled(np.where(np.isnan(values), -1, codes), groups)


def _dates(name: str, values: Iterable[Any]) -> pd.DatetimeIndex:
    if isinstance(values, pd.DatetimeIndex):
        return values
    series = values if isinstance(values, pd.Series) else pd.Series(as_list(values))
    try:
        if pd.api.types.is_numeric_dtype(series) and series.notna().any():
            raise ValueError
        # Only ISO text is read, since 01/02/2020 could be in January or February.
        return pd.DatetimeIndex(pd.to_datetime(series, format="ISO8601"))
    except (TypeError, ValueError):
        raise DemographicError(
            f"`{name}` must be dates, or text like '2020-06-30'.",
            f"It starts {listing(series[:3])}.",
            "Convert it with pd.to_datetime(..., format=...).",
        ) from None


def _step_months(step: int | str) -> int:
    if isinstance(step, str):
        if step not in _MONTHS_IN:
            raise DemographicError(f"`step` must be a whole number of years, 'quarter' or 'month', not {step!r}.")
        return _MONTHS_IN[step]
    check_count("step", step)
    return 12 * step


def _months(dates: pd.DatetimeIndex) -> np.ndarray:
    return 12 * dates.year.to_numpy(dtype=float) + dates.month.to_numpy(dtype=float) - 1


def _completed_months(date: Iterable[Any], dob: Iterable[Any]) -> np.ndarray:
    dates, births = _dates("date", date), _dates("dob", dob)
    if len(dates) != len(births) and 1 not in (len(dates), len(births)):
        raise DemographicError(f"There are {len(dates):,} dates, but {len(births):,} dates of birth.")
    months = _months(dates) - _months(births) - (dates.day.to_numpy() < births.day.to_numpy())
    if np.any(months < 0):
        raise DemographicError(
            f"Some dates are before the date of birth, at positions {listing(np.flatnonzero(months < 0))}."
        )
    return months


def _period_numbers(dates: pd.DatetimeIndex, step: int | str, month_start: int, origin: int) -> np.ndarray:
    """Periods counted from the one that follows the year `origin`, or for parts of years from year 0."""
    if month_start not in range(1, 13) or (isinstance(step, str) and month_start != 1):
        raise DemographicError(
            f"`month_start` must be from 1 to 12, and 1 for quarters and months, not {month_start!r}."
        )
    check_count("origin", origin)
    first = 0 if isinstance(step, str) else 12 * origin + (month_start - 1 or 12)
    return (_months(dates) - first) // _step_months(step)


def _periods(dimtype: str, dates: pd.DatetimeIndex, step: int | str, month_start: int, origin: int) -> pd.Categorical:
    numbers = _period_numbers(dates, step, month_start, origin)
    if np.isnan(numbers).all():
        return pd.Categorical([None] * len(numbers))
    low, high = np.nanmin(numbers), np.nanmax(numbers)
    notation, zero = (step, 0) if isinstance(step, str) else ("plain", origin)
    breaks = zero + np.arange(low, high + 2) * _step_months(step) / 12
    periods = Dimension(dimtype, dimtype, "intervals", (), (), notation).with_intervals(breaks[:-1], breaks[1:])
    return _labelled(np.nan_to_num(numbers - low, nan=-1).astype(int), periods)
