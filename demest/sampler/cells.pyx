"""Each cell's parameter eta ~ N(mu, noise^2), and a Gaussian surrogate for its likelihood.

The surrogate only shapes proposals, which are then accepted on the change in the remainder: true minus surrogate
log-likelihood. Its slope and curvature should be right on average over the posterior, since errors that lean one way
add up, and moves of many cells would fail. So it is expanded at an anchor where the expected count equals its running
mean during burn-in, which makes the curvature right, and is then tilted to make the slope right.
"""

from libc.string cimport memcpy

from demest.sampler.kernels cimport kernels
from demest.sampler.part cimport address
from demest.sampler.variates cimport accepts

import numpy as np

# When data change, an anchor follows the direct estimate half-way in a cell with this much information.
cdef double GUIDE_WEIGHT = 100


cdef class Cells(Target):
    """With `changing`, someone else rewrites the likelihood's data and calls `expand`, and the anchors follow them."""

    def __init__(self, Likelihood likelihood, Scales noise, eta, mu, Py_ssize_t run_length, changing=False):
        self.n, self.run_length, self.changing = likelihood.n, run_length, changing
        self.likelihood, self.noise, self.proposer = likelihood, noise, Leaning(noise, rounds=2)
        self.parts += [likelihood, noise, self.proposer]
        zeros = np.zeros(self.n)
        self.all = Span(self.n, self.keep("value", zeros), self.keep("mean", mu - eta), self.keep("share", zeros),
                        self.keep("weight", zeros), self.keep("slope", zeros), self.keep("tilt", zeros),
                        self.keep("anchor", eta))
        if changing:
            self.usual_eta, self.usual_guide = self.keep("usual_eta", eta), self.keep("usual_guide", zeros)
            self.guide = self.keep("guide", zeros)
        self.parameters = np.zeros(self.n)
        # An update of the noise is finished with before a draw is prepared, so the two share an array.
        self.stored = self.carried = <double*> address(self.parameters)
        for i in range(7):
            self.work[i] = self.scratch(run_length + GENERATORS)

    cdef Span span(self, Py_ssize_t first) noexcept nogil:
        return Span(min(self.run_length, self.n - first), self.all.value + first, self.all.mean + first,
                    self.all.share + first, self.all.weight + first, self.all.slope + first, self.all.tilt + first,
                    self.all.anchor + first)

    cdef double variance(self) noexcept nogil:
        return self.noise.value[0] * self.noise.value[0]

    cdef void remainder(self, Py_ssize_t first, Span* cells, const double* value, double* out) noexcept nogil:
        self.likelihood.remainder(first, cells, value, out)

    cdef void set_shares(self, Py_ssize_t first, Span* cells) noexcept nogil:
        kernels().shares(cells, self.variance())

    cdef void carry(self, Py_ssize_t first, Span* cells, double old_variance, double* out) noexcept nogil:
        kernels().carry(cells, old_variance, self.variance(), out)

    cdef double log_marginal(self) noexcept nogil:
        return kernels().noise_marginal(self.n, self.variance(), self.all.weight, self.carried)

    cdef void refresh(self, Py_ssize_t first, Span* cells, Step* step) noexcept nogil:
        """An independence proposal for each cell, with tails heavier than its posterior's."""
        cdef double** work = self.work
        kernels().uniform(cells.n, self.lanes, work[0])
        kernels().propose(cells, self.variance(), work[0], work[1], work[2], work[3])
        self.remainder(first, cells, cells.value, work[4])
        self.remainder(first, cells, work[1], work[5])
        kernels().uniform(cells.n, self.lanes, work[0])
        kernels().accept(cells, work[1], work[2], work[3], work[0], work[4], work[5])

    cdef void settle(self, Py_ssize_t first, Span* cells, Step* step) noexcept nogil:
        """Draw from the surrogate, unchecked."""
        cdef double** work = self.work
        kernels().uniform(cells.n, self.lanes, work[0])
        kernels().propose(cells, self.variance(), work[0], work[1], work[2], work[3])
        memcpy(cells.value, work[1], cells.n * sizeof(double))

    cdef void learn(self, Py_ssize_t first, Span* cells, Step* step) noexcept nogil:
        """Move the running means, and the surrogate with them. Newton's method overshoots, so steps are limited."""
        cdef double* eta = self.work[0]
        cdef double* slope = self.work[1]
        cdef double* lead = self.work[3]
        cdef double rate = step.rate, move, excess
        cdef Py_ssize_t i
        for i in range(cells.n):
            eta[i], lead[i] = cells.anchor[i] + cells.value[i], 0
        if not step.settling:
            self.likelihood.derivatives(first, cells.n, eta, slope, self.work[2])
            for i in range(cells.n):
                excess = slope[i] - cells.slope[i] + cells.weight[i] * cells.value[i]
                lead[i] = -(excess + cells.tilt[i]) / (cells.weight[i] + 1e-100)
                cells.tilt[i] += rate * excess
        if self.changing:
            for i in range(cells.n):
                self.usual_eta[first + i] += limited(rate * (eta[i] + lead[i] - self.usual_eta[first + i]))
                self.usual_guide[first + i] += rate * (self.guide[first + i] - self.usual_guide[first + i])
        else:
            for i in range(cells.n):
                move = limited(rate * (cells.value[i] + lead[i]))
                cells.anchor[i] += move
                cells.value[i] -= move
                cells.mean[i] -= move
        self.expand_run(first, cells)

    cdef void expand_run(self, Py_ssize_t first, Span* cells) noexcept nogil:
        cdef double* guide = self.guide + first if self.changing else NULL
        cdef double move
        cdef Py_ssize_t i
        if self.changing:
            # For a Poisson cell the guide is log((y + k) / (expected y + k)).
            self.likelihood.derivatives(first, cells.n, self.usual_eta + first, cells.slope, cells.weight)
            for i in range(cells.n):
                move = 1 + cells.slope[i] / (cells.weight[i] + GUIDE_WEIGHT)
                guide[i] = move if move > 0.1 else 0.1
            kernels().log(cells.n, guide, guide)
            for i in range(cells.n):
                move = self.usual_eta[first + i] + guide[i] - self.usual_guide[first + i] - cells.anchor[i]
                cells.anchor[i] += move
                cells.value[i] -= move
                cells.mean[i] -= move
        self.likelihood.derivatives(first, cells.n, cells.anchor, cells.slope, cells.weight)
        kernels().add(cells.n, cells.tilt, cells.slope)
        self.set_shares(first, cells)

    cdef void expand(self) noexcept nogil:
        """Rebuild the surrogate from the data and the running means, and from nothing that it helps to update."""
        cdef Py_ssize_t first = 0
        cdef Span cells
        while first < self.n:
            cells = self.span(first)
            self.expand_run(first, &cells)
            first += cells.n

    cdef bint update_noise(self, Step* step) noexcept nogil:
        """Slice the noise under the surrogate with eta integrated out. If it is accepted, eta is left in `carried`."""
        cdef double old = self.noise.value[0], change = 0
        cdef Py_ssize_t first = 0
        cdef Span cells
        kernels().pulls(&self.all, self.carried)
        self.proposer.propose(self, step)
        while first < self.n and not step.settling:
            cells = self.span(first)
            self.carry(first, &cells, old * old, self.carried + first)
            self.remainder(first, &cells, cells.value, self.work[0])
            self.remainder(first, &cells, self.carried + first, self.work[1])
            change += kernels().sum(cells.n, self.work[1]) - kernels().sum(cells.n, self.work[0])
            first += cells.n
        cdef bint accepted = accepts(step.rng, self.proposer.correct(change))
        if not accepted:
            self.noise.value[0] = old
        self.proposer.learn(step, accepted)
        return accepted

    cdef void update(self, Step* step) noexcept nogil:
        """The likelihood's parameters, the noise, and then each cell."""
        cdef Py_ssize_t first = 0, i
        cdef Span cells
        if self.likelihood.update(&self.all, self.noise, step):
            self.expand()
        cdef bint carried = self.noise.n_free > 0 and self.update_noise(step)
        for i in range(4 * GENERATORS):
            self.lanes[i] = step.rng.next_uint64(step.rng.state)
        while first < self.n:
            cells = self.span(first)
            if carried:
                if not step.settling:
                    memcpy(cells.value, self.carried + first, cells.n * sizeof(double))
                self.set_shares(first, &cells)
            if self.variance() == 0:
                memcpy(cells.value, cells.mean, cells.n * sizeof(double))
            elif step.settling:
                self.settle(first, &cells, step)
            else:
                self.refresh(first, &cells, step)
            if step.rate > 0:
                self.learn(first, &cells, step)
            first += cells.n

    cdef void prepare_draw(self, Step* step) noexcept nogil:
        cdef Py_ssize_t first = 0
        cdef Span cells
        while first < self.n:
            cells = self.span(first)
            memcpy(self.work[0], cells.anchor, cells.n * sizeof(double))
            kernels().add(cells.n, cells.value, self.work[0])
            self.likelihood.parameter(first, cells.n, self.work[0], self.stored + first, step)
            first += cells.n


cdef inline double limited(double move) noexcept nogil:
    return 1 if move > 1 else (-1 if move < -1 else move)
