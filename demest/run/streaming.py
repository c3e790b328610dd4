"""A run whose draws go straight to disk.

The run fills NAME.partial, which becomes NAME only when it is complete, so no failure can harm an earlier result.
Draws are written into room that holds nothing yet. Checkpoints go to two slots in turn, each after its draws are on
disk, so the older one stands if the newer is cut short.
"""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from functools import partial
from itertools import count
from pathlib import Path as FilePath
from typing import Any

from dembase.errors import DemographicError, warn
from demest.plan.plan import Path, Plan, Variable
from demest.results.checkpoint import Checkpoint, pack
from demest.results.disk import FileError, Handle, claim, draft, file_path, naming_file
from demest.results.export import package_version
from demest.results.fit import Fit
from demest.results.loading import PARTIAL, ResultsFile, partial_path
from demest.results.rows import Rows
from demest.results.saving import UNTOUCHED, Contents, Places, Writer
from demest.run.rounds import Means, run_rounds
from demest.run.settings import Run
from demest.run.stores import Batch, batches, empty_batch, size_text
from demest.run.teams import can_resume

_HEADER_SLACK = 1024


def stream(
    plan: Plan,
    fit_class: Any,
    variables: Sequence[Variable],
    run: Run,
    earlier: Mapping[Path, Rows],
    filename: Any,
    means: Means,
) -> Any:
    """Carry a run to its end or to Ctrl-C, and return a fit that reads from the file."""
    path = file_path("filename", filename)
    if path.name.endswith(PARTIAL):
        raise DemographicError(f"`filename` cannot end in {PARTIAL}, which marks an unfinished run.", f"It is {path}.")
    unfinished, contents = partial_path(path), Contents(fit_class(plan, empty_batch(variables, 0), run))
    with ExitStack() as stack:
        with naming_file("write", path, UNTOUCHED):
            left = stack.enter_context(closing(claim(unfinished))) if os.path.exists(unfinished) else None
        found = _readable(unfinished) if left else None
        if left and found and _is_this_run(found, contents, plan, run):
            handle, places, (serial, (run,)) = left, found.places, found.checkpoint
        else:
            handle, places = _begin(path, plan, contents, run, earlier, left, found)
            stack.callback(handle.close)
            serial = 0
        store = _DiskStore(Writer(handle, plan, variables, places), path, serial)
        try:
            run = run_rounds(plan, run, store, means, store.checkpoint)
        except Exception as error:
            if left is None and store.serial == 0 and not isinstance(error, FileError):
                with suppress(OSError):
                    unfinished.unlink()  # it holds nothing new
            raise
        store.checkpoint(run)
        if not run.n_left:
            with store.naming_file():
                handle.rename(path)
        draws = ResultsFile(handle.path).draws(plan, range(run.n_chain), run.n_draw)
    fit = fit_class(plan, draws, run)
    fit._filename = str(handle.path)
    return fit


class _DiskStore:
    """The `Store` of a streamed run. Its errors say how to carry on."""

    in_memory = False

    def __init__(self, writer: Writer, path: FilePath, serial: int) -> None:
        self._writer, self.serial, self.variables = writer, serial, writer.variables
        resume = f"demest.load({str(partial_path(path))!r}).continue_estimation()"
        advice = f"The last checkpoint is whole. To finish the run, use {resume}."
        self.naming_file = partial(naming_file, "write", path, advice, UNTOUCHED)

    def room(self, chain: int, start: int, stop: int) -> Batch:
        return empty_batch(self.variables, stop - start)

    def put(self, chain: int, start: int, batch: Batch) -> None:
        with self.naming_file():
            self._writer.put(chain, start, batch)

    def checkpoint(self, run: Run) -> None:
        self.serial += 1
        with self.naming_file():
            self._writer.commit(pack(Checkpoint(self.serial, [run])), self.serial % 2)


def own_destination(fit: Fit) -> FilePath:
    """Where a streamed fit carries on: its file's name, provided that no other result has since taken it."""
    path = FilePath(str(fit._filename))
    if path.name.endswith(PARTIAL):
        return path.with_name(path.name.removesuffix(PARTIAL))
    if os.path.exists(path) and not ((found := _readable(path)) and found.manifest["lineage"] == Contents(fit).lineage):
        raise DemographicError(f"{path} no longer holds this fit.", "Pass filename= to say where the longer fit goes.")
    return path


def _readable(path: FilePath) -> ResultsFile | None:
    try:
        return ResultsFile(path)
    except DemographicError:
        return None


def _is_this_run(found: ResultsFile, contents: Contents, plan: Plan, run: Run) -> bool:
    """Whether an unfinished file is this very run, at this point or a later one."""
    if (found.manifest["lineage"], found.manifest["version"]) != (contents.lineage, package_version()):
        return False
    (theirs,), stored = found.checkpoint.runs, {tuple(e["path"]) for e in found.places.entries if e["stored"]}
    return (
        found.manifest["streamed"]
        and (theirs.n_sim, theirs.restart) == (run.n_sim, run.restart)
        and (theirs.n_left == run.n_left if contents.lacks_function else theirs.n_left <= run.n_left)
        and stored == {variable.path for variable in contents.variables}
        and can_resume(plan, theirs)
    )


def _begin(
    path: FilePath,
    plan: Plan,
    contents: Contents,
    run: Run,
    earlier: Mapping[Path, Rows],
    left: Handle | None,
    found: ResultsFile | None,
) -> tuple[Handle, Places]:
    """A new unfinished file, with any earlier draws and a first checkpoint."""
    one_state = pack(Checkpoint(0, [replace(run, states=[plan.chain(run.chain_seed(0)).get_state()])]))
    skeleton, places = contents.lay_out(run.n_wanted, 2, run.n_chain * len(one_state) + _HEADER_SLACK, streamed=True)
    unfinished = partial_path(path)
    with naming_file("write", path, f"It needs {size_text(skeleton.size)}.", UNTOUCHED), draft(path) as handle:
        skeleton.copy_to(handle)
        writer = Writer(handle, plan, contents.variables, places)
        for batch in batches(earlier, run.n_chain) if earlier else ():
            writer.put(*batch)
        writer.commit(pack(Checkpoint(0, [run])), 0)
        if left is None and os.path.exists(unfinished):
            raise DemographicError(f"Another run is writing to {path}.", "Wait for it to end, or choose another name.")
        if left is not None and not _is_superseded(found, contents, run):
            left.rename(_free_name(path))
            warn(f"{unfinished} held another unfinished run, which has been moved to {left.path}.")
        handle.rename(unfinished)
    return handle, places


def _is_superseded(found: ResultsFile | None, contents: Contents, run: Run) -> bool:
    """Whether an unfinished file has no draw that the new one lacks."""
    if found is None or len(found.checkpoint.runs) != 1:
        return False
    n_draw = found.checkpoint.runs[0].n_draw
    return not n_draw or (found.manifest["lineage"] == contents.lineage and n_draw <= run.n_draw)


def _free_name(path: FilePath) -> FilePath:
    names = (path.with_name(f"{path.stem}.{number}{path.suffix}") for number in count(1))
    return next(partial_path(name) for name in names if not (name.exists() or partial_path(name).exists()))
