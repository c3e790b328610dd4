"""Which terms move with the true counts, and how far the counts and other models should follow each of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from demest.plan.layout import element_index
from demest.plan.link import LinkPlan
from demest.sampler.biases import Biases
from demest.sampler.effects import TermEffects
from demest.sampler.levels import Level

# A term with more elements than this has few cells under each, and they do not pin it for long.
_MOST_ELEMENTS = 2000


@dataclass(frozen=True, eq=False)
class Handle:
    """A term of one factor, or its biases if `term` is None. `element` is for each of the factor's points."""

    factor: int
    term: int | None
    size: int
    n_series: int
    element: np.ndarray
    stored_element: np.ndarray | None = None
    can_shift: bool = True

    def build(self, link: Any) -> Any:
        factor = link.factors[self.factor]
        if self.term is None:
            return Biases(factor)
        return TermEffects(factor.hierarchy.terms[self.term], factor.hierarchy.cells, self.stored_element)


def plan_handles(link: LinkPlan) -> list[Handle]:
    """The terms of all the models, smallest first."""
    found = []
    for k, factor in enumerate(link.factors):
        if factor.biases is not None:
            group, size = factor.biases
            found.append(Handle(k, None, size, size, group))
        if (hierarchy := factor.hierarchy) is not None:
            for number, term in enumerate(term for term in hierarchy.terms if not term.is_fixed):
                if term.size <= min(_MOST_ELEMENTS, max(1, len(factor.cells) // 2)):
                    stored = element_index(hierarchy.layout.lengths, term.stored_dims, hierarchy.layout.dims)
                    element = stored[hierarchy.position[factor.cells]]
                    found.append(Handle(k, number, term.size, term.n_series, element, stored, not term.error.is_zero))
    return sorted(found, key=lambda handle: handle.size)


def _lists(owner: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Items grouped by their owner, leaving out those with -1: where each of `n` lists starts, and the items."""
    items = np.flatnonzero(owner >= 0)
    items = items[np.argsort(owner[items], kind="stable")]
    return np.searchsorted(owner[items], np.arange(n + 1)).astype(np.intc), items.astype(np.intc)


class LevelPlan:
    """One term that drives the counts. `point_of[k]` gives each true cell's point in factor k, or -1.

    A cell's slab is the driver's element above it. Each other model follows with its smallest term whose elements
    lie within slabs.
    """

    def __init__(self, driver: Handle, handles: Sequence[Handle], point_of: np.ndarray, first: np.ndarray) -> None:
        self.driver, self.point_of, self.first = driver, point_of, first
        self.slab = self._under(driver)
        self.others: list[Handle] = []
        owners = []
        for handle in handles:
            if handle.can_shift and all(handle.factor != chosen.factor for chosen in (driver, *self.others)):
                element = self._under(handle)
                owner, seen = np.full(handle.size, -1), element >= 0
                owner[element[seen]] = self.slab[seen]
                if (owner[element[seen]] == self.slab[seen]).all() and (owner >= 0).any():
                    self.others.append(handle)
                    owners.append(owner)
        starts = np.cumsum([0, *(handle.size for handle in self.others)])
        every_owner = np.concatenate([np.zeros(0, int), *owners])
        self.follower_first, followers = _lists(every_owner, driver.size)
        self.follower_slab = every_owner[followers]
        self.follower_model = np.searchsorted(starts, followers, side="right") - 1
        self.follower_element = followers - starts[self.follower_model]
        number = np.full(starts[-1], -1)
        number[followers] = np.arange(followers.size)
        # For every point of the link, the slab that moves its mean, and the follower through which it does.
        self.point_slab, self.point_follower = np.full((2, first[-1]), -1, dtype=np.intc)
        self.point_slab[self._points(driver)] = driver.element
        for handle, owner, start in zip(self.others, owners, starts, strict=False):
            self.point_slab[self._points(handle)] = owner[handle.element]
            self.point_follower[self._points(handle)] = number[start + handle.element]
        self.cells, self.points = _lists(self.slab, driver.size), _lists(self.point_slab, driver.size)
        self.independent = self._are_series_independent()

    def _points(self, handle: Handle) -> slice:
        return slice(self.first[handle.factor], self.first[handle.factor + 1])

    def _under(self, handle: Handle) -> np.ndarray:
        point = self.point_of[handle.factor]
        return np.where(point >= 0, handle.element[np.maximum(point - self.first[handle.factor], 0)], -1)

    def _are_series_independent(self) -> bool:
        point = self.point_of[:, self.cells[1]]
        series = np.broadcast_to(self.slab[self.cells[1]] % self.driver.n_series, point.shape)[point >= 0]
        last = np.zeros(self.first[-1], int)
        last[point[point >= 0]] = series
        return bool((last[point[point >= 0]] == series).all())

    def build(self, link: Any, effects: dict[Handle, Any]) -> Any:
        """The compiled move, which does nothing until it is tuned."""
        return Level(
            link,
            effects[self.driver],
            [effects[handle] for handle in self.others],
            self.cells,
            self.points,
            (self.follower_first, np.arange(self.follower_slab.size)),
            self.follower_model,
            self.follower_element,
            self.point_follower[self.points[1]],
            self.independent,
        )

    @cached_property
    def _rows(self) -> tuple[np.ndarray, ...]:
        """A row for each point and slab that meet: each entry's row and listed cell, and each row's point and slab."""
        point = self.point_of[:, self.cells[1]]
        cell = np.nonzero(point >= 0)[1]
        keys, row = np.unique(
            point[point >= 0] * np.int64(self.driver.size) + self.slab[self.cells[1]][cell], return_inverse=True
        )
        return (
            row.astype(np.intc),
            cell.astype(np.intc),
            *(x.astype(np.intc) for x in np.divmod(keys, self.driver.size)),
        )

    def tune(
        self, move: Any, effects: dict[Handle, Any], counts: np.ndarray, unit: np.ndarray, precision: np.ndarray
    ) -> float:
        """Set the path that the density resists least, and return how many times less than if the counts stood still.

        This is least squares: each row costs precision (unit * change in its count - change in its mean)^2.
        """
        from scipy.sparse import block_array, csr_array, diags_array
        from scipy.sparse.linalg import spsolve

        row, cell, point, slab = self._rows
        n_row, n_cell, n_follower = point.size, self.cells[1].size, self.follower_slab.size
        weight, follower = precision[point] + 1e-12, self.point_follower[point]
        stiffness = np.zeros(n_follower)
        for number, handle in enumerate(self.others):
            own = self.follower_model == number
            stiffness[own] = np.clip(effects[handle].snapshot()[1], 1e-6, 1e30)[self.follower_element[own]]
        driven = ((self.point_slab[point] >= 0) & (follower < 0)).astype(float)
        moved = np.flatnonzero(follower >= 0)
        by_cell = csr_array((unit[point[row]] * (counts[self.cells[1]] + 0.5)[cell], (row, cell)), (n_row, n_cell))
        by_follower = csr_array((-np.ones(moved.size), (moved, follower[moved])), (n_row, n_follower))
        # Rows with one cell give the shares a diagonal system. Each other row gets a multiplier as a new unknown.
        sums = np.flatnonzero(np.diff(by_cell.indptr) > 1)
        alone = np.where(np.diff(by_cell.indptr) > 1, 0, weight)
        inverse = 1 / (by_cell.power(2).T @ alone + 1e-12)
        own_pull, weighted = by_cell.T @ (alone * driven), diags_array(alone) @ by_follower
        cross = block_array([[by_cell.T @ weighted, by_cell[sums].T]], format="csr")
        rest = block_array([
            [by_follower.T @ weighted + diags_array(stiffness), by_follower[sums].T],
            [by_follower[sums], diags_array(-1 / weight[sums])],
        ]) - cross.T @ diags_array(inverse) @ cross  # fmt: skip
        right = np.r_[weighted.T @ driven, driven[sums]] - cross.T @ (inverse * own_pull)
        solved = spsolve(rest.tocsc(), right) if right.size else right
        share, pull = inverse * (own_pull - cross @ solved), np.where(stiffness < 1e30, solved[:n_follower], 0)

        size = self.driver.size
        left = weight * (by_cell @ share + by_follower @ pull - driven) ** 2
        information = np.bincount(slab, left, size) + np.bincount(self.follower_slab, stiffness * pull**2, size)
        conditional = np.bincount(slab, weight * driven, size)
        if not np.isfinite(information).all():
            return 1
        # A logarithm is linear only over short distances.
        information = np.where(conditional > 0, information + 1, 0)
        move.state["share"][:], move.state["pull"][:], move.state["information"][:] = share, pull, information
        effect, own_stiffness = effects[self.driver].snapshot()
        prior = own_stiffness if self.driver.n_series == size else 1 / (effect.var() + 1e-12)
        with np.errstate(invalid="ignore"):
            gain = np.nan_to_num((conditional + prior) / (information + prior), nan=1)[conditional > 0]
        return float(np.quantile(gain, 0.75)) if gain.size else 1
