"""Which counts of an account each cell of a data set adds up."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from dembase import Counts, DemographicError
from dembase.accounts.ledger import Index
from dembase.align import Concordances, containing
from demest.account.network import Network, Series
from demest.plan.matching import match, summing
from demest.spec import LN2, Model
from demest.spec.likelihoods.likelihood import Hierarchical


@dataclass(frozen=True, eq=False)
class Source:
    """A data set and its model. `sums` has a row for each cell of the data, and a column for each arc."""

    model: Model
    data: Counts
    sums: sparse.csr_array

    @property
    def has_known_coverage(self) -> bool:
        """Whether its model fixes the level of the true counts, and does not estimate a bias."""
        return not isinstance(self.model.likelihood, Hierarchical | LN2)

    @cached_property
    def observed(self) -> sparse.csr_array:
        """The rows of `sums` for the cells that are not missing."""
        return self.sums[~np.isnan(self.data.to_numpy().ravel())]


def match_source(
    network: Network, model: Model, data: Counts, age_at: str, concordances: Concordances | None
) -> Source:
    """Match a data set to its series. With `age_at` "end", its ages are those at the end of its own periods."""
    series, name = network.series[str(model.series)], model.name
    _check_layout(network, series, name, data, age_at)
    by_cohort = age_at == "end" and series.name != "population" and data._find("age") and series.form.find("age")
    if by_cohort:
        index = _along_cohorts(network, series, name, data, concordances)
    else:
        truth = series.counts(network.given)
        index = match(data, truth, name=name, concordances=concordances, truth_name=series.name)
    return Source(model, data, summing(index, data.to_numpy().size, series.arcs, network.n_arcs))


def _along_cohorts(network: Network, series: Series, name: str, data: Counts, codes: Concordances | None) -> Index:
    """Each event goes to the age that its cohort will have reached when the data's period ends."""
    grid, dimensions = network.grid, series.dimensions
    assert grid.age is not None
    shape = [len(dimension) for dimension in dimensions]
    at = {d.name: along for d, along in zip(dimensions, np.indices(shape, sparse=True), strict=True)}
    named = {dimension.dimtype: dimension for dimension in dimensions}
    group = np.zeros(len(grid.periods), dtype=np.intp)
    if time := data._find("time"):
        group = containing(grid.periods, time, None, (series.name, name))
    periods_left = np.array([np.sum(group[t + 1 :] == group[t]) for t in range(len(group))])
    ages = np.array([grid.age.position(label) for label in named["age"].labels])
    older = periods_left[at[named["time"].name]] + (at.pop(named["triangle"].name) if grid.by_triangle else 0)
    at[named["age"].name] = np.minimum(ages[at[named["age"].name]] + older, len(grid.age) - 1)

    layout = [grid.age if d.dimtype == "age" else d for d in dimensions if d.dimtype != "triangle"]
    truth = Counts._build(np.zeros([len(dimension) for dimension in layout]), layout)
    index = match(data, truth, name=name, concordances=codes, truth_name=series.name).reshape(truth.shape)
    return np.broadcast_to(index[tuple(at[dimension.name] for dimension in layout)], shape)


def _check_layout(network: Network, series: Series, name: str, data: Counts, age_at: str) -> None:
    grid, names = network.grid, [dimension.casefold() for dimension in data.dims]
    if series.name == "population":
        if data._find("time") is None:
            raise DemographicError(
                f"`{name}` measures the population, but has no time dimension.",
                f"Say when it was counted, as in {name}.add_dimension('time', [{grid.points.labels[0]}]).",
            )
        return
    if series.name == "internal" and series.form.kind == "pool" and "direction" not in names:
        raise DemographicError(
            f"`{name}` has no `direction`, so it would be matched to the pool's ins and outs added together.",
            'Give it that dimension, or write series="internal_in" or series="internal_out".',
        )
    if age_at == "event" and grid.age and not grid.by_triangle and data._find("age"):
        raise DemographicError(
            f"`{name}` is by age at the event, which an account by age at the end of the period cannot tell.",
            "Build the account with age_at='event'.",
        )
    if age_at == "end" and data._find("triangle"):
        raise DemographicError(
            f"`{name}` has Lexis triangles, which go with age at the event, not at the end of the period.",
            "Leave out age_at='end'.",
        )
    grid.check_period_label(name, data)
