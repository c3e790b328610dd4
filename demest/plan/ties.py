"""Ties: data on functions of groups of cells, as subtotals and benchmarks give them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from dembase import Counts, DemographicArray, DemographicError, Values
from dembase.align import Layout, cell_map, describe_cells
from dembase.dimension import Dimension
from dembase.operations.compatible import repeated_to, weights_for
from dembase.operations.subtotals import subtotal_groups
from demest.plan.outcomes import refuse
from demest.sampler.tie_aggregates import Aggregates, LifeExpectancies, UserFunctions
from demest.spec import AgCertain, AgFun, AgLife, AgPoisson, Binomial, Normal
from demest.spec.benchmarks import Benchmark
from demlife.ax import INFANT_RULES, INFANT_SHARE_OF_CHILD_DEATHS
from demlife.schedule import Schedule, age_groups


@dataclass(frozen=True)
class Tie:
    """Group j has `cells[start[j] : start[j + 1]]`, numbered in C order, and `weights` go with `cells`.

    Its `datum` is a Poisson rate where `exposure` is positive, and otherwise normal, or exact if `variance` is 0.
    `dimensions` are those of a benchmark's groups.
    """

    cells: np.ndarray
    start: np.ndarray
    weights: np.ndarray
    datum: np.ndarray
    variance: np.ndarray
    exposure: np.ndarray
    dimensions: tuple[Dimension, ...] = ()
    kind: Callable[..., Aggregates] = Aggregates
    options: dict[str, Any] = field(default_factory=dict)

    def compile(self) -> Aggregates:
        """The aggregates, for one chain."""
        return self.kind(self.start, self.weights, **self.options)


def subtotal_tie(y: DemographicArray, exposure: np.ndarray | None, structural: np.ndarray | None) -> tuple[Tie, Any]:
    """The tie of the positive subtotals, and which cells are known to be 0 because their subtotal is."""
    totals, group = subtotal_groups(y)
    size = np.ones(y.shape) if exposure is None else exposure
    fix = "A subtotal is divided by rate times exposure. Supply it, or leave out those subtotals."
    refuse((group >= 0) & np.isnan(size), size, y.dimensions, "`exposure` is missing under a subtotal.", fix)
    if structural is not None:
        size = np.where(structural, 0, size)
    inside = group >= 0
    is_empty = np.bincount(group[inside], size[inside], len(totals)) == 0
    if (impossible := inside & (is_empty & (totals > 0))[group]).any():
        raise DemographicError(
            "A subtotal is positive, but all its cells lack exposure or are structural zeros.",
            f"The cells are {describe_cells(y.dimensions, impossible)}.",
            "Give them a small exposure such as 0.5, or leave out the subtotal.",
        )
    positive = totals > 0
    cells, start = _grouped(np.where(inside & positive[group], (np.cumsum(positive) - 1)[group], -1), positive.sum())
    n = len(start) - 1
    return Tie(cells, start, size.ravel()[cells], totals[positive], np.zeros(n), np.ones(n)), inside & ~positive[group]


def benchmark_tie(
    benchmark: Benchmark,
    likelihood: object,
    dimensions: tuple[Dimension, ...],
    size: np.ndarray | None,
    structural: np.ndarray | None,
    name: str = "y",
) -> Tie:
    """The tie of a benchmark on cells that have these dimensions, and this exposure or these weights."""
    value: Any = benchmark.value
    layout = value.dimensions if isinstance(value, DemographicArray) else ()
    concordances = getattr(benchmark, "concordances", None)
    group = cell_map(dimensions, layout, concordances, source_name=name, target_name="value")
    datum = value.to_numpy() if layout else np.array(float(value))
    variance = _matched(getattr(benchmark, "sd", 0), layout) ** 2
    is_normal = isinstance(likelihood, Normal)
    shares = size is not None or is_normal
    weights = _given_weights(benchmark, dimensions, group >= 0)
    if weights is None:
        weights = np.ones(group.shape) if size is None else size
        _check_default_weights(benchmark, weights, dimensions, group, "weights" if is_normal else "exposure", shares)
    else:
        shares = False
    live = np.ones(group.shape) if structural is None else ~structural
    if isinstance(benchmark, AgLife):
        if size is None:
            raise DemographicError("`AgLife` needs death rates, and there is no exposure.", "Supply `exposure`.")
        return _life_tie(benchmark, dimensions, group, weights, live, datum, variance, layout)

    cells, start = _grouped(group, datum.size)
    weights, live = weights.ravel()[cells], live.ravel()[cells]
    totals = np.add.reduceat(weights, start[:-1])
    if shares:
        weights = weights / np.repeat(np.where(totals > 0, totals, 1), np.diff(start))
    most = np.add.reduceat(weights * live, start[:-1]).reshape(datum.shape)
    headline = "A benchmark covers only cells that have no weight or are structural zeros."
    refuse(most == 0, datum, layout, headline, "Leave it out of `value`, or give other `weights`.")
    if isinstance(benchmark, AgCertain) and not is_normal:
        is_binomial = isinstance(likelihood, Binomial)
        headline = f"No {'probabilities' if is_binomial else 'rates'} can add up to the benchmark."
        fix = "`value` must be above 0" + " and below the sum of the group's weights" * is_binomial
        refuse((datum <= 0) | (is_binomial & (datum >= most)), datum, layout, headline, f"{fix}. Or use AgNormal.")
    exposure = (totals if shares else np.ones(datum.size)) * isinstance(benchmark, AgPoisson)
    tie = partial(Tie, cells, start, weights * live, datum.ravel(), variance.ravel(), exposure, layout)
    if isinstance(benchmark, AgFun):
        function = _Function(benchmark.fun, dimensions, layout, cells, start, weights, live)
        return tie(UserFunctions, {"function": function})
    return tie()


def _grouped(group: np.ndarray, n_group: int) -> tuple[np.ndarray, np.ndarray]:
    """The cells that have a group, in order of it, and where each group begins."""
    flat = group.ravel()
    cells = np.argsort(flat, kind="stable")[np.count_nonzero(flat < 0) :]
    return cells, np.searchsorted(flat[cells], np.arange(n_group + 1))


def _matched(sd: Any, layout: Layout) -> np.ndarray:
    cells = repeated_to(sd, layout, names=("sd", "value")) if isinstance(sd, DemographicArray) else np.array(float(sd))
    return np.broadcast_to(cells, [len(dimension) for dimension in layout])


def _box(inside: np.ndarray) -> list[np.ndarray]:
    """The positions along each axis at which any cell is inside."""
    return [np.unique(along) for along in np.nonzero(inside)]


def _given_weights(benchmark: Benchmark, dimensions: Layout, inside: np.ndarray) -> np.ndarray | None:
    """They need cover only the cells that the benchmark does."""
    given = getattr(benchmark, "weights", None)
    if given is None:
        return None
    box, weights = _box(inside), np.zeros(inside.shape)
    weights[np.ix_(*box)] = weights_for(given, [d.take(part) for d, part in zip(dimensions, box, strict=True)])
    headline = "The benchmark's `weights` are missing for cells that it covers."
    refuse(inside & ~np.isfinite(weights), weights, dimensions, headline, "Set them to 0 to leave those cells out.")
    return weights


def _check_default_weights(
    benchmark: Benchmark, weights: np.ndarray, dimensions: Layout, group: np.ndarray, name: str, shares: bool
) -> None:
    takes_weights = hasattr(benchmark, "weights")
    fix = "Supply it" + ", or give the benchmark `weights` of its own" * takes_weights + "."
    refuse((group >= 0) & np.isnan(weights), weights, dimensions, f"`{name}` is missing under a benchmark.", fix)
    if shares and name == "exposure" and isinstance(benchmark.value, Counts) and not isinstance(benchmark, AgFun):
        raise DemographicError(
            f"The `value` of `{type(benchmark).__name__}` is Counts, but its aggregates are not sums of counts.",
            "Pass rates or other Values" + ", or pass `weights=exposure` for expected counts" * takes_weights + ".",
        )


def _life_tie(
    benchmark: AgLife,
    dimensions: Layout,
    group: np.ndarray,
    exposure: np.ndarray,
    live: np.ndarray,
    datum: np.ndarray,
    variance: np.ndarray,
    layout: tuple[Dimension, ...],
) -> Tie:
    """Life expectancy at the first age, exactly as demlife works it out from the collapsed rates."""
    if found := [dimension.name for dimension in layout if dimension.dimtype in ("age", "triangle")]:
        raise DemographicError(
            f"The `value` of `AgLife` has the dimension `{found[0]}`.",
            "It holds life expectancies at the first age of the data. For other ages, use AgFun.",
        )
    age = age_groups("y", Values._build(exposure, dimensions))
    tables = [*layout, age]
    shape = [len(dimension) for dimension in tables]
    sexes = [d for d in dimensions if d.dimtype == "sex" and len(d) == 1 and d.keys[0] in ("female", "male")]
    sex = sexes[0].keys[0] if sexes and not any(dimension.dimtype == "sex" for dimension in layout) else None
    schedule = Schedule(Values._build(np.ones(shape), tables), benchmark.ax, "coale-demeny", sex, "the rates")
    schedule.require_open("`AgLife`")
    row = np.arange(len(age)).reshape([-1 if dimension == age else 1 for dimension in dimensions])
    cells, start = _grouped(np.where(group >= 0, group * len(age) + row, -1), datum.size * len(age))
    weights, live = exposure.ravel()[cells], live.ravel()[cells]
    totals, reached = (np.add.reduceat(x, start[:-1]).reshape(shape) for x in (weights, weights * live))
    fix = "Merge age groups with collapse_intervals() or set_age_max(), or benchmark larger groups."
    empty = (totals == 0) | ((reached == 0) & np.isinf(schedule.widths))
    refuse(empty, reached, tables, "`AgLife` needs exposure at every age of every group.", fix)
    weights = weights * live / np.repeat(totals, np.diff(start))
    options = {"widths": schedule.widths, **_ax_lines(schedule, shape)}
    zeros = np.zeros(datum.size)
    return Tie(
        cells, start[:: len(age)], weights, datum.ravel(), variance.ravel(), zeros, layout, LifeExpectancies, options
    )


def _ax_lines(schedule: Schedule, shape: list[int]) -> dict[str, Any]:
    """Coale and Demeny's ax is a line in the first rate up to a limit, and constant beyond it."""
    limit = INFANT_RULES["coale-demeny"][0].breaks[0]
    if schedule.widths[0] == 5:
        limit /= 5 * INFANT_SHARE_OF_CHILD_DEATHS
    given = None if schedule.given_ax is None else np.moveaxis(schedule.given_ax, -1, 0)

    def at(first_rate: float) -> np.ndarray:
        rows = schedule.ax_rows(np.array(first_rate), schedule.female[..., 0], given)
        return np.stack([np.broadcast_to(row, shape[:-1]) for row in (*rows[:-1], 0.0)], axis=-1)

    slope = (at(limit / 2) - at(0)) / (limit / 2)
    return {"ax": at(0), "ax_slope": slope, "high_ax": at(2 * limit), "high_mortality": limit}


