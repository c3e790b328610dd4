"""Cleaning a long table's labels: what the user drops or recodes, margins, unknown ages and damaged ones."""

from __future__ import annotations

import numpy as np

from dembase.errors import DemographicError, listing, suggestion
from dembase.io.columns import Column
from dembase.io.damaged_ages import mend_ages
from dembase.io.long import Labels, LongTable, count_distinct
from dembase.io.options import Options
from dembase.io.roles import is_margin, is_unknown, role_of_labels, role_of_name
from dembase.labels.scale import folded

_QUOTES = str.maketrans("‘’ʼ“”", "'''\"\"")


def find_labels(name: str, choices: list[Labels], argument: str) -> Labels:
    """The column that an argument refers to, by its name or its role."""
    for found in (
        [labels for labels in choices if labels.name == name],
        [labels for labels in choices if labels.name.casefold() == name.casefold() or labels.role == name],
    ):
        if len(found) == 1:
            return found[0]
    names = [labels.name for labels in choices if labels.name]
    raise DemographicError(f"`{argument}` names `{name}`, which is not a dimension.", suggestion(name, names))


def drop_and_recode(table: LongTable, options: Options) -> None:
    """Apply `drop` and `recode`, which may also name columns that are not dimensions."""
    for argument, changes in (("drop", options.drop), ("recode", options.recode)):
        for name, old in changes.items():
            labels = find_labels(name, [*table.dims, *table.others], argument)
            if absent := [text for text in old if text not in labels.column.texts]:
                raise DemographicError(
                    f"`{argument}` names {absent[0]!r}, which is not a label of `{name}`.",
                    suggestion(absent[0], labels.column.texts),
                )
            if argument == "drop":
                table.keep(~labels.column.where(set(old)))
            else:
                _recode(labels, old)
    if not len(table.numbers):
        raise DemographicError("`drop` leaves no rows.")


def _recode(labels: Labels, new: dict[str, str]) -> None:
    labels.column = Column.from_codes(labels.column.codes, [new.get(text, text) for text in labels.column.texts])


def settle_roles(table: LongTable, options: Options) -> None:
    """`dimtypes` has the last word. A role that a name only suggests must be borne out by the labels."""
    given = {find_labels(name, table.dims, "dimtypes"): str(role).lower() for name, role in options.dimtypes.items()}
    certain = {labels: given.get(labels) or role_of_name(labels.name, exact=True) for labels in table.dims}
    taken = set(certain.values())
    for labels, role in certain.items():
        texts = labels.column.texts
        if role is None and labels.role not in taken:
            borne_out = sum(role_of_labels([text], lenient=True) == labels.role for text in texts[:200] if labels.role)
            # A date's serial number is then refused as a time, and not kept as a category.
            are_serials = labels.role == "time" and all(text.isdigit() and len(text) > 4 for text in texts)
            role = labels.role if are_serials or 2 * borne_out >= len(texts[:200]) else None
            taken.add(role)
        if role in ("age", "time") and labels not in given and len(texts) == 1 and is_margin(texts[0], role):
            role = None
        labels.role = role


def drop_margins(table: LongTable, options: Options) -> None:
    """Drop totals that stand beside their parts. Those of other columns matter only if rows would be added up."""
    for labels in table.dims:
        _drop_margin(table, labels, options)
    others = [labels for labels in table.others if labels.role or not labels.column.is_typed]
    if others and count_distinct([labels.column for labels in table.dims], len(table.numbers)) < len(table.numbers):
        for labels in others:
            _drop_margin(table, labels, options)


def _drop_margin(table: LongTable, labels: Labels, options: Options) -> None:
    texts = labels.column.texts
    if labels.role in ("iteration", "quantile"):
        return
    role = labels.role or (role_of_labels(texts) if len(texts) < 6 else None)
    # "Total fertility rate" beside "Mean age" is no margin, and among values no sum can show whether one is.
    margins = [text for text in texts if is_margin(text, role) and "fertility" not in text.casefold()]
    if margins and len(margins) < len(texts):
        rows = labels.column.where(set(margins))
        options.remarks.append(
            f"Dropped the margin {listing(map(repr, margins))} from `{labels.name or 'an unnamed column'}`, "
            "so that nothing is counted twice."
        )
        table.keep(~rows)


