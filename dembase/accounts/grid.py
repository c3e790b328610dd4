"""The layout of an account's series, and the passage between labelled arrays and the plain ones of `ledger`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any, Literal

import numpy as np

from dembase.accounts.ledger import OUTSIDE, Array, Channels, Flow, Index
from dembase.accounts.lexis import TRIANGLES, dominant_position, periods_between, time_points
from dembase.align import collapse_plan, containing, covered, pair_dimensions
from dembase.arrays import Counts, DemographicArray
from dembase.checks import as_list, check_choice
from dembase.dimension import Dimension
from dembase.errors import DemographicError, listing, suggestion
from dembase.labels.names import PAIR_SUFFIXES
from dembase.labels.scale import number_text
from dembase.operations.compatible import summed_to

Kind = Literal["population", "births", "orig_dest", "pool", "net_internal", "entry", "exit", "net"]

_DIRECTION = Dimension("direction", "state", "categories", ("Out", "In"))
_PAIRS = {"births": ("parent", "child"), "orig_dest": ("origin", "destination")}


@dataclass(frozen=True, eq=False)
class Form:
    """How one series is laid out. `layout` is its dimensions as users see them, without draws."""

    kind: Kind
    layout: tuple[Dimension, ...]
    channel_dimensions: tuple[Dimension, ...]
    channels: Channels

    @property
    def signed(self) -> bool:
        """Whether its counts may be negative."""
        return self.kind in ("net", "net_internal")

    def find(self, dimtype: str) -> Dimension | None:
        """Its dimension with this dimtype, if any."""
        return next((dimension for dimension in self.layout if dimension.dimtype == dimtype), None)

    def _plain_order(self) -> list[int]:
        leading = [found for dimtype in ("time", "triangle", "age") if (found := self.find(dimtype))]
        return [self.layout.index(dimension) for dimension in (*leading, *self.channel_dimensions)]

    def to_plain(self, cells: Array) -> Array:
        """Cells in `layout`, with or without a last axis of draws, as (time, triangle, age, channel, draw)."""
        cells = cells if cells.ndim > len(self.layout) else cells[..., None]
        cells = np.broadcast_to(cells, (*map(len, self.layout), cells.shape[-1]))
        leading = [len(found) if (found := self.find(dimtype)) else 1 for dimtype in ("time", "triangle", "age")]
        return cells.transpose(*self._plain_order(), -1).reshape(*leading, -1, cells.shape[-1])

    def to_counts(self, plain: Array, draws: Dimension | None) -> Counts:
        """The inverse of `to_plain`. The result has draws if `draws` is given."""
        order = self._plain_order()
        cells = plain.reshape(*(len(self.layout[axis]) for axis in order), -1).transpose(*np.argsort(order), -1)
        if draws is None:
            return Counts._build(cells[..., 0], self.layout)
        return Counts._build(np.broadcast_to(cells, (*cells.shape[:-1], len(draws))), [*self.layout, draws])

    def flow(self, plain: Array) -> Flow:
        """The series as a flow of the ledger."""
        return Flow(plain, self.channels, is_births=self.kind == "births", signed=self.signed)

    def with_dimension(self, dimtype: str, dimension: Dimension | None) -> Form:
        """The form with another age, time or triangle dimension, or without it."""
        layout = [dimension if old.dimtype == dimtype else old for old in self.layout]
        return replace(self, layout=tuple(kept for kept in layout if kept is not None))


class Grid:
    """What a population and the options of `Movements` fix about every other series."""

    def __init__(
        self, population: Counts, *, age_at: str, between: str | Sequence[str] | None, dominant: str, period_label: str
    ) -> None:
        check_choice("age_at", age_at, ("event", "end"))
        self.points = time_points(population, "the population")
        self.periods = periods_between(self.points, period_label)
        self.age = population._find("age")
        self.age_at, self.between, self.dominant, self.period_label = age_at, between, dominant, period_label
        self.by_triangle = self.age is not None and age_at == "event"
        layout = [d for d in population.dimensions if d.dimtype != "iteration"]
        self.layout = tuple(self.points if d.dimtype == "time" else d for d in layout)
        self.strata = tuple(d for d in layout if d.dimtype not in ("age", "time"))
        self.step = self._checked_step()
        self.n_strata = prod(map(len, self.strata))
        self.shape = (len(self.periods), 1 + self.by_triangle, len(self.age) if self.age else 1, self.n_strata)
        every = np.arange(self.n_strata)
        self.population = Form("population", self.layout, self.strata, Channels(every, every, every, self.n_strata))
        self.cells = self.form("entry")

    def _checked_step(self) -> float:
        for dimension in self.strata:
            if dimension.dimtype not in ("sex", "state"):
                raise DemographicError(
                    f"The population of an account cannot have the {dimension.dimtype} dimension `{dimension.name}`.",
                    "It is classified by time, and optionally by age, sex and categories such as region.",
                )
        step, age = self.points.step, self.age
        if step is None:
            raise DemographicError(
                "The population's times must be evenly spaced.",
                f"`{self.points.name}` has {self.points.span()}.",
                "Select some with subarray(), or add the others as missing with fill_gaps().",
            )
        if age is None:
            return step
        if age.dimscale != "intervals" or len(age) < 2 or age.starts[0] == -np.inf or age.ends[-1] != np.inf:
            raise DemographicError(
                "The population needs two or more age groups, with the last one open and the first closed.",
                f"`{age.name}` has {age.span()}.",
                "Try set_age_max() to open the last group, or set_age_min() to close the first.",
            )
        if age.step is None or abs(age.step - step) > 1e-6:
            raise DemographicError(
                "The population's age groups must all be as wide as its periods are long.",
                f"`{age.name}` has {age.span()}, and `{self.points.name}` has {self.points.span()}.",
                f"Try collapse_intervals(width={number_text(step)}) on age, or select times with subarray().",
            )
        return step

    def form(self, kind: Kind, name: str = "", x: DemographicArray | None = None) -> Form:
        """The form of a component, which takes its pairs and parents' ages from `x`."""
        roles = _PAIRS.get(kind, ())
        paired = {d.base_name for d in x.dimensions if d.dimtype in roles} if x is not None else set()
        if unknown := paired - {d.name for d in self.strata}:
            raise DemographicError(
                f"`{name}` has a pair of dimensions for `{min(unknown)}`, which the population lacks.",
                suggestion(min(unknown), [d.name for d in self.strata]),
            )
        layout: list[Dimension] = []
        for d in self.layout:
            if d.name in paired:
                layout += [Dimension(d.name + PAIR_SUFFIXES[role], role, "categories", d.labels) for role in roles]
            elif d.dimtype != "age":
                layout.append(self.periods if d.dimtype == "time" else d)
            elif age := (self._parents_ages(x) if kind == "births" and x is not None else d):
                layout += [age, TRIANGLES] if self.by_triangle else [age]
        if kind == "pool":
            layout.append(_DIRECTION)
        dimensions = tuple(d for d in layout if d.dimtype not in ("age", "time", "triangle"))
        return Form(kind, tuple(layout), dimensions, self._channels(kind, dimensions))

    def _parents_ages(self, births: DemographicArray) -> Dimension | None:
        assert self.age is not None
        if self.age.starts[0] > 0:
            raise DemographicError(f"An account with births must start at age 0, but this has {self.age.span()}.")
        theirs = births._find("age")
        if theirs is None:
            return None
        if isinstance(births, Counts):
            rows = containing(theirs, self.age, None, ("births", "the population"))
            fits = (rows >= 0).all() and covered(theirs, self.age, rows)[rows].all()
        else:
            groups = containing(self.age, theirs, None, ("the population", "births"))
            rows = np.flatnonzero(groups >= 0)
            closed = all(np.isfinite(limits).all() or limits in self.age.limits for limits in theirs.limits)
            fits = closed and covered(self.age, theirs, groups).all()
        if not fits:
            raise DemographicError(
                "The parents' ages in `births` do not fit the population's age groups.",
                f"births has {theirs.span()}, and the population has {self.age.span()}.",
                "Close open groups with reallocate_to_end_ages(), then try collapse_intervals() or expand_intervals().",
            )
        return self.age.take(np.unique(rows))

    def _channels(self, kind: Kind, dimensions: Sequence[Dimension]) -> Channels:
        shape = [len(dimension) for dimension in dimensions]
        at = dict(zip((d.name for d in dimensions), np.indices(shape).reshape(len(shape), prod(shape)), strict=True))

        def stratum(suffix: str = "", held: Mapping[str, int] | None = None) -> Index:
            index = np.zeros(prod(shape), dtype=np.intp)
            for d in self.strata:
                index = index * len(d) + (held or {}).get(d.name, at.get(d.name, at.get(d.name + suffix, 0)))
            return index

        own, outside, n = stratum("_orig"), np.full(prod(shape), OUTSIDE), self.n_strata
        if kind == "births":
            parents = {d.name: dominant_position(d, self.dominant) for d in self.strata if d.dimtype == "sex"}
            return Channels(outside, stratum("_child"), stratum("_parent", parents), n)
        if kind == "orig_dest":
            return Channels(own, stratum("_dest"), own, n)
        if kind not in ("pool", "net_internal"):
            return Channels(own, outside, own, n) if kind == "exit" else Channels(outside, own, own, n)
        pool = np.unique(stratum(held=dict.fromkeys(self.pooled_names(), 0)), return_inverse=True)[1]
        if kind == "net_internal":
            return Channels(outside, own, own, n, pool)
        is_in = at["direction"] == 1
        return Channels(np.where(is_in, outside, own), np.where(is_in, own, outside), own, n, pool)

    def pooled_names(self) -> list[str]:
        """The dimensions between whose categories pool or net migrants move."""
        states = [dimension.name for dimension in self.strata if dimension.dimtype == "state"]
        if not states:
            raise DemographicError(
                "`internal` is for moves between categories such as regions, and the population has none.",
                "Give migration across the border as `entries` and `exits`, or as `net`.",
            )
        if self.between is None and len(states) > 1:
            raise DemographicError(
                "It is not clear what the internal migrants move between.",
                f"The population has {listing(states)}.",
                f"Say which, as in between={states[0]!r}.",
            )
        names = states if self.between is None else as_list(self.between)
        for name in names or [None]:
            check_choice("between", name, states)
        return names

    def stratum_labels(self, stratum: int, *, in_pool: bool = False) -> list[str]:
        """A stratum, or its pool, for a message."""
        cell = np.unravel_index(stratum, [len(dimension) for dimension in self.strata]) if self.strata else ()
        skipped = self.pooled_names() if in_pool else []
        return [f"{d.name}={d.labels[i]}" for d, i in zip(self.strata, cell, strict=True) if d.name not in skipped]

    def cohort(self, period: int, age: int, stratum: int, *, in_pool: bool = False) -> str:
        """Those who are in an age group at the end of a period, for a message."""
        labels = self.stratum_labels(stratum, in_pool=in_pool)
        where = f" ({', '.join(labels)})" if labels else ""
        if self.age is None:
            return f"the population{where}"
        is_open = age == len(self.age) - 1
        first = min(period + 1, age) if not is_open else 0
        origin = f"aged {self.age.labels[age - first]} in {self.points.labels[period + 1 - first]}"
        if age <= period and not is_open and self.age.starts[0] == 0:
            origin = f"born in {self.periods.labels[period - age]}"
        return f"the cohort {origin}{where}"

    def counts_in(self, form: Form, name: str, x: Counts) -> tuple[Form, Array]:
        """Sum counts into a form. Returns the form that they fill, which lacks triangles if they do, and the cells."""
        if self.age and form.find("age"):
            self._check_triangles(name, x)
        if x._find("triangle") is None:
            form = form.with_dimension("triangle", None)
        if x._find("quantile"):
            raise DemographicError(f"`{name}` has quantiles, which cannot be added up.", "Pass the draws.")
        layout = [*form.layout, *x.dimensions[len(x.dims) - x._has_draws :]]
        names = (name, "the account")
        for dimension, group in zip(x.dimensions, collapse_plan(x.dimensions, layout, None, names)[1], strict=True):
            if dimension.dimtype != "time" and (group < 0).any():
                raise DemographicError(
                    f"`{name}` has events that the population has no place for.",
                    f"The population lacks `{dimension.name}` {dimension.take(np.flatnonzero(group < 0)).span()}.",
                    "Share them out with redistribute_category(), or leave them out with subarray().",
                )
        return form, summed_to(x, layout, names=names)

    def _check_triangles(self, name: str, x: DemographicArray) -> None:
        if cohort := x._find("cohort"):
            raise DemographicError(f"`{name}` is by `{cohort.name}`.", "Try rotate_age_time() to get ages and periods.")
        if x._find("triangle") and not self.by_triangle:
            raise DemographicError(
                f"`{name}` has Lexis triangles, which go with age at the event.", "Leave out age_at='end'."
            )

    def check_period_label(self, name: str, x: DemographicArray) -> None:
        """Say so if the other `period_label` would make a series' periods cover the account's."""
        time, other = x._find("time"), "start" if self.period_label == "end" else "end"
        if time is None or time.dimscale == "points":
            return

        def covers(periods: Dimension) -> bool:
            fine, coarse = time.as_intervals(), periods
            return bool(covered(fine, coarse, containing(fine, coarse, None, (name, "the account"))).all())

        if not covers(self.periods) and covers(periods_between(self.points, other)):
            raise DemographicError(
                f"The periods of `{name}` are not those between the population's times.",
                f"{name} has {time.span()}, and the periods between {self.points.span()} are {self.periods.span()}.",
                f"Pass period_label={other!r} if periods are named for the population at their {other}.",
            )


