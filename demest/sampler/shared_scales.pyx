"""Two scales whose prior is on their total, and on the second one's share of its square."""

from libc.math cimport INFINITY, hypot, log, sqrt

from demest.sampler.part cimport Step
from demest.sampler.scales cimport Scales

cdef enum:
    TOTAL = 2
    SHARE = 3


cdef class SharedScales(Scales):
    """The two parts come first, and their `priors` are only placeholders.

    Where both the total and the share are free, it is the parts that are sampled, since the data tell those apart far
    better.
    """

    cdef bint by_parts
    cdef const int* wholes

    def __init__(self, priors):
        super().__init__(priors)
        self.by_parts, self.wholes = self.n_free == 2, self.free
        if self.by_parts:
            self.free = self.hold_index([0, 1])
        self.set_parts()

    cdef void set_parts(self) noexcept nogil:
        self.value[0] = self.value[TOTAL] * sqrt(1 - self.value[SHARE])
        self.value[1] = self.value[TOTAL] * sqrt(self.value[SHARE])

    def share_out(self):
        """Set the parts, after the total and the share were set from outside."""
        self.set_parts()

    cdef void derive(self) noexcept nogil:
        if not self.by_parts:
            self.set_parts()
            return
        self.value[TOTAL] = hypot(self.value[0], self.value[1])
        self.value[SHARE] = (self.value[1] / self.value[TOTAL]) ** 2

    cdef double log_prior(self, int i, double value) noexcept nogil:
        """The Jacobian from parts a and b to the total and the share is 2 a b / total^3."""
        if not self.by_parts:
            return Scales.log_prior(self, i, value)
        if not value > 0:
            return -INFINITY
        cdef double other = self.value[1 - i], total = hypot(value, other)
        cdef double share = ((value if i else other) / total) ** 2
        return (Scales.log_prior(self, TOTAL, total) + Scales.log_prior(self, SHARE, share)
                + log(value * other) - 3 * log(total))

    cdef void scatter(self, Step* step) noexcept nogil:
        cdef const int* sampled = self.free
        cdef bint by_parts = self.by_parts
        self.free, self.by_parts = self.wholes, False
        Scales.scatter(self, step)
        self.free, self.by_parts = sampled, by_parts
