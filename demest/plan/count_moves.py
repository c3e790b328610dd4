"""The moves of true counts in one chain, and their tuning at a few points in the burn-in.

Tuning looks at a normal approximation to the density at the chain's own state. Moves that carry all the counts cost
as much as the rest of an iteration, so each is run only as often as it promises to help.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from demest.plan.count_directions import plan_directions
from demest.plan.count_levels import LevelPlan, plan_handles
from demest.plan.link import LinkPlan
from demest.plan.plan import Path
from demest.sampler.counting import Slides
from demest.sampler.redraws import Redraws
from demest.sampler.spreads import Spreads

TUNING_POINTS = (5, 40, 140, 400, 1200)
# A move is run always if it would widen a conditional variance this many times, and never below the first number.
_WORTHWHILE, _VITAL = 2.5, 6
_MOST_PASSES = 2.0
_LONGEST_BLOCK, _LEAST_ACCEPTANCE = 32, 0.3
_FEW_CELLS = 64
# A count whose relative standard deviation is above this is too far from normal to be carried with a spread.
_LOOSEST = 0.3


def frequency(gain: float) -> float:
    """The share of iterations in which to run a move that widens a conditional variance by this factor."""
    return float(np.clip((gain - _WORTHWHILE) / (_VITAL - _WORTHWHILE), 0, 1))


class MovesPlan:
    """The first `len(group)` true counts are the free cells of y, in order of `group`: their main total, or -1.

    `indexes` give those cells' totals in each data set. Counts numbered in `hidden` lie behind rounded sources.
    """

    def __init__(
        self, link: LinkPlan, group: np.ndarray, main: int | None, indexes: Sequence[np.ndarray], hidden: np.ndarray
    ) -> None:
        self.link, self.n = link, len(group)
        self.point_of = link.points_of(self.n)
        self.directions = plan_directions(np.r_[np.arange(self.n), hidden], indexes, link.start)
        handles = plan_handles(link)
        self.levels = [LevelPlan(handle, handles, self.point_of, link.first) for handle in handles]
        self.handles = handles

        # Cells outside every total are in short runs, which are independent.
        starts = np.flatnonzero(np.diff(np.where(group < 0, -1 - np.arange(self.n) // 16, group), prepend=np.inf))
        self.group_first, lengths = np.r_[starts, self.n], np.diff(starts, append=self.n)
        self.group = np.repeat(np.arange(starts.size), lengths)
        self.total = np.where(group[starts] >= 0, self.point_of[main or 0, starts], -1)
        self.is_own = np.bincount(self.point_of[self.point_of >= 0], minlength=link.first[-1]) == 1

        n_block = -(-lengths // _LONGEST_BLOCK)
        self.block = (np.cumsum(n_block) - n_block)[self.group] + np.arange(self.n) % n_block[self.group]
        self.block_cells = np.argsort(self.block, kind="stable")
        self.block_first = np.searchsorted(self.block[self.block_cells], np.arange(n_block.sum() + 1))
        points, firsts = self.point_of[:, self.block_cells], self.block_first[:-1]
        lowest, highest = (extreme.reduceat(points, firsts, axis=1) for extreme in (np.minimum, np.maximum))
        self.shared = ((lowest == highest) & (np.diff(self.block_first) > 1)).T


class Moves:
    """The compiled moves of one chain."""

    def __init__(self, plan: MovesPlan, link: Any) -> None:
        self.plan, self.link = plan, link
        self.slides = [Slides(link, directions.cells, 1) for directions in plan.directions]
        self.effects = {handle: handle.build(link) for handle in plan.handles}
        self.levels = [level.build(link, self.effects) for level in plan.levels]
        self.redraws = Redraws(link, plan.block_first, plan.block_cells, plan.shared)
        self.spreads = Spreads(link, plan.group_first, np.arange(plan.n), plan.total, plan.is_own)
        self._share_out_slides(np.zeros(plan.shared.shape[0], dtype=bool))

    def in_order(self) -> list[Any]:
        """The moves of one iteration."""
        return [*self.slides, self.redraws, *self.levels, self.spreads]

    def tune(self) -> None:
        """Suit every move to the present state."""
        points, counts = self.link.snapshot(), self.link.state["counts"]
        self._share_out_slides(self.redraws.state["acceptance"] > _LEAST_ACCEPTANCE)
        # How a point's gap on the link scale moves with a true count. Only the system model has them as its counts.
        in_system = np.arange(points.size) < self.plan.link.first[1]
        unit = np.where(in_system, points["per_count"], -points["per_size"])
        often = np.array([
            frequency(plan.tune(move, self.effects, counts, unit, points["precision"]))
            for plan, move in zip(self.plan.levels, self.levels, strict=True)
        ])  # fmt: skip
        passes = sum(share * plan.cells[1].size for share, plan in zip(often, self.plan.levels, strict=True))
        for move, share in zip(self.levels, often, strict=True):
            move.state["frequency"][:] = share / max(1, passes / (_MOST_PASSES * max(self.plan.n, _FEW_CELLS)))
        self._tune_spreads(points, unit, np.where(in_system, points["slope_count"], points["slope_size"]))

    def _share_out_slides(self, redrawn: np.ndarray) -> None:
        """Where a block is redrawn with success, slides within it are needed only to leave the tails."""
        self.redraws.state["in_use"][:] = redrawn
        if self.plan.n <= _FEW_CELLS:
            return
        block = np.r_[np.where(redrawn[self.plan.block], self.plan.block, -1), np.full(self.link.n - self.plan.n, -1)]
        # A redraw often rounds the step of a narrow cell to nothing.
        block[self.plan.block_cells[self.redraws.state["sd"] < 2]] = -1
        for directions, move in zip(self.plan.directions, self.slides, strict=True):
            blocks = block[directions.cells]
            inside = (blocks[:, 0] >= 0) & (blocks == blocks[:, :1]).all(axis=1)
            move.state["every"][:] = directions.every * np.where(inside, 32, 1)

    def _tune_spreads(self, points: np.ndarray, unit: np.ndarray, slope: np.ndarray) -> None:
        plan, state, counts = self.plan, self.spreads.state, self.link.state["counts"][: self.plan.n]
        spreads = np.array([factor.current_spread for factor in self.link.factors])
        precision = points["precision"] + 1e-300
        state["unit"][:] = unit
        state["variance"][:] = np.maximum(1 / precision - np.repeat(spreads**2, np.diff(plan.link.first)), 1e-18)
        # A model without a mean has all of its slope in the count.
        with np.errstate(all="ignore"):
            pull = np.where(points["slope_mean"] != 0, points["slope_mean"], np.nan_to_num(-slope / unit))
        state["gap"][:] = points["mean"] + pull / precision
        state["reference_size"][:] = points["size"][plan.total]
        own = (plan.point_of >= 0) & plan.is_own[plan.point_of]
        state["linear"][: plan.n] = np.where(own, (slope + unit * pull)[plan.point_of], 0).sum(axis=0)

        lever = np.where(own, (precision * unit)[plan.point_of], 0)
        variance = 1 / (lever * unit[plan.point_of]).sum(axis=0)
        moving = (counts >= 5) & (variance < (_LOOSEST * counts) ** 2)
        state["reference"][: plan.n] = np.where(moving, counts, 0)
        information, conditional = self._information(precision, unit, lever, np.where(moving, variance, 0))

        free = np.flatnonzero([factor.has_free_spread for factor in self.link.factors])
        prior = 1 / (spreads**2 + 0.1) ** 2
        information += np.diag(prior)
        gain = (conditional + prior)[free] * np.linalg.inv(information[np.ix_(free, free)]).diagonal()
        chosen = free[[frequency(each) > 0 for each in gain]] if free.size else free
        steps = np.zeros_like(information)
        if chosen.size and moving.any():
            root = np.linalg.cholesky(np.linalg.inv(information[np.ix_(chosen, chosen)]))
            # From variances to standard deviations, by a secant that is still finite at 0.
            per_variance = 1 / (spreads[chosen] + np.sqrt(spreads[chosen] ** 2 + np.linalg.norm(root, axis=1)))
            steps[np.ix_(chosen, chosen)] = 2.4 / np.sqrt(chosen.size) * per_variance[:, None] * root
        state["steps"][:], state["frequency"][:] = steps.ravel(), frequency(gain.max()) if steps.any() else 0

    def _information(self, precision: np.ndarray, unit: np.ndarray, lever: np.ndarray, variance: np.ndarray) -> Any:
        """Fisher's information about the squared spreads, with the counts integrated out and with them known.

        It is half the sum of squares of each block of the points' joint precision. Within a group, that precision is
        one small matrix for each cell plus the outer product of a vector, `outer`, which comes from the total.
        """
        plan, n_factor = self.plan, len(self.link.factors)
        owner = np.repeat(np.arange(n_factor), np.diff(plan.link.first))
        conditional = np.bincount(owner, precision**2, n_factor)
        total, has_total = plan.total, (plan.total >= 0) & (unit[plan.total] != 0)
        with np.errstate(all="ignore"):
            whole = np.bincount(plan.group, variance) + 1 / (precision * unit**2)[total]
            outer = lever * variance / np.sqrt(np.where(has_total, whole, np.inf))[plan.group]
        outer_squares = np.add.reduceat(outer**2, plan.group_first[:-1], axis=1)
        np.add.at(
            outer_squares,
            (owner[total[has_total]], np.flatnonzero(has_total)),
            1 / (unit[total] ** 2 * whole)[has_total],
        )
        is_rest = np.ones(precision.size, dtype=bool)
        is_rest[plan.point_of[lever != 0]] = is_rest[total[has_total]] = False
        squares = np.diag(np.bincount(owner, is_rest * precision**2, n_factor))
        for k, m in np.ndindex(squares.shape):
            own = np.where((k == m) & (lever[k] != 0), precision[plan.point_of[k]], 0) - lever[k] * lever[m] * variance
            squares[k, m] += (own * (own + 2 * outer[k] * outer[m])).sum() + (outer_squares[k] * outer_squares[m]).sum()
        return squares / 2, conditional / 2


class TunedChain:
    """A `demest.plan.plan.Chain` that stops to tune its moves, at the same iterations however a run is cut."""

    def __init__(self, chain: Any, moves: Moves) -> None:
        self.chain, self.moves = chain, moves

    def burn(self, n: int, n_burnin: int) -> None:
        self.chain.burn(0, n_burnin)
        done = int(self.chain.state["n_tuned"][0])
        end = done + n
        for point in TUNING_POINTS:
            if done < point <= min(end, n_burnin - point // 4):
                self.chain.burn(point - done, n_burnin)
                self.moves.tune()
                done = point
        self.chain.burn(end - done, n_burnin)

    def skip(self, n: int) -> None:
        self.chain.skip(n)

    def draw(self, out: Mapping[Path, np.ndarray]) -> None:
        self.chain.draw(out)

    def get_state(self) -> dict[str, np.ndarray]:
        return self.chain.get_state()

    def set_state(self, state: Mapping[str, np.ndarray]) -> None:
        self.chain.set_state(state)
