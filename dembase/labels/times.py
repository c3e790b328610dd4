"""Time and cohort labels.

A period is named by the years in which it ends, so "2001-2005" runs from point 2000 to point 2005. The notations:

plain    2001, 2001-2005, 2006+, <2001
exact    2000-2005, 2005-2010: end points that are shared, or fractional, are exact times
split    2019/20, from point 2019 to point 2020
quarter  2015Q4, from 2015.75 to 2016
month    2015-02
date     2015-06-30, a point
"""

import re
from calendar import monthrange
from collections.abc import Sequence
from datetime import date
from itertools import pairwise
from math import inf

from dembase.errors import DemographicError, listing
from dembase.labels.dates import MONTHS, parse_dates
from dembase.labels.scale import (
    MAX_LABEL_LENGTH,
    NUMBER,
    Scale,
    check_intervals,
    folded,
    merged_points,
    number_text,
    unreadable,
)

_EXAMPLES = "'2001', '2001-2005', '2019/20', '2015Q4', '2015-02' or '2015-06-30'"
_FIVE_DIGITS = re.compile(r"(?<![\d.])0*[^\D0]\d{4}")
PARTS_OF_YEAR = {"quarter": 4, "month": 12}

Limits = tuple[float, float]


def time_label(start: float, end: float, notation: str) -> str:
    """The standard label of the period between two exact times."""
    if notation in PARTS_OF_YEAR:
        year, part = divmod(round(start * PARTS_OF_YEAR[notation]), PARTS_OF_YEAR[notation])
        return f"{year}Q{part + 1}" if notation == "quarter" else f"{year}-{part + 1:02}"
    if notation == "split":
        return f"{start:.0f}/{end % 100:02.0f}"
    shift = notation == "plain"
    if end == inf:
        return f"{number_text(start + shift)}+" if start > -inf else "0+"
    if start == -inf:
        return f"<{number_text(end + shift)}"
    return number_text(end) if shift and end - start == 1 else f"{number_text(start + shift)}-{number_text(end)}"


def parse_times(name: str, labels: Sequence[str], dimscale: str | None = None) -> Scale:
    """Read the labels of a time or cohort dimension together, since all must be in one notation."""
    # 201502, 20150630 and a spreadsheet's 42185 are not years.
    if too_long := [label for label in labels if len(label) > MAX_LABEL_LENGTH or _FIVE_DIGITS.search(label)]:
        raise unreadable(name, "times", too_long, _EXAMPLES)
    texts = [folded(label) for label in labels]
    if all(re.fullmatch(NUMBER, text) for text in texts):
        return _numbers(name, merged_points([float(text) for text in texts]), dimscale)
    if days := parse_dates(name, texts):
        if dimscale == "intervals":
            raise DemographicError(
                f"`{name}` cannot be intervals, since its labels are dates.",
                "Turn the dates into periods with dates_to_periods().",
            )
        return _dates(days)
    readers = {"month": _month, "split": _split_year, "quarter": _quarter, "plain": _years}
    if _are_shortened_periods(texts):
        del readers["month"]
    found = {notation: [read(text) for text in texts] for notation, read in readers.items()}
    notation = max(found, key=lambda notation: sum(limits is not None for limits in found[notation]))
    if unknown := [label for label, limits in zip(labels, found[notation], strict=True) if limits is None]:
        what = "times" if len(unknown) == len(labels) else "times written like the others"
        raise unreadable(name, what, unknown, _EXAMPLES)
    limits = [pair for pair in found[notation] if pair]
    if dimscale == "points":
        if notation not in PARTS_OF_YEAR:
            raise DemographicError(
                f"`{name}` cannot be points, since its labels are periods: {listing(labels)}.", "Leave out `dimscales`."
            )
        points = [start for start, _ in limits]
        return Scale("points", [time_label(*pair, notation) for pair in limits], points, points, notation)
    if notation == "plain" and _are_exact(limits):
        notation = "exact"
        limits = [(start + 1, end + (start == -inf)) for start, end in limits]
    tidy = [time_label(*pair, notation) for pair in limits]
    scale = Scale("intervals", tidy, [start for start, _ in limits], [end for _, end in limits], notation)
    check_intervals(name, labels, scale, allow_gaps=True)
    return scale


def _are_shortened_periods(texts: list[str]) -> bool:
    """Whether these are like "2001-02", "2002-03" or "2005-07", "2010-12": periods of one length, and not months."""
    if len(set(texts)) < 2 or not all(re.fullmatch(r"\d{4}-\d\d", text) for text in texts):
        return False
    spans = {(int(text[5:]) - int(text[:4])) % 100 for text in texts}
    return len(spans) == 1 and 0 < min(spans) < 10


