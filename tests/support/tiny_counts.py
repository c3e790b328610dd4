"""Posteriors of a few true counts by full enumeration, with each model's parameters integrated out on a grid."""

import itertools
import string
from dataclasses import dataclass, field

import numpy as np
from scipy import stats
from scipy.special import expit, gammaln, xlogy

NODES, NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(32)
NODE_WEIGHTS = NODE_WEIGHTS / NODE_WEIGHTS.sum()


@dataclass
class Term:
    """One model. `table(j, n)` is [grid point, n]: the probability for its cell j if the true cells `members[j]` sum
    to n. `weights` is the prior over the grid, and `values` has the grid's value of each stored parameter."""

    members: list
    table: object
    weights: np.ndarray = field(default_factory=lambda: np.ones(1))
    values: dict = field(default_factory=dict)

    def over(self, states, weights):
        sums = [states[:, cells].sum(axis=1) for cells in self.members]
        tables = [np.atleast_2d(self.table(j, np.arange(n.min(), n.max() + 1))) for j, n in enumerate(sums)]
        letters = string.ascii_lowercase[: len(tables)]
        joint = np.einsum(
            f"z,{','.join('z' + x for x in letters)}->{letters}", weights, *tables, optimize=("greedy", 10**9)
        )
        return joint[tuple(n - n.min() for n in sums)]


def grid(**axes):
    """Each axis is (values, prior weights). Gives the weights, and each axis's values, over all combinations."""
    values = np.meshgrid(*(axis[0] for axis in axes.values()), indexing="ij")
    weights = np.prod(np.meshgrid(*(axis[1] for axis in axes.values()), indexing="ij"), axis=0)
    return weights.ravel(), {name: x.ravel() for name, x in zip(axes, values, strict=True)}


def normal_axis(mean, sd, n=25):
    x = np.linspace(mean - 5 * sd, mean + 5 * sd, n)
    return x, stats.norm.pdf(x, mean, sd)


def half_t_axis(scale, most, n=12):
    nodes, weights = np.polynomial.legendre.leggauss(n)
    x = most * (nodes + 1) / 2
    return x, weights * stats.t.pdf(x / scale, 7)


def mixed(probability, mu, sd):
    """[grid point, n]: the mean of probability(eta) when eta ~ N(mu, sd^2). It is given eta as a column."""
    mu, sd = np.broadcast_arrays(np.atleast_1d(mu), sd)
    return sum(w * probability((mu + sd * z)[:, None]) for z, w in zip(NODES, NODE_WEIGHTS, strict=True) if w > 1e-9)


def poisson_pmf(k, mean):
    return np.exp(xlogy(k, mean) - mean - gammaln(k + 1))


def poisson_system(n, mu, sd):
    return mixed(lambda eta: np.exp(n * eta - np.exp(eta) - gammaln(n + 1)), mu, sd)


def poisson_source(datum, n, mu, sd):
    constant = xlogy(datum, n) - gammaln(datum + 1)
    return mixed(lambda eta: np.exp(datum * eta - n * np.exp(eta) + constant), mu, sd)


def binomial_source(datum, n, mu, sd):
    ways = stats.binom.pmf(datum, n, 0.5) * 2.0**n
    return ways * mixed(lambda eta: np.exp(datum * eta + n * np.log(expit(-eta))), mu, sd)


def rounding(datum, n):
    return np.maximum(0, 1 - np.abs(datum - n) / 3)


def features(counts):
    """What is compared: each count, each product of two, and whether the first is even."""
    pairs = itertools.combinations_with_replacement(range(counts.shape[1]), 2)
    return np.column_stack([counts, *(counts[:, i] * counts[:, j] for i, j in pairs), counts[:, 0] % 2 == 0])


def enumerate_posterior(ranges, terms, keep=None):
    """The means of the counts and of their features about those means, and those of each term's parameters."""
    states = np.stack(np.meshgrid(*ranges, indexing="ij"), axis=-1).reshape(-1, len(ranges))
    if keep is not None:
        states = states[keep(states)]
    parts = [term.over(states, term.weights) for term in terms]
    joint = np.prod(parts, axis=0)
    total, likely = joint.sum(), joint > 1e-14 * joint.max()
    centre = np.rint(joint @ states / total)
    parameters = {}
    for i, term in enumerate(terms):
        others = np.prod([np.ones(len(states)), *parts[:i], *parts[i + 1 :]], axis=0)
        for path, values in term.values.items():
            parameters[path] = others @ term.over(states, term.weights * values) / total
    return centre, joint[likely] @ features(states[likely] - centre) / total, parameters


def run(plan, n, prepare=None, seed=1):
    """Draws by path from one chain. `prepare(chain)` comes after the burn-in."""
    chain = plan.chain(np.random.SeedSequence(seed))
    chain.burn(400, 400)
    if prepare is not None:
        prepare(chain)
    draws = {variable.path: np.empty((n, *variable.shape)) for variable in plan.variables}
    chain.draw(draws)
    return {"/".join(path): x.reshape(n, -1) for path, x in draws.items()}


def assert_agree(draws, answer):
    """Every mean is within 4.5 Monte Carlo standard errors, and the chain moved enough for that to mean something."""
    centre, expected, parameters = answer
    found = np.column_stack([features(draws["y"] - centre), *(draws[path][:, 0] for path in parameters)])
    expected = np.r_[expected, list(parameters.values())]
    batches = found.reshape(40, -1, found.shape[1]).mean(axis=1)
    error = batches.std(axis=0, ddof=1) / np.sqrt(40)
    z = (found.mean(axis=0) - expected) / (error + 1e-9)
    assert np.abs(z).max() < 4.5, f"errors of {z.round(1)} standard errors"
    assert (error <= 0.06 * found.std(axis=0)).all(), "fewer than 300 effective draws"
