"""Linear Gaussian series that share their parameters: a backward information filter and a forward pass.

    x[k] = F x[k-1] + disturbance,    and step k contributes exp(linear H x[k] - precision (H x[k])^2 / 2).

Going backwards, the data still to come have the likelihood exp(pull' x - x' information x / 2). Disturbances are
integrated out one at a time, which never divides by their variance, so a scale may be tiny, 0 or infinite. Going
forwards, each disturbance is normal given those before it, which maps states to standard normals and back.

With `noise` set, H x[k] is seen with that variance, which may be 0. Then `precision` and `linear` must describe the
observation with the first state's disturbance counted as noise too, and only `restore` may follow.
"""

from libc.math cimport INFINITY, log, sqrt

from demest.sampler.kernels cimport kernels

import numpy as np

# The size of these types is the number of states, so the compiler unrolls the small cases.
cdef struct One:
    char size[1]

cdef struct Two:
    char size[2]

cdef struct Three:
    char size[3]

cdef struct Many:
    char size[4]

ctypedef fused Size:
    One
    Two
    Three
    Many


cdef struct Evidence:
    # The log marginal likelihood is (log(product) + total) / 2.
    double product, total


cdef inline void integrate(Size* tag, int m, int j, double variance, double* information, double* pull,
                           Evidence* evidence, double* gains) noexcept nogil:
    """Integrate out a disturbance to state j, and note its conditional distribution in `gains`."""
    if Size is not Many:
        m = sizeof(Size)
    cdef double share, gain
    cdef int a, b
    if variance < INFINITY:
        share = 1 / (1 + variance * information[j * m + j])
        gain = variance * share
        evidence.product *= share
    else:
        share = 0
        gain = 1 / information[j * m + j] if information[j * m + j] > 0 else 0
        evidence.product *= gain if gain > 0 else 1
    if gains != NULL:
        gains += j * (m + 2)
        for a in range(m):
            gains[a] = information[j * m + a]
        gains[m], gains[m + 1] = pull[j], gain
    if variance == 0:
        return
    evidence.total += gain * pull[j] * pull[j]
    for a in range(m):
        if a != j:
            pull[a] -= gain * (information[j * m + a] * pull[j])
            for b in range(m):
                if b != j and b <= a:
                    information[a * m + b] -= gain * (information[j * m + a] * information[j * m + b])
                    information[b * m + a] = information[a * m + b]
    for a in range(m):
        information[j * m + a] *= share
        information[a * m + j] = information[j * m + a]
    pull[j] *= share


cdef inline void disturb(Size* tag, int m, const double* sd, double* information, double* pull, Evidence* evidence,
                         double* gains) noexcept nogil:
    """Integrate out the disturbances to all states but the first. Constant indices keep small cases in registers."""
    cdef int a
    if Size is Many:
        for a in range(1, m):
            integrate(tag, m, a, sd[a] * sd[a], information, pull, evidence, gains)
            rescale(evidence)
    else:
        if sizeof(Size) > 1:
            integrate(tag, m, 1, sd[1] * sd[1], information, pull, evidence, gains)
        if sizeof(Size) > 2:
            integrate(tag, m, 2, sd[2] * sd[2], information, pull, evidence, gains)
        rescale(evidence)


cdef inline void rescale(Evidence* evidence) noexcept nogil:
    if not 1e-150 < evidence.product < 1e150:
        evidence.total += log(evidence.product)
        evidence.product = 1


cdef inline void tie(Size* tag, int m, const double* H, double share, double offset, double* information,
                     double* pull, Evidence* evidence, double* row) noexcept nogil:
    """Substitute x[0] + offset - share H x for the first state, which is its mean given the observation."""
    if Size is not Many:
        m = sizeof(Size)
    cdef int a, b
    cdef double first = pull[0] - information[0] * offset
    evidence.total += offset * (pull[0] + first)
    for a in range(m):
        row[a] = information[a]
        pull[a] -= row[a] * offset + share * H[a] * first
    for a in range(m):
        for b in range(a + 1):
            information[a * m + b] += share * (share * row[0] * H[a] * H[b] - (H[a] * row[b] + row[a] * H[b]))
            information[b * m + a] = information[a * m + b]


cdef inline void step_back(Size* tag, int m, const double* F, double* information, double* pull,
                           double* work) noexcept nogil:
    """information = F' information F and pull = F' pull."""
    if Size is not Many:
        m = sizeof(Size)
    cdef int a, b, c
    if Size is not Many:
        for a in range(m):
            work[m * m + a] = F[a] * pull[0]
            for c in range(1, m):
                work[m * m + a] += F[c * m + a] * pull[c]
            for b in range(m):
                work[a * m + b] = F[a] * information[b]
                for c in range(1, m):
                    work[a * m + b] += F[c * m + a] * information[c * m + b]
        for a in range(m):
            pull[a] = work[m * m + a]
            for b in range(a + 1):
                information[a * m + b] = work[a * m] * F[b]
                for c in range(1, m):
                    information[a * m + b] += work[a * m + c] * F[c * m + b]
                information[b * m + a] = information[a * m + b]
    else:
        step_back_sparsely(m, F, information, pull, work)