def in_order_of(form: Form, x: DemographicArray) -> Form:
    """The form with its dimensions in the order that `x` has them, and any new triangles next to age."""
    axes = pair_dimensions(x.dimensions, form.layout)
    places = [axis if axis is not None else (axes[i - 1] or 0) + 0.5 for i, axis in enumerate(axes)]
    return replace(form, layout=tuple(form.layout[i] for i in np.argsort(places, kind="stable")))


def named_components(
    births: Any, internal: Any, entries: Any, exits: Any, net: Any
) -> dict[str, tuple[Kind, DemographicArray]]:
    """Each component of an account by name, with its kind."""
    found: dict[str, tuple[Kind, Any]] = {}
    if births is not None:
        found["births"] = ("births", births)
    if internal is not None:
        found["internal"] = _internal_kind(internal)
    groups: list[tuple[str, Kind, Any]] = [("entries", "entry", entries), ("exits", "exit", exits), ("net", "net", net)]
    for option, kind, group in groups:
        if group is not None and not (isinstance(group, Mapping) and all(isinstance(name, str) for name in group)):
            example = "deaths" if kind == "exit" else "migration"
            raise DemographicError(f"`{option}` must be a dict of named series, as in {{{example!r}: {example}}}.")
        for name, x in (group or {}).items():
            if name in found or name in ("population", "births", "internal"):
                raise DemographicError(f"`{option}` cannot have a series named `{name}`, as that name is taken.")
            found[name] = (kind, x)
    for name, (_, x) in found.items():
        if not isinstance(x, DemographicArray):
            raise DemographicError(f"`{name}` must be a labelled array, not {type(x).__name__}.")
    return found


