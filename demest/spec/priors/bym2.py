"""The BYM2 spatial prior (Riebler, Sørbye, Simpson and Rue, 2016)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dembase.dimension import Dimension
from dembase.errors import DemographicError, listing, warn
from demest.spec import checks
from demest.spec.priors.along import named_dimension
from demest.spec.priors.beta import Beta, beta_equation, beta_or_number, resolve_beta
from demest.spec.priors.covariates import Covariates
from demest.spec.priors.neighbours import areas_of, edges_of, neighbour_table
from demest.spec.priors.prior import Prior, TermContext
from demest.spec.scales import HalfT, ScalePrior, proper_scale_prior, resolve_scale, scale_equation


class BYM2(Prior):
    """Neighbouring areas are alike: each effect is a spatially smooth part plus an independent one.

    `neighbours` is a DataFrame with a pair of areas in each row, or a dict from each area to a list of its neighbours.
    An island is listed without any. `scale` is the prior on the standard deviation of the whole effect, and `share`
    that on the spatial part's share of its variance. `along` names the dimension of areas, if the labels leave doubt.
    """

    neighbours: pd.DataFrame | Mapping[Any, Any]
    along: str | None = None
    scale: ScalePrior = HalfT()
    share: Beta | float = Beta()
    covariates: Covariates | None = None

    def __post_init__(self) -> None:
        self._settle("neighbours", neighbour_table)
        self._settle("along", checks.label)
        self._settle("scale", proper_scale_prior, zero=False)
        self._settle("share", beta_or_number, 0, 1, ends=True)
        self._settle("covariates", checks.instance, Covariates, optional=True)

    def _edges(self, dimension: Dimension) -> np.ndarray:
        return edges_of(self.neighbours, dimension)

    def _areas(self, term: TermContext) -> Dimension:
        if self.along:
            return named_dimension("BYM2", self.along, term)
        areas = areas_of(self.neighbours)
        candidates = [d for d in term.dimensions if not d.is_ordered] or term.dimensions
        covered = [d.name for d in candidates if areas.issuperset(d.labels)]
        if len(covered) > 1:
            raise DemographicError(
                f"The neighbours in the `BYM2` for `{term.name}` fit more than one dimension: {listing(covered)}.",
                f'Say which is meant, as in along = "{covered[0]}".',
            )
        return max(candidates, key=lambda d: (d.name in covered, len(areas.intersection(d.labels)), len(d)))

    def _resolve(self, term: TermContext) -> BYM2:
        dimension = self._areas(term)
        if not len(self._edges(dimension)):
            raise DemographicError(f"No two areas of `{dimension.name}` are neighbours.", "Use Exch().")
        if unused := sorted(areas_of(self.neighbours).difference(dimension.labels)):
            warn(f"These neighbours are not areas of `{dimension.name}`, and are left out: {listing(unused)}.")
        return replace(
            self,
            along=dimension.name,
            scale=resolve_scale(self.scale, term.scale),
            share=resolve_beta(self.share, 0, 1),
            covariates=self.covariates and self.covariates._resolve(term),
        )

    def _beside_cells(self, term: TermContext) -> BYM2:
        if self.share not in (Beta(), 1):
            raise DemographicError(
                f"`{term.name}` has every dimension of the data, so its independent part and the cells' are one.",
                "The cells take it, which leaves no `share` to set.",
                "Leave `share` out, or add prior_sd = 0 to keep that part in the term.",
            )
        return replace(self, share=1)

    def _equations(self, term: TermContext) -> list[str]:
        dimension = term.dimensions[term.dims.index(str(self.along))]
        edges = self._edges(dimension)
        n_island = len(dimension) - len(np.unique(edges))
        parts = "spatial[j] + covariates[j] + error[j]" if self.covariates else "spatial[j] + error[j]"
        lines = [
            f"effect[j] = {parts}, with j along {self.along}{term.series_phrase(self.along)}",
            "spatial[j] = scale_total * sqrt(share) * u[j]",
            "error[j] ~ N(0, scale_total^2 * (1 - share))",
            f"u ~ an intrinsic autoregression on {len(edges):,} pairs of neighbours",
            "in each connected group of areas, u sums to 0 and its variances have a geometric mean of 1",
            *([f"u[j] ~ N(0, 1) for an island, of which there are {n_island:,}"] if n_island else []),
            scale_equation("scale_total", self.scale),
            beta_equation("share", self.share),
        ]
        return lines + (self.covariates._equations(term, "j") if self.covariates else [])
