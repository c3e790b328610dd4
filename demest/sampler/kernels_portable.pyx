"""The kernels for any processor."""

include "kernel_loops.pxi"
