"""Running chains in rounds on a background thread, while the caller's thread shows progress and hears Ctrl-C.

All chains end each round at the same iteration, so any round's end is a point from which the run can carry on.
"""

from __future__ import annotations

import threading
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError, ThreadPoolExecutor, wait
from dataclasses import dataclass, replace
from typing import Any

from dembase.checks import check_count
from demest.plan.plan import Plan
from demest.run.executors import checked_executor, warn_broken, within_task
from demest.run.progress import progress_bar
from demest.run.settings import Run
from demest.run.stores import BATCH_BYTES, Store, bytes_per_draw
from demest.run.teams import Threads, Workers, after

CHECKPOINT_SECONDS = 1.0
_CHECKPOINT_SHARE = 0.05
_GROWTH = 8


@dataclass(frozen=True)
class Means:
    """How a run is carried out. None of this affects its draws."""

    n_core: int | None = None
    progress: bool | None = None
    executor: Any = None

    def __post_init__(self) -> None:
        if self.n_core is not None:
            check_count("n_core", self.n_core)
        checked_executor(self.executor)


def run_rounds(plan: Plan, run: Run, store: Store, means: Means, checkpoint: Callable[[Run], None] | None) -> Run:
    """Carry a run to its end, or to the end of a round after Ctrl-C, and return the point reached."""
    rounds = _Rounds(plan, run, store, means, checkpoint)
    with progress_bar(run.n_left, means.progress, "Sampling") as show, ThreadPoolExecutor(1, "demest") as background:
        future = None
        try:
            future = background.submit(rounds.run_all)
            while not wait([future], timeout=0.1).done:
                show(run.n_left - rounds.reached.n_left)
            show(run.n_left - rounds.reached.n_left)
        except KeyboardInterrupt:
            if future is None or within_task.get():
                raise
        finally:
            rounds.stop.set()
        reached = future.result()
    if rounds.breakage is not None and not reached.n_left:
        warn_broken(rounds.breakage)
    return reached


class _Rounds:
    def __init__(
        self, plan: Plan, run: Run, store: Store, means: Means, checkpoint: Callable[[Run], None] | None
    ) -> None:
        self._plan, self._store, self._means, self._checkpoint = plan, store, means, checkpoint
        self.reached, self.stop = run, threading.Event()
        self.breakage: BrokenExecutor | None = None

    def run_all(self) -> Run:
        if self._means.executor is not None:
            try:
                return self._run(Workers(self._plan, self.reached, self._store, self._means.executor, self.stop))
            except BrokenExecutor as error:
                self.breakage = error
        return self._run(Threads(self._plan, self.reached, self._store, self._means.n_core))

    def _run(self, team: Threads | Workers) -> Run:
        remote, n, due = isinstance(team, Workers), 1, time.monotonic() + CHECKPOINT_SECONDS
        max_draws = max(1, BATCH_BYTES * (4 if remote else 1) // bytes_per_draw(self._store.variables))
        try:
            while self.reached.n_left and not self.stop.is_set():
                start, began = self.reached, time.monotonic()
                n = min(n, start.n_left)
                if remote or not self._store.in_memory:
                    n = min(n, start.n_burnin - start.burned + max_draws * start.n_thin)
                end = after(start, n)
                team.advance(start, end)
                self.reached = replace(end, states=team.states()) if remote else end
                ended = time.monotonic()
                n = max(1, int(n * min(_GROWTH, team.round_seconds / max(ended - began, 1e-6))))
                if self._checkpoint and ended >= due:
                    self._checkpoint(replace(end, states=team.states()))
                    due = ended + max(CHECKPOINT_SECONDS, (time.monotonic() - ended) / _CHECKPOINT_SHARE)
        except CancelledError:
            if not self.stop.is_set():
                raise
        except KeyboardInterrupt:
            self.stop.set()  # Ctrl-C in a terminal reaches local workers too, and one may report it first
        finally:
            team.close()
        return replace(self.reached, states=team.states())