class _Function:
    """The function of an AgFun, called with a group's cells and weights as labelled arrays."""

    def __init__(
        self,
        fun: Callable[..., Any],
        dimensions: Layout,
        layout: Layout,
        cells: np.ndarray,
        start: np.ndarray,
        weights: np.ndarray,
        live: np.ndarray,
    ) -> None:
        self._fun, self._layout, self._groups = fun, layout, []
        for part in map(slice, start[:-1], start[1:]):
            box = [np.unique(along) for along in np.unravel_index(cells[part], [len(d) for d in dimensions])]
            shape = [len(along) for along in box]
            if np.prod(shape) != len(cells[part]):
                raise DemographicError("`AgFun` cannot merge Lexis triangles.", "Leave the triangles out of `value`.")
            own = [dimension.take(along) for dimension, along in zip(dimensions, box, strict=True)]
            self._groups.append((Counts._build(weights[part].reshape(shape), own), live[part]))

    def __call__(self, j: int, theta: np.ndarray) -> float:
        weights, live = self._groups[j]
        x = Values._build((theta * live).reshape(weights.shape), weights.dimensions)
        try:
            result = self._fun(x, weights)
        except Exception as error:
            fact = f"{type(error).__name__}: {error}"
            raise DemographicError(f"The function of `AgFun` failed{self._where(j)}.", fact) from error
        number = np.asarray(result.to_numpy() if isinstance(result, DemographicArray) else result)
        if number.size != 1 or number.dtype.kind not in "fiu" or not np.isfinite(number).all():
            found = f"{number.size} values" if number.size != 1 else repr(number.item())
            raise DemographicError(
                "The function of `AgFun` must return one finite number.", f"It returned {found}{self._where(j)}."
            )
        return float(number.item())

    def _where(self, j: int) -> str:
        shape = [len(dimension) for dimension in self._layout]
        return f" at {describe_cells(self._layout, np.arange(len(self._groups)).reshape(shape) == j)}" if shape else ""
