import os
import pickle
import signal
import threading
import time
import tracemalloc

import numpy as np
import pytest
from support.fits import MODEL, assert_same_results, quietly, small_data, small_fit

from dembase import DemographicError, DemographicWarning
from demest import Fit, Model, estimate_model
from demest.plan.model import plan_model
from demest.run import progress, stores, teams
from demest.run.executors import map_tasks
from demest.run.settings import new_run


def test_draws_are_those_of_chains_run_in_one_call():
    plan, fit = plan_model(MODEL, *small_data()), small_fit(n_chain=3)
    for number, seed in enumerate(np.random.SeedSequence(1).spawn(3)):
        chain, out = plan.chain(seed), stores.empty_batch(plan.variables, 30)
        chain.burn(10, 10)
        chain.draw(out)
        for path, expected in out.items():
            np.testing.assert_array_equal(fit._stored(path)[30 * number : 30 * (number + 1)], expected)


def test_same_draws_on_one_core_or_two():
    assert_same_results(small_fit(n_core=1, n_chain=3), small_fit(n_core=2, n_chain=3))


def test_seeds():
    unseeded = small_fit(seed=None)
    assert_same_results(small_fit(seed=unseeded.seed), unseeded)
    assert small_fit(seed=None).seed != unseeded.seed
    assert_same_results(small_fit(seed=np.random.default_rng(3)), small_fit(seed=np.random.default_rng(3)))
    assert not np.array_equal(small_fit(seed=2).rate.to_numpy(), small_fit(seed=3).rate.to_numpy())


def test_thinning_keeps_every_nth_iteration():
    every, thinned = (small_fit(n_thin=n).fetch("prior/sd").to_numpy().reshape(2, -1) for n in (1, 4))
    np.testing.assert_array_equal(thinned, every[:, 3::4])


@pytest.mark.parametrize(("n_thin", "n_burnin"), [(1, 10), (4, 10), (1, 0)])
def test_continuing_gives_the_draws_of_one_longer_run(n_thin, n_burnin):
    short = small_fit(n_sim=13, n_thin=n_thin, n_burnin=n_burnin)
    before = short.rate.to_numpy().copy()
    longer = quietly(quietly(short.continue_estimation, n_sim=1).continue_estimation, n_sim=16)
    assert_same_results(longer, small_fit(n_sim=30, n_thin=n_thin, n_burnin=n_burnin))
    np.testing.assert_array_equal(short.rate.to_numpy(), before)
    with pytest.raises(DemographicError, match="`n_sim` must say"):
        longer.continue_estimation()


def test_a_fit_survives_pickling():
    fit = small_fit()
    copy = pickle.loads(pickle.dumps(fit))
    assert_same_results(quietly(copy.continue_estimation, 5), quietly(fit.continue_estimation, 5))


def test_defaults_follow_the_size_of_the_table_and_the_plan():
    model = Model("y ~ Poisson(mean ~ 1)")
    small, large = (plan_model(model, *small_data({"area": range(n)})) for n in (20_000, 20_001))
    assert [new_run(plan, None, None, 4, 1, 0).n_sim for plan in (small, large)] == [1000, 500]
    assert new_run(small, None, None, 4, 3, 0).n_wanted == 1000

    class Slow:
        variables, default_n_burnin, default_n_sim = (), 7, 9

    assert (new_run(small, None, None, 4, 1, 0).n_burnin, new_run(Slow, None, None, 4, 1, 0).n_left) == (200, 16)


@pytest.mark.parametrize(
    "option",
    [
        {"n_sim": 0},
        {"n_sim": 10.5},
        {"n_burnin": -1},
        {"n_chain": 0},
        {"n_thin": 31},
        {"n_core": 0},
        {"seed": -1},
        {"seed": "one"},
        {"progress": "yes"},
        {"executor": 4},
        {"filename": 4},
        {"filename": "fit.nc.partial"},
    ],
    ids=str,
)
def test_a_bad_option_is_named(option):
    with pytest.raises(DemographicError, match=next(iter(option))):
        small_fit(**option)


