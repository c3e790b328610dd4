"""The sampler's moves. Each is a cycle of the network, around which any whole number of people may be sent.

A cycle is written as a few flows with signs; the stocks between them follow. The kinds are:

carry     One flow, carried along its cohort to the last period. This is the papers' move.
balance   Flows of one cohort and triangle that cancel, so that no stock changes.
delay     A flow, undone later in the cohort's life, so that only the stocks between them change.
trade     Internal moves in place of flows across the border, in two regions at once.
swap      Two flows that a data set adds together, moved in opposite directions.

Partners are chosen at random once and for all, so the cycles are the same in every chain and depend on no state.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dembase.accounts.ledger import OUTSIDE, Array, Index, Mask
from demest.account.network import Network

KINDS = ("carry", "balance", "delay", "trade", "swap")

# An account with fewer arcs than this chooses partners several times over, as it can afford more cycles.
_SMALL, _MOST_CHOICES = 4000, 12
_RARE = 2


class Leg(NamedTuple):
    """One flow of each of many cycles, or -1 for none, and the direction in which it changes."""

    arcs: Index
    signs: Index

    def __neg__(self) -> Leg:
        return Leg(self.arcs, -self.signs)


def find_cycles(
    network: Network, free: Mask, sums: Sequence[sparse.csr_array], exact: sparse.csr_array, kinds: Sequence[str]
) -> sparse.csr_array:
    """A row of changes for each cycle. They alter only `free` arcs, and no row of `exact`.

    `sums` says how each data set adds up the arcs.
    """
    maker, carried_on = _Maker(network, free, exact), network.carried_on
    makers: dict[str, Callable[[], Iterator[list[Leg]]]] = {
        "carry": maker.carry,
        "balance": maker.balance,
        "delay": maker.delay,
        "trade": maker.trade,
        "swap": lambda: (legs for matrix in sums for legs in maker.swap(matrix)),
    }
    forbidden = sparse.vstack([network.incidence, exact, sparse.eye_array(network.n_arcs, format="csr")[~free]]).T
    found = [sparse.csr_array((0, network.n_arcs), dtype=np.int8)]
    for kind in tuple(kinds) * int(np.clip(_SMALL // network.n_arcs, 1, _MOST_CHOICES)):
        for legs in makers[kind]():
            changes = _as_rows(legs, network.n_arcs) @ carried_on
            changes.eliminate_zeros()
            found.append(changes[(abs(changes @ forbidden).sum(axis=1) == 0) & (np.diff(changes.indptr) > 0)])
    changes = sparse.vstack(found, format="csr")
    changes.sort_indices()
    changes = changes[_distinct(changes, maker.rng)]
    # Cohort by cohort, so that what they touch stays in the cache.
    group = network.group[changes.indices[changes.indptr[:-1]]]
    return changes[np.lexsort([maker.rng.random(len(group)), group])]


def _as_rows(legs: Sequence[Leg], n_arcs: int) -> sparse.csr_array:
    arcs = np.stack([leg.arcs for leg in legs])
    signs = np.stack([np.broadcast_to(leg.signs, leg.arcs.shape) for leg in legs]).astype(np.int8)
    rows, used = np.broadcast_to(np.arange(arcs.shape[1]), arcs.shape), arcs >= 0
    return sparse.csr_array((signs[used], (rows[used], arcs[used])), (arcs.shape[1], n_arcs))


def _distinct(changes: sparse.csr_array, rng: np.random.Generator) -> Index:
    """One row of each set that are equal but for their sign, as told by a random projection."""
    marks = changes.astype(np.int64) @ rng.integers(2**56, size=changes.shape[1])
    return np.sort(np.unique(np.abs(marks), return_index=True)[1])


class _Maker:
    """Makes the legs of each kind of cycle. Those that turn out to be impossible are dropped afterwards.

    A door is a series by which people come from outside to a node, or leave it. Tables by node have an extra last
    entry for the outside, so a cycle whose partner would lie beyond the last period is simply carried to the end.
    """

    def __init__(self, network: Network, free: Mask, exact: sparse.csr_array) -> None:
        self.network, self.rng = network, np.random.default_rng(0)
        self.free, self.n_nodes = free, network.nodes.size
        self.n_steps = network.nodes.shape[0] * network.nodes.shape[1]
        self.tied = np.bincount(exact.indices, minlength=network.n_arcs) > 0
        # The node at which each flow adds people, with sign -1 if it takes them away.
        adds = (network.head != OUTSIDE) & (network.head < self.n_nodes)
        self.node, self.sign = np.where(adds, network.head, network.tail), np.where(adds, 1, -1)

        flows = {name: arcs.ravel() for name, arcs in network.plain.items() if name != "population"}
        self.internal = flows.pop("internal", np.zeros(0, dtype=np.intp))
        self.births = flows.pop("births", np.zeros(0, dtype=np.intp))
        self.kind = network.forms["internal"].kind if self.internal.size else None
        self.origins = network.origins
        people = np.nansum(np.abs(network.given[network.plain["population"]]), axis=(0, 1, 2))
        self.sizes = people + 0.1 * people.mean() + 1
        self.external = np.concatenate([self.origins, *flows.values()])
        self.origin_at = self._by_node(self.rng.permutation(self.origins))
        doors = [self._by_node(arcs) for arcs in flows.values() if free[arcs].any()]
        self.doors = np.stack(doors or [self._by_node(self.births[:0])])
        self.open_doors = np.flatnonzero([(~self.tied[door[door >= 0]]).any() for door in self.doors])

    def _by_node(self, arcs: Index) -> Index:
        table, arcs = np.full(self.n_nodes + 1, -1), arcs[self.free[arcs]]
        table[self.node[arcs]] = arcs
        return table

    def _loose(self, arcs: Index) -> Index:
        return arcs[self.free[arcs] & ~self.tied[arcs]]

    def _adding(self, arcs: Index) -> Leg:
        """The change in these flows that adds a person at their nodes."""
        return Leg(arcs, self.sign[arcs])

    def _any_door(self, n: int) -> Index:
        return self.rng.choice(self.open_doors if self.open_doors.size else [0], n)

    def _lags(self, n: int) -> Index:
        """Numbers of steps along a cohort, even on a log scale."""
        return np.exp(self.rng.uniform(0, np.log(self.n_steps + 1), n)).astype(np.intp)

    def _along(self, nodes: Index, lags: Index, table: Index | None = None) -> Index:
        table = self.network.ahead if table is None else table
        for step in range(np.max(lags, initial=0)):
            nodes = np.where(lags > step, table[nodes], nodes)
        return nodes

    def _another(self, nodes: Index, luck: Array) -> Index:
        """For each node, another that migrants can reach from it. Within a stratum, equal `luck` picks the same one.

        The smaller of two regions limits a move between them, so large regions are picked more often.
        """
        n_strata, channels = self.network.grid.n_strata, self.network.forms["internal"].channels
        if channels.pool is None:
            reach = channels.enters[channels.by_stratum(channels.leaves)]
        else:
            pools = channels.enters[channels.by_pool(channels.enters)]
            reach = np.empty((n_strata, pools.shape[1] - 1), dtype=np.intp)
            for i in range(pools.shape[1]):
                reach[pools[:, i]] = np.delete(pools, i, axis=1)
        stratum = nodes % n_strata
        if not reach.size:
            return nodes
        edges = np.cumsum(self.sizes[reach], axis=1)
        # Stratum s has its edges from s to s + 1, so that one search serves them all.
        edges = edges / edges[:, -1:] + np.arange(n_strata)[:, None]
        picked = np.searchsorted(edges.ravel(), stratum + luck) - stratum * reach.shape[1]
        return nodes - stratum + reach[stratum, np.maximum(picked, 0)]

    def _route(self, start: Index, end: Index) -> Index:
        """The origin-destination flows between these nodes."""
        network, n_strata = self.network, self.network.grid.n_strata
        channels = network.forms["internal"].channels
        channel = np.zeros((n_strata, n_strata), dtype=np.intp)
        channel[channels.leaves, channels.enters] = np.arange(len(channels.enters))
        arcs = network.plain["internal"].reshape(-1, len(channels.enters))
        return np.where(start == OUTSIDE, -1, arcs[start // n_strata, channel[start % n_strata, end % n_strata]])

    def _from_pool(self, nodes: Index, by_arrivals: Mask) -> Leg:
        """Add a person at each node from its pool: by one more arrival, or one fewer departure."""
        arcs = np.full((2, self.n_nodes + 1), -1)
        arcs[(self.sign[self.internal] > 0).astype(np.intp), self.node[self.internal]] = self.internal
        return self._adding(arcs[(by_arrivals | (self.kind == "net_internal")).astype(np.intp), nodes])

    def _transfer(self, start: Index, end: Index, ways: Mask) -> list[Leg]:
        """Move a person from `start` to `end`. The two rows of `ways` choose among the flows that can do it."""
        if self.kind == "orig_dest":
            return [Leg(np.where(ways[0], self._route(start, end), self._route(end, start)), np.where(ways[0], 1, -1))]
        return [self._from_pool(end, ways[0]), -self._from_pool(start, ways[1])]

    def _ways(self, n: int) -> Mask:
        return self.rng.random((2, n)) < 0.5

    def _ends(self, arcs: Index, luck: Array, second_way: Mask) -> tuple[Index, Index, Mask]:
        """The start, end and ways of a transfer that uses each of these internal flows."""
        end, ways = self.node[arcs], np.stack([self.sign[arcs] > 0, second_way])
        return self.network.tail[arcs] if self.kind == "orig_dest" else self._another(end, luck), end, ways

    def _transfers(self) -> tuple[Index, Index, Mask]:
        arcs = self._loose(self.internal)
        return self._ends(arcs, self.rng.random(len(arcs)), self._ways(len(arcs))[0])

    def _returning(self, arcs: Index) -> list[Leg]:
        """Internal flows, with the opposite flows that cancel them."""
        if self.kind == "orig_dest":
            return [self._adding(arcs), self._adding(self._route(self.node[arcs], self.network.tail[arcs]))]
        return [self._adding(arcs), -self._from_pool(self.node[arcs], self.sign[arcs] < 0)]

    def carry(self) -> Iterator[list[Leg]]:
        yield [self._adding(self._loose(self.external))]
        if self.kind == "orig_dest":
            yield [self._adding(self._loose(self.internal))]
        elif self.kind:
            # Each flow of a pool is paired with the next that is free, so that every state can be reached.
            arcs = self._loose(self.internal)
            pool = np.maximum(self.network.head, self.network.tail)[arcs]
            arcs = arcs[np.lexsort([self.rng.random(len(arcs)), pool])]
            yield [self._adding(arcs), -self._adding(np.roll(arcs, 1))]

    def balance(self) -> Iterator[list[Leg]]:
        origins, births = self._loose(self.origins), self._loose(self.births)
        for i, door in enumerate(self.open_doors):
            for other in self.open_doors[i + 1 : i + 3]:
                both = (self.doors[[door, other]] >= 0).all(axis=0)
                yield [self._adding(self.doors[door, both]), -self._adding(self.doors[other, both])]
        yield [self._adding(origins), -self._adding(self.doors[self._any_door(len(origins)), self.node[origins]])]
        births = births[np.lexsort([self.rng.random(len(births)), self.node[births]])]
        siblings = self.node[births] == np.roll(self.node[births], 1)
        yield [self._adding(births[siblings]), -self._adding(np.roll(births, 1)[siblings])]
        if self.kind in ("pool", "orig_dest"):
            yield self._returning(self._loose(self.internal))
            start, end, ways = self._transfers()
            if self.kind == "pool":
                yield [*self._transfer(start, end, ways), *self._transfer(end, start, ~ways[::-1])]
            else:
                third, more = self._another(end, self.rng.random(len(end))), self._ways(len(end))
                legs = [(start, end, ways), (end, third, more), (third, start, more[::-1])]
                yield [leg for ends in legs for leg in self._transfer(*ends)]

    def delay(self) -> Iterator[list[Leg]]:
        arcs = self._loose(self.external)
        for lags in (np.ones(len(arcs), dtype=np.intp), self._lags(len(arcs))):
            later = self._along(self.node[arcs], lags)
            yield [self._adding(arcs), -self._adding(self.doors[self._any_door(len(arcs)), later])]
        # Where events are rare, a cohort's few recorded ones can stand in only for each other or for its origin.
        rare = arcs[(self.network.given[arcs] >= 1) & (self.network.given[arcs] <= _RARE)]
        rare = rare[~np.isin(rare, self.origins)]
        first = self.network.cohort_start[self.node[rare]]
        yield [self._adding(rare), -self._adding(self.origin_at[first])]
        order = np.lexsort([self.node[rare], first])
        rare, first = rare[order], first[order]
        for gap in (1, 2):
            same = first[gap:] == first[:-gap]
            yield [self._adding(rare[:-gap][same]), -self._adding(rare[gap:][same])]
        # Data rarely tell the two triangles of a period apart, so the shortest delay gets partners to spare.
        for is_short in (True, True, False) if self.kind else ():
            start, end, ways = self._transfers()
            lags = np.ones(len(start), dtype=np.intp) if is_short else self._lags(len(start))
            back = self._transfer(self._along(end, lags), self._along(start, lags), self._ways(len(start)))
            yield [*self._transfer(start, end, ways), *back]

    def trade(self) -> Iterator[list[Leg]]:
        if self.kind:
            start, end, ways = self._transfers()
            gained, lost = (self._adding(self.doors[self._any_door(len(at)), at]) for at in (start, end))
            yield [*self._transfer(start, end, ways), gained, -lost]

    def swap(self, sums: sparse.csr_array) -> Iterator[list[Leg]]:
        """Each flow and its neighbour in a cell of the data are given opposite copies of one cycle."""
        entries = sums.tocoo()
        kept = self.free[entries.col]
        cell, arcs = entries.row[kept], entries.col[kept].astype(np.intp)
        arcs, cell = arcs[np.lexsort([self.rng.random(len(arcs)), cell])], np.sort(cell)
        paired = cell[1:] == cell[:-1]
        pair, n = (arcs[1:][paired], arcs[:-1][paired]), int(paired.sum())
        if n == 0:
            return
        door, lags, never = self.rng.integers(len(self.doors), size=n), self._lags(n), np.full(n, self.n_steps)
        luck, way = self.rng.random(n), self._ways(n)[0]

        def closed(arcs: Index, door: Index, lags: Index) -> list[Leg]:
            return [self._adding(arcs), -self._adding(self.doors[door, self._along(self.node[arcs], lags)])]

        def from_origin(arcs: Index) -> list[Leg]:
            return [self._adding(arcs), -self._adding(self.origin_at[self.network.cohort_start[self.node[arcs]]])]

        def moved(arcs: Index, lags: Index) -> list[Leg]:
            start, end, ways = self._ends(arcs, luck, way)
            gained, lost = (self._adding(self.doors[door, self._along(at, lags)]) for at in (start, end))
            return [*self._transfer(start, end, ways), gained, -lost]

        def through(stocks: Index, back: Index, door_in: Index | None, lags: Index) -> list[Leg]:
            first = self._along(self._before(stocks), back, self.network.behind)
            entry = self.origin_at[first] if door_in is None else self.doors[door_in, first]
            return [self._adding(entry), -self._adding(self.doors[door, self._along(self._before(stocks), lags)])]

        def traded(x: Index) -> list[Leg]:
            other = self._another(self.node[x], luck)
            move = self._transfer(self.node[x], other, np.stack([way, ~way]))
            return [self._adding(x), *move, -self._adding(self._by_node(arcs)[other])]

        recipes: list[Callable[[Index], list[Leg]]]
        if arcs[0] < self.network.plain["population"].size:
            back, door_in = self._lags(n) - 1, self._any_door(n)
            recipes = [lambda x: through(x, never, None, never), lambda x: through(x, back, door_in, lags)]
        elif np.isin(arcs[0], self.internal):
            recipes = [lambda x: moved(x, 0 * lags), *([self._returning] if self.kind != "net_internal" else [])]
            if self.tied[arcs].any():
                recipes.append(lambda x: moved(x, never))
                yield from self._tied_in_pools(cell, arcs)
        else:
            recipes = [lambda x: closed(x, door, 0 * lags), lambda x: closed(x, self._open(door), lags)]
            recipes += [lambda x: closed(x, door, never), from_origin]
            if self.kind and not np.isin(arcs[0], self.births):
                recipes.append(traded)
        for recipe in recipes:
            yield [*recipe(pair[0]), *(-leg for leg in recipe(pair[1]))]

    def _tied_in_pools(self, cell: Index, arcs: Index) -> Iterator[list[Leg]]:
        """Swaps within exact totals, each paired with the next that unbalances the same two pools."""
        pool = np.maximum(self.network.head, self.network.tail)
        arcs = arcs[np.lexsort([pool[arcs], cell])]
        first, second = arcs[:-1][cell[1:] == cell[:-1]], arcs[1:][cell[1:] == cell[:-1]]
        order = np.lexsort([self.rng.random(len(first)), pool[second], pool[first]])
        legs = [self._adding(first[order]), -self._adding(second[order])]
        yield legs
        yield [*legs, *(Leg(np.roll(leg.arcs, 1), -np.roll(leg.signs, 1)) for leg in legs)]

    def _open(self, doors: Index) -> Index:
        return self.open_doors[doors % len(self.open_doors)] if self.open_doors.size else doors

    def _before(self, populations: Index) -> Index:
        """The node that leads to each cell of the population, or that it leads to if it is of the first time."""
        network = self.network
        last = np.empty(network.plain["population"].size, dtype=np.intp)
        last[network.initial] = network.head[network.initial]
        last[network.plain["population"][1:, 0]] = network.nodes[:, 0]
        return last[populations]
