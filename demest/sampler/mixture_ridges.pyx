"""Moves of a mixture together with the terms below it, which can stand in for whatever its classes have in common."""

from libc.math cimport exp, expm1, log, sqrt
from libc.string cimport memcpy, memset

from demest.sampler.mixture cimport MixtureMove
from demest.sampler.part cimport Part, Step
from demest.sampler.scales cimport FIXED
from demest.sampler.term cimport Term
from demest.sampler.variates cimport accepts, normal, uniform


cdef class Absorber(Part):
    """A term below the mixture, whose errors undo what they can of a change that is the same at every step."""

    cdef Term term
    cdef const int* index  # its element for each of [middle, series]
    cdef Py_ssize_t n
    cdef double* part

    def __init__(self, Term term, index):
        self.term, self.index, self.n, self.part = term, self.hold_index(index), len(index), self.scratch(term.size)

    cdef void absorb(self, double* left, double* gradient, double* precision) noexcept nogil:
        """Take this term's means out of `left`, and add what its prior makes of losing them."""
        cdef double stiffness
        cdef Py_ssize_t i
        memset(self.part, 0, self.term.size * sizeof(double))
        for i in range(self.n):
            self.part[self.index[i]] += left[i] * self.term.size / self.n
        for i in range(self.n):
            left[i] -= self.part[self.index[i]]
        for i in range(self.term.size):
            stiffness = 1 / (self.term.scales.value[0] * self.term.scales.value[0] * self.term.relative[i])
            gradient[0] += stiffness * self.part[i] * self.term.error[i]
            precision[0] += stiffness * self.part[i] * self.part[i]

    cdef void lower(self, double times) noexcept nogil:
        cdef double* error = self.term.error
        cdef Py_ssize_t i
        for i in range(self.term.size):
            error[i] -= times * self.part[i]
        self.term.assemble()


