"""How the flows of a glide are grouped for `demest.sampler.glide_rounding`."""

from __future__ import annotations

import numpy as np
import pandas as pd

from dembase.accounts.ledger import OUTSIDE, Array, Index, Mask
from demest.account.network import Network


def find_pools(network: Network, arcs: Index) -> tuple[Index, Mask]:
    """The pool of each of these arcs or -1, and whether it is an in."""
    is_pool = np.append(network.places[:, 3] > 0, False)
    tail, head = network.tail[arcs], network.head[arcs]
    node = np.where(is_pool[tail], tail, np.where(is_pool[head], head, -1))
    return np.where(node < 0, -1, np.searchsorted(np.unique(node[node >= 0]), node)), is_pool[tail]


def find_units(network: Network, arcs: Index, pool: Index, is_in: Mask, sizes: Array) -> tuple[Index, int]:
    """The units in which these arcs are rounded, and the number of cohorts.

    A node's in and out of a pool make one unit. So do its largest entry and exit, its next largest, and so on.
    """
    cohorts, cohort = np.unique(network.cohort_start[:-1], return_inverse=True)
    cohort_at = np.append(cohort, np.full(len(network.places) + 1 - len(cohort), len(cohorts)))
    is_out = ((pool >= 0) & ~is_in) | (network.head[arcs] == OUTSIDE)
    to = np.where(is_out, network.tail[arcs], network.head[arcs])
    away = np.where((pool >= 0) | is_out, OUTSIDE, network.tail[arcs])
    ends = pd.DataFrame({"step": to // network.nodes[0, 0].size, "pool": pool, "to": to, "away": away})
    rank = pd.Series(-sizes).groupby([ends[name] for name in ends] + [is_out]).rank(method="first")
    keys = np.column_stack([ends, rank])
    _, leads, unit = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    flows = np.full((len(leads), 2), -1)
    flows[unit.ravel(), is_out.astype(np.intp)] = np.arange(len(arcs))
    return np.column_stack([flows, pool[leads], cohort_at[to[leads]], cohort_at[away[leads]]]), len(cohorts)
