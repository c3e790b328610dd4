"""Reading results from a file."""

from __future__ import annotations

import json
import os
import struct
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path as FilePath
from typing import Any

import numpy as np

from dembase.dimension import Dimension
from dembase.errors import DemographicError, warn
from demest.plan.plan import Path
from demest.results.checkpoint import unpack
from demest.results.disk import DiskRows, Handle, file_path, naming_file
from demest.results.fit import Fit
from demest.results.inputs import Decoder, Functions
from demest.results.pooled import PooledFit
from demest.results.results import Results
from demest.results.rows import Joined, Rows, reordered
from demest.results.saving import FORMAT, OWN_GROUP, Places, lineage_of

PARTIAL = ".partial"
# A file smaller than this is read at once, and is then no longer needed.
SMALL_FILE = 2**24
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def load(path: str | os.PathLike[str], *, fun: Functions = None) -> Any:
    """The fit or forecast in a file from `save` or `filename=`. The draws of a large one are read as they are needed.

    If a run to this path stopped before it made the file, the result is its last checkpoint, which
    `continue_estimation()` finishes. Functions are not saved, so to continue a model with an `AgFun` benchmark, pass
    its function as `fun`; for several, pass a dict by the models' left-hand names. Loading runs no code from the file.
    """
    path = file_path("path", path)
    unfinished = partial_path(path)
    if os.path.exists(unfinished) and os.path.exists(path):
        warn(f"A later run to {path} is unfinished. This is the earlier result; load {unfinished} for the later one.")
    elif os.path.exists(unfinished):
        path = unfinished
    results = ResultsFile(path).results(fun)
    if isinstance(results, Fit) and not results.complete:
        warn(
            f"The run in {path} is incomplete, with {results._run.n_draw:,} of {results._run.n_wanted:,} draws of each "
            "chain. Finish it with fit = fit.continue_estimation()."
        )
    return results


def partial_path(path: FilePath) -> FilePath:
    """Where a run to this path is kept until it is complete."""
    return path.with_name(path.name + PARTIAL)


