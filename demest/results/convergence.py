"""Rank-normalised split R-hat and bulk effective sample size, for many quantities at once.

The definitions are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), as ArviZ computes them. ArviZ takes
one quantity at a time and is slow to import, so it would cost more than a small fit does.
"""

from functools import lru_cache

import numpy as np

MIN_DRAWS = 4


def rhat_and_ess(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R-hat and bulk ESS of draws shaped (quantity, chain, draw); NaN if they are constant, too few or not finite."""
    n_quantity, _, n_draw = draws.shape
    if n_draw < MIN_DRAWS or not n_quantity:
        return np.full(n_quantity, np.nan), np.full(n_quantity, np.nan)
    half = n_draw // 2
    split = np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)
    with np.errstate(all="ignore"):
        bulk, median = _normal_scores(split)
        tails, _ = _normal_scores(np.abs(split - median[:, None, None]))
        rhat, ess = np.fmax(_rhat(bulk), _rhat(tails)), _ess(bulk)
        undefined = ~np.isfinite(draws).all(axis=(1, 2)) | (np.ptp(split, axis=(1, 2)) == 0)
    return np.where(undefined, np.nan, rhat), np.where(undefined, np.nan, ess)


@lru_cache(maxsize=4)
def _score_table(n: int) -> np.ndarray:
    """The normal scores of the ranks 1, 1.5, 2, ..., n."""
    from scipy.special import ndtri

    return ndtri((np.arange(2, 2 * n + 1) / 2 - 3 / 8) / (n + 1 / 4))


def _normal_scores(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each draw's normal score among those of its quantity, with ties at their mean rank; and each median."""
    flat = draws.reshape(len(draws), -1)
    n = flat.shape[1]
    table, scores, medians = _score_table(n), np.empty(flat.shape), np.empty(len(flat))
    for i, values in enumerate(flat):
        order = values.argsort()
        ordered = values[order]
        edges = np.flatnonzero(np.concatenate([[True], ordered[1:] != ordered[:-1], [True]]))
        tied = len(edges) <= n
        scores[i][order] = table[edges[:-1] + edges[1:] - 1].repeat(np.diff(edges)) if tied else table[::2]
        medians[i] = (ordered[n // 2 - 1] + ordered[n // 2]) / 2
    return scores.reshape(draws.shape), medians


def _rhat(draws: np.ndarray) -> np.ndarray:
    n = draws.shape[-1]
    within, between = draws.var(axis=2, ddof=1).mean(axis=1), draws.mean(axis=2).var(axis=1, ddof=1)
    return np.sqrt((n - 1) / n + between / within)


def _ess(draws: np.ndarray) -> np.ndarray:
    n_quantity, n_chain, n = draws.shape
    means = draws.mean(axis=2, keepdims=True)
    length = 1 << (2 * n - 1).bit_length()
    spectrum = np.fft.rfft(draws - means, length)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    covariance = np.fft.irfft(power, length)[:, :n] / n
    within, total = covariance[:, :1] * n / (n - 1), covariance[:, :1] + means.var(axis=1, ddof=1)
    rho = 1 - (within - covariance) / total
    rho[:, 0] = 1
    # Geyer's sequence: sums of pairs of autocorrelations, made monotone, up to the first that is not positive.
    n_pair = max(1, (n - 1) // 2)
    pairs = rho[:, 0 : 2 * n_pair : 2] + rho[:, 1 : 2 * n_pair : 2]
    stops = pairs <= 0
    stops[:, -1] = True
    last, each = stops.argmax(axis=1), np.arange(n_quantity)
    kept = np.where(np.arange(n_pair) < last[:, None], np.minimum.accumulate(pairs, axis=1), 0)
    leftover = rho[each, 2 * last]
    tau = -1 + 2 * kept.sum(axis=1) + np.where(pairs[each, last] >= 0, leftover, np.maximum(leftover, 0))
    return n_chain * n / np.maximum(tau, 1 / np.log10(n_chain * n))
