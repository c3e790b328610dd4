"""Between whole counts and the values that a glide moves: fractions are drawn at its start, and rounded off at its end.

The fractions lean as the density does, so that what they add to a glide's log ratio is of second order. They belong
to units: a lone flow, or a pair that enter and leave one node. A unit's net flow takes a fraction, less a share of the
errors that its pool and its cohort have built up (Babai's rounding), so pools balance and stocks stay close.

A pair has a second fraction, which adds to both its flows. When the net flow then changes, their product is kept.
So no value that is above zero can round to a count below zero, and even the smallest flows can glide. Leaning draws
the product towards its usual size, so it is stretched again.
"""

from libc.math cimport INFINITY, copysign, exp, expm1, fabs, floor, fmax, fmin, log, log1p, rint, sqrt
from libc.string cimport memset

from demest.sampler.glide_flows cimport Usual
from demest.sampler.glide_surfaces cimport Surface
from demest.sampler.variates cimport uniform

# A fraction in a direction of variance v adds about NOISE / v^2 to the variance of a glide's log ratio. The noisiest
# units stay behind, so that the sum is within a budget.
cdef double NOISE = 0.003
# A small stock may be known to within a person, or fall below zero.
cdef double HAZARD = 2
# A lone flow can take on the errors of others only if it is this large, or it might round to less than zero.
cdef double SAFE = 25
# In theory the stretch is a 24th of the curvature. This suits small Poisson counts better, in trials.
cdef double STRETCH = 1 / 18.
# The share of a cohort's error that a flow leaves in place, if no data narrow it.
cdef double KEPT = 0.7
cdef double STEEPEST = 6


cdef struct Stretch:
    double centre, share  # log(product / centre) grows by this share


