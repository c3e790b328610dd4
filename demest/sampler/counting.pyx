"""The sampler of true counts: moves of the counts, and then an iteration of each model that sees them."""

from libc.math cimport isnan
from libc.stdint cimport int64_t

from demest.sampler.cmp cimport draw_count
from demest.sampler.followers cimport Follower
from demest.sampler.part cimport Sampler, address
from demest.sampler.variates cimport bitgen_t, uniform

import numpy as np

cdef extern from * nogil:
    """
    #include "numpy/random/distributions.h"
    """
    ctypedef struct binomial_t:
        pass
    int64_t random_poisson(bitgen_t* rng, double mean)
    int64_t random_binomial(bitgen_t* rng, double prob, int64_t n, binomial_t* work)


cdef class CountMove(Part):
    cdef void run(self, Step* step) noexcept nogil:
        """An update of an open link that leaves the joint density alone."""


cdef class Slides(CountMove):
    """Row i of `cells` is a direction in which they are raised and lowered in turn.

    It is tried one iteration in `every[i]`, which is a power of 2. Neighbouring rows take turns.
    """

    cdef Py_ssize_t n, width
    cdef const int* cells
    cdef double* every

    def __init__(self, Link link, cells, every):
        self.link, self.cells = link, self.hold_index(cells)
        self.n, self.width = cells.shape
        self.every = self.keep("every", np.full(self.n, every))

    cdef void run(self, Step* step) noexcept nogil:
        cdef Py_ssize_t turn = <Py_ssize_t> (65536 * uniform(step.rng)), i, k
        for i in range(self.n):
            if (i + turn) & (<Py_ssize_t> self.every[i] - 1) == 0:
                for k in range(self.width):
                    self.link.add(self.cells[i * self.width + k], -1 if k & 1 else 1)
                self.link.slide(step)


cdef class CountSampler(Sampler):
    """The first factor is the system model, and the true counts at `place` are stored.

    Those numbered in `unseen` are in no data set. They are left out of the density, and drawn only to be stored, from
    the system model's cells at `position`, with exposure or trials `size`.
    """

    cdef readonly Link link
    cdef readonly object drawn
    cdef Py_ssize_t n, n_move, n_unseen
    cdef void** moves
    cdef const int* place
    cdef const int* unseen
    cdef const int* position
    cdef const double* size
    cdef const double* parameters
    cdef const double* dispersion  # NULL unless the counts are CMP
    cdef double* stored
    cdef bint binomial
    cdef binomial_t work

    def __init__(self, Link link, moves, place, unseen, position, size, bint binomial):
        self.link, self.n, self.place, self.binomial = link, len(place), self.hold_index(place), binomial
        self.parts += [link, *moves]
        self.moves, self.n_move = self.hold_objects(moves), len(moves)
        self.n_unseen, self.unseen = len(unseen), self.hold_index(unseen)
        self.position, self.size = self.hold_index(position), self.hold(size)
        self.parameters = (<Follower?> link.factors[0]).hierarchy.cells.stored
        dispersion = link.factors[0].hierarchy.cells.likelihood.state.get("dispersion")
        if dispersion is not None:
            self.dispersion = <double*> address(dispersion)
        self.drawn = np.zeros(self.n)
        self.stored = <double*> address(self.drawn)

    cdef void start(self, Step* step) noexcept nogil:
        self.link.start(step)

    cdef void iterate(self, Step* step) noexcept nogil:
        cdef Py_ssize_t i
        self.link.open()
        for i in range(self.n_move):
            (<CountMove> self.moves[i]).run(step)
        self.link.close()
        self.link.update_models(step)

    cdef void prepare_draw(self, Step* step) noexcept nogil:
        cdef Py_ssize_t i
        cdef double theta, count
        self.link.prepare_draw(step)
        for i in range(self.n):
            self.stored[i] = self.link.counts[self.place[i]]
        for i in range(self.n_unseen):
            theta = self.parameters[self.position[i]]
            count = theta * self.size[i]
            if self.binomial and not isnan(count):
                count = random_binomial(step.rng, theta, <int64_t> self.size[i], &self.work)
            elif self.dispersion != NULL:
                count = draw_count(step.rng, count, self.dispersion[self.position[i]])
            elif count < 1e18:
                count = random_poisson(step.rng, count)
            self.stored[self.unseen[i]] = count
