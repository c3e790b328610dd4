"""Cells to numbers: marks for missing values, flags, thousands separators and decimal commas."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import NDArray

from dembase.errors import DemographicError, listing
from dembase.io.columns import NUMBER, Column, Kind, kind_of
from dembase.io.options import Options


def _grammar(decimal: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{group} '’][0-9]{{3}})+|[1-9][0-9]?(?:,[0-9]{{2}})+,[0-9]{{3}}(?!,)"  # or lakhs
    return re.compile(rf"[-+−–]?(?:[0-9]*|{grouped})(?:[{decimal}][0-9]*)?(?:[eE][-+]?[0-9]+)?")


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_SIGNS_AND_SPACES = {"−": "-", "–": "-", " ": None, "'": None, "’": None}
_TO_PLAIN = {
    ".": str.maketrans({**_SIGNS_AND_SPACES, ",": None}),
    ",": str.maketrans({**_SIGNS_AND_SPACES, ".": None, ",": "."}),
}
_MAY_BE_THOUSANDS = re.compile(r"\s*[-+]?[1-9][0-9]{0,2}\.[0-9]{3}\s*")


def read_numbers(
    column: Column, describe: Callable[[int], str], options: Options, separator: str | None
) -> NDArray[np.float64]:
    """The numbers in a column, with NaN where they are missing.

    `describe` names a row for messages. `separator` is the file's, which hints at its decimal mark.
    """
    if column.plain is not None and _plain_is_certain(column, options):
        numbers = column.plain
    elif (typed := _typed_cells(column)).any():
        numbers, rows = np.where(typed, column.cells, np.nan).astype(float), np.flatnonzero(~typed)
        if len(rows):
            numbers[rows] = _read_texts(column.take(rows), lambda k: describe(rows[k]), options, separator)
    else:
        numbers = _read_texts(column, describe, options, separator)
    if codes := [float(text) for text in options.missing if re.fullmatch(r"-?[0-9]+(?:\.[0-9]+)?", text)]:
        numbers = np.where(np.isin(numbers, codes), np.nan, numbers)
    if np.isinf(numbers).any():
        rows = np.flatnonzero(np.isinf(numbers))
        raise DemographicError(
            "Some values are infinite.", _show(column, rows, describe), "Correct them, or make them missing."
        )
    return numbers


def _typed_cells(column: Column) -> NDArray[np.bool_]:
    """The numbers that a workbook or DataFrame holds as numbers among its texts. No decimal mark applies to them."""
    if not isinstance(column.cells, np.ndarray):
        return np.zeros(len(column), dtype=bool)
    return np.array([isinstance(cell, int | float | np.number) and not isinstance(cell, bool) for cell in column.cells])


def _plain_is_certain(column: Column, options: Options) -> bool:
    if column.is_typed:
        return True
    if options.decimal is not None:
        return options.decimal == "."
    assert column.plain is not None
    fractions = column.cells[column.plain > np.floor(column.plain)]
    if not len(fractions):
        return not any(map(_MAY_BE_THOUSANDS.fullmatch, column.cells[:1000]))
    return not all(map(_MAY_BE_THOUSANDS.fullmatch, fractions))


def _read_texts(
    column: Column, describe: Callable[[int], str], options: Options, separator: str | None
) -> NDArray[np.float64]:
    texts = column.texts
    kinds = np.array([Kind.MISSING if text in options.missing else kind_of(text) for text in texts], dtype=np.int8)

    def show(positions: Iterable[int]) -> str:
        return _show(column, np.flatnonzero(np.isin(column.codes, list(positions))), describe)

    def unreadable(positions: list[int], fix: str) -> DemographicError:
        return DemographicError("Some cells cannot be read as numbers.", show(positions), fix)

    if words := np.flatnonzero(kinds == Kind.TEXT).tolist():
        raise unreadable(
            words, f"Correct them, or pass missing={[texts[i][:40] for i in words[:3]]} if they are missing."
        )
    dashes = np.flatnonzero(kinds == Kind.DASH)
    if len(dashes) and options.dash is None:
        raise DemographicError(
            "Some cells hold a dash, which means zero in some sources and missing in others.",
            show(dashes),
            "Pass dash=0 or dash=float('nan'), as the source's notes say.",
        )
    positions = np.flatnonzero(kinds == Kind.NUMBER).tolist()
    digits = [match[1] for i in positions if (match := NUMBER.fullmatch(texts[i]))]
    decimal = options.decimal or _decimal_mark(digits, options, separator, lambda k: show([positions[k]]))
    if misfits := [i for i, text in zip(positions, digits, strict=True) if not _GRAMMARS[decimal].fullmatch(text)]:
        raise unreadable(misfits, f"The decimal mark is taken to be {decimal!r}. Correct the cells, or pass `decimal`.")
    numbers = np.full(len(texts), np.nan)
    numbers[positions] = [float(text.translate(_TO_PLAIN[decimal])) for text in digits]
    if len(dashes):
        numbers[dashes] = options.dash
    return numbers[column.codes]


def _decimal_mark(digits: list[str], options: Options, separator: str | None, show: Callable[[int], str]) -> str:
    """The mark that some number proves, or else the one that the kind of file leaves in no doubt."""
    doubtful: dict[str, int] = {}
    for k, text in enumerate(digits):
        if "," in text or "." in text:
            fits = [mark for mark, grammar in _GRAMMARS.items() if grammar.fullmatch(text)]
            if len(fits) == 1:
                return fits[0]
            if fits:
                doubtful.setdefault("," if "," in text else ".", k)
    if not doubtful:
        return "."
    has_whole = any(text.isdigit() for text in digits)
    if separator == ";" or len(doubtful) == 2:
        in_doubt = True
    elif "," in doubtful:
        in_doubt = not options.counts and separator == "\t" and not has_whole
    else:
        # Counts such as 1.234 beside 567, with nothing else above 999, look like thousands.
        in_doubt = options.counts and not any(t.isdigit() and len(t) > 3 for t in digits)
    if in_doubt:
        raise DemographicError(
            "It is not clear whether a mark in the numbers separates decimals or thousands.",
            show(min(doubtful.values())),
            "Pass decimal='.' or decimal=','.",
        )
    return "."


def _show(column: Column, rows: NDArray[np.intp], describe: Callable[[int], str]) -> str:
    shown = listing((f"{column.text(row)[:40]!r} ({describe(row)})" for row in rows[:3]), 3)
    return f"Found {shown}" + (f" and {len(rows) - 3:,} more." if len(rows) > 3 else ".")
