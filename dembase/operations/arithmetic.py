"""Arithmetic by label. Counts may be summed but never copied; values may be copied but never averaged."""

from __future__ import annotations

from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

import dembase
from dembase.align import common_limits, containing, covered, pair_dimensions, settle
from dembase.dimension import Dimension, check_dimensions
from dembase.errors import DemographicError, listing, warn
from dembase.labels.times import PARTS_OF_YEAR
from dembase.operations.compatible import repeated_to, summed_to

_NAMES = ("the left array", "the right array")
_SCALING = {np.multiply, np.divide, np.floor_divide, np.power}
_KEEPING_UNITS = {np.negative, np.positive, np.absolute, np.fabs, np.rint, np.floor, np.ceil, np.trunc}
_ADDING = {np.add, np.subtract, np.maximum, np.minimum, np.fmax, np.fmin}


def operator(ufunc: np.ufunc, *, reflected: bool = False) -> Callable[..., Any]:
    """The special method that applies a ufunc."""

    def method(self: dembase.DemographicArray, *other: Any) -> Any:
        return apply_ufunc(self, ufunc, "__call__", *((*other, self) if reflected else (self, *other)))

    return method


def apply_ufunc(x: dembase.DemographicArray, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
    """Apply a NumPy ufunc cell by cell, after matching labels. Tests such as `>` give plain arrays."""
    if method != "__call__" or options or ufunc.nout != 1 or ufunc.signature or len(inputs) > 2:
        return NotImplemented
    arrays = [each for each in inputs if isinstance(each, dembase.DemographicArray)]
    if len(arrays) == 2 and (whole := _beside_totals(*arrays)) is not None:
        layout = [*whole.dimensions[: len(whole.dims) - whole._has_draws], _shared_draws(*arrays)]
        cells = [
            repeated_to(each, layout, None, (name, "the result")) for each, name in zip(arrays, _NAMES, strict=True)
        ]
        is_counts = isinstance(whole, dembase.Counts)
    elif len(arrays) == 2:
        left, right, layout = aligned(*arrays)
        cells = [left, right]
        is_counts = _gives_counts(ufunc, *(isinstance(each, dembase.Counts) for each in arrays))
    else:
        if not all(each is x or _is_plain_operand(each, x) for each in inputs):
            return NotImplemented
        cells, layout = [x.to_numpy() if each is x else each for each in inputs], list(x.dimensions)
        is_counts = isinstance(x, dembase.Counts) and (len(inputs) == 2 or ufunc in _KEEPING_UNITS)
    with np.errstate(divide="ignore", invalid="ignore"):
        result = ufunc(*cells)
    if result.dtype == bool:
        return result
    _check_order_of_quantiles(x, result)
    for each in arrays:
        each._note_lost_subtotals()
    return (dembase.Counts if is_counts else dembase.Values)._build(result, layout)


def _beside_totals(a: dembase.DemographicArray, b: dembase.DemographicArray) -> dembase.DemographicArray | None:
    """The other array, if one is a count for each draw. That acts as a number does, so x / x.sum() gives shares."""
    for totals, other in ((a, b), (b, a)):
        is_totals = isinstance(totals, dembase.Counts) and totals.dims == ("iteration",)
        if is_totals and other.dims != totals.dims and not other._find("quantile"):
            return other
    return None


def _shared_draws(a: dembase.DemographicArray, b: dembase.DemographicArray) -> Dimension:
    if a._has_draws and b._has_draws:
        containing(a.dimensions[-1], b.dimensions[-1], None, _NAMES)  # refuses different numbers of draws
    return (a if a._has_draws else b).dimensions[-1]


def _check_order_of_quantiles(x: dembase.DemographicArray, result: np.ndarray) -> None:
    if quantile := x._find("quantile"):
        before, after = (np.moveaxis(cells, x._axis(quantile.name), 0) for cells in (x.to_numpy(), result))
        if np.any((before[1:] > before[:-1]) & (after[1:] < after[:-1])):
            raise DemographicError(
                "This would put the quantiles out of order, so their labels would be wrong.",
                "Do the arithmetic on the draws, and take quantiles last.",
            )


def apply_function(x: dembase.DemographicArray, function: Any, types: Any, args: Any, options: Any) -> Any:
    """NumPy's functions other than ufuncs see only the cells, and return plain arrays."""
    if function in (np.sum, np.nansum) and x._has_draws and x.dims[1:] and len(args) == 1 and "axis" not in options:
        raise DemographicError(
            f"np.{function.__name__} would add the draws together.", "Try x.sum(), which is by draw."
        )

    def plain(item: Any) -> Any:
        if isinstance(item, dembase.DemographicArray):
            if _is_reordered(item, x):
                raise DemographicError(
                    f"np.{function.__name__} matches cells by position, and these arrays are in different orders.",
                    "Try make_compatible() on one of them first.",
                )
            return item.to_numpy()
        return type(item)(map(plain, item)) if type(item) in (list, tuple) else item

    return function(*plain(args), **{name: plain(option) for name, option in options.items()})


def _is_reordered(a: dembase.DemographicArray, b: dembase.DemographicArray) -> bool:
    if a is b or set(a.dims) != set(b.dims):
        return False
    pairs = [(a._dimension(name).keys, b._dimension(name).keys) for name in a.dims]
    return a.dims != b.dims or any(ours != theirs and set(ours) == set(theirs) for ours, theirs in pairs)


def _is_plain_operand(other: object, x: dembase.DemographicArray) -> bool:
    if isinstance(other, pd.Series | pd.DataFrame) or hasattr(other, "coords"):
        raise DemographicError(
            f"Cannot match the labels of a {type(other).__name__} with those of {type(x).__name__}.",
            "Convert it with from_frame() or from_xarray().",
        )
    if isinstance(other, np.ndarray) and other.dtype.kind in "biuf":
        if other.shape not in ((), x.shape):
            raise DemographicError(
                f"Cannot match a plain array of shape {other.shape} with a labelled one of shape {x.shape}.",
                "Give it labels with Values(array, coords=...).",
            )
        return True
    return isinstance(other, Real | np.bool_)


def _gives_counts(ufunc: np.ufunc, left_counts: bool, right_counts: bool) -> bool:
    if left_counts and right_counts:
        return ufunc in _ADDING
    return (left_counts and ufunc in _SCALING) or (right_counts and ufunc is np.multiply)


def aligned(a: dembase.DemographicArray, b: dembase.DemographicArray) -> tuple[np.ndarray, np.ndarray, list[Dimension]]:
    """The cells of two arrays, ready to broadcast against each other, and the layout of the result."""
    if a._find("quantile") or b._find("quantile"):
        raise DemographicError(
            "Arrays of quantiles cannot be combined, since a quantile of a sum is not the sum of quantiles.",
            "Do the arithmetic on the draws, and take quantiles last.",
        )
    if a.dimensions == b.dimensions:
        return a.to_numpy(), b.to_numpy(), list(a.dimensions)
    if isinstance(b, dembase.Counts) and not isinstance(a, dembase.Counts):
        layout = _shared_layout(b, a)
    else:
        layout = _shared_layout(a, b)
    left, right = (
        (summed_to if isinstance(x, dembase.Counts) else repeated_to)(x, layout, None, (name, "the result"))
        for x, name in zip((a, b), _NAMES, strict=True)
    )
    return left, right, layout


def _shared_layout(a: dembase.DemographicArray, b: dembase.DemographicArray) -> list[Dimension]:
    """The layout of a result. If only one of the arrays is Counts, it is `a`."""
    a_counts, b_counts = isinstance(a, dembase.Counts), isinstance(b, dembase.Counts)
    partners = pair_dimensions(b.dimensions, a.dimensions)
    only_a = [d for d, axis in zip(a.dimensions, partners, strict=True) if axis is None and d.dimtype != "iteration"]
    only_b = [d for axis, d in enumerate(b.dimensions) if axis not in partners and d.dimtype != "iteration"]
    _check_unshared(a, b, only_a, only_b)
    layout = []
    for dimension, axis in zip(a.dimensions, partners, strict=True):
        if axis is not None:
            layout.append(_shared_dimension(dimension, b.dimensions[axis], a_counts, b_counts))
        elif not b_counts or dimension.dimtype == "iteration":
            layout.append(dimension)
    layout += [d for axis, d in enumerate(b.dimensions) if axis not in partners and (not a_counts or d not in only_b)]
    check_dimensions(layout)
    return sorted(layout, key=lambda dimension: dimension.dimtype == "iteration")


def _check_unshared(
    a: dembase.DemographicArray, b: dembase.DemographicArray, only_a: list[Dimension], only_b: list[Dimension]
) -> None:
    for one, other in ((one, other) for one in only_a for other in only_b):
        if one.base_name == other.base_name and one.base_name in (one.name, other.name):
            raise DemographicError(
                f"One array has `{one.name}` and the other `{other.name}`.",
                f"Try add_pair({one.base_name!r}) on the array without the pair, or pair_to_state() on the other.",
            )
    if not isinstance(a, dembase.Counts):
        return
    if only_b and not isinstance(b, dembase.Counts):
        raise DemographicError(
            f"The values have the dimension `{only_b[0].name}`, which the counts lack.",
            "Counts are never copied, and values never averaged without weights.",
            f"Try collapse_dimension({only_b[0].name!r}, weights=...) on the values, or add_dimension() on the counts.",
        )
    if only_a and only_b and len(only_a) == len(a.dims) - a._has_draws:
        raise DemographicError(
            "The arrays have no dimension in common.",
            f"One has {listing(a.dims)}, and the other {listing(b.dims)}.",
            "Try rename(), or sum() for a total.",
        )
    if only_a and only_b:
        warn(
            f"Summed over {listing(f'`{d.name}`' for d in only_a + only_b)}, which only one of the arrays has. "
            "If two of these are the same dimension, rename() one; if not, collapse_dimension() first."
        )


def _shared_dimension(a: Dimension, b: Dimension, a_counts: bool, b_counts: bool) -> Dimension:
    a, b = settle(a, b)
    if a == b:
        return a
    if a.dimscale == "intervals" == b.dimscale:
        shared = _shared_intervals(a, b, a_counts, b_counts)
    else:
        shared = a.take(np.flatnonzero(containing(a, b, None, _NAMES) >= 0))
    if not len(shared):
        raise DemographicError(
            f"The arrays have nothing in common along `{a.name}`.", f"One has {a.span()}, and the other {b.span()}."
        )
    left_out: list[str] = []
    for dimension, is_counts in ((a, a_counts), (b, b_counts)):
        used = containing(dimension, shared, None, _NAMES) >= 0
        if not is_counts:
            used |= np.isin(np.arange(len(dimension)), containing(shared, dimension, None, _NAMES))
        left_out += dimension.take(np.flatnonzero(~used)).labels
    if left_out:
        warn(f"Left out `{a.name}` {listing(left_out)}, which the arrays do not both cover. Use subarray() to choose.")
    return shared


def _shared_intervals(a: Dimension, b: Dimension, a_counts: bool, b_counts: bool) -> Dimension:
    a_limits, b_limits = common_limits(a, b, _NAMES)
    if a_counts and not b_counts:
        inside = containing(a, b, None, _NAMES) >= 0
        meets = ((a_limits[0][:, None] < b_limits[1]) & (a_limits[1][:, None] > b_limits[0])).any(axis=1)
        if np.any(meets & ~inside):
            raise DemographicError(
                f"The values have finer detail along `{a.name}` than the counts.",
                f"The counts have {a.take(np.flatnonzero(meets & ~inside)).span()}, but the values have {b.span()}.",
                "Try collapse_intervals(..., weights=...) on the values, or expand_intervals() on the counts.",
            )
        return a.take(np.flatnonzero(inside))

    breaks = np.intersect1d(a_limits, b_limits) if a_counts else np.union1d(a_limits, b_limits)
    if len(breaks) < 2:
        return a.take([])
    pieces = (b if b.notation in PARTS_OF_YEAR else a).with_intervals(breaks[:-1], breaks[1:])
    if a_counts:
        keep = [covered(each, pieces, containing(each, pieces, None, _NAMES)) for each in (a, b)]
    else:
        keep = [containing(pieces, each, None, _NAMES) >= 0 for each in (a, b)]
    kept = np.flatnonzero(keep[0] & keep[1])
    # Where the result has one array's own groups, it keeps that array's labels, such as "<15".
    for dimension, limits in ((a, a_limits), (b, b_limits)):
        own = np.flatnonzero(np.isin(limits[0], breaks[kept]))
        if np.array_equal(limits[1][own], breaks[kept + 1]):
            return dimension.take(own).renamed(a.name)
    return pieces.take(kept).renamed(a.name)
