"""Making a forecast block by block, in memory or on disk."""

from __future__ import annotations

import os
import tempfile
import zlib
from collections.abc import Iterator, Sequence
from functools import cache, partial
from typing import Any, TypeVar

import numpy as np

from demest.forecast.hierarchy import Batch
from demest.plan.plan import Path, Variable
from demest.results.fit import Fit
from demest.results.loading import load
from demest.results.pooled import PooledFit
from demest.results.results import Results
from demest.results.rows import Box, Computed, LazyRows, Rows, box_shape, reordered, rows_of
from demest.run.settings import IMPUTATION_STREAM, whole_seed
from demest.run.stores import available_memory, bytes_per_draw, empty_batch

Kind = TypeVar("Kind", bound=Results)

FORECAST_STREAM = IMPUTATION_STREAM + 1
# Each tile of draws has its own random stream, so a forecast does not depend on where it or its fit is kept.
TILE_CELLS = 2**19
# The forecast of a fit that was streamed to a file goes to disk too, unless it has fewer bytes than this.
SMALL_FORECAST = 2**27


def run_forecast(kind: type[Kind], plan: Any, fit: Fit, seed: Any, filename: Any = None) -> Kind:
    """Carry each draw of a fit forward by `plan.draw(get, rows, rng)`, which gives each variable of `plan.drawn`.

    Where one of `plan.variables` is longer than its namesake in `drawn`, the fit's own draws go first.
    """
    fit._require_draws()
    members = fit._members if isinstance(fit, PooledFit) else [fit]
    plan.origin = members[0]._kind, len(members)
    seed, n = whole_seed(seed), fit.n_iteration
    tiles, size = _Tiles(plan, fit, seed), n * bytes_per_draw(plan.drawn)
    is_streamed = any(member._filename for member in members)
    in_memory = filename is None and (size < SMALL_FORECAST or (not is_streamed and size < available_memory() / 2))
    draws: dict[Path, Rows] = {}
    if in_memory:
        draws |= tiles.gathered()
    else:
        draws |= {new.path: Computed(partial(tiles.read, new.path), (n, *new.shape)) for new in plan.drawn}
    for whole, new in zip(plan.variables, plan.drawn, strict=True):
        if whole.shape != new.shape:
            draws[new.path] = _Beside([_estimates(fit, new), draws[new.path]], whole)
    forecast = kind(plan, draws, n_chain=fit.n_chain, seed=seed)
    if in_memory:
        return forecast
    if filename is not None:
        forecast.save(filename)
        return load(filename)
    # The file stays open, and so readable, after its name has gone.
    with tempfile.TemporaryDirectory(prefix="demest-", ignore_cleanup_errors=True) as folder:
        forecast.save(path := os.path.join(folder, "forecast.nc"))
        return load(path)


def batches(plan: Any, fit: Fit, seed: int) -> Iterator[Batch]:
    """The draws that `run_forecast` would make with this seed, a tile at a time."""
    fit._require_draws()
    tiles = _Tiles(plan, fit, seed)
    return map(tiles._draw, range(0, fit.n_iteration, tiles._length))


class _Tiles:
    """The forecast's draws. The tiles last read are kept, since each variable is asked for the same rows in turn."""

    def __init__(self, plan: Any, fit: Fit, seed: int) -> None:
        self._plan, self._fit, self._seed = plan, fit, seed
        self._length = max(1, TILE_CELLS // plan.cells_per_draw)
        # Forecasts of births and of deaths, say, must not move together because they were given one seed.
        self._fit_key = zlib.crc32(np.ascontiguousarray(fit._stored(fit._plan.variables[0].path)[:1]).tobytes())
        self._kept: dict[int, Batch] = {}

    def _draw(self, start: int) -> Batch:
        rows = slice(start, min(start + self._length, self._fit.n_iteration))
        get = cache(lambda path: np.ascontiguousarray(self._fit._stored(path)[rows]))
        stream = np.random.SeedSequence(self._seed, spawn_key=(FORECAST_STREAM, self._fit_key, start))
        return self._plan.draw(get, rows, np.random.default_rng(stream))

    def gathered(self) -> Batch:
        draws = empty_batch(self._plan.drawn, self._fit.n_iteration)
        for start in range(0, self._fit.n_iteration, self._length):
            tile = self._draw(start)
            for path, array in draws.items():
                array[start : start + self._length] = tile[path]
        return draws

    def read(self, path: Path, rows: slice) -> np.ndarray:
        starts = range(rows.start - rows.start % self._length, rows.stop, self._length)
        self._kept = {start: self._kept.get(start) or self._draw(start) for start in starts}
        pieces = [tile[path][max(0, rows.start - start) : rows.stop - start] for start, tile in self._kept.items()]
        return np.concatenate(pieces)


def _estimates(fit: Fit, variable: Variable) -> Rows:
    """The fit's draws of a variable of the forecast. Data that were observed are the same in each."""
    x = fit._entries[variable.path]()
    rows = rows_of(x) if x._has_draws else np.broadcast_to(x.to_numpy(), (fit.n_iteration, *x.shape))
    return reordered(rows, x.dimensions, variable.dimensions)


class _Beside(LazyRows):
    """Draws that follow one another along one dimension of a variable, and are not copied."""

    def __init__(self, parts: Sequence[Rows], whole: Variable) -> None:
        self._parts, self.shape = parts, (len(parts[0]), *whole.shape)
        self._axis = next(axis for axis, length in enumerate(self.shape) if length != parts[0].shape[axis])

    def read(self, box: Box) -> np.ndarray:
        axis, passed, result = self._axis, 0, np.empty(box_shape(box))
        for part in self._parts:
            low, high = max(box[axis].start, passed), min(box[axis].stop, passed + part.shape[axis])
            if low < high:
                place = (*[slice(None)] * axis, slice(low - box[axis].start, high - box[axis].start))
                result[place] = part[(*box[:axis], slice(low - passed, high - passed), *box[axis + 1 :])]
            passed += part.shape[axis]
        return result
