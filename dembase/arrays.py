"""Counts and Values. Their methods are written in `dembase.operations`, by family."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dembase import blocks
from dembase.accounts import measures
from dembase.dimension import UNIQUE_DIMTYPES, Dimension, check_dimensions, check_options, distinct_dimension
from dembase.errors import DemographicError, listing, suggestion, warn
from dembase.frames import cells_from_frame
from dembase.io.options import Options
from dembase.operations import (
    anova,
    arithmetic,
    categories,
    collapse,
    compatible,
    convert,
    display,
    draws,
    lexis,
    metadata,
    noise,
    pairs,
    reshape,
    scores,
    select,
    split,
    subtotals,
    totals,
)
from dembase.operations.subtotals import Subtotals
from dembase.plots import panels, pyramid

if TYPE_CHECKING:
    import xarray


class DemographicArray:
    """What Counts and Values share: immutable cells, with NaN for missing, and labelled dimensions.

    `coords` maps each dimension's name to its labels, in the order of the axes. A dimension's role (its dimtype) is
    inferred from its name, and its scale from its labels, unless `dimtypes` or `dimscales` give them by name. Ages and
    times are put in order, and draws are moved to a last dimension named `iteration`.
    """

    _data: blocks.Data
    _dimensions: tuple[Dimension, ...]
    _subtotals: tuple[Subtotals, ...] | None = None

    def __init__(
        self,
        array: ArrayLike,
        coords: Mapping[str, Any],
        dimtypes: Mapping[str, str] | None = None,
        dimscales: Mapping[str, str] | None = None,
    ) -> None:
        if not isinstance(coords, Mapping):
            raise DemographicError("`coords` must be a dict of each dimension's labels, as in {'age': ['0-4', '5+']}.")
        check_options(coords, dimtypes=dimtypes, dimscales=dimscales)
        found = [
            _dimension_and_order(name, labels, (dimtypes or {}).get(name), (dimscales or {}).get(name))
            for name, labels in coords.items()
        ]
        dimensions = [dimension for dimension, _ in found]
        check_dimensions(dimensions)
        cells = _own_copy(array)
        if cells.shape != tuple(map(len, dimensions)):
            raise DemographicError(
                "The array does not have the shape of its labels.",
                f"Its shape is {cells.shape}, "
                f"but `coords` has {listing((f'{len(d)} for {d.name}' for d in dimensions), 9)}.",
            )
        convert.check_own_labels(array, coords)
        self._set(blocks.take(cells, [order for _, order in found]), dimensions)

    def _set(self, data: blocks.Data, dimensions: Sequence[Dimension]) -> None:
        if isinstance(data, np.ndarray):
            order = sorted(range(len(dimensions)), key=lambda axis: dimensions[axis].dimtype == "iteration")
            data, dimensions = data.astype(float, copy=False).transpose(order), [dimensions[axis] for axis in order]
            data.flags.writeable = False
        if tuple(data.shape) != tuple(map(len, dimensions)):
            raise ValueError(f"cells of shape {data.shape} do not fit {dimensions}")
        self._data, self._dimensions = data, tuple(dimensions)

    @classmethod
    def _build(cls, data: blocks.Data, dimensions: Sequence[Dimension]) -> Self:
        """An array of these very cells, which may be lazy, with no copy and no inference."""
        array = object.__new__(cls)
        array._set(data, dimensions)
        return array

    def _derive(self, data: blocks.Data, dimensions: Sequence[Dimension]) -> Any:
        """The result of an operation on this array: of the same class, or a float if no dimension is left."""
        self._note_lost_subtotals()
        return self._build(data, dimensions) if dimensions else float(blocks.read(data).item())

    def _note_lost_subtotals(self) -> None:
        if self._subtotals:
            warn("The result does not keep the subtotals. Call attach_subtotals() last, just before fitting a model.")

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._set(self._data, self._dimensions)

    @classmethod
    def from_frame(
        cls,
        df: pd.DataFrame,
        value: str | None = None,
        dims: Sequence[str] | None = None,
        dimtypes: Mapping[str, str] | None = None,
        dimscales: Mapping[str, str] | None = None,
        fill: float | None = None,
        *,
        duplicates: str | None = None,
        drop: Mapping[str, Any] | None = None,
        recode: Mapping[str, Mapping[Any, Any]] | None = None,
        unknown_age: str | None = None,
        dash: float | None = None,
        missing: Iterable[Any] | None = None,
        decimal: str | None = None,
    ) -> Self:
        """From a long table with the cells in column `value` and labels in the columns `dims`.

        Labels and cells are cleaned as `read_counts` cleans them, and margins are dropped with a warning.

        fill: the value of a combination of labels that has no row: 0, or NaN for missing.
        duplicates: "sum" adds up the rows of Counts that share a cell.
        drop, recode: by column, labels to leave out or to rename first, as in {"age": {"00-05": "0-4"}}.
        unknown_age: "drop" an age such as "Not stated", or "redistribute" it in proportion to the known ages.
        dash: the value of a cell that holds only a dash: 0, or NaN.
        missing: more texts that mark a missing cell.
        decimal: the decimal mark, "." or ",", where the numbers leave it in doubt.
        """
        cleaning = (duplicates, drop, recode, unknown_age, dash, missing, decimal)
        options = Options(issubclass(cls, Counts), value, dims, dimtypes, dimscales, fill, *cleaning)
        return cls._build(*cells_from_frame(df, options))

    @classmethod
    def from_xarray(
        cls,
        da: xarray.DataArray,
        *,
        dimtypes: Mapping[str, str] | None = None,
        dimscales: Mapping[str, str] | None = None,
    ) -> Self:
        """From a DataArray with labels on every dimension. ArviZ's `chain` and `draw` become `iteration`."""
        return convert.from_xarray(cls, da, dimtypes, dimscales)

    @property
    def dimensions(self) -> tuple[Dimension, ...]:
        """For demlife and demest, and liable to change. Use `dims`, `labels`, `dimtypes` and `dimscales`."""
        return self._dimensions

    @property
    def dims(self) -> tuple[str, ...]:
        """The names of the dimensions."""
        return tuple(dimension.name for dimension in self._dimensions)

    @property
    def shape(self) -> tuple[int, ...]:
        """The lengths of the dimensions."""
        return tuple(map(len, self._dimensions))

    @property
    def dimtypes(self) -> dict[str, str]:
        """Each dimension's role, such as "age", "time", "sex" or "state"."""
        return {dimension.name: dimension.dimtype for dimension in self._dimensions}

    @property
    def dimscales(self) -> dict[str, str]:
        """Each dimension's scale, such as "intervals", "points" or, for single years, "undecided"."""
        return {dimension.name: dimension.dimscale for dimension in self._dimensions}

    def labels(self, dimension: str) -> tuple[str, ...]:
        """The labels of a dimension."""
        return self._dimension(dimension).labels

    def to_numpy(self) -> np.ndarray:
        """The cells, read-only and not copied. Those of a fit on disk are loaded."""
        cells = blocks.read(self._data).view()
        cells.flags.writeable = False
        return cells

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.to_numpy(), dtype=dtype, copy=copy)

    def __bool__(self) -> bool:
        raise DemographicError("An array is neither true nor false.", "Use `is None`, equals(), or (x > 0).all().")

    @property
    def _has_draws(self) -> bool:
        return bool(self._dimensions) and self._dimensions[-1].dimtype == "iteration"

    def _find(self, dimtype: str) -> Dimension | None:
        """The first dimension with this dimtype, if there is one."""
        return next((dimension for dimension in self._dimensions if dimension.dimtype == dimtype), None)

    def _axis(self, name: str) -> int:
        """The axis of the dimension with this name, or failing that with this role."""
        if name in self.dims:
            return self.dims.index(name)
        if name in (*UNIQUE_DIMTYPES, "sex") and (dimension := self._find(name)):
            return self.dims.index(dimension.name)
        raise DemographicError(f"There is no dimension `{name}`.", suggestion(str(name), self.dims))

    def _dimension(self, name: str) -> Dimension:
        return self._dimensions[self._axis(name)]

    def _blocks(
        self, whole: Iterable[str] = (), max_cells: int | None = None
    ) -> Iterator[tuple[blocks.Index, np.ndarray]]:
        """Visit the cells as (a slice for each axis, block), never cutting the dimensions named in `whole`."""
        axes = {self._axis(name) for name in whole}
        for index in blocks.block_indices(self.shape, blocks.storage_order(self._data), axes, max_cells):
            yield index, blocks.read(self._data, index)

    def transpose(self, *dims: str) -> Self:
        """The array with these dimensions first. Draws stay last."""
        order = list(dict.fromkeys([*map(self._axis, dims), *range(len(self.dims))]))
        if order == sorted(order):
            return self
        result = self._build(self.to_numpy().transpose(order), [self._dimensions[axis] for axis in order])
        result._subtotals = self._subtotals
        return result

    def to_counts(self) -> Counts:
        """The same cells as Counts."""
        return self if isinstance(self, Counts) else Counts._build(self._data, self._dimensions)

    def to_values(self) -> Values:
        """The same cells as Values, which arithmetic repeats rather than sums."""
        self._note_lost_subtotals()
        return Values._build(self._data, self._dimensions)

    def round(self, decimals: int = 0) -> Self:
        """The cells rounded to the nearest, with ties to even."""
        return self._derive(self.to_numpy().round(decimals), self._dimensions)

    plot = panels.plot
    __repr__ = display.as_text
    _repr_html_ = display.as_html
    to_frame = convert.to_frame
    to_xarray = convert.to_xarray

    equals = metadata.equals
    rename = metadata.rename
    set_dimtypes = metadata.set_dimtypes
    set_dimscales = metadata.set_dimscales
    limits = metadata.limits
    age_min = metadata.age_min
    age_max = metadata.age_max
    set_age_min = metadata.set_age_min
    set_age_max = metadata.set_age_max
    has_regular_age_time = metadata.has_regular_age_time
    age_time_step = metadata.age_time_step
    midpoints = metadata.midpoints

    subarray = select.subarray
    set_subarray = select.set_subarray
    make_compatible = compatible.make_compatible
    add_dimension = reshape.add_dimension
    extrapolate = reshape.extrapolate
    fill_gaps = reshape.fill_gaps
    growth = reshape.growth
    rotate_age_time = lexis.rotate_age_time

    collapse_dimension = collapse.collapse_dimension
    collapse_intervals = collapse.collapse_intervals
    collapse_categories = categories.collapse_categories
    recode_categories = categories.recode_categories
    reallocate_to_end_ages = metadata.reallocate_to_end_ages
    sum = totals.sum
    mean = totals.mean
    median = totals.median
    min = totals.min
    max = totals.max
    expand_intervals = split.expand_intervals
    expand_categories = split.expand_categories

    add_pair = pairs.add_pair
    align_pair = pairs.align_pair
    pair_aligned = pairs.pair_aligned
    pair_to_state = pairs.pair_to_state
    reset_diag = pairs.reset_diag

    summary = draws.summary
    collapse_iterations = draws.collapse_iterations
    credible_interval = draws.credible_interval
    n_iteration = draws.n_iteration
    thin_iterations = draws.thin_iterations
    reset_iterations = draws.reset_iterations
    impute = noise.impute
    perturb = noise.perturb
    mse = scores.mse
    interval_width = scores.interval_width
    interval_contains_truth = scores.interval_contains_truth
    interval_score = scores.interval_score

    __array_function__ = arithmetic.apply_function
    __array_ufunc__ = arithmetic.apply_ufunc
    __pandas_priority__ = 5000  # above a DataFrame's, so that pandas never matches our cells by position
    __round__ = round
    __hash__ = None  # type: ignore[assignment]
    __add__, __radd__ = arithmetic.operator(np.add), arithmetic.operator(np.add, reflected=True)
    __sub__, __rsub__ = arithmetic.operator(np.subtract), arithmetic.operator(np.subtract, reflected=True)
    __mul__, __rmul__ = arithmetic.operator(np.multiply), arithmetic.operator(np.multiply, reflected=True)
    __truediv__, __rtruediv__ = arithmetic.operator(np.divide), arithmetic.operator(np.divide, reflected=True)
    __floordiv__ = arithmetic.operator(np.floor_divide)
    __rfloordiv__ = arithmetic.operator(np.floor_divide, reflected=True)
    __mod__, __rmod__ = arithmetic.operator(np.remainder), arithmetic.operator(np.remainder, reflected=True)
    __pow__, __rpow__ = arithmetic.operator(np.power), arithmetic.operator(np.power, reflected=True)
    __neg__, __pos__ = arithmetic.operator(np.negative), arithmetic.operator(np.positive)
    __abs__ = arithmetic.operator(np.absolute)
    __eq__, __ne__ = arithmetic.operator(np.equal), arithmetic.operator(np.not_equal)
    __lt__, __le__ = arithmetic.operator(np.less), arithmetic.operator(np.less_equal)
    __gt__, __ge__ = arithmetic.operator(np.greater), arithmetic.operator(np.greater_equal)