def refuse_blank_labels(table: LongTable, options: Options) -> None:
    """Every row needs a label on every dimension. Rows with no labels and no value are only blank rows."""
    blanks = [labels.column.where({""}) for labels in table.dims if "" in labels.column.texts]
    if len(blanks) == len(table.dims):
        empty = np.logical_and.reduce(blanks) & np.isnan(table.numbers)
        if not empty.all():
            table.keep(~empty)
    for labels in table.dims:
        if "" in labels.column.texts:
            rows = np.flatnonzero(labels.column.where({""}))
            raise DemographicError(
                f"`{labels.name}` has a missing label in {len(rows):,} of {len(table.numbers):,} rows.",
                f"The first is {table.place(rows[0])}: {table.cell(rows[0])}.",
                "" if table.from_file else "pandas reads the label NA as missing, unless keep_default_na=False.",
                f"Give the rows a label with recode={{{labels.name!r}: {{'': 'Unknown'}}}}, drop them with "
                f"drop={{{labels.name!r}: ['']}}, or leave the column out of `dims`.",
            )


def join_spellings(table: LongTable, options: Options) -> None:
    """Join categories that differ only in case or typography, unless the table has cells for both."""
    for labels in table.dims:
        if labels.role in ("age", "time", "cohort", "iteration", "quantile"):
            continue
        column = labels.column
        keys = [folded(text).translate(_QUOTES).rstrip(".") for text in column.texts]
        if len(set(keys)) == len(keys):
            continue
        commonest: dict[str, str] = {}
        for i in np.argsort(-np.bincount(column.codes), kind="stable"):
            commonest.setdefault(keys[i], column.texts[i])
        new = {text: commonest[key] for text, key in zip(column.texts, keys, strict=True) if text != commonest[key]}
        n_cell = count_distinct([other.column for other in table.dims], len(column))
        _recode(labels, new)
        if count_distinct([other.column for other in table.dims], len(column)) < n_cell:
            labels.column = column
        else:
            pairs = listing(f"{old!r} as {text!r}" for old, text in new.items())
            options.remarks.append(f"`{labels.name}` has labels that are spelt in two ways. Read {pairs}.")


def clean_ages(table: LongTable, options: Options) -> list[str]:
    """Mend ages that became dates, and deal with unknown ages. Returns the labels that are to be redistributed."""
    ages = next((labels for labels in table.dims if labels.role == "age"), None)
    if ages is None:
        return []
    unknown = [text for text in ages.column.texts if is_unknown(text)]
    if mended := mend_ages(ages.name, [text for text in ages.column.texts if text not in unknown]):
        _recode(ages, mended)
        pairs = listing((f"{old!r} as {new}" for old, new in mended.items()), 8)
        options.remarks.append(f"A spreadsheet seems to have turned ages in `{ages.name}` into dates. Read {pairs}.")
    if not unknown or len(unknown) == len(ages.column.texts):
        return []
    rows = ages.column.where(set(unknown))
    amount = f", with a total of {np.nansum(table.numbers[rows]):,.10g}" if options.counts else ""
    facts = f"{listing(map(repr, unknown))} in {rows.sum():,} of {len(rows):,} rows{amount}"
    if options.unknown_age is None:
        raise DemographicError(
            f"`{ages.name}` has a label that is not an age.",
            f"Found {facts}.",
            "Pass unknown_age='drop' to drop it"
            + (", or unknown_age='redistribute' to share it among the known ages." if options.counts else "."),
        )
    if options.unknown_age == "redistribute":
        return unknown
    table.keep(~rows)
    return []
