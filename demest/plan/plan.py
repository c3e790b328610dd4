"""What the runner and the results know of any estimation problem."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, Protocol

import numpy as np

if TYPE_CHECKING:
    from dembase.dimension import Dimension

Path = tuple[str, ...]

# Raised whenever a change to the samplers alters the meaning of their saved state.
STATE_VERSION = 2


@dataclass(frozen=True)
class Variable:
    """Something stored at each draw, as float64 in C order over `dimensions`, which may differ from the user's order.

    A "scale" is a number that is always diagnosed. "cells", "counts" and "effects" are diagnosed at a spread of
    elements; the stored "effects" are not identified, and must be put in analysis-of-variance form first. A
    "component" is a part of an effect, such as its level. "internal" values serve forecasts and are not shown.
    """

    path: Path
    dimensions: tuple[Dimension, ...]
    role: Literal["scale", "cells", "counts", "effects", "coefficients", "component", "internal"]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(dimension.labels) for dimension in self.dimensions)


class Chain(Protocol):
    """One Markov chain. Its methods release the GIL, and its draws do not depend on how a run is cut into calls."""

    def burn(self, n: int, n_burnin: int) -> None:
        """Run the next `n` of `n_burnin` tuning iterations. The first call finds a start, even if `n` is 0."""

    def skip(self, n: int) -> None:
        """Run `n` iterations without storing them, for thinning."""

    def draw(self, out: Mapping[Path, np.ndarray]) -> None:
        """Run one iteration for each row of the C-contiguous arrays in `out`, and store each variable there."""

    def get_state(self) -> dict[str, np.ndarray]:
        """Copies of all that changes, the bit generator included, as one-dimensional float64 or uint64 arrays."""

    def set_state(self, state: Mapping[str, np.ndarray]) -> None:
        """Carry on from `get_state` of a chain of the same plan, or raise ValueError if it is of another plan."""


class Plan(Protocol):
    """A picklable problem, built deterministically from a model and data."""

    @property
    def variables(self) -> tuple[Variable, ...]:
        """What each draw stores."""

    @property
    def bytes_per_chain(self) -> int:
        """Roughly the working memory of one chain."""

    def chain(self, seed: np.random.SeedSequence) -> Chain:
        """A new chain with a bit generator of its own."""
