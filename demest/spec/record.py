"""A model to and from strict JSON values, for saved fits. Reading a record calls only the model language's words."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dembase.arrays import Counts, DemographicArray, Values
from dembase.dimension import Dimension
from dembase.errors import DemographicError
from demest.spec.benchmarks import AgFun
from demest.spec.literals import VOCABULARY, Phrase, recipe_of
from demest.spec.model import Model

VERSION = 1
_OPTIONS = ("lower", "upper", "prior_sd", "series", "aggregate")
_ARRAYS: dict[str, type[DemographicArray]] = {"Counts": Counts, "Values": Values}


def function_not_saved(*args: object) -> float:
    """Stands in for the function of an AgFun in a model that was read without it."""
    raise DemographicError(
        "This model's `AgFun` benchmark has no function, since functions are not saved.",
        "Supply the function again when you open the fit.",
    )


def to_record(model: Model) -> dict[str, Any]:
    """Everything in a model but an AgFun's function. Defaults are written out, so a later version cannot alter them."""
    return {
        "version": VERSION,
        "written": list(model._written),
        "name": model.name,
        "likelihood": _encode(model.likelihood),
        "priors": [{"term": list(term), "prior": _encode(prior)} for term, prior in model.priors.items()],
        **{name: _encode(getattr(model, name)) for name in _OPTIONS},
    }


def from_record(record: Mapping[str, Any], *, fun: Callable[..., float] | None = None) -> Model:
    """The model of a record. `fun` is its AgFun's function; without it the model can be read but not fitted."""
    try:
        if record["version"] != VERSION:
            raise DemographicError(
                f"The saved model has format {record['version']}, and this version of demest reads format {VERSION}.",
                "Upgrade demest.",
            )
        function = function_not_saved if fun is None else fun
        model = Model(
            f"`{record['name']}` ~ likelihood",
            env={"likelihood": _decode(record["likelihood"], function)},
            priors={tuple(entry["term"]): _decode(entry["prior"], function) for entry in record["priors"]},
            **{name: _decode(record[name], function) for name in _OPTIONS},
        )
        vars(model)["_written"] = tuple(map(str, record["written"]))
    except DemographicError:
        raise
    except (AttributeError, KeyError, RecursionError, TypeError, ValueError) as error:
        raise DemographicError("The saved model is damaged.", f"{type(error).__name__}: {error}") from None
    if fun is not None and not isinstance(model.aggregate, AgFun):
        raise DemographicError(
            "A function was supplied, but the saved model has no `AgFun` benchmark.", "Leave it out."
        )
    return model


def _encode(value: Any) -> Any:
    if recipe := recipe_of(value):
        return {"call": recipe.name, "arguments": {name: _encode(item) for name, item in recipe.arguments.items()}}
    if isinstance(value, DemographicArray):
        dimensions = [dimension.to_dict() for dimension in value.dimensions]
        kind = "Counts" if isinstance(value, Counts) else "Values"
        return {"array": kind, "dimensions": dimensions, "cells": _encode(value.to_numpy().tolist())}
    if isinstance(value, Phrase):
        return value.text
    if isinstance(value, Mapping):
        return {"items": [[name, _encode(item)] for name, item in value.items()]}
    if isinstance(value, list | tuple):
        return [_encode(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {"number": repr(value)}
    return {"function": None} if callable(value) else value


def _decode(value: Any, function: Callable[..., float]) -> Any:
    match value:
        case list():
            return [_decode(item, function) for item in value]
        case {"call": name, "arguments": arguments}:
            if name not in VOCABULARY:
                raise DemographicError(f"The saved model uses `{name}`, which this version lacks.", "Upgrade demest.")
            return VOCABULARY[name](**{key: _decode(item, function) for key, item in arguments.items()})
        case {"array": kind, "dimensions": dimensions, "cells": cells}:
            layout = [Dimension.from_dict(fields) for fields in dimensions]
            return _ARRAYS[kind]._build(np.array(_decode(cells, function), dtype=float), layout)
        case {"items": items}:
            return {name: _decode(item, function) for name, item in items}
        case {"number": text}:
            return float(text)
        case {"function": None}:
            return function
        case dict():
            raise ValueError(f"an entry has the keys {sorted(value)}")
    return value
