"""Runs that stream to disk, with real processes killed and real writes refused."""

import errno
import itertools
import multiprocessing
import os
import resource
import signal
import time
import tracemalloc

import pytest
from support.fits import MODEL, assert_same_results, quietly, small_data, small_fit

from dembase import DemographicError, DemographicWarning, blocks
from demest import Model, estimate_model, load
from demest.results import disk, loading, saving
from demest.run import rounds
from demlife import life_expectancy

pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.nc"


@pytest.fixture
def eager_checkpoints(monkeypatch):
    """A checkpoint after each round, and rounds of 1, 2, 4, ... iterations."""
    monkeypatch.setattr(rounds, "CHECKPOINT_SECONDS", 0)
    monkeypatch.setattr(rounds, "_CHECKPOINT_SHARE", float("inf"))
    monkeypatch.setattr(rounds, "_GROWTH", 2)


def started(function):
    process = multiprocessing.get_context("fork").Process(target=function)
    process.start()
    return process


def exit_code(function):
    process = started(function)
    process.join()
    return process.exitcode


def die_in_write(number):
    """Make this process kill itself half-way through one of its writes."""
    write, calls = disk.Handle.write, itertools.count()

    def fatal(self, data, offset):
        view = memoryview(data).cast("B")
        if next(calls) == number:
            write(self, view[: len(view) // 2], offset)
            os.kill(os.getpid(), signal.SIGKILL)
        write(self, view, offset)

    disk.Handle.write = fatal


def at_checkpoint(number, action):
    """Make this process act just after one of its checkpoints."""
    commit, calls = saving.Writer.commit, itertools.count()

    def watched(self, *args):
        commit(self, *args)
        if next(calls) == number:
            action()

    saving.Writer.commit = watched


def leave_unfinished(path, **options):
    def child():
        at_checkpoint(4, lambda: os.kill(os.getpid(), signal.SIGKILL))
        small_fit(filename=path, **options)

    assert exit_code(child) == -signal.SIGKILL


def test_a_streamed_run_has_the_same_draws_and_carries_on_in_its_file(path, monkeypatch):
    monkeypatch.setattr(loading, "SMALL_FILE", 0)
    short = small_fit(filename=path, n_thin=2)
    assert_same_results(short, small_fit(n_thin=2))
    quietly(load(path).continue_estimation, 10)
    assert_same_results(load(path), small_fit(n_sim=40, n_thin=2))
    assert_same_results(short, small_fit(n_thin=2))
    assert os.listdir(path.parent) == ["fit.nc"]
    small_fit(filename=path, seed=2)
    with pytest.raises(DemographicError, match="fit.nc no longer holds this fit"):
        short.continue_estimation(10)


def test_a_system_without_preadv_or_renaming_of_open_files(path, monkeypatch):
    monkeypatch.setattr(loading, "SMALL_FILE", 0)
    monkeypatch.setattr(disk, "_RENAMES_OPEN_FILES", False)
    monkeypatch.delattr(os, "preadv")
    assert_same_results(small_fit(filename=path), small_fit())


@pytest.mark.parametrize("stride", [25, pytest.param(1, marks=pytest.mark.slow)])
def test_a_kill_in_any_write_leaves_a_whole_checkpoint(path, eager_checkpoints, stride):
    expected, reached = small_fit(), set()
    small_fit(seed=2).save(path)
    earlier, unfinished = path.read_bytes(), loading.partial_path(path)
    for number in itertools.count(0, stride):
        code = exit_code(lambda: (die_in_write(number), small_fit(filename=path)))  # noqa: B023
        if code == 0:
            break
        assert code == -signal.SIGKILL and path.read_bytes() == earlier
        if unfinished.exists():
            fit = quietly(load, unfinished)
            reached.add(fit._run.n_left)
            assert_same_results(quietly(fit.continue_estimation), expected)
            assert not unfinished.exists()
            path.write_bytes(earlier)
    assert len(reached) >= 2
    assert_same_results(load(path), expected)
    assert os.listdir(path.parent) == ["fit.nc"]


def test_a_checkpoint_cut_short_gives_way_to_the_one_before(path, eager_checkpoints):
    def child():
        commit, calls = saving.Writer.commit, itertools.count()
        saving.Writer.commit = lambda *args: (next(calls) == 5 and die_in_write(0), commit(*args))
        small_fit(filename=path)

    assert exit_code(child) == -signal.SIGKILL
    with pytest.warns(DemographicWarning, match="incomplete"):
        fit = load(path)
    assert loading.ResultsFile(loading.partial_path(path)).checkpoint.serial == 4
    assert_same_results(quietly(fit.continue_estimation), small_fit())


def test_a_kill_from_outside_and_a_second_writer(path, eager_checkpoints):
    reached = multiprocessing.get_context("fork").Event()
    process = started(lambda: (at_checkpoint(4, lambda: (reached.set(), time.sleep(60))), small_fit(filename=path)))
    try:
        assert reached.wait(60)
        with pytest.raises(DemographicError, match="Another run or program is using .*fit.nc"):
            small_fit(filename=path)
    finally:
        process.kill()
        process.join()
    assert_same_results(quietly(quietly(load, path).continue_estimation), small_fit())


def test_the_same_call_resumes_and_another_sets_the_unfinished_run_aside(path, eager_checkpoints):
    leave_unfinished(path)
    inode = loading.partial_path(path).stat().st_ino
    assert_same_results(small_fit(filename=path), small_fit())
    assert path.stat().st_ino == inode

    leave_unfinished(path)
    with pytest.warns(DemographicWarning, match="This is the earlier result"):
        assert load(path).complete
    data = small_data(seed=5)
    with pytest.warns(DemographicWarning) as caught:
        other = estimate_model(MODEL, *data, n_burnin=10, n_sim=30, n_chain=2, seed=1, filename=path)
    assert "fit.1.nc.partial" in str(caught[0].message)
    assert_same_results(other, small_fit(data=data))
    assert_same_results(quietly(quietly(load, path.with_name("fit.1.nc")).continue_estimation), small_fit())
    assert_same_results(load(path), other)


def test_a_checkpoint_within_burn_in_has_no_draws_to_read(path, eager_checkpoints):
    leave_unfinished(path, n_burnin=50)
    fit = quietly(load, path)
    assert not fit.summary().converged and "incomplete" in repr(fit.summary()) and "incomplete" in fit._repr_html_()
    with pytest.raises(DemographicError, match="before its first draw"):
        fit.fetch("rate")
    assert_same_results(quietly(fit.continue_estimation), small_fit(n_burnin=50))


@pytest.mark.parametrize("when", ["save", "start", "middle"])
def test_running_out_of_room_harms_nothing(path, eager_checkpoints, when):
    small_fit(seed=2).save(path)
    earlier = path.read_bytes()

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    def child():
        at_checkpoint(4, limit) if when == "middle" else limit()
        with pytest.raises(DemographicError, match="Cannot write .*fit.nc") as failure:
            small_fit().save(path) if when == "save" else small_fit(filename=path)
        assert failure.value.errno == errno.EFBIG

    assert exit_code(child) == 0 and path.read_bytes() == earlier
    if when == "middle":
        fit = quietly(load, loading.partial_path(path))
        assert fit.n_iteration and not fit.complete
        assert_same_results(quietly(fit.continue_estimation), small_fit())
    assert os.listdir(path.parent) == ["fit.nc"]


def test_a_run_that_fails_at_once_leaves_nothing(path, monkeypatch):
    monkeypatch.setattr("demest.run.teams._advance", lambda *args: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        small_fit(filename=path)
    assert not os.listdir(path.parent)


def test_a_kill_during_save_leaves_the_earlier_file(path):
    small_fit(seed=2).save(path)
    earlier = path.read_bytes()
    assert exit_code(lambda: (die_in_write(12), small_fit().save(path))) == -signal.SIGKILL
    assert path.read_bytes() == earlier
    small_fit().save(path)
    assert os.listdir(path.parent) == ["fit.nc"]


def test_ctrl_c_keeps_the_draws_on_disk(path, eager_checkpoints):
    def child():
        at_checkpoint(4, lambda: (os.kill(os.getpid(), signal.SIGINT), time.sleep(0.3)))
        assert not small_fit(filename=path).complete

    assert exit_code(child) == 0 and not path.exists()
    fit = quietly(load, path)
    assert_same_results(fit, small_fit(n_sim=fit.n_iteration // 2))
    assert_same_results(quietly(fit.continue_estimation), small_fit())


@pytest.mark.slow
def test_memory_stays_flat_as_the_run_grows(path, monkeypatch):
    monkeypatch.setattr(loading, "SMALL_FILE", 0)
    monkeypatch.setattr(rounds, "BATCH_BYTES", 2**18)
    monkeypatch.setattr(blocks, "BLOCK_CELLS", 2**15)
    monkeypatch.setattr("demlife.schedule.TABLES_PER_BLOCK", 256)
    data = small_data({"age": [*map(str, range(99)), "99+"], "region": list("abcdefghijklmnopqrst")})

    def peak(n_sim):
        tracemalloc.start()
        try:
            fit = small_fit(Model("y ~ Poisson(mean ~ region)"), data, n_sim=n_sim, n_core=1, filename=path)
            fit.rate.summary(), fit.fetch("y").summary(), life_expectancy(fit.rate).summary()
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(2)
    extra_bytes = 2 * 300 * 2000 * 8
    assert peak(400) - peak(100) < 0.15 * extra_bytes
