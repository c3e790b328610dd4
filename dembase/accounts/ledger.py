"""The accounting identities, on plain arrays.

A stratum is one combination of the population's dimensions other than age, time and draws. A channel is one such
combination of a flow's dimensions: it takes people from one stratum, or from outside, to another.

    population   (time point, age, stratum, draw)
    flow         (period, triangle, age, channel, draw)

The triangle axis is (Lower, Upper). It has length 1 where flows are held by age at the end of the period, and an
account without age is the case of that with a single, open, age group. The draw axis has length 1 without draws.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Index = NDArray[np.intp]
Mask = NDArray[np.bool_]

LOWER, UPPER = 0, 1
OUTSIDE = -1


@dataclass(frozen=True, eq=False)
class Channels:
    """For each channel, the stratum that it leaves, the one that it enters, and the one whose exposure it uses."""

    leaves: Index
    enters: Index
    at_risk: Index
    n_strata: int
    pool: Index | None = None
    """For pool and net internal migration, the group of channels within which ins must equal outs."""

    def into(self, values: Array) -> Array:
        """Arrivals in each stratum, from values whose last axes are (channel, draw)."""
        return self._total(values, self.enters)

    def out_of(self, values: Array) -> Array:
        """Departures from each stratum."""
        return self._total(values, self.leaves)

    def by_stratum(self, ends: Index) -> Index:
        """The channels that have each stratum at the given end, one row to a stratum. Moves to nowhere are left out."""
        moving = np.flatnonzero((ends != OUTSIDE) & (self.leaves != self.enters))
        return moving[np.argsort(ends[moving], kind="stable")].reshape(self.n_strata, len(moving) // self.n_strata)

    def by_pool(self, ends: Index) -> Index:
        """The channels that have a stratum at the given end, one row to a pool."""
        assert self.pool is not None
        inside = np.flatnonzero(ends != OUTSIDE)
        return inside[np.argsort(self.pool[inside], kind="stable")].reshape(int(self.pool.max()) + 1, -1)

    def _total(self, values: Array, ends: Index) -> Array:
        return values[..., self.by_stratum(ends), :].sum(axis=-2)


@dataclass(frozen=True, eq=False)
class Flow:
    """One component of an account. The age axis of births is the parent's, and may be shorter than the population's."""

    values: Array
    channels: Channels
    is_births: bool = False
    signed: bool = False

    def pool_totals(self) -> tuple[Array, Array]:
        """Ins and outs, with pools in place of channels. Net migration counts as an in where it is positive."""
        channels = self.channels
        ins = self.values[..., channels.by_pool(channels.enters), :]
        if self.signed:
            return np.maximum(ins, 0).sum(axis=-2), np.maximum(-ins, 0).sum(axis=-2)
        return ins.sum(axis=-2), self.values[..., channels.by_pool(channels.leaves), :].sum(axis=-2)


class Changes(NamedTuple):
    """Births as (period, stratum, draw), and all else as a net increment, (period, triangle, age, stratum, draw)."""

    births: Array
    increments: Array


def changes(flows: Sequence[Flow], shape: tuple[int, ...]) -> Changes:
    """Add up the flows; `shape` is that of the increments."""
    births, increments = np.zeros((shape[0], *shape[3:])), np.zeros(shape)
    for flow in flows:
        if flow.is_births:
            births += flow.channels.into(flow.values.sum(axis=(1, 2)))
        else:
            increments += flow.channels.into(flow.values)
            increments -= flow.channels.out_of(flow.values)
    return Changes(births, increments)


def move_up(people: Array, births: Array | float, *, keep_oldest: bool = True) -> Array:
    """Age people by one group, with births in the first. The last axes are (age, stratum, draw)."""
    older = np.empty(np.broadcast_shapes(people.shape, np.shape(births)[-1:]))
    older[..., 0, :, :] = births
    older[..., 1:, :, :] = people[..., :-1, :, :]
    if keep_oldest:
        older[..., -1, :, :] += people[..., -1, :, :]
    return older


class Passage(NamedTuple):
    """The counts along each cohort during a period, as (period, age, stratum, draw)."""

    upper: Array
    """By age at the start: those left after the upper triangle."""
    accession: Array
    """Those who reach the start of each age group, births included."""
    lower: Array
    """By age at the end: those left after the lower triangle."""
    end: Array


def passage(start: Array, change: Changes) -> Passage:
    """Carry the populations at the start of each period through it. Without triangles, only `end` is of use."""
    by_triangle = change.increments.shape[1] == 2
    upper = start + change.increments[:, UPPER] if by_triangle else start
    accession = move_up(upper, change.births, keep_oldest=not by_triangle)
    lower = accession + change.increments[:, LOWER]
    end = lower.copy()
    if by_triangle:
        end[:, -1] += upper[:, -1]
    return Passage(upper, accession, lower, end)


def run_forward(initial: Array, change: Changes) -> Array:
    """The population at every time, from the first."""
    n_periods, _, *cells = change.increments.shape
    population = np.empty((n_periods + 1, *cells))
    population[0] = initial
    for t in range(n_periods):
        period = Changes(change.births[t : t + 1], change.increments[t : t + 1])
        population[t + 1] = passage(population[t : t + 1], period).end[0]
    return population


def person_years(population: Array, change: Changes, step: float) -> Array:
    """The account's own exposure, shaped like the increments.

    With triangles, events are taken to be spread evenly over each: L = h(A/2 + Δ/3), U = h(N/2 + Δ/6), and
    U = h(N + Δ/2) in the open group. Otherwise it is h times the mean of the cohort's size at the start and the end.
    """
    start = population[:-1]
    if change.increments.shape[1] == 1:
        return (step * (move_up(start, 0.0) + population[1:]) / 2)[:, None]
    lower = passage(start, change).accession / 2 + change.increments[:, LOWER] / 3
    upper = start / 2 + change.increments[:, UPPER] / 6
    upper[:, -1] = start[:, -1] + change.increments[:, UPPER, -1] / 2
    return step * np.stack([lower, upper], axis=1)


def tolerance(population: Array) -> float:
    """The rounding error allowed in fractional counts. It is far below one person for any real population."""
    return 1e-9 + 1e-12 * float(np.max(population, initial=0, where=~np.isnan(population)))


def share_out(total: Array, weights: Array, rng: np.random.Generator | None) -> Array:
    """Split totals in proportion to weights, whose last axes are (part, draw); in whole numbers if `rng` is given.

    Whole numbers come from systematic sampling, so each is unbiased and within one of its exact share.
    """
    cumulative = np.cumsum(weights, axis=-2)
    whole = np.where(cumulative[..., -1:, :] > 0, cumulative[..., -1:, :], 1)
    total = total[..., None, :]
    if rng is None:
        return weights * (total / whole)
    offset = rng.uniform(1e-6, 1 - 1e-6, np.broadcast_shapes(total.shape, whole.shape))
    return np.diff(np.floor(cumulative / whole * total + offset), axis=-2, prepend=0)


def is_whole(values: Array) -> bool:
    """Whether all values that are not missing are whole numbers."""
    return bool(np.all((values == np.rint(values)) | np.isnan(values)))


def split_triangles(values: Array, channels: Channels, rng: np.random.Generator | None) -> Array:
    """Give each event an even chance of either triangle, or halve the counts if `rng` is None.

    The triangle axis of `values` has length 1. A pool that balances still does so in each triangle.
    """
    if rng is None:
        return np.concatenate([values / 2, values / 2], axis=1)
    known = np.nan_to_num(values)
    lower = np.sign(known) * rng.binomial(np.abs(known).astype(np.int64), 0.5)
    if channels.pool is not None:
        entering = channels.by_pool(channels.enters)
        ins = np.maximum(known[..., entering, :], 0)
        if (channels.leaves == OUTSIDE).all():
            outs, lower_outs = (np.maximum(-x[..., entering, :], 0).sum(axis=-2) for x in (known, lower))
        else:
            outs, lower_outs = (x[..., channels.by_pool(channels.leaves), :].sum(axis=-2) for x in (known, lower))
        to_match = (ins.sum(axis=-2) == outs)[..., None, :] & (ins > 0)
        lower[..., entering, :] = np.where(to_match, share_out(lower_outs, ins, rng), lower[..., entering, :])
    lower[np.isnan(values)] = np.nan
    both: Array = np.concatenate([lower, values - lower], axis=1, dtype=float)
    return both + 0.0  # adding zero clears the sign of -0.0
