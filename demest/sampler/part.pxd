from demest.sampler.variates cimport bitgen_t


cdef struct Step:
    # What every update is told about the iteration that it is part of.
    bitgen_t* rng
    double rate     # the weight of this iteration in running means; 0 after burn-in, which freezes all tuning
    bint settling   # while a start is being found, proposals are accepted unseen


cdef void* address(object array) except? NULL


cdef class Part:
    cdef readonly dict state
    cdef readonly list parts
    cdef list held

    cdef double* keep(self, str name, object values) except NULL
    cdef double* scratch(self, Py_ssize_t n) except NULL
    cdef const double* hold(self, object values) except NULL
    cdef const int* hold_index(self, object values) except NULL
    cdef void** hold_objects(self, object objects) except NULL


cdef class Sampler(Part):
    cdef void start(self, Step* step) noexcept nogil
    cdef void iterate(self, Step* step) noexcept nogil
    cdef void prepare_draw(self, Step* step) noexcept nogil
