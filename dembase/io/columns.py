"""One column of a table, seen as labels or as kinds of cell, with each distinct text examined once."""

from __future__ import annotations

import datetime
import re
import unicodedata
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray


class Kind(IntEnum):
    """What a cell would be if its column held values."""

    BLANK = 0
    MISSING = 1
    DASH = 2
    NUMBER = 3
    TEXT = 4


MISSING_MARKS = frozenset(
    {".", "..", "...", "…", ":", "c", "s", "x", "[c]", "[x]", "(x)", "(s)", "..c", "*", "**", "suppressed"}
    | {"confidential", "missing", "not available", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "<na>"}
)
DASHES = frozenset("-‐‑‒–—−")

# Flags are Eurostat's letters and the usual marks for provisional, revised and estimated; no unit such as k or m.
_FLAGS = r"(?: ?[*†‡]{1,3}| [bcdefinprsuvz]{1,4}| [EPR]| ?[(\[][bepruEPR][)\]])?"
NUMBER = re.compile(r"([-+−–]?(?:[0-9][0-9.,'’ ]{0,60}?|[.,][0-9]{1,60})(?:[eE][-+]?[0-9]{1,3})?)" + _FLAGS)
_FLAGGED_MISSING = re.compile(r": ?@?[A-Za-z]{1,4}")
_CODE = re.compile(r"0[0-9]+")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\u00ad"))
_TO_PLAIN = _INVISIBLE | str.maketrans("０１２３４５６７８９．", "0123456789.")
_FORCED_TEXT = re.compile(r'="([^"]*)"')


def clean_text(cell: Any) -> str:
    """A cell as trimmed text, without what only spreadsheets and editors put there."""
    if isinstance(cell, str):
        if not cell.isascii():
            cell = unicodedata.normalize("NFC", cell).translate(_TO_PLAIN)
        if cell.startswith("=") and (forced := _FORCED_TEXT.fullmatch(cell)):
            cell = forced[1]
        return " ".join(cell.split())
    if pd.isna(cell) is True:
        return ""
    if isinstance(cell, float | np.floating):
        return str(int(cell)) if float(cell).is_integer() else str(cell)
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        return cell.date().isoformat()
    return str(cell)


def kind_of(text: str) -> Kind:
    """Classify one cleaned cell."""
    if not text:
        return Kind.BLANK
    if text in DASHES:
        return Kind.DASH
    if NUMBER.fullmatch(text):
        return Kind.NUMBER
    if text.casefold() in MISSING_MARKS or _FLAGGED_MISSING.fullmatch(text):
        return Kind.MISSING
    return Kind.TEXT


class Column:
    """The cells of a column: a pandas array of any type, or an array of objects."""

    def __init__(self, cells: Any) -> None:
        self.cells = cells

    @classmethod
    def from_codes(cls, codes: NDArray[Any], texts: list[str]) -> Column:
        """The column whose row i holds `texts[codes[i]]`."""
        merged, distinct = pd.factorize(np.array(texts, dtype=object))
        return cls(pd.Categorical.from_codes(merged[codes], pd.Index(distinct, dtype=object), validate=False))

    def __len__(self) -> int:
        return len(self.cells)

    def take(self, rows: NDArray[Any]) -> Column:
        """The rows at these positions, or where this mask is true."""
        return self if rows.dtype == bool and rows.all() else Column(self.cells[rows])

    @cached_property
    def _factors(self) -> tuple[NDArray[np.intp], list[str]]:
        codes, distinct = pd.factorize(self.cells, use_na_sentinel=False)
        merged, texts = pd.factorize(np.array([clean_text(cell) for cell in distinct], dtype=object))
        return (codes if len(texts) == len(distinct) else merged[codes]), list(texts)

    @property
    def codes(self) -> NDArray[np.intp]:
        """For each row, its position in `texts`."""
        return self._factors[0]

    @property
    def texts(self) -> list[str]:
        """The distinct cleaned texts, in order of first appearance."""
        return self._factors[1]

    def text(self, row: int | np.integer[Any]) -> str:
        """The cleaned text of one row."""
        return clean_text(self.cells[row])

    def where(self, texts: Any) -> NDArray[np.bool_]:
        """Which rows hold one of these texts."""
        return np.array([text in texts for text in self.texts], dtype=bool)[self.codes]

    @property
    def is_typed(self) -> bool:
        """Whether the cells are numbers already, and not text."""
        return self.cells.dtype.kind in "iufb"

    @cached_property
    def plain(self) -> NDArray[np.float64] | None:
        """The numbers, if nothing but plain numbers and blanks need be read. This is the fast path."""
        if self.is_typed:
            return pd.Series(self.cells, copy=False).to_numpy(dtype=float, na_value=np.nan)
        if not isinstance(self.cells, np.ndarray):
            return None
        try:
            if "_" in "".join(self.cells):  # float() would read 1_000
                return None
            filled = self.cells != ""
            numbers = np.full(len(self), np.nan)
            numbers[filled] = found = self.cells[filled].astype(float)
        except (TypeError, ValueError):
            return None
        return numbers if np.isfinite(found).all() else None

    @cached_property
    def kinds(self) -> NDArray[np.int8]:
        """The `Kind` of each row."""
        if self.plain is not None:
            return np.where(np.isnan(self.plain), np.int8(Kind.BLANK), np.int8(Kind.NUMBER))
        return np.array([kind_of(text) for text in self.texts], dtype=np.int8)[self.codes]

    @cached_property
    def tally(self) -> NDArray[np.intp]:
        """How many cells there are of each `Kind`."""
        return np.bincount(self.kinds, minlength=len(Kind))

    @property
    def is_empty(self) -> bool:
        """Whether every cell is blank."""
        return bool(self.tally[Kind.BLANK] == len(self))

    @property
    def is_numeric(self) -> bool:
        """Whether numbers are at least as common as words."""
        return self.cells.dtype.kind != "b" and bool(self.tally[Kind.NUMBER] >= max(1, self.tally[Kind.TEXT]))

    @property
    def has_codes(self) -> bool:
        """Whether the column starts with whole numbers that have leading zeros, such as 01."""
        return not self.is_typed and any(_CODE.fullmatch(clean_text(cell)) for cell in self.cells[:200])
