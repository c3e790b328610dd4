"""The error and the warning that all three packages raise."""

import sys
import warnings
from collections.abc import Iterable
from difflib import get_close_matches


class DemographicError(ValueError):
    """Bad input. The first argument is the headline; the others (facts, then the fix) are shown indented below it."""

    def __str__(self) -> str:
        return "\n  ".join(str(line) for line in self.args if line)


class DemographicWarning(UserWarning):
    """Something was mended, left out or fell short, and the result should be read with that in mind."""


def warn(message: str) -> None:
    """Give a DemographicWarning that points at the caller's own line, however deep in these packages it arises."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in ("dembase", "demlife", "demest"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DemographicWarning, stacklevel=level)


def listing(items: Iterable[object], limit: int = 5) -> str:
    """Join the first few items for a message, and count the rest."""
    texts = [str(item) for item in items]
    shown = ", ".join(texts[:limit])
    return shown if len(texts) <= limit else f"{shown} and {len(texts) - limit:,} more"


def suggestion(name: str, choices: Iterable[str]) -> str:
    """A line that offers the nearest valid name, or else lists the valid names."""
    by_folded = {choice.casefold(): choice for choice in choices}
    close = get_close_matches(name[:100].casefold(), by_folded, n=1)
    if close:
        return f"Did you mean `{by_folded[close[0]]}`?"
    return f"Choose from: {listing(by_folded.values(), 20)}." if by_folded else ""
