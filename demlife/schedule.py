"""Death rates with their ax: checked, matched by label, and handed to the kernels a block of tables at a time."""

from collections.abc import Callable, Sequence
from copy import copy
from typing import Any

import numpy as np

from dembase import Counts, DemographicError, Values
from dembase.align import describe_cells
from dembase.blocks import read, storage_order
from dembase.checks import check_choice, check_number
from dembase.dimension import Dimension
from dembase.labels.categories import category_key
from dembase.labels.scale import number_text
from dembase.operations.compatible import repeated_to, with_draws_of
from demlife.ax import FEMALE_SHARE_OF_BIRTHS, INFANT_RULES, Array, child_ax, usable_ax

# Enough tables to hide the cost of a NumPy call for each age, and few enough for the work rows to stay in cache.
TABLES_PER_BLOCK = 8192

AxRows = list[Any]
_FEMALE_WEIGHTS = {"female": 1.0, "male": 0.0}


class Schedule:
    """A life table's input, as yet unread: `rates` may be larger than memory. They are mx unless `name` says not."""

    def __init__(self, rates: Values, ax: Values | None, infant: str, sex: str | None, name: str = "mx") -> None:
        self.age = age_groups(name, rates)
        check_choice("infant", infant, INFANT_RULES)
        self.rates: Values = with_draws_of(rates, ax)
        self.infant = infant
        self.axis = rates.dims.index(self.age.name)
        self.breaks = np.maximum(np.append(self.age.starts, self.age.ends[-1]), 0)
        self.widths = np.diff(self.breaks)
        self.is_open = bool(np.isinf(self.breaks[-1]))
        self.female = self._female_weights(sex)
        self.given_ax = None if ax is None else self._matched_ax(ax, name)

    def _female_weights(self, sex: str | None) -> Array:
        shape = [1] * len(self.rates.dims)
        dimension = self.rates._find("sex")
        if dimension is None:
            if sex is None:
                return np.full(shape, FEMALE_SHARE_OF_BIRTHS)
            check_choice("sex", category_key("sex", str(sex)), _FEMALE_WEIGHTS)
            return np.full(shape, _FEMALE_WEIGHTS[category_key("sex", sex)])
        if sex is not None:
            raise DemographicError(
                f"`sex` is for rates without a sex dimension, and these have `{dimension.name}`.",
                f"To select one sex, try subarray({dimension.name}={sex!r}).",
            )
        shape[self.rates.dims.index(dimension.name)] = -1
        return np.reshape([_FEMALE_WEIGHTS.get(key, FEMALE_SHARE_OF_BIRTHS) for key in dimension.keys], shape)

    def _matched_ax(self, ax: Values, name: str) -> Array:
        """The user's ax, to broadcast against the rates, with NaN where the default is wanted."""
        theirs = age_groups("ax", ax)
        limits = [(max(start, 0), end) for start, end in theirs.limits]
        ours = list(zip(self.breaks[:-1], self.breaks[1:], strict=True))
        rows = [row for row, group in enumerate(ours) if group in limits]
        overlapping = [start < self.breaks[-1] and end > self.breaks[0] for start, end in limits]
        if not rows or sum(overlapping) != len(rows):
            raise DemographicError(
                f"`ax` does not have the age groups of `{name}`.",
                f"ax has {theirs.span()}, but {name} has {self.age.span()}.",
                "Give ax for some or all of those groups. The others get the default.",
            )
        layout = list(self.rates.dimensions)
        layout[self.axis] = self.age.take(rows)
        some = np.moveaxis(repeated_to(ax, layout, names=("ax", name)), self.axis, 0)
        full = np.full((len(self.age), *some.shape[1:]), np.nan)
        full[rows] = some
        full = np.moveaxis(full, 0, self.axis)
        wrong = (full < 0) | (full > self.along_age(self.widths) + 1e-9)
        if wrong.any():
            raise DemographicError(
                "`ax` must lie between 0 and the width of its age group.",
                f"Found {describe_cells(self.rates.dimensions, wrong, full)}.",
                "It is the mean years lived within the group by those who die in it, not their age.",
            )
        return full

    def first_table(self) -> "Schedule":
        """The schedule cut down to the first label of each dimension other than age and draws."""
        layout = [d if d.dimtype in ("age", "iteration") else d.take([0]) for d in self.rates.dimensions]
        corner = tuple(slice(0, len(dimension)) for dimension in layout)
        first = copy(self)
        first.rates = Values._build(read(self.rates._data, corner), layout)
        first.female = self.female[corner]
        first.given_ax = None if self.given_ax is None else self.given_ax[corner]
        return first

    def along_age(self, vector: np.ndarray) -> np.ndarray:
        """A vector over ages, shaped to broadcast against the rates."""
        return vector.reshape([-1 if axis == self.axis else 1 for axis in range(len(self.rates.dims))])

    def row_at(self, age: float, option: str = "age", *, may_end: bool = False) -> int:
        """The group that starts at an exact age; with `may_end`, the table's upper limit counts too."""
        check_number(option, age)
        allowed = self.breaks if may_end else self.breaks[:-1]
        found = np.flatnonzero(np.abs(allowed - age) < 1e-6)
        if not found.size:
            nearest = [*allowed[allowed < age][-1:], *allowed[(allowed > age) & np.isfinite(allowed)][:1]]
            raise DemographicError(
                f"No age group starts at {number_text(age)}.",
                f"The groups are {self.age.span()}.",
                f"Try {' or '.join(f'{option}={number_text(near)}' for near in nearest)}.",
            )
        return int(found[0])

    def require_open(self, what: str) -> None:
        """Refuse a quantity that needs the whole of life from a table that stops short."""
        if not self.is_open:
            top = number_text(self.breaks[-1])
            raise DemographicError(
                f"{what} needs an open last age group.",
                f"The groups are {self.age.span()}, so nothing is known of those who reach {top}.",
                f"Add the group {top}+, or try life_expectancy(..., until={top}) for the years lived before that age.",
            )

    def ax_rows(self, first_mx: Array, female: Array, given: Array | None) -> AxRows:
        """ax for each age, as a number wherever one will do."""
        rows: AxRows = (self.widths / 2).tolist()
        children = child_ax(first_mx, self.breaks, female, self.infant)
        rows[: len(children)] = children
        if given is None:
            return rows
        return [np.where(np.isnan(mine), default, mine) for mine, default in zip(given, rows, strict=True)]

    def full_ax(self, mx: Array, rows: AxRows) -> Array:
        """The ax that the table uses, in every cell of a block."""
        return usable_ax(mx, np.stack([np.broadcast_to(row, mx.shape[1:]) for row in rows]), self.widths)

    def map(
        self,
        kernel: Callable[..., Array],
        age: Dimension | None,
        *extras: Array,
        rows: slice = slice(None),
    ) -> Any:
        """Apply kernel(mx, ax rows, *extras) to every table. Only `rows` need hold valid rates.

        The kernel gets and returns age on axis 0; `age` is the result's age dimension, or None if it has none.
        """
        rates, axis = self.rates, self.axis
        order = [axis, *(other for other in storage_order(rates._data) if other != axis)]
        shape = [1 if age is None else len(age), *(rates.shape[other] for other in order[1:])]
        result = np.empty(shape)

        def part(cells: Array, index: Sequence[slice]) -> Array:
            cuts = tuple(cut if n > 1 else slice(None) for cut, n in zip(index, cells.shape, strict=True))
            return cells[cuts].transpose(order)

        for index, block in rates._blocks([self.age.name], TABLES_PER_BLOCK * len(self.age)):
            mx = np.ascontiguousarray(block.transpose(order))
            self._check(mx, rows, index, order)
            given = None if self.given_ax is None else part(self.given_ax, index)
            ax = self.ax_rows(mx[0], part(self.female, index)[0], given)
            where = (slice(None), *(index[other] for other in order[1:]))
            result[where] = kernel(mx, ax, *(part(extra, index) for extra in extras))
        cells = result.transpose(np.argsort(order))
        layout = [*rates.dimensions[:axis], *([] if age is None else [age]), *rates.dimensions[axis + 1 :]]
        return rates._derive(cells.squeeze(axis) if age is None else cells, layout)

    def _check(self, mx: Array, rows: slice, index: Sequence[slice], order: Sequence[int]) -> None:
        used = np.zeros(len(mx), dtype=bool)
        used[rows] = True
        if used[1:2].any() and tuple(self.breaks[:3]) == (0, 1, 5):
            used[0] = True  # ax for ages 1-4 depends on the infant rate
        first, last = np.flatnonzero(used)[[0, -1]]
        read = mx[first : last + 1]
        needs_open = self.is_open and used[-1]
        if read.min() >= 0 and read.max() < np.inf and not (needs_open and mx[-1].min() == 0):
            return
        cells = mx.transpose(np.argsort(order))
        layout = [d.take(range(len(d))[cut]) for d, cut in zip(self.rates.dimensions, index, strict=True)]
        merge = "Merge age groups of the deaths and the exposure with collapse_intervals(), or model the rates."
        for wrong, headline, fix in (
            (np.isnan(cells), "`mx` has missing rates, as where there is no exposure.", merge),
            (np.isinf(cells), "`mx` has infinite rates, as where there are deaths and no exposure.", merge),
            (cells < 0, "`mx` has negative rates.", "If these are log rates, try np.exp()."),
            (
                (cells == 0) & self.along_age(np.isinf(self.widths)),
                "`mx` is zero in the open age group, so nobody there would ever die.",
                "Lower the open age of the deaths and the exposure with set_age_max(), or model the rates.",
            ),
        ):
            if (wrong := wrong & self.along_age(used)).any():
                raise DemographicError(headline, f"Found at {describe_cells(layout, wrong)}.", fix)


