"""Subtotals: known sums of groups of missing cells."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

import dembase
from dembase.align import Concordances, cell_map, describe_cells
from dembase.concordance import checked_codes
from dembase.dimension import check_options
from dembase.errors import DemographicError
from dembase.operations.split import require_whole


class Subtotals(NamedTuple):
    """One table of subtotals, and the concordances that lead from the array's categories to its own."""

    counts: dembase.Counts
    concordances: Concordances | None


def attach_subtotals(
    x: dembase.Counts, subtotals: dembase.Counts, *, concordances: Concordances | None = None
) -> dembase.Counts:
    """These counts, with known sums for groups of their missing cells, for a Poisson model to use.

    Each cell of `subtotals` is the sum of the cells that it covers, which must all be missing; a missing subtotal says
    nothing. Call again to add another table. Other operations warn that their results do not keep subtotals.
    """
    if not isinstance(subtotals, dembase.Counts):
        raise DemographicError(f"`subtotals` must be Counts, not {type(subtotals).__name__}.")
    if x._has_draws or subtotals._has_draws:
        raise DemographicError("Neither subtotals nor the counts that they belong to can have draws.")
    require_whole(subtotals, "attach subtotals", "Try round().")
    names = (name for d in (*x.dimensions, *subtotals.dimensions) for name in (d.name, d.base_name))
    check_options(names, concordances=concordances)
    own = {name: checked_codes(codes) for name, codes in (concordances or {}).items()}
    result = x._build(x._data, x.dimensions)
    result._subtotals = (*(x._subtotals or ()), Subtotals(subtotals, own or None))
    subtotal_groups(result)
    return result


def subtotals(x: dembase.Counts) -> tuple[dembase.Counts, ...]:
    """The tables of subtotals that are attached."""
    return tuple(table.counts for table in x._subtotals or ())


def subtotal_groups(x: dembase.DemographicArray) -> tuple[np.ndarray, np.ndarray]:
    """The known subtotals, and for each cell of `x` the position among them of its own, or -1."""
    cells, values, group = x.to_numpy(), np.empty(0), np.full(x.shape, -1)
    for counts, concordances in x._subtotals or ():
        owner = cell_map(x.dimensions, counts.dimensions, concordances, source_name="x", target_name="subtotals")
        sums = counts.to_numpy().ravel()
        known = ~np.isnan(sums)
        inside = (owner >= 0) & known[owner]
        if np.any(observed := inside & ~np.isnan(cells)):
            raise DemographicError(
                "Subtotals must cover only missing cells.",
                f"They cover {describe_cells(x.dimensions, observed, cells)}.",
                "Make those cells missing with set_subarray(), or leave out their subtotals.",
            )
        if np.any(twice := inside & (group >= 0)):
            raise DemographicError("A cell can belong to only one subtotal.", describe_cells(x.dimensions, twice))
        group[inside] = len(values) + (np.cumsum(known) - 1)[owner[inside]]
        values = np.concatenate([values, sums[known]])
    if x._subtotals and not values.size:
        raise DemographicError("The subtotals are all missing.")
    return values, group
