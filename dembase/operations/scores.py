"""Scores of estimates against the truth, cell by cell."""

from __future__ import annotations

import numpy as np

import dembase
from dembase.align import Layout
from dembase.checks import check_number
from dembase.errors import DemographicError
from dembase.operations.compatible import repeated_to, summed_to


def mse(x: dembase.DemographicArray, truth: dembase.DemographicArray | float) -> dembase.Values:
    """The squared error of each cell, and of each draw. Take `mean()` of the result for a single score."""
    if x._find("quantile"):
        raise DemographicError("Squared errors need estimates or draws, not quantiles.")
    return dembase.Values._build((x.to_numpy() - _truth(truth, x.dimensions)) ** 2, x.dimensions)


def interval_width(x: dembase.DemographicArray) -> dembase.Values | float:
    """Upper limit less lower limit, for the result of `credible_interval`."""
    lower, upper, _, layout = _interval(x)
    return _scores(upper - lower, layout)


def interval_contains_truth(
    x: dembase.DemographicArray, truth: dembase.DemographicArray | float
) -> dembase.Values | float:
    """1 where the result of `credible_interval` contains the truth, limits included, and 0 where it does not."""
    lower, upper, _, layout = _interval(x)
    true = _truth(truth, layout)
    missing = np.isnan(lower) | np.isnan(upper) | np.isnan(true)
    return _scores(np.where(missing, np.nan, (lower <= true) & (true <= upper)), layout)


def interval_score(x: dembase.DemographicArray, truth: dembase.DemographicArray | float) -> dembase.Values | float:
    """For a central interval of probability 1 - a: its width, plus 2/a times the distance of the truth outside it."""
    lower, upper, (below, above), layout = _interval(x)
    if abs(below - above) > 1e-6 or below == 0:
        raise DemographicError(
            f"The interval score needs equal tails that are not empty, not {x._dimension('quantile').span()}."
        )
    true = _truth(truth, layout)
    return _scores(upper - lower + (np.maximum(lower - true, 0) + np.maximum(true - upper, 0)) / below, layout)


def _interval(x: dembase.DemographicArray) -> tuple[np.ndarray, np.ndarray, tuple[float, float], Layout]:
    """The limits, the probabilities of the two tails, and the other dimensions."""
    quantile = x._find("quantile")
    if quantile is None or len(quantile) != 2:
        raise DemographicError("An interval is an array with exactly two quantiles.", "Try credible_interval() first.")
    lower, upper = np.moveaxis(x.to_numpy(), x._axis(quantile.name), 0)
    low, high = (float(label.rstrip("%")) / 100 for label in quantile.labels)
    return lower, upper, (low, 1 - high), [dimension for dimension in x.dimensions if dimension is not quantile]


def _truth(truth: dembase.DemographicArray | float, layout: Layout) -> np.ndarray:
    if not isinstance(truth, dembase.DemographicArray):
        check_number("truth", truth)
        return np.asarray(truth)
    return (summed_to if isinstance(truth, dembase.Counts) else repeated_to)(truth, layout, None, ("truth", "x"))


def _scores(cells: np.ndarray, layout: Layout) -> dembase.Values | float:
    return dembase.Values._build(cells, layout) if layout else float(cells)
