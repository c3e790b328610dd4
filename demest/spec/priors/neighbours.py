"""A table of neighbouring areas, and the graph that it makes of a dimension."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from dembase.dimension import Dimension
from dembase.errors import DemographicError, listing, suggestion
from dembase.labels.scale import label_text
from demest.spec.base import Unsuitable

_WANTED = "a DataFrame with two columns of areas, or a dict from each area to a list of its neighbours"


def neighbour_table(value: Any) -> pd.DataFrame:
    """The standard form: each pair once, in order, and a row without a neighbour for each island."""
    pairs, areas = set(), set()
    for row in _rows(value):
        if not all(map(pd.api.types.is_scalar, row)):
            raise Unsuitable(_WANTED, "In a DataFrame, give each pair of neighbours a row of its own.")
        named = sorted(label_text(area) for area in row if not (pd.isna(area) or area == ""))
        areas.update(named)
        if len(named) == 2:
            if named[0] == named[1]:
                fix = f"{named[0]!r} is its own neighbour. Drop that pair or, for an island, leave the neighbour empty."
                raise Unsuitable("made of pairs of different areas", fix)
            pairs.add((named[0], named[1]))
    if not pairs:
        raise Unsuitable("a table with at least one pair of neighbours", "Without any, use Exch().")
    islands = areas.difference(*zip(*pairs, strict=True))
    rows = [*sorted(pairs), *((island, None) for island in sorted(islands))]
    return pd.DataFrame(rows, columns=["area", "neighbour"])


def _rows(value: Any) -> Iterable[tuple[Any, Any]]:
    if isinstance(value, pd.DataFrame) and value.shape[1] == 2:
        return zip(value.iloc[:, 0], value.iloc[:, 1], strict=True)
    if not isinstance(value, Mapping):
        raise Unsuitable(_WANTED)
    several = list | tuple | set | frozenset | np.ndarray | pd.Series | pd.Index
    lists = {area: others if isinstance(others, several) else [others] for area, others in value.items()}
    return [(area, other) for area, others in lists.items() for other in (None, *others)]


def areas_of(table: pd.DataFrame) -> set[str]:
    """Every area that the table names."""
    return {*table["area"], *table["neighbour"].dropna()}


def edges_of(table: pd.DataFrame, dimension: Dimension) -> np.ndarray:
    """The positions of each pair of neighbours that are both in the dimension, as [pair, 2]."""
    areas = areas_of(table)
    if absent := [label for label in dimension.labels if label not in areas]:
        nearest = suggestion(absent[0], areas.difference(dimension.labels))
        raise DemographicError(
            f"The table of neighbours leaves out areas of `{dimension.name}`: {listing(absent)}.",
            nearest if nearest.startswith("Did") else "",
            "List an island too, with an empty neighbour, or in a dict with an empty list.",
        )
    labels = pd.Index(dimension.labels)
    ends = np.column_stack([labels.get_indexer(table[column]) for column in table])
    return ends[(ends >= 0).all(axis=1)]
