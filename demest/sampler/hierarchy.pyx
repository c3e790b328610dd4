"""One iteration of a hierarchical model: its terms, block by block, and then its cells."""

from demest.sampler.block cimport Block
from demest.sampler.part cimport Step
from demest.sampler.term cimport Term

cdef enum:
    N_SETTLING = 20


cdef class Hierarchy(Sampler):
    """The cells numbered in `structural_zeros` have no data, and their parameter is stored as 0."""

    def __init__(self, Cells cells, terms, blocks, structural_zeros=()):
        self.structural_zeros, self.n_structural = self.hold_index(structural_zeros), len(structural_zeros)
        self.cells, self.terms, self.blocks = cells, tuple(terms), tuple(blocks)
        self.parts += [cells, *terms, *blocks]
        self.term_pointers, self.n_term = self.hold_objects(terms), len(terms)
        self.block_pointers, self.n_block = self.hold_objects(blocks), len(blocks)

    cdef void start(self, Step* step) noexcept nogil:
        """From scattered scales, sample the surrogate while its anchors chase the draws: a noisy Newton's method."""
        cdef Step settling = Step(step.rng, 0.5, True)
        cdef int i
        for i in range(self.n_term):
            (<Term> self.term_pointers[i]).scales.scatter(step)
        self.cells.noise.scatter(step)
        if self.cells.likelihood.scales is not None:
            self.cells.likelihood.scales.scatter(step)
        self.cells.expand()
        for i in range(N_SETTLING):
            Hierarchy.iterate(self, &settling)

    cdef void iterate(self, Step* step) noexcept nogil:
        cdef void** blocks = self.block_pointers
        cdef int i
        if self.n_block:
            (<Block> blocks[0]).update(None, step)
            for i in range(1, self.n_block):
                (<Block> blocks[i]).update((<Block> blocks[i - 1]).table.margin, step)
            (<Block> blocks[self.n_block - 1]).table.margin.apply()
        for i in range(self.n_term):
            (<Term> self.term_pointers[i]).update_mixing(step)
        self.cells.update(step)

    cdef void prepare_draw(self, Step* step) noexcept nogil:
        cdef Py_ssize_t i
        self.cells.prepare_draw(step)
        for i in range(self.n_structural):
            self.cells.stored[self.structural_zeros[i]] = 0