cdef class Rounding(Part):
    """`pairings` are the units that could glide, pool by pool in order of time. Cohort `n_cohort` is the outside."""

    def __init__(self, Flows flows, pairings, Py_ssize_t n_cohort):
        self.flows, self.n_pairing, self.n_cohort = flows, len(pairings), n_cohort
        self.pairings = <const Pairing*> self.hold_index(pairings)
        self.units = <Unit*> self.scratch(self.n_pairing * sizeof(Unit) // 8)
        self.owed, self.noise = self.scratch(n_cohort + 1), self.scratch(self.n_pairing)

    cdef void choose(self, double budget) noexcept nogil:
        """Say which flows glide. A pool with no ins to scale stays behind."""
        cdef const Pairing* pairing
        cdef double* has_ins = self.flows.shift
        cdef double most = budget, total = INFINITY
        cdef Py_ssize_t j
        for j in range(self.n_pairing):
            self.noise[j] = self.noise_of(self.pairings + j)
        while total > budget:
            total, most = 0, most / 1.3
            for j in range(self.n_pairing):
                total += self.noise[j] if self.noise[j] <= most else 0
        memset(has_ins, 0, self.flows.n_pool * sizeof(double))
        for j in range(self.n_pairing):
            if self.pairings[j].pool >= 0 and self.pairings[j].gain >= 0 and self.noise[j] <= most:
                has_ins[self.pairings[j].pool] = 1
        memset(self.flows.is_chosen, 0, self.flows.n_candidate * sizeof(double))
        for j in range(self.n_pairing):
            pairing = self.pairings + j
            if self.noise[j] <= most and (pairing.pool < 0 or has_ins[pairing.pool]):
                self.flows.is_chosen[pairing.gain if pairing.gain >= 0 else pairing.loss] = 1
                self.flows.is_chosen[pairing.loss if pairing.loss >= 0 else pairing.gain] = 1

    cdef double noise_of(self, const Pairing* pairing) noexcept nogil:
        cdef const Usual* usual
        cdef double net = 0, gross = 0, hazard = 0, variance
        cdef bint is_pair = pairing.gain >= 0 and pairing.loss >= 0, repays
        cdef int flow, side
        for side in range(2):
            flow = pairing.loss if side else pairing.gain
            if flow >= 0:
                usual = self.flows.usual + flow
                repays = is_pair or usual.expected >= SAFE
                if pairing.pool >= 0 and not repays:
                    return INFINITY
                variance = usual.noise * usual.expected * usual.expected
                # Data narrow a flow by its stiffness, but taking errors back along cohorts hides some of that.
                net += variance / fmax(1, self.flows.stiffness[flow]) ** (0.5 if repays else 1.5)
                gross, hazard = gross + is_pair / variance, usual.hazard
        return NOISE * (1 / (net * net) + gross * gross) + HAZARD * hazard

    cdef void gather(self) noexcept nogil:
        """List the units of the flows that have been gathered."""
        cdef const int* listed_at = self.flows.listed_at
        cdef const Pairing* pairing
        cdef Unit* unit
        cdef Py_ssize_t j, k, flow, first = 0, pool = -1
        self.n = 0
        for j in range(self.n_pairing):
            pairing, unit = self.pairings + j, self.units + self.n
            flow = pairing.gain if pairing.gain >= 0 else pairing.loss
            if listed_at[flow] < 0:
                continue
            unit.gain = listed_at[pairing.gain] if pairing.gain >= 0 else -1
            unit.loss = listed_at[pairing.loss] if pairing.loss >= 0 else -1
            unit.to, unit.away, unit.left, unit.repaid = pairing.to, pairing.away, 0, 0
            if min(unit.gain, unit.loss) >= 0 or self.flows.usual[flow].expected >= SAFE:
                unit.repaid = 1 - KEPT / sqrt(self.flows.mass[listed_at[flow]])
                unit.repaid *= 0.5 if max(pairing.to, pairing.away) < self.n_cohort else 1
            if pairing.pool != pool:
                first, pool = self.n, pairing.pool
            self.n += 1
            for k in range(first, self.n if pool >= 0 else 0):
                self.units[k].left += 1

    cdef void set_tilts(self) noexcept nogil:
        """The slope of the log density in each fraction, from the slopes at the flows' counts, which must be whole."""
        cdef double* by_owed = self.owed
        cdef double by_total = 0, by_excess = 0, by_error, by_aim, gain, loss, by_gain, by_loss
        cdef Unit* unit
        cdef Py_ssize_t j
        memset(by_owed, 0, (self.n_cohort + 1) * sizeof(double))
        for j in range(self.n - 1, -1, -1):
            unit = self.units + j
            gain, loss = middle(self.flows, unit.gain), middle(self.flows, unit.loss)
            by_gain, by_loss = self.flows.slope[unit.gain] if gain else 0, self.flows.slope[unit.loss] if loss else 0
            by_error = (gain * by_gain - loss * by_loss) / (gain + loss) + by_owed[unit.to] - by_owed[unit.away]
            if gain and loss:
                by_error -= (gain - loss) / ((gain + loss) * (gain + loss))
                lean(&unit.gross, by_gain + by_loss, 1 / gain + 1 / loss)
            if unit.left == 1:
                by_total, by_excess = -by_error, 0
                continue
            by_aim = by_error
            if unit.left:
                by_aim += by_total
                by_error = by_aim + by_excess
                by_excess -= by_error / unit.left
            lean(&unit.net, by_error, 1 / (gain + loss))
            pass_on(by_owed, self.n_cohort, unit, -unit.repaid * by_aim)

    cdef double loosen(self, Step* step) noexcept nogil:
        """Draw the fractions and set the flows' values. Returns the log density of those values, given the counts."""
        cdef double* value = self.flows.value
        cdef double total = 0, excess = 0, result = 0, aim, error, gain, loss, net, smaller, factor
        cdef Stretch stretch
        cdef Unit* unit
        cdef Py_ssize_t j
        self.set_tilts()
        memset(self.owed, 0, (self.n_cohort + 1) * sizeof(double))
        for j in range(self.n):
            unit = self.units + j
            if unit.left == 1:
                error, total, excess = -total, 0, 0
            else:
                result += draw(&unit.net, step)
                aim = -unit.repaid * (self.owed[unit.to] - self.owed[unit.away])
                error = aim + unit.net.u - (excess / unit.left if unit.left else 0)
                if unit.left:
                    total, excess = total + error, excess + error - aim
            pass_on(self.owed, self.n_cohort, unit, error)
            gain, loss = middle(self.flows, unit.gain), middle(self.flows, unit.loss)
            if gain and loss:
                result += draw(&unit.gross, step)
                gain, loss, net = gain + unit.gross.u, loss + unit.gross.u, gain - loss + error
                stretch = stretch_of(self.flows, unit)
                factor = exp(stretch.share * log(gain * loss / stretch.centre))
                smaller = smaller_of(net, factor * gain * loss)
                value[unit.gain], value[unit.loss] = smaller + fmax(0, net), smaller + fmax(0, -net)
                result += log((2 * smaller + fabs(net)) / ((gain + loss) * factor * (1 + stretch.share)))
            elif gain:
                value[unit.gain] = gain + error
            else:
                value[unit.loss] = loss - error
        return result

    cdef void round(self) noexcept nogil:
        """The inverse of `loosen`: set the flows' counts, the stocks and the fractions from the values."""
        cdef const double* value = self.flows.value
        cdef const double* before = self.flows.link.counts
        cdef double* counts = self.flows.counts
        cdef double sent = 0, excess = 0, aim, change, whole, net, smaller, product, factor
        cdef Stretch stretch
        cdef Unit* unit
        cdef Py_ssize_t j, gain, loss
        memset(self.owed, 0, (self.n_cohort + 1) * sizeof(double))
        self.log_jacobian = 0
        for j in range(self.n):
            unit = self.units + j
            gain = self.flows.flows[unit.gain].arc if unit.gain >= 0 else -1
            loss = self.flows.flows[unit.loss].arc if unit.loss >= 0 else -1
            change = value[unit.gain] - 0.5 - before[gain] if gain >= 0 else 0
            change -= value[unit.loss] - 0.5 - before[loss] if loss >= 0 else 0
            if unit.left == 1:
                whole, sent, excess = -sent, 0, 0
            else:
                aim = -unit.repaid * (self.owed[unit.to] - self.owed[unit.away])
                unit.net.u = change - aim + (excess / unit.left if unit.left else 0)
                whole = rint(unit.net.u)
                unit.net.u -= whole
                if unit.left:
                    sent, excess = sent + whole, excess + change - whole - aim
            pass_on(self.owed, self.n_cohort, unit, change - whole)
            if gain >= 0 and loss >= 0:
                net = before[gain] - before[loss] + whole
                stretch, product = stretch_of(self.flows, unit), value[unit.gain] * value[unit.loss]
                factor = exp(stretch.share / (1 + stretch.share) * log(product / stretch.centre))
                smaller = smaller_of(net, product / factor)
                counts[gain], counts[loss] = floor(smaller) + fmax(0, net), floor(smaller) + fmax(0, -net)
                unit.gross.u = smaller - floor(smaller) - 0.5
                self.log_jacobian += log((value[unit.gain] + value[unit.loss])
                                         / ((2 * smaller + fabs(net)) * factor * (1 + stretch.share)))
            elif gain >= 0:
                counts[gain] = before[gain] + whole
            else:
                counts[loss] = before[loss] - whole
        self.flows.carry()

    cdef double log_density(self) noexcept nogil:
        """What `loosen` would have returned, had it gone from the rounded counts to the values."""
        cdef double result = self.log_jacobian
        cdef Unit* unit
        cdef Py_ssize_t j
        self.set_tilts()
        for j in range(self.n):
            unit = self.units + j
            if unit.left != 1:
                result += log_chance(&unit.net, half_mass(&unit.net, -1) + half_mass(&unit.net, 1))
            if unit.gain >= 0 and unit.loss >= 0:
                result += log_chance(&unit.gross, half_mass(&unit.gross, -1) + half_mass(&unit.gross, 1))
        return result


cdef inline double middle(Flows flows, Py_ssize_t i) noexcept nogil:
    """The value of a flow with no fraction, or 0 if there is no such flow."""
    return flows.counts[flows.flows[i].arc] + 0.5 if i >= 0 else 0


cdef inline Stretch stretch_of(Flows flows, const Unit* unit) noexcept nogil:
    """At the parameters that the surfaces have now."""
    cdef Stretch stretch = Stretch(1, 0)
    cdef Py_ssize_t side, i
    cdef void* surface
    cdef double expected
    for side in range(2):
        i = unit.loss if side else unit.gain
        surface = flows.surfaces[flows.flows[i].surface]
        expected = flows.level[i] * (<Surface> surface).base[flows.flows[i].point]
        stretch.centre *= expected
        stretch.share += STRETCH / (1.5 + expected + (expected * (<Surface> surface).spread) ** 2)
    return stretch


cdef inline double smaller_of(double difference, double product) noexcept nogil:
    """Of two positive numbers."""
    return 2 * product / (fabs(difference) + sqrt(difference * difference + 4 * product))


cdef inline void pass_on(double* by_cohort, Py_ssize_t outside, const Unit* unit, double amount) noexcept nogil:
    by_cohort[unit.to] += amount
    by_cohort[unit.away] -= amount
    by_cohort[outside] = 0


cdef inline void lean(Fraction* fraction, double slope, double curvature) noexcept nogil:
    fraction.tilt, fraction.kink = fmax(-STEEPEST, fmin(STEEPEST, slope)), 0.25 * curvature


cdef inline double outward_slope(const Fraction* fraction, double side) noexcept nogil:
    cdef double slope = side * fraction.tilt - fraction.kink
    return slope if fabs(slope) > 1e-12 else 1e-12


cdef inline double half_mass(const Fraction* fraction, double side) noexcept nogil:
    return expm1(0.5 * outward_slope(fraction, side)) / outward_slope(fraction, side)


cdef inline double log_chance(const Fraction* fraction, double mass) noexcept nogil:
    return fraction.tilt * fraction.u - fraction.kink * fabs(fraction.u) - log(mass)


cdef inline double draw(Fraction* fraction, Step* step) noexcept nogil:
    """Returns the log density of the draw."""
    cdef double below = half_mass(fraction, -1), mass = below + half_mass(fraction, 1)
    cdef double outwards = mass * uniform(step.rng) - below, side = copysign(1, outwards)
    fraction.u = side * log1p(fabs(outwards) * outward_slope(fraction, side)) / outward_slope(fraction, side)
    return log_chance(fraction, mass)
