"""A start for models with mixtures: simulated annealing, with the scale of the errors as the temperature.

From a cold start, lower terms take up a mixture's pattern before its classes can, and the classes then freeze around
what is left. While the errors are large, elements change class freely, and the classes form gradually.
"""

from libc.math cimport INFINITY, pow

from demest.sampler.hierarchy cimport Hierarchy
from demest.sampler.part cimport Step
from demest.sampler.scales cimport Scales

cdef enum:
    N_COOLING = 600

# The first and last temperatures, as multiples of the size of the pattern.
cdef double HOT = 2, COLD = 0.1


cdef class CooledHierarchy(Hierarchy):
    """The first scale of each of `cooled` is held during the start. `sizes` has the size of its mixture's pattern."""

    cdef void** cooled
    cdef int n_cooled
    cdef const double* sizes
    cdef const int* is_free
    cdef double* before

    def __init__(self, cells, terms, blocks, structural_zeros, cooled, sizes):
        super().__init__(cells, terms, blocks, structural_zeros)
        self.cooled, self.n_cooled, self.sizes = self.hold_objects(cooled), len(cooled), self.hold(sizes)
        self.is_free = self.hold_index([first_is_free(scales) for scales in cooled])
        self.before = self.scratch(len(cooled))

    cdef void hold_scales(self, int sign) noexcept nogil:
        """Hide the scales from those who update them, or with a `sign` of -1 give them back."""
        cdef int i
        for i in range(self.n_cooled):
            skip(<Scales> self.cooled[i], sign * self.is_free[i])

    cdef void start(self, Step* step) noexcept nogil:
        cdef Step cooling = Step(step.rng, 0.05, False)
        cdef double* value
        cdef int i, k
        Hierarchy.start(self, step)
        self.hold_scales(1)
        for i in range(self.n_cooled):
            self.before[i] = (<Scales> self.cooled[i]).value[0]
        for k in range(N_COOLING):
            for i in range(self.n_cooled):
                (<Scales> self.cooled[i]).value[0] = self.sizes[i] * HOT * pow(COLD / HOT, k / (N_COOLING - 1.0))
            self.cells.expand()
            Hierarchy.iterate(self, &cooling)
        self.hold_scales(-1)
        for i in range(self.n_cooled):
            value = (<Scales> self.cooled[i]).value
            if not (self.is_free[i] and (<Scales> self.cooled[i]).log_prior(0, value[0]) > -INFINITY):
                value[0] = self.before[i]
        self.cells.expand()


cdef inline void skip(Scales scales, int n) noexcept nogil:
    scales.free, scales.n_free = scales.free + n, scales.n_free - n


cdef bint first_is_free(Scales scales):
    return scales.n_free > 0 and scales.free[0] == 0
