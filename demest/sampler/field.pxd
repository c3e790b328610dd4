from demest.sampler.structure cimport Structure


cdef struct Sparse:
    # A matrix by rows, as scipy keeps it.
    Py_ssize_t n_row
    const int* start
    const int* column
    const double* value


cdef struct Factor:
    # P = L D L', with nodes in their order of elimination. An array of numbers has one for each series at each place.
    Py_ssize_t n_node, n_series
    const int* entry_start   # the lower triangle of P, by columns
    const int* entry_row
    const int* start         # the same for L D, where each column starts with its pivot
    const int* row
    const int* update_start  # for each column, the earlier ones that alter it, with the place of its row in each,
    const int* update_column
    const int* update_place
    const int* update_fused  # and whether this one and the next three have the same rows from there down
    double* prior            # of each entry, for all series
    double* information
    double* scale            # of each node, for all series
    double* columns
    double* inverse          # 1 / pivot
    double* work


cdef class Field(Structure):
    cdef Factor factor
    cdef Sparse loading, gather, pairs
    cdef Py_ssize_t n_node, n_entry, n_component
    cdef int damp
    cdef const int* order
    cdef const int* scale_of  # by node, in the order of `latent`
    cdef const int* component
    cdef const double* polynomial
    cdef double log_determinant
    cdef double* seen_precision
    cdef double* seen_scales
    cdef double* pull
    cdef double* spread
    cdef double* weight
    cdef double* coupling
    cdef double* running
    cdef double* x

    cdef void refresh(self) noexcept nogil
    cdef void factorise(self) noexcept nogil
    cdef bint is_root(self, Py_ssize_t j) noexcept nogil
