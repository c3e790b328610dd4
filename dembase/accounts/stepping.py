"""One period of a cohort-component projection, on the plain arrays of `ledger`.

A period is crossed in stages: the upper triangles and then the lower ones, or in one go without triangles. In each,
the account's exposure is X = base + weight * end, where `end` is the number of people left, and that depends on the
events, which are rate * X. `_expected_exposure` solves for X. Random events have those expected values as their
means, and exposure is linear in events, so on average they too equal rate * exposure.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from dembase.accounts.ledger import LOWER, UPPER, Array, Channels, move_up, share_out
from dembase.errors import DemographicError

_MAX_SWEEPS = 1000
_MAX_MOVES = 20  # by one person within one stage


@dataclass(frozen=True, eq=False)
class Driver:
    """Rates or numbers, never negative, for one kind of event in one period: (triangle, age, channel, draw)."""

    name: str
    role: Literal["births", "entry", "move", "exit"]
    values: Array
    channels: Channels
    is_rate: bool

    def part(self, triangle: int, ages: slice) -> "Driver":
        return replace(self, values=self.values[triangle, ages])

    def expected(self, exposure: Array) -> Array:
        """Events in each channel, given exposure by stratum. A pool's ins are scaled to match its outs."""
        events = self.values * exposure[..., self.channels.at_risk, :] if self.is_rate else self.values
        events = np.array(np.broadcast_to(events, (*events.shape[:-1], exposure.shape[-1])))
        if self.channels.pool is not None:
            ins, outs = self.channels.by_pool(self.channels.enters), self.channels.by_pool(self.channels.leaves)
            shares = events[..., ins, :]
            shares = np.where(shares.sum(axis=-2, keepdims=True) > 0, shares, self.values[..., ins, :])
            events[..., ins, :] = share_out(events[..., outs, :].sum(axis=-2), shares, None)
        return events


@dataclass
class Stepper:
    """Carries a population through periods of length `step`: by expected values, or at random if given `rng`."""

    step: float
    rng: np.random.Generator | None
    shortfall: Counter[str] = field(default_factory=Counter)
    """For each series, the events that were called for when nobody was left, summed over draws."""

    def by_triangle(self, start: Array, drivers: Sequence[Driver]) -> tuple[Array, list[Array]]:
        """The population at the end of the period, and each driver's events by Lexis triangle."""
        h = self.step
        events = _no_events(drivers, start)
        exposure = np.zeros((2, *start.shape))
        is_open = (np.arange(len(start)) == len(start) - 1)[:, None, None]
        base, weight = start * np.where(is_open, h / 2, h / 3), np.where(is_open, h / 2, h / 6)
        upper = self._stage(start, base, weight, drivers, UPPER, slice(None), events, exposure)
        end = np.empty(start.shape)
        end[1:] = self._stage(upper[:-1], upper[:-1] * h / 6, h / 3, drivers, LOWER, slice(1, None), events, exposure)
        born = self._births(drivers, events, exposure)
        end[:1] = self._stage(born, born * h / 6, h / 3, drivers, LOWER, slice(1), events, exposure)
        end[-1] += upper[-1]
        return end, events

    def by_cohort(self, start: Array, drivers: Sequence[Driver]) -> tuple[Array, list[Array]]:
        """The same by age at the end of the period. Without age, births are entries like any other."""
        h = self.step
        events = _no_events(drivers, start)
        exposure = np.zeros((1, *start.shape))
        if len(start) == 1:
            drivers = [replace(d, role="entry") if d.role == "births" else d for d in drivers]
            return self._stage(start, start * h / 2, h / 2, drivers, 0, slice(None), events, exposure), events
        end = move_up(start, 0.0)
        end[1:] = self._stage(end[1:], end[1:] * h / 2, h / 2, drivers, 0, slice(1, None), events, exposure)
        born = self._births(drivers, events, exposure)
        end[:1] = self._stage(born, 0 * born, h / 2, drivers, 0, slice(1), events, exposure)
        return end, events

    def _births(self, drivers: Sequence[Driver], events: list[Array], exposure: Array) -> Array:
        born = np.zeros((1, *exposure.shape[2:]))
        for driver, cells in zip(drivers, events, strict=True):
            if driver.role == "births":
                cells[...] = self._arrivals(driver, driver.expected(exposure))
                born += driver.channels.into(cells.sum(axis=(0, 1)))
        return born

    def _stage(
        self,
        start: Array,
        base: Array,
        weight: Array | float,
        drivers: Sequence[Driver],
        triangle: int,
        ages: slice,
        events: list[Array],
        exposure: Array,
    ) -> Array:
        """Fill in the events and exposure of these ages in one triangle, and return the people left."""
        active = [
            (driver.part(triangle, ages), cells[triangle, ages])
            for driver, cells in zip(drivers, events, strict=True)
            if driver.role != "births"
        ]
        expected = _expected_exposure(start, base, weight, [driver for driver, _ in active])
        # `mean` follows the expected number present, which turns expected events into each person's chance of one.
        people, mean = start.copy(), start.copy()
        for driver, cells in active:
            if driver.role == "entry":
                wanted = driver.expected(expected)
                cells[...] = self._arrivals(driver, wanted)
                people += driver.channels.into(cells)
                mean += driver.channels.into(wanted)
        for driver, cells in active:
            if driver.role == "move":
                self._move(driver, driver.expected(expected), cells, people, mean)
        for is_rate in (False, True):
            leaving = [(d, cells) for d, cells in active if d.role == "exit" and d.is_rate == is_rate]
            if leaving:
                wanted = np.stack([driver.expected(expected) for driver, _ in leaving], axis=-2)
                taken, met = self._depart(wanted, people, mean, is_rate=is_rate)
                for i, (driver, cells) in enumerate(leaving):
                    cells[...] = taken[..., i, :]
                    self.shortfall[driver.name] += (wanted - met)[..., i, :].sum()
        exposure[triangle, ages] = base + weight * people
        return people

    def _arrivals(self, driver: Driver, wanted: Array) -> Array:
        return self.rng.poisson(wanted).astype(float) if self.rng is not None and driver.is_rate else wanted

    def _depart(self, wanted: Array, people: Array, mean: Array, *, is_rate: bool) -> tuple[Array, Array]:
        """Take competing departures, (age, stratum, way out, draw), from `people` and `mean`, in place.

        Returns those who leave, and how much of `wanted` that meets.
        """
        total = wanted.sum(axis=-2)
        if self.rng is not None and is_rate:
            met = share_out(np.minimum(total, mean), wanted, None)
            taken = self._multinomial(people, met / np.where(mean > 0, mean, 1)[..., None, :])
        else:
            taken = met = share_out(np.minimum(total, people), wanted, self.rng)
        np.maximum(people - taken.sum(axis=-2), 0, out=people)
        np.maximum(mean - met.sum(axis=-2), 0, out=mean)
        return taken, met

    def _multinomial(self, people: Array, chances: Array) -> Array:
        """Send each person one way, or nowhere if the chances, whose last axes are (way, draw), leave room."""
        assert self.rng is not None
        chances = np.moveaxis(np.minimum(chances, 1), -2, -1)
        stay = np.zeros((*chances.shape[:-1], 1))  # NumPy gives the last outcome whatever is left
        drawn = self.rng.multinomial(people.astype(np.int64), np.concatenate([chances, stay], axis=-1))
        return np.moveaxis(drawn[..., :-1], -1, -2).astype(float)

    def _move(self, driver: Driver, wanted: Array, cells: Array, people: Array, mean: Array) -> None:
        """Internal migration. Where more must leave than were there, they are drawn from the arrivals in turn."""
        channels = driver.channels
        outs = channels.by_stratum(channels.leaves)
        staying = channels.leaves == channels.enters
        cells[..., staying, :] = self._arrivals(driver, wanted[..., staying, :])
        left = wanted.copy()
        for _ in range(_MAX_MOVES):
            taken, met = np.zeros(wanted.shape), np.zeros(wanted.shape)
            taken[..., outs, :], met[..., outs, :] = self._depart(
                left[..., outs, :], people, mean, is_rate=driver.is_rate
            )
            if channels.pool is not None:
                ins, pooled = channels.by_pool(channels.enters), channels.by_pool(channels.leaves)
                movers, shares = taken[..., pooled, :].sum(axis=-2), left[..., ins, :]
                if self.rng is not None and driver.is_rate:
                    met[..., ins, :] = share_out(met[..., pooled, :].sum(axis=-2), shares, None)
                    taken[..., ins, :] = self._allocate(movers, shares)
                else:
                    taken[..., ins, :] = met[..., ins, :] = share_out(movers, shares, self.rng)
            cells += taken
            people += channels.into(taken)
            mean += channels.into(met)
            left = np.where(left - met > 1e-12 * wanted, left - met, 0)
            if not (left[..., outs, :].any() and met.any()):
                break
        self.shortfall[driver.name] += left[..., outs, :].sum()

    def _allocate(self, movers: Array, shares: Array) -> Array:
        """A multinomial split that leaves nobody over: any whom rounding error leaves go to the largest share."""
        drawn = self._multinomial(movers, share_out(np.ones(movers.shape), shares, None))
        largest = np.arange(shares.shape[-2])[:, None] == shares.argmax(axis=-2, keepdims=True)
        return drawn + largest * (movers - drawn.sum(axis=-2))[..., None, :]


