"""BYM2, with islands and separate components as Freni-Sterrantino, Ventrucci and Rue (2018) treat them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from demest.plan.priors.field import FieldPlan
from demest.plan.priors.pattern import Pattern, factorise
from demest.plan.priors.term import Components, Draws
from demest.plan.scales import beta_law, fixed, scale_law
from demest.sampler.shared_scales import SharedScales
from demest.sampler.term import Term
from demest.spec import BYM2
from demest.spec.resolve import ResolvedModel

SOLVED_AT_ONCE = 64
# With more areas than this, the share mixes slowly enough to need a longer run.
MANY_AREAS = 500


class Graph:
    """Areas and the pairs of them that are neighbours. `component` numbers the connected groups; islands have 0."""

    def __init__(self, n: int, edges: np.ndarray) -> None:
        from scipy.sparse import csgraph, csr_array, diags_array

        places = np.repeat(np.arange(len(edges), dtype=np.intc), 2), edges.ravel().astype(np.intc)
        self.differences = csr_array((np.tile([1.0, -1.0], len(edges)), places), shape=(len(edges), n))
        self.laplacian = self.differences.T @ self.differences
        _, self.group = csgraph.connected_components(self.laplacian, directed=False)
        self.size = np.bincount(self.group)
        self.is_island = self.size[self.group] == 1
        self.component = np.where(self.is_island, 0, np.cumsum(self.size > 1)[self.group])
        self.typical_variance = self._typical_variances()
        self.precision = diags_array(self.typical_variance) @ self.laplacian + diags_array(1.0 * self.is_island)

    def _grounded(self) -> Any:
        """A factor of the Laplacian, made proper by tying one area of each group to 0. Differences keep their law."""
        from scipy.sparse import diags_array

        ties = np.zeros(len(self.group))
        ties[np.unique(self.group, return_index=True)[1]] = 1
        return factorise(self.laplacian + diags_array(ties))

    def _group_means(self, x: np.ndarray) -> np.ndarray:
        sums = np.zeros((len(self.size), *x.shape[1:]))
        np.add.at(sums, self.group, x)
        return (sums.T / self.size).T[self.group]

    def _typical_variances(self) -> np.ndarray:
        """For each area, the geometric mean of its group's variances once they sum to zero."""
        factor, n = self._grounded(), len(self.group)
        blocks = (np.eye(n, min(SOLVED_AT_ONCE, n - first), -first) for first in range(0, n, SOLVED_AT_ONCE))
        own = np.concatenate([np.sum(factor.solve(unit) * unit, axis=0) for unit in blocks])
        with_mean = factor.solve(1 / self.size[self.group])
        variances = np.where(self.is_island, 1, own - 2 * with_mean + self._group_means(with_mean))
        return np.exp(self._group_means(np.log(variances)))

    def draw(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """Columns from the scaled field: the least-squares fit to independent noise on each pair's difference."""
        fields = self._grounded().solve(self.differences.T @ rng.standard_normal((self.differences.shape[0], n)))
        fields = (fields - self._group_means(fields)) / np.sqrt(self.typical_variance)[:, None]
        fields[self.is_island] = rng.standard_normal((self.is_island.sum(), n))
        return fields


class Bym2Plan(FieldPlan, priors=[BYM2]):
    """The nodes are the areas, and the independent part is the term's error. The first two scales are derived."""

    scales_type = SharedScales

    def _set_up(self, model: ResolvedModel) -> None:
        from scipy.sparse import eye_array

        prior = self.prior
        self._store_series_last([prior.along])
        self._set_covariates(prior.covariates, model)
        total, share = scale_law(prior.scale, model.s), beta_law(prior.share)
        self.scales = {
            "scale_error": fixed(total.typical * math.sqrt(1 - share.typical)),
            "scale_spatial": fixed(total.typical * math.sqrt(share.typical)),
            "scale_total": total,
            "share": share,
        }
        n = self.lengths[prior.along]
        self.slowness = 2 if n > MANY_AREAS else 1
        self.graph = Graph(n, prior._edges(self.dimensions[0]))
        self._set_pattern(Pattern(eye_array(n), [self.graph.precision], 1, self.graph.component))

    def scale(self, name: str, get: Draws) -> np.ndarray | float:
        """The scales of the two parts follow from the total and the share."""
        if name not in ("scale_error", "scale_spatial"):
            return super().scale(name, get)
        share = self.scale("share", get)
        return self.scale("scale_total", get) * np.sqrt(share if name == "scale_spatial" else 1 - share)

    def draw_mixing(self, term: Term, rng: np.random.Generator) -> None:
        """The total and the share have been drawn."""
        term.scales.share_out()

    def _show(self, latent: np.ndarray) -> Components:
        return {"spatial": (self.dimensions, latent)}

    def shapes(self, name: str) -> np.ndarray | None:
        """Only a constant."""
        return np.ones((self.lengths[name], 1)) if name in self.tied_dims else None

    def _draw_unscaled(self, shape: tuple[int, ...], get: Draws, rng: np.random.Generator) -> np.ndarray:
        fields = self.graph.draw(math.prod(shape) // shape[1], rng)
        return np.moveaxis(fields.reshape(shape[1], shape[0], *shape[2:]), 0, 1)
