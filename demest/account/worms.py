"""The network as `demest.sampler.account_worms` walks it: cohort by cohort, with the ways out of each node."""

from __future__ import annotations

import numpy as np

from dembase.accounts.ledger import OUTSIDE, Mask
from demest.account.network import Network


class WormPlan:
    """Each group of connected nodes has an outside of its own, as its first node. Only `passable` arcs can be taken."""

    def __init__(self, network: Network, passable: Mask) -> None:
        arcs = np.flatnonzero(passable & (network.tail != network.head))
        self.arc = arcs[np.argsort(network.group[arcs], kind="stable")]
        self.is_flow = ~np.isin(self.arc, network.stocks)
        groups, group = np.unique(network.group[self.arc], return_inverse=True)
        self.first_arc = np.searchsorted(group, np.arange(len(groups) + 1))

        ends, span = np.column_stack([network.tail, network.head])[self.arc], len(network.places) + 1
        keys, starts = np.unique(span * group[:, None] + np.where(ends == OUTSIDE, 0, ends + 1), return_inverse=True)
        # A group that nobody can enter still needs an outside.
        nodes = np.union1d(keys, span * np.arange(len(groups)))
        starts = np.searchsorted(nodes, keys)[starts.ravel()]
        self.first_node = np.searchsorted(nodes, span * np.arange(len(groups) + 1))
        self.way = np.argsort(starts, kind="stable")
        self.place, self.leads_to = np.argsort(self.way), starts[self.way ^ 1]
        self.first_way = np.searchsorted(starts[self.way], np.arange(len(nodes) + 1))
