"""Merging and relabelling categories."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import dembase
from dembase.checks import as_list
from dembase.concordance import Concordance, checked_codes, codes_from_pairs
from dembase.dimension import Dimension, check_dimensions, infer_dimension
from dembase.errors import DemographicError, listing
from dembase.labels.names import PAIR_SUFFIXES
from dembase.operations.collapse import merge


def collapse_categories(
    x: dembase.DemographicArray,
    dimension: str,
    concordance: Mapping[str, str] | None = None,
    *,
    old: str | Sequence[str] | None = None,
    new: str | Sequence[str] | None = None,
    weights: dembase.DemographicArray | None = None,
) -> Any:
    """Merge categories, by a Concordance, a dict from old labels to new, or the labels `old` and their `new` ones.

    A Concordance must hold every label; otherwise labels that are not mentioned stay. The base name of a pair changes
    both members. Values need `weights`.
    """
    return merge(x, _recodings(x, dimension, concordance, old, new), weights)


def recode_categories(
    x: dembase.DemographicArray,
    dimension: str,
    concordance: Mapping[str, str] | None = None,
    *,
    old: str | Sequence[str] | None = None,
    new: str | Sequence[str] | None = None,
) -> Any:
    """Relabel categories one for one. The arguments are those of `collapse_categories`."""
    recodings = _recodings(x, dimension, concordance, old, new)
    for axis, (group, recoded) in recodings.items():
        if len(recoded) < len(group):
            merged = [
                label for label, i in zip(x.dimensions[axis].labels, group, strict=True) if (group == i).sum() > 1
            ]
            raise DemographicError(
                f"Recoding `{x.dims[axis]}` would merge categories: {listing(merged)}.", "Try collapse_categories()."
            )
    return merge(x, recodings, None)


def category_axes(x: dembase.DemographicArray, name: str) -> list[int]:
    """The axis of a dimension, or the axes of a pair given its base name."""
    paired = [axis for axis, d in enumerate(x.dimensions) if d.dimtype in PAIR_SUFFIXES and d.base_name == name]
    axes = paired if paired and name not in x.dims else [x._axis(name)]
    if x.dimensions[axes[0]].dimtype in ("iteration", "quantile"):
        raise DemographicError(f"`{name}` does not have categories.")
    return axes


def _recodings(
    x: dembase.DemographicArray, name: str, concordance: Mapping[str, str] | None, old: Any, new: Any
) -> dict[int, tuple[Any, Dimension]]:
    if (concordance is None) == (old is None) or (old is None) != (new is None):
        raise DemographicError("Give either a concordance, or both `old` and `new`.")
    if concordance is None:
        old, new = as_list(old), as_list(new)
        if len(new) not in (1, len(old)):
            raise DemographicError(f"`new` must be one label, or one for each of the {len(old)} in `old`.")
        concordance = codes_from_pairs(zip(old, new * len(old), strict=False))
    codes, axes = checked_codes(concordance), category_axes(x, name)
    if not isinstance(concordance, Concordance):
        members = [x.dimensions[axis] for axis in axes]
        codes = {_spelling(members, label): to for label, to in codes.items()}
    recodings = {}
    for axis in axes:
        dimension = x.dimensions[axis]
        if isinstance(concordance, Concordance):
            labels = concordance.translate(dimension.labels)
        else:
            labels = [codes.get(label, label) for label in dimension.labels]
        recodings[axis] = _regrouped(dimension, labels)
    check_dimensions([recodings[axis][1] if axis in axes else d for axis, d in enumerate(x.dimensions)])
    return recodings


def _spelling(members: list[Dimension], label: str) -> str:
    """A label as the array spells it. One that the array lacks is an error, since it is probably misspelt."""
    return label if any(label in d.labels for d in members) else members[0].labels[members[0].position(label)]


def _regrouped(old: Dimension, labels: list[str]) -> tuple[Any, Dimension]:
    """Ages, times and triangles whose new labels are no longer such, like "Young", become plain categories."""
    try:
        dimension, group = infer_dimension(old.name, labels, old.dimtype, old.dimscale)
    except DemographicError:
        dimension, group = infer_dimension(old.name, labels, "state")
    return group, dimension