class Counts(DemographicArray):
    """Numbers of people or events, or person-years: things that add up. See DemographicArray for the arguments."""

    prop_table = totals.prop_table
    redistribute = split.redistribute
    redistribute_category = split.redistribute_category
    collapse_orig_dest = pairs.collapse_orig_dest
    round3 = noise.round3
    attach_subtotals = subtotals.attach_subtotals
    subtotals = subtotals.subtotals
    exposure = measures.exposure
    exposure_births = measures.exposure_births
    plot_pyramid = pyramid.plot_pyramid


class Values(DemographicArray):
    """Rates, probabilities, means and other things that do not add up. See DemographicArray for the arguments."""

    tfr = measures.tfr
    decomposition = anova.decomposition


def _dimension_and_order(
    name: str, labels: Any, dimtype: str | None, dimscale: str | None
) -> tuple[Dimension, np.ndarray]:
    """A dimension, and the order in which to take the cells to match it."""
    if isinstance(labels, Dimension):
        if dimtype is None and dimscale is None:
            return labels.renamed(name), np.arange(len(labels))
        labels = labels.labels
    if isinstance(labels, set | frozenset) and len(labels) > 1:
        raise DemographicError(f"The labels of `{name}` are a set, which has no order.", "Give them as a list.")
    return distinct_dimension(name, labels, dimtype, dimscale)


def _own_copy(array: Any) -> np.ndarray:
    try:
        if np.iscomplexobj(array):
            raise TypeError("complex numbers are not allowed")
        if isinstance(array, np.ma.MaskedArray):
            return np.ma.filled(array.astype(float), np.nan)
        return np.array(array, dtype=float)
    except (TypeError, ValueError) as error:
        raise DemographicError("The cells must be a rectangular array of numbers.", str(error)) from None
