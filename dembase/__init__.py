"""Demographic arrays with metadata."""

from dembase.accounts.movements import Movements
from dembase.accounts.projection import derive_population, project
from dembase.arrays import Counts, DemographicArray, Values
from dembase.binning import (
    age_to_age_group,
    clean_age_group,
    clean_age_group_conc,
    dates_to_age_groups,
    dates_to_cohorts,
    dates_to_periods,
    dates_to_triangles,
    time_to_period,
)
from dembase.concordance import Concordance
from dembase.errors import DemographicError, DemographicWarning
from dembase.io.readers import read_counts, read_values
from dembase.operations.reshape import dbind

__all__ = [
    "Counts",
    "DemographicArray",
    "Values",
    "Movements",
    "derive_population",
    "project",
    "DemographicError",
    "DemographicWarning",
    "read_counts",
    "read_values",
    "Concordance",
    "dbind",
    "age_to_age_group",
    "clean_age_group",
    "clean_age_group_conc",
    "dates_to_age_groups",
    "dates_to_cohorts",
    "dates_to_periods",
    "dates_to_triangles",
    "time_to_period",
]
