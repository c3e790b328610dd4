from demest.sampler.factor cimport Point
from demest.sampler.part cimport Part, Step


cdef struct Change:
    # What one unit of the staged change does to one point.
    int point
    double count, size, mean


cdef class Link(Part):
    cdef readonly Py_ssize_t n, n_point
    cdef readonly tuple factors
    cdef double* counts            # the true counts; read them freely, and write them only between `close` and `open`
    cdef const double* lower
    cdef const double* upper
    cdef double slope, curvature   # of the log density along the staged change, after `measure` or `log_ratio`

    cdef int n_factor
    cdef void** factor_pointers
    cdef const int* first          # each factor's first point, and then the number of points
    cdef const int* owner          # each point's factor
    cdef Point* points
    cdef const double* offset      # [point, (count, size)]
    cdef double* sums
    cdef const int* row_start      # true cell i adds weight[k] of itself to sums[column[k]], for k in its row
    cdef const int* column
    cdef const double* weight

    cdef Py_ssize_t n_staged, n_change
    cdef int* staged
    cdef double* amount
    cdef int* staged_at
    cdef Change* changes
    cdef int* change_at
    cdef Point* trials
    cdef double times

    cdef void start(self, Step* step) noexcept nogil
    cdef void open(self) noexcept nogil
    cdef void close(self) noexcept nogil
    cdef void update_models(self, Step* step) noexcept nogil
    cdef void prepare_draw(self, Step* step) noexcept nogil

    cdef void add(self, Py_ssize_t cell, double amount) noexcept nogil
    cdef void add_to_point(self, Py_ssize_t point, double count, double size, double mean) noexcept nogil
    cdef void measure(self) noexcept nogil
    cdef double log_ratio(self, double times) noexcept nogil
    cdef void commit(self) noexcept nogil
    cdef void discard(self) noexcept nogil
    cdef bint decide(self, Step* step, double log_proposal_ratio) noexcept nogil
    cdef double slide(self, Step* step) noexcept nogil