cdef void step_back_sparsely(int m, const double* F, double* information, double* pull, double* work) noexcept nogil:
    """A large F is mostly zeros."""
    cdef int a, b, c
    for a in range(m * m + m):
        work[a] = 0
    for c in range(m):
        for a in range(m):
            if F[c * m + a] != 0:
                work[m * m + a] += F[c * m + a] * pull[c]
                for b in range(m):
                    work[b * m + a] += F[c * m + a] * information[c * m + b]
    for a in range(m):
        pull[a] = work[m * m + a]
        for b in range(m):
            information[a * m + b] = 0
    for c in range(m):
        for a in range(m):
            if F[c * m + a] != 0:
                for b in range(m):
                    information[a * m + b] += F[c * m + a] * work[c * m + b]


cdef double backward(Size* tag, const System* s, bint keep) noexcept nogil:
    cdef int m = s.m, a, b
    cdef double small_information[9]
    cdef double small_pull[3]
    cdef double small_work[12]
    cdef double* information = small_information
    cdef double* pull = small_pull
    cdef double* work = small_work
    if Size is Many:
        information, pull, work = s.work, s.work + m * m, s.work + m * m + m
    else:
        m = sizeof(Size)
    cdef const double* H = s.loading
    cdef double* gains = NULL
    cdef Evidence evidence = Evidence(1, 0)
    cdef double precision, linear, first = s.step_sd[0] * s.step_sd[0], left
    cdef Py_ssize_t series, k, at
    for series in range(s.n_series):
        for a in range(m):
            pull[a] = 0
            for b in range(m):
                information[a * m + b] = 0
        for k in range(s.n_step, 0, -1):
            at = (k - 1) * s.n_series + series
            precision, linear = s.precision[at], s.linear[at]
            if keep:
                gains = s.gains + (series * (s.n_step + 1) + k) * m * (m + 2)
            if s.noise != NULL:
                left = first * s.noise[at] * precision if precision > 0 else first
                integrate(tag, m, 0, left, information, pull, &evidence, gains)
                tie(tag, m, H, first * precision, first * linear, information, pull, &evidence, work)
            for a in range(m):
                pull[a] += linear * H[a]
                for b in range(a + 1):
                    information[a * m + b] += precision * (H[a] * H[b])
                    information[b * m + a] = information[a * m + b]
            if s.noise == NULL:
                integrate(tag, m, 0, first, information, pull, &evidence, gains)
            disturb(tag, m, s.step_sd, information, pull, &evidence, gains)
            step_back(tag, m, s.transition, information, pull, work)
        if keep:
            gains = s.gains + series * (s.n_step + 1) * m * (m + 2)
        integrate(tag, m, 0, s.start_sd[0] * s.start_sd[0], information, pull, &evidence, gains)
        disturb(tag, m, s.start_sd, information, pull, &evidence, gains)
        for a in range(m):
            linear = 2 * pull[a]
            for b in range(m):
                linear -= information[a * m + b] * s.start_mean[b * s.n_series + series]
            evidence.total += linear * s.start_mean[a * s.n_series + series]
    return 0.5 * (log(evidence.product) + evidence.total)


cdef double backward_level(const System* s, bint keep) noexcept nogil:
    """`backward` for a single state with a proper start at 0.

    Information and pull are held as numerators over a common denominator, so that no step waits for a division.
    """
    cdef double variance, damp = s.transition[0], information, pull, before, after, scale, total = 0
    cdef double* gains
    cdef Py_ssize_t series, k
    for series in range(s.n_series):
        information, pull, after = 0, 0, 1
        for k in range(s.n_step, -1, -1):
            before, variance = after, s.step_sd[0] * s.step_sd[0] if k else s.start_sd[0] * s.start_sd[0]
            if k:
                information += before * s.precision[(k - 1) * s.n_series + series]
                pull += before * s.linear[(k - 1) * s.n_series + series]
            after = before + variance * information
            scale = 1 / (before * after)
            total += variance * scale * pull * pull
            if keep:
                gains = s.gains + 3 * (series * (s.n_step + 1) + k)
                gains[0], gains[1] = information * after * scale, pull * after * scale
                gains[2] = variance * before * before * scale
            information *= damp * damp
            pull *= damp
            if after > 1e60 or k == 0:
                total -= log(after)
                information, pull, after = information / after, pull / after, 1
    return 0.5 * total


