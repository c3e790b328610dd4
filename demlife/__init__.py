"""Life tables and life expectancy, over all draws at once."""

from demlife.measures import decompose_life_expectancy, healthy_life_expectancy, life_expectancy
from demlife.table import LifeTable

__all__ = ["LifeTable", "decompose_life_expectancy", "healthy_life_expectancy", "life_expectancy"]
