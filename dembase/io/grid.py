"""The cells of a file, before anything is known of its layout."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from dembase.errors import DemographicError
from dembase.io.columns import MISSING_MARKS, Column

_LARGE_BYTES = 200_000
_NO_VALUE = frozenset({"", *(spelt for mark in MISSING_MARKS for spelt in (mark, mark.upper(), mark.title()))})


@dataclass(frozen=True)
class Grid:
    """Every cell of a sheet or text file: the first rows as text, and whole columns on request.

    `first_lines` has the line of a text file, from 0, on which each row of the head starts.
    """

    head: list[list[str]]
    separator: str | None
    content: bytes | pd.DataFrame
    first_lines: list[int] = field(default_factory=list)

    def columns(self, start: int, measures: Sequence[int] = ()) -> list[Column]:
        """The columns from row `start` down. Those at `measures` hold no labels, so their text need not be kept."""
        if isinstance(self.content, pd.DataFrame):
            return [Column(cells.to_numpy(dtype=object)[start:]) for _, cells in self.content.items()]
        n_line = self.first_lines[start]
        lines = self.content.split(b"\n", n_line)
        body, width = lines[-1] if len(lines) > n_line else b"", len(self.head[0])
        if len(body) > _LARGE_BYTES and (columns := self._parse_quickly(body, start, measures)):
            return columns
        try:
            return self._parse(body, dict.fromkeys(range(width), object))
        except pd.errors.ParserError:  # a later row is longer than any in the head
            width = max([width, *(len(row) for row, _ in split_rows(body.decode(), self.separator or ","))])
        try:
            return self._parse(body, dict.fromkeys(range(width), object))
        except pd.errors.ParserError as error:
            raise _malformed(error) from None

    def _parse_quickly(self, body: bytes, start: int, measures: Sequence[int]) -> list[Column] | None:
        """Let pandas convert the numbers, where the head leaves their form in no doubt and the rest bears it out."""
        samples = {j: {row[j] for row in self.head[start:]} - _NO_VALUE for j in measures}
        commas = self.separator != "," and any("," in text for texts in samples.values() for text in texts)
        mark = "," if commas else "."
        plain = re.compile(rf"-?(?:0|[1-9][0-9]*)(?:[{mark}][0-9]+)?(?:[eE][-+]?[0-9]+)?")
        samples = {j: texts for j, texts in samples.items() if texts and all(map(plain.fullmatch, texts))}
        texts = set().union(*samples.values())
        proven = any(mark in text and not re.fullmatch(r"-?[1-9][0-9]{0,2}[.,][0-9]{3}", text) for text in texts)
        dtypes: dict[int, Any] = {j: float if j in samples else "category" for j in range(len(self.head[0]))}
        # Categories are far cheaper than objects where texts repeat, and far dearer where they do not.
        dtypes |= {j: object for j in measures if j not in samples}
        try:
            columns = self._parse(
                body,
                dtypes,
                decimal=mark,
                na_values=dict.fromkeys(samples, _NO_VALUE),
                float_precision="round_trip" if any(len(text) > 15 for text in texts) else None,
            )
        except ValueError:
            return None
        return (
            columns
            if proven or not any(np.any(columns[j].cells > np.floor(columns[j].cells)) for j in samples)
            else None
        )

    def _parse(self, body: bytes, dtypes: dict[int, Any], **options: Any) -> list[Column]:
        separator = self.separator or ","
        # pandas wants a first row as wide as the widest, so it is given one.
        frame = pd.read_csv(
            io.BytesIO((separator * (len(dtypes) - 1) + "\n").encode() + body),
            sep=separator,
            header=None,
            dtype=dtypes,
            keep_default_na=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            **options,
        )
        return [
            Column((cells.array if dtypes[j] == "category" else cells.to_numpy())[1:]) for j, cells in frame.items()
        ]


def split_rows(text: str, separator: str) -> Iterator[tuple[list[str], int]]:
    """Each row, with the number of lines read so far: a quoted cell may span several."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            yield row, reader.line_num
    except csv.Error as error:
        raise _malformed(error) from None


def _malformed(error: Exception) -> DemographicError:
    return DemographicError("The file is not a well-formed table.", str(error).strip(), "Look for a stray quote.")
