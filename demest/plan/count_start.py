"""True counts from which to start: near what the sources say, and possible under every one of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dembase import Counts, DemographicError
from dembase.align import describe_cells
from dembase.errors import listing
from demest import spec
from demest.plan.factors import data_limits, observed_cells, parameter
from demest.plan.matching import summing

_N_RAKING = 10
_SECONDS_TO_SEARCH = 120


@dataclass(frozen=True)
class Source:
    """A data set, its model, and for each true cell the observed cell of the data set that sums it, or -1."""

    model: spec.Model
    dataset: Counts
    index: np.ndarray

    @property
    def data(self) -> np.ndarray:
        return self.dataset.to_numpy().ravel()

    def totals(self, counts: np.ndarray) -> np.ndarray:
        """The sum of the true counts in each cell of the data set."""
        used = self.index >= 0
        return np.bincount(self.index[used], counts[used], minlength=self.data.size)

    def known_coverage(self) -> Any:
        """The expected ratio of each datum to its true count, or None if the model has to estimate it."""
        match self.model.likelihood:
            case spec.NormalFixed():
                return parameter(self.model, self.dataset, "mean")
            case spec.TFixed():
                return parameter(self.model, self.dataset, "location")
            case spec.PoissonGamma():
                return parameter(self.model, self.dataset, "shape") / parameter(self.model, self.dataset, "rate")
            case spec.PoissonBinomial() | spec.Round3():
                return 1.0
        return None


def fill_gaps(y: np.ndarray, size: np.ndarray, sources: Sequence[Source]) -> np.ndarray:
    """`y` with its missing cells filled roughly from the data, the largest data set having the last word."""
    missing = np.isnan(y)
    if not missing.any():
        return y
    rate = 1 if missing.all() else (y[~missing].sum() + 0.5) / (size[~missing].sum() + 0.5)
    counts, filled = np.where(missing, rate * size, y), ~missing
    for source in sorted(sources, key=lambda source: np.nansum(source.data)):
        coverage = source.known_coverage()
        if coverage is None:
            shared = (source.totals(missing) == 0) & (source.totals(~missing) > 0)
            coverage = (source.data[shared].sum() + 1) / (source.totals(counts)[shared].sum() + 1)
        raked = _raked(counts, source, coverage)
        # A coarse source keeps the pattern that finer ones gave within its cells.
        counts, filled = np.where(missing, raked, y), filled | (source.index >= 0)
    if filled.any():
        counts = np.where(filled, counts, size * (counts[filled].sum() + 0.5) / (size[filled].sum() + 0.5))
    return np.rint(counts)


def find_start(y: np.ndarray, upper: np.ndarray, sources: Sequence[Source], layout: Counts) -> np.ndarray:
    """Whole counts from 0 to `upper`: `y`, raked to the sources whose coverage is known, and then made possible."""
    counts = np.minimum(y, upper)
    for source in sorted(sources, key=lambda source: np.nansum(source.data)):
        if source.known_coverage() is None:
            counts = np.minimum(_without_wild_cells(counts, source), upper)
    known = [source for source in sources if source.known_coverage() is not None]
    # The most exact go last.
    known.sort(key=lambda source: isinstance(source.model.likelihood, spec.PoissonBinomial | spec.Round3))
    for _ in range(_N_RAKING if len(known) > 1 else 1):
        for source in known:
            counts = np.minimum(_raked(counts, source, source.known_coverage()), upper)
    return _Limits(sources, upper, layout).nearest(np.rint(counts))


def _without_wild_cells(counts: np.ndarray, source: Source) -> np.ndarray:
    """Rake the cells whose coverage is far from the source's average, since a chain is slow to mend a pattern."""
    totals = source.totals(counts)
    coverage = (np.nansum(source.data) + 1) / (totals.sum() + 1)
    is_wild = np.abs(np.log((source.data + 5) / (coverage * totals + 5))) > np.log(2)
    return np.where((source.index >= 0) & is_wild[source.index], _raked(counts, source, coverage), counts)


def _raked(counts: np.ndarray, source: Source, coverage: Any) -> np.ndarray:
    padded, at = counts + 1e-3, source.index
    with np.errstate(all="ignore"):
        ratio = np.maximum(source.data / coverage, 0) / source.totals(padded)
    return np.where((at >= 0) & np.isfinite(ratio[at]), padded * np.nan_to_num(ratio[at], posinf=0), counts)