def test_a_run_too_large_for_memory_is_refused_with_what_to_change(monkeypatch, tmp_path):
    with pytest.raises(DemographicError, match=r"needs [\d,.]+ TB of memory(?s:.*)filename="):
        small_fit(n_sim=10**11)
    monkeypatch.setattr(stores, "available_memory", lambda: 30_000_000)
    with pytest.raises(DemographicError, match="keep at most") as refusal:
        small_fit(n_sim=10**6)
    advised = int(refusal.value.args[-1].split()[4].replace(",", ""))
    per_draw = stores.bytes_per_draw(small_fit()._plan.variables)
    assert 15_000_000 < 2 * advised * per_draw < 30_000_000


def test_draws_are_stored_once():
    data = small_data({"area": range(200), "group": range(20)}, missing=False)
    small_fit()
    tracemalloc.start()
    try:
        fit = small_fit(Model("y ~ Poisson(mean ~ group + area)"), data, n_sim=200)
        rate, peak = fit.rate, tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1.3 * sum(x.nbytes for x in fit._draws.values())
    assert np.shares_memory(rate.to_numpy(), fit._stored(("model", "likelihood", "rate")))


@pytest.fixture
def ctrl_c_after(monkeypatch):
    """Arrange a real SIGINT once the chains have run this many iterations."""

    def arrange(n):
        advance, sent = teams.Threads.advance, []

        def interrupted(self, start, end):
            advance(self, start, end)
            if end.burned + end.simulated >= n and not sent:
                sent.append(os.kill(os.getpid(), signal.SIGINT))
                time.sleep(0.3)

        monkeypatch.setattr(teams.Threads, "advance", interrupted)

    return arrange


def test_ctrl_c_keeps_the_draws_so_far(ctrl_c_after):
    expected, threads = small_fit(n_sim=200, n_chain=3), threading.active_count()
    ctrl_c_after(11)
    with pytest.warns(DemographicWarning, match="incomplete"):
        fit = estimate_model(MODEL, *small_data(), n_burnin=10, n_sim=200, n_chain=3, seed=1)
    assert isinstance(fit, Fit) and not fit.complete and not fit.summary().converged and "incomplete" in repr(fit)
    assert 0 < fit.n_iteration < 600 and threading.active_count() <= threads
    assert_same_results(fit, small_fit(n_sim=fit.n_iteration // 3, n_chain=3))
    assert_same_results(quietly(fit.continue_estimation), expected)


def test_ctrl_c_with_nothing_to_keep_is_passed_on(ctrl_c_after):
    ctrl_c_after(1)
    with pytest.raises(KeyboardInterrupt):
        small_fit()


@pytest.mark.parametrize("n", [11, 210], ids=["early", "in the last round"])
def test_ctrl_c_stops_a_whole_batch_of_fits(ctrl_c_after, n):
    ctrl_c_after(n)
    with pytest.raises(KeyboardInterrupt):
        map_tasks(lambda seed: small_fit(n_sim=200, seed=seed), [1, 2])


def test_an_error_in_a_chain_reaches_the_caller(monkeypatch):
    monkeypatch.setattr(teams, "_advance", lambda *args: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        small_fit()


@pytest.mark.parametrize(
    ("asked", "terminal", "delay", "shown"),
    [
        (None, False, 0, False),
        (None, True, 0, True),
        (None, True, 60, False),
        (True, False, 60, True),
        (False, True, 0, False),
    ],
)
def test_progress_bar(asked, terminal, delay, shown, capsys, monkeypatch):
    monkeypatch.setattr(progress, "_DELAY", delay)
    monkeypatch.setattr("sys.stderr.isatty", lambda: terminal)
    small_fit(progress=asked)
    out, err = capsys.readouterr()
    assert not out and ("Sampling" in err if shown else not err)
