"""Calendar dates, as files and spreadsheets write them."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date

from dembase.errors import DemographicError

_MONTH_NAMES = "january february march april may june july august september october november december"
MONTHS = {name[:length]: i for i, name in enumerate(_MONTH_NAMES.split(), 1) for length in (3, 4, 9)}

_YEAR, _MONTH, _DAY, _NAME = r"(?P<y>\d{4})", r"(?P<m>\d\d?)", r"(?P<d>\d\d?)", r"(?P<m>[a-z]+)\.?"
_PLAIN = [
    rf"{_YEAR}[-/.]{_MONTH}[-/.]{_DAY}",
    rf"{_DAY}\. ?{_MONTH}\. ?{_YEAR}",
    rf"{_DAY}[ -]{_NAME}[ -]{_YEAR}",
    rf"{_NAME} {_DAY},? {_YEAR}",
]
_MIDNIGHT = r"(?:[ t]0?0:00(?::00)?)?"
_DAY_FIRST, _MONTH_FIRST = (
    [re.compile(form + _MIDNIGHT) for form in (*_PLAIN, rf"{first}[-/]{second}[-/]{_YEAR}")]
    for first, second in ((_DAY, _MONTH), (_MONTH, _DAY))
)


def is_date(text: str) -> bool:
    """Whether a folded label is a date on some reading."""
    return bool(_date(text, _DAY_FIRST) or _date(text, _MONTH_FIRST))


def parse_dates(name: str, texts: Sequence[str]) -> list[date] | None:
    """The dates that folded labels stand for, or None unless all are dates with day and month in one order."""
    readings = [
        days
        for forms in (_DAY_FIRST, _MONTH_FIRST)
        if len(days := [day for text in texts if (day := _date(text, forms))]) == len(texts)
    ]
    for text, one, other in zip(texts, *readings, strict=True) if len(readings) == 2 else ():
        if one != other:
            raise DemographicError(
                f"The dates in `{name}` could have the day first or the month first.",
                f"{text!r} could be {one} or {other}.",
                f"Write them with the year first, in the table or with recode={{{name!r}: {{{text!r}: '{one}'}}}}.",
            )
    return readings[0] if readings else None


def _date(text: str, forms: list[re.Pattern[str]]) -> date | None:
    for form in forms:
        if match := form.fullmatch(text):
            with suppress(ValueError):
                return date(int(match["y"]), MONTHS.get(match["m"]) or int(match["m"]), int(match["d"]))
    return None
