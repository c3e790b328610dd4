"""Where an account fails to balance."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from dembase.accounts.grid import Grid
from dembase.accounts.ledger import UPPER, Array, Flow, Index, Mask, changes, passage, tolerance
from dembase.dimension import Dimension


class Finding(NamedTuple):
    """The cells with one kind of problem, as (period, age, stratum, draw)."""

    problem: str
    where: Mask
    expected: Array
    found: Array
    starts_older: bool = False
    """Whether ages are those at the start of the period, and not at its end."""
    strata: Index | None = None
    """For a pool, one stratum that belongs to each."""


def findings(population: Array, flows: Sequence[Flow], shape: tuple[int, ...]) -> Iterator[Finding]:
    """Test the identity, that no cohort falls below zero on its way, and that internal moves sum to zero."""
    carried = passage(population[:-1], changes(flows, shape))
    end, slack = population[1:], tolerance(population)
    yield Finding("identity", np.abs(end - carried.end) > slack, carried.end, end)
    yield Finding("missing", np.isnan(end - carried.end), carried.end, end)
    zero = np.zeros(1)
    if shape[1] == 2:
        yield Finding("negative", carried.upper < -slack, zero, carried.upper, starts_older=True)
        yield Finding("negative", carried.lower < -slack, zero, carried.lower)
    for flow in flows:
        channels = flow.channels
        if channels.pool is not None:
            members = channels.enters[channels.by_pool(channels.enters)[:, 0]]
            ins, outs = flow.pool_totals()
            for triangle in range(shape[1]):
                pair = outs[:, triangle], ins[:, triangle]
                wrong = np.broadcast_to(np.abs(pair[0] - pair[1]) > slack, (*pair[0].shape[:-1], shape[-1]))
                yield Finding("pool", wrong, *pair, starts_older=triangle == UPPER, strata=members)


def as_frame(finding: Finding, grid: Grid, draws: Dimension | None) -> pd.DataFrame:
    """A row for each cell of a finding."""
    period, age, stratum, draw = np.nonzero(finding.where)
    positions = {grid.periods.name: period}
    if grid.age:
        positions[grid.age.name] = np.minimum(age + finding.starts_older, len(grid.age) - 1)
    if grid.strata:
        stratum = stratum if finding.strata is None else finding.strata[stratum]
        cells = np.unravel_index(stratum, [len(dimension) for dimension in grid.strata])
        positions |= {dimension.name: cell for dimension, cell in zip(grid.strata, cells, strict=True)}
    layout = grid.cells.with_dimension("triangle", None).layout
    table = {d.name: np.array(d.labels, dtype=object)[positions[d.name]] for d in layout}
    if finding.strata is not None:
        table |= {name: np.full(len(period), None) for name in grid.pooled_names()}
    if draws:
        table[draws.name] = np.array(draws.labels).astype(int)[draw]
    table["problem"] = np.full(len(period), finding.problem, dtype=object)
    for name, values in (("expected", finding.expected), ("found", finding.found)):
        table[name] = np.broadcast_to(values, finding.where.shape)[finding.where]
    return pd.DataFrame(table)
