"""Checks of arguments that many operations share."""

from __future__ import annotations

from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np

import dembase
from dembase.errors import DemographicError, suggestion

Seed = int | np.random.Generator | None


def as_list(items: Any) -> list[Any]:
    """One item or several, as a list."""
    return list(items) if isinstance(items, Iterable) and not isinstance(items, str) else [items]


def check_array(name: str, value: object) -> None:
    """Refuse anything but Counts or Values."""
    if not isinstance(value, dembase.DemographicArray):
        raise DemographicError(f"`{name}` must be Counts or Values, not {type(value).__name__}.")


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Refuse an option that is not one of the choices."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise DemographicError(f"`{name}` cannot be {value!r}.", suggestion(str(value), choices))


def check_count(name: str, value: object) -> None:
    """Refuse anything but a positive whole number."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < 1:
        raise DemographicError(f"`{name}` must be a positive whole number, not {value!r}.")


def check_number(name: str, value: object, *, positive: bool = False) -> None:
    """Refuse anything but a finite number."""
    if not isinstance(value, Real) or not np.isfinite(float(value)) or (positive and float(value) <= 0):
        raise DemographicError(f"`{name}` must be a {'positive' if positive else 'finite'} number, not {value!r}.")


def check_prob(prob: object) -> None:
    """Refuse an interval's probability unless it is between 0 and 1."""
    if not isinstance(prob, Real) or not 0 < float(prob) <= 1:
        raise DemographicError(f"`prob` must be between 0 and 1, not {prob!r}.", "For a 95% interval, pass prob=0.95.")


def checked_breaks(breaks: Iterable[float]) -> np.ndarray:
    """Breaks as an array, refusing any that are not increasing numbers."""
    try:
        values = np.array(as_list(breaks), dtype=float)
    except (TypeError, ValueError):
        values = np.array([])
    if values.ndim != 1 or not values.size or np.isnan(values).any() or np.any(values[1:] <= values[:-1]):
        raise DemographicError(f"`breaks` must be increasing numbers, not {breaks!r}.")
    return values


def generator(seed: Seed) -> np.random.Generator:
    """The random generator for a seed."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise DemographicError(f"`seed` must be a non-negative whole number or None, not {seed!r}.") from None
