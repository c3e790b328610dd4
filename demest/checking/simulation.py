"""Data sets drawn from a model's prior or from a fit's posterior, each with the parameters behind it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from dembase import Counts, DemographicError, Values
from dembase.checks import Seed, check_array, check_count
from demest.checking import cell_plots, parameter_plots
from demest.checking.prior_draws import IMPROPER, MAKE_PROPER, Batch, draw_prior, with_fresh_cells
from demest.plan import propriety
from demest.plan.cell_draws import CellDraws
from demest.plan.model import plan_model
from demest.plan.plan import Variable
from demest.results.results import Results
from demest.results.rows import labelled, reordered, rows_of
from demest.run.settings import whole_seed
from demest.spec import Model, Normal

if TYPE_CHECKING:
    from demest.results.fit import Fit

# A seed gives other numbers here than in a fit or a forecast.
_STREAM = 2**31 + 101


@dataclass(frozen=True)
class SimulationPlan:
    """The plan of a model, with simulated `y` stored beside its parameters."""

    fitted: Any

    def __post_init__(self) -> None:
        for name in ("model", "y", "exposure", "weights", "hierarchies"):
            object.__setattr__(self, name, getattr(self.fitted, name))

    @property
    def variables(self) -> tuple[Variable, ...]:
        """What each draw stores."""
        y = self.fitted.y
        data = Variable(("y",), y.dimensions, "counts" if isinstance(y, Counts) else "cells")
        return (*self.fitted.hierarchies["model",].variables, data)


class Simulation(Results):
    """Independent draws from a model's prior, read like a fit. `fetch("y")` holds a data set for each draw."""

    _kind = "simulation"

    plot = cell_plots.plot
    plot_effects = parameter_plots.plot_effects

    @classmethod
    def _inputs(cls, plan: Any) -> dict[str, Any]:
        return {"model": plan.model, "y": plan.y, "exposure": plan.exposure, "weights": plan.weights}

    @classmethod
    def _plan_from(cls, **inputs: Any) -> Any:
        try:
            return SimulationPlan(plan_model(**inputs))
        except DemographicError as error:
            if error.args[0] == propriety.HEADLINE:
                raise DemographicError(IMPROPER, MAKE_PROPER) from None
            raise

    def _description(self) -> list[str]:
        heading, *lines = super()._description()
        return [f"{heading} from the prior (seed={self._seed})", *lines]


def simulate_model(
    model: Model,
    y: Counts | Values | None = None,
    exposure: Counts | None = None,
    weights: Counts | Values | None = None,
    *,
    n_draw: int = 1000,
    seed: Seed = None,
) -> Simulation:
    """Draw parameters from a model's prior, and a data set from each draw, to see what the prior implies.

    y  Gives the layout, which is by default that of `exposure` or `weights`. The draws are not conditioned on its
       values, which count only where they set default scales, as they would in `estimate_model`.

    The result is read like a fit: `rate`, `prob` or `mean`, and `fetch`, with the data sets in `fetch("y")`.
    """
    check_count("n_draw", n_draw)
    if getattr(model, "aggregate", None) is not None:
        raise DemographicError("A model with a benchmark cannot be simulated.", "Leave `aggregate` out.")
    plan = Simulation._plan_from(
        model=model, y=_layout(model, y, exposure, weights), exposure=exposure, weights=weights
    )
    seed = whole_seed(seed)
    rng = _generator(seed)
    drawn = draw_prior(plan.hierarchies["model",], n_draw, rng)
    return Simulation(plan, _with_data(plan, drawn, rng), n_chain=1, seed=seed)


def replicate_data(fit: Fit, n: int = 200, *, fresh_noise: bool = True, seed: Seed = None) -> Any:
    """Data sets like the observed one, drawn from the fitted model, along the dimension `iteration`.

    n            How many. They come from draws that are evenly spread over the fit's.
    fresh_noise  Draw each cell's rate, probability or mean anew from the terms, which tests the model of those. With
                 False the fitted ones are kept, and as they follow the data this tests little but the likelihood.

    Cells that are missing in the data are missing in each replicate. Benchmarks and subtotals are not replicated.
    """
    check_count("n", n)
    if not isinstance(fresh_noise, bool | np.bool_):
        raise DemographicError(f"`fresh_noise` must be True or False, not {fresh_noise!r}.")
    members, rng = getattr(fit, "_members", [fit]), _generator(whole_seed(seed))
    parts = []
    for member, share in zip(members, np.array_split(np.arange(n), len(members)), strict=True):
        if len(share):
            drawn = from_posterior(member, len(share), rng, fresh_noise=fresh_noise)._stored(("y",))
            parts.append(np.where(np.isnan(member._plan.y.to_numpy()), np.nan, drawn))
    return labelled(type(fit._plan.y), np.concatenate(parts), fit._plan.y.dimensions)


def from_posterior(fit: Fit, n: int, rng: np.random.Generator, *, fresh_noise: bool) -> Simulation:
    """`n` of a fit's draws, each with a new data set."""
    if fit._kind != "model":
        raise DemographicError(
            "Replicate data need a fit from estimate_model().",
            "This fit's counts are estimates, and not data. Compare each data set with them by plot_coverage().",
        )
    fit._require_draws()
    plan, rows = SimulationPlan(fit._plan), (np.arange(n) * fit.n_iteration // n).tolist()
    hierarchy = fit._plan.hierarchies["model",]
    drawn = {v.path: np.concatenate([fit._stored(v.path)[i : i + 1] for i in rows]) for v in hierarchy.variables}
    if fresh_noise:
        drawn = with_fresh_cells(hierarchy, drawn, n, rng)
    return Simulation(plan, _with_data(plan, drawn, rng), n_chain=1, seed=fit.seed)


def _generator(seed: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_STREAM,)))


def _layout(model: Any, y: Any, exposure: Any, weights: Any) -> Any:
    """`y` without any subtotals, or else an array of missing values."""
    name, given = next(
        ((k, x) for k, x in (("y", y), ("exposure", exposure), ("weights", weights)) if x is not None), ("", None)
    )
    if given is None:
        raise DemographicError("Nothing says which cells to simulate.", "Pass `y`, `exposure` or `weights`.")
    check_array(name, given)
    if y is not None:
        return type(y)._build(y.to_numpy(), y.dimensions)
    kind = Values if isinstance(getattr(model, "likelihood", None), Normal) else Counts
    layout = [dimension for dimension in given.dimensions if dimension.dimtype not in ("iteration", "quantile")]
    return kind._build(np.full([len(dimension) for dimension in layout], np.nan), layout)


def _with_data(plan: Any, drawn: Batch, rng: np.random.Generator) -> Batch:
    hierarchy = plan.hierarchies["model",]
    cells = CellDraws(hierarchy)
    theta = reordered(drawn[cells.cells_path], hierarchy.stored_dimensions, hierarchy.dimensions)
    size = next((x.to_numpy() for x in (plan.exposure, plan.weights) if x is not None), 1.0)
    own = cells.own_parameter(drawn.__getitem__)
    with np.errstate(invalid="ignore", over="ignore"):
        y = hierarchy.outcome.simulate(theta, size, rng, own)
    if getattr(plan.model.likelihood, "rounded", False):
        y = rows_of(labelled(Counts, y, hierarchy.dimensions).round3(seed=rng))[:]
    return drawn | {("y",): y}
