"""The arguments of `from_frame`, `read_counts` and `read_values`, checked once."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from dembase.errors import DemographicError
from dembase.io.columns import clean_text


@dataclass
class Options:
    """What the user asked for, and the remarks to make once the array is built."""

    counts: bool
    value: Any = None
    dims: Any = None
    dimtypes: Any = None
    dimscales: Any = None
    fill: float | None = None
    duplicates: str | None = None
    drop: Any = None
    recode: Any = None
    unknown_age: str | None = None
    dash: float | None = None
    missing: Any = None
    decimal: str | None = None
    allow_negative: bool = True
    remarks: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.value = None if self.value is None else _names("value", self.value)
        self.dims = None if self.dims is None else _names("dims", self.dims)
        self.missing = frozenset(() if self.missing is None else _texts(self.missing))
        self.dimtypes = _mapping("dimtypes", self.dimtypes, "{'x': 'age'}")
        self.dimscales = _mapping("dimscales", self.dimscales, "{'time': 'points'}")
        self.drop = {dim: _texts(old) for dim, old in _mapping("drop", self.drop, "{'age': ['15-64']}").items()}
        example = "{'age': {'00-05': '0-4'}}"
        self.recode = {
            dim: {old: clean_text(new) for old, new in _mapping("recode", pairs, example).items()}
            for dim, pairs in _mapping("recode", self.recode, example).items()
        }
        _choice("duplicates", self.duplicates, ("sum",))
        _choice("unknown_age", self.unknown_age, ("drop", "redistribute"))
        _choice("decimal", self.decimal, (".", ","))
        for name, number in (("fill", self.fill), ("dash", self.dash)):
            if number is not None and (not isinstance(number, Real) or isinstance(number, bool) or math.isinf(number)):
                raise DemographicError(f"`{name}` must be a number, not {number!r}.", "Use 0 or float('nan').")
        if not self.counts and (self.duplicates or self.unknown_age == "redistribute"):
            raise DemographicError(
                "Values such as rates cannot be summed or redistributed.",
                "Read the table as Counts, if it holds counts.",
            )


def _texts(items: Any) -> list[str]:
    many = isinstance(items, Iterable) and not isinstance(items, str)
    return [clean_text(item) for item in (items if many else [items])]


def _names(argument: str, items: Any) -> list[str]:
    names = _texts(items)
    if not names or "" in names or len(set(names)) < len(names):
        raise DemographicError(f"`{argument}` must hold one or more names, each once.", f"It is {names}.")
    return names


def _mapping(argument: str, given: Any, example: str) -> dict[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise DemographicError(f"`{argument}` must be a dict by dimension.", f"Write it as in {argument}={example}.")
    return {clean_text(key): item for key, item in (given or {}).items()}


def _choice(argument: str, given: Any, choices: tuple[str, ...]) -> None:
    if given is not None and given not in choices:
        raise DemographicError(f"`{argument}` cannot be {given!r}.", f"Use {' or '.join(map(repr, choices))}.")
