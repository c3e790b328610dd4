"""Pairs of dimensions: origin and destination (`region_orig`, `region_dest`), or parent and child."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

import dembase
from dembase import blocks
from dembase.checks import check_choice
from dembase.dimension import Dimension, check_dimensions
from dembase.errors import DemographicError, listing, suggestion
from dembase.labels.names import PAIR_SUFFIXES

_PARTNERS = {"origin": "destination", "parent": "child"}
_DIRECTION = Dimension("direction", "state", "categories", ("Out", "In"))


def add_pair(x: dembase.DemographicArray, base: str, *, dimtype: str = "destination") -> Any:
    """Turn the dimension `base` into a pair, repeating the cells over the new member, whose role is `dimtype`.

    This gives the exposure for origin-destination flows: each origin's population, for every destination.
    """
    check_choice("dimtype", dimtype, PAIR_SUFFIXES)
    axis = x._axis(base)
    old = x.dimensions[axis]
    if old.dimtype not in ("state", "sex"):
        raise DemographicError(f"`{old.name}` cannot be paired, since its dimtype is {old.dimtype}.")
    roles = next(pair for pair in _PARTNERS.items() if dimtype in pair)
    pair = [Dimension(old.name + PAIR_SUFFIXES[role], role, "categories", old.labels) for role in roles]
    layout = [*x.dimensions[:axis], *pair, *x.dimensions[axis + 1 :]]
    check_dimensions(layout)
    cells = np.expand_dims(x.to_numpy(), axis + roles.index(dimtype))
    return x._derive(np.broadcast_to(cells, [len(dimension) for dimension in layout]), layout)


def pair_aligned(x: dembase.DemographicArray, base: str | None = None) -> bool:
    """Whether both members of a pair (by default, of every pair) have the same labels in the same order."""
    return all(x.dimensions[first].labels == x.dimensions[second].labels for first, second in _pairs(x, base))


def align_pair(x: dembase.DemographicArray, base: str | None = None) -> Any:
    """Give both members of a pair all the labels that either has. New counts are zero, and new values missing."""
    cells, layout = x.to_numpy(), list(x.dimensions)
    for first, second in _pairs(x, base):
        labels = tuple(dict.fromkeys(layout[first].labels + layout[second].labels))
        for axis in (first, second):
            if layout[axis].labels != labels:
                fill = 0 if isinstance(x, dembase.Counts) else np.nan
                places = [labels.index(label) for label in layout[axis].labels]
                cells = blocks.scatter(cells, axis, places, len(labels), fill)
                layout[axis] = replace(layout[axis], labels=labels)
    return x._derive(cells, layout)


def pair_to_state(x: dembase.DemographicArray) -> Any:
    """Make paired dimensions plain categories. A member whose partner is gone also loses its suffix."""
    bases = [dimension.base_name for dimension in x.dimensions]
    layout = [
        replace(d, dimtype="state", name=d.base_name if bases.count(d.base_name) == 1 else d.name)
        if d.dimtype in PAIR_SUFFIXES
        else d
        for d in x.dimensions
    ]
    return x._derive(x._data, layout)


def reset_diag(x: dembase.DemographicArray, base: str | None = None, *, reset: float = 0) -> Any:
    """Overwrite the cells whose origin is their destination. With several pairs, those that stay put in all."""
    diagonal = np.ones([1] * len(x.dims), dtype=bool)
    for first, second in _pairs(x, base):
        origins, destinations = (blocks.along(x.dimensions[i].labels, i, len(x.dims)) for i in (first, second))
        diagonal = diagonal & (origins == destinations)
    return x._derive(np.where(diagonal, reset, x.to_numpy()), x.dimensions)


def collapse_orig_dest(x: dembase.Counts, base: str | None = None, *, to: str = "net") -> Any:
    """Reduce origin-destination flows to each place's "net" gain, flows "in", flows "out", or both as a "pool".

    A pool has a dimension `direction`, with labels Out and In, and can be reduced further in the same way. Those who
    stay, on the diagonal, are not counted.
    """
    check_choice("to", to, ("net", "pool", "in", "out"))
    if base is None and not x._find("origin") and "direction" in x.dims:
        outs, ins = (x.subarray(direction=label) for label in _pool_labels(x._dimension("direction")))
    else:
        outs, ins = _outs_and_ins(x, base)
    if to != "pool":
        return ins - outs if to == "net" else ins if to == "in" else outs
    axis = len(outs.dims) - outs._has_draws
    layout = [*outs.dimensions[:axis], _DIRECTION, *outs.dimensions[axis:]]
    check_dimensions(layout)
    return x._build(np.stack([outs.to_numpy(), ins.to_numpy()], axis), layout)


def _pool_labels(direction: Dimension) -> list[str]:
    found = {label.casefold().removesuffix("s"): label for label in direction.labels}
    if set(found) != {"out", "in"}:
        raise DemographicError(f"A pool's `direction` has the labels Out and In, not {direction.span()}.")
    return [found["out"], found["in"]]


def _outs_and_ins(x: dembase.Counts, base: str | None) -> tuple[Any, Any]:
    pairs = _pairs(x, base, roles=("origin",))
    if len(pairs) > 1:
        names = listing(x.dimensions[first].base_name for first, _ in pairs)
        raise DemographicError(f"There are several origin-destination pairs: {names}.", "Say which with `base`.")
    origin, destination = (x.dimensions[axis] for axis in pairs[0])
    moves = reset_diag(align_pair(x, origin.base_name), origin.base_name)
    outs = moves.collapse_dimension(destination.name).rename({origin.name: origin.base_name})
    ins = moves.collapse_dimension(origin.name).rename({destination.name: origin.base_name})
    return outs, ins.transpose(*outs.dims)


def _pairs(
    x: dembase.DemographicArray, base: str | None, roles: tuple[str, ...] = tuple(_PARTNERS)
) -> list[tuple[int, int]]:
    """The two axes of the pair with this base name, or of every pair."""
    axes = {(dimension.base_name, dimension.dimtype): axis for axis, dimension in enumerate(x.dimensions)}
    found = {
        name: (axis, axes[name, _PARTNERS[role]])
        for (name, role), axis in axes.items()
        if role in roles and (name, _PARTNERS[role]) in axes
    }
    if not found:
        raise DemographicError(
            "This array has no such pair of dimensions.",
            f"It has {listing(x.dims, 9)}.",
            "A pair is named like `region_orig` and `region_dest`; try rename() or add_pair().",
        )
    if base is not None and base not in found:
        raise DemographicError(f"There is no pair with the base name `{base}`.", suggestion(str(base), found))
    return list(found.values()) if base is None else [found[base]]
