# The loops that take nearly all the time. kernel_loops.pxi has their equations.
from libc.stdint cimport uint64_t

cdef enum:
    LANES = 8
    GENERATORS = 32


cdef struct Span:
    # A run of cells, with every quantity on the link scale and measured from the cell's anchor.
    Py_ssize_t n
    double* value   # u: the cell's own parameter
    double* mean    # m: the sum of its terms
    double* share   # c: how far u follows a change in m
    double* weight  # w and g: the surrogate log-likelihood is g u - w u^2 / 2
    double* slope
    double* tilt    # the part of g that is not the true slope at the anchor
    double* anchor


cdef struct GammaPoints:
    # Negative binomial counts, with mean size * base. Sizes are raised to the floor.
    Py_ssize_t n
    double shape, floor
    const double* count
    const double* phantom
    const double* size
    const double* base


cdef struct Kernels:
    void (*exp)(Py_ssize_t n, const double* x, double* out) noexcept nogil
    void (*log)(Py_ssize_t n, const double* x, double* out) noexcept nogil
    void (*uniform)(Py_ssize_t n, uint64_t* state, double* out) noexcept nogil
    void (*add)(Py_ssize_t n, const double* x, double* total) noexcept nogil
    double (*sum)(Py_ssize_t n, const double* x) noexcept nogil
    double (*sum_of_logs)(Py_ssize_t n, const double* x) noexcept nogil
    void (*follow)(Span* cells, const double* shift, double* out) noexcept nogil
    void (*shift)(Span* cells, const double* shift) noexcept nogil
    void (*shares)(Span* cells, double variance) noexcept nogil
    void (*pseudo_data)(Span* cells, double variance, double* precision, double* gradient) noexcept nogil
    void (*poisson_remainder)(Span* cells, const double* value, double* out) noexcept nogil
    void (*pulls)(Span* cells, double* out) noexcept nogil
    double (*noise_marginal)(Py_ssize_t n, double variance, const double* weight, const double* pulls) noexcept nogil
    void (*carry)(Span* cells, double old_variance, double variance, double* out) noexcept nogil
    void (*propose)(Span* cells, double variance, const double* uniform, double* out, double* log_ratio,
                    double* threshold) noexcept nogil
    void (*accept)(Span* cells, const double* proposal, const double* log_ratio, const double* threshold,
                   const double* uniform, const double* old, const double* new) noexcept nogil
    double (*add_noise)(Py_ssize_t n, double variance, const double* relative, const double* precision,
                        const double* linear, double* noisy_precision, double* noisy_linear) noexcept nogil
    double (*level_step)(Py_ssize_t n, double variance, double damp, const double* precision, const double* linear,
                         double* information, double* pull) noexcept nogil
    void (*flow_sizes)(Py_ssize_t n, double spread, const double* position, const double* poisson,
                       const double* softness, const double* level, double* sd, double* root, double* reach,
                       double* size) noexcept nogil
    void (*flow_forces)(Py_ssize_t n, const double* position, const double* sd, const double* root, const double* reach,
                        const double* by_log, double* force, double* squares, double* by_variance) noexcept nogil
    void (*gamma_by_size)(GammaPoints points, double* slope_size) noexcept nogil
    void (*gamma_by_all)(GammaPoints points, double* slope_size, double* slope_mean, double* by_count,
                         double* by_shape) noexcept nogil
