"""Which columns of a table hold its values: one in a long table, several in a wide one."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass, field
from difflib import get_close_matches

from dembase.errors import DemographicError, listing, suggestion
from dembase.io.columns import Kind
from dembase.io.header import Table
from dembase.io.options import Options
from dembase.io.roles import (
    is_annotation,
    is_code_name,
    is_label_name,
    is_margin,
    is_measure_name,
    is_other_sex,
    is_unknown,
    is_value_name,
    role_of_labels,
    role_of_name,
)

_YEAR_NOTE = re.compile(r"(?i)(?<=[0-9]{4}) ?(?:\[YR[0-9]{4}\]|[*†‡]+|[bepr]|[(\[][a-z0-9][)\]])$")


@dataclass
class ValueColumns:
    """The positions of the values and, in a wide table, each column's label on each dimension that runs across."""

    positions: list[int]
    across: list[list[str]] = field(default_factory=list)
    unused: list[int] = field(default_factory=list)


def find_column(name: str, names: list[str]) -> int | None:
    """The position of the column with this name, if need be in another case."""
    for found in (
        [j for j, other in enumerate(names) if other == name],
        [j for j, other in enumerate(names) if other.casefold() == name.casefold()],
    ):
        if len(found) > 1:
            raise DemographicError(f"{len(found)} columns are called `{name}`.", "Give each a name of its own.")
        if found:
            return found[0]
    return None


def choose_value_columns(table: Table, options: Options) -> ValueColumns:
    """Find the values from `value` if it is given, and otherwise from the header and the cells."""
    if not any(table.names):
        filled = [j for j, column in enumerate(table.columns) if not column.is_empty]
        return ValueColumns(filled[-1:])
    if table.spanners:
        return _under_spanners(table, options)
    _refuse_unnamed_numbers(table)
    if options.value is not None:
        return _named(table, options)
    return _wide(table, options) or _long(table, options)


def _refuse_unnamed_numbers(table: Table) -> None:
    first_named = next(j for j, name in enumerate(table.names) if name)
    for j, column in enumerate(table.columns):
        if j > first_named and not table.names[j] and column.tally[Kind.NUMBER] and table.first_row is not None:
            row = int((column.kinds == Kind.NUMBER).argmax())
            if any(other.is_numeric for other in table.columns[:j]):
                raise DemographicError(
                    f"Column {j + 1} holds numbers but has no name.",
                    f"See {table.row_name(row)}: {', '.join(other.text(row) for other in table.columns)[:100]}.",
                    "Name the column, or put quotes around any cell that holds the separator.",
                )


def _named(table: Table, options: Options) -> ValueColumns:
    found = [find_column(name, table.names) for name in options.value]
    positions = [j for j in found if j is not None]
    if len(positions) < len(found):
        name = options.value[found.index(None)]
        wide = _wide(table, options)
        if wide and len(found) == 1 and _only_describes(name, table):
            return wide
        raise DemographicError(
            f"There is no column `{name}` to take the values from.",
            suggestion(name, filter(None, table.names)),
            "The values run across the columns, so `value` can be left out." if wide else "",
        )
    if both := [name for name in options.value if name in (options.dims or ())]:
        raise DemographicError(f"`{both[0]}` is given both as `value` and in `dims`.", "Take it out of one of them.")
    others = [j for j in _across(table, options)[0] if j not in positions]
    if len(positions) == 1:
        return ValueColumns(positions, unused=others)
    return ValueColumns(positions, [_without_affixes([table.names[j] for j in positions])], others)


def _only_describes(name: str, table: Table) -> bool:
    """Whether `value` merely says what the cells of a wide table are, and cannot be meant to choose among its rows."""
    folded = name.casefold()
    is_label = any(folded == text.casefold() for c in table.columns if not c.is_numeric for text in c.texts)
    return not is_label and (is_measure_name(name) or folded in table.title.casefold().split())


def _under_spanners(table: Table, options: Options) -> ValueColumns:
    positions = [j for j, name in enumerate(table.names) if name and table.spanners[-1][j]]
    levels = [*table.spanners, table.names]
    everything = positions
    if options.value is not None:
        wanted = {name.casefold() for name in options.value}
        level = next((row for row in levels if wanted <= {row[j].casefold() for j in positions}), None)
        if level is not None:
            positions = [j for j in positions if level[j].casefold() in wanted]
            levels = [row for row in levels if row is not level or len(wanted) > 1]
        elif not _only_describes(options.value[0], table):
            choices = dict.fromkeys(row[j] for row in levels for j in positions)
            raise DemographicError(
                f"No columns are headed {listing(options.value)}.", suggestion(options.value[0], choices)
            )
    across = [[row[j] for j in positions] for row in levels]
    for labels in across:
        if options.value is None and len(set(labels)) > 1 and all(map(is_measure_name, labels)):
            raise DemographicError(
                f"The table holds several measures: {listing(dict.fromkeys(labels))}.",
                f"Choose one, as in value={labels[0]!r}.",
            )
    return ValueColumns(positions, across, [j for j in everything if j not in positions])


