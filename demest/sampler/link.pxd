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
    cdef bint thorough             # evaluate even the staged points that do not change, until `commit` or `discard`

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


cdef inline bint is_idle(Link link, const Change* change) noexcept nogil:
    return change.count == 0 and change.size == 0 and change.mean == 0 and not link.thorough


cdef inline const Point* point_at(Link link, Py_ssize_t j, bint proposed) noexcept nogil:
    """A point as it stands or, if `proposed`, as `log_ratio` last found it."""
    cdef int k = link.change_at[j] - 1 if proposed else -1
    return link.points + j if k < 0 or is_idle(link, link.changes + k) else link.trials + k


cdef inline double cell_slope(Link link, Py_ssize_t cell, bint proposed) noexcept nogil:
    cdef const Point* point
    cdef double total = 0
    cdef Py_ssize_t k
    for k in range(link.row_start[cell], link.row_start[cell + 1]):
        point = point_at(link, link.column[k] >> 1, proposed)
        total += link.weight[k] * (point.slope_size if link.column[k] & 1 else point.slope_count)
    return total