def _internal_kind(x: Any) -> tuple[Kind, Any]:
    if not isinstance(x, DemographicArray):
        return "net_internal", x
    if x._find("origin") or x._find("destination"):
        return "orig_dest", x
    direction = next((d for d in x.dimensions if d.name.casefold() == "direction"), None)
    if direction is None:
        return "net_internal", x
    labels = tuple(label.capitalize().removesuffix("s") for label in direction.labels)
    if sorted(labels) != ["In", "Out"]:
        raise DemographicError(f"`{direction.name}` in `internal` must have Out and In, not {direction.span()}.")
    layout = [replace(_DIRECTION, labels=labels) if d == direction else d for d in x.dimensions]
    return "pool", x._build(x._data, layout)


def common_draws(series: Mapping[str, DemographicArray]) -> Dimension | None:
    """The draws of those series that have any, which must be equal in number."""
    draws = {name: x.dimensions[-1] for name, x in series.items() if x._has_draws}
    if len({len(dimension) for dimension in draws.values()}) > 1:
        raise DemographicError(
            "The series have different numbers of draws.",
            f"Found {listing((f'{len(dimension):,} in {name}' for name, dimension in draws.items()), 9)}.",
            f"Try thin_iterations({min(map(len, draws.values()))}) on those with more.",
        )
    return next(iter(draws.values()), None)
