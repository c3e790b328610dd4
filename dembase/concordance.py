"""Concordances: how the codes of one classification map to those of another."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import pandas as pd

from dembase.checks import check_choice
from dembase.errors import DemographicError, listing
from dembase.labels.scale import label_text


class Concordance(Mapping[str, str]):
    """A one-to-one or many-to-one table of codes, which reads like a dict from the finer classification to the coarser.

    `table` is a dict, or a DataFrame with a column for each classification. `source` and `target` choose its columns;
    if it has only two, the direction is found from the codes.
    """

    def __init__(
        self, table: pd.DataFrame | Mapping[Any, Any], *, source: str | None = None, target: str | None = None
    ) -> None:
        if isinstance(table, pd.DataFrame):
            source, target = _columns(table, source, target)
            pairs = zip(table[source], table[target], strict=True)
        elif isinstance(table, Mapping):
            pairs = zip(table, table.values(), strict=True)
        else:
            raise DemographicError(f"A Concordance is made from a DataFrame or a dict, not {type(table).__name__}.")
        self._names = (str(source or "from"), str(target or "to"))
        self._codes = codes_from_pairs(pairs)

    def __getitem__(self, code: str) -> str:
        return self._codes[label_text(code)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._codes)

    def __len__(self) -> int:
        return len(self._codes)

    def __repr__(self) -> str:
        pairs = listing(f"{old} -> {new}" for old, new in self.items())
        return f"Concordance from {self._names[0]} to {self._names[1]}: {pairs}"

    @property
    def classifications(self) -> tuple[str, str]:
        """The names of the classifications that it maps from and to."""
        return self._names

    def codes(self, classification: str) -> tuple[str, ...]:
        """The codes of one of the two classifications."""
        check_choice("classification", classification, self._names)
        return tuple(self if classification == self._names[0] else dict.fromkeys(self.values()))

    def codes_ambiguous(self) -> bool:
        """Whether some code is in both classifications, but does not stand for the same thing in both."""
        return any(old != new and new in self._codes for old, new in self.items())

    def translate(self, codes: Iterable[object], *, to: str | None = None) -> list[str]:
        """The counterpart of each code. A one-to-one concordance also runs backwards, `to` its first classification."""
        texts = [label_text(code) for code in ([codes] if isinstance(codes, str) else codes)]
        check_choice("to", to or self._names[1], self._names)
        table, name = self._codes, self._names[0]
        if to == name:
            table, name = {new: old for old, new in self.items()}, self._names[1]
            if len(table) < len(self):
                raise DemographicError(f"Cannot translate to `{to}`, since several of its codes share one `{name}`.")
        if unknown := dict.fromkeys(text for text in texts if text not in table):
            raise DemographicError(
                f"The concordance lacks the codes {listing(map(repr, unknown))}.",
                f"Its `{name}` codes are {listing(table)}.",
            )
        return [table[text] for text in texts]

    def chain(self, other: Concordance) -> Concordance:
        """This concordance followed by the other: districts to regions, then regions to islands."""
        other = other if isinstance(other, Concordance) else Concordance(other)
        codes = dict(zip(self, other.translate(self.values()), strict=True))
        return Concordance(codes, source=self._names[0], target=other._names[1])

    def splice(self, other: Concordance) -> Concordance:
        """The rows of both concordances, which must not contradict each other."""
        codes = codes_from_pairs([*self.items(), *checked_codes(other).items()])
        return Concordance(codes, source=self._names[0], target=self._names[1])

    def to_frame(self) -> pd.DataFrame:
        """A table with a column for each classification."""
        return pd.DataFrame(list(self.items()), columns=list(self._names))


def checked_codes(concordance: object) -> dict[str, str]:
    """A Concordance or a dict as a dict of text."""
    if not isinstance(concordance, Mapping):
        raise DemographicError(
            f"A concordance must be a Concordance or a dict from old labels to new, not {type(concordance).__name__}."
        )
    return codes_from_pairs(concordance.items())


def codes_from_pairs(pairs: Iterable[tuple[Any, Any]]) -> dict[str, str]:
    """A dict of text from old codes to new, refusing missing codes and contradictions."""
    codes: dict[str, str] = {}
    for old, new in pairs:
        if not (pd.api.types.is_scalar(old) and pd.api.types.is_scalar(new)):
            raise DemographicError(f"A concordance maps one old code to one new code, not {old!r} to {new!r}.")
        if pd.isna(old) or pd.isna(new):
            raise DemographicError(
                f"The concordance has a missing code: {old!r} to {new!r}.",
                "If the code is the text NA, read the table with keep_default_na=False.",
            )
        old, new = label_text(old), label_text(new)
        if codes.setdefault(old, new) != new:
            raise DemographicError(
                f"The concordance maps {old!r} to both {codes[old]!r} and {new!r}.",
                "Each code of the finer classification must belong to one code of the coarser.",
            )
    if not codes:
        raise DemographicError("The concordance has no codes.")
    return codes


def _columns(table: pd.DataFrame, source: str | None, target: str | None) -> tuple[str, str]:
    columns = list(table.columns)
    for option, name in (("source", source), ("target", target)):
        if name is not None and name not in columns:
            check_choice(option, name, map(str, columns))
    if source is not None and target is not None:
        return source, target
    if len(columns) != 2:
        raise DemographicError(
            f"The table has {len(columns)} columns: {listing(columns)}.", "Choose two with `source` and `target`."
        )
    first, second = columns
    backwards = table[first].nunique() < table[second].nunique()
    if source is not None or target is not None:
        backwards = source == second or target == first
    return (second, first) if backwards else (first, second)