cdef double backward_side_by_side(const System* s) noexcept nogil:
    """The same marginal likelihood as `backward_level`, with the series in vector lanes."""
    cdef Py_ssize_t n = s.n_series, k
    cdef double* information = s.work
    cdef double* pull = s.work + n
    cdef double* nothing = s.work + 2 * n
    cdef double result = 0
    for k in range(3 * n):
        s.work[k] = 0
    for k in range(s.n_step - 1, -1, -1):
        result += kernels().level_step(n, s.step_sd[0] * s.step_sd[0], s.transition[0], s.precision + k * n,
                                       s.linear + k * n, information, pull)
    return result + kernels().level_step(n, s.start_sd[0] * s.start_sd[0], 1, nothing, nothing, information, pull)


cdef void forward(Size* tag, const System* s, double* z, bint restoring) noexcept nogil:
    """`z` is laid out like the states. Series are the inner loop, so that their chains of steps overlap."""
    cdef int m = s.m, a, b
    cdef double small_x[3]
    cdef double* x = small_x
    if Size is Many:
        x = s.work
    else:
        m = sizeof(Size)
    cdef Py_ssize_t n = s.n_series, stride = (s.n_step + 1) * n, series, k, at
    cdef const double* gains
    cdef double pull, gain, seen
    for k in range(s.n_step + 1):
        for series in range(n):
            at = k * n + series
            for a in range(m):
                x[a] = 0 if k else s.start_mean[a * n + series]
                if k:
                    for b in range(m):
                        x[a] += s.transition[a * m + b] * s.states[b * stride + at - n]
            for a in range(m - 1, -1, -1):
                if a == 0 and k and s.noise != NULL:
                    seen = 0
                    for b in range(m):
                        seen += s.loading[b] * x[b]
                    x[0] += s.step_sd[0] * s.step_sd[0] * (s.linear[at - n] - s.precision[at - n] * seen)
                gains = s.gains + ((series * (s.n_step + 1) + k) * m + a) * (m + 2)
                pull, gain = gains[m], gains[m + 1]
                if gain > 0:
                    for b in range(m):
                        pull -= gains[b] * x[b]
                    x[a] += gain * pull
                if restoring:
                    x[a] += sqrt(gain) * z[a * stride + at]
                    s.states[a * stride + at] = x[a]
                else:
                    z[a * stride + at] = (s.states[a * stride + at] - x[a]) / sqrt(gain) if gain > 0 else 0
                    x[a] = s.states[a * stride + at]


cdef void run_forward(const System* s, double* z, bint restoring) noexcept nogil:
    if s.m == 1:
        forward(<One*> NULL, s, z, restoring)
    elif s.m == 2:
        forward(<Two*> NULL, s, z, restoring)
    elif s.m == 3:
        forward(<Three*> NULL, s, z, restoring)
    else:
        forward(<Many*> NULL, s, z, restoring)


cdef class StateSpace(Part):
    """The arrays of a system, for its owner to fill. The first state must have loading 1."""

    def __init__(self, int m, Py_ssize_t n_step, Py_ssize_t n_series):
        self.system.m, self.system.n_step, self.system.n_series = m, n_step, n_series
        self.system.transition = self.scratch(m * m)
        self.system.loading, self.system.step_sd = self.scratch(m), self.scratch(m)
        self.system.start_sd, self.system.start_mean = self.scratch(m), self.scratch(m * n_series)
        self.system.states = self.keep("states", np.zeros(m * (n_step + 1) * n_series))
        self.system.noise = NULL
        self.system.gains = self.scratch(n_series * (n_step + 1) * m * (m + 2))
        self.system.work = self.scratch(2 * m * (m + 1) + 3 * n_series)

    cdef double condition(self, const double* precision, const double* linear, bint keep) noexcept nogil:
        """The log marginal likelihood. With `keep`, `standardise` and `restore` may follow."""
        cdef System* s = &self.system
        s.precision, s.linear = precision, linear
        if s.m == 1:
            if s.noise == NULL and s.start_sd[0] < INFINITY and s.start_mean[0] == 0:
                return backward_side_by_side(s) if s.n_series >= 12 and not keep else backward_level(s, keep)
            return backward(<One*> NULL, s, keep)
        if s.m == 2:
            return backward(<Two*> NULL, s, keep)
        if s.m == 3:
            return backward(<Three*> NULL, s, keep)
        return backward(<Many*> NULL, s, keep)

    cdef void standardise(self, double* z) noexcept nogil:
        run_forward(&self.system, z, False)

    cdef void restore(self, const double* z) noexcept nogil:
        run_forward(&self.system, <double*> z, True)

    cdef void observe(self, double* out) noexcept nogil:
        """H x at steps 1 to n_step."""
        cdef System* s = &self.system
        cdef Py_ssize_t size = s.n_step * s.n_series, i
        cdef const double* state = s.states + s.n_series
        cdef int a
        for i in range(size):
            out[i] = state[i]
        for a in range(1, s.m):
            state += size + s.n_series
            if s.loading[a] != 0:
                for i in range(size):
                    out[i] += s.loading[a] * state[i]