cdef class MixtureRidges(MixtureMove):
    """`absorbers` go from lower orders to higher."""

    cdef void** absorbers
    cdef Py_ssize_t n_absorber

    def __init__(self, table, term, index, absorbers):
        super().__init__(table, term, index)
        self.absorbers, self.n_absorber = self.hold_objects(absorbers), len(absorbers)

    cdef void run(self, Step* step) noexcept nogil:
        cdef Py_ssize_t first = self.early_class(step)
        if self.mixture.n_dimension == 1:
            self.shear(0, 1, step)
            self.shear(1, 0, step)
            self.shear(first, self.early_class(step), step)
        self.stretch(step)
        if self.mixture.n_dimension:
            self.mixture.sticks.set_weights()
            self.flip(0, 1, -1, step)
            self.flip(0, 1, <Py_ssize_t> (self.mixture.n_dimension * uniform(step.rng)), step)
            self.flip(first, self.early_class(step), -1, step)

    cdef void shear(self, Py_ssize_t first, Py_ssize_t second, Step* step) noexcept nogil:
        """With one middle dimension, move two classes by the same amount, and the terms below by the opposite.

        Write the classes as a1 b1 and a2 b2. Adding t a1 to a2 and t b2 to b1 adds t a1 b2 to both. The data see only
        the difference between them, so without this move a pair of classes would crawl along that ridge.
        """
        cdef Py_ssize_t n = self.term.n_series, n_middle = self.mixture.n_middle, per_step = n * n_middle, i, j
        cdef double* a = self.mixture.latent
        cdef double* b = self.mixture.factors
        cdef const double* classes = self.mixture.classes
        cdef double* common = self.verdict
        cdef double gradient = 0, precision = 0, prior = self.mixture.prior_precision(), t
        if first == second:
            return
        for i in range(n):
            gradient -= prior * a[first * n + i] * a[second * n + i]
            precision += prior * a[first * n + i] * a[first * n + i]
        for i in range(n_middle):
            gradient -= b[i * self.n_class + second] * b[i * self.n_class + first]
            precision += b[i * self.n_class + second] * b[i * self.n_class + second]
        for i in range(per_step):
            common[i] = a[first * n + i % n] * b[i // n * self.n_class + second]
        for j in range(self.term.size):
            self.proposal[j] = common[j % per_step] * (classes[j] == first or classes[j] == second)
        self.measure(&gradient, &precision)
        if not precision > 0:
            return
        t = gradient / precision + normal(step.rng) / sqrt(precision)
        if self.slide(t, step):
            for i in range(n):
                a[second * n + i] += t * a[first * n + i]
            for i in range(n_middle):
                b[i * self.n_class + first] += t * b[i * self.n_class + second]
            self.reassemble()

    cdef void stretch(self, Step* step) noexcept nogil:
        """Multiply the values by 1 + t, with their scale, while the terms below undo the change to their means."""
        cdef Py_ssize_t per_step = self.term.size // self.mixture.n_step, j
        cdef double* common = self.verdict
        cdef double* latent = self.mixture.latent
        cdef double* scale = self.term.scales.value + 1
        cdef double gradient = 0, precision = 0, power = 1 + self.mixture.n_dimension, x = 0, new_x, t
        cdef double density = self.term.scales.log_prior(1, scale[0]), new_density
        if self.term.scales.law[1] == FIXED:
            return
        memset(common, 0, per_step * sizeof(double))
        for j in range(self.term.size):
            self.proposal[j] = self.mixture.value[j]
            common[j % per_step] += self.proposal[j] / self.mixture.n_step
        self.measure(&gradient, &precision)
        for _ in range(12):
            new_x = x + normal(step.rng) * exp(1 - 4 * uniform(step.rng))
            t = expm1(power * new_x)
            new_density = (
                (gradient - 0.5 * precision * t) * t + self.term.scales.log_prior(1, scale[0] * exp(new_x)) + new_x
            )
            if accepts(step.rng, new_density - density):
                x, density = new_x, new_density
        if x != 0 and self.slide(expm1(power * x), step):
            scale[0] *= exp(x)
            for j in range(self.mixture.n_latent):
                latent[j] *= exp(power * x)
            self.reassemble()

    cdef void flip(self, Py_ssize_t first, Py_ssize_t second, Py_ssize_t d, Step* step) noexcept nogil:
        """Two classes trade their elements at one label of middle dimension d, or at one series if d is -1.

        Their factors there change sign, which keeps the difference between the elements. A label that has the two the
        wrong way round fits nearly as well, thanks to the terms below, and has no other way back.
        """
        cdef Py_ssize_t per_step = self.term.size // self.mixture.n_step, j
        cdef Py_ssize_t low = 0 if d < 0 else self.mixture.first_label[d]
        cdef Py_ssize_t high = self.term.n_series if d < 0 else self.mixture.first_label[d + 1]
        cdef Py_ssize_t label = low + <Py_ssize_t> ((high - low) * uniform(step.rng))
        cdef double* common = self.verdict
        cdef double gradient, precision = 0
        if first == second:
            return
        gradient = self.trade(first, second, d, label)
        self.mixture.evaluate(self.proposal)
        memset(common, 0, per_step * sizeof(double))
        for j in range(self.term.size):
            self.proposal[j] -= self.mixture.value[j]
            common[j % per_step] += self.proposal[j] / self.mixture.n_step
        self.measure(&gradient, &precision)
        if accepts(step.rng, gradient - 0.5 * precision) and self.slide(1, step):
            self.reassemble()
        else:
            self.trade(first, second, d, label)

    cdef double trade(self, Py_ssize_t first, Py_ssize_t second, Py_ssize_t d, Py_ssize_t label) noexcept nogil:
        """This is its own inverse. It returns the change in the log weights of the classes."""
        cdef Py_ssize_t n = self.term.n_series, n_middle = self.mixture.n_middle, j, h
        cdef double* classes = self.mixture.classes
        cdef double* factors = self.mixture.latent + label if d < 0 else self.mixture.factors + label * self.n_class
        cdef const double* weights
        cdef double total = 0
        for j in range(self.term.size):
            if classes[j] == first or classes[j] == second:
                if label == (j % n if d < 0 else self.mixture.label[d * n_middle + j // n % n_middle]):
                    h = <Py_ssize_t> classes[j]
                    weights = self.mixture.sticks.weights + j // (n * n_middle) * self.n_class
                    classes[j] = first + second - h
                    total += log(weights[first + second - h] / weights[h])
        factors[first * (n if d < 0 else 1)] *= -1
        factors[second * (n if d < 0 else 1)] *= -1
        self.mixture.set_products()
        return total

    cdef void measure(self, double* gradient, double* precision) noexcept nogil:
        """Add the derivatives along the change of values in `proposal`; its part common to all steps is in `verdict`.

        The terms below undo what they can of that part, and `proposal` is left with the change that the data see.
        """
        cdef Py_ssize_t per_step = self.term.size // self.mixture.n_step, j
        cdef double* left = self.verdict + per_step
        self.begin()
        memcpy(left, self.verdict, per_step * sizeof(double))
        for j in range(self.n_absorber):
            (<Absorber> self.absorbers[j]).absorb(left, gradient, precision)
        for j in range(self.term.size):
            self.proposal[j] += left[j % per_step] - self.verdict[j % per_step]
            gradient[0] += (self.linear[j] - self.precision[j] * self.mixture.value[j]) * self.proposal[j]
            precision[0] += self.precision[j] * self.proposal[j] * self.proposal[j]

    cdef bint slide(self, double t, Step* step) noexcept nogil:
        """Judge t times what was measured. If that is accepted, the caller must alter the factors and `reassemble`."""
        cdef double* error = self.term.error
        cdef double* trial = self.table.trial
        cdef Py_ssize_t i
        for i in range(self.table.size):
            trial[i] += t * self.share[self.index[i]] * self.proposal[self.index[i]]
        cdef bint accepted = accepts(step.rng, self.table.change(step))
        self.table.decide(accepted)
        if accepted:
            for i in range(self.n_absorber):
                (<Absorber> self.absorbers[i]).lower(t)
            for i in range(self.term.size):
                error[i] -= t * (1 - self.share[i]) * self.proposal[i]
        return accepted

    cdef void reassemble(self) noexcept nogil:
        self.mixture.set_products()
        self.mixture.evaluate(self.mixture.value)
        self.term.assemble()