def following_dates(labels: Sequence[str], n: int) -> list[str] | None:
    """The next dates in a series that steps by whole months or by days, or None if it does neither."""
    days = [date.fromisoformat(label) for label in labels]
    months = [12 * day.year + day.month - 1 for day in days]
    at_end = all(_is_month_end(day) for day in days)
    by_month = at_end or len({day.day for day in days}) == 1
    counts = months if by_month else [day.toordinal() for day in days]
    steps = {later - earlier for earlier, later in pairwise(counts)}
    if len(steps) != 1:
        return None
    coming = [counts[-1] + i * min(steps) for i in range(1, n + 1)]
    if not by_month:
        return [date.fromordinal(count).isoformat() for count in coming]
    wanted = 31 if at_end else days[0].day
    year_months = [(count // 12, count % 12 + 1) for count in coming]
    return [date(*month, min(wanted, monthrange(*month)[1])).isoformat() for month in year_months]


def _numbers(name: str, numbers: list[float], dimscale: str | None) -> Scale:
    labels = [number_text(number) for number in numbers]
    whole = all(number.is_integer() for number in numbers)
    if dimscale == "intervals":
        if not whole:
            raise DemographicError(
                f"`{name}` cannot be intervals, since its labels are fractions of years: {listing(labels)}.",
                "Give both limits, as in '2000-2000.25'.",
            )
        return Scale("intervals", labels, [number - 1 for number in numbers], numbers)
    steps = [later - earlier for earlier, later in pairwise(sorted(set(numbers)))]
    single_years = whole and min(steps, default=1) == 1
    return Scale("undecided" if dimscale is None and single_years else "points", labels, numbers, numbers)


def _is_month_end(day: date) -> bool:
    return day.day == monthrange(day.year, day.month)[1]


def _dates(days: list[date]) -> Scale:
    # Months count as equal, and month ends as the close of the day, so that such series step evenly.
    at_end = all(_is_month_end(day) for day in days)
    within = [1.0 if at_end else (day.day - 1) / 31 for day in days]
    points = [day.year + (day.month - 1 + part) / 12 for day, part in zip(days, within, strict=True)]
    return Scale("points", [day.isoformat() for day in days], points, points, "date")


def _part_of_year(year: str, part: int, parts: int) -> Limits | None:
    return (int(year) + (part - 1) / parts, int(year) + part / parts) if 1 <= part <= parts else None


def _quarter(text: str) -> Limits | None:
    match = re.fullmatch(r"(?P<year>\d{4})[ \-/_]?[qk](?P<part>\d)", text) or re.fullmatch(
        r"q(?P<part>\d)[ \-/_]?(?P<year>\d{4})", text
    )
    return _part_of_year(match["year"], int(match["part"]), 4) if match else None


def _month(text: str) -> Limits | None:
    if match := re.fullmatch(r"(\d{4})(?:-|[ \-]?m)(\d\d?)", text):
        return _part_of_year(match[1], int(match[2]), 12)
    match = re.fullmatch(r"(?P<month>[a-z]+)[ \-](?P<year>\d{4})", text) or re.fullmatch(
        r"(?P<year>\d{4})[ \-](?P<month>[a-z]+)", text
    )
    return _part_of_year(match["year"], MONTHS.get(match["month"], 0), 12) if match else None


def _split_year(text: str) -> Limits | None:
    match = re.fullmatch(r"(\d{4}) ?(?:[/\-] ?(\d\d)|/ ?(\d{4}))", text)
    if match and str(int(match[1]) + 1).endswith(match[2] or match[3]):
        return float(match[1]), float(match[1]) + 1
    return None


def _years(text: str) -> Limits | None:
    if re.fullmatch(r"\d+(?:\.0+)?", text):
        return float(text) - 1, float(text)
    if match := re.fullmatch(rf"{NUMBER} ?(?:-|--|to) ?{NUMBER}", text):
        first, last = float(match[1]), float(match[2])
        if re.fullmatch(r"\d{4} \d\d", f"{match[1]} {match[2]}"):  # 2005-07, or 1996-00
            last = first + (last - first) % 100
            if last - first > 25:
                return None
        return (first - 1, last) if first <= last else None
    if match := re.fullmatch(rf"{NUMBER} ?(?:\+|(?:and|or) (?:later|after))", text):
        return float(match[1]) - 1, inf
    if match := re.fullmatch(rf"(?:<|before) ?{NUMBER}", text):
        return -inf, float(match[1]) - 1
    return None


def _are_exact(limits: list[Limits]) -> bool:
    """Whether periods, first read as including both their years, must instead be between exact times."""
    distinct = sorted(set(limits))
    if any(end - start == 1 for start, end in distinct):
        return False
    if any(abs(limit) < inf and not limit.is_integer() for pair in distinct for limit in pair):
        return True
    steps = {following[0] - end for (start, end), following in pairwise(distinct) if start > -inf}
    return -1 in steps and 0 not in steps
