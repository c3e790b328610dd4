"""The sampler against complete enumeration."""

from functools import cache

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from support.tiny_accounts import CASES, GLIDING

from demest.account.cycles import KINDS
from demest.account.plan import AccountPlan

N_BATCH = 50


@cache
def enumerated(case):
    return CASES[case]().enumerate()


def states_of(plan, series):
    """A row for each account, in the order of the network's arcs."""
    return np.concatenate([series[name].reshape(-1, series[name].shape[-1]) for name in plan.network.forms]).T


def n_classes(plan, states):
    """The number of sets of states that the plan's cycles cannot connect."""
    key = np.random.default_rng(0).integers(2**40, size=states.shape[1])
    marks, steps = states.astype(np.int64) @ key, plan.cycles[:, : states.shape[1]].astype(np.int64) @ key
    order = np.argsort(marks)
    rows, columns = [np.zeros(0, dtype=int)], [np.zeros(0, dtype=int)]
    for step in steps:
        found = order[np.minimum(np.searchsorted(marks[order], marks[order] + step), len(marks) - 1)]
        joined = marks[found] == marks[order] + step
        rows, columns = [*rows, order[joined]], [*columns, found[joined]]
    rows, columns = np.concatenate(rows), np.concatenate(columns)
    return connected_components(sparse.coo_array((np.ones(len(rows)), (rows, columns)), (len(marks),) * 2))[0]


def sample(plan, n):
    chain = plan.chain(np.random.SeedSequence(1))
    out = {variable.path: np.empty((n, *variable.shape)) for variable in plan.variables if variable.role == "counts"}
    chain.burn(50, 50)
    chain.draw(out)
    return np.concatenate([draws.reshape(n, -1) for draws in out.values()], axis=1)


def worst_error(draws, states, chances):
    """The largest error, in standard errors, in the mean of any count or of any product of two."""
    moving = np.ptp(states, axis=0) > 0
    assert np.all(draws[:, ~moving] == states[0, ~moving])
    centre, upper = chances @ states[:, moving], np.triu_indices(moving.sum() + 1)
    exact, drawn = (np.column_stack([x[:, moving] - centre, np.ones(len(x))]) for x in (states, draws))
    expected = ((exact.T * chances) @ exact)[upper][:-1]
    variance = ((exact.T**2 * chances) @ exact**2)[upper][:-1] - expected**2
    batches = np.array([(batch.T @ batch / len(batch))[upper][:-1] for batch in np.split(drawn, N_BATCH)])
    # A rare event may miss every batch, so the error is taken to be at least that of independent draws.
    error = np.sqrt(np.maximum(batches.var(axis=0, ddof=1) / N_BATCH, variance / len(draws)) + 1e-20)
    return np.max(np.abs(batches.mean(axis=0) - expected) / error)


@pytest.mark.parametrize("case", CASES)
def test_the_posterior_is_that_of_enumeration(case):
    plan, (series, chances) = AccountPlan(CASES[case]().problem()), enumerated(case)
    states = states_of(plan, series)
    assert n_classes(plan, states) == 1
    assert worst_error(sample(plan, 2000), states, chances) < 5


@pytest.mark.parametrize("case", GLIDING)
def test_glides_alone_round_to_the_posterior_of_enumeration(case):
    tiny = GLIDING[case]()
    plan, (series, chances) = AccountPlan(tiny.problem(moves=["glide"])), tiny.enumerate()
    draws = sample(plan, 10_000)
    assert (np.diff(draws, axis=0) != 0).any(axis=1).mean() > 0.5
    assert worst_error(draws, states_of(plan, series), chances) < 5


@pytest.mark.parametrize("case", GLIDING)
def test_a_glide_that_goes_nowhere_rounds_back_to_where_it_began(case):
    """Rounding that is not quite the inverse of drawing fractions would bias the draws too little to be seen."""
    chain = AccountPlan(GLIDING[case]().problem(moves=["glide"])).chain(np.random.SeedSequence(1))
    chain.burn(50, 50)
    counts, stride = chain.sampler.link.state["counts"], chain.sampler.glide.state["stride"]
    starts, tuned = set(), stride.copy()
    for _ in range(50):
        stride[:] = tuned
        chain.skip(1)
        stride[:], start = 0, tuple(counts)
        starts.add(start)
        for _ in range(10):
            chain.skip(1)
            assert tuple(counts) == start
    assert len(starts) > 3


ALONE = {
    "carry": ["without age", "triangles", "births", "origin-destination", "pool", "net internal"],
    "balance": ["without age", "triangles", "births", "origin-destination, three regions", "pool"],
    "delay": ["without age", "triangles", "age at end", "pool, two periods", "net internal, two periods"],
    "trade": ["origin-destination", "pool", "net internal"],
    "swap": ["triangles", "exact totals of triangles", "age at end", "pool with exact totals"],
    "worm": ["without age", "gamma variation", "triangles", "births", "origin-destination", "pool, two periods"],
}


@pytest.mark.parametrize(("kind", "case"), [(kind, case) for kind in [*KINDS, "worm"] for case in ALONE[kind]])
def test_each_kind_of_move_alone_keeps_the_posterior(kind, case):
    """One kind cannot reach every account, so each of many short runs starts from an exact draw."""
    plan, (series, chances) = AccountPlan(CASES[case]().problem(moves=[kind])), enumerated(case)
    states, network = states_of(plan, series), plan.network
    starts = np.zeros((2000, network.n_arcs))
    starts[:, : network.n_shown] = states[np.random.default_rng(2).choice(len(states), len(starts), p=chances)]
    if network.carried.size:
        gaps, carried = network.incidence @ starts.T, network.incidence[:, network.carried].toarray()
        starts[:, network.carried] = np.rint(np.linalg.lstsq(carried, -gaps)[0].T)
    chain, ends = plan.chain(np.random.SeedSequence(1)), np.empty_like(starts)
    chain.burn(20, 20)
    counts = chain.sampler.link.state["counts"]
    for start, end in zip(starts, ends, strict=True):
        counts[:] = start
        chain.skip(1)
        end[:] = counts
    assert (ends != starts).any(axis=1).mean() > 0.1
    assert worst_error(ends[:, : network.n_shown], states, chances) < 5
