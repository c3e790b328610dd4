"""A long table to cells and dimensions, with one row for each cell."""

from __future__ import annotations

import re
from itertools import permutations
from math import prod

import numpy as np
from numpy.typing import NDArray

from dembase.align import describe_cells
from dembase.dimension import Dimension, check_dimensions, infer_dimension
from dembase.errors import DemographicError, listing, warn
from dembase.io import cleaning
from dembase.io.long import Labels, LongTable, count_distinct
from dembase.io.options import Options
from dembase.io.roles import is_unknown

# A table that has a row for at least one cell in ten is already in memory, and is never refused.
MAX_SPARSE_CELLS = 100_000_000
MAX_CELLS_WITH_ID = 1_000_000


def assemble(table: LongTable, options: Options) -> tuple[NDArray[np.float64], list[Dimension]]:
    """Clean the labels, and put each number in its cell."""
    cleaning.drop_and_recode(table, options)
    _refuse_absurd(table)
    cleaning.settle_roles(table, options)
    cleaning.drop_margins(table, options)
    cleaning.refuse_blank_labels(table, options)
    cleaning.join_spellings(table, options)
    _refuse_doubtful_guess(table)
    unknown_ages = cleaning.clean_ages(table, options)
    scales = {cleaning.find_labels(name, table.dims, "dimscales"): scale for name, scale in options.dimscales.items()}

    # Unknown ages wait in one more group, after the last, until they are shared out.
    dimensions, shape, flat = [], [], np.zeros(len(table.numbers), dtype=np.intp)
    for labels in table.dims:
        waiting = unknown_ages if labels.role == "age" else []
        dimension, positions = _dimension(labels, scales.get(labels), waiting)
        dimensions.append(dimension)
        shape.append(len(dimension) + bool(waiting))
        flat *= shape[-1]
        flat += positions[labels.column.codes]
    check_dimensions(dimensions)
    _refuse_negative(table, options)

    present = np.zeros(prod(shape), dtype=bool)
    present[flat] = True
    if np.count_nonzero(present) == len(flat):
        cells = np.zeros(len(present))
        cells[flat] = table.numbers
    elif options.duplicates == "sum":
        _refuse_overlaps_in_sum(table)
        cells = np.bincount(flat, table.numbers, len(present)).astype(float, copy=False)
    else:
        raise _duplicates_error(table, flat, options)
    absent, cells = ~present.reshape(shape), cells.reshape(shape)
    if unknown_ages:
        axis = [labels.role for labels in table.dims].index("age")
        cells, unknown = np.split(cells, [-1], axis)
        absent = np.delete(absent, -1, axis)
    if absent.any():
        if options.fill is None:
            raise _absent_error(table, dimensions, absent)
        cells[absent] = options.fill
    if unknown_ages:
        cells = _redistribute(cells, unknown, axis, dimensions)

    _remark_on_hidden_totals(cells, dimensions, table, options)
    if table.from_text and (count := np.count_nonzero(np.isnan(table.numbers))):
        verb = "is" if count == 1 else "are"
        options.remarks.append(
            f"{count:,} of {len(table.numbers):,} values {verb} missing: empty, or marked as not available."
        )
    for remark in options.remarks:
        warn(remark)
    return cells, dimensions


def _dimension(labels: Labels, dimscale: str | None, waiting: list[str]) -> tuple[Dimension, NDArray[np.intp]]:
    texts = labels.column.texts
    known = np.array([text not in waiting for text in texts])
    given = [text for text in texts if text not in waiting]
    try:
        dimension, found = infer_dimension(labels.name, given, labels.role or "state", dimscale)
    except DemographicError as error:
        if not re.search("overlap|labels that are not", error.args[0]):
            raise
        name = labels.name
        hint = (
            f"To leave labels out, pass drop={{{name!r}: [...]}}; to correct them, recode={{{name!r}: {{old: new}}}}."
        )
        raise DemographicError(*error.args, hint) from None
    positions = np.full(len(texts), len(dimension), dtype=np.intp)
    positions[known] = found
    return dimension, positions


def _size(table: LongTable) -> tuple[int, str, Labels]:
    """The number of cells that the labels imply, the same in words, and the column with the most labels."""
    size = prod(len(labels.column.texts) for labels in table.dims)
    factors = " x ".join(f"{len(labels.column.texts):,} {labels.name}" for labels in table.dims)
    words = f"{size:,} cells ({factors}; {size * 8 / 1e9:,.3g} GB) from {len(table.numbers):,} rows"
    return size, words, max(table.dims, key=lambda labels: len(labels.column.texts))


def _refuse_absurd(table: LongTable) -> None:
    size, words, culprit = _size(table)
    n_row, n_label = len(table.numbers), len(culprit.column.texts)
    is_id = n_label >= 0.9 * n_row
    limit = MAX_CELLS_WITH_ID if is_id else MAX_SPARSE_CELLS
    if size > max(limit, 10 * n_row):
        raise DemographicError(
            "The labels imply an array that is too large, and almost empty.",
            f"It would have {words}. The limit for such a table is {limit:,} cells.",
            f"`{culprit.name}` has {n_label:,} different labels{', as an ID would' if is_id else ''}.",
            "If it is not a dimension, list those that are in `dims`, and pass duplicates='sum' to add up rows.",
        )


