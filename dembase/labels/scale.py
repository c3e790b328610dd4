"""What parsing a set of labels yields, and the pieces that the grammars share."""

import re
import unicodedata
from collections.abc import Sequence
from datetime import date, datetime
from typing import NamedTuple

import numpy as np

from dembase.errors import DemographicError, listing

NUMBER = r"(\d+(?:\.\d+)?)"
MAX_LABEL_LENGTH = 100  # of an age or a time; categories may be longer
_DASHES = re.compile("[\u2010-\u2015\u2212]")


class Scale(NamedTuple):
    """Tidy labels and their limits, one for each label given and in the same order. Points have start == end."""

    dimscale: str
    labels: list[str]
    starts: list[float]
    ends: list[float]
    notation: str = "plain"


def label_text(label: object) -> str:
    """A label as text: 2001.0 is "2001", a date is in ISO form, and text is left as it is."""
    if isinstance(label, str):
        return str(label)
    if isinstance(label, float | np.floating):
        return str(int(label)) if float(label).is_integer() else str(label)
    if isinstance(label, np.datetime64):
        return str(label) if np.datetime_data(label.dtype)[0] in "YM" else str(label.astype("datetime64[D]"))
    if isinstance(label, datetime):
        return label.date().isoformat()
    return label.isoformat() if isinstance(label, date) else str(label)


def number_text(number: float) -> str:
    """A limit as it appears in a label."""
    return label_text(round(float(number), 6))


def merged_points(points: Sequence[float]) -> list[float]:
    """Points so close that they would have the same label are one point."""
    first: dict[str, float] = {}
    return [first.setdefault(number_text(point), point) for point in points]


def folded(label: str) -> str:
    """Lower case, with plain dashes and single spaces."""
    return " ".join(_DASHES.sub("-", unicodedata.normalize("NFKC", label)).casefold().split())


def unreadable(name: str, what: str, labels: Sequence[str], examples: str) -> DemographicError:
    """The error for labels that the grammar does not know."""
    return DemographicError(
        f"`{name}` has labels that are not {what}: {listing(repr(label[:MAX_LABEL_LENGTH]) for label in labels)}.",
        f"Labels look like {examples}.",
        f"They may have at most {MAX_LABEL_LENGTH} characters." if max(map(len, labels)) > MAX_LABEL_LENGTH else "",
        f"Mend or drop them, or pass dimtypes={{{name!r}: 'state'}} to treat the labels as plain categories.",
    )


def check_intervals(name: str, given: Sequence[str], scale: Scale, *, allow_gaps: bool) -> None:
    """Refuse intervals that overlap and, unless they are allowed, gaps."""
    distinct = sorted(dict(zip(zip(scale.starts, scale.ends, strict=True), given, strict=True)).items())
    overlaps, gaps = [], []
    (_, reach), furthest = distinct[0]
    for (start, end), label in distinct[1:]:
        if start < reach - 1e-9:
            overlaps.append(f"{furthest!r} and {label!r}")
        elif start > reach + 1e-9:
            gaps.append(f"between {furthest!r} and {label!r}")
        if end > reach:
            reach, furthest = end, label
    if overlaps:
        raise DemographicError(
            f"`{name}` has groups that overlap.",
            f"Overlapping: {listing(overlaps)}.",
            "Keep one set of groups, so that nobody is counted twice.",
        )
    if gaps and not allow_gaps:
        raise DemographicError(
            f"`{name}` has a gap.",
            f"Nothing lies {listing(gaps)}.",
            "Add the absent groups, with zeros or missing values.",
        )
