"""One dimension of an array: its name, role, labels and, for ages and times, their exact limits."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dembase.errors import DemographicError, listing, suggestion
from dembase.labels.ages import age_label, parse_ages
from dembase.labels.categories import category_key
from dembase.labels.names import PAIR_SUFFIXES, infer_dimtype
from dembase.labels.scale import MAX_LABEL_LENGTH, NUMBER, Scale, label_text, number_text, unreadable
from dembase.labels.times import PARTS_OF_YEAR, following_dates, parse_times, time_label

DIMSCALES = {
    "age": ("intervals", "points"),
    "time": ("intervals", "points", "undecided"),
    "cohort": ("intervals",),
    "sex": ("sexes",),
    "triangle": ("triangles",),
    "iteration": ("iterations",),
    "quantile": ("quantiles",),
    "state": ("categories",),
} | dict.fromkeys(PAIR_SUFFIXES, ("categories",))
UNIQUE_DIMTYPES = ("age", "time", "cohort", "triangle", "iteration", "quantile")


@dataclass(frozen=True, repr=False)
class Dimension:
    """A dimension's metadata.

    Ages, times and cohorts have `limits`, a (start, end) for each label; a point starts where it ends. Single years
    that could be points or periods have the dimscale "undecided", and the limits of points.
    """

    name: str
    dimtype: str
    dimscale: str
    labels: tuple[str, ...]
    limits: tuple[tuple[float, float], ...] = ()
    notation: str = "plain"

    @classmethod
    def infer(
        cls, name: str, labels: Iterable[object], dimtype: str | None = None, dimscale: str | None = None
    ) -> Dimension:
        """The dimension that a name and labels imply, with ages and times tidied and put in order."""
        return infer_dimension(name, labels, dimtype, dimscale)[0]

    @staticmethod
    @lru_cache(maxsize=16)
    def iterations(n: int) -> Dimension:
        """The dimension of `n` draws."""
        return Dimension("iteration", "iteration", "iterations", tuple(map(str, range(1, n + 1))))

    def __len__(self) -> int:
        return len(self.labels)

    def __repr__(self) -> str:
        return f"Dimension({self.name!r}, {self.dimtype}, {self.dimscale}: {self.span()})"

    def span(self) -> str:
        """The labels in brief, for a message."""
        return ", ".join(self.labels if len(self) <= 5 else (*self.labels[:2], "...", *self.labels[-2:]))

    @property
    def starts(self) -> np.ndarray:
        """The exact age or time at which each label starts; empty for categories."""
        return np.array([start for start, _ in self.limits], dtype=float)

    @property
    def ends(self) -> np.ndarray:
        """The exact age or time at which each label ends; empty for categories."""
        return np.array([end for _, end in self.limits], dtype=float)

    @cached_property
    def keys(self) -> tuple[str, ...]:
        """The labels with synonyms resolved: "female" and "male" for sexes, "lower" and "upper" for triangles."""
        return tuple(category_key(self.dimtype, label) for label in self.labels)

    @property
    def base_name(self) -> str:
        """The name without the suffix of a pair: "region" for "region_orig"."""
        return self.name.removesuffix(PAIR_SUFFIXES.get(self.dimtype, ""))

    @property
    def is_ordered(self) -> bool:
        """Whether the labels lie along a numeric axis."""
        return bool(self.limits)

    @property
    def has_gaps(self) -> bool:
        """Whether intervals fail to meet, or points are unevenly spaced."""
        if self.dimscale == "intervals":
            return bool(np.any(self.starts[1:] - self.ends[:-1] > 1e-6))
        return len(self.limits) > 1 and self.step is None

    @property
    def step(self) -> float | None:
        """The common width of the closed intervals, or distance between points; None if uneven or with gaps."""
        if self.dimscale == "intervals":
            steps = np.array([]) if self.has_gaps else self.ends - self.starts
        else:
            steps = np.diff(self.starts)
        steps = steps[np.isfinite(steps)]
        if self.dimscale == "undecided":
            return 1.0 if np.all(steps == 1) else None
        return round(float(steps[0]), 9) if steps.size and np.ptp(steps) < 1e-5 else None

    @property
    def is_regular(self) -> bool:
        """Whether the dimension is evenly stepped, without gaps. An open group at either end is allowed."""
        return self.step is not None

    def position(self, label: object) -> int:
        """Where a label is, however it is spelt."""
        text = label_text(label)
        for spelling in (text, category_key(self.dimtype, text)):
            if spelling in self._positions:
                return self._positions[spelling]
        if self.is_ordered or self.dimtype == "quantile":
            try:
                tidy = Dimension.infer(self.name, [text], self.dimtype).labels[0]
            except DemographicError:
                tidy = text
            if tidy in self._positions:
                return self._positions[tidy]
        raise DemographicError(
            f"`{self.name}` has no label {text!r}.",
            f"Its labels are {self.span()}." if self.is_ordered else suggestion(text, self.labels),
        )

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {text: i for texts in (self.keys, self.labels) for i, text in enumerate(texts)}

    def take(self, positions: Iterable[int]) -> Dimension:
        """The dimension with only the labels at these positions."""
        chosen = list(positions)
        limits = tuple(self.limits[i] for i in chosen) if self.limits else ()
        return replace(self, labels=tuple(self.labels[i] for i in chosen), limits=limits)

    def renamed(self, name: str) -> Dimension:
        """The dimension under another name."""
        return replace(self, name=name)

    def as_intervals(self) -> Dimension:
        """Undecided single years as periods: "2001" runs from point 2000 to point 2001. Others are unchanged."""
        if self.dimscale != "undecided":
            return self
        return replace(self, dimscale="intervals", limits=tuple((end - 1, end) for _, end in self.limits))

    def as_points(self) -> Dimension:
        """Undecided single years as points. Others are unchanged."""
        return replace(self, dimscale="points") if self.dimscale == "undecided" else self

    def with_intervals(self, starts: ArrayLike, ends: ArrayLike) -> Dimension:
        """This dimension with other intervals, labelled in its own notation where that can express them."""
        lower, upper = np.asarray(starts, dtype=float), np.asarray(ends, dtype=float)
        notation = "plain" if self.dimtype == "age" else self._notation_for(lower, upper)
        if notation == "plain" and self.notation in PARTS_OF_YEAR:
            lower, upper = lower.round() - 1, upper.round() - 1  # the months of 2015 make up the period "2015"
        limits = tuple(zip(lower.tolist(), upper.tolist(), strict=True))
        labels = tuple(age_label(*pair) if self.dimtype == "age" else time_label(*pair, notation) for pair in limits)
        return replace(self, dimscale="intervals", labels=labels, limits=limits, notation=notation)

    def _notation_for(self, starts: np.ndarray, ends: np.ndarray) -> str:
        def on_grid(parts: int) -> bool:
            limits = np.concatenate([starts, ends]) * parts
            return np.allclose(limits, limits.round(), rtol=0, atol=1e-5)

        if self.notation in PARTS_OF_YEAR:
            for notation, parts in PARTS_OF_YEAR.items():
                if on_grid(parts) and np.allclose(ends - starts, 1 / parts):
                    return notation
        if self.notation == "exact" or not on_grid(1):
            return "exact"
        return "split" if self.notation == "split" and np.all(ends - starts == 1) else "plain"

    def with_points(self, points: ArrayLike) -> Dimension:
        """This dimension with other points."""
        values = np.asarray(points, dtype=float).tolist()
        notation = self.notation if self.dimscale == "points" and self.notation in PARTS_OF_YEAR else "plain"
        labels = tuple(number_text(at) if notation == "plain" else time_label(at, at, notation) for at in values)
        limits = tuple((at, at) for at in values)
        return Dimension(self.name, self.dimtype, "points", labels, limits, notation)

    def following(self, n: int) -> Dimension:
        """The next `n` labels."""
        if self.notation == "date" and (dates := following_dates(self.labels, n)):
            return Dimension.infer(self.name, dates, self.dimtype)
        step = self.step
        if step is None or self.notation == "date" or self.ends[-1] == np.inf:
            if not self.is_ordered:
                reason = "It is not an age, a time or a cohort"
            elif self.ends[-1] == np.inf:
                reason = "Its last group is open"
            else:
                reason = "It has no even step"
            raise DemographicError(
                f"Cannot tell which labels follow those of `{self.name}`.", f"{reason}: {self.span()}."
            )
        if self.notation in PARTS_OF_YEAR:
            step = round(step * 12) / 12
        breaks = self.ends[-1] + step * np.arange(n + 1)
        if self.dimscale == "intervals":
            return self.with_intervals(breaks[:-1], breaks[1:])
        return replace(self.with_points(breaks[1:]), dimscale=self.dimscale)

    def to_dict(self) -> dict[str, Any]:
        """The dimension as strict JSON values, with None for an open limit."""
        limits = [[limit if np.isfinite(limit) else None for limit in pair] for pair in self.limits]
        texts = {field: getattr(self, field) for field in ("name", "dimtype", "dimscale", "notation")}
        return texts | {"labels": list(self.labels), "limits": limits}

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> Dimension:
        """The inverse of `to_dict`."""
        limits = tuple(
            (-np.inf if start is None else float(start), np.inf if end is None else float(end))
            for start, end in fields["limits"]
        )
        labels = tuple(fields["labels"])
        return cls(fields["name"], fields["dimtype"], fields["dimscale"], labels, limits, fields["notation"])


def infer_dimension(
    name: str, labels: Iterable[object], dimtype: str | None = None, dimscale: str | None = None
) -> tuple[Dimension, np.ndarray]:
    """A dimension, and the position in it of each label given. Spellings of one label share a position."""
    if not isinstance(name, str) or not name:
        raise DemographicError(f"A dimension's name must be text, not {name!r}.")
    if isinstance(labels, str) or not isinstance(labels, Iterable):
        raise DemographicError(f"The labels of `{name}` must be a list, not {labels!r}.")
    given = list(labels)
    if not given:
        raise DemographicError(f"`{name}` has no labels.")
    if any(pd.isna(label) is True for label in given):
        raise DemographicError(f"`{name}` has a missing label.", "Give every row a label, or drop those without one.")
    texts = [label_text(label) for label in given]
    dimtype, dimscale = _checked_role(name, dimtype, dimscale)

    if dimtype in ("age", "time", "cohort"):
        parse = parse_ages if dimtype == "age" else parse_times
        return _ordered(name, dimtype, parse(name, texts, "intervals" if dimtype == "cohort" else dimscale))
    if dimtype in ("iteration", "quantile"):
        dimension, positions = _ordered(name, dimtype, _parse_draws(name, dimtype, texts))
        return replace(dimension, name="iteration" if dimtype == "iteration" else name, limits=()), positions

    keys = [category_key(dimtype, text) for text in texts]
    first: dict[str, str] = {}
    for key, text in zip(keys, texts, strict=True):
        first.setdefault(key, text)
    if dimtype == "triangle" and (unknown := [first[key] for key in first if key not in ("lower", "upper")]):
        raise unreadable(name, "Lexis triangles", unknown, "'Lower' and 'Upper', or 'TL' and 'TU'")
    place = {key: i for i, key in enumerate(first)}
    dimension = Dimension(name, dimtype, DIMSCALES[dimtype][0], tuple(first.values()))
    return dimension, np.array([place[key] for key in keys], dtype=np.intp)


def distinct_dimension(
    name: str, labels: Iterable[object], dimtype: str | None = None, dimscale: str | None = None
) -> tuple[Dimension, np.ndarray]:
    """A dimension whose labels must all differ, and the order in which to take cells so that they match it."""
    labels = list(labels) if isinstance(labels, Iterator) else labels
    dimension, positions = infer_dimension(name, labels, dimtype, dimscale)
    if len(dimension) < len(positions):
        repeats = np.bincount(positions)[positions] > 1
        repeated = [repr(label_text(label)) for label, repeat in zip(labels, repeats, strict=True) if repeat]
        raise DemographicError(f"`{name}` has labels that mean the same: {listing(repeated)}.")
    return dimension, np.argsort(positions)


def _checked_role(name: str, dimtype: str | None, dimscale: str | None) -> tuple[str, str | None]:
    dimtype = infer_dimtype(name) if dimtype is None else str(dimtype).lower()
    if dimtype not in DIMSCALES:
        raise DemographicError(f"`{name}` cannot have the dimtype {dimtype!r}.", suggestion(dimtype, DIMSCALES))
    if not name.endswith(PAIR_SUFFIXES.get(dimtype, "")):
        raise DemographicError(
            f"`{name}` cannot have the dimtype {dimtype!r}.", f"Its name must end in `{PAIR_SUFFIXES[dimtype]}`."
        )
    if dimscale is None:
        return dimtype, None
    dimscale = str(dimscale).lower()
    if dimscale not in DIMSCALES[dimtype]:
        raise DemographicError(
            f"`{name}`, with dimtype {dimtype!r}, cannot have the dimscale {dimscale!r}.",
            suggestion(dimscale, DIMSCALES[dimtype]),
        )
    return dimtype, None if dimscale == "undecided" else dimscale


def _ordered(name: str, dimtype: str, scale: Scale) -> tuple[Dimension, np.ndarray]:
    _, first, positions = np.unique(scale.starts, return_index=True, return_inverse=True)
    limits = tuple((float(scale.starts[i]), float(scale.ends[i])) for i in first)
    labels = tuple(scale.labels[i] for i in first)
    return Dimension(name, dimtype, scale.dimscale, labels, limits, scale.notation), positions


def _parse_draws(name: str, dimtype: str, texts: list[str]) -> Scale:
    if too_long := [text for text in texts if len(text) > MAX_LABEL_LENGTH]:
        raise unreadable(name, f"{dimtype}s", too_long, "1, 2, 3" if dimtype == "iteration" else "'2.5%' or 0.025")
    if dimtype == "iteration":
        if unknown := [text for text in texts if not re.fullmatch(r"\d+", text)]:
            raise unreadable(name, "iterations", unknown, "1, 2, 3")
        numbers = [float(text) for text in texts]
        return Scale("iterations", [number_text(number) for number in numbers], numbers, numbers)
    percents = [
        float(match[1]) * (1 if match[2] else 100) if (match := re.fullmatch(rf"{NUMBER} ?(%)?", text)) else np.inf
        for text in texts
    ]
    if unknown := [text for text, percent in zip(texts, percents, strict=True) if percent > 100]:
        raise unreadable(name, "quantiles", unknown, "'2.5%' or 0.025")
    return Scale("quantiles", [f"{number_text(percent)}%" for percent in percents], percents, percents)


def check_dimensions(dimensions: Sequence[Dimension]) -> None:
    """Refuse a set of dimensions that cannot belong to one array."""
    if not dimensions:
        raise DemographicError("An array needs at least one dimension.")
    if repeated := [name for name, n in Counter(dimension.name for dimension in dimensions).items() if n > 1]:
        raise DemographicError(f"More than one dimension is named `{repeated[0]}`.")
    for dimtype in UNIQUE_DIMTYPES:
        names = [dimension.name for dimension in dimensions if dimension.dimtype == dimtype]
        if len(names) > 1:
            raise DemographicError(
                f"An array can have only one {dimtype} dimension, but this has {listing(f'`{n}`' for n in names)}.",
                f"Pass dimtypes={{{names[-1]!r}: 'state'}} to treat one as plain categories.",
            )
    if {"iteration", "quantile"} <= {dimension.dimtype for dimension in dimensions}:
        raise DemographicError("An array cannot have both iterations and quantiles.")


def check_options(names: Iterable[str], /, **options: Mapping[str, Any] | None) -> None:
    """Refuse options such as `dimtypes` that are not dicts, or that name a dimension which is absent."""
    known = list(names)
    for option, by_name in options.items():
        if by_name is not None and not isinstance(by_name, Mapping):
            raise DemographicError(f"`{option}` must be a dict whose keys are names of dimensions.")
        for name in by_name or ():
            if name not in known:
                raise DemographicError(
                    f"`{option}` names `{name}`, which is not a dimension.", suggestion(str(name), known)
                )
