from demest.sampler.factor cimport Factor
from demest.sampler.hierarchy cimport Hierarchy


cdef class Follower(Factor):
    cdef readonly Hierarchy hierarchy
    cdef const int* position  # of each cell in the hierarchy's arrays
    cdef double floor, lower, upper
    cdef double noise         # as the points know it
