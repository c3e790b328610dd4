"""Posterior moments of small models by means other than MCMC, from priors that are written out afresh here.

A model is a function of a `Source` that returns the cell means. Arrays end in two axes: one for draws of the scales,
and one for the normal variates behind the effects.
"""

import numpy as np
from scipy import stats

FLAT = 1e3


class Source:
    """Draws from priors. With `n_basis`, normal variates are unit vectors, and then one vector of zeros."""

    def __init__(self, n, rng, n_basis=None):
        self.n, self.rng, self.n_basis, self.used = n, rng, n_basis, 0
        self.scales, self.log_weight = {}, np.zeros(n)

    def normal(self, *shape):
        if self.n_basis is None:
            return self.rng.standard_normal((*shape, self.n, 1))
        first, self.used = self.used, self.used + int(np.prod(shape))
        return np.eye(max(self.used, self.n_basis + 1))[first : self.used, : self.n_basis + 1].reshape(*shape, 1, -1)

    def keep(self, name, values):
        self.scales[name] = values
        return values[:, None]

    def half_t(self, name, scale, df=7, most=None):
        most = most or scale * stats.t.ppf(0.9995, df)
        values = scale * np.abs(self.rng.standard_t(df, self.n))
        self.log_weight[values > most] = -np.inf
        return self.keep(name, np.minimum(values, most))

    def flat(self, name, scale, power=0):
        """Density proportional to value^power, by weighting a half-Cauchy of this scale."""
        values = scale * np.abs(self.rng.standard_cauchy(self.n))
        self.log_weight += np.where(values < FLAT, np.log1p((values / scale) ** 2) + power * np.log(values), -np.inf)
        return self.keep(name, np.minimum(values, FLAT))

    def damp(self, name, low=0.8, high=1, a=2, b=2):
        return self.keep(name, low + (high - low) * self.rng.beta(a, b, self.n))

    def t(self, df, *shape):
        return self.normal(*shape) / np.sqrt(self.rng.chisquare(df, (*shape, self.n, 1)) / df)

    def dlm(self, n_step, *series, level, start, damp=1, trend=None, initial=(0, 0), season=None):
        """Level plus season, as [step, series...]. `season` is the period, the starting sd and the scale."""
        a = start * self.normal(*series)
        d = initial[0] + initial[1] * self.normal(*series)
        seasons = [season[1] * self.normal(*series) for _ in range(season[0])] if season else []
        steps = []
        for _ in range(n_step):
            if trend is None:
                a = damp * a + level * self.normal(*series)
            else:
                a, d = a + d + level * self.normal(*series), damp * d + trend * self.normal(*series)
            if season:
                seasons.append(seasons[-season[0]] + season[2] * self.normal(*series))
            steps.append(a + (seasons[-1] if season else 0))
        return np.stack(np.broadcast_arrays(*steps))


def squashed(scale):
    """Bounded, so that its moments exist under any prior."""
    return scale / (0.5 + scale)


def weighted(parts):
    """Means and their standard errors, by name, from batches of (log weights, values by name)."""
    log_weight = np.concatenate([part[0] for part in parts])
    weight = np.exp(log_weight - log_weight.max())
    weight /= weight.sum()
    assert 1 / np.sum(weight**2) > 300, "too few draws carry weight for this to be an answer"
    answers = {}
    for name in parts[0][1]:
        values = np.concatenate([part[1][name] for part in parts], axis=-1)
        mean = values @ weight
        answers[name] = mean, np.sqrt((values - mean[..., None]) ** 2 @ weight**2)
    return answers


def _scale_moments(source):
    return {(name, k): squashed(values) ** k for name, values in source.scales.items() for k in (1, 2)}


def gaussian_posterior(model, y, centre, n=5000):
    """Effects and cells are integrated out exactly, and scales by importance sampling.

    `model` returns the cell parameters and the sd of the data. Second moments are about `centre`.
    """
    rng, parts, seen = np.random.default_rng(0), [], ~np.isnan(y.ravel())
    counter = Source(1, rng, n_basis=1)
    model(counter)
    for _ in range(-(-n // 500)):
        source = Source(min(n, 500), rng, counter.used)
        eta, sd = model(source)
        eta = np.broadcast_to(eta, (*y.shape, source.n, counter.used + 1)).reshape(y.size, source.n, -1).swapaxes(0, 1)
        noise = np.broadcast_to(sd, (*y.shape, source.n, 1)).reshape(y.size, -1).T[:, seen] ** 2
        mean, root = eta[..., -1], eta[..., :-1] - eta[..., -1:]
        prior = root @ root.swapaxes(1, 2)
        total = prior[:, seen][:, :, seen] + noise[:, None] * np.eye(seen.sum())
        gap = y.ravel()[seen] - mean[:, seen]
        solved = np.linalg.solve(total, np.concatenate([gap[..., None], prior[:, seen]], axis=2))
        log_weight = source.log_weight - 0.5 * (np.linalg.slogdet(total)[1] + np.sum(gap * solved[..., 0], axis=1))
        first = mean + np.einsum("sij,si->sj", prior[:, seen], solved[..., 0]) - centre.ravel()
        variance = np.einsum("sjj->sj", prior) - np.einsum("sij,sij->sj", prior[:, seen], solved[..., 1:])
        cells = {("cells", 1): first.T, ("cells", 2): (first**2 + variance).T}
        parts.append((log_weight, cells | _scale_moments(source)))
    return weighted(parts)


def sampled_posterior(model, log_likelihood, centre, n=400_000):
    """Everything is drawn from the prior, and weighted by `log_likelihood` of the cells on the link scale."""
    rng, parts = np.random.default_rng(0), []
    for _ in range(n // 50_000):
        source = Source(50_000, rng)
        eta = model(source)[..., 0]
        with np.errstate(over="ignore", divide="ignore"):
            log_weight = source.log_weight + log_likelihood(eta).reshape(-1, source.n).sum(axis=0)
        gap = eta.reshape(-1, source.n) - centre.reshape(-1, 1)
        parts.append((log_weight, {("cells", 1): gap, ("cells", 2): gap**2} | _scale_moments(source)))
    return weighted(parts)


def batch_means(draws):
    """The mean and its Monte Carlo standard error, from 100 batches of draws along the first axis."""
    means = draws.reshape(100, -1, *draws.shape[1:]).mean(axis=1)
    return means.mean(axis=0), means.std(axis=0, ddof=1) / 10


def worst_error(answers, scales, cells, centre):
    """The largest disagreement with the answers, in standard errors, and what it concerns."""
    errors = {}
    for (name, k), (mean, se) in answers.items():
        draws = cells.reshape(len(cells), -1) - centre.ravel() if name == "cells" else squashed(scales[name])
        found, mcse = batch_means(draws**k)
        errors[name, k] = float(np.max(np.abs(found - mean) / np.sqrt(mcse**2 + se**2 + 1e-14)))
    assert {name for name, _ in answers} == {"cells", *scales}
    worst = max(errors, key=lambda key: np.inf if np.isnan(errors[key]) else errors[key])
    return errors[worst], worst
