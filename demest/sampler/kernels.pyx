"""Chooses the kernels for this processor. Setting DEMEST_KERNELS to another of `available` overrides the choice."""

from cpython.pycapsule cimport PyCapsule_GetPointer

from demest.sampler.part cimport address

import os
from importlib import import_module

import numpy as np

cdef extern from *:
    """
    #if defined(__x86_64__) && defined(__GNUC__) && defined(DEMEST_X86_KERNELS)
    #define HAS_AVX2 (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
    #define HAS_AVX512 (HAS_AVX2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") \\
                        && __builtin_cpu_supports("avx512vl"))
    #else
    #define HAS_AVX2 0
    #define HAS_AVX512 0
    #endif
    """
    const bint HAS_AVX2, HAS_AVX512

available = tuple([name for name, ok in [("avx512", HAS_AVX512), ("avx2", HAS_AVX2), ("portable", True)] if ok])
chosen = os.environ["DEMEST_KERNELS"] if os.environ.get("DEMEST_KERNELS") in available else available[0]


cdef const Kernels* load(str name) except NULL:
    return <const Kernels*> PyCapsule_GetPointer(import_module(f"demest.sampler.kernels_{name}").capsule, b"Kernels")


cdef const Kernels* table = load(chosen)


cdef const Kernels* kernels() noexcept nogil:
    return table


def elementwise(str path, str function, x):
    """Apply one path's "exp" or "log", so that each can be compared with libm."""
    cdef const Kernels* loops = load(path)
    x = np.ascontiguousarray(x, dtype=float)
    out = np.empty_like(x)
    (loops.exp if function == "exp" else loops.log)(x.size, <double*> address(x), <double*> address(out))
    return out