def _refuse_doubtful_guess(table: LongTable) -> None:
    guessed = [f"`{labels.name or 'unnamed'}`" for labels in table.dims if labels.guessed]
    size, words, _ = _size(table)
    if guessed and size >= 2 * len(table.numbers):
        raise DemographicError(
            f"Some cells have more than one row, unless the numbers in {listing(guessed)} are labels.",
            f"If they are, the array would have {words}.",
            "List the dimensions in `dims`, and pass duplicates='sum' if rows are to be added up.",
        )


def _refuse_negative(table: LongTable, options: Options) -> None:
    if options.allow_negative or re.search(r"(?i)(?<![a-z])net(?![a-z])", table.value_name):
        return
    if len(rows := np.flatnonzero(table.numbers < 0)):
        raise DemographicError(
            f"{len(rows):,} of the counts {'is' if len(rows) == 1 else 'are'} negative.",
            *(f"{table.cell(row)}: {table.numbers[row]:g} ({table.place(row)})" for row in rows[:3]),
            "Pass allow_negative=True for net flows, or list a code for missing values, as in missing=['-99'].",
        )


def _refuse_overlaps_in_sum(table: LongTable) -> None:
    """Adding up over a column of ages or periods that overlap would count people twice."""
    for labels in table.others:
        if labels.role in ("age", "time"):
            try:
                _dimension(labels, None, [text for text in labels.column.texts if is_unknown(text)])
            except DemographicError as error:
                if "overlap" in error.args[0]:
                    raise


def _duplicates_error(table: LongTable, flat: NDArray[np.intp], options: Options) -> DemographicError:
    keys, counts = np.unique(flat, return_counts=True)
    repeated = keys[counts > 1]
    facts = []
    for key in repeated[:3]:
        rows = np.flatnonzero(flat == key)
        found = listing((f"{table.numbers[row]:.10g} ({table.place(row)})" for row in rows[:100]), 3)
        facts.append(f"{table.cell(rows[0])}: {found}")
    rows = np.flatnonzero(flat == repeated[0])
    differing = [
        f"`{labels.name or 'an unnamed column'}`"
        for labels in table.others
        if (labels.role or not labels.column.is_numeric) and len(labels.column.take(rows).texts) > 1
    ]
    return DemographicError(
        f"{len(repeated):,} {'cell has' if len(repeated) == 1 else 'cells have'} more than one row.",
        *facts,
        f"The rows differ in {listing(differing)}, which could be added to `dims`." if differing else "",
        "Remove the duplicate rows" + (", or pass duplicates='sum' to add them up." if options.counts else "."),
    )


def _absent_error(table: LongTable, dimensions: list[Dimension], absent: NDArray[np.bool_]) -> DemographicError:
    n_row, hint = len(table.numbers), ""
    for fine, coarse in permutations(table.dims, 2):
        n_label = len(fine.column.texts)
        if len(coarse.column.texts) > 1 and count_distinct([fine.column, coarse.column], n_row) == n_label:
            hint = f"Each `{fine.name}` has only one `{coarse.name}`: perhaps leave one of them out of `dims`."
            break
    count = np.count_nonzero(absent)
    return DemographicError(
        f"{count:,} of the {absent.size:,} cells {'has' if count == 1 else 'have'} no row.",
        describe_cells(dimensions, absent),
        hint,
        "Pass fill=0 if they are zeros, or fill=float('nan') if they are missing.",
    )


def _redistribute(
    cells: NDArray[np.float64], unknown: NDArray[np.float64], axis: int, dimensions: list[Dimension]
) -> NDArray[np.float64]:
    """Share unknown ages in proportion to the known ones, within each combination of the other dimensions."""
    known = cells.sum(axis, keepdims=True)
    needed = unknown != 0
    if (stuck := needed & ~((known > 0) & np.isfinite(unknown))).any():
        others = dimensions[:axis] + dimensions[axis + 1 :]
        raise DemographicError(
            "Unknown ages cannot be redistributed where counts are missing, or the known ages are all zero.",
            describe_cells(others, stuck.squeeze(axis)) if others else "",
            "Pass unknown_age='drop', or read fewer dimensions with `dims` and duplicates='sum'.",
        )
    return cells * (1 + np.divide(unknown, known, out=np.zeros_like(known), where=needed))


def _remark_on_hidden_totals(
    cells: NDArray[np.float64], dimensions: list[Dimension], table: LongTable, options: Options
) -> None:
    """Point out what may be a total under another name, such as the country's."""
    for axis, dimension in enumerate(dimensions):
        if dimension.dimscale != "categories":
            continue
        if options.counts and len(dimension) > 2 and cells.size >= 4 * len(dimension):
            by_label = np.moveaxis(cells, axis, 0)
            largest = int(np.nansum(cells, tuple(i for i in range(cells.ndim) if i != axis)).argmax())
            whole, everything = by_label[largest], by_label.sum(0)
            usable = np.isfinite(everything) & (whole > 0)
            if usable.sum() >= 4 and np.allclose(2 * whole[usable], everything[usable], rtol=1e-3):
                label = dimension.labels[largest]
                if table.from_file or whole[usable].min() > 20:
                    options.remarks.append(
                        f"{label!r} in `{dimension.name}` is the sum of the other labels. "
                        f"If it is their total, pass drop={{{dimension.name!r}: [{label!r}]}}."
                    )