class ResultsFile:
    """An open file, with its manifest and its last whole checkpoint."""

    def __init__(self, path: FilePath) -> None:
        import h5py

        self.path = path
        with naming_file("read", path):
            self._handle = Handle(path)
            start = self._handle.file.read(len(_HDF5_SIGNATURE))
        if not _HDF5_SIGNATURE.startswith(start):
            raise self._foreign()
        # Through our own handle, HDF5 neither locks the file nor answers from a cache of an earlier opening.
        with self._naming_damage(), h5py.File(self._handle.file, "r") as file:
            self._check_format(file.attrs.get("demest_format"), file.attrs.get("inference_library_version"))
            own = file[OWN_GROUP]
            self.manifest = json.loads(own["demest_manifest"][:].tobytes())
            self._arrays = np.split(own["demest_inputs"][:], np.cumsum(self.manifest["array_sizes"], dtype=int))
            self._stamp = own["demest_stamp"][:].tobytes(), own["demest_stamp"].id.get_offset()
            whole = [found for slot in own["demest_checkpoint"] if (found := unpack(slot.tobytes()))]
            if not whole:
                raise ValueError("it has no whole checkpoint")
            self.checkpoint = max(whole, key=lambda checkpoint: checkpoint.serial)
            if (
                lineage_of(self.manifest["members"], self.checkpoint.runs, self._arrays[:-1])
                != self.manifest["lineage"]
            ):
                raise ValueError("its model or data have been altered")
            entries = self.manifest["variables"]
            datasets = {entry["place"]: file[entry["place"]] for entry in entries}
            offsets = {place: x.id.get_offset() for place, x in datasets.items()}
            offsets[own["demest_checkpoint"].name] = own["demest_checkpoint"].id.get_offset()
            self.places = Places(entries, offsets, file["posterior/draw"].size, own["demest_checkpoint"].shape[1])
            n_chain = sum(member["n_chain"] for member in self.manifest["members"])
            small = os.fstat(self._handle.file.fileno()).st_size < SMALL_FILE
            self._stored: dict[Path, tuple[tuple[Dimension, ...], Rows]] = {}
            for entry, layout in zip(entries, self.places.layouts, strict=True):
                dataset = datasets[entry["place"]]
                if dataset.shape != (n_chain, self.places.n_draw, *map(len, layout)):
                    raise ValueError(f"{entry['place']} has the shape {dataset.shape}")
                if entry["stored"]:
                    self._stored[tuple(entry["path"])] = layout, self._rows(dataset, small)
        if small:
            self._handle.close()

    def results(self, fun: Functions) -> Any:
        """What the file holds."""
        with self._naming_damage():
            decoder, members, first_chain = Decoder(self._arrays, fun), [], 0
            records = self.manifest["members"]
            inputs = [decoder.decode(record["inputs"]) for record in records]
            decoder.check_functions()
            for number, record in enumerate(records):
                if record["kind"] not in Results._kinds:
                    raise DemographicError(
                        f"It holds a `{record['kind']}`, which this version lacks.", "Upgrade demest."
                    )
                cls: Any = Results._kinds[record["kind"]]
                plan, chains = cls._plan_from(**inputs[number]), range(first_chain, first_chain + record["n_chain"])
                if issubclass(cls, Fit):
                    run = self.checkpoint.runs[number]
                    members.append(cls(plan, self.draws(plan, chains, run.n_draw), run))
                else:
                    draws = self.draws(plan, chains, self.places.n_draw)
                    members.append(cls(plan, draws, n_chain=record["n_chain"], seed=record["seed"]))
                first_chain = chains.stop
        if self.manifest["streamed"]:
            members[0]._filename = str(self.path)
        return PooledFit(members) if self.manifest["pooled"] else members[0]

    def draws(self, plan: Any, chains: range, n_draw: int) -> dict[Path, Rows]:
        """The first draws of these chains, for each of a plan's variables that the file has with the same labels."""
        draws, room = {}, self.places.n_draw
        for variable in plan.variables:
            layout, rows = self._stored.get(variable.path, ((), None))
            if rows is None or _labels(layout) != _labels(variable.dimensions):
                if variable.role in ("cells", "counts", "effects") and variable.path != ("y",):
                    raise DemographicError(
                        f"It lacks {'/'.join(variable.path)!r} in the form that this version of demest needs.",
                        f"It was saved by version {self.manifest['version']}.",
                    )
                continue
            if len(chains) * n_draw < len(rows):
                pieces = Joined([(rows, chain * room, chain * room + n_draw) for chain in chains])
                rows = pieces[:] if isinstance(rows, np.ndarray) else pieces
            draws[variable.path] = reordered(rows, layout, variable.dimensions)
        return draws

    def _rows(self, dataset: Any, small: bool) -> Rows:
        shape, offset = (dataset.shape[0] * dataset.shape[1], *dataset.shape[2:]), dataset.id.get_offset()
        # Another program may have compressed the file, and then only HDF5 can read it.
        if small or offset is None or self._stamp[1] is None or dataset.dtype != np.dtype("<f8"):
            return np.asarray(dataset[:], dtype=float).reshape(shape)
        return DiskRows(self._handle, offset, shape, self._stamp)

    def _check_format(self, found: Any, version: Any) -> None:
        if found is None:
            raise self._foreign()
        if (number := int(np.ravel(found)[0])) > FORMAT:
            raise DemographicError(
                f"It has format {number}, from a newer demest ({version}), and this one reads up to format {FORMAT}.",
                "Upgrade demest.",
            )

    def _foreign(self) -> DemographicError:
        self._handle.close()
        return DemographicError(f"{self.path} is not a file of demest results.", "Those come from save() or filename=.")

    @contextmanager
    def _naming_damage(self) -> Iterator[None]:
        try:
            yield
        except DemographicError as error:
            if str(self.path) in str(error):
                raise
            raise DemographicError(f"Cannot open {self.path}.", *error.args) from None
        except (OSError, LookupError, ValueError, TypeError, RuntimeError, OverflowError, struct.error) as error:
            raise DemographicError(
                f"{self.path} is truncated or damaged.",
                f"{type(error).__name__}: {error}",
                "Copy it again from its source, or fit the model again.",
            ) from error


def _labels(dimensions: tuple[Dimension, ...]) -> Mapping[str, tuple[str, ...]]:
    return {dimension.name: dimension.labels for dimension in dimensions}
