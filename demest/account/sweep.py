"""What each cycle does to the joint density, worked out once so that the sampler only has to read it."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from dembase.accounts.ledger import Mask
from demest import spec
from demest.account.network import EXPOSURE_FLOOR, Network
from demest.account.worms import WormPlan
from demest.plan.link import FactorPlan, LinkPlan
from demest.sampler.account_effort import Effort
from demest.sampler.account_ridges import Ridges
from demest.sampler.account_sampler import AccountSampler
from demest.sampler.account_tally import Tally
from demest.sampler.account_worms import Worms
from demest.sampler.glide import Glide
from demest.sampler.link import Link


class SweepPlan:
    """Each cycle's changes to arcs, then to exposures, then to the counts and sizes of the link's other points.

    The Poisson system models are left to a `Tally`, which lets all the series of a cohort share one exposure.
    """

    def __init__(self, network: Network, link: LinkPlan, cycles: sparse.csr_array, in_thin: Mask) -> None:
        n_arcs, n_exposures = network.n_arcs, network.sixths.shape[0]
        self.step, self.n_exposures = network.grid.step, n_exposures
        self.tallied: dict[int, np.ndarray] = {}
        self.exposure = np.full(n_arcs, n_exposures)
        others = []
        for k, factor in enumerate(link.factors):
            if _is_tallied(factor):
                self.tallied[k] = arcs = factor.count.matrix.indices  # type: ignore[union-attr]
                if factor.size.matrix is not None:
                    self.exposure[arcs] = network.at_risk[arcs]
            linear = factor.size if factor.count.matrix is None else factor.count
            others.append(sparse.csr_array((len(factor.cells), n_arcs)) if k in self.tallied else linear.matrix)
        # After the points come their exposures, in sixths of a step, for the system models that are not tallied.
        for k, factor in enumerate(link.factors):
            exposed = k not in self.tallied and factor.count.matrix is not None and factor.size.matrix is not None
            none = sparse.csr_array((len(factor.cells), n_arcs))
            others.append((factor.size.matrix * (6 / self.step)).rint() if exposed else none)  # type: ignore[operator,union-attr]
        used = sparse.diags_array(np.isin(np.arange(n_exposures), self.exposure) * 1.0)
        effects = sparse.vstack([sparse.eye_array(n_arcs), used @ network.sixths, *others]).T.tocsr().astype(np.intc)
        self.first, self.entries = _in_parts(cycles @ effects, [0, n_arcs, n_arcs + n_exposures])
        self.of_arcs = _in_parts(effects[:, n_arcs:], [0, n_exposures])
        self.is_size = np.repeat([factor.count.matrix is None for factor in link.factors], np.diff(link.first)).astype(
            np.intc
        )
        self.is_stock = np.isin(np.arange(n_arcs), network.stocks).astype(np.intc)
        # The longest reach is for cycles that run from a cohort's start, or through most of the account.
        span = (abs(cycles) @ self.is_stock) / (network.nodes.shape[0] * network.nodes.shape[1])
        is_origin = np.isin(np.arange(n_arcs), network.origins) * 1
        whole = (abs(cycles) @ is_origin == 1) & (abs(cycles) @ (1 - (self.is_stock | is_origin)) == 0)
        self.reach = np.where(whole, 2, span > 0.2).astype(np.intc)
        self.is_thin = abs(cycles) @ in_thin.astype(np.intc) > 0

    def build(self, link: Link, ridges: Ridges, glide: Glide, worms: WormPlan, ridges_glide: bool) -> AccountSampler:
        unit, floor = self.step / 6, EXPOSURE_FLOOR * self.step
        tally = Tally(link, self.tallied, self.exposure, self.n_exposures, unit, floor, self.is_size)
        effort = Effort(self.first, self.entries, self.is_stock, self.reach)
        walks = Worms(link, tally, worms, *self.of_arcs)
        return AccountSampler(link, tally, effort, ridges, glide, walks, self.is_thin, ridges_glide)


def _in_parts(changes: sparse.csr_array, starts: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Where each part of each row begins, and the entries, with columns counted from the start of their part."""
    changes.eliminate_zeros()
    changes.sort_indices()
    part, (n_rows, n_parts) = (
        np.searchsorted(starts, changes.indices, side="right") - 1,
        (changes.shape[0], len(starts)),
    )
    row = np.repeat(np.arange(n_rows), np.diff(changes.indptr))
    first = np.append(0, np.cumsum(np.bincount(n_parts * row + part, minlength=n_parts * n_rows)))
    entries = np.column_stack([changes.indices - np.take(starts, part), changes.data])
    return first.astype(np.intc), entries.astype(np.intc)


def _is_tallied(factor: FactorPlan) -> bool:
    is_system = factor.count.matrix is not None and factor.hierarchy is not None
    likelihood = factor.hierarchy.resolved.likelihood if is_system else None  # type: ignore[union-attr]
    return isinstance(likelihood, spec.Poisson) and not likelihood.boxcox
