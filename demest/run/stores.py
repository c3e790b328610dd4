"""Where a run puts its draws, and whether they will fit in memory."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from math import prod
from pathlib import Path as FilePath
from typing import Protocol

import numpy as np

from dembase.errors import DemographicError
from demest.plan.plan import Path, Variable
from demest.results.rows import Rows, row_blocks
from demest.run.settings import Run

Batch = Mapping[Path, np.ndarray]
BATCH_BYTES = 2**23


class Store(Protocol):
    """Room for the draws of a run. Different chains may use it at once."""

    variables: Sequence[Variable]
    in_memory: bool

    def room(self, chain: int, start: int, stop: int) -> Batch:
        """Arrays for a chain to fill with these of its draws."""

    def put(self, chain: int, start: int, batch: Batch) -> None:
        """Keep a chain's draws, whether or not they are in the arrays from `room`."""


class MemoryStore:
    """One array for each variable, which the chains fill in place and the fit then reads."""

    in_memory = True

    def __init__(self, variables: Sequence[Variable], run: Run) -> None:
        self.variables, self._n = variables, run.n_wanted
        self._arrays = empty_batch(variables, run.n_chain * self._n)

    def room(self, chain: int, start: int, stop: int) -> Batch:
        return {path: array[chain * self._n + start : chain * self._n + stop] for path, array in self._arrays.items()}

    def put(self, chain: int, start: int, batch: Batch) -> None:
        for path, drawn in batch.items():
            if drawn.base is not self._arrays[path]:
                self._arrays[path][chain * self._n + start :][: len(drawn)] = drawn

    def draws(self, run: Run) -> dict[Path, Rows]:
        """The draws, chain after chain. Those of an unfinished run are moved up to close the gaps."""
        if run.n_draw < self._n:
            for array in self._arrays.values():
                for chain in range(1, run.n_chain):
                    for rows in row_blocks(0, run.n_draw, array[0].size):
                        array[chain * run.n_draw :][rows] = array[chain * self._n :][rows]
        return {path: array[: run.n_chain * run.n_draw] for path, array in self._arrays.items()}


def empty_batch(variables: Sequence[Variable], n: int) -> dict[Path, np.ndarray]:
    """Room for `n` draws."""
    return {variable.path: np.empty((n, *variable.shape)) for variable in variables}


def bytes_per_draw(variables: Sequence[Variable]) -> int:
    """The size of one draw of one chain."""
    return 8 * sum(prod(variable.shape) for variable in variables)


def batches(draws: Mapping[Path, Rows], n_chain: int) -> Iterator[tuple[int, int, Batch]]:
    """Existing draws in pieces of bounded size, as the arguments of `Store.put`."""
    n = len(next(iter(draws.values()))) // n_chain
    for chain in range(n_chain):
        for rows in row_blocks(chain * n, (chain + 1) * n, sum(prod(x.shape[1:]) for x in draws.values())):
            yield chain, rows.start - chain * n, {path: x[rows] for path, x in draws.items()}


def check_memory(run: Run, draw_bytes: int, chain_bytes: int, *, in_memory: bool) -> None:
    """Refuse a run that needs more memory than is free."""
    free, working = available_memory(), run.n_chain * chain_bytes
    stored = run.n_chain * (run.n_wanted * draw_bytes if in_memory else max(draw_bytes, BATCH_BYTES))
    if stored + working <= free:
        return
    fixes = ["Use fewer chains, a smaller table, or a machine with more memory."]
    if in_memory and working < free:
        fixes = ["Pass filename= to keep the draws on disk."]
        if (n_fit := int(0.8 * (free - working)) // (run.n_chain * draw_bytes)) > 0:
            fixes.append(f"Or keep at most {n_fit:,} draws of each chain, with a lower `n_sim` or a higher `n_thin`.")
    raise DemographicError(
        f"This run needs {size_text(stored + working)} of memory, and {size_text(free)} is free.",
        f"Its {run.n_chain * run.n_wanted:,} draws take {size_text(draw_bytes)} each, "
        f"and its chains {size_text(working)} of work space.",
        *fixes,
    )


def size_text(n_byte: float) -> str:
    """A size such as "1.5 GB"."""
    power = min(4, max(0, (len(str(int(n_byte))) - 1) // 3))
    return f"{n_byte / 1000**power:,.{1 if power else 0}f} {('bytes', 'kB', 'MB', 'GB', 'TB')[power]}"


def available_memory() -> int:
    """The bytes that this process can still take: the least that the machine, its container and its limits allow."""
    import psutil

    process = psutil.Process()
    used = process.memory_info()
    free = [psutil.virtual_memory().available, *(limit - used.rss for limit in _container_limits())]
    if hasattr(process, "rlimit") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
        free.append(limit - used.vms)
    return max(0, min(free))


def _container_limits() -> Iterator[int]:
    """The limits of this process's Linux control groups, as containers and batch schedulers set them."""
    try:
        lines = FilePath("/proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controller, group = line.split(":", 2)
        if controller in ("", "memory"):
            name = "memory.limit_in_bytes" if controller else "memory.max"
            folder = FilePath(group.lstrip("/"))
            for level in (folder, *folder.parents):
                try:
                    yield int(FilePath("/sys/fs/cgroup", controller, level, name).read_text())
                except (OSError, ValueError):
                    continue  # absent, or "max"
