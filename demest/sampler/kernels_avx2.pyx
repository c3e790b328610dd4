"""The kernels for x86-64 processors with AVX2 and FMA. Importing this on any other is fatal."""

include "kernel_loops.pxi"
