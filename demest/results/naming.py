"""Names for variables and dimensions that netCDF, xarray and ArviZ all accept."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable

from dembase.dimension import Dimension
from demest.plan.plan import Path

_MAX_LENGTH = 60  # netCDF allows 256 bytes, and a character can take four


class Names:
    """Hands out names, all distinct, so that no variable is mistaken for a dimension."""

    def __init__(self, dimensions: Iterable[Dimension]) -> None:
        self._taken = {"chain", "draw"}
        self._dimensions: dict[tuple[str, tuple[str, ...]], str] = {}
        self._variables: dict[Path, str] = {}
        for dimension in dimensions:
            self.dimension(dimension)

    def dimension(self, dimension: Dimension) -> str:
        """Its own name, with a number added where that name already has other labels."""
        key = dimension.name, dimension.labels
        if key not in self._dimensions:
            self._dimensions[key] = self._fresh(dimension.name)
        return self._dimensions[key]

    def variable(self, path: Path) -> str:
        """The path joined by dots, without a leading "model" or "model/likelihood": "rate", "prior.sd"."""
        if path not in self._variables:
            lead = 2 if path[:2] == ("model", "likelihood") else int(path[0] == "model")
            self._variables[path] = self._fresh(".".join(path[lead:]))
        return self._variables[path]

    def _fresh(self, wanted: str) -> str:
        wanted = re.sub(r"^\((.+)\)$", r"\1", wanted)
        stem = re.sub(r"^\W|/|\s$", "_", printable(unicodedata.normalize("NFC", wanted))[:_MAX_LENGTH]) or "_"
        name, number = stem, 1
        while name in self._taken:
            number += 1
            name = f"{stem}_{number}"
        self._taken.add(name)
        return name


def printable(text: str) -> str:
    """Text without the control characters and lone surrogates that HDF5 cannot hold."""
    return re.sub("[\x00-\x1f\x7f\ud800-\udfff]", "\ufffd", text)
