"""Building an account forwards from one population: from counts of events, or from rates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from dembase.accounts import ledger
from dembase.accounts.grid import Form, Grid, Kind, common_draws, named_components
from dembase.accounts.ledger import LOWER, OUTSIDE, Array, Channels
from dembase.accounts.lexis import periods_between, time_points
from dembase.accounts.measures import SEX_RATIO_AT_BIRTH, check_sex_ratio
from dembase.accounts.movements import Movements, check_cells
from dembase.accounts.stepping import Driver, Stepper
from dembase.align import common_limits
from dembase.arrays import Counts, DemographicArray, Values
from dembase.checks import Seed, check_count, check_number, generator
from dembase.dimension import Dimension
from dembase.errors import DemographicError, listing, warn
from dembase.operations.compatible import repeated_to

Input = Counts | Values


def derive_population(
    initial: Counts,
    births: Counts | None = None,
    internal: Counts | None = None,
    entries: Mapping[str, Counts] | None = None,
    exits: Mapping[str, Counts] | None = None,
    net: Mapping[str, Counts] | None = None,
    *,
    adjust: bool = False,
    fixed: str | Sequence[str] = (),
    age_at: str = "event",
    between: str | Sequence[str] | None = None,
    dominant: str = "Female",
    period_label: str = "end",
    seed: Seed = None,
) -> Movements:
    """The consistent account that starts from the population `initial` and has these events.

    `adjust` and `fixed` are as in `Movements.make_consistent`, and the other arguments as in `Movements`.
    """
    inputs = {name: x for name, (_, x) in named_components(births, internal, entries, exits, net).items()}
    population = padded(initial, inputs, None, None, None, period_label)
    rng = generator(seed)
    account = Movements(
        *(population, births, internal, entries, exits, net),
        age_at=age_at,
        between=between,
        dominant=dominant,
        period_label=period_label,
        seed=rng,
    )
    return account.make_consistent(adjust=adjust, fixed=fixed, seed=rng)


def project(
    initial: Counts,
    births: Input | None = None,
    internal: Input | None = None,
    entries: Mapping[str, Input] | None = None,
    exits: Mapping[str, Input] | None = None,
    net: Mapping[str, Input] | None = None,
    *,
    n: int | None = None,
    start: float | None = None,
    step: float | None = None,
    random: bool = False,
    n_iteration: int | None = None,
    seed: Seed = None,
    sex_ratio: float | None = None,
    age_at: str = "event",
    between: str | Sequence[str] | None = None,
    dominant: str = "Female",
    period_label: str = "end",
) -> Movements:
    """A cohort-component projection from the population `initial`, at its last time, as a consistent account.

    The components are those of `Movements`. Each is either Values, which are rates for each person-year of the
    account's own exposure, or Counts, which are the numbers of events in a period. Rates are repeated over dimensions
    that they lack, and both are repeated over periods if they have no time. Any input may have draws.

    Birth rates without a sex are shared between the sexes by `sex_ratio`, by default 1.05 males for each female. In
    a pool, and in net internal migration, the rates of arrival are scaled so that arrivals equal departures. No one
    leaves who is not there: if the inputs ask for that, the departures are cut, with a warning.

    n, start, step
        The number of periods, the time of `initial` and the length of a period, where the inputs do not show them.
    random
        False gives expected values. True gives whole numbers, drawn using `seed`, whose means are those values. There
        is one such future for each draw of the inputs, or `n_iteration` of them.
    """
    components = named_components(births, internal, entries, exits, net)
    inputs = {name: x for name, (_, x) in components.items()}
    population = padded(initial, inputs, n, start, step, period_label)
    grid = Grid(population, age_at=age_at, between=between, dominant=dominant, period_label=period_label)
    draws = _draws(common_draws({"initial": initial, **inputs}), n_iteration, random=random, seed=seed)
    rng = generator(seed) if random else None

    first = grid.population.to_plain(population.to_numpy())[0, 0]
    if np.isnan(first).any():
        check_cells("initial", initial)
    if random and not ledger.is_whole(first):
        raise DemographicError("A random projection needs whole numbers in `initial`.", "Try np.rint(initial).")
    first = np.array(np.broadcast_to(first, (*first.shape[:-1], len(draws) if draws else 1)))

    forms = {name: grid.form(kind, name, x) for name, (kind, x) in components.items()}
    drivers = []
    for name, x in inputs.items():
        check_cells(name, x, signed=forms[name].signed)
        grid.check_period_label(name, x)
        if isinstance(x, Counts):
            drivers += count_drivers(name, x, forms[name], grid, rng, first.shape[-1])
        else:
            drivers += _rate_drivers(name, x, forms[name], grid, sex_ratio)
    if sex_ratio is not None and not _splits_births(births, grid):
        raise DemographicError("`sex_ratio` is only for birth rates without a sex, in a population with one.")

    stepper = Stepper(grid.step, rng)
    plain = carry_forward(first, drivers, forms, grid, stepper)
    note_shortfall(stepper.shortfall, first.shape[-1])
    forms = {"population": grid.population, **forms}
    return Movements._build(grid, forms, {name: form.to_counts(plain[name], draws) for name, form in forms.items()})


def carry_forward(
    first: Array, drivers: Sequence[Driver], forms: Mapping[str, Form], grid: Grid, stepper: Stepper
) -> dict[str, Array]:
    """The population and the events of each of `forms`, as plain arrays, from a first population with all its draws."""
    advance, people = stepper.by_triangle if grid.by_triangle else stepper.by_cohort, [first]
    events = {name: np.zeros((*_plain_shape(form), first.shape[-1])) for name, form in forms.items()}
    for t in range(len(grid.periods)):
        end, happened = advance(people[-1], [replace(driver, values=driver.values[t]) for driver in drivers])
        people.append(end)
        for driver, cells in zip(drivers, happened, strict=True):
            events[driver.name][t] += _as_series(driver, cells, forms[driver.name], grid)
    return {"population": np.stack(people)[:, None], **events}


def _draws(found: Dimension | None, n_iteration: int | None, *, random: bool, seed: Seed) -> Dimension | None:
    if not random and (seed is not None or n_iteration is not None):
        raise DemographicError("`seed` and `n_iteration` are for random projections.", "Pass random=True as well.")
    if n_iteration is None:
        return found
    check_count("n_iteration", n_iteration)
    if found and len(found) != n_iteration:
        raise DemographicError(f"`n_iteration` is {n_iteration:,}, but the inputs have {len(found):,} draws.")
    return found or Dimension.iterations(n_iteration)


def padded(
    initial: Counts,
    inputs: Mapping[str, DemographicArray],
    n: int | None,
    start: float | None,
    step: float | None,
    period_label: str,
) -> Counts:
    """The last population of `initial`, followed by missing ones at the times to be reached."""
    if not isinstance(initial, Counts):
        raise DemographicError(f"`initial` must be Counts, not {type(initial).__name__}.")
    check_cells("initial", initial, may_be_missing=True)
    times = {name: time.as_intervals() for name, x in inputs.items() if (time := x._find("time"))}
    for name, time in times.items():
        if time.dimscale != "intervals":
            raise DemographicError(f"`{time.name}` in `{name}` must be periods, not points: {time.span()}.")
    cells, layout = initial.to_numpy(), list(initial.dimensions)
    if step is None:
        steps = [d.step for d in (initial._find("age"), *times.values(), initial._find("time")) if d and d.step]
        step = steps[0] if steps else 1
    check_number("step", step, positive=True)
    if initial._find("time"):
        if start is not None:
            raise DemographicError("`start` is for an `initial` population without a time dimension.")
        axis, origin = initial._axis("time"), time_points(initial, "`initial`", at_least=1)
        cells, origin = cells.take([-1], axis), origin.take([len(origin) - 1])
    else:
        axis, origin = len(layout) - initial._has_draws, _origin(start, list(times.values()), period_label)
        cells = np.expand_dims(cells, axis)
        layout.insert(axis, origin)
    if n is None:
        n = _periods_covered(periods_between(_points(origin, step, 1), period_label), times)
    check_count("n", n)
    layout[axis] = _points(origin, step, n)
    padding = [(0, n if other == axis else 0) for other in range(cells.ndim)]
    return Counts._build(np.pad(cells, padding, constant_values=np.nan), layout)


def _origin(start: float | None, times: Sequence[Dimension], period_label: str) -> Dimension:
    if start is None and not times:
        raise DemographicError(
            "The time of `initial` is unknown.", "Give it a time dimension, or pass that time as `start`."
        )
    if start is None:
        starts = {float(time.starts[0]) + (period_label == "start" and time.notation == "plain") for time in times}
        if len(starts) > 1:
            raise DemographicError(
                "The time of `initial` is unknown, and the inputs start in different periods.",
                f"They start in {listing(dict.fromkeys(time.labels[0] for time in times))}.",
                "Give `initial` a time dimension.",
            )
        start = starts.pop()
    check_number("start", start)
    if times and times[0].notation in ("month", "quarter"):
        return replace(times[0], dimscale="points").with_points([start])
    return (times[0] if times else Dimension("time", "time", "points", ())).with_points([start])


def _points(origin: Dimension, step: float, n: int) -> Dimension:
    if origin.notation != "date":
        return origin.with_points(origin.starts[0] + step * np.arange(n + 1))
    day = pd.Timestamp(origin.labels[0])
    days = [day + pd.DateOffset(months=round(12 * step * i)) for i in range(n + 1)]
    return Dimension.infer(origin.name, [d + pd.offsets.MonthEnd(0) if day.is_month_end else d for d in days], "time")


def _periods_covered(first: Dimension, times: Mapping[str, Dimension]) -> int:
    """The number of periods, starting with `first`, up to the end of the longest input."""
    if not times:
        raise DemographicError("No input has a time dimension, so the number of periods is unknown.", "Give it as `n`.")
    counts = []
    for name, time in times.items():
        ours, theirs = common_limits(first, time, ("the projection", name))
        counts.append((theirs[1, -1] - ours[0, 0]) / (ours[1, 0] - ours[0, 0]))
    if not 1 - 1e-3 <= max(counts) < np.inf:
        raise DemographicError(
            f"The inputs do not show how many periods there are from {first.labels[0]} on.",
            *(f"{name} has {time.span()}." for name, time in times.items()),
            "To hold one period's rates constant, select it with subarray() and give `n`.",
            "For populations on 1 January, pass period_label='start'.",
        )
    return int(max(counts) + 1e-3)


def _plain_shape(form: Form) -> tuple[int, ...]:
    lengths = (len(found) if (found := form.find(dimtype)) else 1 for dimtype in ("time", "triangle", "age"))
    return (*lengths, len(form.channels.enters))


def _splits_births(births: object, grid: Grid) -> bool:
    by_sex = any(dimension.dimtype == "sex" for dimension in grid.strata)
    return isinstance(births, Values) and by_sex and births._find("sex") is None


def _rate_drivers(name: str, x: DemographicArray, form: Form, grid: Grid, sex_ratio: float | None) -> list[Driver]:
    layout = [*form.layout, *x.dimensions[len(x.dims) - x._has_draws :]]
    cells = repeated_to(x, layout, names=(name, "the projection"))
    for paired in (d for d in form.layout if d.base_name != d.name and d.name not in x.dims):
        raise DemographicError(f"`{name}` has only one of a pair of dimensions: it lacks `{paired.name}`.")
    if form.kind == "births" and _splits_births(x, grid):
        cells = cells * repeated_to(sex_shares(grid, sex_ratio), layout)
    rates = form.to_plain(cells)
    if form.kind == "births" and grid.age:
        rates = _at_all_ages(rates, form, grid)
    drivers = as_drivers(name, form.kind, rates, form.channels, is_rate=True)
    if form.channels.pool is not None:
        ins, outs = ledger.Flow(drivers[0].values, drivers[0].channels).pool_totals()
        _check_pools((ins == 0) & (outs > 0), grid, form, "has people leaving, but no rate of arrival anywhere")
    return drivers


def sex_shares(grid: Grid, sex_ratio: float | None) -> Values:
    sex_ratio = SEX_RATIO_AT_BIRTH if sex_ratio is None else sex_ratio
    check_sex_ratio(sex_ratio)
    sex = next(dimension for dimension in grid.strata if dimension.dimtype == "sex")
    if not set(sex.keys) <= {"female", "male"}:
        raise DemographicError(f"Births cannot be shared among {sex.span()}.", "Give birth rates by the child's sex.")
    return Values._build(np.array([1 if key == "female" else sex_ratio for key in sex.keys]) / (1 + sex_ratio), [sex])


def _at_all_ages(rates: Array, form: Form, grid: Grid) -> Array:
    """Birth rates with zeros at the ages that they leave out."""
    age = form.find("age")
    if age is None:
        raise DemographicError("The rates of `births` need the parent's age, since the population has ages.")
    full = np.zeros((*grid.shape[:3], *rates.shape[3:]))
    full[:, :, _rows(age, grid)] = rates
    if full[:, LOWER, 0].any():
        raise DemographicError(
            f"The rates of `births` must be zero at age {age.labels[0]}.",
            "Those born in a period cannot also be parents in it. The age of births is the parent's.",
        )
    return full


def _rows(age: Dimension, grid: Grid) -> list[int]:
    assert grid.age is not None
    return [grid.age.position(label) for label in age.labels]


def count_drivers(
    name: str, x: Counts, form: Form, grid: Grid, rng: np.random.Generator | None, n_draws: int
) -> list[Driver]:
    filled, cells = grid.counts_in(form if x._find("time") else form.with_dimension("time", None), name, x)
    counts = filled.to_plain(cells)
    counts = np.broadcast_to(
        counts, (len(grid.periods), *counts.shape[1:-1], counts.shape[-1] if rng is None else n_draws)
    )
    drivers = []
    for driver in as_drivers(name, form.kind, counts, form.channels, is_rate=False):
        values, channels = driver.values, driver.channels
        if channels.pool is not None:
            ins, outs = ledger.Flow(values, channels).pool_totals()
            _check_pools(np.abs(ins - outs) > ledger.tolerance(outs), grid, form, "does not sum to zero")
        if rng is not None and not ledger.is_whole(values):
            values = _round_at_random(values, channels, rng)
        if form.find("triangle") and not filled.find("triangle"):
            values = ledger.split_triangles(values, channels, rng)
        drivers.append(replace(driver, values=values))
    return drivers


def _round_at_random(values: Array, channels: Channels, rng: np.random.Generator) -> Array:
    """Whole numbers with these means, in which a pool still balances."""
    whole = np.floor(values) + (rng.random(values.shape) < values % 1)
    if channels.pool is not None:
        ins, outs = channels.by_pool(channels.enters), channels.by_pool(channels.leaves)
        whole[..., ins, :] = ledger.share_out(whole[..., outs, :].sum(axis=-2), values[..., ins, :], rng)
    return whole


def _check_pools(wrong: ledger.Mask, grid: Grid, form: Form, problem: str) -> None:
    if wrong.any():
        period, _, age, pool, _ = np.argwhere(wrong)[0]
        channels = form.channels
        labels = grid.stratum_labels(channels.enters[channels.by_pool(channels.enters)[pool, 0]], in_pool=True)
        labels += [f"{grid.age.name}={grid.age.labels[age]}"] if grid.age else []
        raise DemographicError(
            f"`internal` {problem}.",
            f"The first such cell is ({', '.join([*labels, f'{grid.periods.name}={grid.periods.labels[period]}'])}).",
            "Everyone who leaves one place must arrive in another.",
        )


def as_drivers(name: str, kind: Kind, values: Array, channels: Channels, *, is_rate: bool) -> list[Driver]:
    """A series as events that are never negative: a net flow becomes entries and exits, or a pool's outs and ins."""
    if kind == "births" or kind == "entry" or kind == "exit":
        return [Driver(name, kind, values, channels, is_rate)]
    if kind in ("orig_dest", "pool"):
        return [Driver(name, "move", values, channels, is_rate)]
    gains, losses = np.maximum(values, 0), np.maximum(-values, 0)
    own, outside = channels.enters, np.full_like(channels.enters, OUTSIDE)
    if channels.pool is None:
        leaving = replace(channels, leaves=own, enters=outside)
        return [Driver(name, "entry", gains, channels, is_rate), Driver(name, "exit", losses, leaving, is_rate)]
    both = Channels(
        np.append(own, outside), np.append(outside, own), np.tile(own, 2), len(own), np.tile(channels.pool, 2)
    )
    return [Driver(name, "move", np.concatenate([losses, gains], axis=-2), both, is_rate)]


def _as_series(driver: Driver, cells: Array, form: Form, grid: Grid) -> Array:
    """Undo `as_drivers` and `_at_all_ages` for one period's events."""
    if form.kind == "net_internal":
        losses, gains = np.split(cells, 2, axis=-2)
        return gains - losses
    if form.kind == "births" and driver.is_rate and (age := form.find("age")):
        return cells[:, _rows(age, grid)]
    if form.kind == "births" and driver.is_rate:
        return cells.sum(axis=(0, 1), keepdims=True)
    return -cells if form.kind == "net" and driver.role == "exit" else cells


def note_shortfall(shortfall: Mapping[str, float], n_draws: int) -> None:
    cut = [f"{total / n_draws:,.3g} from `{name}`" for name, total in shortfall.items() if total > 1e-6 * n_draws]
    if cut:
        warn(
            "The inputs ask for more departures from some cohorts than they have people, so those cohorts die out and "
            f"events were cut{' (mean of the draws)' if n_draws > 1 else ''}: {listing(cut)}."
        )
