"""Mapping a function over an optional executor, so that a lost worker loses no result."""

from __future__ import annotations

import threading
import uuid
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, wait
from contextvars import ContextVar
from typing import Any, TypeVar

from dembase.errors import DemographicError, warn
from demest.run.progress import progress_bar

Item = TypeVar("Item")
Result = TypeVar("Result")

_ATTEMPTS = 4
# Dask's errors are matched by name, since it is optional.
_LOSSES = ("KilledWorker", "CommClosedError", "FutureCancelledError")

# Within a task, Ctrl-C must stop the whole job, and not hand the task an incomplete fit.
within_task: ContextVar[bool] = ContextVar("within_task", default=False)


def map_tasks(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    *,
    executor: Any = None,
    progress: bool | None = False,
    label: str = "Running",
    stop: threading.Event | None = None,
) -> list[Result]:
    """`[function(item) for item in items]`, on the executor if there is one.

    Work lost with a worker is submitted again, so the function must depend only on its item, seed included, and both
    must pickle. An error that the function raises is raised here. Setting `stop` abandons the work with CancelledError.
    """
    executor, items = checked_executor(executor), list(items)
    results: dict[int, Result] = {}
    with progress_bar(len(items), progress, label) as show:
        if executor is not None:
            try:
                _gather(executor, function, items, results, show, stop or threading.Event())
            except BrokenExecutor as error:
                if stop is not None:
                    raise
                warn_broken(error)
        for i, item in enumerate(items):
            if i not in results:
                results[i] = _task(function, item)
                show(len(results))
    return [results[i] for i in range(len(items))]


def warn_broken(error: BaseException) -> None:
    """Say that an executor can take no more work."""
    warn(f"The executor has failed ({type(error).__name__}), so the remaining work runs in this process.")


def checked_executor(executor: Any) -> Any:
    """A concurrent.futures executor or None. A Dask client stands for its executor."""
    if isinstance(executor, type) or not (executor is None or callable(getattr(executor, "submit", None))):
        raise DemographicError(
            f"`executor` must be a concurrent.futures executor, not {executor!r}.",
            "Pass ProcessPoolExecutor(), say, or a Dask client's get_executor().",
        )
    return executor.get_executor() if hasattr(executor, "get_executor") else executor


def _task(function: Callable[[Item], Result], item: Item, attempt: str = "") -> Result:
    """`attempt` makes each submission distinct, since Dask would answer a repeat with the first one's failure."""
    token = within_task.set(True)
    try:
        return function(item)
    finally:
        within_task.reset(token)


def _gather(
    executor: Any,
    function: Callable[[Item], Result],
    items: list[Item],
    results: dict[int, Result],
    show: Callable[[int], None],
    stop: threading.Event,
) -> None:
    pending: dict[Future[Result], tuple[int, int]] = {}

    def submit(i: int, attempt: int) -> None:
        pending[executor.submit(_task, function, items[i], uuid.uuid4().hex)] = i, attempt

    try:
        for i in range(len(items)):
            submit(i, 1)
        while pending:
            if stop.is_set():
                raise CancelledError
            wait(pending, timeout=0.1, return_when=FIRST_COMPLETED)
            for future in [future for future in pending if future.done()]:
                i, attempt = pending.pop(future)
                try:
                    results[i] = future.result()
                except Exception as error:
                    if not isinstance(error, CancelledError | ConnectionError) and type(error).__name__ not in _LOSSES:
                        raise
                    if attempt == _ATTEMPTS:
                        error.add_note(f"The task was lost {attempt} times. Its workers may be short of memory.")
                        raise
                    submit(i, attempt + 1)
            show(len(results))
    finally:
        for future in pending:
            future.cancel()
