"""Demographic arrays with metadata."""

from dembase.arrays import Counts, DemographicArray, Values
from dembase.errors import DemographicError, DemographicWarning

__all__ = [
    "Counts",
    "DemographicArray",
    "Values",
    "DemographicError",
    "DemographicWarning",
]
