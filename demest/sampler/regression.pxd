from demest.sampler.part cimport Part, Step


cdef class Regression(Part):
    cdef readonly int n
    cdef Py_ssize_t size
    cdef const double* columns  # [coefficient, element]
    cdef const double* mean
    cdef const double* scale
    cdef const double* df
    cdef double* coef
    cdef double* variance
    cdef double* information    # n by n, and the gradient at `coef`: the caller fills both before `draw`
    cdef double* gradient

    cdef void draw(self, Step* step, double reach) noexcept nogil
    cdef void update_variances(self, Step* step) noexcept nogil
    cdef void add_to(self, double* out) noexcept nogil
