"""Moving all chains forward by one round: on threads here, or on an executor's workers."""

from __future__ import annotations

import os
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

from dembase.errors import DemographicError
from demest.plan.plan import Chain, Plan, Variable
from demest.run.executors import map_tasks
from demest.run.settings import Run, State
from demest.run.stores import Batch, Store, empty_batch


def after(run: Run, n: int) -> Run:
    """The point `n` iterations further on."""
    n_burn = min(n, run.n_burnin - run.burned)
    return replace(run, burned=run.burned + n_burn, simulated=run.simulated + n - n_burn, states=())


def resumed_chain(plan: Plan, run: Run, number: int, state: State | None) -> Chain:
    """A chain at its start, or in this state."""
    chain = plan.chain(run.chain_seed(number))
    if state is not None:
        chain.set_state(state)
    return chain


def can_resume(plan: Plan, run: Run) -> bool:
    """Whether this sampler can carry on from the point that a run has reached."""
    if not run.states:
        return not run.burned and not run.simulated
    try:
        resumed_chain(plan, run, 0, run.states[0])
    except DemographicError:
        raise
    except ValueError:
        return False
    return True


def _advance(chain: Chain, start: Run, end: Run, batch: Batch) -> None:
    chain.burn(end.burned - start.burned, start.n_burnin)
    if start.n_thin == 1:
        if end.n_draw > start.n_draw:
            chain.draw(batch)
        return
    done = start.simulated
    for row in range(end.n_draw - start.n_draw):
        due = (start.n_draw + row + 1) * start.n_thin
        chain.skip(due - 1 - done)
        chain.draw({path: array[row : row + 1] for path, array in batch.items()})
        done = due
    chain.skip(end.simulated - done)


class Threads:
    """Chains that stay in this process. A round is short, since it cannot be abandoned."""

    round_seconds = 0.3

    def __init__(self, plan: Plan, run: Run, store: Store, n_core: int | None) -> None:
        self._store, self._pool = store, ThreadPoolExecutor(min(n_core or _usable_cores(), run.n_chain), "demest")
        states: Sequence[State | None] = list(run.states) or [None] * run.n_chain
        self._chains = list(self._pool.map(partial(resumed_chain, plan, run), range(run.n_chain), states))

    def advance(self, start: Run, end: Run) -> None:
        """Take every chain from one point to the next, and store its draws."""

        def work(number: int) -> None:
            batch = self._store.room(number, start.n_draw, end.n_draw)
            _advance(self._chains[number], start, end, batch)
            if end.n_draw > start.n_draw:
                self._store.put(number, start.n_draw, batch)

        list(self._pool.map(work, range(start.n_chain)))

    def states(self) -> Sequence[State]:
        """The state of each chain after the last whole round."""
        return [chain.get_state() for chain in self._chains]

    def close(self) -> None:
        """Wait for the threads to end."""
        self._pool.shutdown(cancel_futures=True)


class Workers:
    """Chains whose states travel with each task, so that any worker can take or repeat any round."""

    round_seconds = 10.0

    def __init__(self, plan: Plan, run: Run, store: Store, executor: Any, stop: threading.Event) -> None:
        self._plan, self._store, self._executor, self._stop, self._states = plan, store, executor, stop, run.states

    def advance(self, start: Run, end: Run) -> None:
        """Take every chain from one point to the next, and store its draws."""
        work = partial(_remote_round, self._plan, self._store.variables, replace(start, states=()), end)
        chains = enumerate(self._states or [None] * start.n_chain)
        results = map_tasks(work, chains, executor=self._executor, stop=self._stop)
        if end.n_draw > start.n_draw:
            for number, (_, batch) in enumerate(results):
                self._store.put(number, start.n_draw, batch)
        self._states = [state for state, _ in results]

    def states(self) -> Sequence[State]:
        """The state of each chain after the last whole round."""
        return self._states

    def close(self) -> None:
        """Nothing to do: the executor is the caller's."""


def _remote_round(
    plan: Plan, variables: Sequence[Variable], start: Run, end: Run, task: tuple[int, State | None]
) -> tuple[State, Batch]:
    chain, batch = resumed_chain(plan, start, *task), empty_batch(variables, end.n_draw - start.n_draw)
    _advance(chain, start, end, batch)
    return chain.get_state(), batch


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
