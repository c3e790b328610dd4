import multiprocessing
import os
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import pytest
from support.fits import MODEL, assert_same_results, quietly, small_data, small_fit

from dembase import DemographicWarning
from demest import estimate_model, load
from demest.run import teams
from demest.run.executors import map_tasks


def test_results_are_in_order_and_errors_are_raised():
    with ThreadPoolExecutor(2) as pool:
        for executor in (None, pool):
            assert map_tasks(abs, range(0, -9, -1), executor=executor) == list(range(9))
            with pytest.raises(ZeroDivisionError):
                map_tasks(partial(divmod, 1), [1, 0], executor=executor)


def test_lost_work_is_tried_again_but_not_for_ever():
    class KilledWorker(Exception):
        pass

    losses = {"a": 0, "b": 3, "c": 4}

    def work(name):
        losses[name] -= 1
        if losses[name] >= 0:
            raise KilledWorker
        return name

    with ThreadPoolExecutor(1) as pool:
        assert map_tasks(work, "ab", executor=pool) == ["a", "b"]
        with pytest.raises(KilledWorker):
            map_tasks(work, "c", executor=pool)


def after_round(monkeypatch, number, action):
    advance, seen = teams.Workers.advance, []

    def watched(self, start, end):
        advance(self, start, end)
        seen.append(end)
        if len(seen) == number:
            action()

    monkeypatch.setattr(teams.Workers, "advance", watched)
    return seen


def test_processes_give_the_local_draws_even_if_the_pool_breaks(monkeypatch, tmp_path):
    expected = small_fit(n_sim=200, n_thin=3)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        small_fit(n_sim=200, n_thin=3, executor=pool, filename=tmp_path / "fit.nc")
        assert_same_results(load(tmp_path / "fit.nc"), expected)
        after_round(monkeypatch, 3, partial(os.kill, pool.submit(os.getpid).result(), signal.SIGKILL))
        with pytest.warns(DemographicWarning) as caught:
            fit = estimate_model(
                MODEL, *small_data(), n_burnin=10, n_sim=200, n_thin=3, n_chain=2, seed=1, executor=pool
            )
        assert any("executor has failed" in str(warning.message) for warning in caught)
        assert_same_results(fit, expected)
        with pytest.warns(DemographicWarning, match="executor has failed"):
            assert map_tasks(abs, [-1], executor=pool) == [1]


@pytest.mark.slow
def test_a_dask_cluster_gives_the_local_draws_though_it_loses_a_worker(monkeypatch, tmp_path):
    distributed = pytest.importorskip("distributed")
    marker, remote_round = str(tmp_path / "killed"), teams._remote_round

    def fatal_round(plan, variables, start, end, task):
        if start.simulated and task[0] == 1 and not os.path.exists(marker):
            open(marker, "x").close()
            os.kill(os.getpid(), signal.SIGKILL)
        return remote_round(plan, variables, start, end, task)

    monkeypatch.setattr(teams, "_remote_round", fatal_round)
    # With no failures allowed, Dask gives the task up, and the retry is ours.
    settings = {"distributed.scheduler.allowed-failures": 0, "temporary-directory": str(tmp_path)}
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        pytest.importorskip("dask").config.set(settings),
        distributed.LocalCluster(processes=True, silence_logs=50, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        fit = small_fit(n_sim=200, executor=client.get_executor())
        assert os.path.exists(marker)
        assert_same_results(fit, small_fit(n_sim=200))
        assert_same_results(quietly(fit.continue_estimation, 10, executor=client), small_fit(n_sim=210))
