from demest.sampler.link cimport Link
from demest.sampler.part cimport Part, Step


cdef struct Entry:
    # What one unit of a cycle adds to an arc, an exposure or a point.
    int index, amount


cdef struct Law:
    # The prior of a log rate, as a function of z = log rate - mean: linear z - square z^2 - linear exp(z).
    double linear, square
    double cushion       # a rate is in proportion to its count plus this; 0 if rates do not follow their counts
    double lower, upper
    const double* phantom
    Py_ssize_t first_point


cdef struct Arc:
    double count, density, slope, curvature, lift  # these change; `lift` is log(count + cushion)
    double lower, upper, phantom
    double share, log_share, gap, drag             # the rate is share * (count + cushion), and z is gap + lift
    int exposure, law


cdef struct Exposure:
    double sixths, value, log, inverse
    double events, rate                            # totals over the arcs that are at risk from it


cdef class Tally(Part):
    cdef Link link
    cdef double slope, curvature, least, most
    cdef Py_ssize_t n_exposure, n_law
    cdef double unit, log_unit, floor
    cdef Law* laws
    cdef Arc* arcs
    cdef Exposure* exposures
    cdef Arc* old_arcs
    cdef Exposure* old_exposures
    cdef const int* factor
    cdef const int* point
    cdef const int* is_gamma
    cdef const int* is_size

    cdef void load(self, Step* step) noexcept nogil
    cdef void close(self) noexcept nogil
    cdef void stage(self, const Entry* points, const Entry* end, double times) noexcept nogil
    cdef void measure(self, const Entry* arcs, const Entry* exposures, const Entry* end) noexcept nogil
    cdef double apply(self, const Entry* arcs, const Entry* exposures, const Entry* end, double times) noexcept nogil
    cdef void undo(self, const Entry* arcs, const Entry* exposures, const Entry* end) noexcept nogil
