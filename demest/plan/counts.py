"""The plan of `estimate_counts`: a system model of unknown true counts, and a model for each source of data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from dembase import Counts, DemographicError
from dembase.align import Concordances
from demest import spec
from demest.plan.count_checks import check_datasets, check_system, checked_concordances
from demest.plan.count_moves import Moves, MovesPlan, TunedChain
from demest.plan.count_start import Source, fill_gaps, find_start, source_of
from demest.plan.factors import plan_data_model, plan_system_model, structural_cells
from demest.plan.hierarchy import HierarchyPlan
from demest.plan.link import FactorPlan, LinkPlan
from demest.plan.matching import match, summing
from demest.plan.model import ModelPlan
from demest.plan.plan import Path, Variable
from demest.sampler.chain import Chain
from demest.sampler.counting import CountSampler


def plan_counts(
    model: spec.Model,
    y: Counts,
    exposure: Counts | None = None,
    *,
    data_models: Sequence[spec.Model],
    datasets: Mapping[str, Counts],
    concordances: Mapping[str, Concordances] | None = None,
) -> CountsPlan:
    """Check the models against their data, match each data set to the true counts, and find a start."""
    exposure = check_system(model, y, exposure)
    check_datasets(data_models, datasets)
    concordances = checked_concordances(concordances, datasets)
    sources = []
    for each in data_models:
        name, dataset = each.name, datasets[each.name]
        sources.append(source_of(each, dataset, match(dataset, y, name=name, concordances=concordances.get(name))))
    return CountsPlan(model, y, exposure, sources, concordances)


def plan_rounded(plan: ModelPlan) -> CountsPlan:
    """The plan of a Poisson model for randomly rounded counts, which are the one source for the true counts."""
    assert isinstance(plan.y, Counts)
    source = source_of(_rounding(plan.model), plan.y, np.arange(plan.y.to_numpy().size))
    return CountsPlan(plan.model, plan.y, plan.exposure, [source], {}, rounded=True)


def _rounding(model: spec.Model) -> spec.Model:
    return spec.Model(f"`{model.name}` ~ Round3()", env={})


def _is_rounded(model: spec.Model) -> bool:
    return getattr(model.likelihood, "rounded", False)


class CountsPlan:
    """A `demest.plan.plan.Plan`.

    The sampler's true counts are the free cells of y, grouped by their main total; then the other cells of y; and
    then the counts behind rounded sources. `place` gives where each cell of y is among them.
    """

    weights = tied = None
    default_n_burnin, default_n_sim = 200, 700

    def __init__(
        self,
        model: spec.Model,
        y: Counts,
        exposure: Counts | None,
        sources: Sequence[Source],
        concordances: Mapping[str, Concordances],
        rounded: bool = False,
    ) -> None:
        self.model, self.y, self.exposure, self.concordances = model, y, exposure, dict(concordances)
        self.sources = {source.model.name: source for source in sources}
        self.datasets = {} if rounded else {name: source.dataset for name, source in self.sources.items()}
        given = y.to_numpy().ravel()
        self.size = np.ones(given.size) if exposure is None else exposure.to_numpy().ravel()
        self.is_binomial = isinstance(model.likelihood, spec.Binomial)
        upper = np.where(structural_cells(model, y) | (self.size == 0), 0, self.size if self.is_binomial else np.inf)
        seen = np.any([source.index >= 0 for source in sources], axis=0)
        is_free, self.unseen = seen & (upper > 0), np.flatnonzero(~seen & (upper > 0))
        if not is_free.any():
            raise DemographicError(f"The data say nothing about any cell of `{model.name}` that could be above 0.")
        # A `y` that is the same everywhere gives only the layout.
        if not rounded and np.unique(given[~np.isnan(given) & (upper > 0)]).size == 1 < np.count_nonzero(upper):
            given = np.full(given.size, np.nan)
        guess = np.minimum(fill_gaps(given, np.nan_to_num(self.size), sources), upper)
        start = find_start(guess, upper, sources, y)

        main = _main_totals(sources, is_free)
        group = np.full(given.size, -1) if main is None else main.index
        order = np.lexsort((np.where(group < 0, 0, start), group, ~is_free))
        self.place, free = np.argsort(order), order[: is_free.sum()]
        hidden = [np.nan_to_num(source.data) for source in sources if _is_rounded(source.model)]
        start = np.concatenate([start[order], *hidden])
        system = plan_system_model(
            model,
            Counts._build(guess.reshape(y.shape), y.dimensions),
            np.where(is_free, self.place, -1),
            start,
            prefix=("model",),
            size=None if exposure is None else exposure.to_numpy(),
            rounded=rounded,
        )
        factors, numbers, behind = self._plan_sources(start)
        upper = np.r_[upper[order], np.full(start.size - given.size, np.inf)]
        self.link = LinkPlan(start, np.zeros(upper.size), upper, [system, *factors])
        indexes = [source.index[free] for source in sources]
        self.moves = MovesPlan(self.link, group[free], numbers[main.model.name] if main else None, indexes, behind)

    def _plan_sources(self, start: np.ndarray) -> tuple[list[FactorPlan], dict[str, int], np.ndarray]:
        """The factors of the data models, each one's number in the link, and the counts behind rounded sources."""
        factors: list[FactorPlan] = []
        numbers, hidden, first = {}, [np.zeros(0, int)], self.place.size
        for name, source in self.sources.items():
            model, dataset, size = source.model, source.dataset, source.data.size
            sums, numbers[name] = summing(source.index, size, self.place, start.size), 1 + len(factors)
            if _is_rounded(model):
                own = np.where(np.diff(sums.indptr) > 0, first + np.arange(size), -1)
                prefix = ("data_models", name)
                factors.append(plan_system_model(model, dataset, own, start, prefix=prefix, size=sums, rounded=True))
                dataset = Counts._build(
                    np.where(own < 0, np.nan, source.data).reshape(dataset.shape), dataset.dimensions
                )
                model, sums, first = _rounding(model), summing(np.arange(size), size, own, start.size), first + size
                hidden.append(own[own >= 0])
            factors.append(plan_data_model(model, dataset, sums, start))
        return factors, numbers, np.concatenate(hidden)

    @property
    def hierarchies(self) -> dict[Path, HierarchyPlan]:
        """Each hierarchical model, by the start of its paths."""
        return self.link.hierarchies

    @property
    def hierarchy(self) -> HierarchyPlan:
        """The system model."""
        return self.hierarchies["model",]

    @property
    def variables(self) -> tuple[Variable, ...]:
        """What each draw stores."""
        return (Variable(("y",), self.y.dimensions, "counts"), *self.link.variables)

    @property
    def bytes_per_chain(self) -> int:
        """Roughly the working memory of one chain."""
        return self.link.bytes_per_chain + 16 * self.place.size * (len(self.moves.levels) + 10)

    def chain(self, seed: np.random.SeedSequence) -> TunedChain:
        """A new chain with a bit generator of its own."""
        link, records = self.link.build()
        moves, unseen = Moves(self.moves, link), self.unseen
        system = (unseen, self.hierarchy.position[unseen], self.size[unseen], self.is_binomial)
        sampler = CountSampler(link, moves.in_order(), self.place, *system)
        return TunedChain(Chain(sampler, {("y",): sampler.drawn, **records}, seed), moves)


def _main_totals(sources: Sequence[Source], is_free: np.ndarray) -> Source | None:
    """Of the sources that sum cells, the one likely to tie them most: of known coverage, then widest, then finest."""

    def rank(source: Source) -> tuple[bool, float, int]:
        members = source.totals(is_free)
        return source.known_coverage() is not None, members[members > 1].sum(), int(np.count_nonzero(members))

    return max((source for source in sources if rank(source)[1]), key=rank, default=None)