def _no_events(drivers: Sequence[Driver], start: Array) -> list[Array]:
    return [np.zeros((*driver.values.shape[:-1], start.shape[-1])) for driver in drivers]


def _expected_exposure(start: Array, base: Array, weight: Array | float, drivers: Sequence[Driver]) -> Array:
    """Solve X = base + weight * end, with end = start + arrivals(X) - loss * X, and no fewer than nobody at the end.

    Each sweep solves exactly for a stratum's own rates, with arrivals from other strata at their last values.
    """
    supply, loss, linked = start.copy(), np.zeros(start.shape), []
    for driver in drivers:
        channels = driver.channels
        if not driver.is_rate:
            supply += channels.into(driver.values) - channels.out_of(driver.values)
        elif driver.role == "entry" and np.array_equal(channels.at_risk, channels.enters):
            loss -= channels.into(driver.values)
        else:
            loss += channels.out_of(driver.values)
            if driver.role != "exit":
                linked.append(driver)
    if (1 + weight * loss > 0).all():
        exposure = base + weight * start
        for _ in range(_MAX_SWEEPS):
            arrivals = sum(driver.channels.into(driver.expected(exposure)) for driver in linked)
            end = np.maximum(supply + arrivals - loss * base, 0) / (1 + weight * loss)
            previous, exposure = exposure, base + weight * end
            if not linked or np.allclose(exposure, previous, rtol=1e-12, atol=1e-12):
                return exposure
            if exposure.max() > 1e30:
                break
    rates = [driver for driver in drivers if driver.is_rate and driver.role != "exit"]
    highest = max(rates, key=lambda driver: driver.values.max())
    raise DemographicError(
        f"The rates of `{highest.name}` are too high to project.",
        f"They reach {highest.values.max():.4g} for each person-year, and no population agrees with them.",
        "Values are read as rates for each person-year. Give numbers of people as Counts.",
    )
