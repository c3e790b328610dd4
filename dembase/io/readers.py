"""`read_counts` and `read_values`."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any, Literal

import numpy as np

from dembase.arrays import Counts, Values
from dembase.dimension import Dimension
from dembase.errors import DemographicError
from dembase.io.assembly import assemble
from dembase.io.header import find_table
from dembase.io.long import to_long
from dembase.io.options import Options
from dembase.io.sources import Source, load_grid


def read_counts(
    path: Source,
    value: str | Sequence[str] | None = None,
    dims: Sequence[str] | None = None,
    dimtypes: Mapping[str, str] | None = None,
    dimscales: Mapping[str, str] | None = None,
    fill: float | None = None,
    *,
    duplicates: Literal["sum"] | None = None,
    drop: Mapping[str, Any] | None = None,
    recode: Mapping[str, Mapping[Any, Any]] | None = None,
    unknown_age: Literal["drop", "redistribute"] | None = None,
    dash: float | None = None,
    missing: Iterable[Any] | None = None,
    decimal: Literal[".", ","] | None = None,
    allow_negative: bool = False,
    encoding: str | None = None,
    sheet: str | int | None = None,
    skip_rows: int = 0,
) -> Counts:
    """Read Counts from a text table or a workbook, long or wide, as an agency or a spreadsheet saved it.

    Usually only `path` is needed. Where a file is ambiguous, the error names the argument that settles it. Whatever
    is dropped or mended is reported with a DemographicWarning. The arguments of `Counts.from_frame` mean the same here;
    in a wide table, `value` may list the columns to read, and `dims` also names the columns that have no header.

    allow_negative: accept negative counts, as in net migration.
    encoding: the text's encoding, if it is not UTF-8, UTF-16 or Windows-1252.
    sheet: the name, or position from 0, of a workbook's sheet.
    skip_rows: how many rows to ignore at the top, if the header is not found.
    """
    options = Options(
        True, value, dims, dimtypes, dimscales, fill, duplicates, drop, recode, unknown_age, dash, missing, decimal
    )
    options.allow_negative = allow_negative
    return Counts._build(*_read(path, options, encoding, sheet, skip_rows))


def read_values(
    path: Source,
    value: str | Sequence[str] | None = None,
    dims: Sequence[str] | None = None,
    dimtypes: Mapping[str, str] | None = None,
    dimscales: Mapping[str, str] | None = None,
    fill: float | None = None,
    *,
    drop: Mapping[str, Any] | None = None,
    recode: Mapping[str, Mapping[Any, Any]] | None = None,
    unknown_age: Literal["drop"] | None = None,
    dash: float | None = None,
    missing: Iterable[Any] | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    skip_rows: int = 0,
) -> Values:
    """Read Values, such as rates, from a text table or a workbook. See `read_counts` for the arguments."""
    options = Options(
        False, value, dims, dimtypes, dimscales, fill, None, drop, recode, unknown_age, dash, missing, decimal
    )
    return Values._build(*_read(path, options, encoding, sheet, skip_rows))


def _read(
    path: Source, options: Options, encoding: str | None, sheet: str | int | None, skip_rows: int
) -> tuple[np.ndarray, list[Dimension]]:
    if not isinstance(skip_rows, Integral) or skip_rows < 0:
        raise DemographicError(f"`skip_rows` must be a number of rows, not {skip_rows!r}.")
    try:
        grid = load_grid(path, encoding=encoding, sheet=sheet, skip_rows=skip_rows)
        return assemble(to_long(find_table(grid, options), options), options)
    except DemographicError as error:
        if isinstance(path, str | os.PathLike):
            error.args = (f"{os.fspath(path)}: {error.args[0]}", *error.args[1:])
        raise
