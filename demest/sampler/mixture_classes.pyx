"""Updates of what a mixture is conditioned on: its classes, their weights, and the factors of its middle dimensions."""

from libc.math cimport INFINITY, fmax, log, sqrt
from libc.string cimport memcpy, memset

from demest.sampler.block cimport Table
from demest.sampler.kernels cimport kernels
from demest.sampler.mixture cimport MixtureMove, evidence
from demest.sampler.part cimport Step
from demest.sampler.term cimport Term
from demest.sampler.variates cimport accepts, normal, uniform

# Early in burn-in the weights stay spread out. Otherwise one class can take every element before any has a pattern.
cdef double N_HELD = 120


cdef class ClassMoves(MixtureMove):
    """Each proposal is accepted in groups of elements that it treats independently."""

    cdef double least_information
    cdef int* group
    cdef int* table_group
    cdef int* order
    cdef double* old_classes
    cdef double* old_factors
    cdef double* sums
    cdef double* odds
    cdef double* fits
    cdef double* n_held

    def __init__(self, Table table, Term term, index):
        super().__init__(table, term, index)
        size = term.size
        self.group, self.table_group = <int*> self.scratch(size), <int*> self.scratch(table.size)
        self.old_classes = self.scratch(size)
        longest = self.n_class * max(term.n_series, self.mixture.first_label[self.mixture.n_dimension])
        self.old_factors, self.sums = self.scratch(longest), self.scratch(2 * longest)
        self.order, self.odds = <int*> self.scratch(self.n_class), self.scratch(2 * self.n_class)
        self.fits, self.n_held = self.scratch(size * self.n_class), self.keep("n_held", 0.0)

    cdef void run(self, Step* step) noexcept nogil:
        cdef Py_ssize_t d
        self.mixture.sticks.set_weights()
        self.least_information = self.mixture.prior_precision()
        self.update_elements(step)
        self.update_series(step)
        for d in range(self.mixture.n_dimension):
            self.update_factors(d, step)
        self.mixture.rescale(step)
        if step.rate > 0 and self.n_held[0] < N_HELD:
            self.n_held[0] += 1
        else:
            self.update_blind(step)
            self.update_weights(step)

    cdef void begin(self) noexcept nogil:
        MixtureMove.begin(self)
        memcpy(self.old_classes, self.mixture.classes, self.term.size * sizeof(double))

    cdef void judge(self, Py_ssize_t n_group, Step* step) noexcept nogil:
        """Accept or refuse the mixture as it now stands, by `group`. The caller must put back refused factors."""
        cdef double* value = self.mixture.value
        cdef double* error = self.term.error
        cdef double* trial = self.table.trial
        cdef Py_ssize_t i, j
        self.mixture.evaluate(self.proposal)
        for i in range(self.table.size):
            j = self.index[i]
            trial[i] += self.share[j] * (self.proposal[j] - value[j])
            self.table_group[i] = self.group[j]
        memset(self.verdict, 0, n_group * sizeof(double))
        self.table.judge_groups(self.table_group, n_group, self.verdict, step)
        for j in range(self.term.size):
            if self.verdict[self.group[j]]:
                error[j] -= (1 - self.share[j]) * (self.proposal[j] - value[j])
                value[j] = self.proposal[j]
            else:
                self.mixture.classes[j] = self.old_classes[j]
        self.term.assemble()

    cdef inline const double* weights_of(self, Py_ssize_t row) noexcept nogil:
        return self.mixture.sticks.weights + row // self.mixture.n_middle * self.n_class

    cdef inline const double* products_of(self, Py_ssize_t row) noexcept nogil:
        return self.mixture.products + row % self.mixture.n_middle * self.n_class

    cdef void find_fits(self) noexcept nogil:
        """Each element's surrogate likelihood in each class, over the greatest of them."""
        cdef Py_ssize_t n = self.term.n_series, j, h
        cdef const double* products
        cdef const double* factors
        cdef double* fits
        cdef double value
        self.begin()
        for j in range(self.term.size):
            products, factors = self.products_of(j // n), self.mixture.latent + j % n
            fits = self.fits + j * self.n_class
            for h in range(self.n_class):
                value = products[h] * factors[h * n]
                fits[h] = (self.linear[j] - 0.5 * self.precision[j] * value) * value
            lower_to_zero(self.n_class, fits)
        kernels().exp(self.term.size * self.n_class, self.fits, self.fits)

    cdef void draw_classes(self, bint singly, Step* step) noexcept nogil:
        cdef Py_ssize_t n = self.term.n_series, j
        for j in range(self.term.size):
            self.mixture.classes[j] = choose(self.n_class, self.weights_of(j // n), self.fits + j * self.n_class, step)
            self.group[j] = j * singly
        self.judge(self.term.size if singly else 1, step)

    cdef void update_elements(self, Step* step) noexcept nogil:
        """Each element's class, given the factors."""
        self.find_fits()
        self.draw_classes(True, step)

    cdef void update_blind(self, Step* step) noexcept nogil:
        """The weights and all the classes together."""
        self.find_fits()
        self.mixture.sticks.update_blind(self.fits, self.term.size // self.mixture.n_step, step)
        self.draw_classes(False, step)
        if not self.verdict[0]:
            self.mixture.sticks.revert()

    cdef void update_series(self, Step* step) noexcept nogil:
        """The classes of each series with its factors integrated out, so that it can open, close and rename classes."""
        cdef Py_ssize_t n = self.term.n_series, n_row = self.term.size // n, series, row, j
        cdef bint backwards = uniform(step.rng) < 0.5
        self.begin()
        memcpy(self.old_factors, self.mixture.latent, self.mixture.n_latent * sizeof(double))
        self.mixture.condition(self.precision, self.linear, False)
        for series in range(n):
            self.rename(series, step)
            for row in range(n_row):
                self.reassign(n_row - 1 - row if backwards else row, series, step)
            self.rename(series, step)
        self.mixture.condition(self.precision, self.linear, True)
        for j in range(self.mixture.n_latent):
            self.mixture.latent[j] = self.mixture.kept[2 * j] + normal(step.rng) / self.mixture.kept[2 * j + 1]
        for j in range(self.term.size):
            self.group[j] = j % n
        self.judge(n, step)
        for j in range(self.mixture.n_latent):
            if not self.verdict[j % n]:
                self.mixture.latent[j] = self.old_factors[j]

    cdef void reassign(self, Py_ssize_t row, Py_ssize_t series, Step* step) noexcept nogil:
        cdef Py_ssize_t n = self.term.n_series, j = row * n + series, h = <Py_ssize_t> self.mixture.classes[j]
        cdef double* information = self.mixture.information + series
        cdef double* pull = self.mixture.pull + series
        cdef double* weights = self.odds + self.n_class
        cdef const double* products = self.products_of(row)
        cdef const double* prior_weights = self.weights_of(row)
        cdef double more, towards
        information[h * n] = fmax(information[h * n] - self.precision[j] * products[h] ** 2, self.least_information)
        pull[h * n] -= self.linear[j] * products[h]
        for h in range(self.n_class):
            more = information[h * n] + self.precision[j] * products[h] ** 2
            towards = pull[h * n] + self.linear[j] * products[h]
            self.odds[h] = 0.5 * (towards * towards / more - pull[h * n] * pull[h * n] / information[h * n])
            weights[h] = prior_weights[h] * sqrt(information[h * n] / more)
        lower_to_zero(self.n_class, self.odds)
        kernels().exp(self.n_class, self.odds, self.odds)
        h = choose(self.n_class, weights, self.odds, step)
        self.mixture.classes[j] = h
        information[h * n] += self.precision[j] * products[h] ** 2
        pull[h * n] += self.linear[j] * products[h]

    cdef void rename(self, Py_ssize_t series, Step* step) noexcept nogil:
        """Propose that two classes trade their elements within one series."""
        cdef Py_ssize_t n = self.term.n_series, n_row = self.term.size // n, row, j, side
        cdef double* classes = self.mixture.classes
        cdef double prior = self.least_information, log_ratio = 0, product
        cdef double information[2]
        cdef double pull[2]
        cdef Py_ssize_t pair[2]
        for side in range(2):
            pair[side], information[side], pull[side] = self.early_class(step), prior, 0
        if pair[0] == pair[1]:
            return
        for row in range(n_row):
            j = row * n + series
            if classes[j] == pair[0] or classes[j] == pair[1]:
                side = classes[j] == pair[0]
                product = self.products_of(row)[pair[side]]
                information[side] += self.precision[j] * product * product
                pull[side] += self.linear[j] * product
                log_ratio += log(self.weights_of(row)[pair[side]] / self.weights_of(row)[pair[1 - side]])
        for side in range(2):
            j = pair[side] * n + series
            log_ratio += evidence(information[side], pull[side], prior)
            log_ratio -= evidence(self.mixture.information[j], self.mixture.pull[j], prior)
        if accepts(step.rng, log_ratio):
            for side in range(2):
                j = pair[side] * n + series
                self.mixture.information[j], self.mixture.pull[j] = information[side], pull[side]
            for row in range(n_row):
                j = row * n + series
                if classes[j] == pair[0] or classes[j] == pair[1]:
                    classes[j] = pair[0] + pair[1] - classes[j]

    cdef void update_factors(self, Py_ssize_t d, Step* step) noexcept nogil:
        """The factors of one middle dimension, accepted label by label."""
        cdef Py_ssize_t n = self.term.n_series, first = self.mixture.first_label[d], j, h, middle, at
        cdef Py_ssize_t n_label = self.mixture.first_label[d + 1] - first, n_factor = n_label * self.n_class
        cdef double* factors = self.mixture.factors + first * self.n_class
        cdef double rest, information
        self.begin()
        memcpy(self.old_factors, factors, n_factor * sizeof(double))
        memset(self.sums, 0, 2 * n_factor * sizeof(double))
        for j in range(self.term.size):
            middle, h = j // n % self.mixture.n_middle, <Py_ssize_t> self.mixture.classes[j]
            self.group[j] = self.mixture.label[d * self.mixture.n_middle + middle] - first
            rest = self.mixture.product(middle, h, d) * self.mixture.latent[h * n + j % n]
            at = self.group[j] * self.n_class + h
            self.sums[2 * at] += self.precision[j] * rest * rest
            self.sums[2 * at + 1] += self.linear[j] * rest
        for at in range(n_factor):
            information = 1 + self.sums[2 * at]
            factors[at] = self.sums[2 * at + 1] / information + normal(step.rng) / sqrt(information)
        self.mixture.set_products()
        self.judge(n_label, step)
        for at in range(n_factor):
            if not self.verdict[at // self.n_class]:
                factors[at] = self.old_factors[at]
        self.mixture.set_products()

    cdef void update_weights(self, Step* step) noexcept nogil:
        """The weights given the classes, which may come back in another order."""
        cdef Py_ssize_t n = self.term.n_series, n_step = self.mixture.n_step, per_step = self.term.size // n_step, j, h
        cdef Py_ssize_t n_factor = self.mixture.first_label[self.mixture.n_dimension] * self.n_class
        cdef double* classes = self.mixture.classes
        cdef double* counts = self.mixture.sticks.counts
        memset(counts, 0, self.n_class * n_step * sizeof(double))
        for j in range(self.term.size):
            counts[<Py_ssize_t> classes[j] * n_step + j // per_step] += 1
        self.mixture.sticks.update(self.order, step)
        memcpy(self.old_factors, self.mixture.latent, self.mixture.n_latent * sizeof(double))
        for h in range(self.n_class):
            memcpy(self.mixture.latent + h * n, self.old_factors + self.order[h] * n, n * sizeof(double))
            self.odds[self.order[h]] = h
        for j in range(self.term.size):
            classes[j] = self.odds[<Py_ssize_t> classes[j]]
        memcpy(self.old_factors, self.mixture.factors, n_factor * sizeof(double))
        for j in range(n_factor):
            self.mixture.factors[j] = self.old_factors[j - j % self.n_class + self.order[j % self.n_class]]
        self.mixture.set_products()


cdef inline void lower_to_zero(Py_ssize_t n, double* x) noexcept nogil:
    """Subtract the greatest."""
    cdef double most = -INFINITY
    cdef Py_ssize_t i
    for i in range(n):
        most = x[i] if x[i] > most else most
    for i in range(n):
        x[i] -= most


cdef inline Py_ssize_t choose(Py_ssize_t n, const double* weights, const double* fits, Step* step) noexcept nogil:
    """A class, with probability proportional to its weight times its fit."""
    cdef double total = 0
    cdef Py_ssize_t h
    for h in range(n):
        total += weights[h] * fits[h]
    total *= uniform(step.rng)
    for h in range(n - 1):
        total -= weights[h] * fits[h]
        if total < 0:
            return h
    return n - 1
