"""The settings of a run, and how far it has got."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from math import prod
from numbers import Integral
from typing import Any

import numpy as np

from dembase.checks import check_count, generator
from dembase.errors import DemographicError

State = Mapping[str, np.ndarray]

# The first word of a spawn key is a chain's number, or this.
IMPUTATION_STREAM = 2**31
_MANY_CELLS = 20_000


@dataclass(frozen=True)
class Run:
    """What was asked for each chain, and a point that all chains have reached.

    As in R, `n_sim` counts iterations after burn-in, of which every `n_thin`-th is kept. `states` is empty before the
    chains have started. `restart` is the number of draws that the present chains took over from an older sampler.
    """

    n_burnin: int
    n_sim: int
    n_chain: int
    n_thin: int
    seed: int
    burned: int = 0
    simulated: int = 0
    restart: int = 0
    states: Sequence[State] = field(default=(), repr=False, compare=False)

    @property
    def n_draw(self) -> int:
        """The draws of each chain so far."""
        return self.simulated // self.n_thin

    @property
    def n_wanted(self) -> int:
        """The draws of each chain at the end."""
        return self.n_sim // self.n_thin

    @property
    def n_left(self) -> int:
        """The iterations that each chain has still to run."""
        return self.n_burnin - self.burned + self.n_sim - self.simulated

    def chain_seed(self, chain: int) -> np.random.SeedSequence:
        """The seed of one chain, which does not depend on how many there are."""
        return np.random.SeedSequence(self.seed, spawn_key=(chain, self.restart) if self.restart else (chain,))


def new_run(plan: Any, n_burnin: int | None, n_sim: int | None, n_chain: int, n_thin: int, seed: Any) -> Run:
    """Checked settings. A plan may set `default_n_burnin`, and `default_n_sim` as a number of draws to keep."""
    check_count("n_chain", n_chain)
    check_count("n_thin", n_thin)
    slowness = max((hierarchy.slowness for hierarchy in getattr(plan, "hierarchies", {}).values()), default=1)
    if n_burnin is None:
        n_burnin = slowness * getattr(plan, "default_n_burnin", 200)
    if not isinstance(n_burnin, Integral) or isinstance(n_burnin, bool) or n_burnin < 0:
        raise DemographicError(f"`n_burnin` must be a whole number, 0 or more, not {n_burnin!r}.")
    if n_sim is None:
        n_cell = max((prod(v.shape) for v in plan.variables if v.role in ("cells", "counts")), default=0)
        n_sim = slowness * n_thin * getattr(plan, "default_n_sim", 1000 if n_cell <= _MANY_CELLS else 500)
    check_count("n_sim", n_sim)
    if n_sim < n_thin:
        raise DemographicError(
            f"With n_sim={n_sim} and n_thin={n_thin}, no draw would be kept.",
            "`n_sim` counts iterations before thinning. Raise it, or lower `n_thin`.",
        )
    return Run(int(n_burnin), int(n_sim), int(n_chain), int(n_thin), whole_seed(seed))


def whole_seed(seed: Any) -> int:
    """The seed as a whole number that can be recorded: itself, or one drawn from a generator or at random."""
    rng = generator(seed)
    return int(seed) if isinstance(seed, Integral) else int(rng.integers(2**63))
