"""Rules for ax, the mean years lived in an age group by those who die in it. Plain arrays, with age on axis 0."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dembase.accounts.measures import SEX_RATIO_AT_BIRTH

Array = NDArray[np.float64]

FEMALE_SHARE_OF_BIRTHS = 1 / (1 + SEX_RATIO_AT_BIRTH)

# Rates for ages 0-4 do not say how many of the deaths were infants'. In national tables it is 60 to 90 per cent.
INFANT_SHARE_OF_CHILD_DEATHS = 0.8


class _Lines(NamedTuple):
    """A function of infant mortality that is linear between breaks."""

    breaks: tuple[float, ...]
    intercepts: tuple[float, ...]
    slopes: tuple[float, ...]

    def at(self, m0: Array) -> Array:
        piece = np.searchsorted(self.breaks, m0, side="right")
        return np.take(self.intercepts, piece) + np.take(self.slopes, piece) * m0


# Each rule is a pair: females, then males.
INFANT_RULES = {
    "coale-demeny": (
        _Lines((0.107,), (0.053, 0.35), (2.8, 0.0)),
        _Lines((0.107,), (0.045, 0.33), (2.684, 0.0)),
    ),
    "andreev-kingkade": (
        _Lines((0.01724, 0.06891), (0.14903, 0.04667, 0.31411), (-2.05527, 3.88089, 0.0)),
        _Lines((0.0230, 0.08307), (0.14929, 0.02832, 0.29915), (-1.99545, 3.26021, 0.0)),
    ),
}
_AGES_1_TO_4 = (
    _Lines((0.107,), (1.522, 1.361), (-1.518, 0.0)),
    _Lines((0.107,), (1.651, 1.352), (-2.816, 0.0)),
)


def child_ax(first_mx: Array, breaks: Array, female: ArrayLike, infant: str) -> list[Array]:
    """ax for the leading groups that have a rule of their own: 0 and 1-4, or 0 alone, or 0-4, or none.

    `female` is 1 for females, 0 for males, or the weight of the female rule, and broadcasts against `first_mx`.
    """
    weight = np.asarray(female, dtype=float)

    def mix(rule: tuple[_Lines, _Lines], m0: Array) -> Array:
        return weight * rule[0].at(m0) + (1 - weight) * rule[1].at(m0)

    leading = tuple(breaks[:3])
    if leading == (0, 1, 5):
        return [mix(INFANT_RULES[infant], first_mx), mix(_AGES_1_TO_4, first_mx)]
    if leading[:2] == (0, 1):
        return [mix(INFANT_RULES[infant], first_mx)]
    if leading[:2] == (0, 5):
        share = INFANT_SHARE_OF_CHILD_DEATHS
        m0 = 5 * share * first_mx
        return [share * mix(INFANT_RULES[infant], m0) + (1 - share) * (1 + mix(_AGES_1_TO_4, m0))]
    return []


def usable_ax(mx: Array, ax: Array, widths: Array) -> Array:
    """`ax` as the table uses it: 1/m in an open group, and that of a constant hazard wherever q would reach 1."""
    result = np.array(np.broadcast_to(ax, mx.shape))
    closed = int(np.isfinite(widths).sum())
    result[closed:] = 1 / mx[closed:]
    too_high = result[:closed] * mx[:closed] >= 1
    if too_high.any():
        n = np.broadcast_to(by_age(widths[:closed], mx.ndim), too_high.shape)
        result[:closed][too_high] = constant_hazard_ax(mx[:closed][too_high], n[too_high])
    return result


def constant_hazard_ax(mx: Array, width: Array | float) -> Array:
    """a = 1/m - n/(exp(nm) - 1), which gives q = 1 - exp(-nm). For high rates only: it is 0/0 at m = 0."""
    return 1 / mx + width * np.exp(-width * mx) / np.expm1(-width * mx)


def by_age(vector: Array, ndim: int) -> Array:
    """A vector over ages, shaped to broadcast along axis 0."""
    return vector.reshape((-1,) + (1,) * (ndim - 1))
