"""The demographic account."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from math import prod
from typing import NamedTuple

import numpy as np
import pandas as pd

from dembase import blocks
from dembase.accounts import audit, ledger
from dembase.accounts.grid import Form, Grid, common_draws, in_order_of, named_components
from dembase.accounts.ledger import Array, Flow
from dembase.accounts.measures import childbearing_rows
from dembase.accounts.repair import Freedom, Impossible, repair
from dembase.align import containing, describe_cells
from dembase.arrays import Counts, DemographicArray
from dembase.checks import Seed, as_list, check_choice, generator
from dembase.dimension import Dimension
from dembase.errors import DemographicError, listing, suggestion, warn

_KINDS = {
    "population": "stock",
    "births": "births",
    "orig_dest": "internal, by origin and destination",
    "pool": "internal, as a pool",
    "net_internal": "internal, net",
    "entry": "entries",
    "exit": "exits",
    "net": "net",
}


class Ledger(NamedTuple):
    """Some or all of an account's draws as plain arrays. `shape` is that of their increments."""

    population: Array
    flows: list[Flow]
    shape: tuple[int, ...]


class Movements:
    """A demographic account: a population at evenly spaced times, and the events in the periods between.

    The population may have age groups as wide as the periods, the last one open, and any of sex, categories such as
    region, and draws. Each component is summed to that layout. Cells may be missing, and the account need not balance.

    births
        By the child's sex and, optionally, the parent's age. A category that is not simply inherited comes as a pair
        of dimensions, such as `ethnicity_parent` and `ethnicity_child`. Births arise from the `dominant` sex.
    internal
        Moves between categories: by `region_orig` and `region_dest`; as a pool, with a `direction` of Out or In; or
        net. If the population has several such dimensions, `between` names those of a pool or of net moves.
    entries, exits, net
        Dicts of named series, such as `exits={"deaths": deaths}`. Only net series may be negative.
    age_at
        "event": events are held by age and Lexis triangle. A series without triangles is split between them at random,
        using `seed`, or in half if it has fractions. "end": events are held by age at the end of the period.
    period_label
        "end" if the period between populations 2000 and 2001 is called "2001", and "start" if it is "2000".
    """

    _grid: Grid
    _forms: dict[str, Form]
    _series: dict[str, Counts]

    def __init__(
        self,
        population: Counts,
        births: Counts | None = None,
        internal: Counts | None = None,
        entries: Mapping[str, Counts] | None = None,
        exits: Mapping[str, Counts] | None = None,
        net: Mapping[str, Counts] | None = None,
        *,
        age_at: str = "event",
        between: str | Sequence[str] | None = None,
        dominant: str = "Female",
        period_label: str = "end",
        seed: Seed = None,
    ) -> None:
        check_cells("population", _counts("population", population), may_be_missing=True)
        grid = Grid(population, age_at=age_at, between=between, dominant=dominant, period_label=period_label)
        self._grid, self._forms = grid, {"population": grid.population}
        self._series = {"population": Counts._build(population._data, [*grid.layout, *_draws_of(population)])}
        rng = generator(seed)
        for name, (kind, given) in named_components(births, internal, entries, exits, net).items():
            x = _counts(name, given)
            form = in_order_of(grid.form(kind, name, x), x)
            check_cells(name, x, signed=form.signed, may_be_missing=True)
            grid.check_period_label(name, x)
            filled, cells = grid.counts_in(form, name, x)
            _note_unused_periods(name, x, grid.periods)
            if filled.layout == form.layout:
                self._series[name] = Counts._build(cells, [*form.layout, *_draws_of(x)])
            else:
                plain = filled.to_plain(cells)
                plain = ledger.split_triangles(plain, form.channels, rng if ledger.is_whole(plain) else None)
                self._series[name] = form.to_counts(plain, x._find("iteration"))
            self._forms[name] = form
        common_draws(self._series)

    @classmethod
    def _build(cls, grid: Grid, forms: Mapping[str, Form], series: Mapping[str, Counts]) -> Movements:
        """An account of series that are already in their forms, population first, with no checks and no copies."""
        account = object.__new__(cls)
        account._grid, account._forms, account._series = grid, dict(forms), dict(series)
        return account

    def __getitem__(self, name: str) -> Counts:
        """The population, or a component, by name."""
        if not isinstance(name, str) or name not in self._series:
            raise DemographicError(f"The account has no series `{name}`.", suggestion(str(name), self._series))
        return self._series[name]

    def __iter__(self) -> Iterator[str]:
        """The names of the series, starting with "population"."""
        return iter(self._series)

    @property
    def population(self) -> Counts:
        """The population at each time."""
        return self._series["population"]

    @property
    def components(self) -> dict[str, Counts]:
        """Every series but the population, by name."""
        return {name: x for name, x in self._series.items() if name != "population"}

    @property
    def _draws(self) -> Dimension | None:
        return common_draws(self._series)

    def _ledger(self, draws: slice | None = None) -> Ledger:
        draws = draws or slice(0, len(self._draws) if self._draws else 1)
        plain = {}
        for name, x in self._series.items():
            whole = tuple(slice(0, n) for n in x.shape)
            plain[name] = self._forms[name].to_plain(
                blocks.read(x._data, (*whole[:-1], draws) if x._has_draws else whole)
            )
        flows = [self._forms[name].flow(plain[name]) for name in self.components]
        n_draws = draws.stop - draws.start
        population = np.broadcast_to(
            plain["population"][:, 0], (len(self._grid.points), *self._grid.shape[2:], n_draws)
        )
        return Ledger(population, flows, (*self._grid.shape, n_draws))

    def _ledgers(self) -> Iterator[tuple[Dimension | None, Ledger]]:
        """The account a few draws at a time, so that one with many draws need not fit in memory twice."""
        draws = self._draws
        if draws is None:
            yield None, self._ledger()
            return
        step = max(1, blocks.BLOCK_CELLS // sum(prod(map(len, form.layout)) for form in self._forms.values()))
        for first in range(0, len(draws), step):
            stop = min(first + step, len(draws))
            yield draws.take(range(first, stop)), self._ledger(slice(first, stop))

    def is_consistent(self) -> bool:
        """Whether the account balances in every cell and draw. An account with missing cells does not."""
        return not any(finding.where.any() for _, part in self._ledgers() for finding in audit.findings(*part))

    def inconsistencies(self) -> pd.DataFrame:
        """A row for each failure to balance, labelled by period and by age at its end. The `problem` is one of:

        identity   The population `found` at the end of the period is not the one `expected` from the events.
        negative   The cohort falls to `found`, below zero, on leaving a Lexis triangle.
        pool       The internal migrants `found` arriving are not those `expected` from the departures.
        missing    A cell of the identity is missing.
        """
        frames = [
            audit.as_frame(finding, self._grid, draws)
            for draws, part in self._ledgers()
            for finding in audit.findings(*part)
        ]
        return pd.concat([frame for frame in frames if len(frame)] or frames[:1], ignore_index=True)

    def accession(self, *, births: bool = True, open_age: bool = False) -> Counts:
        """The people who reach the start of each age group during each period, by exact age.

        Births are those who reach age 0. With `open_age`, the last age includes the survivors of the open group.
        """
        grid = self._grid
        if grid.age is None or not grid.by_triangle:
            raise DemographicError("Accession needs an account with ages and Lexis triangles.")
        parts = []
        for _, (population, flows, shape) in self._ledgers():
            carried = ledger.passage(population[:-1], ledger.changes(flows, shape))
            carried.accession[:, -1] += carried.upper[:, -1] if open_age else 0
            parts.append(carried.accession[:, 0 if births else 1 :])
        ages = grid.age.with_points(grid.age.starts[0 if births else 1 :])
        form = grid.cells.with_dimension("triangle", None).with_dimension("age", ages)
        return form.to_counts(np.concatenate(parts, axis=-1), self._draws)

    def exposure(self, series: str | None = None) -> Counts:
        """The person-years lived in each cell, allowing for the events within it.

        Given the name of a component, they are in its layout, so that `account[name] / account.exposure(name)` is its
        rate: births get the person-years of the dominant sex (at ages 15-49 if they have no age), and moves between
        regions those of their origin.
        """
        grid = self._grid
        if series is not None:
            check_choice("series", series, self.components)
        form = grid.cells if series is None else self._forms[series]
        parts = []
        for _, (population, flows, shape) in self._ledgers():
            years = ledger.person_years(population, ledger.changes(flows, shape), grid.step)
            if grid.age and (age := form.find("age")):
                years = years[:, :, [grid.age.position(label) for label in age.labels]]
            elif grid.age:
                years = years[:, :, childbearing_rows(grid.age)].sum(axis=(1, 2), keepdims=True)
            parts.append(years[..., form.channels.at_risk, :])
        return form.to_counts(np.concatenate(parts, axis=-1), self._draws)

    def make_consistent(
        self, *, adjust: bool = True, fixed: str | Sequence[str] = (), adjust_initial: bool = False, seed: Seed = None
    ) -> Movements:
        """An account that balances: the first population is kept, and the later ones follow from the events.

        Missing cells are filled, from the populations where those tell. If a cohort would fall below zero, or internal
        moves do not sum to zero, the fewest events possible are added or removed; `seed` breaks ties. The series named
        in `fixed` keep all their known cells, and with `adjust=False` every component does. If "population" is fixed,
        the events are altered to match it. `adjust_initial` lets the first population change as a last resort. Where
        no such account exists, the error names the cohort.
        """
        held = as_list(fixed)
        for name in held:
            check_choice("fixed", name, self._series)
        held += [] if adjust else [name for name in self.components if name not in held]
        free = Freedom(
            initial=adjust_initial and "population" not in held,
            later="population" not in held,
            flows=[name not in held for name in self.components],
        )
        before = self._ledger()
        try:
            population, flows = repair(*before, free, generator(seed))
        except Impossible as where:
            raise self._impossible(where, held, adjust=adjust, initial=free.initial) from None
        series = dict(self._series)
        olds = [before.population, *(flow.values for flow in before.flows)]
        for name, old, new in zip(self._series, olds, [population, *flows], strict=True):
            if not np.all(old == new):
                series[name] = self._forms[name].to_counts(new, self._draws)
        return self._build(self._grid, self._forms, series)

    def _impossible(self, where: Impossible, held: Sequence[str], *, adjust: bool, initial: bool) -> DemographicError:
        grid, draws = self._grid, self._draws
        cohort = grid.cohort(where.period, where.age, where.stratum, in_pool=where.in_pool)
        when = f"in {grid.periods.labels[where.period]}" + (f", in draw {draws.labels[where.draw]}" if draws else "")
        if where.in_pool:
            fact = f"Its internal moves do not sum to zero {when}."
        elif "population" in held:
            fact = f"Its events {when} cannot be made to match its population."
        else:
            fact = f"It loses more people {when} than it has."
        kept = [*held, *([] if initial or "population" in held else ["the first population"])]
        options = [
            *([] if adjust else ["adjust=True"]),
            *([] if initial or "population" in held else ["adjust_initial=True"]),
        ]
        return DemographicError(
            f"No consistent account exists for {cohort}.",
            fact,
            f"Not to be altered: {listing(kept, 9)}.",
            f"Check the data, or allow more to change{' with ' + ' or '.join(options) if options else ''}.",
        )

    def __repr__(self) -> str:
        grid, draws = self._grid, self._draws
        held = "" if grid.age is None else ", by Lexis triangle" if grid.by_triangle else ", by age at end of period"
        width = max(map(len, [*self._series, *self.population.dims]))
        return "\n".join(
            [
                f"Movements ({len(grid.periods)} periods{held}{f', {len(draws):,} draws' if draws else ''})",
                *(f"  {dimension.name:{width}}  {dimension.span()}" for dimension in grid.layout),
                "Series:",
                *(f"  {name:{width}}  {_KINDS[form.kind]}" for name, form in self._forms.items()),
            ]
        )


def check_cells(name: str, x: DemographicArray, *, signed: bool = False, may_be_missing: bool = False) -> None:
    """Refuse cells that are infinite and, unless they are allowed, those that are negative or missing."""
    cells = x.to_numpy()
    for wrong, what, fix in (
        (np.isinf(cells), "infinite", ""),
        (not signed and cells < 0, "negative", "Only net flows may be negative. Exits are given as positive numbers."),
        (not may_be_missing and np.isnan(cells), "missing", "Fill them in. A rate of 0/0 can be set to 0."),
    ):
        if np.any(wrong):
            found = describe_cells(x.dimensions, np.asarray(wrong), cells)
            raise DemographicError(f"`{name}` has {what} cells.", f"Found {found}.", fix)


def _counts(name: str, x: object) -> Counts:
    if not isinstance(x, Counts):
        raise DemographicError(
            f"`{name}` must be Counts, not {type(x).__name__}.",
            "To build an account from rates, try project()." if isinstance(x, DemographicArray) else "",
        )
    return x


def _draws_of(x: Counts) -> list[Dimension]:
    return [x.dimensions[-1]] if x._has_draws else []


def _note_unused_periods(name: str, x: Counts, periods: Dimension) -> None:
    time = x._dimension("time").as_intervals()
    unused = np.flatnonzero(containing(time, periods, None, (name, "the account")) < 0)
    if unused.size:
        warn(f"`{name}` has periods outside the account's ({periods.span()}), left out: {time.take(unused).span()}.")
