from demest.sampler.kernel_types cimport Kernels

cdef const Kernels* kernels() noexcept nogil
