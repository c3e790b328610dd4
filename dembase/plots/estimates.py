"""The numbers behind a picture: a centre and intervals for each cell, and where labels lie on an axis."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from dembase.align import pair_dimensions
from dembase.checks import as_list, check_array, check_prob
from dembase.dimension import Dimension
from dembase.errors import DemographicError
from dembase.operations.draws import quantiles

if TYPE_CHECKING:
    from dembase.arrays import DemographicArray

Selection = Mapping[str, int]


@dataclass
class Estimates:
    """`numbers` has a last axis that holds the centre, then a lower and an upper limit for each of `probs`."""

    dimensions: list[Dimension]
    numbers: np.ndarray
    probs: list[float]

    def at(self, selection: Selection, along: str) -> np.ndarray:
        """The numbers for one label of each dimension but `along`, with a row for each label of that one."""
        return self.numbers[
            tuple(slice(None) if d.name == along else selection.get(d.name, 0) for d in self.dimensions)
        ]


def plain_dimensions(x: DemographicArray) -> list[Dimension]:
    """The dimensions other than draws and quantiles."""
    return [dimension for dimension in x.dimensions if dimension.dimtype not in ("iteration", "quantile")]


def estimates_of(x: DemographicArray, prob: float | Sequence[float]) -> Estimates:
    """Medians and central intervals, widest first, from draws or quantiles; or else just the cells."""
    for each in as_list(prob):
        check_prob(each)
    dimensions = plain_dimensions(x)
    if x._has_draws:
        probs = sorted(set(as_list(prob)), reverse=True)
        wanted = [0.5, *(limit for each in probs for limit in ((1 - each) / 2, (1 + each) / 2))]
        return Estimates(dimensions, quantiles(x, wanted), probs)
    if (given := x._find("quantile")) is None:
        return Estimates(dimensions, x.to_numpy()[..., None].copy(), [])
    cells = np.moveaxis(x.to_numpy(), x._axis(given.name), -1)
    levels = [float(label.rstrip("%")) / 100 for label in given.labels]
    columns = [cells[..., levels.index(0.5)] if 0.5 in levels else np.full(cells.shape[:-1], np.nan)]
    pairs = list(
        zip(
            (i for i, p in enumerate(levels) if p < 0.5),
            (i for i in range(len(levels))[::-1] if levels[i] > 0.5),
            strict=False,
        )
    )
    if 2 * len(pairs) + (0.5 in levels) < len(levels):
        raise DemographicError(
            "Quantiles are drawn as bands, which need as many above 50% as below.", f"They are {given.span()}."
        )
    columns += [cells[..., i] for pair in pairs for i in pair]
    return Estimates(dimensions, np.stack(columns, -1), [levels[high] - levels[low] for low, high in pairs])


def overlay_of(overlay: DemographicArray, layout: list[Dimension], along: Dimension) -> Estimates:
    """The overlay's centres, matched by label to `layout`. On a numeric axis it keeps its own labels."""
    check_array("overlay", overlay)
    found = estimates_of(overlay, [])
    axes = pair_dimensions(found.dimensions, layout)
    if extra := [d.name for axis, d in enumerate(found.dimensions) if axis not in axes and len(d) > 1]:
        raise DemographicError(
            f"`overlay` has the dimension `{extra[0]}`, which the array lacks.",
            f"Choose one label with overlay.subarray({extra[0]}=...), or collapse the dimension.",
        )
    if axes[layout.index(along)] is None:
        raise DemographicError(f"`overlay` lacks the dimension `{along.name}`, which the plot runs along.")
    numbers, dimensions = found.numbers[..., :1], [d.renamed("") for d in found.dimensions]
    for target, axis in zip(layout, axes, strict=True):
        if axis is None:
            continue
        own = found.dimensions[axis]
        if target == along and target.is_ordered and own.is_ordered:
            dimensions[axis] = own.renamed(target.name)
            continue
        places = {key: i for i, key in enumerate(own.keys)}
        matches = [places.get(key, -1) for key in target.keys]
        if max(matches) < 0:
            raise DemographicError(
                f"`overlay` shares no label of `{target.name}` with the array.",
                f"It has {own.span()}, and the array has {target.span()}.",
            )
        padded = np.concatenate([numbers, np.full_like(numbers.take([0], axis), np.nan)], axis)
        numbers, dimensions[axis] = padded.take(matches, axis), target
    return Estimates(dimensions, numbers, [])


def closed_limits(dimension: Dimension) -> tuple[np.ndarray, np.ndarray]:
    """The limits of each group, with an open group as wide as its neighbour."""
    starts, ends = dimension.starts, dimension.ends
    widths = (ends - starts)[np.isfinite(ends - starts)]
    first, last = (widths[0], widths[-1]) if len(widths) else (5.0, 5.0)
    if starts[0] == -np.inf:
        starts[0] = max(ends[0] - first, 0) if np.isfinite(ends[0]) else 0
    if ends[-1] == np.inf:
        ends[-1] = starts[-1] + last
    return starts, ends


def positions(dimension: Dimension) -> np.ndarray:
    """Where each label lies: a point at itself, a group at its middle, and categories at 0, 1, 2, ..."""
    if not dimension.is_ordered:
        return np.arange(len(dimension), dtype=float)
    starts, ends = closed_limits(dimension)
    # An axis of years is read by label: "2001" belongs over the tick 2001, and "2005-2007" over 2006.
    by_label = dimension.dimtype != "age" and dimension.dimscale == "intervals" and dimension.notation == "plain"
    return (starts + ends) / 2 + 0.5 * by_label
