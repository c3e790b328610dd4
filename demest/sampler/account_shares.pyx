"""A pool's ins as a multinomial share of its outs, written so that the sampler of Poisson models can be reused.

Give each pool's ins a common factor with a flat prior on its log, and let M be their expected total. Integrating the
factor out of M times the Poisson densities leaves exactly the multinomial. M is a sum over the cells, so it is
replaced by the expected count of one of them, chosen at random. That cell in effect has one more arrival, a phantom,
as m Poisson(y; m) = (y + 1) Poisson(y + 1; m).
"""

from libc.math cimport exp, log

from demest.sampler.factor cimport Point
from demest.sampler.followers cimport Follower, GammaFollower, PoissonFollower
from demest.sampler.kernel_types cimport Span
from demest.sampler.part cimport Part, Step
from demest.sampler.variates cimport uniform

import numpy as np


cdef class Phantoms(Part):
    """`pool` is that of each of a model's points, and `at` is 1 at one point of each pool."""

    cdef Py_ssize_t n_pool
    cdef const int* first
    cdef const int* members
    cdef double* at
    cdef double* weight

    def __init__(self, pool):
        _, firsts, sizes = np.unique(pool, return_index=True, return_counts=True)
        self.n_pool, self.first = len(sizes), self.hold_index(np.cumsum([0, *sizes]))
        self.members, self.weight = self.hold_index(np.argsort(pool, kind="stable")), self.scratch(len(pool))
        self.at = self.keep("at", np.isin(np.arange(len(pool)), firsts))

    cdef void add_to_data(self, Follower model) noexcept nogil:
        cdef double* y = model.hierarchy.cells.likelihood.y
        cdef Py_ssize_t i
        for i in range(model.n):
            y[model.position[i]] += self.at[i]

    cdef void redraw(self, Follower model, double shape, Step* step) noexcept nogil:
        """Each phantom goes to a cell in proportion to its expected count. `shape` is 0 without gamma variation."""
        cdef Span* cells = &model.hierarchy.cells.all
        cdef double* y = model.hierarchy.cells.likelihood.y
        cdef const double* size = model.hierarchy.cells.likelihood.size
        cdef Py_ssize_t pool, k, cell
        cdef double total, expected
        for pool in range(self.n_pool):
            total = 0
            for k in range(self.first[pool], self.first[pool + 1]):
                cell = model.position[self.members[k]]
                y[cell] -= self.at[self.members[k]]
                self.at[self.members[k]] = 0
                expected = size[cell] * exp(cells.anchor[cell] + cells.value[cell])
                self.weight[k] = expected * (shape + y[cell]) / (shape + expected) if shape else expected
                total += self.weight[k]
            total, k = total * uniform(step.rng), self.first[pool]
            while k < self.first[pool + 1] - 1 and total > self.weight[k]:
                total, k = total - self.weight[k], k + 1
            self.at[self.members[k]] = 1
        self.add_to_data(model)


cdef inline void remove_phantom(Point* point, double count) noexcept nogil:
    point.count = count
    point.density += log(count + 1)
    point.slope_count += 1 / (count + 1)


cdef class SharedPoisson(PoissonFollower):
    cdef Phantoms phantoms

    def __init__(self, pool, *arguments):
        super().__init__(*arguments)
        self.phantoms = Phantoms(pool)
        self.phantom = self.phantoms.at
        self.parts.append(self.phantoms)

    cdef void evaluate(self, Py_ssize_t i, Point* point, double count, double size) noexcept nogil:
        point.count += self.phantom[i]
        PoissonFollower.evaluate(self, i, point, count + self.phantom[i], size)
        if self.phantom[i]:
            remove_phantom(point, count)

    cdef void store(self, const Point* points) noexcept nogil:
        PoissonFollower.store(self, points)
        self.phantoms.add_to_data(self)

    cdef void iterate(self, Step* step) noexcept nogil:
        self.phantoms.redraw(self, 0, step)
        PoissonFollower.iterate(self, step)


cdef class SharedGamma(GammaFollower):
    cdef Phantoms phantoms

    def __init__(self, pool, *arguments):
        super().__init__(*arguments)
        self.phantoms = Phantoms(pool)
        self.phantom = self.phantoms.at
        self.parts.append(self.phantoms)

    cdef void evaluate(self, Py_ssize_t i, Point* point, double count, double size) noexcept nogil:
        point.count += self.phantom[i]
        GammaFollower.evaluate(self, i, point, count + self.phantom[i], size)
        if self.phantom[i]:
            remove_phantom(point, count)

    cdef void store(self, const Point* points) noexcept nogil:
        GammaFollower.store(self, points)
        self.phantoms.add_to_data(self)

    cdef void iterate(self, Step* step) noexcept nogil:
        self.phantoms.redraw(self, self.hierarchy.cells.likelihood.scales.value[0], step)
        GammaFollower.iterate(self, step)
