"""A grid to a table: find the header below any titles, and read it, however many rows it has."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass, field

from dembase.errors import DemographicError
from dembase.io.columns import Column, Kind, kind_of
from dembase.io.grid import Grid
from dembase.io.options import Options
from dembase.io.roles import is_known_name, is_label_name, is_measure_name, role_of_labels, role_of_name

_NOTE = re.compile(
    r"(?i)(?:(?:data )?sources?|(?:foot)?notes?|last updated?|updated|generated|downloaded|extracted|created|units?"
    r"|citation|reference|symbols|contact|key|legend)(?: ?[0-9]*:.*| [0-9]{4}-.*)?"
    r"|(?:table [0-9]|copyright|[#*©†]).*|.*:"
)
_UNIT = re.compile(r"(?i)[-–—%]?|\([^0-9]*\)|\[[^0-9]*\]|years?|number|persons|people|count|text|units?")


def is_note(text: str) -> bool:
    """Whether a row that starts with this text is a remark about the table."""
    return bool(_NOTE.fullmatch(text))


@dataclass
class Table:
    """Columns under their headers.

    `names` is the last row of the header. `spanners` holds the rows above it, where they tell apart columns of one
    name. `first_row` is the file's number for the first row of the body, and is None for a DataFrame.
    """

    names: list[str]
    columns: list[Column]
    spanners: list[list[str]] = field(default_factory=list)
    level_names: list[str] = field(default_factory=list)
    title: str = ""
    separator: str | None = None
    first_row: int | None = None

    def __post_init__(self) -> None:
        for row in (self.names, *self.spanners):
            row.extend([""] * (len(self.columns) - len(row)))

    def row_name(self, row: int) -> str:
        """How a message refers to a row of the body."""
        return f"position {row}" if self.first_row is None else f"row {self.first_row + row}"


def find_table(grid: Grid, options: Options) -> Table:
    """Split a grid into title, header and body."""
    head = grid.head
    edge = _last_value_column(head)
    candidates = [i for i, row in enumerate(head) if row[edge] and (sum(map(bool, row)) > 1 or edge == 1)]
    candidates = [i for i in candidates if not head[i][0].startswith("# ")] or candidates
    if not candidates:
        raise _no_table()
    at = candidates[0]
    for below in candidates[1:]:
        if kind_of(head[below][edge]) == Kind.TEXT and any(cell.endswith(":") for cell in head[below][1:edge]):
            continue  # the words of "Last modified: 01/02/2020" above columns set apart by spaces
        if not _is_better_header(head, at, below, edge):
            break
        at = below
    names, start = list(head[at]), at + 1
    title = " ".join(cell for row in head[:at] for cell in row if cell)

    if _is_data(head, at, edge):
        if at and sum(map(bool, head[at - 1])) > 1 and any(map(is_known_name, head[at - 1])):
            return _under_short_header(grid, at)
        if options.dims is None:
            raise DemographicError(
                "The table seems to have no header.",
                f"Its first full row, row {at + 1}, reads: {', '.join(names)[:100]}.",
                "Name the label columns with `dims`; the last column is then the value.",
            )
        return Table([""] * len(names), grid.columns(at), separator=grid.separator, first_row=at + 1)

    spanners, level_names = _spanners(head, at, edge)
    if spanners or not names[0]:
        _borrow_names_from_above(names, head, at - max(len(spanners), 1), at)
    if start < len(head) and _names_the_labels(head[start], names, edge):
        names, start = [below or name for below, name in zip(head[start], names, strict=True)], start + 1
    elif start < len(head) and _holds_units(head[start], edge):
        start += 1
    columns = grid.columns(start, _measures(names, head[start:], options))
    table = Table(names, columns, spanners, level_names, title, grid.separator, start + 1)
    _unpack_corner(table)
    return table


def _under_short_header(grid: Grid, at: int) -> Table:
    """R's write.table leaves its row numbers out of the header. Otherwise some cell has been split in two."""
    names, row = grid.head[at - 1], grid.head[at]
    columns = grid.columns(at)
    numbers = [text for text in columns[0].texts if text]
    if not names[-1] and all(names[:-1]) and numbers == [str(i + 1) for i in range(max(len(numbers), 2))]:
        return Table(["", *names[:-1]], columns, separator=grid.separator, first_row=at + 1)
    raise DemographicError(
        f"Row {at + 1} has more cells than the header.",
        f"It reads {', '.join(row)[:100]}, under {', '.join(filter(None, names))[:100]}.",
        "Name every column, and put quotes around any cell that holds the separator.",
    )


def _unpack_corner(table: Table) -> None:
    """Eurostat packs all the labels of a row into one cell, under `unit,sex,age,geo\\TIME_PERIOD`."""
    at = next((j for j, name in enumerate(table.names) if "\\" in name), None)
    if at is None:
        return
    names, packed = table.names[at].partition("\\")[0].split(","), table.columns[at]
    parts = [text.split(",", len(names) - 1) + [""] * len(names) for text in packed.texts]
    table.names[at : at + 1] = map(str.strip, names)
    table.columns[at : at + 1] = [
        Column.from_codes(packed.codes, [part[k].strip() for part in parts]) for k in range(len(names))
    ]
    for row in table.spanners:
        row[at : at + 1] = [row[at]] * len(names)


