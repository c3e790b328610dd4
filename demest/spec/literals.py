"""The values that a specification can hold, as text that parses back and as keys for comparing them."""

import json
import math
from collections import Counter
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from dembase.arrays import Counts, DemographicArray, Values
from dembase.dimension import Dimension
from dembase.errors import DemographicError
from dembase.labels.scale import label_text

MAX_PRINTED_CELLS = 500

# Everything that a model's text or a saved record can call, by name.
VOCABULARY: dict[str, Callable[..., Any]] = {"Counts": Counts, "Values": Values}


@dataclass(frozen=True)
class Recipe:
    """The call that makes a value. Arguments that equal their `defaults` are left out of its text."""

    name: str
    arguments: Mapping[str, Any]
    defaults: Mapping[str, Any] = field(default_factory=dict)


class Composite:
    """An object that is made by a call."""

    def _recipe(self) -> Recipe:
        raise NotImplementedError


class Phrase:
    """An object that is made by parsing its own `text`."""

    text: str

    def _key(self) -> Hashable:
        raise NotImplementedError

    def __eq__(self, other: object) -> bool:
        return self._key() == other._key() if isinstance(other, Phrase) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        return self.text


def recipe_of(value: object) -> Recipe | None:
    """The call that makes a specification object, a table or a column of categories."""
    if isinstance(value, Composite):
        return value._recipe()
    if isinstance(value, pd.DataFrame):
        return Recipe("DataFrame", {"data": {str(name): _cells(column) for name, column in value.items()}})
    if isinstance(value, pd.Categorical):
        values = [None if pd.isna(item) else item for item in value.tolist()]
        arguments = {"values": values, "categories": value.categories.tolist(), "ordered": bool(value.ordered)}
        return Recipe("Categorical", arguments, {"ordered": False})
    return None


def value_key(value: Any) -> Hashable:
    """A key that is equal for equal values. Missing cells equal each other, and a function equals only itself."""
    if recipe := recipe_of(value):
        return recipe.name, value_key(recipe.arguments)
    if isinstance(value, DemographicArray):
        return type(value).__name__, value.dimensions, value_key(value.to_numpy().tolist())
    if isinstance(value, Mapping):
        return frozenset((name, value_key(item)) for name, item in value.items())
    if isinstance(value, list | tuple):
        return tuple(map(value_key, value))
    if isinstance(value, float) and math.isnan(value):
        return None
    return value if isinstance(value, Hashable) else id(value)


def as_text(value: Any, limit: int = MAX_PRINTED_CELLS) -> str:
    """A value in the model language. A table or array of more than `limit` cells is only described, in <>."""
    if value is None or isinstance(value, bool | np.bool_):
        return str(value)
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False)
    if isinstance(value, Integral):
        return str(value)
    if isinstance(value, Real):
        return repr(float(value)).removesuffix(".0")
    if isinstance(value, Phrase):
        return value.text
    if isinstance(value, list | tuple):
        return f"[{', '.join(as_text(item, limit) for item in value)}]"
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{as_text(name)}: {as_text(item, limit)}" for name, item in value.items()) + "}"
    if isinstance(value, pd.DataFrame) and value.size > limit:
        return f"<DataFrame of {len(value):,} rows: {', '.join(map(str, value.columns))}>"
    if isinstance(value, DemographicArray) and math.prod(value.shape) > limit:
        return f"<{type(value).__name__} by {', '.join(value.dims)}>"
    recipe = _array_recipe(value) if isinstance(value, DemographicArray) else recipe_of(value)
    if recipe is None:
        name = getattr(value, "__name__", "") if callable(value) else ""
        return name or f"<{type(value).__name__}>"
    shown = [
        item.text if isinstance(item, Phrase) else f"{name}={as_text(item, limit)}"
        for name, item in recipe.arguments.items()
        if name not in recipe.defaults or value_key(item) != value_key(recipe.defaults[name])
    ]
    return f"{recipe.name}({', '.join(shown)})"


def in_brief(value: object) -> str:
    """A value for a message or an equation, with tables and arrays only described."""
    return as_text(value, limit=0)


def plain_table(table: pd.DataFrame) -> pd.DataFrame:
    """A copy of a table that holds only numbers, True and False, text and categories. A named index becomes columns."""
    levels = [name for name in table.index.names if name is not None and name not in table.columns]
    table = table.reset_index(level=levels) if levels else table
    if repeated := [name for name, count in Counter(map(str, table.columns)).items() if count > 1]:
        raise DemographicError(f"The table has more than one column named `{repeated[0]}`.", "Rename or drop one.")
    return pd.DataFrame({str(name): _cells(column) for name, column in table.items()})


def _cells(column: pd.Series) -> list[Any] | pd.Categorical:
    if isinstance(column.dtype, pd.CategoricalDtype):
        categories = [_cell(category) for category in column.cat.categories]
        return pd.Categorical.from_codes(column.cat.codes.to_numpy(copy=True), categories, column.cat.ordered)
    return [None if missing else _cell(item) for item, missing in zip(column, column.isna(), strict=True)]


def _cell(item: Any) -> bool | float | str:
    if isinstance(item, bool | np.bool_):
        return bool(item)
    if isinstance(item, Real):
        return int(item) if isinstance(item, Integral) else float(item)
    return label_text(item)


def _array_recipe(array: DemographicArray) -> Recipe:
    unusual = [dimension for dimension in array.dimensions if not _follows_from_labels(dimension)]
    arguments = {
        "array": array.to_numpy().tolist(),
        "coords": {dimension.name: dimension.labels for dimension in array.dimensions},
        "dimtypes": {dimension.name: dimension.dimtype for dimension in unusual},
        "dimscales": {dimension.name: dimension.dimscale for dimension in unusual},
    }
    return Recipe(type(array).__name__, arguments, {"dimtypes": {}, "dimscales": {}})


def _follows_from_labels(dimension: Dimension) -> bool:
    with suppress(DemographicError):
        return Dimension.infer(dimension.name, dimension.labels) == dimension
    return False


def _table(data: Mapping[str, Any]) -> pd.DataFrame:
    if not isinstance(data, Mapping):
        raise DemographicError("A table needs a dict of columns.", 'Write DataFrame({"region": [...], "x": [...]}).')
    table = pd.DataFrame(data)
    _check_cells("DataFrame", table.to_numpy(dtype=object).ravel().tolist())
    return table


def _check_cells(name: str, cells: list[Any]) -> None:
    if not all(map(pd.api.types.is_scalar, cells)):
        raise DemographicError(f"`{name}` can hold only text and numbers.")


def _categories(values: list[Any], categories: list[Any] | None = None, ordered: bool = False) -> pd.Categorical:
    _check_cells("Categorical", [*values, *(() if categories is None else categories)])
    if categories is not None and not set(values) <= {None, *categories}:
        raise DemographicError("`Categorical` has values that are not among its categories.")
    return pd.Categorical(values, categories, ordered)


VOCABULARY.update(DataFrame=_table, Categorical=_categories)
