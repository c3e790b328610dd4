from demest.sampler.link cimport Link
from demest.sampler.part cimport Part, Step
from demest.sampler.variates cimport uniform


cdef class CountMove(Part):
    cdef Link link

    cdef void run(self, Step* step) noexcept nogil


# To stretch a count, a move adds a fraction from -1/2 to 1/2, stretches the sum, and rounds. The fraction has the
# density 1 + slope * fraction, which smooths out the steps of the counts' own density if that is its slope too.
# Otherwise the rounding errors of thousands of cells would sink the move.
cdef inline double fraction_density(double slope, double fraction) noexcept nogil:
    return 1 + (-1.5 if slope < -1.5 else 1.5 if slope > 1.5 else slope) * fraction


cdef inline double draw_fraction(double slope, Step* step) noexcept nogil:
    """Reflecting a uniform draw now and then gives it the slope."""
    cdef double fraction = uniform(step.rng) - 0.5
    return fraction if uniform(step.rng) < fraction_density(slope, fraction) else -fraction
