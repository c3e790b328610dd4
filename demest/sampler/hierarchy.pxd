from demest.sampler.cells cimport Cells
from demest.sampler.part cimport Sampler


cdef class Hierarchy(Sampler):
    cdef readonly Cells cells
    cdef readonly tuple terms, blocks
    cdef int n_term, n_block
    cdef void** term_pointers
    cdef void** block_pointers
    cdef const int* structural_zeros
    cdef Py_ssize_t n_structural
