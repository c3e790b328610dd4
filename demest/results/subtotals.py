"""Missing cells that have a known sum, drawn so that they add up to it."""

from __future__ import annotations

import numpy as np

from demest.results.rows import Box, LazyRows, Rows, pick
from demest.run.settings import IMPUTATION_STREAM

# Each tile of draws by subtotals has its own random stream, so a value does not depend on what is read with it.
_TILE_DRAWS, _TILE_GROUPS = 256, 32


class Divided(LazyRows):
    """`others`, but with each of `totals` divided among its cells, multinomially by rate times exposure.

    `group` gives each cell's subtotal, or -1.
    """

    def __init__(
        self, others: Rows, totals: np.ndarray, group: np.ndarray, exposure: np.ndarray | None, rate: Rows, seed: int
    ) -> None:
        self._others, self._totals, self._rate, self._seed, self.shape = others, totals, rate, seed, rate.shape
        order = np.argsort(group[group >= 0], kind="stable")
        self._cells, self._group = np.argwhere(group >= 0)[order], group[group >= 0][order]
        self._exposure = np.ones(len(order)) if exposure is None else exposure[tuple(self._cells.T)]

    def read(self, box: Box) -> np.ndarray:
        result = np.array(self._others[box])
        lows, highs = np.array([(cut.start, cut.stop) for cut in box[1:]]).T
        inside = ((self._cells >= lows) & (self._cells < highs)).all(axis=1)
        first, last = box[0].start, box[0].stop
        for tile in np.unique(self._group[inside] // _TILE_GROUPS).tolist():
            members = slice(*np.searchsorted(self._group, [tile * _TILE_GROUPS, (tile + 1) * _TILE_GROUPS]))
            places = (self._cells[members][inside[members]] - lows).T
            for start in range(first - first % _TILE_DRAWS, last, _TILE_DRAWS):
                low, high = max(start, first), min(start + _TILE_DRAWS, last)
                drawn = self._tile(start, tile, members)[low - start : high - start, inside[members]]
                result[(slice(low - first, high - first), *places)] = drawn
        return result

    def _tile(self, start: int, tile: int, members: slice) -> np.ndarray:
        stream = np.random.SeedSequence(self._seed, spawn_key=(IMPUTATION_STREAM, start, tile, 1))
        rng, group = np.random.default_rng(stream), self._group[members]
        expected = pick(self._rate, tuple(self._cells[members].T), slice(start, start + _TILE_DRAWS))
        expected = expected * self._exposure[members]
        drawn = np.zeros(expected.shape)
        for j in np.unique(group):
            # NumPy gives the last category whatever rounding leaves, so it must be one that can have events.
            own = np.flatnonzero((group == j) & expected.any(axis=0))
            if self._totals[j] > 0:
                shares = expected[:, own] / expected[:, own].sum(axis=1, keepdims=True)
                drawn[:, own] = rng.multinomial(int(self._totals[j]), shares)
        return drawn
