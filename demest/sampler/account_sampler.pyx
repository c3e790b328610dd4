"""One iteration for an account: people are sent around cycles of its network, and then its models are updated."""

from demest.sampler.link cimport Link
from demest.sampler.part cimport Sampler, Step
from demest.sampler.variates cimport uniform

cdef enum:
    N_SETTLING = 3


cdef class AccountSampler(Sampler):
    """`cycles` is a compressed sparse matrix with a row of changes to the counts for each cycle."""

    cdef readonly Link link
    cdef Py_ssize_t n_cycle
    cdef const int* first
    cdef const int* arc
    cdef const int* amount
    cdef const double* chance

    def __init__(self, Link link, cycles, chance):
        self.link, self.n_cycle, self.chance = link, len(chance), self.hold(chance)
        self.parts.append(link)
        self.first, self.arc = self.hold_index(cycles.indptr), self.hold_index(cycles.indices)
        self.amount = self.hold_index(cycles.data)

    cdef void sweep(self, Step* step) noexcept nogil:
        cdef Py_ssize_t cycle, k
        self.link.open()
        for cycle in range(self.n_cycle):
            if self.chance[cycle] >= 1 or uniform(step.rng) < self.chance[cycle]:
                for k in range(self.first[cycle], self.first[cycle + 1]):
                    self.link.add(self.arc[k], self.amount[k])
                self.link.slide(step)
        self.link.close()

    cdef void start(self, Step* step) noexcept nogil:
        """The first account puts each cohort's whole discrepancy in a few cells, so it is spread before models settle."""
        self.link.start(step)
        for _ in range(N_SETTLING):
            self.sweep(step)

    cdef void iterate(self, Step* step) noexcept nogil:
        self.sweep(step)
        self.link.update_models(step)

    cdef void prepare_draw(self, Step* step) noexcept nogil:
        self.link.prepare_draw(step)
