"""Cells of which some are tied in groups, each with a datum on an aggregate psi, and a Gaussian surrogate for it all.

The surrogate makes each aggregate linear in the cells: a . v ~ N(target, slack). Moves that respect it keep to a plane,
where a precise datum needs them to keep to a curved surface. So the moves act on straightened parameters v, and

    eta = anchor + v + e t,

where e is a fixed direction, and t takes the point of the plane that lies along e from v onto the surface psi = datum,
or part of the way if the datum is loose. That is a shear, which keeps volumes. An exact datum holds v on the plane, and
gives the factor 1 / (d psi / d t), as in the limit of a normal error. Every move is accepted on the change in the
excess: true minus surrogate log density.
"""

from libc.math cimport INFINITY, NAN, fabs, fmax, fmin, isfinite, log, sqrt
from libc.string cimport memcpy, memset

from demest.sampler.kernels cimport kernels
from demest.sampler.tie_aggregates cimport Aggregates, dot

import numpy as np

# The surface is found to this share of the datum's standard deviation or, for an exact one, of its size.
cdef double CLOSE = 0.02, EXACT = 1e-13
cdef int MOST_STEPS = 40
# A smaller share of the curve is not worth finding.
cdef double LEAST_SHARE = 0.2
# The arrays of this many cells fit in a first-level cache together.
cdef Py_ssize_t RUN = 512


