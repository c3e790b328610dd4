"""Age groups that a spreadsheet has turned into dates: 1-4 into 01-Apr, or 10-14 into Oct-14."""

from __future__ import annotations

import re
from collections.abc import Sequence
from datetime import date, timedelta
from itertools import product

from dembase.errors import DemographicError, listing
from dembase.labels.ages import parse_age, parse_ages

_MONTHS = {
    name: number
    for names in (
        "jan feb mar apr may jun jul aug sep oct nov dec",
        "jan feb mrz apr mai jun jul aug sep okt nov dez",
        "ene feb mär abr maj jun jul ago set out nov dic",
    )
    for number, name in enumerate(names.split(), 1)
}
_MOST_DAMAGED = 8


def possible_age_groups(label: str) -> list[str]:
    """The age groups that a spreadsheet could have turned into this label."""
    text = label.casefold()
    if re.fullmatch(r"[2-6][0-9]{4}", text):  # a date shown as its serial number
        text = (date(1899, 12, 30) + timedelta(int(text))).isoformat()
    if match := re.fullmatch(r"([0-9]{4})-([0-9]{2})-([0-9]{2})(?:[ t]00:00:00)?", text):
        year, first, second = map(int, match.groups())
    elif match := re.fullmatch(r"([0-9]{1,2})[/.-]([0-9]{1,2})[/.-]([0-9]{2}|[0-9]{4})", text):
        first, second, year = map(int, match.groups())
    elif (match := re.fullmatch(r"(?:([0-9]{1,2})[-. ]{1,2})?([a-zä]{3})t?\.?(?:[- ]([0-9]{2,4}|[0-9]))?", text)) and (
        match[2] in _MONTHS and (match[1] or match[3])
    ):
        first, second, year = _MONTHS[match[2]], int(match[1] or match[3]) % 100, int(match[3] or 0)
    else:
        return []
    pairs = {(min(first, second), max(first, second))}
    if 1 in (first, second):  # read as a month and a year, and stored as the first of that month
        pairs.add((first * second, year % 100))
    return [f"{start}-{end}" for start, end in sorted(pairs) if start < end]


def mend_ages(name: str, labels: Sequence[str]) -> dict[str, str]:
    """The age group behind each date among these labels, where just one reading fills the gaps exactly."""
    damaged = {label: groups for label in labels if (groups := possible_age_groups(label))}
    sound = [label for label in labels if label not in damaged]
    if not damaged or any(parse_age(label) is None for label in sound):
        return {}
    readings = product(*damaged.values()) if len(damaged) <= _MOST_DAMAGED and sound else ()
    fitting = [reading for reading in readings if _fills_gaps(sound, reading)]
    if len(fitting) != 1:
        raise DemographicError(
            f"`{name}` has dates among its ages: {listing(map(repr, damaged))}.",
            "A spreadsheet may have made them from groups such as 1-4, but no one reading fills the gaps exactly.",
            f"Say what they were, as in recode={{{name!r}: {{{next(iter(damaged))!r}: '1-4'}}}}.",
        )
    return dict(zip(damaged, fitting[0], strict=True))


def _fills_gaps(sound: list[str], mended: Sequence[str]) -> bool:
    try:
        scale = parse_ages("", [*sound, *mended])
    except DemographicError:
        return False
    return not set(scale.labels[: len(sound)]) & set(scale.labels[len(sound) :])
