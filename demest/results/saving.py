"""Writing results to a file. docs/files.md describes the format."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from dembase.dimension import Dimension
from dembase.errors import DemographicError
from demest.plan.plan import Path, Variable
from demest.results.checkpoint import Checkpoint, pack
from demest.results.disk import Handle, draft, file_path, naming_file
from demest.results.export import library_attributes, names_for, package_version
from demest.results.fit import Fit
from demest.results.inputs import Encoder
from demest.results.pooled import PooledFit
from demest.results.results import Results, shown_dimensions
from demest.results.rows import reordered
from demest.results.skeleton import Skeleton
from demest.run.settings import Run
from demest.run.stores import Batch, batches, size_text

FORMAT = 1
OWN_GROUP = "demest"
UNTOUCHED = "Any earlier file of that name is untouched."


def save(results: Results, path: Any) -> None:
    """See `Results.save`."""
    results._require_draws()
    path, contents = file_path("path", path), Contents(results)
    checkpoint = pack(Checkpoint(0, [member._run for member in contents.members if isinstance(member, Fit)]))
    skeleton, places = contents.lay_out(results.n_iteration // results.n_chain, 1, len(checkpoint))
    with naming_file("write", path, f"It needs {size_text(skeleton.size)}.", UNTOUCHED), draft(path) as handle:
        skeleton.copy_to(handle)
        writer = Writer(handle, results._plan, contents.variables, places)
        for batch in batches(results._draws, results.n_chain):
            writer.put(*batch)
        writer.commit(checkpoint, 0)
        handle.rename(path)
        handle.close()


def lineage_of(records: Sequence[Any], runs: Sequence[Run], arrays: Sequence[np.ndarray]) -> str:
    """A digest of the inputs, seeds and settings other than `n_sim`. It is also their checksum, so it cannot change."""
    digest = hashlib.sha256(json.dumps([records, [(run.n_burnin, run.n_thin) for run in runs]]).encode())
    for array in arrays:
        digest.update(array.data)
    return digest.hexdigest()


class Contents:
    """All that a file says of some results but their draws and checkpoints."""

    def __init__(self, results: Results) -> None:
        self._results, self._encoder = results, Encoder()
        self.members: Sequence[Results] = results._members if isinstance(results, PooledFit) else [results]
        if Results._kinds.get(getattr(self.members[0], "_kind", "")) is not type(self.members[0]):
            raise DemographicError(f"A {type(self.members[0]).__name__} cannot be kept in a file.")
        self.variables = [variable for variable in results._plan.variables if variable.path in results._draws]
        self._records = [
            {
                "kind": member._kind,
                "inputs": self._encoder.encode(member._inputs(member._plan)),
                "n_chain": member.n_chain,
                "seed": member.seed,
            }
            for member in self.members
        ]

    @property
    def lacks_function(self) -> bool:
        """Whether the model has a user's function, which neither the file nor `lineage` can tell from another."""
        return self._encoder.lacks_function

    @cached_property
    def lineage(self) -> str:
        """A digest that is the same for all runs of one problem that differ only in length."""
        runs = [member._run for member in self.members if isinstance(member, Fit)]
        return lineage_of(self._records, runs, self._encoder.arrays)

    def lay_out(self, n_draw: int, n_slot: int, slot_size: int, *, streamed: bool = False) -> tuple[Skeleton, Places]:
        """A file with room for `n_draw` draws of each chain, and for checkpoints."""
        results, names = self._results, names_for(self._results)
        skeleton = Skeleton(names, results.n_chain, n_draw, {"demest_format": FORMAT, **library_attributes()})
        for group, arrays in results._data_groups().items():
            for path, x in arrays.items():
                skeleton.add_cells(group, names.variable(path), x.dimensions, x.to_numpy())
        entries = []

        def reserve(group: str, path: Path, dimensions: Sequence[Dimension], stored: bool) -> None:
            place = skeleton.reserve_draws(group, names.variable(path), dimensions)
            layout = [dimension.to_dict() for dimension in dimensions]
            entries.append({"path": list(path), "place": place, "dimensions": layout, "stored": stored})

        for path, quantity in results._quantities.items():
            reserve("posterior", path, quantity.dimensions, quantity.role != "effects")
        for variable in self.variables:
            if variable.role in ("effects", "internal"):
                reserve(OWN_GROUP, variable.path, shown_dimensions(results._plan, variable), True)
        sizes = [len(array) for array in self._encoder.arrays]
        manifest = {
            "version": package_version(),
            "lineage": self.lineage,
            "streamed": streamed,
            "pooled": isinstance(results, PooledFit),
            "members": self._records,
            "array_sizes": sizes,
            "variables": entries,
        }
        text = json.dumps(manifest, allow_nan=False).encode()
        skeleton.add_vector(OWN_GROUP, "demest_manifest", np.frombuffer(text, dtype=np.uint8))
        skeleton.add_vector(OWN_GROUP, "demest_inputs", np.concatenate([*self._encoder.arrays, [0.0]]))
        skeleton.add_vector(OWN_GROUP, "demest_stamp", np.frombuffer(os.urandom(16), dtype=np.uint8))
        skeleton.reserve_bytes(OWN_GROUP, "demest_checkpoint", n_slot, slot_size)
        return skeleton, Places(entries, skeleton.close(), n_draw, slot_size)


class Places:
    """Where a file keeps each variable and its checkpoints."""

    def __init__(self, entries: Sequence[Any], offsets: Mapping[str, int], n_draw: int, slot_size: int) -> None:
        self.entries, self.offsets, self.n_draw, self.slot_size = entries, offsets, n_draw, slot_size
        self.layouts = [tuple(map(Dimension.from_dict, entry["dimensions"])) for entry in entries]


class Writer:
    """Writes draws and checkpoints into the room that a file's structure left for them."""

    def __init__(self, handle: Handle, plan: Any, variables: Sequence[Variable], places: Places) -> None:
        self._handle, self._plan, self.variables, self._places = handle, plan, variables, places
        self._stored = {variable.path: variable.dimensions for variable in variables}

    def put(self, chain: int, start: int, batch: Batch) -> None:
        """Write some of a chain's draws, as sampled and as shown."""
        places, shown = self._places, Results(self._plan, batch, n_chain=1, seed=0)._quantities
        for entry, layout in zip(places.entries, places.layouts, strict=True):
            path = tuple(entry["path"])
            rows = reordered(batch[path], self._stored[path], layout) if entry["stored"] else shown[path].rows()
            offset = places.offsets[entry["place"]] + 8 * (chain * places.n_draw + start) * prod(rows.shape[1:])
            self._handle.write(np.ascontiguousarray(rows[:], dtype="<f8"), offset)

    def commit(self, checkpoint: bytes, slot: int) -> None:
        """Write a checkpoint, once the draws that it counts are safely on disk."""
        if len(checkpoint) > self._places.slot_size:
            raise RuntimeError("the state of a chain has outgrown its room in the file")
        self._handle.sync()
        offset = self._places.offsets[f"/{OWN_GROUP}/demest_checkpoint"]
        self._handle.write(checkpoint, offset + slot * self._places.slot_size)
        self._handle.sync()
