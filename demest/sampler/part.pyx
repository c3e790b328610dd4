"""The base of everything in a sampler: it owns the arrays behind the pointers, and knows which ones are state."""

from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBuffer_Release, PyObject_GetBuffer

from itertools import count

import numpy as np

cdef object allocations = count()


cdef void* address(object array) except? NULL:
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS)
    cdef void* first = view.buf
    PyBuffer_Release(&view)
    return first


cdef object aligned_zeros(Py_ssize_t n):
    """Each array gets whole cache lines, so chains share none, and long ones start at staggered places in a page."""
    cdef Py_ssize_t stagger = 40 * (next(allocations) % 12) if n > 4096 else 0
    room = np.zeros(n + stagger + 16)
    cdef Py_ssize_t first = stagger + (64 - <size_t> address(room) % 64) // 8
    return room[first:first + n]


cdef class Part:
    """`state` holds every array that lasts from one iteration to the next, and `parts` the objects that have more."""

    def __cinit__(self):
        self.state, self.parts, self.held = {}, [], []

    cdef double* keep(self, str name, object values) except NULL:
        self.state[name] = array = aligned_zeros(np.size(values))
        array[:] = np.ravel(values)
        return <double*> address(array)

    cdef double* scratch(self, Py_ssize_t n) except NULL:
        self.held.append(aligned_zeros(n))
        return <double*> address(self.held[len(self.held) - 1])

    cdef const double* hold(self, object values) except NULL:
        """Read-only data, which chains share."""
        array = np.ascontiguousarray(values, dtype=float)
        self.held.append(array)
        return <double*> address(array)

    cdef const int* hold_index(self, object values) except NULL:
        array = np.ascontiguousarray(values, dtype=np.intc)
        self.held.append(array)
        return <int*> address(array)

    cdef void** hold_objects(self, object objects) except NULL:
        """A list that can be read without the GIL."""
        objects = tuple(objects)
        cdef void** pointers = <void**> self.scratch(len(objects))
        cdef Py_ssize_t i
        for i, item in enumerate(objects):
            pointers[i] = <void*> item
        self.held.append(objects)
        return pointers

    def walk(self, prefix=""):
        """Each array of state, here and below, under a name that gives its place."""
        for name, array in self.state.items():
            yield prefix + name, array
        for i, part in enumerate(self.parts):
            yield from part.walk(f"{prefix}{i}.")


cdef class Sampler(Part):
    """Something that a chain can run."""

    cdef void start(self, Step* step) noexcept nogil:
        """Find a random state that has positive density."""

    cdef void iterate(self, Step* step) noexcept nogil:
        """Update everything once."""

    cdef void prepare_draw(self, Step* step) noexcept nogil:
        """Fill in whatever is stored with a draw but not needed for sampling."""
