"""How often each cycle is tried. This is learnt during burn-in and then frozen.

Most cycles pass through some well-measured count, and hardly move. So every arc has a budget of work, which it shares
among its cycles by how far they move for their cost. A stock has one budget for each reach of cycle, as short cycles
are cheap and move far but never shift a whole cohort. Flows that glide give most of their budget to the others.
"""

from libc.math cimport fmax, fmin, sqrt
from libc.string cimport memset

import numpy as np

cdef enum:
    N_REACH = 3
    EVERY = 8  # sweeps

# Work is counted in entries, and a visit costs this many besides its own.
cdef double OVERHEAD = 6
cdef double BUDGET = 10, GIVEN_UP = 0.7
cdef double FEWEST = 0.02


cdef class Effort(Part):
    """`first` and `entries` are those of the sampler. `reach` is 0, 1 or 2 for each cycle."""

    def __init__(self, first, entries, is_stock, reach):
        self.n_cycle, self.n_arc = len(reach), len(is_stock)
        self.first, self.entries = self.hold_index(first), <const Entry*> self.hold_index(entries)
        self.is_stock, self.reach = self.hold_index(is_stock), self.hold_index(reach)
        self.visits, self.n_learnt = self.keep("visits", np.zeros(self.n_cycle)), self.keep("n_learnt", 0)
        self.tried, self.moved = self.keep("tried", np.zeros(self.n_cycle)), self.keep("moved", np.zeros(self.n_cycle))
        self.bids, self.is_gliding = self.scratch(N_REACH * self.n_arc), self.scratch(self.n_arc)
        self.share_out()

    cdef void learn(self) noexcept nogil:
        cdef Py_ssize_t cycle
        self.n_learnt[0] += 1
        if <long long> self.n_learnt[0] % EVERY == 0:
            self.share_out()
            for cycle in range(self.n_cycle):
                self.tried[cycle] *= 0.9
                self.moved[cycle] *= 0.9

    cdef void share_out(self) noexcept nogil:
        cdef Py_ssize_t cycle, k, arc
        cdef double work, budget, n_gliding = 0, n_other = 0
        for arc in range(self.n_arc):
            n_gliding += self.is_gliding[arc]
            n_other += not (self.is_gliding[arc] or self.is_stock[arc])
        cdef double gained = GIVEN_UP * fmin(1, n_gliding / fmax(1, n_other))
        memset(self.bids, 0, N_REACH * self.n_arc * sizeof(double))
        for cycle in range(self.n_cycle):
            # A cycle that has hardly been tried gets the benefit of the doubt.
            self.visits[cycle] = sqrt((self.moved[cycle] + 0.5) / (self.tried[cycle] + 0.5)) / cost(self, cycle)
            for k in range(self.first[3 * cycle], self.first[3 * cycle + 1]):
                arc = self.entries[k].index
                self.bids[N_REACH * arc + self.is_stock[arc] * self.reach[cycle]] += self.visits[cycle]
        for cycle in range(self.n_cycle):
            work = 0
            for k in range(self.first[3 * cycle], self.first[3 * cycle + 1]):
                arc = self.entries[k].index
                budget = 1 if self.is_stock[arc] else 1 - GIVEN_UP if self.is_gliding[arc] else 1 + gained
                work += BUDGET * budget / self.bids[N_REACH * arc + self.is_stock[arc] * self.reach[cycle]]
            self.visits[cycle] = fmin(MOST_VISITS, fmax(FEWEST, work * self.visits[cycle] / cost(self, cycle)))


cdef inline double cost(Effort effort, Py_ssize_t cycle) noexcept nogil:
    return OVERHEAD + effort.first[3 * cycle + 3] - effort.first[3 * cycle]