def age_groups(name: str, values: object) -> Dimension:
    """The age dimension of an input to a life table, which must be Values by contiguous age group."""
    if not isinstance(values, Values):
        fix = "Divide deaths by exposure to get rates." if isinstance(values, Counts) and name == "mx" else ""
        raise DemographicError(
            f"`{name}` must be Values, not {type(values).__name__}.", fix or "Try Values(...) or Values.from_frame()."
        )
    if values._find("quantile"):
        raise DemographicError(
            f"`{name}` has quantiles, and a life table of quantiles is not a quantile of life tables.",
            "Pass the draws, and summarise the result.",
        )
    if triangle := values._find("triangle"):
        raise DemographicError(
            f"`{name}` has Lexis triangles, and nobody lives a whole life in one kind of triangle.",
            f"Try collapse_dimension({triangle.name!r}, weights=exposure).",
        )
    age = values._find("age")
    if age is None:
        raise DemographicError(
            f"`{name}` has no age dimension.",
            f"Its dimensions are {', '.join(values.dims)}.",
            "If one of them is age, say so with dimtypes={name: 'age'}.",
        )
    if age.dimscale != "intervals" or age.has_gaps:
        raise DemographicError(
            f"`{name}` must have age groups with no gaps between them.",
            f"`{age.name}` has {age.dimscale}: {age.span()}.",
            "Label the groups in full, as in 0, 1-4, 5-9, ..., 85+.",
        )
    return age
