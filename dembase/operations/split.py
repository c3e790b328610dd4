"""Splitting cells into finer ones. Counts are shared out, so totals are kept; values are repeated."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

import dembase
from dembase import blocks
from dembase.align import Concordances, Layout, cell_map, describe_cells
from dembase.checks import Seed, as_list, check_array, check_number, checked_breaks, generator
from dembase.concordance import Concordance, checked_codes
from dembase.dimension import Dimension
from dembase.errors import DemographicError, listing
from dembase.labels.scale import number_text
from dembase.operations.categories import category_axes
from dembase.operations.collapse import breaks_of_width, interval_axis
from dembase.operations.compatible import weights_for, with_draws_of
from dembase.operations.select import positions_of


def expand_intervals(
    x: dembase.DemographicArray,
    dimension: str | None = None,
    *,
    breaks: Iterable[float] | None = None,
    width: float | None = None,
    weights: dembase.DemographicArray | None = None,
    means: bool = False,
    seed: Seed = None,
) -> Any:
    """Split age groups or periods at further exact ages or times `breaks`, or to a common `width`.

    Values are repeated. Counts are shared in proportion to the widths, or to `weights` (which splitting an open group
    needs): at random, or as expected values if `means` is true.
    """
    axis = interval_axis(x, dimension)
    coarse = x.dimensions[axis].as_intervals()
    if (breaks is None) == (width is None):
        raise DemographicError("Give either `breaks` or `width`.")
    if isinstance(x, dembase.Counts) and (triangle := x._find("triangle")):
        raise DemographicError(
            "Counts by Lexis triangle cannot be split into smaller ages or periods.",
            f"Try collapse_dimension({triangle.name!r}) first.",
        )
    cuts = breaks_of_width(coarse, width) if breaks is None else checked_breaks(breaks).round(6)
    limits = np.array(coarse.limits).round(6)
    for cut in cuts[(cuts < limits.min()) | (cuts > limits.max())]:
        raise DemographicError(f"The break {number_text(cut)} lies outside `{coarse.name}`: {coarse.span()}.")
    cuts = np.union1d(cuts[cuts > 0] if coarse.dimtype == "age" else cuts, limits)
    parent = np.searchsorted(limits[:, 0], cuts[:-1], side="right") - 1
    inside = cuts[1:] <= limits[parent, 1]
    starts, ends, parent = cuts[:-1][inside], cuts[1:][inside], parent[inside]
    fine = coarse.with_intervals(starts, ends)
    if width is not None and not fine.is_regular and not fine.has_gaps:
        raise DemographicError(
            f"Groups of width {number_text(width)} do not fit those of `{coarse.name}`: {coarse.span()}."
        )
    is_open = np.isinf(ends - starts)
    if isinstance(x, dembase.Counts) and weights is None and np.any(np.bincount(parent)[parent[is_open]] > 1):
        raise DemographicError(f"Splitting an open group of `{coarse.name}` needs `weights`.")
    widths = blocks.along(np.where(is_open, 1, ends - starts), axis, len(x.dims))
    return _expand(x, {axis: (parent, fine)}, widths if weights is None else weights, means, seed)


def expand_categories(
    x: dembase.DemographicArray,
    dimension: str,
    concordance: Mapping[str, str],
    *,
    weights: dembase.DemographicArray | None = None,
    means: bool = False,
    seed: Seed = None,
) -> Any:
    """Split categories into finer ones, given a Concordance or a dict from each finer label to its present one.

    Values are repeated. Counts are shared equally or in proportion to `weights`: at random, or as expected values if
    `means` is true. A Concordance must hold every present label; with a dict, labels that are not mentioned stay.
    """
    codes, splits = checked_codes(concordance), {}
    for axis in category_axes(x, dimension):
        coarse = x.dimensions[axis]
        if coarse.dimscale not in ("categories", "sexes"):
            raise DemographicError(f"`{coarse.name}` does not have categories.", "Try expand_intervals().")
        members: dict[str, list[str]] = {label: [] for label in coarse.labels}
        for new, old in codes.items():
            if old in members or not isinstance(concordance, Concordance):
                members[coarse.labels[coarse.position(old)]].append(new)
        if isinstance(concordance, Concordance) and (unknown := [old for old in members if not members[old]]):
            raise DemographicError(f"The concordance has nothing that belongs to {listing(unknown)}.")
        labels = tuple(new for old in members for new in members[old] or [old])
        if len(set(labels)) < len(labels):
            raise DemographicError(
                f"`{coarse.name}` already has {listing({n for n in labels if labels.count(n) > 1})}."
            )
        parent = np.repeat(np.arange(len(coarse)), [len(each) or 1 for each in members.values()])
        splits[axis] = parent, replace(coarse, labels=labels)
    named = weights
    if weights is not None and isinstance(concordance, Concordance):
        check_array("weights", weights)
        finer = concordance.classifications[0]
        if finer in weights.dims and finer not in x.dims and dimension not in weights.dims:
            named = weights.rename({finer: dimension})
    return _expand(x, splits, np.ones([1] * len(x.dims)) if named is None else named, means, seed)


def _expand(
    x: dembase.DemographicArray,
    splits: Mapping[int, tuple[np.ndarray, Dimension]],
    weights: np.ndarray | dembase.DemographicArray,
    means: bool,
    seed: Seed,
) -> Any:
    if not isinstance(x, dembase.Counts) and not isinstance(weights, np.ndarray):
        raise DemographicError("Values are repeated, so they take no `weights`.")
    x = with_draws_of(x, weights)
    parents = [splits[axis][0] if axis in splits else np.arange(n) for axis, n in enumerate(x.shape)]
    layout = [splits[axis][1] if axis in splits else dimension for axis, dimension in enumerate(x.dimensions)]
    if not isinstance(x, dembase.Counts):
        return x._derive(blocks.select(x._data, parents), layout)
    if not isinstance(weights, np.ndarray):
        weights = weights_for(weights, layout, needed=list(splits))
    owner = np.ravel_multi_index(np.ix_(*parents), x.shape)
    return x._derive(share_out(x, owner, weights, means, seed), layout)


def redistribute(
    x: dembase.Counts,
    weights: dembase.DemographicArray,
    *,
    concordances: Concordances | None = None,
    means: bool = False,
    seed: Seed = None,
) -> dembase.Counts:
    """Share these counts over the finer layout of `weights`, in proportion to them.

    The shares are random (multinomial), or expected values if `means` is true. Cells of `weights` that lie outside
    these counts get nothing.
    """
    check_array("weights", weights)
    x, weights = with_draws_of(x, weights), with_draws_of(weights, x)
    owner = cell_map(weights.dimensions, x.dimensions, concordances, source_name="weights", target_name="x")
    return x._derive(
        share_out(x, owner, _non_negative(weights.to_numpy(), weights.dimensions), means, seed), weights.dimensions
    )


def redistribute_category(
    x: dembase.Counts,
    dimension: str,
    category: str | Sequence[str],
    *,
    epsilon: float = 0,
    means: bool = False,
    seed: Seed = None,
) -> dembase.Counts:
    """Remove a category, such as "Not stated", and share its counts among the rest in proportion to theirs.

    `epsilon` is added to those proportions, for cells where the rest are all zero. The shares are random, or expected
    values if `means` is true.
    """
    check_number("epsilon", epsilon)
    whole = x._dimension(dimension)
    removed = positions_of(whole, as_list(category))
    if len(removed) == len(whole) or whole.dimtype == "iteration":
        raise DemographicError(f"`{whole.name}` would have no categories left to share the counts among.")
    rest = x.subarray(**{whole.name: whole.take(np.delete(np.arange(len(whole)), removed)).labels})
    axis = x._axis(whole.name)
    pooled = replace(whole.take(removed[:1]), labels=(" + ".join(whole.take(removed).labels),))
    layout = [pooled if other == axis else d for other, d in enumerate(x.dimensions)]
    unknown = x._build(x.to_numpy().take(removed, axis).sum(axis, keepdims=True), layout)
    owner = np.broadcast_to(np.arange(unknown.to_numpy().size).reshape(unknown.shape), rest.shape)
    weights = _non_negative(rest.to_numpy() + epsilon, rest.dimensions)
    fix = "Pass a small `epsilon` to share equally where the rest are zero; impute() any that are missing."
    return rest + share_out(unknown, owner, weights, means, seed, fix)


def _non_negative(weights: np.ndarray, layout: Layout) -> np.ndarray:
    if np.any(weights < 0):
        raise DemographicError(
            "Cannot share in proportion to negative numbers.", describe_cells(layout, weights < 0, weights)
        )
    return weights


def share_out(
    x: dembase.DemographicArray, owner: np.ndarray, weights: np.ndarray, means: bool, seed: Seed, fix: str = ""
) -> np.ndarray:
    """Share each cell of `x` among the finer cells whose `owner` is its flat index. Missing counts stay missing."""
    if x._find("quantile"):
        raise DemographicError("Quantiles cannot be split.", "Split the draws, and take quantiles last.")
    totals = x.to_numpy().ravel()
    cells = np.flatnonzero(owner >= 0)
    cells = cells[np.argsort(owner.ravel()[cells], kind="stable")]
    sizes = np.bincount(owner.ravel()[cells], minlength=totals.size)
    weights = np.broadcast_to(weights, owner.shape).ravel()[cells]
    weights[np.repeat(sizes == 1, sizes)] = 1
    weight_sums = np.add.reduceat(weights, np.cumsum(sizes) - sizes)
    usable = np.isfinite(weight_sums) & (weight_sums > 0)
    if np.any(stuck := ~usable & (np.nan_to_num(totals) != 0)):
        raise DemographicError(
            "Some counts cannot be shared out, since their weights are all zero, or are missing.",
            describe_cells(x.dimensions, stuck.reshape(x.shape), x.to_numpy()),
            fix,
        )
    weights[np.repeat(~usable, sizes)] = 0
    if means:
        shares = weights * np.repeat(totals / np.where(usable, weight_sums, 1), sizes)
    else:
        require_whole(x, "share at random", "Pass means=True for expected values, or round() first.")
        shares = _multinomial(np.nan_to_num(totals).astype(np.int64), weights, sizes, generator(seed))
        shares[np.repeat(np.isnan(totals), sizes)] = np.nan
    result = np.zeros(owner.size)
    result[cells] = shares
    return result.reshape(owner.shape)


def require_whole(x: dembase.DemographicArray, action: str, fix: str, *, allow_negative: bool = False) -> None:
    """Refuse cells that are fractional, infinite or (unless allowed) negative."""
    cells = x.to_numpy()
    bad = ~np.isnan(cells) & (
        (cells != np.rint(cells)) | (np.abs(cells) > 2**53) | ((cells < 0) & (not allow_negative))
    )
    if bad.any():
        kind = "whole numbers" if allow_negative else "whole numbers of zero or more"
        raise DemographicError(
            f"Cannot {action} unless the counts are {kind}.", describe_cells(x.dimensions, bad, cells), fix
        )


def _multinomial(totals: np.ndarray, weights: np.ndarray, sizes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One multinomial for each run of weights, as a chain of binomials across all the runs at once.

    Each cell's chance is its share of the weight up to and including it, which is exactly 1 for the first cell with any
    weight, so that rounding can never leave a count over for a cell with none.
    """
    firsts, reached = np.cumsum(sizes) - sizes, weights.copy()
    for rank in range(1, sizes.max()):
        at = firsts[sizes > rank] + rank
        reached[at] += reached[at - 1]
    shares, left = np.zeros(len(weights)), totals.copy()
    for rank in reversed(range(sizes.max())):
        runs = np.flatnonzero(sizes > rank)
        at = firsts[runs] + rank
        drawn = rng.binomial(left[runs], weights[at] / np.where(reached[at] > 0, reached[at], 1))
        shares[at] = drawn
        left[runs] -= drawn
    return shares
