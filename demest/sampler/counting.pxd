from demest.sampler.link cimport Link
from demest.sampler.part cimport Part, Step


cdef class CountMove(Part):
    cdef Link link

    cdef void run(self, Step* step) noexcept nogil
