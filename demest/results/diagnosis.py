"""Which quantities of a fit are diagnosed, and the table of their diagnostics."""

from __future__ import annotations

from collections.abc import Iterable
from math import prod

import numpy as np
import pandas as pd

from demest.results.convergence import MIN_DRAWS, rhat_and_ess
from demest.results.results import Quantity
from demest.results.rows import Rows, pick, row_blocks

# How many elements of a variable are diagnosed, by its role. Every scale is.
_SPREAD = {"cells": 24, "counts": 24, "effects": 8, "coefficients": 24}
_N_PROBE = _N_DISPUTED = 8
_ROUNDING = 1e-11
_RARELY = 0.05
COLUMNS = ["parameter", "ess", "rhat", "median", "lower", "upper", "group", "rarely_moves"]


def diagnose(quantities: Iterable[Quantity], n_chain: int) -> pd.DataFrame:
    """A row for every scale and a spread of other elements, leaving out those that are fixed."""
    names, groups, is_count, columns = [], [], [], []
    for quantity in quantities:
        if quantity.role != "scale" and quantity.role not in _SPREAD:
            continue
        rows, group = (quantity.smooth or quantity.rows)(), "/".join(quantity.path)
        if quantity.smooth:
            group += " (smooth part)"
        cells = spread(rows, _SPREAD.get(quantity.role))
        if quantity.multimodal:
            chosen = np.union1d(np.ravel_multi_index(cells, rows.shape[1:]), _most_disputed(rows, n_chain))
            cells = np.unravel_index(chosen, rows.shape[1:])
        for i, draws in enumerate(np.ascontiguousarray(pick(rows, cells).T)):
            # A scale is stored only if it is unknown, so one that never moves is stuck.
            if quantity.role == "scale" or len(draws) < MIN_DRAWS * n_chain or _varies(draws, quantity.role):
                labels = ", ".join(d.labels[along[i]] for d, along in zip(quantity.dimensions, cells, strict=True))
                names.append(f"{group}[{labels}]" if labels else group)
                groups.append(group)
                is_count.append(quantity.role == "counts")
                columns.append(draws)
    if not columns:
        return pd.DataFrame({name: [] for name in COLUMNS}).astype({"rarely_moves": bool})
    pooled = np.array(columns)
    chains = pooled.reshape(len(pooled), n_chain, -1)
    rhat, ess = rhat_and_ess(chains)
    with np.errstate(invalid="ignore"):
        median, lower, upper = np.quantile(np.sort(pooled), [0.5, 0.025, 0.975], axis=1)
    away = (chains != median[:, None, None]).mean(axis=2)
    rare = np.array(is_count) & (away.mean(axis=1) <= _RARELY) & (away.max(axis=1) < 0.5)
    rare &= chains.shape[2] >= 1 / _RARELY
    return pd.DataFrame(dict(zip(COLUMNS, [names, ess, rhat, median, lower, upper, groups, rare], strict=True)))


def spread(rows: Rows, n: int | None) -> tuple[np.ndarray, ...]:
    """The positions of up to `n` elements, the same at each call, taking first those that are seen to move."""
    shape = rows.shape[1:]
    chosen = np.arange(prod(shape))
    if n is not None and len(chosen) > n:
        first, moves = rows[:1].ravel(), np.zeros(len(chosen), dtype=bool)
        for row in np.linspace(len(rows) - 1, 0, _N_PROBE, endpoint=False).astype(int).tolist():
            moves |= np.abs(rows[row : row + 1].ravel() - first) > 0
            if moves.all():
                break
        moving, still = chosen[moves], chosen[~moves]
        chosen = np.sort(np.concatenate([_scattered(moving, n), _scattered(still, max(0, n - len(moving)))]))
    return np.unravel_index(chosen, shape) if shape else ()


def _most_disputed(rows: Rows, n_chain: int) -> np.ndarray:
    """The flat positions of the elements on whose mean, or whose spread, the halves of the chains differ most."""
    length, size = len(rows) // n_chain, prod(rows.shape[1:])
    half = length // 2
    if length < MIN_DRAWS:
        return np.zeros(0, dtype=int)
    origin, sums = rows[:1].ravel(), np.zeros((2, 2 * n_chain, size))
    starts = (chain * length + offset for chain in range(n_chain) for offset in (0, length - half))
    for i, start in enumerate(starts):
        for block in row_blocks(start, start + half, size):
            gaps = rows[block].reshape(-1, size) - origin
            sums[:, i] += gaps.sum(axis=0), (gaps**2).sum(axis=0)
    with np.errstate(all="ignore"):
        means = sums[0] / half
        variances = np.maximum(0, sums[1] / half - means**2)
        disputes = np.array([means.var(axis=0), np.sqrt(variances).var(axis=0)]) / variances.mean(axis=0)
    return np.argsort(-np.nan_to_num(disputes), axis=1, kind="stable")[:, : _N_DISPUTED // 2].ravel()


def _scattered(items: np.ndarray, n: int) -> np.ndarray:
    """Both ends, and one item from each of the stretches between, at offsets that fall in step with no dimension."""
    if len(items) <= n or n < 3:
        return items[:n]
    edges = np.linspace(1, len(items) - 1, n - 1).astype(int)
    offsets = (np.arange(1, n - 1) * (np.sqrt(5) - 1) / 2) % 1
    return items[[0, *(edges[:-1] + offsets * np.diff(edges)).astype(int), -1]]


def _varies(draws: np.ndarray, role: str) -> bool:
    """Whether draws differ by more than rounding, which centring or a benchmark leaves in a fixed quantity."""
    if role == "effects" and np.isnan(draws).all():
        return False  # it covers only structural zeros
    low, high = float(draws.min()), float(draws.max())
    size = max(abs(low), abs(high), 1.0 if role == "effects" else 0.0)
    return not (np.isfinite(size) and high - low <= _ROUNDING * size)
