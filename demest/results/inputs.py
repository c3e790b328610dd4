"""The inputs of a plan to and from JSON values and plain arrays. Reading them builds only the types named here."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dembase import Concordance, Counts, DemographicArray, Movements, Values
from dembase.accounts.grid import Grid, in_order_of
from dembase.dimension import Dimension
from dembase.errors import DemographicError, suggestion
from dembase.operations.subtotals import Subtotals
from demest.spec import AgFun, Model, record

Functions = Callable[..., float] | Mapping[str, Callable[..., float]] | None
_GRID_OPTIONS = ("age_at", "between", "dominant", "period_label")


class Encoder:
    """Gathers arrays in `arrays`, and leaves their numbers in the JSON. Users' functions are left out."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []
        self.lacks_function = False

    def encode(self, value: Any) -> Any:
        """Strict JSON for a value."""
        match value:
            case Model():
                self.lacks_function |= isinstance(value.aggregate, AgFun)
                return {"model": record.to_record(value)}
            case DemographicArray():
                return {
                    "counts" if isinstance(value, Counts) else "values": self.encode(value.to_numpy()),
                    "dimensions": self.encode(value.dimensions),
                    "subtotals": self.encode(value._subtotals or ()),
                }
            case Movements():
                series = [[name, value._forms[name].kind, value[name]] for name in value]
                options = {name: getattr(value._grid, name) for name in _GRID_OPTIONS}
                return {"movements": self.encode(series), "options": self.encode(options)}
            case Dimension():
                return {"dimension": value.to_dict()}
            case np.ndarray() if value.dtype.kind in "biuf":
                self.arrays.append(np.ascontiguousarray(value, dtype="<f8").ravel())
                return {"array": len(self.arrays) - 1, "shape": list(value.shape), "dtype": value.dtype.name}
            case Concordance():
                return {"concordance": list(map(list, value.items())), "names": list(value.classifications)}
            case Mapping():
                return {"items": self.encode(list(value.items()))}
            case list() | tuple() | np.ndarray():
                return [self.encode(item) for item in value]
            case np.generic():
                return self.encode(value.item())
            case None | bool() | int() | float() | str() | pd.DataFrame():
                return {"literal": record._encode(value)}
        raise TypeError(f"a {type(value).__name__} cannot be saved")


class Decoder:
    """The inverse of `Encoder`. `fun` is the function of every AgFun, or a dict of them by their models' names."""

    def __init__(self, arrays: Sequence[np.ndarray], fun: Functions) -> None:
        self._arrays, self._fun = arrays, fun
        self._takers: list[str] = []

    def decode(self, value: Any) -> Any:
        """The value of some JSON."""
        match value:
            case list():
                return [self.decode(item) for item in value]
            case {"model": fields}:
                return self._model(fields)
            case {"counts": cells} | {"values": cells}:
                cls = Counts if "counts" in value else Values
                array = cls._build(self.decode(cells), self.decode(value["dimensions"]))
                array._subtotals = tuple(Subtotals(*table) for table in self.decode(value["subtotals"])) or None
                return array
            case {"movements": series, "options": options}:
                return _movements(self.decode(series), self.decode(options))
            case {"dimension": fields}:
                return Dimension.from_dict(fields)
            case {"array": number, "shape": shape, "dtype": dtype}:
                return self._arrays[number].reshape(shape).astype(dtype, copy=False)
            case {"concordance": pairs, "names": [source, target]}:
                return Concordance(dict(pairs), source=source, target=target)
            case {"items": items}:
                return {tuple(key) if isinstance(key, list) else key: item for key, item in self.decode(items)}
            case {"literal": literal}:
                return record._decode(literal, record.function_not_saved)
        raise ValueError(f"an input is of an unknown type: {str(value)[:80]}")

    def check_functions(self) -> None:
        """After decoding, refuse a function that no model took, or one that several did."""
        if self._fun is not None and not self._takers:
            raise DemographicError("`fun` was supplied, but no model has an `AgFun` benchmark.", "Leave it out.")
        if isinstance(self._fun, Mapping):
            if unknown := [name for name in self._fun if name not in self._takers]:
                headline = f"`fun` names `{unknown[0]}`, which is not a model with an `AgFun` benchmark."
                raise DemographicError(headline, suggestion(str(unknown[0]), self._takers))
        elif self._fun is not None and len(names := sorted(set(self._takers))) > 1:
            raise DemographicError(
                f"The models of {' and '.join(names)} each have an `AgFun` benchmark.",
                "Pass `fun` as a dict of functions by those names.",
            )

    def _model(self, fields: Mapping[str, Any]) -> Model:
        if (fields["aggregate"] or {}).get("call") != AgFun.__name__:
            return record.from_record(fields)
        self._takers.append(fields["name"])
        fun = self._fun.get(fields["name"]) if isinstance(self._fun, Mapping) else self._fun
        return record.from_record(fields, fun=fun)


def _movements(series: Sequence[Sequence[Any]], options: Mapping[str, Any]) -> Movements:
    (_, _, population), *components = series
    grid = Grid(population, **options)
    forms = {name: in_order_of(grid.form(kind, name, x), x) for name, kind, x in components}
    return Movements._build(grid, {"population": grid.population, **forms}, {name: x for name, _, x in series})
