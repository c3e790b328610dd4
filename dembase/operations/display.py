"""How an array prints: its dimensions, then a corner of its cells."""

from __future__ import annotations

from html import escape

import numpy as np
import pandas as pd

import dembase
from dembase import blocks
from dembase.operations.draws import quantiles

_MAX_ROWS, _MAX_COLUMNS = 12, 6


def as_text(x: dembase.DemographicArray) -> str:
    """The array for a terminal."""
    table, note = _corner(x)
    cells = table.to_string(float_format=_number, index=len(x.dims) > 1)
    return "\n".join([_heading(x), *(f"  {line}" for line in _dimension_lines(x)), *filter(None, [note]), cells])


def as_html(x: dembase.DemographicArray) -> str:
    """The array for a notebook."""
    table, note = _corner(x)
    lines = "".join(f"<li>{escape(line)}</li>" for line in _dimension_lines(x))
    cells = table.to_html(float_format=_number, index=len(x.dims) > 1, escape=True)
    return f"<div><strong>{escape(_heading(x))}</strong><ul>{lines}</ul><p>{escape(note)}</p>{cells}</div>"


def _number(value: float) -> str:
    return f"{value:.0f}" if 1e5 <= abs(value) < 1e15 else f"{value:.5g}"


def _heading(x: dembase.DemographicArray) -> str:
    subtotals = ", with subtotals" if x._subtotals else ""
    return f"{type(x).__name__} ({' x '.join(map(str, x.shape))}{subtotals})"


def _dimension_lines(x: dembase.DemographicArray) -> list[str]:
    roles = [
        f"{d.dimtype}, {d.dimscale.replace('undecided', 'single years')}" if d.is_ordered else d.dimtype
        for d in x.dimensions
    ]
    name_width, role_width = max(map(len, x.dims)), max(map(len, roles))
    return [
        f"{d.name:{name_width}}  {role:{role_width}}  {d.span()}" for d, role in zip(x.dimensions, roles, strict=True)
    ]


def _corner(x: dembase.DemographicArray) -> tuple[pd.DataFrame, str]:
    """The first cells, with the last dimension across the columns and draws as quantiles, and a line that says so."""
    lengths, room = list(x.shape), _MAX_ROWS
    if not x._has_draws:
        lengths[-1] = min(lengths[-1], _MAX_COLUMNS if len(lengths) > 1 else _MAX_ROWS)
    for axis in reversed(range(len(lengths) - 1)):
        lengths[axis] = min(lengths[axis], room)
        room //= lengths[axis]
    layout = [dimension.take(range(n)) for dimension, n in zip(x.dimensions, lengths, strict=True)]
    cells = blocks.read(x._data, tuple(slice(0, n) for n in lengths))
    notes = ["first cells"] if tuple(lengths) != x.shape else []
    if x._has_draws:
        cells = quantiles(x._build(cells, layout), [0.025, 0.5, 0.975])
        columns = pd.Index(["2.5%", "50%", "97.5%"])
        notes.append("quantiles of the draws")
    else:
        columns = pd.Index(layout[-1].labels, name=layout[-1].name if layout[:-1] else None)
    rows = pd.MultiIndex.from_product([d.labels for d in layout[:-1]], names=x.dims[:-1]) if layout[:-1] else None
    table = pd.DataFrame(np.reshape(cells, (-1, len(columns))), index=rows, columns=columns)
    return table, f"{', as '.join(notes).capitalize()}:" if notes else ""
