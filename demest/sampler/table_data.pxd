from libc.string cimport memset

from demest.sampler.block cimport Table
from demest.sampler.term cimport Term


cdef inline void hand_over(Table table, Term term, const int* index) noexcept nogil:
    # Give a term its pseudo-data. `index` holds its element for each of the table's.
    cdef double* precision = term.precision
    cdef double* linear = term.linear
    cdef Py_ssize_t i
    memset(precision, 0, term.size * sizeof(double))
    memset(linear, 0, term.size * sizeof(double))
    for i in range(table.size):
        precision[index[i]] += table.precision[i]
        linear[index[i]] += table.gradient[i] - table.precision[i] * table.trial[i]
    for i in range(term.size):
        linear[i] += precision[i] * term.effect[i]
    term.observe()
