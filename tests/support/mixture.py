"""One Mix prior, as text and written out afresh for `support.oracle`."""

import numpy as np
from scipy import special

N_CLASS = 3
MIX = """Mix(components = Components(HalfT(scale = 0.8)), error = Error(scale = HalfT(scale = 0.3)), maxComponents = 3,
    weights = Weights(mean = 0.2, sd = 0.5, damp = Damp(min = 0.3, max = 0.9),
        scale1 = HalfT(scale = 0.5), scale2 = HalfT(scale = 1)))"""


def mixture(p, term, *others, n_step=3):
    """Values as [time, *others], with a weight of 0 where a probit passes its limit."""

    def drawn(*shape):
        """Normal variates in which the values are not linear, and which are never integrated out."""
        return p.rng.standard_normal((*shape, p.n, 1))

    scale1, scale2 = p.half_t(f"{term}/scale1", 0.5), p.half_t(f"{term}/scale2", 1)
    damp, mean = p.damp(f"{term}/damp", 0.3, 0.9), 0.2 + 0.5 * drawn()
    p.keep(f"{term}/mean", np.exp(mean[:, 0]))
    levels = [mean / (1 - damp) + scale2 / np.sqrt(1 - damp**2) * drawn(N_CLASS - 1)]
    for _ in range(n_step - 1):
        levels.append(mean + damp * levels[-1] + scale2 * drawn(N_CLASS - 1))
    probits = np.array(levels) + scale1 * drawn(n_step, N_CLASS - 1)
    p.log_weight[np.abs(probits).max(axis=(0, 1, 3)) > 4] = -np.inf
    p.keep(f"{term}/first weight", special.ndtr(probits[0, 0, :, 0]))
    scale = p.half_t(f"{term}/scale_components", 0.8)
    components = scale * p.normal(N_CLASS, others[0], 1)
    if len(others) > 1:
        components = components * scale * drawn(N_CLASS, 1, others[1])
    shape = (n_step, *components.shape[1:3])
    stops = [drawn(*shape) < probits[:, h, None, None] for h in range(2)]
    return np.where(stops[0], components[0], np.where(stops[1], components[1], components[2]))
