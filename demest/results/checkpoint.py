"""The point that a run has reached, as bytes that show whether they were written whole.

The bytes are a SHA-256 digest of the rest; the length of a JSON header and that of the words, as little-endian 64-bit
integers; the header; and the 64-bit words of the chains' states, in the order that the header lists them.
"""

from __future__ import annotations

import hashlib
import json
import struct
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from demest.plan.plan import STATE_VERSION
from demest.run.settings import Run

_FIELDS = ("n_burnin", "n_sim", "n_chain", "n_thin", "seed", "burned", "simulated", "restart")
_LENGTHS = struct.Struct("<QQ")
_DIGEST_SIZE = 32


class Checkpoint(NamedTuple):
    """`serial` counts a file's checkpoints. There is a run for each pooled fit, and none for a forecast."""

    serial: int
    runs: Sequence[Run]


def pack(checkpoint: Checkpoint) -> bytes:
    """The bytes of a checkpoint."""
    runs, words = [], []
    for run in checkpoint.runs:
        layouts = []
        for state in run.states:
            arrays = {name: x.astype("<u8" if x.dtype.kind == "u" else "<f8", copy=False) for name, x in state.items()}
            layouts.append([[name, x.dtype.str, x.size] for name, x in arrays.items()])
            words += [x.tobytes() for x in arrays.values()]
        runs.append({name: getattr(run, name) for name in _FIELDS} | {"states": layouts})
    header = json.dumps({"serial": checkpoint.serial, "state_version": STATE_VERSION, "runs": runs}).encode()
    body = b"".join([_LENGTHS.pack(len(header), sum(map(len, words))), header, *words])
    return hashlib.sha256(body).digest() + body


def unpack(slot: bytes) -> Checkpoint | None:
    """The checkpoint at the start of these bytes, if it is whole. The states of another sampler are left out."""
    start = _DIGEST_SIZE + _LENGTHS.size
    n_header, n_words = _LENGTHS.unpack_from(slot, _DIGEST_SIZE)
    if hashlib.sha256(memoryview(slot)[_DIGEST_SIZE : start + n_header + n_words]).digest() != slot[:_DIGEST_SIZE]:
        return None
    header, offset, runs = json.loads(slot[start : start + n_header]), start + n_header, []
    for fields in header["runs"]:
        states: list[dict[str, np.ndarray]] = []
        for layout in fields["states"] if header["state_version"] == STATE_VERSION else ():
            states.append({})
            for name, dtype, size in layout:
                states[-1][name] = np.frombuffer(slot, "<u8" if dtype == "<u8" else "<f8", size, offset)
                offset += 8 * size
        runs.append(Run(**{name: fields[name] for name in _FIELDS}, states=states))
    return Checkpoint(header["serial"], runs)