def _without_affixes(names: list[str]) -> list[str]:
    """X2001, pop_2001, 2001p and `2001 [YR2001]` are years, and deaths_female and deaths_male are sexes."""
    names = [_YEAR_NOTE.sub("", name) for name in names]
    if len(names) < 2 or role_of_labels(names):
        return names
    prefix = re.match(r"(?:[XY](?=[0-9])|.*[_. ])?", os.path.commonprefix(names))
    suffix = re.search(r"(?:[_ ].*)?$", os.path.commonprefix([name[::-1] for name in names])[::-1])
    assert prefix is not None and suffix is not None
    cores = [name.removeprefix(prefix[0]).removesuffix(suffix[0]) for name in names]
    role = role_of_labels(cores)
    return cores if role in ("time", "sex") or role == "age" and "age" in prefix[0].casefold() else names


def _across(table: Table, options: Options) -> tuple[list[int], list[str]]:
    """The columns that are headed by years, sexes or ages, with their margins, and their labels."""
    spoken_for = {name.casefold() for name in (*(options.dims or ()), *options.dimtypes)}
    free = [
        j
        for j, name in enumerate(table.names)
        if name and name.casefold() not in spoken_for and not role_of_name(name, exact=True) and not is_annotation(name)
    ]
    for positions in (free, [j for j in free if table.columns[j].is_numeric and not is_code_name(table.names[j])]):
        labels = dict(zip(positions, _without_affixes([table.names[j] for j in positions]), strict=True))
        for role in ("time", "sex", "age"):
            parts = [j for j in positions if role_of_labels([labels[j]], lenient=True) == role]
            if role_of_labels([labels[j] for j in parts]) == role and (len(parts) > 1 or len(labels[parts[0]]) > 1):
                extras = [j for j in positions if is_margin(labels[j], role) or is_unknown(labels[j])]
                extras += [j for j in positions if role == "sex" and is_other_sex(labels[j])]
                chosen = sorted({*parts, *extras})
                return chosen, [labels[j] for j in chosen]
    return [], []


def _wide(table: Table, options: Options) -> ValueColumns | None:
    positions, labels = _across(table, options)
    if not positions:
        return None
    others = [j for j in _measures(table, options) if j not in positions]
    if any(is_value_name(table.names[j]) or is_measure_name(table.names[j]) for j in others) and len(positions) == 1:
        return None
    unused = [j for j in others if j > positions[0]]
    remark_on_unread([table.names[j] for j in unused], labels, options)
    return ValueColumns(positions, [labels], unused)


def remark_on_unread(names: list[str], labels: list[str], options: Options) -> None:
    """Say which columns of numbers in a wide table were not read."""
    if names:
        options.remarks.append(
            f"Left out the columns {listing(name or '(unnamed)' for name in names)}, whose names are not like "
            f"{listing(labels, 2)}. To choose the columns yourself, list them in `value`."
        )


def _measures(table: Table, options: Options) -> list[int]:
    """The numeric columns that nothing marks as labels."""
    spoken_for = {name.casefold() for name in (*(options.dims or ()), *options.dimtypes, *options.dimscales)}
    return [
        j
        for j, (name, column) in enumerate(zip(table.names, table.columns, strict=True))
        if name
        and name.casefold() not in spoken_for
        and not (role_of_name(name) or is_annotation(name) or is_label_name(name))
        and (column.is_numeric and not column.has_codes or is_value_name(name))
    ]


def _long(table: Table, options: Options) -> ValueColumns:
    measures = _measures(table, options)
    names = [table.names[j] for j in measures]
    if len(measures) == 1:
        return ValueColumns(measures)
    parts = [name for name in names if not is_margin(name, None)]  # beside other numbers, "Total" is their margin
    plain = [j for j in measures if is_value_name(table.names[j]) and table.names[j] in parts]
    if len(plain) == 1 and not any(is_measure_name(name) and not is_value_name(name) for name in names):
        return ValueColumns(plain)
    if not measures:
        if len(named := [j for j, name in enumerate(table.names) if is_measure_name(name)]) == 1:
            return ValueColumns(named)
        raise DemographicError(
            "No column of values was found.",
            f"The columns are {listing(filter(None, table.names), 12)}.",
            "Name the one that holds the numbers with `value`.",
        )
    if _has_name_to_spare(table, options) and not any(map(is_measure_name, parts)):
        return ValueColumns(measures, [names])
    raise DemographicError(
        f"Several columns could hold the values: {listing(names, 8)}.",
        f"Choose one, as in value={names[0]!r}.",
        "If they are the labels of one more dimension, list them in `value`, or give it a name in `dims`.",
    )


def _has_name_to_spare(table: Table, options: Options) -> bool:
    """Whether `dims` has a name that no column answers to, which is then meant for the columns as a whole."""
    folded = [name.casefold() for name in table.names if name]
    roles = {role_of_name(name) for name in table.names} - {None}
    spare = [
        name
        for name in options.dims or ()
        if not get_close_matches(name.casefold(), folded, cutoff=0.8) and role_of_name(name) not in roles
    ]
    return len(spare) > sum(not name and not c.is_empty for name, c in zip(table.names, table.columns, strict=True))
