"""One iteration of a hierarchical model whose cells are tied by subtotals or benchmarks."""

from libc.math cimport isfinite

from demest.sampler.kernels cimport kernels
from demest.sampler.part cimport Sampler, Step, address
from demest.sampler.sweeps cimport Move
from demest.sampler.term cimport Term
from demest.sampler.tie_cells cimport TiedCells

import numpy as np

cdef enum:
    N_SETTLING = 25
    MOST_TRIES = 200


cdef class TiedHierarchy(Sampler):
    """`moves` update the terms. Cell i is stored at `place[i]`, and those in `structural_zeros` are stored as 0."""

    cdef readonly TiedCells cells
    cdef readonly object parameters
    cdef readonly bint lost  # whether the chain is in a state that has no density, and has stopped
    cdef Move noise_move, cell_move
    cdef int n_term, n_move
    cdef void** terms
    cdef void** moves
    cdef const int* place
    cdef const int* structural_zeros
    cdef Py_ssize_t n_structural
    cdef double* stored

    def __init__(self, TiedCells cells, terms, moves, Move noise_move, Move cell_move, place, structural_zeros):
        self.cells, self.noise_move, self.cell_move = cells, noise_move, cell_move
        self.parts += [cells, *terms, *dict.fromkeys(moves), noise_move, cell_move]
        self.terms, self.n_term = self.hold_objects(terms), len(terms)
        self.moves, self.n_move = self.hold_objects(moves), len(moves)
        self.structural_zeros, self.n_structural = self.hold_index(structural_zeros), len(structural_zeros)
        self.place, self.parameters = self.hold_index(place), np.zeros(cells.n)
        self.stored = <double*> address(self.parameters)

    cdef bint has_density(self) noexcept nogil:
        return isfinite(kernels().sum(self.cells.n_lot, self.cells.now.excess))

    cdef void start(self, Step* step) noexcept nogil:
        """From scattered scales, sample the surrogate while its anchors chase the draws: a noisy Newton's method."""
        cdef Step settling = Step(step.rng, 0.5, True)
        cdef int i
        for i in range(self.n_term):
            (<Term> self.terms[i]).scales.scatter(step)
        self.cells.noise.scatter(step)
        if self.cells.likelihood.scales is not None:
            self.cells.likelihood.scales.scatter(step)
        self.cells.usual_variance[0] = self.cells.variance()
        self.cells.expand(&settling)
        for i in range(MOST_TRIES):
            TiedHierarchy.iterate(self, &settling)
            if i + 1 >= N_SETTLING:
                self.cells.evaluate(&self.cells.now, self.cells.n)
                if self.has_density():
                    return
                self.cells.forget_bends()
        self.lost = True

    cdef void iterate(self, Step* step) noexcept nogil:
        cdef int i
        if self.lost:
            return
        for i in range(self.n_move):
            (<Move> self.moves[i]).run(step)
        for i in range(self.n_term):
            (<Term> self.terms[i]).update_mixing(step)
        self.noise_move.run(step)
        if step.rate > 0:
            self.cells.learn(step)
        self.cell_move.run(step)
        self.lost = not (step.settling or self.has_density())

    cdef void prepare_draw(self, Step* step) noexcept nogil:
        cdef Py_ssize_t i
        self.cells.set_eta()
        self.cells.to_theta(0, self.cells.n)
        for i in range(self.cells.n):
            self.stored[self.place[i]] = self.cells.theta[i]
        for i in range(self.n_structural):
            self.stored[self.structural_zeros[i]] = 0
