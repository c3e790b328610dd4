from libc.math cimport exp, fmax, fmin, sqrt

from demest.sampler.likelihood cimport Likelihood
from demest.sampler.part cimport Part, Step
from demest.sampler.scales cimport Scales

cpdef enum Link:
    IDENTITY = 0
    LOG = 1
    LOGIT = 2


cdef struct State:
    # By cell, measured from its anchor.
    double* value    # v: the straightened parameter
    double* mean     # m: the sum of its terms
    # By group.
    double* bend     # t: eta is anchor + v + e t
    double* psi      # the aggregate
    # By lot: a lot is a group or, after those, a cell that is in none.
    double* excess   # true minus surrogate log density


cdef class TiedCells(Part):
    cdef readonly Py_ssize_t n, n_tied, n_group, n_lot
    cdef readonly Likelihood likelihood
    cdef readonly Scales noise
    cdef readonly tuple tables
    cdef Link link
    cdef State now, trial

    # By group.
    cdef const int* start
    cdef void** table
    cdef const int* place             # within its table
    cdef const double* datum
    cdef const double* datum_variance
    cdef const double* datum_exposure # positive for a Poisson datum
    cdef double* target               # the surrogate has a . v ~ N(target, slack)
    cdef double* slack
    cdef double* grip                 # p = 1 / (slack + variance sum(a^2 c)), the tie's precision given the means
    cdef double* usual_gap
    cdef double* usual_looseness

    # By cell.
    cdef double* anchor
    cdef double* spread               # the running variance of eta
    cdef double* weight               # w and g: the surrogate log-likelihood is g v - w v^2 / 2
    cdef double* slope
    cdef double* own_weight           # the part of w that is from the cell's own data
    cdef double* base                 # the log-likelihood at the anchor
    cdef double* share                # c = 1 / (1 + variance w)
    cdef double* gradient             # of the aggregate, by theta
    cdef double* lever                # a: the same by eta
    cdef double* direction            # e, with a . e = 1
    cdef double* eta
    cdef double* theta
    cdef double* work
    cdef double* more_work
    cdef double* usual_variance
    cdef double* n_expansion

    cdef double variance(self) noexcept nogil
    cdef double gap(self, Py_ssize_t j) noexcept nogil
    cdef void set_shares(self) noexcept nogil
    cdef void log_density(self, Py_ssize_t n, const double* eta, double* out) noexcept nogil
    cdef void to_theta(self, Py_ssize_t first, Py_ssize_t n) noexcept nogil
    cdef double aggregate(self, Py_ssize_t j, const double* value, double along) noexcept nogil
    cdef double straighten(self, Py_ssize_t j, const double* value, double off, double* psi) noexcept nogil
    cdef double bend(self, Py_ssize_t j, const double* value, double off) noexcept nogil
    cdef double judge_group(self, Py_ssize_t j, State* state) noexcept nogil
    cdef void evaluate(self, State* state, Py_ssize_t n) noexcept nogil
    cdef double change(self, Step* step) noexcept nogil
    cdef void take_all(self) noexcept nogil
    cdef void take(self, const int* unit_of_lot, const double* accepted, Py_ssize_t n) noexcept nogil
    cdef void forget_bends(self) noexcept nogil
    cdef void set_eta(self) noexcept nogil
    cdef void expand_own(self) noexcept nogil
    cdef void expand(self, Step* step) noexcept nogil
    cdef void linearise(self, Py_ssize_t j, Step* step) noexcept nogil
    cdef void learn(self, Step* step) noexcept nogil


cdef inline void tune(double* reach, bint accepted, Step* step) noexcept nogil:
    """Aim to accept two proposals in five. A reach of 1 or more is a fresh draw."""
    if step.rate > 0 and not step.settling:
        reach[0] = fmax(1e-3, fmin(2, reach[0] * exp(sqrt(step.rate) * (accepted - 0.4))))
