"""The life table."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from copy import copy

import numpy as np
import pandas as pd

from dembase import Counts, DemographicError, Values
from dembase.accounts.measures import SEX_RATIO_AT_BIRTH, check_sex_ratio
from dembase.align import describe_cells
from dembase.checks import as_list, check_choice, check_number
from dembase.dimension import Dimension
from dembase.operations.compatible import summed_to, with_draws_of
from dembase.operations.convert import long_frame
from demlife import conversions, kernels
from demlife.ax import Array
from demlife.schedule import Schedule

_COLUMNS = ("mx", "ax", "qx", "px", "dx", "lx", "Lx", "Tx", "ex")


class LifeTable:
    """A life table for each combination of the other dimensions of `mx`, draws included.

    `mx` holds death rates by age group, with any widths and any starting age. `ax`, the mean years lived in a group by
    those who die in it, may cover any of the groups and lack any of the other dimensions. Where it is not given it is
    half the width, except under age 5, where `infant` chooses the "coale-demeny" or the "andreev-kingkade" rule. Those
    rules differ by sex: give `sex` for rates of one sex that have no sex dimension. Where a rate is so high that ax
    would leave no survivors, the hazard is taken to be constant within the group.

    Each column is Values in the layout of `mx`, computed when it is asked for.
    """

    def __init__(
        self,
        mx: Values,
        ax: Values | None = None,
        radix: float = 100_000,
        *,
        infant: str = "coale-demeny",
        sex: str | None = None,
    ) -> None:
        check_number("radix", radix, positive=True)
        self._schedule = Schedule(mx, ax, infant, sex)
        self._radix = radix
        self._schedule.map(lambda mx, ax: mx[0], None)  # reading the rates checks them

    @classmethod
    def from_qx(
        cls,
        qx: Values,
        ax: Values | None = None,
        radix: float = 100_000,
        *,
        open_mx: Values | float | None = None,
        infant: str = "coale-demeny",
        sex: str | None = None,
    ) -> LifeTable:
        """From probabilities of dying.

        In an open group qx is 1 whatever the rate, so give that as `open_mx`, or give the group's `ax`, which is 1/mx.
        """
        return cls(*conversions.from_qx(Schedule(qx, ax, infant, sex, "qx"), open_mx), radix)

    @classmethod
    def from_lx(
        cls,
        lx: Values,
        ax: Values | None = None,
        radix: float = 100_000,
        *,
        open_mx: Values | float | None = None,
        infant: str = "coale-demeny",
        sex: str | None = None,
    ) -> LifeTable:
        """From survivors, on any scale, to the start of each age group. The last group is open: see `from_qx`."""
        qx = conversions.qx_from_lx(lx)
        return cls(*conversions.from_qx(Schedule(qx, ax, infant, sex, "lx"), open_mx), radix)

    def _column(self, kernel: Callable[[Array, Array], Array], age: Dimension | None = None) -> Values:
        """Apply kernel(mx, ax) to every table."""
        schedule = self._schedule
        return schedule.map(lambda mx, rows: kernel(mx, schedule.full_ax(mx, rows)), age or schedule.age)

    def _q(self, mx: Array, ax: Array) -> Array:
        return kernels.death_probability(mx, ax, self._schedule.widths)

    def _l(self, mx: Array, ax: Array) -> Array:
        return self._radix * kernels.survivors(self._q(mx, ax))

    def _years(self, mx: Array, ax: Array) -> Array:
        return kernels.years_lived(mx, ax, self._schedule.widths)

    def _e(self, mx: Array, ax: Array) -> Array:
        return kernels.remaining(self._years(mx, ax), self._q(mx, ax))

    @property
    def radix(self) -> float:
        """The number alive at the start of the first age group."""
        return self._radix

    @property
    def mx(self) -> Values:
        """Deaths for each person-year."""
        return self._schedule.rates

    @property
    def ax(self) -> Values:
        """Mean years lived in the group by those who die in it, as used: 1/mx in the open group."""
        return self._column(lambda mx, ax: ax)

    @property
    def qx(self) -> Values:
        """The probability of dying in the group, for those who reach it."""
        return self._column(self._q)

    @property
    def px(self) -> Values:
        """The probability of surviving the group, for those who reach it."""
        return self._column(lambda mx, ax: 1 - self._q(mx, ax))

    @property
    def lx(self) -> Values:
        """Survivors to the start of the group, out of `radix`."""
        return self._column(self._l)

    @property
    def dx(self) -> Values:
        """Deaths in the group, out of `radix`."""
        return self._column(lambda mx, ax: self._l(mx, ax) * self._q(mx, ax))

    @property
    def Lx(self) -> Values:
        """Person-years lived in the group."""
        return self._column(lambda mx, ax: self._l(mx, ax) * self._years(mx, ax))

    @property
    def Tx(self) -> Values:
        """Person-years lived in the group and all older ones."""
        self._schedule.require_open("Tx")
        return self._column(lambda mx, ax: self._l(mx, ax) * self._e(mx, ax))

    @property
    def ex(self) -> Values:
        """Life expectancy at the start of the group."""
        self._schedule.require_open("ex")
        return self._column(self._e)

    def Sx(self, *, use_label_start: bool = True) -> Values:
        """Survival ratios: the share of an age group that is alive, one group older, one group's width later.

        Groups are first merged to the width of the widest, so 0 and 1-4 become 0-4. The last two share one ratio, as
        their survivors share the open group. Ratios are labelled by age at the start of the step. With
        `use_label_start=False` they are labelled by age at its end, and the first is then the share of births (or
        of those reaching the table's first age) during the step who are alive at its end.
        """
        self._schedule.require_open("Sx")
        widths = self._schedule.widths[:-1]
        if not widths.size:
            raise DemographicError("Survival ratios need at least two age groups.")
        width = float(widths.max())
        table = self if np.allclose(widths, width) else self.collapse_intervals(width=width)
        age = table._schedule.age

        def ratios(mx: Array, ax: Array) -> Array:
            years, qx = table._years(mx, ax), table._q(mx, ax)
            onward = (1 - qx[:-1]) * years[1:]
            result = np.concatenate([years[:1] / width, onward / years[:-1]])
            result[-1] = onward[-1] / (years[-2] + onward[-1])
            return result[1:] if use_label_start else result

        if use_label_start:
            age = age.with_intervals(age.starts[:-1], [*age.ends[:-2], np.inf])
        return table._column(ratios, age)

    def collapse_intervals(
        self, *, breaks: Iterable[float] | None = None, width: float | None = None, old: Sequence[str] | None = None
    ) -> LifeTable:
        """Merge age groups, leaving lx, Tx and ex unchanged at the ages that remain.

        Give the exact ages `breaks` at which the new groups start, a common `width`, or the labels in `old` to merge.
        """
        schedule = self._schedule
        groups = Counts._build(np.zeros(len(schedule.age)), [schedule.age])
        age = groups.collapse_intervals(breaks=breaks, width=width, old=old).dimensions[0]
        new_breaks = np.maximum(np.append(age.starts, age.ends[-1]), 0)

        def merged(which: int) -> Values:
            return self._column(lambda mx, ax: kernels.merge_ages(mx, ax, schedule.breaks, new_breaks)[which], age)

        return LifeTable(merged(0), merged(1), self._radix)

    def combine_sexes(self, *, exposure: Counts | None = None, sex_ratio: float | None = None) -> LifeTable:
        """The table for both sexes together.

        With `exposure`, each age's rate is that of the actual population: all deaths over all person-years. Otherwise
        the table follows a cohort that starts with `sex_ratio` males for each female, by default 1.05 at birth.
        """
        dimension = self.mx._find("sex")
        if dimension is None or sorted(dimension.keys) != ["female", "male"]:
            found = f"`{dimension.name}` has {dimension.span()}." if dimension else "It has no sex dimension."
            raise DemographicError("Combining the sexes needs a table for females and males.", found)
        if exposure is not None and sex_ratio is not None:
            raise DemographicError("Give either `exposure` or `sex_ratio`, not both.")
        rates = with_draws_of(self.mx, exposure)
        axis = rates.dims.index(dimension.name)
        mx, ax = rates.to_numpy(), with_draws_of(self.ax, exposure).to_numpy()
        layout = [other for other in rates.dimensions if other != dimension]
        weights = self._cohort_years(sex_ratio) if exposure is None else _checked_exposure(exposure, rates, axis)
        both_mx = (mx * weights).sum(axis) / weights.sum(axis)
        both_ax = kernels.weighted_mean(ax, mx * weights, ax.mean(axis), axis)
        return LifeTable(Values._build(both_mx, layout), Values._build(both_ax, layout), self._radix)

    def _cohort_years(self, sex_ratio: float | None) -> Array:
        schedule = self._schedule
        if sex_ratio is None and schedule.breaks[0] > 0:
            raise DemographicError(
                "The table does not start at birth, so the mix of the sexes is unknown.",
                "Give `exposure`, or the males for each female at the first age as `sex_ratio`.",
            )
        sex_ratio = SEX_RATIO_AT_BIRTH if sex_ratio is None else sex_ratio
        check_sex_ratio(sex_ratio)
        # The floor keeps the weights usable at ages that no one of either sex reaches.
        return np.maximum(self.Lx.to_numpy(), 1e-300) * np.where(schedule.female == 1, 1, sex_ratio)

    def _column_names(self, columns: Sequence[str] | None) -> list[str]:
        if columns is None:
            return list(_COLUMNS if self._schedule.is_open else _COLUMNS[:-2])
        for name in as_list(columns):
            check_choice("columns", name, _COLUMNS)
        return as_list(columns)

    def to_frame(self, *, columns: Sequence[str] | None = None) -> pd.DataFrame:
        """A row for each cell and draw, with its labels and then the table's columns, unrounded."""
        cells = {name: getattr(self, name).to_numpy() for name in self._column_names(columns)}
        return long_frame(self.mx.dimensions, cells)

    def summary(self, prob: float = 0.95, *, columns: Sequence[str] | None = None) -> pd.DataFrame:
        """For draws: the `median`, `lower` and `upper` of each cell of each `column`."""
        frames = [getattr(self, name).summary(prob).assign(column=name) for name in self._column_names(columns)]
        frame = pd.concat(frames, ignore_index=True)
        return frame[["column", *frame.columns[:-1]]]

    def __repr__(self) -> str:
        schedule = self._schedule
        shown = [f"{d.name}={d.labels[0]}" for d in self.mx.dimensions if d.dimtype not in ("age", "iteration")]
        table = copy(self)
        table._schedule = schedule.first_table()
        columns = {name: getattr(table, name).to_numpy() for name in self._column_names(None) if name != "px"}
        columns = {
            name: np.moveaxis(cells, schedule.axis, 0).reshape(len(schedule.age), -1) for name, cells in columns.items()
        }
        columns = {name: np.median(cells, axis=1) for name, cells in columns.items()}
        if self.mx._has_draws:
            shown.append(f"medians of {self.mx.shape[-1]:,} draws")
        decimals = {"mx": 5, "qx": 5, "ax": 2, "ex": 2}
        counts = 0 if self._radix >= 1000 else 5
        text = pd.DataFrame(columns, index=pd.Index(schedule.age.labels, name=schedule.age.name)).to_string(
            max_rows=25, formatters={name: f"{{:.{decimals.get(name, counts)}f}}".format for name in columns}
        )
        heading = f"LifeTable ({', '.join(f'{d.name}: {len(d)}' for d in self.mx.dimensions)})"
        return "\n".join([heading, *([f"Showing {', '.join(shown)}:"] if shown else []), text])


def _checked_exposure(exposure: Counts, rates: Values, sex_axis: int) -> Array:
    if not isinstance(exposure, Counts):
        raise DemographicError(f"`exposure` must be Counts, not {type(exposure).__name__}.")
    weights = summed_to(exposure, rates.dimensions, names=("exposure", "the table"))
    if (wrong := ~(weights >= 0) | np.isinf(weights)).any():
        raise DemographicError(
            "`exposure` cannot be missing, negative or infinite.",
            f"Found {describe_cells(rates.dimensions, wrong, weights)}.",
        )
    # Where nobody of either sex is exposed, the sexes count equally.
    return np.where(weights.sum(sex_axis, keepdims=True) > 0, weights, 1)
