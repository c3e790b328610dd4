"""The link between true counts and the models that see them.

The joint density is a product of factors. Each cell of a factor is a point, whose count and size are linear in the
true counts. A move stages a direction with `add`, looks along it with `measure` and `log_ratio`, and ends with
`commit` or `discard`; `slide` and `decide` do all but the staging. Moves take place between `open` and `close`.
"""

from libc.math cimport INFINITY, NAN, exp, fabs, log, rint, sqrt
from libc.string cimport memcpy

from demest.sampler.factor cimport Factor
from demest.sampler.variates cimport accepts, uniform

import numpy as np

cdef enum:
    RUN = 128  # points that fit in the first-level cache

# A logistic distribution of this scale is close to a standard normal.
cdef double LOGISTIC = 0.58
# Steps are at least this wide, so that they do not always round to nothing.
cdef double NARROWEST = 0.25


cdef class Link(Part):
    """Point j has the count `offset[2 j]` and the size `offset[2 j + 1]`, plus what the true counts add to them.

    Those are given by the rows of a compressed sparse matrix, whose columns are laid out like `offset`.
    """

    def __init__(self, counts, lower, upper, factors, offset, row_start, column, weight):
        sizes = [factor.n for factor in factors]
        self.n, self.n_point, self.n_factor, self.factors = len(counts), sum(sizes), len(factors), tuple(factors)
        self.parts += factors
        self.counts, self.lower, self.upper = self.keep("counts", counts), self.hold(lower), self.hold(upper)
        self.factor_pointers = self.hold_objects(factors)
        self.first = self.hold_index(np.cumsum([0, *sizes]))
        self.owner = self.hold_index(np.repeat(range(len(sizes)), sizes))
        self.offset, self.sums = self.hold(offset), self.scratch(2 * self.n_point)
        self.row_start, self.column = self.hold_index(row_start), self.hold_index(column)
        self.weight = self.hold(weight)
        self.points = <Point*> self.scratch(self.n_point * sizeof(Point) // sizeof(double))
        self.trials = <Point*> self.scratch(self.n_point * sizeof(Point) // sizeof(double))
        self.changes = <Change*> self.scratch(self.n_point * sizeof(Change) // sizeof(double))
        self.staged, self.amount = <int*> self.scratch(self.n // 2 + 1), self.scratch(self.n)
        # These two hold one more than the place in the staging, so that 0 means absent.
        self.staged_at = <int*> self.scratch(self.n // 2 + 1)
        self.change_at = <int*> self.scratch(self.n_point // 2 + 1)
        cdef Py_ssize_t j
        for j in range(self.n_point):
            self.points[j].count = self.points[j].size = NAN
            self.points[j].jacobian = 1

    cdef void start(self, Step* step) noexcept nogil:
        """Fit each model roughly to the counts as they stand."""
        cdef int k
        self.open()
        self.close()
        for k in range(self.n_factor):
            (<Factor> self.factor_pointers[k]).start(step)

    cdef void open(self) noexcept nogil:
        """Work out every point afresh, from the counts and the models. Nothing else carries over, so runs resume."""
        cdef Py_ssize_t i, j, k, first, n
        cdef void* factor
        memcpy(self.sums, self.offset, 2 * self.n_point * sizeof(double))
        for i in range(self.n):
            for k in range(self.row_start[i], self.row_start[i + 1]):
                self.sums[self.column[k]] += self.weight[k] * self.counts[i]
        for k in range(self.n_factor):
            factor, first, n = self.factor_pointers[k], self.first[k], self.first[k + 1] - self.first[k]
            for i in range(n):
                if i % RUN == 0:
                    (<Factor> factor).load(self.points + first, i, min(i + RUN, n))
                j = first + i
                (<Factor> factor).evaluate(i, self.points + j, self.sums[2 * j], self.sums[2 * j + 1])

    def snapshot(self):
        """Every point at the current state, as a structured array."""
        self.open()
        return np.array(<Point[:self.n_point]> self.points)

    cdef void close(self) noexcept nogil:
        cdef int k
        for k in range(self.n_factor):
            (<Factor> self.factor_pointers[k]).store(self.points + self.first[k])

    cdef void update_models(self, Step* step) noexcept nogil:
        cdef int k
        for k in range(self.n_factor):
            (<Factor> self.factor_pointers[k]).iterate(step)

    cdef void prepare_draw(self, Step* step) noexcept nogil:
        cdef int k
        for k in range(self.n_factor):
            (<Factor> self.factor_pointers[k]).prepare_draw(step)

    cdef void add(self, Py_ssize_t cell, double amount) noexcept nogil:
        """Stage a change to a true count."""
        cdef Py_ssize_t k
        cdef Change* change
        if not self.staged_at[cell]:
            self.staged[self.n_staged], self.amount[self.n_staged] = cell, 0
            self.n_staged += 1
            self.staged_at[cell] = self.n_staged
        self.amount[self.staged_at[cell] - 1] += amount
        for k in range(self.row_start[cell], self.row_start[cell + 1]):
            change = change_to(self, self.column[k] >> 1)
            if self.column[k] & 1:
                change.size += amount * self.weight[k]
            else:
                change.count += amount * self.weight[k]

    cdef void add_to_point(self, Py_ssize_t point, double count, double size, double mean) noexcept nogil:
        """Stage a change to one point. The caller answers for the counts or the terms that bring it about."""
        cdef Change* change = change_to(self, point)
        change.count += count
        change.size += size
        change.mean += mean

    cdef void measure(self) noexcept nogil:
        cdef Py_ssize_t k
        self.slope = self.curvature = 0
        for k in range(self.n_change):
            add_derivatives(self, self.points + self.changes[k].point, self.changes + k)

    cdef double log_ratio(self, double times) noexcept nogil:
        """The change in log density from `times` the staged change. `slope` and `curvature` are then for there."""
        cdef double total = 0, jacobian = 1, count
        cdef Py_ssize_t k, cell
        cdef Change* change
        cdef Point* point
        cdef Point* trial
        cdef void* factor
        self.times, self.slope, self.curvature = times, 0, 0
        for k in range(self.n_staged):
            cell = self.staged[k]
            count = self.counts[cell] + times * self.amount[k]
            if not self.lower[cell] <= count <= self.upper[cell]:
                return -INFINITY
        for k in range(self.n_change):
            change, trial = self.changes + k, self.trials + k
            if is_idle(self, change):
                continue
            point, factor = self.points + change.point, self.factor_pointers[self.owner[change.point]]
            trial[0] = point[0]
            if change.mean != 0:
                (<Factor> factor).set_mean(trial, point.mean + times * change.mean)
            (<Factor> factor).evaluate(change.point - self.first[self.owner[change.point]], trial,
                                       point.count + times * change.count, point.size + times * change.size)
            if not trial.density > -INFINITY:
                return -INFINITY
            total += trial.density - point.density
            jacobian *= trial.jacobian / point.jacobian
            if not 1e-100 < jacobian < 1e100:
                total, jacobian = total + log(jacobian), 1
            add_derivatives(self, trial, change)
        return total + log(jacobian)

    cdef void commit(self) noexcept nogil:
        """Move to the state that `log_ratio` last found possible."""
        cdef Py_ssize_t k
        for k in range(self.n_staged):
            self.counts[self.staged[k]] += self.times * self.amount[k]
        for k in range(self.n_change):
            if not is_idle(self, self.changes + k):
                self.points[self.changes[k].point] = self.trials[k]
        self.discard()

    cdef void discard(self) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.n_staged):
            self.staged_at[self.staged[k]] = 0
        for k in range(self.n_change):
            self.change_at[self.changes[k].point] = 0
        self.n_staged, self.n_change, self.thorough = 0, 0, False

    cdef bint decide(self, Step* step, double log_proposal_ratio) noexcept nogil:
        """Accept or refuse the staged change, given the log of its reverse's probability over its own."""
        cdef bint accepted = accepts(step.rng, self.log_ratio(1) + log_proposal_ratio)
        if accepted:
            self.commit()
        else:
            self.discard()
        return accepted

    cdef double slide(self, Step* step) noexcept nogil:
        """Propose a whole multiple of the staged change, and return the multiple taken.

        A logistic t about the Newton step is rounded; its reverse is -t, from the new state. Far from the mode that
        reverse is unlikely, so one proposal in eight is centred on the current state instead.
        """
        self.measure()
        cdef double u = uniform(step.rng), newton = u >= 0.125
        u = (u - 0.125) / 0.875 if newton else 8 * u
        cdef double variance = 1 / (self.curvature + 1e-18), scale = step_scale(variance)
        cdef double t = newton * self.slope * variance + scale * log(u / (1 - u)), times = rint(t)
        cdef double forth = u * (1 - u) / scale, change, z
        if times != 0 and fabs(times) < 1e15:
            change = self.log_ratio(times)
            variance = 1 / (self.curvature + 1e-18)
            scale = step_scale(variance)
            z = fabs(t + newton * self.slope * variance) / scale
            u = 1 + exp(-z)
            if uniform(step.rng) * forth * scale * u * u < exp(change - z):
                self.commit()
                return times
        self.discard()
        return 0


cdef inline double step_scale(double variance) noexcept nogil:
    cdef double scale = LOGISTIC * sqrt(variance)
    return scale if scale > NARROWEST else NARROWEST


cdef inline Change* change_to(Link link, int point) noexcept nogil:
    if not link.change_at[point]:
        link.changes[link.n_change] = Change(point, 0, 0, 0)
        link.n_change += 1
        link.change_at[point] = link.n_change
    return link.changes + link.change_at[point] - 1


cdef inline void add_derivatives(Link link, const Point* point, const Change* change) noexcept nogil:
    cdef double gap = point.per_count * change.count - point.per_size * change.size - change.mean
    link.slope += point.slope_count * change.count + point.slope_size * change.size + point.slope_mean * change.mean
    link.curvature += point.precision * gap * gap + point.bend * change.count * change.count
