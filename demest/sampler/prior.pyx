"""A term's effects from its prior alone, which is its posterior given no data."""

from cpython.pycapsule cimport PyCapsule_GetPointer

from demest.sampler.part cimport Step
from demest.sampler.term cimport Term
from demest.sampler.variates cimport bitgen_t


def draw_effects(Term term, rng):
    """Draw the structure and errors, given the scales, coefficients and mixing variances that the term holds."""
    cdef Step step = Step(<bitgen_t*> PyCapsule_GetPointer(rng.bit_generator.capsule, "BitGenerator"), 0, False)
    cdef Py_ssize_t j
    term.scales.derive()
    if term.regression is not None:
        term.set_offset()
    for j in range(term.size):
        term.precision[j] = term.linear[j] = 0
    term.observe()
    term.draw(&step)