cdef class TiedCells(Part):
    """The cells of each group of each of `tables` come first, in turn. `datum` and the next two are by group."""

    def __init__(self, Likelihood likelihood, Scales noise, Link link, eta, mu, tables, datum, variance, exposure):
        self.likelihood, self.noise, self.link, self.tables = likelihood, noise, link, tuple(tables)
        self.parts += [likelihood, noise]
        groups = [(table, j) for table in tables for j in range(table.n_group)]
        sizes = [(<Aggregates> table).start[<int> j + 1] - (<Aggregates> table).start[<int> j] for table, j in groups]
        self.n, self.n_tied, self.n_group = likelihood.n, sum(sizes), len(groups)
        self.n_lot = self.n_group + self.n - self.n_tied
        self.start = self.hold_index(np.cumsum([0, *sizes]))
        self.table, self.place = self.hold_objects([g[0] for g in groups]), self.hold_index([g[1] for g in groups])
        self.datum, self.datum_variance = self.hold(datum), self.hold(variance)
        self.datum_exposure = self.hold(exposure)

        cells, tied, each = np.zeros(self.n), np.zeros(self.n_tied), np.zeros(self.n_group)
        self.now = State(self.keep("value", cells if noise.value[0] > 0 else mu - eta), self.keep("mean", mu - eta),
                         self.keep("bend", each), self.keep("psi", each), self.keep("excess", np.zeros(self.n_lot)))
        self.trial = State(self.scratch(self.n), self.scratch(self.n), self.scratch(self.n_group),
                           self.scratch(self.n_group), self.scratch(self.n_lot))
        self.target, self.slack = self.keep("target", each), self.keep("slack", each)
        self.grip = self.keep("grip", each)
        self.usual_gap, self.usual_looseness = self.keep("usual_gap", each), self.keep("usual_looseness", each)
        self.anchor, self.spread = self.keep("anchor", eta), self.keep("spread", cells)
        self.weight, self.slope = self.keep("weight", cells), self.keep("slope", cells)
        self.own_weight, self.base = self.keep("own_weight", cells), self.keep("base", cells)
        self.share, self.gradient = self.keep("share", cells), self.keep("gradient", tied)
        self.lever, self.direction = self.keep("lever", tied), self.keep("direction", tied)
        self.eta, self.theta = self.scratch(self.n), self.scratch(self.n)
        self.work, self.more_work = self.scratch(self.n), self.scratch(self.n)
        self.usual_variance, self.n_expansion = self.keep("usual_variance", 0.0), self.keep("n_expansion", 0.0)

    cdef double variance(self) noexcept nogil:
        return self.noise.value[0] * self.noise.value[0]

    cdef double gap(self, Py_ssize_t j) noexcept nogil:
        """How far the target is from what the means and the cells' own data lead one to expect."""
        cdef double variance = self.variance(), total = 0
        cdef Py_ssize_t i
        for i in range(self.start[j], self.start[j + 1]):
            total += self.lever[i] * self.share[i] * (self.now.mean[i] + variance * self.slope[i])
        return self.target[j] - total

    cdef void set_shares(self) noexcept nogil:
        cdef double variance = self.variance(), total
        cdef double* share = self.share
        cdef const double* weight = self.weight
        cdef Py_ssize_t i, j
        for i in range(self.n):
            share[i] = 1 / (1 + variance * weight[i])
        for j in range(self.n_group):
            total = 0
            for i in range(self.start[j], self.start[j + 1]):
                total += self.lever[i] * self.lever[i] * share[i]
            total = self.slack[j] + variance * total
            self.grip[j] = 1 / total if total > 0 else 0

    cdef void log_density(self, Py_ssize_t n, const double* eta, double* out) noexcept nogil:
        cdef Py_ssize_t first = 0
        while first < n:
            self.likelihood.log_density(first, min(RUN, n - first), eta + first, out + first)
            first += RUN

    cdef void to_theta(self, Py_ssize_t first, Py_ssize_t n) noexcept nogil:
        self.likelihood.parameter(first, n, self.eta + first, self.theta + first, NULL)

    cdef double aggregate(self, Py_ssize_t j, const double* value, double along) noexcept nogil:
        """psi at anchor + value + e along, which is left in `eta` and `theta`."""
        cdef Py_ssize_t first = self.start[j], last = self.start[j + 1], i
        cdef double* eta = self.eta
        cdef const double* anchor = self.anchor
        cdef const double* direction = self.direction
        for i in range(first, last):
            eta[i] = anchor[i] + value[i] + direction[i] * along
        self.to_theta(first, last - first)
        return (<Aggregates> self.table[j]).value(self.place[j], self.theta + first)

    cdef double straighten(self, Py_ssize_t j, const double* value, double off, double* psi) noexcept nogil:
        """t for a point that is `off` the plane, by the secant method, or NaN. It does not depend on `off`."""
        cdef Py_ssize_t first = self.start[j], i
        cdef double tolerance = CLOSE * sqrt(self.slack[j]), t = 0, slope = 1, terms = 0, move, before
        psi[0] = self.aggregate(j, value, -off)
        if self.link == IDENTITY:  # terms of both signs may cancel, and leave more rounding than the datum's size does
            for i in range(first, self.start[j + 1]):
                terms += fabs(self.gradient[i] * self.theta[i])
        tolerance = fmax(tolerance, EXACT * fmax(terms, fabs(self.datum[j])))
        for _ in range(MOST_STEPS):
            if fabs(psi[0] - self.datum[j]) <= tolerance:
                return t
            move, before = (self.datum[j] - psi[0]) / slope, psi[0]
            t += move
            psi[0] = self.aggregate(j, value, t - off)
            slope = (psi[0] - before) / move
            if not 0 < slope < INFINITY:
                break
        return NAN

    cdef double bend(self, Py_ssize_t j, const double* value, double off) noexcept nogil:
        """t for a datum that is not exact. The cells and the datum share the curve, as they share any other gap."""
        cdef double share = 1 - self.slack[j] * self.grip[j], psi
        if share < LEAST_SHARE:
            return 0
        cdef double t = self.straighten(j, value, off, &psi)
        return share * t if isfinite(t) else 0

    cdef double judge_group(self, Py_ssize_t j, State* state) noexcept nogil:
        """Set the group's bend, aggregate and `eta`, and return all of its excess but that of the cells' own data."""
        cdef Py_ssize_t first = self.start[j], last = self.start[j + 1], i
        cdef double* value = state.value
        cdef double off = dot(last - first, self.lever + first, value + first) - self.target[j]
        cdef double t = 0, total = 0, psi, excess, move
        if self.slack[j] == 0:
            for i in range(first, last):
                value[i] -= off * self.direction[i]  # no more than rounding
            t = self.straighten(j, value, 0, &psi)
            for i in range(first, last):
                total += self.gradient[i] * self.direction[i] * link_slope(self.link, self.theta[i])
            excess = -log(total)
        else:
            t = self.bend(j, value, off)
            psi = self.aggregate(j, value, t)
            if self.datum_exposure[j] > 0:
                excess = self.datum[j] - psi + (self.datum[j] * log(psi / self.datum[j]) if self.datum[j] > 0 else 0)
                excess *= self.datum_exposure[j]
            else:
                excess = -0.5 * (psi - self.datum[j]) * (psi - self.datum[j]) / self.slack[j]
            excess += 0.5 * off * off / self.slack[j]
        if t != 0:
            total = 0
            for i in range(first, last):
                move = t * self.direction[i]
                total += move * (value[i] - state.mean[i] + 0.5 * move)
            excess -= total / self.variance()
        state.bend[j], state.psi[j] = t, psi
        return excess if isfinite(excess) else -INFINITY

    cdef void evaluate(self, State* state, Py_ssize_t n) noexcept nogil:
        """Fill in the rest of a state from its values and means, for the first n cells, which include all the tied."""
        cdef Py_ssize_t first = self.n_tied, last, i, j
        cdef double* untied = state.excess + self.n_group
        cdef double* eta = self.more_work
        cdef const double* anchor = self.anchor
        cdef const double* value = state.value
        for j in range(self.n_group):
            state.excess[j] = self.judge_group(j, state)
        self.log_density(self.n_tied, self.eta, self.work)
        less_surrogate(self.n_tied, value, self.base, self.slope, self.weight, self.work)
        for j in range(self.n_group):
            state.excess[j] += kernels().sum(self.start[j + 1] - self.start[j], self.work + self.start[j])
        while first < n:
            last = min(first + RUN, n)
            for i in range(last - first):
                eta[i] = anchor[first + i] + value[first + i]
            self.likelihood.log_density(first, last - first, eta, untied)
            less_surrogate(last - first, value + first, self.base + first, self.slope + first, self.weight + first,
                           untied)
            first, untied = last, untied + RUN

    cdef double change(self, Step* step) noexcept nogil:
        """The log acceptance ratio of the whole of `trial`."""
        if step.settling:
            return 0
        self.evaluate(&self.trial, self.n)
        return kernels().sum(self.n_lot, self.trial.excess) - kernels().sum(self.n_lot, self.now.excess)

    cdef void take_all(self) noexcept nogil:
        memcpy(self.now.value, self.trial.value, self.n * sizeof(double))
        memcpy(self.now.mean, self.trial.mean, self.n * sizeof(double))
        memcpy(self.now.bend, self.trial.bend, self.n_group * sizeof(double))
        memcpy(self.now.psi, self.trial.psi, self.n_group * sizeof(double))
        memcpy(self.now.excess, self.trial.excess, self.n_lot * sizeof(double))

    cdef void take(self, const int* unit_of_lot, const double* accepted, Py_ssize_t n) noexcept nogil:
        """Take the trial state of each lot whose unit is accepted, among the first n cells."""
        cdef Py_ssize_t lot, i
        cdef State now = self.now, trial = self.trial
        for lot in range(self.n_group):
            if accepted[unit_of_lot[lot]]:
                now.bend[lot], now.psi[lot], now.excess[lot] = trial.bend[lot], trial.psi[lot], trial.excess[lot]
                for i in range(self.start[lot], self.start[lot + 1]):
                    now.value[i], now.mean[i] = trial.value[i], trial.mean[i]
        lot = self.n_group
        for i in range(self.n_tied, n):
            if accepted[unit_of_lot[lot]]:
                now.value[i], now.mean[i], now.excess[lot] = trial.value[i], trial.mean[i], trial.excess[lot]
            lot += 1

    cdef void forget_bends(self) noexcept nogil:
        memset(self.now.bend, 0, self.n_group * sizeof(double))

    cdef void set_eta(self) noexcept nogil:
        """Put the current parameters in `eta`."""
        cdef Py_ssize_t i, j
        for i in range(self.n):
            self.eta[i] = self.anchor[i] + self.now.value[i]
        for j in range(self.n_group):
            for i in range(self.start[j], self.start[j + 1]):
                self.eta[i] += self.direction[i] * self.now.bend[j]

    cdef void expand_own(self) noexcept nogil:
        """Average the likelihood's derivatives over anchor +- sd, so that slopes are right on average."""
        cdef Py_ssize_t first = 0, n, i
        while first < self.n:
            n = min(RUN, self.n - first)
            for i in range(first, first + n):
                self.eta[i] = self.anchor[i] + sqrt(self.spread[i])
                self.theta[i] = 2 * self.anchor[i] - self.eta[i]
            self.likelihood.derivatives(first, n, self.eta + first, self.slope + first, self.weight + first)
            self.likelihood.derivatives(first, n, self.theta + first, self.work, self.more_work)
            for i in range(n):
                self.slope[first + i] = 0.5 * (self.slope[first + i] + self.work[i])
                self.own_weight[first + i] = self.weight[first + i] = 0.5 * (self.weight[first + i] + self.more_work[i])
            first += n
        self.log_density(self.n, self.anchor, self.base)

    cdef void expand(self, Step* step) noexcept nogil:
        """Rebuild the surrogate from the running means."""
        cdef Py_ssize_t j
        self.expand_own()
        for j in range(self.n_group):
            self.linearise(j, step)
        self.n_expansion[0] += 1
        self.set_shares()

    cdef void linearise(self, Py_ssize_t j, Step* step) noexcept nogil:
        cdef Py_ssize_t first = self.start[j], last = self.start[j + 1], i
        cdef double* theta = self.work
        cdef int k
        cdef double psi, force = 0, limit = 0, room = 0, curvature, own
        for i in range(first, last):
            theta[i] = self.lever[i] = 0
        for k in range(2):
            for i in range(first, last):
                self.eta[i] = self.anchor[i] + (2 * k - 1) * sqrt(self.spread[i])
            self.to_theta(first, last - first)
            for i in range(first, last):
                theta[i] += 0.5 * self.theta[i]
                self.lever[i] += 0.5 * link_slope(self.link, self.theta[i])
        psi = (<Aggregates> self.table[j]).value(self.place[j], theta + first)
        (<Aggregates> self.table[j]).gradient(self.place[j], theta + first, self.gradient + first,
                                              <long> self.n_expansion[0])
        self.target[j] = self.datum[j] - psi
        self.slack[j] = psi / self.datum_exposure[j] if self.datum_exposure[j] > 0 else self.datum_variance[j]

        # A tie that pulls on the cells curves their density by the force times psi''. Its estimate is shrunk for noise.
        if self.usual_gap[j] != 0 and not step.settling:
            force = self.usual_gap[j] / self.usual_looseness[j]
            force *= fmax(0, 1 - 4 * step.rate / (force * self.usual_gap[j]))
        for i in range(first, last):
            self.lever[i] *= self.gradient[i]
            curvature = force * self.lever[i] * link_curvature(self.link, theta[i])
            own = self.own_weight[i]
            self.weight[i] = fmax(0.05 * own, fmin(20 * own, own - curvature))
            self.direction[i] = self.lever[i] / (1 + self.usual_variance[0] * self.weight[i])
            room += self.lever[i] * self.direction[i]
            limit += fabs(self.lever[i])
        for i in range(first, last):
            self.direction[i] *= 1 / room if room > 0 else 0
        if step.settling and self.link != IDENTITY:
            self.target[j] = fmax(-limit, fmin(limit, self.target[j]))

    cdef void learn(self, Step* step) noexcept nogil:
        """Move the running means, and the surrogate with them. Newton's method overshoots, so steps are limited."""
        cdef double rate = step.rate, most = INFINITY if self.link == IDENTITY else 1, u, move, t
        cdef double* value = self.now.value
        cdef Py_ssize_t i, j, first, last
        self.usual_variance[0] += rate * (self.variance() - self.usual_variance[0])
        for j in range(self.n_group):
            if self.grip[j] > 0 and not step.settling:
                self.usual_gap[j] += rate * (self.gap(j) - self.usual_gap[j])
                self.usual_looseness[j] += rate * (1 / self.grip[j] - self.usual_looseness[j])
        self.set_eta()
        for i in range(self.n):
            u = self.eta[i] - self.anchor[i]
            if not step.settling:
                self.spread[i] = fmin(4, self.spread[i] + rate * ((1 - rate) * u * u - self.spread[i]))
            move = fmax(-most, fmin(most, rate * u))
            self.anchor[i] += move
            self.now.mean[i] -= move
            value[i] = u - move if self.variance() > 0 else self.now.mean[i]
        self.expand(step)
        if step.settling:
            return
        # Straighten anew, leaving eta as it was.
        for j in range(self.n_group):
            first, last = self.start[j], self.start[j + 1]
            if self.slack[j] > 0:
                t = self.bend(j, value, dot(last - first, self.lever + first, value + first) - self.target[j])
                for i in range(first, last):
                    value[i] -= t * self.direction[i]
        self.evaluate(&self.now, self.n)


cdef inline void less_surrogate(Py_ssize_t n, const double* v, const double* base, const double* g, const double* w,
                                double* log_density) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        log_density[i] -= base[i] + (g[i] - 0.5 * w[i] * v[i]) * v[i]


cdef inline double link_slope(Link link, double theta) noexcept nogil:
    """d theta / d eta."""
    return theta if link == LOG else (theta * (1 - theta) if link == LOGIT else 1)


cdef inline double link_curvature(Link link, double theta) noexcept nogil:
    """The second derivative of theta over the first."""
    return 1 if link == LOG else (1 - 2 * theta if link == LOGIT else 0)
