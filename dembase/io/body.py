"""The body of a file's table: footnotes, blank rows, headings, and outer labels that are written once."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dembase.errors import DemographicError, listing
from dembase.io.columns import Column, Kind
from dembase.io.header import Table, is_note
from dembase.io.options import Options
from dembase.io.roles import is_annotation, is_margin, is_unknown, role_of_labels, role_of_name

Mask = NDArray[np.bool_]


def tidy_body(
    table: Table, value_positions: list[int], label_positions: list[int], options: Options
) -> tuple[NDArray[np.intp], dict[int, Column]]:
    """The rows that hold cells, and their label columns by position. Position -1 holds the headings of sections."""
    values = [table.columns[j] for j in value_positions]
    valued = np.logical_or.reduce([(c.kinds != Kind.BLANK) & (c.kinds != Kind.TEXT) for c in values])
    if not len(valued):
        raise DemographicError("The table has a header but no rows.")
    asked = {name.casefold() for name in options.dims or ()}
    labels = {j: table.columns[j] for j in label_positions}
    stub = [
        j
        for j, column in labels.items()
        if table.names[j].casefold() in asked
        or (role_of_name(table.names[j]) or not table.names[j] or not column.is_numeric)
        and not is_annotation(table.names[j])
        and (column.kinds[valued] != Kind.BLANK).any()
    ]
    if not stub:
        stub = [j for j in labels if j < value_positions[0]]
    worded = np.logical_or.reduce([column.kinds == Kind.TEXT for column in values])
    blank = ~valued & ~worded
    for j in stub:
        blank &= labels[j].kinds == Kind.BLANK
    keep = ~blank & ~_repeats_header(table, stub + value_positions)
    if stub:
        _refuse_second_table(table, stub[0], value_positions, valued, keep)
        keep[_end_of_table(table, [labels[j] for j in stub], valued & keep, blank, options) :] = False
        for row in np.flatnonzero(keep & ~valued):
            keep[row] = not table.columns[0].text(row).startswith("#")
    rows = np.flatnonzero(keep)
    labels = {j: column.take(keep) for j, column in labels.items()}
    if not stub or not len(rows):
        return rows, labels

    heading = _headings([labels[j] for j in stub], ~(valued | worded)[keep])
    titles = _heading_texts([labels[j] for j in stub], heading) if heading.any() else None
    if len(labels) > 1:
        _carry_down(labels, [j for j in labels if j <= stub[-1]], heading)
    labels = {j: column.take(~heading) for j, column in labels.items()}
    if titles is not None and _has_duplicates([labels[j] for j in stub]):
        labels = {-1: titles.take(~heading), **labels}
    return rows[~heading], labels


def _repeats_header(table: Table, positions: list[int]) -> Mask:
    """Files that were joined end to end repeat their header."""
    found = np.ones(len(table.columns[0]), dtype=bool)
    for j in positions:
        if found.any():
            found &= table.columns[j].where({table.names[j]})
    return found


def _refuse_second_table(table: Table, corner: int, positions: list[int], valued: Mask, keep: Mask) -> None:
    """A second header of years or ages, lower down, would pass for a row of values."""
    role = role_of_labels([table.names[j] for j in positions])
    if role is None or len(positions) < 2:
        return
    starts = table.columns[corner].where({table.names[corner]} - {""})
    if role == "time":  # counts can run like ages by chance
        starts[1:] |= ~valued[:-1] & np.logical_or.accumulate(valued)[:-1]
    for row in np.flatnonzero(starts & valued & keep).tolist():
        cells = [text for j in positions if (text := table.columns[j].text(row))]
        if len(cells) < 2 or not all(map(str.isdecimal, cells)) or role_of_labels(cells) != role:
            continue
        if set(np.diff([float(cell) for cell in cells])) in ({1}, {5}, {10}):
            raise DemographicError(
                f"A second table seems to start at {table.row_name(row)}.",
                f"That row reads like a header: {listing(cells)}.",
                "Save each table in a file or sheet of its own.",
            )


def _end_of_table(table: Table, stub: list[Column], valued: Mask, blank: Mask, options: Options) -> int:
    """The row at which the footnotes start. Rows before it that have labels but no values are missing cells."""
    if not valued.any():
        return len(valued)
    with_values = np.flatnonzero(valued)
    last = len(with_values) - 1
    while last > 0 and is_note(text := table.columns[0].text(with_values[last])) and _is_alone(table.columns[0], text):
        _remark_on_footnote(table, int(with_values[last]), text, options)
        last -= 1
    end = int(with_values[last]) + 1
    if end == len(valued):
        return end
    seen = [set(column.take(np.arange(end)).texts) - {""} for column in stub]
    roles = [role_of_labels(list(texts), lenient=True) for texts in seen]
    after_gap = False
    for row in range(end, len(valued)):
        if blank[row]:
            after_gap = True
            continue
        cells = [column.text(row) for column in stub]
        familiar = any(
            cell in texts or role is not None and role_of_labels([cell], lenient=True) == role
            for cell, texts, role in zip(cells, seen, roles, strict=True)
        )
        first = next(filter(None, cells), "")
        is_prose = is_note(first) or ":" in first or first.endswith(".") or len(first.split()) > 5
        could_be_label = cells[-1] and not (after_gap or is_prose or any(roles)) or is_unknown(cells[-1])
        if not (familiar or could_be_label):
            if cells[-1] and not (roles[-1] or is_note(first) or after_gap and is_prose):
                _remark_on_footnote(table, row, first, options)
            break
        end = row + 1
    return end


def _remark_on_footnote(table: Table, row: int, text: str, options: Options) -> None:
    options.remarks.append(f"Took {table.row_name(row)}, which starts {text[:40]!r}, for a footnote.")


def _is_alone(column: Column, text: str) -> bool:
    """Whether a label that looks like a note stands out: the labels above it do not look so too."""
    return column.where({text}).sum() == 1 and not is_note(column.text(0))


def _headings(stub: list[Column], valueless: Mask) -> Mask:
    """Rows without values that head a group of rows, and are not themselves missing cells."""
    if not valueless.any():
        return valueless
    inner = stub[-1]
    if len(stub) > 1:
        always_written = [column for column in stub if (column.kinds[~valueless] != Kind.BLANK).all()]
        return valueless & np.logical_or.reduce([column.kinds == Kind.BLANK for column in (inner, *always_written)])
    cells = inner.take(~valueless)
    role = role_of_labels(cells.texts, lenient=True)
    if role is not None:
        strangers = {
            text
            for text in inner.texts
            if role_of_labels([text], lenient=True) != role and not is_unknown(text) and not is_margin(text, role)
        }
        return valueless & inner.where(strangers)
    return valueless & ~inner.where(set(cells.texts)) & _has_duplicates([cells])


def _heading_texts(stub: list[Column], heading: Mask) -> Column:
    texts = ["", *(next(filter(None, (c.text(row) for c in stub)), "") for row in np.flatnonzero(heading))]
    return Column.from_codes(np.cumsum(heading), texts)


def _carry_down(labels: dict[int, Column], positions: list[int], heading: Mask) -> None:
    """Fill the columns in which a label is written only where it changes. A stray blank elsewhere is left as it is."""
    outer_changes = np.zeros(len(heading), dtype=bool)
    for j in positions:
        column = labels[j]
        written = column.kinds != Kind.BLANK
        if not written.all() and written[0] and 3 * (~written & ~heading).sum() >= (~heading).sum():
            restated = written[1:] & written[:-1] & (column.codes[1:] == column.codes[:-1]) & ~outer_changes[1:]
            if not restated.any():
                source = np.maximum.accumulate(np.where(written | outer_changes, np.arange(len(written)), 0))
                labels[j] = column = Column.from_codes(column.codes[source], column.texts)
                outer_changes[1:] |= column.codes[1:] != column.codes[:-1]


def _has_duplicates(columns: list[Column]) -> bool:
    return bool(pd.DataFrame({j: column.codes for j, column in enumerate(columns)}).duplicated().any())