class _Limits:
    """The least and the most that each cell of each data set allows its true count to be."""

    def __init__(self, sources: Sequence[Source], upper: np.ndarray, layout: Counts) -> None:
        from scipy.sparse import vstack

        self.sources, self.upper, self.layout = sources, upper, layout
        least, most = np.concatenate([data_limits(source.model, source.dataset) for source in sources], axis=1)
        self.rows = np.flatnonzero((least > 0) | np.isfinite(most))
        self.least, self.most = np.maximum(least[self.rows], 0), most[self.rows]
        self.matrix = vstack([summing(source.index, source.data.size) for source in sources], format="csr")[self.rows]

    def nearest(self, counts: np.ndarray) -> np.ndarray:
        """The possible counts that are closest to these."""
        from scipy.optimize import Bounds, LinearConstraint, milp
        from scipy.sparse import hstack

        alone = np.diff(self.matrix.indptr) == 1
        lower, upper = np.zeros(counts.size), self.upper.copy()
        np.maximum.at(lower, self.matrix[alone].indices, self.least[alone])
        np.minimum.at(upper, self.matrix[alone].indices, self.most[alone])
        if (lower > upper).any():
            raise self._contradiction()
        counts = np.clip(counts, lower, upper)
        if self._allows(counts):
            return counts
        sums = self.matrix[~alone]
        free = np.unique(sums.indices)
        if not free.size:
            raise self._contradiction()
        now, near = sums @ counts, counts[free]
        found = milp(
            np.tile(1 / np.sqrt(near + 1), 2),
            constraints=LinearConstraint(
                hstack([sums[:, free], -sums[:, free]]), self.least[~alone] - now, self.most[~alone] - now
            ),
            integrality=np.ones(2 * free.size),
            bounds=Bounds(0, np.concatenate([upper[free] - near, near - lower[free]])),
            options={"mip_rel_gap": 0.5, "time_limit": _SECONDS_TO_SEARCH},
        )
        if found.x is not None:
            counts[free] += np.rint(found.x[: free.size]) - np.rint(found.x[free.size :])
        if not self._allows(counts):
            raise self._contradiction()
        return counts

    def _allows(self, counts: np.ndarray) -> bool:
        totals = self.matrix @ counts
        return bool(np.all((self.least <= totals) & (totals <= self.most)))

    def _contradiction(self) -> DemographicError:
        """Break the limits as little as possible. Those that then have a price are the ones in conflict."""
        from scipy.optimize import linprog
        from scipy.sparse import eye_array, hstack, vstack
        from scipy.sparse.csgraph import connected_components

        capped, n = np.flatnonzero(np.isfinite(self.most)), self.upper.size
        rows = np.concatenate([np.arange(self.rows.size), capped])
        sides = hstack([vstack([-self.matrix, self.matrix[capped]]), -eye_array(rows.size)])
        limits = np.column_stack([np.zeros(n + rows.size), np.r_[self.upper, np.full(rows.size, np.inf)]])
        cost = np.r_[np.zeros(n), np.ones(rows.size)]
        found = linprog(cost, A_ub=sides, b_ub=np.r_[-self.least, self.most[capped]], bounds=limits)
        if found.x is None or found.fun < 1e-6:
            names = listing(f"`{source.model.name}`" for source in self.sources)
            return DemographicError(
                f"No whole counts were found that agree with all of {names}.",
                "Give a `y` that agrees with them, or replace Round3 in one by a model that allows for error.",
            )
        priced = np.flatnonzero(np.abs(found.ineqlin.marginals) > 1e-9)
        members = self.matrix[rows[priced]]
        group = connected_components(members @ members.T)[1]
        broken = np.unique(group[found.x[n:][priced] > 1e-6])
        first = priced[group == broken[0]]
        lines = [self._describe(rows[first[side]], at_most) for at_most in (False, True)
                 if (side := (first >= self.rows.size) == at_most).any()]  # fmt: skip
        held = np.zeros(n, dtype=bool)
        held[self.matrix[rows[first]].indices] = True
        held &= np.abs(found.upper.marginals[:n]) > 1e-9
        if held.any():
            shape = self.layout.shape
            cells = describe_cells(self.layout.dimensions, held.reshape(shape), self.upper.reshape(shape))
            lines.append(f"Exposure and structural zeros allow `y` at most {cells}.")
        if len(broken) > 1:
            lines.append(f"There are {len(broken):,} such conflicts in all.")
        return DemographicError(
            "The sources contradict each other: no true counts could have produced them all.",
            *lines,
            "Make those cells missing, or use a data model that allows for more error.",
        )

    def _describe(self, rows: np.ndarray, at_most: bool) -> str:
        limits = np.full(sum(source.data.size for source in self.sources), np.nan)
        limits[self.rows[rows]] = (self.most if at_most else self.least)[rows]
        parts = np.split(limits, np.cumsum([source.data.size for source in self.sources])[:-1])
        lines = []
        for source, part in zip(self.sources, parts, strict=True):
            if (named := ~np.isnan(part := part.reshape(source.dataset.shape))).any():
                need = "allows a true count of at most" if at_most else "needs a true count of at least"
                kind, cells = (
                    type(source.model.likelihood).__name__,
                    describe_cells(source.dataset.dimensions, named, part),
                )
                lines.append(f"`{source.model.name}` ({kind}) {need} {cells}.")
        return " ".join(lines)


def source_of(model: spec.Model, dataset: Counts, index: np.ndarray) -> Source:
    """The source, with the true cells under its missing cells left out."""
    return Source(model, dataset, np.where((index >= 0) & observed_cells(model, dataset)[index], index, -1))
