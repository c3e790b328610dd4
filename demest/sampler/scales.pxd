from demest.sampler.part cimport Part, Step

cpdef enum Law:
    FIXED = 0
    HALF_T = 1     # a = degrees of freedom, b = scale
    POWER = 2      # density proportional to value^a: flat on a standard deviation (0) or on a variance (1)
    BETA = 3       # shapes a and b, stretched over (lower, upper)
    SHRINKAGE = 4  # density proportional to (a + value)^-2


cdef class Scales(Part):
    cdef readonly int n, n_free
    cdef double* value
    cdef const int* law
    cdef const int* free
    cdef const double* a
    cdef const double* b
    cdef const double* lower
    cdef const double* upper
    cdef double* all_reach  # the sum of `reach` over the slicers that update these scales

    cdef double log_prior(self, int i, double value) noexcept nogil
    cdef void scatter(self, Step* step) noexcept nogil
    cdef void derive(self) noexcept nogil


cdef class Target(Part):
    cdef double log_marginal(self) noexcept nogil


cdef class Slicer(Part):
    cdef Scales scales
    cdef int rounds
    cdef bint shares_work
    cdef double* width
    cdef double* offset
    cdef double* jump
    cdef double* reach

    cdef void update(self, Target target, Step* step) noexcept nogil
    cdef double update_one(self, int i, Target target, double current, Step* step) noexcept nogil
    cdef void learn(self, Step* step, bint accepted) noexcept nogil
