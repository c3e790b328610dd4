"""A table to a long table: one number in each row, and a named column of labels for each dimension."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dembase.errors import DemographicError, listing, suggestion
from dembase.io.body import tidy_body
from dembase.io.columns import Column, Kind
from dembase.io.header import Table
from dembase.io.numbers import read_numbers
from dembase.io.options import Options
from dembase.io.roles import (
    guess_name,
    is_annotation,
    is_code_name,
    is_label_name,
    is_measure_name,
    is_metadata_name,
    role_of_labels,
    role_of_name,
)
from dembase.io.value_columns import choose_value_columns, find_column, remark_on_unread


@dataclass(eq=False)
class Labels:
    """A column that may become a dimension. `guessed` marks numbers that were taken for labels on slight evidence."""

    name: str
    column: Column
    role: str | None = None
    across: bool = False
    guessed: bool = False


@dataclass
class LongTable:
    """Numbers with their labels. `others` are the label columns that `dims` left out."""

    dims: list[Labels]
    others: list[Labels]
    numbers: NDArray[np.float64]
    rows: NDArray[np.intp]
    row_name: Callable[[int], str]
    value_name: str = ""
    from_file: bool = False
    from_text: bool = False

    def keep(self, mask: NDArray[np.bool_]) -> None:
        """Keep only these rows."""
        for labels in (*self.dims, *self.others):
            labels.column = labels.column.take(mask)
        self.numbers, self.rows = self.numbers[mask], self.rows[mask]

    def place(self, row: int) -> str:
        """Where a row came from."""
        return self.row_name(int(self.rows[row]))

    def cell(self, row: int) -> str:
        """The labels of a row."""
        return ", ".join(f"{labels.name}={labels.column.text(row)}" for labels in self.dims)


def to_long(table: Table, options: Options) -> LongTable:
    """Settle which columns are values and which are dimensions, and stack the values."""
    from_file = table.first_row is not None
    values = choose_value_columns(table, options)
    if not values.positions:
        raise DemographicError("The table has a header but no rows.")
    pool = [
        j
        for j, name in enumerate(table.names)
        if j not in values.positions and j not in values.unused and (name or j < values.positions[0])
    ]
    if from_file:
        rows, columns = tidy_body(table, values.positions, pool, options)
    else:
        rows, columns = np.arange(len(table.columns[0])), {j: table.columns[j] for j in pool}
    if not len(rows):
        raise DemographicError("The table has a header but no rows.")

    width = len(values.positions)
    if len(rows) == len(table.columns[0]):
        parts = [table.columns[j] for j in values.positions]
    else:
        parts = [table.columns[j].take(rows) for j in values.positions]
    candidates = [Labels(table.names[j] if j >= 0 else "", column) for j, column in columns.items()]
    if _starts_with_row_numbers(candidates):
        del candidates[0]
    if width > 1:
        rows = np.tile(rows, width)
        for labels in candidates:
            labels.column = Column.from_codes(np.tile(labels.column.codes, width), labels.column.texts)
    for texts in values.across:
        column = Column.from_codes(np.repeat(np.arange(width), len(rows) // width), texts)
        candidates.append(Labels("", column, across=True))

    def describe(row: int) -> str:
        name = table.names[values.positions[row * width // len(rows)]]
        return table.row_name(int(rows[row])) + (f", column `{name}`" if name else "")

    stacked = parts[0] if width == 1 else _stack(parts)
    numbers = read_numbers(stacked, describe, options, table.separator)

    for labels in candidates:
        if labels.name:
            labels.role = role_of_name(labels.name)
        else:
            labels.role = role_of_labels(labels.column.texts)
    if options.dims is None:
        dims = _infer_dims(candidates, options, from_file=from_file, is_wide=bool(values.across))
    else:
        dims = _match_dims(candidates, options, from_file=from_file)
    if not dims:
        raise DemographicError("The table has no column of labels.", "Name one with `dims`.")
    others = [labels for labels in candidates if labels not in dims]
    if values.across and options.value is None:
        unread = [labels.name for labels in others if _may_hold_values(labels)]
        remark_on_unread(unread, values.across[-1], options)
    _name_the_unnamed(dims)
    return LongTable(
        dims,
        others,
        numbers,
        rows,
        table.row_name,
        table.names[values.positions[0]],
        from_file,
        from_file or not stacked.is_typed,
    )


def _may_hold_values(labels: Labels) -> bool:
    is_labels = labels.across or labels.name and labels.role or is_label_name(labels.name) or labels.column.has_codes
    return labels.column.is_numeric and not (is_labels or is_annotation(labels.name))


def _stack(parts: list[Column]) -> Column:
    if all(part.is_typed for part in parts):
        return Column(np.concatenate([np.asarray(part.plain) for part in parts]))
    return Column(np.concatenate([np.asarray(part.cells, dtype=object) for part in parts]))


def cell_keys(columns: list[Column], n_row: int) -> NDArray[np.int64]:
    """A number for each row that is shared by just the rows with the same labels."""
    keys, size = np.zeros(n_row, dtype=np.int64), 1
    for column in columns:
        if size * len(column.texts) >= 2**62:
            keys, size = pd.factorize(keys)[0], n_row
        keys, size = keys * len(column.texts) + column.codes, size * len(column.texts)
    return keys


def count_distinct(columns: list[Column], n_row: int) -> int:
    """How many combinations of labels occur."""
    keys = cell_keys(columns, n_row)
    if math.prod(len(column.texts) for column in columns) <= 4 * n_row:
        return int(np.count_nonzero(np.bincount(keys)))
    return len(pd.unique(keys))


def _infer_dims(candidates: list[Labels], options: Options, *, from_file: bool, is_wide: bool) -> list[Labels]:
    """Text, and numbers whose name gives them a role, are dimensions. Other numbers are, only if the rows need them."""
    asked = {name.casefold() for name in (*options.dimtypes, *options.dimscales)}
    dims, numeric = [], []
    for labels in candidates:
        column = labels.column
        if labels.across or labels.name.casefold() in asked:
            dims.append(labels)
        elif column.is_empty or is_annotation(labels.name):
            continue
        elif labels.role or is_label_name(labels.name) or column.has_codes:
            dims.append(labels)
        elif column.is_numeric and (from_file or column.is_typed or is_measure_name(labels.name)):
            numeric.append(labels)
        elif column.tally[Kind.TEXT] or not is_measure_name(labels.name):
            dims.append(labels)
    if not candidates:
        return dims
    n_row = len(candidates[0].column)
    dims = _without_synonyms(dims, n_row, asked)
    if numeric and (not dims or count_distinct([labels.column for labels in dims], n_row) < n_row):
        dims += _needed_numbers(dims, numeric, n_row)
    constant = [
        labels
        for labels in dims
        if from_file
        and not labels.across
        and labels.name.casefold() not in asked
        and len(labels.column.texts) == 1
        and (is_wide or not (labels.role or is_label_name(labels.name)) or is_metadata_name(labels.name))
    ]
    if len(constant) == len(dims):
        constant = []
    if worth_saying := [labels for labels in constant if not is_metadata_name(labels.name)]:
        facts = listing(f"{labels.name or 'unnamed'} ({labels.column.texts[0]})" for labels in worth_saying)
        options.remarks.append(
            f"Left out the columns that have a single label: {facts}. To keep one, list it in `dims`."
        )
    return [labels for labels in candidates if labels in dims and labels not in constant]


def _starts_with_row_numbers(candidates: list[Labels]) -> bool:
    """Whether the first column is the unnamed index that pandas and R write beside the real labels."""
    if len(candidates) < 2 or candidates[0].name or not candidates[1].name:
        return False
    column = candidates[0].column
    return (
        column.tally[Kind.NUMBER] == len(column)
        and column.text(0).isdigit()
        and len(column.texts) == len(column)
        and any(role_of_name(labels.name) or not labels.column.is_numeric for labels in candidates[1:])
    )


def _without_synonyms(dims: list[Labels], n_row: int, asked: set[str]) -> list[Labels]:
    """Of a code and a name for the same thing, keep the name."""

    def merit(labels: Labels) -> tuple[bool, bool, bool, float]:
        texts = labels.column.texts
        letters = sum(character.isalpha() for text in texts[:100] for character in text)
        return labels.name.casefold() in asked, not is_code_name(labels.name), bool(labels.role), letters

    kept: list[Labels] = []
    for labels in sorted(dims, key=merit, reverse=True):
        n_label = len(labels.column.texts)
        if not any(
            len(other.column.texts) == n_label > 1
            and not labels.across
            and labels.name.casefold() not in asked
            and labels.role in (None, other.role)
            and (is_code_name(labels.name) or labels.column.is_numeric or n_label < n_row and _akin(labels, other))
            and count_distinct([labels.column, other.column], n_row) == n_label
            for other in kept
        ):
            kept.append(labels)
    return kept


def _akin(one: Labels, other: Labels) -> bool:
    """Whether two names are like `geo` and `geo_label`, and unlike `region_orig` and `region_dest`."""
    first, second = sorted((one.name.casefold(), other.name.casefold()), key=len)
    return second.startswith(first) or second.endswith(("name", "label", "desc", "description"))


def _needed_numbers(dims: list[Labels], numeric: list[Labels], n_row: int) -> list[Labels]:
    """Whole numbers, such as region codes, that tell rows apart: those with the fewest labels first."""
    whole = [
        labels
        for labels in numeric
        if not is_measure_name(labels.name) and not any("." in text or not text for text in labels.column.texts)
    ]
    needed: list[Labels] = []
    distinct = count_distinct([labels.column for labels in dims], n_row) if dims else 0
    for labels in sorted(whole, key=lambda labels: len(labels.column.texts)):
        if (more := count_distinct([other.column for other in (*dims, *needed, labels)], n_row)) > distinct:
            labels.guessed, distinct = True, more
            needed.append(labels)
    return needed


def _match_dims(candidates: list[Labels], options: Options, *, from_file: bool) -> list[Labels]:
    """Give each name in `dims` a column: by name, then by role, and then the unnamed ones from left to right."""
    names = [labels.name for labels in candidates]
    matched = {name: candidates[j] for name in options.dims if (j := find_column(name, names)) is not None}

    def free() -> list[Labels]:
        return [labels for labels in candidates if labels not in matched.values() and not labels.column.is_empty]

    for name in options.dims:
        role = options.dimtypes.get(name) or role_of_name(name)
        if name not in matched and role is not None:
            alike = [labels for labels in free() if labels.role == role and (from_file or not labels.name)]
            if len(alike) == 1:
                matched[name] = alike[0]
    for name in options.dims:
        if name not in matched:
            unnamed = [labels for labels in free() if not labels.name]
            if not unnamed:
                raise DemographicError(
                    f"`dims` names `{name}`, but there is no such column.", suggestion(name, filter(None, names))
                )
            matched[name] = min(unnamed, key=lambda labels: labels.role is not None)
    if len(set(matched.values())) < len(matched):
        raise DemographicError(f"`dims` names a column twice: {listing(options.dims, 10)}.")
    across = [labels for labels in free() if labels.across and len(labels.column.texts) > 1]
    for name, labels in matched.items():
        labels.name = name
    return [matched[name] for name in options.dims] + across


def _name_the_unnamed(dims: list[Labels]) -> None:
    for labels in dims:
        if not labels.name:
            if any(other.role == labels.role and other.name for other in dims):
                labels.role = None
            stem = labels.role or guess_name(labels.column.texts)
            taken = {other.name for other in dims}
            labels.name = next(
                name for n in range(1, len(dims) + 2) if (name := f"{stem}{n if n > 1 else ''}") not in taken
            )
    names = [labels.name for labels in dims]
    for name in names:
        find_column(name, names)
