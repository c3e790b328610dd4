"""What the sampler asks of the part of a prior that ties a term's elements together."""


cdef class Structure(Part):
    """Gaussian given `scales`, and made of independent series. `latent` determines `value`, one for each element."""

    cdef double condition(self, const double* precision, const double* linear, bint keep) noexcept nogil:
        """The log of the prior mean of exp(sum(linear value - precision value^2 / 2)), up to a constant.

        With `keep`, the next two methods refer to the posterior that these pseudo-data give.
        """
        return 0

    cdef void standardise(self, double* z) noexcept nogil:
        """Turn `latent` into as many numbers, laid out alike, that are standard normal under the posterior."""

    cdef void restore(self, const double* z) noexcept nogil:
        """The inverse of `standardise`, affine in z. It sets `value` too."""

    cdef void level_as_data(self, double* precision, double* gradient) noexcept nogil:
        """For each series, the log prior after `lower_level` by d, as gradient d - precision d^2 / 2."""

    cdef void lower_level(self, const double* by) noexcept nogil:
        """Subtract a constant from every value in each series."""


cdef class Dynamic(Structure):
    """A structure in state-space form, with elements laid out as [step, series]."""

    def __init__(self, Scales scales, int m, Py_ssize_t n_step, Py_ssize_t n_series):
        self.scales, self.size, self.n_series = scales, n_step * n_series, n_series
        self.space = StateSpace(m, n_step, n_series)
        self.parts.append(self.space)
        self.latent, self.n_latent = self.space.system.states, m * (n_step + 1) * n_series
        self.value = self.keep("value", [0.0] * self.size)

    cdef void describe(self, System* system, int first, double shrink) noexcept nogil:
        """Write this model into `system` from state `first` on, with standard deviations multiplied by `shrink`."""

    cdef void refresh(self) noexcept nogil:
        """Recompute `value` after the states were changed from outside, perhaps before any `condition`."""
        self.describe(&self.space.system, 0, 1)
        self.space.observe(self.value)

    cdef double condition(self, const double* precision, const double* linear, bint keep) noexcept nogil:
        self.describe(&self.space.system, 0, 1)
        return self.space.condition(precision, linear, keep)

    cdef void standardise(self, double* z) noexcept nogil:
        self.space.standardise(z)

    cdef void restore(self, const double* z) noexcept nogil:
        self.space.restore(z)
        self.space.observe(self.value)
