"""An account as a network, in which the consistent accounts are the circulations.

A node is one cohort in one stratum during one Lexis triangle, or one period. An arc is a count: a stock of people
carried from one node to the next, or a flow. The sampler's state is the vector of all arcs.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from dembase import Counts, Movements
from dembase.accounts.graph import Graph
from dembase.accounts.grid import Form
from dembase.accounts.ledger import LOWER, OUTSIDE, UPPER, Array, Index
from dembase.accounts.measures import childbearing_rows
from dembase.dimension import Dimension

HALVES = {"internal_out": "origin", "internal_in": "destination"}
"""The two sides of internal migration, which can be modelled and measured apart."""

EXPOSURE_FLOOR = 1 / 12
"""The least exposure, in periods. It is half of the least that one person present can give."""


@dataclass(frozen=True, eq=False)
class Series:
    """A series, or one side of internal migration. `arcs` has the arc of each cell, or -1 for a move to nowhere."""

    name: str
    form: Form
    dimensions: tuple[Dimension, ...]
    arcs: Index
    component: str

    def counts(self, values: Array) -> Counts:
        """Its cells of a vector of all arcs."""
        return Counts._build(np.where(self.arcs < 0, 0.0, values[self.arcs]), self.dimensions)


class Network:
    """The arcs are the population, the components in order of name, and the stocks between triangles.

    `nodes` is (period, triangle, age, stratum). Later nodes are pools, and where the open group joins up. `plain` has
    each series' arcs as (time, triangle, age, channel), and `given` the account's own figures, or NaN.
    """

    def __init__(self, account: Movements) -> None:
        self.grid = grid = account._grid
        self.forms = {name: account._forms[name] for name in ["population", *sorted(account.components)]}
        values = {name: form.to_plain(account[name].to_numpy()) for name, form in self.forms.items()}
        graph = Graph(grid.shape, [self.forms[name].flow(values[name]) for name in list(self.forms)[1:]])
        self.n_arcs, self.places = len(graph.source), graph.places
        self.nodes = np.arange(np.prod(grid.shape)).reshape(grid.shape)

        # Each series lies in the order that users see, so that a draw of it is one slice.
        self.series: dict[str, Series] = {}
        self.plain: dict[str, Index] = {}
        self.given, first = np.full(self.n_arcs, np.nan), 0
        for name, form in self.forms.items():
            shape = account[name].shape
            arcs = first + np.arange(np.prod(shape)).reshape(shape)
            self.series[name] = Series(name, form, form.layout, arcs, name)
            self.plain[name] = form.to_plain(arcs.astype(np.float64))[..., 0].astype(np.intp)
            self.given[arcs] = account[name].to_numpy()
            first += arcs.size
        self.n_shown = first
        self.carried = np.arange(first, self.n_arcs)
        order = np.argsort(np.concatenate([arcs.ravel() for arcs in (*self.plain.values(), self.carried)]))
        self.tail, self.head, self.group = graph.source[order], graph.target[order], graph.arc_group[order]
        self.node_group, self.incidence = graph.node_group, graph.incidence[:, order]
        self.initial = self.plain["population"][0].ravel()
        self.origins = np.append(self.initial, self.plain.get("births", self.initial[:0]))
        self.signed = np.zeros(self.n_arcs, dtype=bool)
        for name, form in self.forms.items():
            self.signed[self.plain[name]] = form.signed
        if "internal" in self.forms and self.forms["internal"].kind != "net_internal":
            self.series |= {name: self._half(name) for name in HALVES if name not in self.forms}

    def _half(self, name: str) -> Series:
        whole = self.series["internal"]
        if whole.form.kind == "pool":
            axis = [dimension.name for dimension in whole.dimensions].index("direction")
            dimensions = whole.dimensions[:axis] + whole.dimensions[axis + 1 :]
            side = np.asarray(whole.arcs.take(int(name == "internal_in"), axis))
            return Series(name, whole.form, dimensions, side, "internal")
        dimensions = tuple(
            replace(d, name=d.base_name, dimtype="state") if d.dimtype == HALVES[name] else d for d in whole.dimensions
        )
        return Series(
            name, whole.form, dimensions, np.where((self.tail == self.head)[whole.arcs], -1, whole.arcs), "internal"
        )

    @cached_property
    def stocks(self) -> Index:
        """The arcs that carry people along their cohorts."""
        return np.concatenate([self.plain["population"].ravel(), self.carried])

    @cached_property
    def stock_out(self) -> Index:
        """The stock that leaves each node, or -1 for a pool. An extra last entry, also -1, serves for the outside."""
        out = np.full(len(self.places) + 1, -1)
        out[self.tail[self.stocks]] = self.stocks
        out[OUTSIDE] = -1
        return out

    @cached_property
    def ahead(self) -> Index:
        """The next of `nodes` along each one's cohort. The last entry is for the outside, which leads to itself."""
        following = np.where(self.stock_out < 0, OUTSIDE, self.head[self.stock_out])
        step = following[self.nodes.ravel()]
        return np.append(np.where(step >= self.nodes.size, following[step], step), OUTSIDE)

    @cached_property
    def behind(self) -> Index:
        """An inverse of `ahead`, which stays put where a cohort starts."""
        before = np.append(self.nodes.ravel(), OUTSIDE)
        inside = np.flatnonzero(self.ahead != OUTSIDE)
        before[self.ahead[inside]] = inside
        return before

    @cached_property
    def cohort_start(self) -> Index:
        """Where `behind` leads in the end, from each of `nodes` and from the outside."""
        first = self.behind
        while (first != (earlier := first[first])).any():
            first = earlier
        return first

    @cached_property
    def carried_on(self) -> sparse.csr_array:
        """For each arc, a row of the changes to all arcs when one more person takes it and the stocks follow."""
        arc = np.arange(self.n_arcs)
        rows, columns, signs = [arc], [arc], [np.ones(self.n_arcs)]
        seeds = np.setdiff1d(arc, np.setdiff1d(self.stocks, self.initial))
        for sign, ends in ((1, self.head), (-1, self.tail)):
            row, stock = seeds, self.stock_out[ends[seeds]]
            while (going := stock >= 0).any():
                row, stock = row[going], stock[going]
                rows, columns, signs = [*rows, row], [*columns, stock], [*signs, np.full(len(row), sign)]
                stock = self.stock_out[self.head[stock]]
        entries = np.concatenate(signs).astype(np.int8), (np.concatenate(rows), np.concatenate(columns))
        return sparse.csr_array(entries, (self.n_arcs, self.n_arcs))

    @cached_property
    def sixths(self) -> sparse.csr_array:
        """Exposures, in sixths of a period, from the stocks. This is `ledger.person_years` as a matrix.

        There is a row for each node. For births without the parent's age, a row follows for the childbearing ages of
        each period and stratum.
        """
        entering, leaving = np.full((2, *self.nodes.shape), 3)
        arcs_in = self.stocks
        if self.grid.by_triangle:
            entering[:, LOWER], leaving[:, LOWER] = 1, 2
            entering[:, UPPER, :-1], leaving[:, UPPER, :-1] = 2, 1
            if "births" in self.plain:
                arcs_in = np.concatenate([arcs_in, self.plain["births"].ravel()])
        arcs_in = arcs_in[(self.head[arcs_in] != OUTSIDE) & (self.head[arcs_in] < self.nodes.size)]
        every = self.nodes.ravel()
        weights = np.concatenate([entering.ravel()[self.head[arcs_in]], leaving.ravel()])
        cells = np.concatenate([self.head[arcs_in], every]), np.concatenate([arcs_in, self.stock_out[every]])
        by_node = sparse.csr_array((weights, cells), (self.nodes.size, self.n_arcs))
        if self.grid.age is None or "births" not in self.forms or self.forms["births"].find("age"):
            return by_node
        parents = self.nodes[:, :, childbearing_rows(self.grid.age)]
        rows = np.broadcast_to(self._all_parents - self.nodes.size, parents.shape).ravel()
        adding = sparse.csr_array((np.ones_like(rows), (rows, parents.ravel())), (rows.max() + 1, self.nodes.size))
        return sparse.vstack([by_node, adding @ by_node], format="csr")

    @property
    def _all_parents(self) -> Index:
        n_periods, *_, n_strata = self.nodes.shape
        return self.nodes.size + np.arange(n_periods * n_strata).reshape(n_periods, 1, 1, n_strata)

    @cached_property
    def at_risk(self) -> Index:
        """For each arc of a component, the row of `sixths` that is its exposure."""
        found, ages = np.full(self.n_arcs, -1), self.grid.age
        for name, form in list(self.forms.items())[1:]:
            rows = self.nodes
            if ages and (age := form.find("age")):
                rows = rows[:, :, [ages.position(label) for label in age.labels]]
            elif ages:
                rows = self._all_parents
            found[self.plain[name]] = rows[..., form.channels.at_risk]
        return found

    def exposure(self, series: Series) -> sparse.csr_array:
        """The matrix that gives the person-years of each cell of a component, in C order, from the arcs."""
        return self.sixths[self.at_risk[series.arcs.ravel()]] * (self.grid.step / 6)

    def cohort(self, node: int) -> str:
        """The people at a node, for a message."""
        period, age, stratum, in_pool = self.places[node].tolist()
        if self.grid.by_triangle and node < self.nodes.size:
            # Counted from the start of the period, those who enter the open group are still a cohort apart.
            _, triangle, at_event, _ = np.unravel_index(node, self.nodes.shape)
            if (at_start := int(at_event) - (triangle == LOWER)) >= 0:
                period, age = period - 1, int(at_start)
        return self.grid.cohort(period, age, stratum, in_pool=bool(in_pool))
