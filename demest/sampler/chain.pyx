"""Runs a sampler without the GIL, and copies out its draws."""

from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.string cimport memcpy

from demest.sampler.part cimport Part, Sampler, Step, address
from demest.sampler.variates cimport bitgen_t

import numpy as np


cdef class Chain(Part):
    """See `demest.plan.plan.Chain`. `records` maps each stored variable to a contiguous view of the sampler's arrays."""

    cdef readonly Sampler sampler
    cdef readonly dict records
    cdef object bit_generator
    cdef Step step
    cdef double* n_tuned  # -1 until a start is found

    def __init__(self, Sampler sampler, dict records, seed):
        self.sampler, self.records = sampler, records
        self.parts.append(sampler)
        self.bit_generator = np.random.SFC64(seed)
        self.step = Step(<bitgen_t*> PyCapsule_GetPointer(self.bit_generator.capsule, "BitGenerator"), 0, False)
        self.n_tuned = self.keep("n_tuned", -1)

    def burn(self, Py_ssize_t n, Py_ssize_t n_burnin):
        with nogil:
            if self.n_tuned[0] < 0:
                self.sampler.start(&self.step)
                self.n_tuned[0] = 0
            for _ in range(n):
                # Running means then rest on about the last third of the iterations so far.
                self.step.rate = 4 / (self.n_tuned[0] + 10)
                self.sampler.iterate(&self.step)
                self.n_tuned[0] += 1
            self.step.rate = 0

    def skip(self, Py_ssize_t n):
        self.burn(0, 0)
        with nogil:
            for _ in range(n):
                self.sampler.iterate(&self.step)

    def draw(self, out):
        self.burn(0, 0)
        sources, targets = [self.records[path] for path in out], list(out.values())
        cdef Py_ssize_t n_draw = len(targets[0]), n_record = len(targets), row, i
        for source, target in zip(sources, targets):
            if target.dtype != np.float64 or not target.flags.writeable or target.size != n_draw * source.size:
                raise ValueError("draws need writable float64 arrays of their own size, with equally many rows")
        table = np.array(
            [(<size_t> address(source), <size_t> address(target), source.nbytes)
             for source, target in zip(sources, targets)], dtype=np.uintp,
        )
        cdef const size_t* copy = <size_t*> address(table)
        with nogil:
            for row in range(n_draw):
                self.sampler.iterate(&self.step)
                self.sampler.prepare_draw(&self.step)
                for i in range(n_record):
                    memcpy(<char*> copy[3 * i + 1] + row * copy[3 * i + 2], <char*> copy[3 * i], copy[3 * i + 2])

    def get_state(self):
        generator = self.bit_generator.state
        words = [*generator["state"]["state"], generator["has_uint32"], generator["uinteger"]]
        state = {name: array.copy() for name, array in self.walk() if array.size}
        return {**state, "bit_generator": np.array(words, dtype=np.uint64)}

    def set_state(self, state):
        arrays = {name: array for name, array in self.walk() if array.size}
        if set(state) != {*arrays, "bit_generator"} or any(np.size(state[k]) != a.size for k, a in arrays.items()):
            raise ValueError("this state belongs to another sampler")
        for name, array in arrays.items():
            array[:] = state[name]
        words = np.array(state["bit_generator"], dtype=np.uint64)
        self.bit_generator.state = {
            "bit_generator": "SFC64", "state": {"state": words[:4]}, "has_uint32": int(words[4]),
            "uinteger": int(words[5]),
        }
