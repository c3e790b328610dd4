"""Age labels. "5-9" is in completed years, so it runs from exact age 5 to exact age 10."""

import re
from collections.abc import Sequence
from itertools import pairwise
from math import inf
from typing import NamedTuple

from dembase.errors import DemographicError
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

_LARGEST = 1e6  # a duration may be in days
_FILLER = re.compile(r"(?<![^\W\d_])(?:of age|aged?|ages|years?|yrs?|y|old|år|ans?|años?|jahre?)(?![^\W\d_])\.?|_")
_OVER = r"(?:over|older|above|more|up|upwards?|plus|mer|mehr|älter|más|derover|däröver)"
_FORMS = [
    ("single", re.compile(NUMBER)),
    ("range", re.compile(rf"(?:from )?{NUMBER} ?(?:-|--|to|through|à|a|bis) ?{NUMBER}")),
    ("exact", re.compile(rf"{NUMBER} ?(?:to|-|and) ?(?:under|less than|<|bis unter) ?{NUMBER}")),
    ("exact", re.compile(rf"\[{NUMBER}, ?{NUMBER}\)")),
    ("above", re.compile(rf"{NUMBER} ?(?:\+|plus|(?:and|or|&|et|ou|und|og|och|eller|o)? ?{_OVER})")),
    ("above", re.compile(rf"(?:ge|>=|≥) ?{NUMBER}")),
    ("over", re.compile(rf"(?:>|gt|over|above|more than|older than) ?{NUMBER}")),
    ("below", re.compile(rf"(?:<|lt|under|less than|below|younger than|unter|moins de) ?{NUMBER}")),
    ("through", re.compile(rf"{NUMBER} ?(?:-|(?:and|or|&) (?:under|younger|less|below))")),
    ("through", re.compile(rf"(?:<=|≤|le) ?{NUMBER}")),
]


class AgeLabel(NamedTuple):
    """One label's form (a name in `_FORMS`, or "rest") and its exact ages."""

    form: str
    start: float
    end: float


def parse_age(label: str) -> AgeLabel | None:
    """Read one label on its own, or return None if it is not an age."""
    if len(label) > MAX_LABEL_LENGTH:
        return None
    text = " ".join(_FILLER.sub(" ", folded(label)).split())
    if text in ("infant", "infants"):
        return AgeLabel("exact", 0, 1)
    if text == "open":
        return AgeLabel("rest", inf, inf)
    for form, pattern in _FORMS:
        if match := pattern.fullmatch(text):
            first, last = float(match[1]), float(match.groups()[-1])
            if last > _LARGEST:
                return None
            if form in ("above", "over"):
                return AgeLabel(form, first, inf)
            if form in ("below", "through"):
                end = first + (form == "through")
                return AgeLabel("exact", 0, 1) if end == 1 else AgeLabel(form, -inf, end) if end > 0 else None
            if form == "exact" or (form == "range" and not (first.is_integer() and last.is_integer())):
                return AgeLabel("exact", first, last) if first < last else None
            return AgeLabel(form, first, last + 1) if first <= last else None
    return None


def age_label(start: float, end: float) -> str:
    """The standard label of the group between two exact ages."""
    if end == inf:
        return f"{number_text(max(start, 0))}+"
    if start == -inf:
        return f"<{number_text(end)}"
    if not (float(start).is_integer() and float(end).is_integer()):
        return f"{number_text(start)}-{number_text(end)}"
    return number_text(start) if end - start == 1 else f"{number_text(start)}-{number_text(end - 1)}"


def parse_ages(name: str, labels: Sequence[str], dimscale: str | None = None) -> Scale:
    """Read the labels of an age dimension together, since a label's meaning can depend on its neighbours."""
    parsed = {label: parse_age(label) for label in labels}
    if unknown := [label for label, age in parsed.items() if age is None]:
        raise unreadable(name, "ages", unknown, "'0', '1-4', '5 to 9 years', '85+' or '<15'")
    ages = [age for label in labels if (age := parsed[label])]
    # "12-" is open below as the first age of mothers, but Nordic tables end with "100-", which is open above.
    others_end = max((age.end for age in ages if age.form != "through"), default=inf)
    for i, (label, age) in enumerate(zip(labels, ages, strict=True)):
        if age.form == "through" and folded(label).endswith("-") and age.end > others_end:
            ages[i] = AgeLabel("above", age.end - 1, inf)
        elif age.form == "over":  # "Over 85" starts at 85 after 80-84, and at 86 after 81-85
            ages[i] = AgeLabel("above", age.start + any(other.end == age.start + 1 for other in ages), inf)
    distinct = sorted(set(ages), key=lambda age: age[1:])
    all_single = all(age.form == "single" for age in distinct)
    spaced = _are_lower_limits(distinct)
    if dimscale == "points" and not all_single:
        raise DemographicError(f"`{name}` cannot be points, since its labels are age groups.", "Leave out `dimscales`.")
    fractional = any(not float(age.start).is_integer() for age in distinct)
    if dimscale == "points" or (dimscale is None and all_single and (spaced or fractional)):
        points = merged_points([age.start for age in ages])
        return Scale("points", [number_text(point) for point in points], points, points)

    limits = {age: (age.start, age.end) for age in distinct}
    if spaced or _share_end_points(distinct):
        limits |= {age: (age.start, following.start) for age, following in pairwise(distinct)}
        last = distinct[-1]
        if last.form == "single":
            limits[last] = (last.start, 2 * last.start - distinct[-2].start)
        elif last.form == "range":
            limits[last] = (last.start, last.end - 1)
    if distinct[-1].form == "rest":
        limits[distinct[-1]] = (max((end for _, end in limits.values() if end < inf), default=0), inf)
    starts, ends = [limits[age][0] for age in ages], [limits[age][1] for age in ages]
    scale = Scale("intervals", [age_label(*limits[age]) for age in ages], starts, ends)
    check_intervals(name, labels, scale, allow_gaps=False)
    return scale


def _are_lower_limits(ages: list[AgeLabel]) -> bool:
    """Whether these are 0, 5, 10, ... or 0, 1, 5, 10, ..., rather than single years with some left out."""
    closed = ages[:-1] if ages[-1].form == "above" else ages
    if len(closed) < 2 or any(age.form != "single" for age in closed):
        return False
    starts = [age.start for age in ages]
    if starts[:3] == [0, 1, 5]:
        del starts[1]
    steps = {later - earlier for earlier, later in pairwise(starts)}
    return min(steps) > 1


def _share_end_points(ages: list[AgeLabel]) -> bool:
    """Whether these are "0-5", "5-10", "10-15", ...: exact ages. One shared point alone is more likely a slip."""
    return (
        len(ages) > 2
        and ages[-1].form in ("range", "above")
        and all(age.form == "range" and age.start < age.end - 1 == following.start for age, following in pairwise(ages))
    )
