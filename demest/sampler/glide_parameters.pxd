from demest.sampler.cells cimport Cells
from demest.sampler.glide_surfaces cimport Surface
from demest.sampler.part cimport Part, Step
from demest.sampler.term cimport Term


cdef class Coordinates(Part):
    cdef Py_ssize_t n
    cdef double* position
    cdef double* momentum
    cdef double* force
    cdef double* mass
    cdef Py_ssize_t n_stiff
    cdef double* stiffness
    cdef double* squares

    cdef void allocate(self, Py_ssize_t n, Py_ssize_t n_stiff, double stiffness)
    cdef void launch(self, Step* step) noexcept nogil
    cdef void advance(self, double kick, double drift) noexcept nogil
    cdef double energy(self) noexcept nogil
    cdef void begin(self) noexcept nogil
    cdef void place(self) noexcept nogil
    cdef void pull(self) noexcept nogil
    cdef double log_density(self) noexcept nogil
    cdef void end(self, bint accepted) noexcept nogil
    cdef void learn(self, double rate, double n_pull) noexcept nogil


cdef class Table(Part):
    cdef Surface surface
    cdef Py_ssize_t n
    cdef const int* of_point
    cdef double* change
    cdef double* slope

    cdef void clear(self) noexcept nogil
    cdef void add_to_points(self) noexcept nogil
    cdef void sum_slopes(self) noexcept nogil


cdef class Effects(Part):
    cdef Table table
    cdef Cells cells
    cdef Term term
    cdef const int* of_cell
    cdef const int* of_entry
    cdef double* change
    cdef double* slope

    cdef void add_to_table(self) noexcept nogil
    cdef void sum_slopes(self) noexcept nogil
    cdef void add_to_cells(self) noexcept nogil
    cdef void add_to_errors(self) noexcept nogil
