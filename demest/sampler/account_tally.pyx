"""The Poisson system models of an account, in the form that is cheapest while people are sent around cycles.

The series of a cohort share one exposure E, so their density depends on it only through (all events) log E - (all
rates) E. That needs each cell's rate, which is drawn here if the model integrates it out. A rate follows its count y
in proportion to y + cushion, as its conditional mean does. This shifts the log rate, so it has no Jacobian.
"""

from libc.math cimport INFINITY, NAN, exp, fmax, lgamma, log

from demest.sampler.factor cimport Point, log_factorial, log_of_count
from demest.sampler.followers cimport Follower
from demest.sampler.variates cimport gamma

import numpy as np

from demest.sampler.followers import GammaFollower

cdef enum:
    N_TABLED = 1024

# log y!, log(y + 1/2) and 1 / (y + 1/2)
cdef double TABLED[N_TABLED][3]
for tabled in range(N_TABLED):
    TABLED[tabled][:] = lgamma(tabled + 1), log(tabled + 0.5), 1 / (tabled + 0.5)

# Beyond this a rate has no room to follow, and rounding would spoil its prior density.
cdef double STIFF = 1e10


cdef class Tally(Part):
    """`tallied` has the arc of each point, for each factor that is taken over from the link.

    `exposure` is the place of each arc's, or `n_exposure` if it has none. Exposures change by whole `unit`s.
    `is_size` marks the points whose sizes follow the arcs, and not their counts.
    """

    def __init__(self, Link link, dict tallied, exposure, Py_ssize_t n_exposure, double unit, double floor, is_size):
        self.is_size, self.log_unit = self.hold_index(is_size), log(unit)
        self.link, self.n_exposure, self.n_law, self.unit, self.floor = link, n_exposure, len(tallied), unit, floor
        self.laws = <Law*> self.scratch(self.n_law * sizeof(Law) // 8)
        self.arcs = <Arc*> self.scratch(link.n * sizeof(Arc) // 8)
        self.old_arcs = <Arc*> self.scratch(link.n * sizeof(Arc) // 8)
        self.exposures = <Exposure*> self.scratch((n_exposure + 1) * sizeof(Exposure) // 8)
        self.old_exposures = <Exposure*> self.scratch((link.n + n_exposure) * sizeof(Exposure) // 8)
        law, point = np.full((2, link.n), -1)
        for i, (k, arcs) in enumerate(tallied.items()):
            law[arcs], point[arcs] = i, link.first[k] + np.arange(len(arcs))
        self.factor, self.point = self.hold_index(list(tallied)), self.hold_index(point)
        self.is_gamma = self.hold_index([isinstance(link.factors[k], GammaFollower) for k in tallied])
        cdef const int* laws = self.hold_index(law)
        cdef const int* exposures = self.hold_index(exposure)
        cdef Py_ssize_t a
        for a in range(link.n):
            self.arcs[a].lower, self.arcs[a].upper = link.lower[a], link.upper[a]
            self.arcs[a].law, self.arcs[a].exposure = laws[a], exposures[a]

    cdef void load(self, Step* step) noexcept nogil:
        """Take the counts and the models from the link, which must be open."""
        cdef Py_ssize_t i
        cdef Arc* arc
        cdef Exposure* exposure
        cdef Law* law
        cdef const Point* point
        cdef double rate, eta
        for i in range(self.n_law):
            read_law(self.laws + i, <Follower> self.link.factor_pointers[self.factor[i]], self.is_gamma[i])
            self.laws[i].first_point = self.link.first[self.factor[i]]
        for i in range(self.n_exposure + 1):
            self.exposures[i] = Exposure(-1 if i < self.n_exposure else 0, 1, 0, 1, 0, 0)
        for i in range(self.link.n):
            arc = self.arcs + i
            arc.count = self.link.counts[i]
            if arc.law < 0:
                continue
            law, point, exposure = self.laws + arc.law, self.link.points + self.point[i], self.exposures + arc.exposure
            if exposure.sixths < 0:
                set_exposure(exposure, <long long> (point.size / self.unit + 0.5), self.unit, self.log_unit, self.floor)
            arc.phantom = law.phantom[self.point[i] - law.first_point] if law.phantom else 0
            if law.linear > 0:
                rate = gamma(step.rng, law.linear + arc.count + arc.phantom) / (law.linear / point.base + exposure.value)
                rate = fmax(rate, 1e-300)
                eta = log(rate)
            else:
                eta, rate = point.eta, exp(point.eta)
            arc.lift = log(arc.count + law.cushion) if law.cushion else 0
            arc.share = rate / (arc.count + law.cushion) if law.cushion else 0
            arc.log_share, arc.gap = eta - arc.lift, eta - arc.lift - point.mean
            arc.drag = law.linear * arc.share / point.base if law.linear > 0 else 0
            describe(arc, law)
            exposure.events += arc.count + arc.phantom
            exposure.rate += rate

    cdef void close(self) noexcept nogil:
        """Hand back all that the link needs, and close it."""
        cdef Py_ssize_t i
        cdef const Arc* arc
        cdef Point* point
        for i in range(self.link.n):
            arc = self.arcs + i
            self.link.counts[i] = arc.count
            if arc.law >= 0:
                point = self.link.points + self.point[i]
                point.count, point.eta = arc.count, arc.log_share + arc.lift
                if arc.exposure < self.n_exposure:
                    point.size = self.exposures[arc.exposure].sixths * self.unit
        self.link.close()
        # What these points had worked out from their old counts and sizes must not be reused.
        for i in range(self.link.n):
            if self.point[i] >= 0:
                self.link.points[self.point[i]].count = self.link.points[self.point[i]].size = NAN

    cdef void stage(self, const Entry* points, const Entry* end, double times) noexcept nogil:
        """Pass on to the link the changes to the points that are not tallied."""
        while points < end:
            if points.index >= self.link.n_point:
                self.link.add_to_point(points.index - self.link.n_point, 0, times * points.amount * self.unit, 0)
            elif self.is_size[points.index]:
                self.link.add_to_point(points.index, 0, times * points.amount, 0)
            else:
                self.link.add_to_point(points.index, times * points.amount, 0, 0)
            points += 1

    cdef void measure(self, const Entry* arcs, const Entry* exposures, const Entry* end) noexcept nogil:
        """The slope and curvature along a cycle, and the least and most multiples of it that the arcs allow."""
        cdef double slope = 0, curvature = 0, least = -INFINITY, most = INFINITY, amount, down, up
        cdef const Arc* arc
        cdef const Exposure* exposure
        while arcs < exposures:
            arc, amount = self.arcs + arcs.index, arcs.amount
            exposure = self.exposures + arc.exposure
            slope += amount * (arc.slope + exposure.log - arc.share * exposure.value)
            curvature += amount * amount * arc.curvature
            down, up = arc.lower - arc.count, arc.upper - arc.count
            if amount != 1:
                down, up = (down / amount, up / amount) if amount > 0 else (up / amount, down / amount)
            least, most = down if down > least else least, up if up < most else most
            arcs += 1
        while exposures < end:
            exposure, amount = self.exposures + exposures.index, exposures.amount * self.unit
            slope += amount * (exposure.events * exposure.inverse - exposure.rate)
            curvature += exposure.events * (amount * exposure.inverse) * (amount * exposure.inverse)
            exposures += 1
        self.slope, self.curvature, self.least, self.most = slope, curvature, least, most

    cdef double apply(self, const Entry* arcs, const Entry* exposures, const Entry* end, double times) noexcept nogil:
        """Send people around a cycle, within the limits from `measure`, and return the change in log density."""
        cdef Py_ssize_t n_arc = exposures - arcs, n_exposure = end - exposures, k
        cdef Exposure* old = self.old_exposures
        cdef double total = 0, change
        cdef Arc* arc
        cdef Exposure* exposure
        cdef const Law* law
        for k in range(n_exposure):
            exposure = self.exposures + exposures[k].index
            old[k] = exposure[0]
            set_exposure(exposure, exposure.sixths + times * exposures[k].amount, self.unit, self.log_unit, self.floor)
            total += exposure.events * (exposure.log - old[k].log) - exposure.rate * (exposure.value - old[k].value)
        for k in range(n_arc):
            arc, change = self.arcs + arcs[k].index, times * arcs[k].amount
            exposure = self.exposures + arc.exposure
            self.old_arcs[k], old[n_exposure + k] = arc[0], exposure[0]
            arc.count += change
            if arc.law < 0:
                continue
            law = self.laws + arc.law
            if law.cushion:
                arc.lift = log(arc.count + law.cushion)
                if not law.lower <= arc.log_share + arc.lift <= law.upper:
                    total = -INFINITY
            describe(arc, law)
            total += arc.density - self.old_arcs[k].density + change * (exposure.log - arc.share * exposure.value)
            exposure.events += change
            exposure.rate += change * arc.share
        return total

    cdef void undo(self, const Entry* arcs, const Entry* exposures, const Entry* end) noexcept nogil:
        cdef Py_ssize_t n_exposure = end - exposures, k
        for k in range(exposures - arcs - 1, -1, -1):
            self.arcs[arcs[k].index] = self.old_arcs[k]
            self.exposures[self.old_arcs[k].exposure] = self.old_exposures[n_exposure + k]
        for k in range(n_exposure):
            self.exposures[exposures[k].index] = self.old_exposures[k]


cdef void read_law(Law* law, Follower model, bint is_gamma) noexcept nogil:
    cdef double precision = 1 / (model.noise * model.noise)
    if is_gamma:
        precision = model.hierarchy.cells.likelihood.scales.value[0]
        law[0] = Law(precision, 0, precision, -INFINITY, INFINITY, model.phantom, 0)
    else:
        law[0] = Law(0, 0.5 * precision, precision + 0.5, model.lower, model.upper, model.phantom, 0)
    if not precision < STIFF:
        law.square = law.cushion = 0


cdef inline void set_exposure(Exposure* exposure, double sixths, double unit, double log_unit,
                              double floor) noexcept nogil:
    exposure.sixths, exposure.value = sixths, sixths * unit if sixths > 0 else floor
    exposure.log = log_of_count(sixths) + log_unit if sixths > 0 else log(floor)
    exposure.inverse = 1 / exposure.value


cdef inline void describe(Arc* arc, const Law* law) noexcept nogil:
    """An arc's log density, but for the terms in its exposure, and the first two derivatives as its rate follows."""
    cdef double y = arc.count, eta = arc.log_share + arc.lift, z = arc.gap + arc.lift, factorial, log_y, inverse
    if y < N_TABLED:
        factorial, log_y, inverse = TABLED[<int> y][0], TABLED[<int> y][1], TABLED[<int> y][2]
    else:
        log_y, inverse = log(y + 0.5), 1 / (y + 0.5)
        factorial = log_factorial(y, log_y)
    cdef double follows = 1 / (y + law.cushion) if law.cushion else 0
    arc.density = y * (eta - arc.drag) - factorial + (law.linear + arc.phantom) * arc.lift - law.square * z * z
    arc.slope = eta - arc.drag - log_y + (y + law.linear + arc.phantom - 2 * law.square * z) * follows
    arc.curvature = inverse * (law.cushion * follows if law.cushion else 1)
