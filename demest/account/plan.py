"""The plan of `estimate_account`: the joint density of the arcs of a network, a start, and the cycles that move it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dembase import Counts, DemographicArray, DemographicError, Movements
from dembase.accounts.ledger import Array
from dembase.align import Concordances, describe_cells
from dembase.checks import check_array, check_choice
from dembase.dimension import Dimension
from dembase.errors import warn
from dembase.operations.compatible import repeated_to, summed_to
from demest import spec
from demest.account import arguments, shares
from demest.account.cycles import KINDS, find_cycles
from demest.account.glide import GlidePlan
from demest.account.network import EXPOSURE_FLOOR, Network
from demest.account.ridges import RidgePlan
from demest.account.sources import Source, match_source
from demest.account.start import Limits, find_limits, find_start
from demest.account.sweep import SweepPlan
from demest.account.worms import WormPlan
from demest.plan.factors import data_limits, plan_data_model, plan_system_model, structural_cells
from demest.plan.hierarchy import HierarchyPlan
from demest.plan.link import FactorPlan, LinkPlan
from demest.plan.plan import Path, Variable
from demest.sampler.chain import Chain

# Each pool that no data pin adds about 1 to the slope of the log density in the log of gross migration.
_MANY_POOLS = 20


@dataclass(frozen=True)
class Problem:
    """The arguments of `estimate_account` that define the posterior."""

    account: Movements
    system_models: Sequence[spec.Model]
    data_models: Sequence[spec.Model]
    datasets: Mapping[str, Counts]
    concordances: Mapping[str, Concordances] | None = None
    weights: Mapping[str, DemographicArray] | None = None
    age_at: Mapping[str, str] | None = None
    update_initial_popn: bool = True
    use_prior_popn: bool = True
    share_pool: bool = False
    # Tests and benchmarks restrict the sampler to some kinds of move.
    moves: Sequence[str] = (*KINDS, "worm", "ridge", "glide")


class AccountModel:
    """A problem whose parts have been checked and matched. `system_models` and `sources` are by name."""

    def __init__(self, problem: Problem) -> None:
        arguments.check_account(problem.account)
        self.problem, self.network = problem, Network(problem.account)
        self.system_models = arguments.models_by_name("system_models", problem.system_models)
        weights = arguments.as_dict("weights", problem.weights, "arrays, by the names of net series")
        arguments.check_system_models(self.network, self.system_models, weights)
        self.net_weights = {
            name: net_weights(name, self.network.series[name].dimensions, x) for name, x in weights.items()
        }
        self.sources = self._sources()
        for option in ("update_initial_popn", "use_prior_popn", "share_pool"):
            if not isinstance(getattr(problem, option), bool | np.bool_):
                raise DemographicError(f"`{option}` must be True or False, not {getattr(problem, option)!r}.")
        if problem.share_pool:
            shares.check_shared(self.network, self.system_models)

    def _sources(self) -> dict[str, Source]:
        problem = self.problem
        models = arguments.models_by_name("data_models", problem.data_models)
        arguments.check_data_models(self.network, models, problem.datasets)
        concordances = arguments.as_dict("concordances", problem.concordances, "concordances, by data set")
        age_at = arguments.as_dict("age_at", problem.age_at, "'event' or 'end', by data set")
        arguments.check_keys("concordances", concordances, models, "data sets")
        of_flows = [name for name, model in models.items() if model.series != "population"]
        arguments.check_keys("age_at", age_at, of_flows, "data sets of flows")
        sources = {}
        for name, model in models.items():
            convention = age_at.get(name, self.network.grid.age_at)
            check_choice("age_at", convention, ("event", "end"))
            sources[name] = match_source(
                self.network, model, problem.datasets[name], convention, concordances.get(name)
            )
        return sources

    def uses_exposure(self, name: str) -> bool:
        """Whether the cell parameters of a system model are rates for each person-year."""
        return name != "population" and self.system_models[name].likelihood._needs_exposure is not False

    def first_population(self) -> Array:
        """The first population as the user gave it, for when it is not to be estimated."""
        network, population = self.network, self.network.series["population"]
        wrong = np.isin(population.arcs, network.initial) & ~(network.given[population.arcs] % 1 == 0)
        if wrong.any():
            raise DemographicError(
                "With update_initial_popn=False, the first population must be known, in whole numbers.",
                f"It has {describe_cells(population.dimensions, wrong, network.given[population.arcs])}.",
            )
        return network.given[network.initial]

    @property
    def series_variables(self) -> tuple[Variable, ...]:
        """The population and each component."""
        return tuple(Variable(("account", name), form.layout, "counts") for name, form in self.network.forms.items())


class AccountPlan(AccountModel):
    """A `demest.plan.plan.Plan`."""

    default_n_burnin, default_n_sim = 150, 500

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.datasets = {name: source.data for name, source in self.sources.items()}

        limits = self._limits()
        start = find_start(self.network, limits, list(self.sources.values()))
        factors = [self._system_factor(model, start) for model in self.system_models.values()]
        factors += [
            plan_data_model(source.model, source.data, source.sums, start)
            for source in self.sources.values()
            if not isinstance(source.model.likelihood, spec.Exact)
        ]
        self.link = LinkPlan(start, limits.lower, limits.upper, factors)
        sources, free = list(self.sources.values()), limits.lower < limits.upper
        exact, kinds = limits.sums[limits.least == limits.most], [kind for kind in KINDS if kind in problem.moves]
        self.cycles = find_cycles(self.network, free, [source.observed for source in sources], exact, kinds)
        untied = np.bincount(exact.indices, minlength=len(free)) == 0
        self.worms = WormPlan(self.network, free & untied & ("worm" in problem.moves))
        self.ridges = RidgePlan(self.network, self.link, sources, free & ("ridge" in problem.moves))
        self.sweep = SweepPlan(self.network, self.link, self.cycles, self.ridges.in_thin)
        shared = shares.pool_dims(self.network) if problem.share_pool else None
        self.glide = GlidePlan(self.network, self.link, sources, free & untied & ("glide" in problem.moves), shared)

    def warn_of_loose_pools(self) -> None:
        """The joint density has the chance that each pool's ins equal its outs, which is higher with fewer moves."""
        form = self.network.forms.get("internal")
        if form is None or form.kind != "pool" or self.problem.share_pool:
            return
        pinned = np.zeros(self.network.n_arcs, dtype=bool)
        for source in self.sources.values():
            pinned[source.observed.indices] |= source.has_known_coverage
        share = pinned[self.network.plain["internal"]].mean(axis=(1, 2, 3))
        n_pools = np.prod(self.network.grid.shape[1:3]) * (form.channels.pool.max() + 1)  # type: ignore[union-attr]
        if (loose := np.flatnonzero(share < 0.25)).size * n_pools >= _MANY_POOLS:
            warn(
                f"No data set of known coverage measures the pool in {self.network.grid.periods.take(loose).span()}. "
                "The model favours pools with few moves, as they balance more easily, so gross internal migration "
                "there will be too low unless its priors are tight. Use share_pool=True, or give a source known "
                "coverage, as with PoissonGamma."
            )

    def _limits(self) -> Limits:
        network, causes = self.network, []
        lower, upper = np.where(network.signed, -np.inf, 0), np.full(network.n_arcs, np.inf)
        if not self.problem.update_initial_popn:
            lower[network.initial] = upper[network.initial] = self.first_population()
            causes.append("update_initial_popn=False")
        for name, model in self.system_models.items():
            series = network.series[name]
            zeros = structural_cells(model, series.counts(network.given)).reshape(series.arcs.shape)
            if (wrong := zeros & (lower[series.arcs] > 0)).any():
                raise DemographicError(
                    "The first population is fixed, and has people in cells that are structural zeros.",
                    f"It has {describe_cells(series.dimensions, wrong, lower[series.arcs])}.",
                )
            upper[series.arcs[zeros]] = 0
            causes += [f"the structural zeros of `{name}`"] if zeros.any() else []
        sources = [(source, *data_limits(source.model, source.data)) for source in self.sources.values()]
        return find_limits(network, lower, upper, sources, causes)

    def _system_factor(self, model: spec.Model, start: Array) -> FactorPlan:
        network, name = self.network, model.name
        series = network.series[name]
        cells, size = series.arcs, self.net_weights.get(name)
        if name == "population" and not self.problem.use_prior_popn:
            cells = np.where(np.isin(cells, network.initial), cells, -1)
        floor = 0.0
        if self.uses_exposure(name):
            size, floor = network.exposure(series), EXPOSURE_FLOOR * network.grid.step
        options: dict[str, Any] = {"prefix": ("system_models", name), "size": size, "floor": floor}
        if name == "internal_in" and self.problem.share_pool:
            model, options["variant"] = shares.with_pool_effects(network, model), partial(shares.sharing, network)
        return plan_system_model(model, series.counts(start), cells, start, **options)

    @property
    def hierarchies(self) -> dict[Path, HierarchyPlan]:
        """Each hierarchical model, by the start of its paths."""
        return self.link.hierarchies

    @property
    def variables(self) -> tuple[Variable, ...]:
        """What each draw stores."""
        return (*self.series_variables, *self.link.variables)

    @property
    def bytes_per_chain(self) -> int:
        """Roughly the working memory of one chain."""
        return self.link.bytes_per_chain

    def chain(self, seed: np.random.SeedSequence) -> Chain:
        """A new chain with a bit generator of its own."""
        link, records = self.link.build()
        for name in self.network.forms:
            arcs = self.network.series[name].arcs
            records["account", name] = link.state["counts"][arcs.min() : arcs.max() + 1]
        ridges_glide = bool(np.isin(self.ridges.leads, self.glide.flows[:, 0]).all())
        sampler = self.sweep.build(link, self.ridges.build(link), self.glide.build(link), self.worms, ridges_glide)
        return Chain(sampler, records, seed)


def net_weights(name: str, dimensions: Sequence[Dimension], weights: Any) -> Array:
    """The weights of a net series, in its layout."""
    check_array("weights", weights)
    arrange = summed_to if isinstance(weights, Counts) else repeated_to
    cells = np.broadcast_to(arrange(weights, dimensions, names=("weights", name)), tuple(map(len, dimensions)))
    if (wrong := ~((cells > 0) & np.isfinite(cells))).any():
        raise DemographicError(
            f"The `weights` of `{name}` must be positive numbers.",
            f"They have {describe_cells(dimensions, wrong, cells)}.",
        )
    return cells