def _holds_units(row: list[str], edge: int) -> bool:
    if not row[0] and kind_of(row[edge]) == Kind.TEXT:
        return not any(kind_of(cell) == Kind.NUMBER for cell in row)
    return any(row) and all(_UNIT.fullmatch(cell) for cell in row)


def _measures(names: list[str], rows: list[list[str]], options: Options) -> list[int]:
    """The columns that are sure not to hold labels, and that no option asks to be read in a special way."""
    if options.decimal:
        return []
    asked = {name.casefold() for name in (*(options.dims or ()), *options.dimtypes, *options.drop, *options.recode)}
    return [
        j
        for j, name in enumerate(names)
        if name
        and not (name.casefold() in asked or role_of_name(name) or is_label_name(name))
        and (
            name in (options.value or ())
            or is_measure_name(name)
            or role_of_labels([name], lenient=True)
            or len({row[j] for row in rows if kind_of(row[j]) == Kind.NUMBER}) > 0.6 * len(rows)
        )
    ]


def _no_table() -> DemographicError:
    return DemographicError(
        "No table was found.",
        "A table has a header, then rows of labels and numbers, divided by commas, semicolons, tabs or spaces.",
    )


def _last_value_column(head: list[list[str]]) -> int:
    """Where most rows have their last number. The header is a row that reaches as far."""
    for wanted in ((Kind.NUMBER, Kind.MISSING, Kind.DASH), (Kind.TEXT,)):
        ends = Counter(max((j for j, cell in enumerate(row) if kind_of(cell) in wanted), default=0) for row in head)
        del ends[0]
        if ends:
            return max(ends, key=lambda j: (ends[j], j))
    raise _no_table()


def _has_repeats(rows: list[list[str]], edge: int) -> bool:
    keys = [key for key in zip(*rows, strict=True) if key[-1]]
    return len(set(keys)) < len(keys) and edge > 1


def _could_head(row: list[str], edge: int) -> bool:
    return kind_of(row[edge]) == Kind.TEXT or role_of_labels(_trailing_numbers(row, edge)) is not None


def _trailing_numbers(row: list[str], edge: int) -> list[str]:
    first = edge
    while first > 1 and kind_of(row[first - 1]) == Kind.NUMBER:
        first -= 1
    return list(dict.fromkeys(row[first : edge + 1]))


def _is_better_header(head: list[list[str]], at: int, below: int, edge: int) -> bool:
    """Whether row `at`, though as wide as the table, is a title or a spanner over row `below`."""
    row = head[below]
    if is_note(head[at][0]) and not is_known_name(head[at][0]) and not is_known_name(head[at][edge]):
        return is_note(row[0]) or _could_head(row, edge)
    if not _could_head(row, edge):
        return False
    if _has_repeats([head[at]], edge) and _has_repeats([row], edge) and below == at + 1:
        return role_of_labels(list(dict.fromkeys(row[edge - 1 : edge + 1]))) is not None or bool(row[0])
    if any(role_of_name(cell, exact=True) for cell in row[:edge]) or is_known_name(row[edge]):
        return True
    return below > at + 1 and kind_of(row[edge]) == Kind.TEXT and not any(map(is_known_name, head[at]))


def _is_data(head: list[list[str]], at: int, edge: int) -> bool:
    row = head[at]
    if kind_of(row[edge]) == Kind.TEXT or any(is_known_name(cell) or "\\" in cell for cell in row):
        return False
    recurs = any(row[0] and other[0] == row[0] and other != row for other in head[at + 1 :])
    return recurs or not _could_head(row, edge) or role_of_labels([row[0]]) is not None


def _spanners(head: list[list[str]], at: int, edge: int) -> tuple[list[list[str]], list[str]]:
    """The rows above the header that are needed to tell its columns apart, each label carried to the right."""
    names = head[at]
    first = next((j for j, name in enumerate(names) if name and names.count(name) > 1), 0)
    spanners: list[list[str]] = []
    corners = [names[0]]
    while _has_repeats([*spanners, names], edge) and (above := at - len(spanners) - 1) >= 0:
        row = [""] * first + head[above][first:]
        if not any(row[1:]):
            break
        for j in range(first + 1, len(row)):
            row[j] = row[j] or (row[j - 1] if names[j] else "")
        spanners.insert(0, row)
        corners.insert(0, head[above][0])
    return spanners, corners


def _borrow_names_from_above(names: list[str], head: list[list[str]], top: int, at: int) -> None:
    """A name in a cell that is merged down the header is stored in the top row."""
    for row in head[max(top, 0) : at]:
        if sum(map(bool, row)) > 1:
            for j, name in enumerate(row):
                if names[j]:
                    break
                names[j] = name


def _names_the_labels(row: list[str], names: list[str], edge: int) -> bool:
    """pandas, and many agencies, name the label columns in a row of their own below the header."""
    return (
        not row[edge]
        and all(kind_of(cell) in (Kind.BLANK, Kind.TEXT) for cell in row)
        and any(role_of_name(cell, exact=True) or is_known_name(cell) for cell in row)
        and role_of_labels([names[edge]]) is not None
    )
