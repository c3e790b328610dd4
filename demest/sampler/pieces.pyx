"""Refreshes long series a piece at a time.

The surrogate's errors add up over a series, so a fresh draw of thousands of areas with few events each is nearly always
refused. Standardised residuals are independent under the surrogate, so any subset of them can be drawn afresh by
itself, and the structure need be conditioned only once for them all. Given the structure, each error is judged alone.
"""

from libc.math cimport exp, fmax, fmin, sqrt
from libc.string cimport memcpy, memset

from demest.sampler.block cimport Table
from demest.sampler.part cimport Step
from demest.sampler.sweeps cimport Move
from demest.sampler.table_data cimport hand_over
from demest.sampler.term cimport Term
from demest.sampler.variates cimport normal

cdef double MOST_PIECES = 16, AIM = 0.6


cdef class Pieces(Move):
    """`index` gives the term's element for each of the table's. Burn-in finds how many pieces it takes."""

    cdef Table table
    cdef Term term
    cdef const int* index
    cdef const int* series
    cdef double* n_piece
    cdef double* before
    cdef double* old_z
    cdef double* verdict

    def __init__(self, Table table, Term term, index):
        self.table, self.term = table, term
        self.index, self.series = self.hold_index(index), self.hold_index(index % term.n_series)
        self.n_piece = self.keep("n_piece", 4.0)
        self.before, self.old_z = self.scratch(term.size), self.scratch(term.n_z)
        self.verdict = self.scratch(term.size)

    cdef void propose(self, const int* group, Py_ssize_t n_group, Step* step) noexcept nogil:
        """Move the term to its `z`, and leave each group's fate in `verdict`."""
        cdef double* trial = self.table.trial
        cdef Py_ssize_t i
        memcpy(self.before, self.term.effect, self.term.size * sizeof(double))
        memset(self.verdict, 0, n_group * sizeof(double))
        self.term.restore(self.term.z)
        for i in range(self.table.size):
            trial[i] += self.term.effect[self.index[i]] - self.before[self.index[i]]
        self.table.judge_groups(group, n_group, self.verdict, step)

    cdef void refresh_errors(self, Step* step) noexcept nogil:
        cdef double* z = self.term.z
        cdef Py_ssize_t j
        for j in range(self.term.size):
            self.old_z[j], z[j] = z[j], normal(step.rng)
        self.propose(self.index, self.term.size, step)
        for j in range(self.term.size):
            if not self.verdict[j]:
                z[j] = self.old_z[j]
        self.term.restore(z)

    cdef Py_ssize_t refresh_piece(self, Py_ssize_t piece, Py_ssize_t n_piece, Step* step) noexcept nogil:
        """Returns the number of series that were accepted."""
        cdef Py_ssize_t n = self.term.n_series, n_accepted = 0, series, i
        cdef double* z = self.term.z
        memcpy(self.old_z, z, self.term.n_z * sizeof(double))
        self.term.save()
        for series in range(n):
            i = self.term.size + piece * n + series
            while i < self.term.n_z:
                z[i] = normal(step.rng)
                i += n_piece * n
        self.propose(self.series, n, step)
        for series in range(n):
            if self.verdict[series]:
                n_accepted += 1
                continue
            self.term.revert_series(series)
            i = self.term.size + piece * n + series
            while i < self.term.n_z:
                z[i] = self.old_z[i]
                i += n_piece * n
        return n_accepted

    cdef void run(self, Step* step) noexcept nogil:
        cdef Py_ssize_t n_piece = <Py_ssize_t> (self.n_piece[0] + 0.5), piece
        cdef double accepted = 0
        if step.settling:
            return
        hand_over(self.table, self.term, self.index)
        self.term.condition(True)
        self.term.standardise()
        if self.term.scales.value[0] > 0:
            self.refresh_errors(step)
        for piece in range(n_piece):
            accepted += self.refresh_piece(piece, n_piece, step)
        accepted /= n_piece * self.term.n_series
        self.n_piece[0] = fmax(1, fmin(MOST_PIECES, self.n_piece[0] * exp(2 * sqrt(step.rate) * (AIM - accepted))))
