"""Demographic arrays with metadata."""

from dembase.errors import DemographicError, DemographicWarning

__all__ = [
    "DemographicError",
    "DemographicWarning",
]
