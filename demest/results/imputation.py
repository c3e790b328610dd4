"""The data with their missing cells drawn from the posterior predictive distribution, on demand."""

from __future__ import annotations

from typing import Any

import numpy as np

from demest.results.rows import Box, LazyRows, Rows, box_shape, pick
from demest.run.settings import IMPUTATION_STREAM

# Each tile of draws by missing cells has its own random stream, so a value does not depend on what is read with it.
_TILE_DRAWS, _TILE_CELLS = 256, 256


class Imputed(LazyRows):
    """`y` in each draw. `size` is the exposure or weights; a cell that lacks it too stays missing."""

    def __init__(
        self, y: np.ndarray, size: np.ndarray | None, outcome: Any, theta: Rows, own: Rows | None, seed: int
    ) -> None:
        self._y, self._size, self._outcome, self._theta, self._own, self._seed = y, size, outcome, theta, own, seed
        self._missing = np.argwhere(np.isnan(y) if size is None else np.isnan(y) & ~np.isnan(size))
        self.shape = theta.shape

    def read(self, box: Box) -> np.ndarray:
        result = np.empty(box_shape(box))
        result[:] = self._y[box[1:]]
        lows, highs = np.array([(cut.start, cut.stop) for cut in box[1:]]).T
        inside = ((self._missing >= lows) & (self._missing < highs)).all(axis=1)
        first, last = box[0].start, box[0].stop
        for cell_tile in np.unique(np.flatnonzero(inside) // _TILE_CELLS).tolist():
            members = slice(cell_tile * _TILE_CELLS, (cell_tile + 1) * _TILE_CELLS)
            cells, wanted = self._missing[members], inside[members]
            for start in range(first - first % _TILE_DRAWS, last, _TILE_DRAWS):
                low, high = max(start, first), min(start + _TILE_DRAWS, last)
                drawn = self._tile(start, cell_tile, tuple(cells.T))[low - start : high - start, wanted]
                result[(slice(low - first, high - first), *(cells[wanted] - lows).T)] = drawn
        return result

    def _tile(self, start: int, cell_tile: int, cells: tuple[np.ndarray, ...]) -> np.ndarray:
        rows = slice(start, start + _TILE_DRAWS)
        rng = np.random.default_rng(np.random.SeedSequence(self._seed, spawn_key=(IMPUTATION_STREAM, start, cell_tile)))
        theta = pick(self._theta, cells, rows)
        size = np.ones(theta.shape[1]) if self._size is None else self._size[cells]
        own = self._own
        if own is not None:
            own = pick(own, cells, rows) if len(own.shape) > 1 else own[rows][:, None]
        return self._outcome.simulate(theta, size, rng, own)
