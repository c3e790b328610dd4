from demest.sampler.part cimport Part


cdef class Aggregates(Part):
    cdef readonly Py_ssize_t n_group
    cdef readonly object error   # what stopped a user's function, if anything did
    cdef bint failed
    cdef const int* start        # group j has the cells from start[j] up to start[j + 1]
    cdef const double* weights

    # `theta` and `out` begin at the group's first cell.
    cdef double value(self, Py_ssize_t j, const double* theta) noexcept nogil
    cdef void gradient(self, Py_ssize_t j, double* theta, double* out, long n_earlier) noexcept nogil


cdef inline double dot(Py_ssize_t n, const double* x, const double* y) noexcept nogil:
    """In four sums, since a compiler may not reorder additions."""
    cdef double a = 0, b = 0, c = 0, d = 0
    cdef Py_ssize_t i, whole = n - n % 4
    for i in range(0, whole, 4):
        a += x[i] * y[i]
        b += x[i + 1] * y[i + 1]
        c += x[i + 2] * y[i + 2]
        d += x[i + 3] * y[i + 3]
    for i in range(whole, n):
        a += x[i] * y[i]
    return (a + b) + (c + d)
