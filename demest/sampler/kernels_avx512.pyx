"""The kernels for x86-64 processors with AVX-512. Importing this on any other is fatal."""

include "kernel_loops.pxi"
