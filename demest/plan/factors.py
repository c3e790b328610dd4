"""System models and data models, planned as factors of the joint density of true counts."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from dembase import Counts, DemographicArray, DemographicError, Values
from dembase.align import cell_map
from dembase.operations.compatible import repeated_to
from demest import spec
from demest.plan.hierarchy import HierarchyPlan, plan_hierarchy, structural_zeros
from demest.plan.link import FactorPlan, Linear, Records
from demest.plan.matching import summing
from demest.plan.outcomes import refuse
from demest.plan.plan import Path, Variable
from demest.plan.propriety import check_proper
from demest.plan.scales import LARGEST, SMALLEST, ScaleLaw, scale_law
from demest.sampler import biases, boxcox, followers, sources  # type: ignore[attr-defined]
from demest.sampler.scales import Law, Scales
from demest.spec.likelihoods.likelihood import Hierarchical
from demest.spec.resolve import resolve, scale_and_centre

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_FOLLOWERS: dict[type, Any] = {
    spec.Poisson: followers.PoissonFollower,
    spec.CMP: boxcox.BoxCoxFollower,
    spec.Binomial: followers.BinomialFollower,
    spec.Normal: followers.NormalFollower,
}
_CONTINUOUS = (spec.NormalFixed, spec.TFixed, spec.LN2)


def structural_cells(model: spec.Model, y: DemographicArray) -> np.ndarray:
    """Which cells of `y`, in C order, the model marks as structural zeros."""
    marks = structural_zeros(model, y.dimensions)
    return np.zeros(math.prod(y.shape), dtype=bool) if marks is None else marks.ravel()


def plan_system_model(
    model: spec.Model,
    y: Counts,
    cells: np.ndarray,
    start: np.ndarray,
    *,
    prefix: Path,
    size: np.ndarray | csr_array | None = None,
    floor: float = 0.0,
    rounded: bool = False,
    variant: Callable[[type, np.ndarray], Any] | None = None,
) -> FactorPlan:
    """The model of the true counts numbered `cells`, one for each cell of `y`, with -1 for any that it leaves out.

    The values of `y` set the default scales. `size` is fixed exposure, trials or weights, or a sparse matrix that
    gives exposure from the true counts. Exposure is raised to `floor`. With `rounded`, the caller sees to the model's
    option of that name. `variant` gives what to build, from the usual class of follower and the cells that it sees.
    """
    if not rounded:
        _refuse_rounded(model)
    cells = np.ravel(cells)
    seen = np.flatnonzero((cells >= 0) & ~structural_cells(model, y))
    seen = seen[np.argsort(cells[seen], kind="stable")]
    count = Linear.of(summing(np.arange(seen.size), seen.size, cells[seen], len(start)))
    if hasattr(size, "tocsr"):
        sizes = Linear.of(size.tocsr()[seen])  # type: ignore[union-attr]
    else:
        sizes = Linear(
            np.broadcast_to(1.0 if size is None else np.ravel(np.broadcast_to(size, y.shape)), cells.shape)[seen]
        )
    values = y.to_numpy().ravel()[seen]
    return _plan_follower(model, y, seen, values, count, sizes, start, prefix, size is not None, floor, variant)


def plan_data_model(
    model: spec.Model, dataset: Counts, sums: csr_array, start: np.ndarray, *, prefix: Path | None = None
) -> FactorPlan:
    """The model of a data set, each of whose cells measures a row of `sums` times the true counts."""
    prefix = prefix or ("data_models", model.name)
    likelihood, seen = model.likelihood, np.flatnonzero(observed_cells(model, dataset))
    # Points lie in the order of the true counts, so that a sweep over those reads memory in order.
    sums = sums.tocsr()
    seen = seen[np.argsort(np.r_[sums.indices, 0][sums.indptr[seen]], kind="stable")]
    values = dataset.to_numpy().ravel()[seen]
    count, size = Linear(values), Linear.of(sums[seen])
    variables: tuple[Variable, ...] = ()
    match likelihood:
        case Hierarchical():
            _refuse_rounded(model)
            return _plan_follower(model, dataset, seen, values, count, size, start, prefix, True, 0)
        case spec.PoissonBinomial():
            build = partial(_without_records, sources.PoissonBinomial, seen.size, likelihood.prob)
        case spec.Round3():
            build = partial(_without_records, sources.Round3, seen.size)
        case spec.NormalFixed():
            mean, sd = (parameter(model, dataset, name)[seen] for name in ("mean", "sd"))
            build = partial(_without_records, sources.Student, mean, sd, math.inf)
        case spec.TFixed():
            location, scale = (parameter(model, dataset, name)[seen] for name in ("location", "scale"))
            build = partial(_without_records, sources.Student, location, scale, likelihood.df)
        case spec.PoissonGamma():
            variables = (Variable((*prefix, "likelihood", "rate"), dataset.dimensions, "cells"),)
            shape, rate = (parameter(model, dataset, name) for name in ("shape", "rate"))
            build = partial(_build_gamma, variables[0].path, shape, rate, seen)
        case spec.LN2():
            variables, build = _plan_biases(model, dataset, seen, prefix)
            groups = bias_groups(model, dataset).ravel()[seen], likelihood.constraint.to_numpy().size
            return FactorPlan(seen, count, size, build, variables, biases=groups)
        case _:
            raise _unusable(model, "a data model here")
    return FactorPlan(seen, count, size, build, variables)


def observed_cells(model: spec.Model, dataset: Counts) -> np.ndarray:
    """Which cells of a data set, in C order, its model sees. Data that the model cannot have produced are refused."""
    likelihood, name, data = model.likelihood, model.name, dataset.to_numpy()
    if isinstance(likelihood, spec.Normal) or likelihood._needs_exposure is False:
        raise DemographicError(
            f"The data model of `{name}` does not use exposure, so it says nothing about the true counts.",
            "In a data model, the exposure is the true count.",
            "Use NormalFixed, TFixed or LN2." if isinstance(likelihood, spec.Normal) else "Leave `use_expose` out.",
        )
    check = partial(refuse, values=data, dimensions=dataset.dimensions)
    check(np.isinf(data), headline=f"`{name}` has infinite values.", fix="Make them missing (NaN).")
    if not isinstance(likelihood, spec.NormalFixed | spec.TFixed | spec.Exact):
        fix = "If these are codes for missing values, make them NaN. For net flows, use NormalFixed or TFixed."
        check(data < 0, headline=f"`{name}` has negative counts.", fix=fix)
    if not isinstance(likelihood, _CONTINUOUS):
        fix = "Use round(), or one of NormalFixed, TFixed and LN2."
        check(data % 1 > 0, headline=f"`{name}` has counts that are not whole numbers.", fix=fix)
    if isinstance(likelihood, spec.Round3) or getattr(likelihood, "rounded", False):
        fix = (
            "Sums of rounded counts need another model, such as NormalFixed. Make cells that were not rounded missing."
        )
        check(data % 3 > 0, headline=f"`{name}` has counts that are not multiples of 3.", fix=fix)
    structural = structural_cells(model, dataset).reshape(data.shape)
    headline = f"`{name}` has events in cells that are structural zeros."
    check(structural & (np.abs(data) > 0), headline=headline, fix="Set them to 0 or NaN.")
    if isinstance(likelihood, spec.LN2) and not likelihood.add1:
        check(~structural & (data == 0), headline=f"`{name}` has zeros, which have no log.", fix="Leave `add1` out.")
    return (~np.isnan(data) & ~structural).ravel()


def data_limits(model: spec.Model, dataset: Counts) -> tuple[np.ndarray, np.ndarray]:
    """For each cell of a data set, in C order, the least and the greatest true count that could have produced it."""
    seen, data = observed_cells(model, dataset), dataset.to_numpy().ravel()
    lower: Any
    upper: Any = np.inf
    match model.likelihood:
        case spec.Exact():
            lower = upper = data
        case spec.Round3():
            lower, upper = data - 2, data + 2
        case spec.Binomial():
            lower = data
        case spec.NormalFixed() | spec.TFixed():
            lower = -np.inf
        case spec.LN2(add1=add1):
            lower = 0 if add1 else 1
        case _:
            lower = np.minimum(data, 1)
    return np.where(seen, lower, -np.inf), np.where(seen, upper, np.inf)


def parameter(model: spec.Model, dataset: Counts, name: str) -> np.ndarray:
    """One of a data model's known parameters, for each cell of its data set in C order."""
    value = getattr(model.likelihood, name)
    if isinstance(value, DemographicArray):
        value = repeated_to(value, dataset.dimensions, names=(name, model.name))
    return np.broadcast_to(value, dataset.shape).astype(float).ravel()


def _plan_follower(
    model: spec.Model,
    layout: Counts,
    seen: np.ndarray,
    values: np.ndarray,
    count: Linear,
    size: Linear,
    start: np.ndarray,
    prefix: Path,
    has_size: bool,
    floor: float,
    variant: Callable[[type, np.ndarray], Any] | None = None,
) -> FactorPlan:
    follower = _FOLLOWERS.get(type(model.likelihood))
    if follower is None:
        raise _unusable(model, "a model of counts that are themselves estimated")
    if layout._subtotals:
        fix = "Supply them as a data set of their own."
        raise DemographicError(f"`{model.name}` cannot have subtotals when counts are estimated.", fix)
    y, sizes = np.full(math.prod(layout.shape), np.nan), np.ones(math.prod(layout.shape))
    y[seen], sizes[seen] = values, size.offset if size.matrix is None else size.matrix @ start
    # The hierarchy takes a size of 0 to mean that a cell is missing for good.
    sizes[sizes <= 0] = 1
    if isinstance(model.likelihood, spec.Binomial):
        sizes = np.fmax(sizes, y)
    array = Counts._build(y.reshape(layout.shape), layout.dimensions)
    hierarchy = plan_hierarchy(
        model, array, sizes.reshape(layout.shape) if has_size else None, prefix=prefix, changing=True
    )
    if hierarchy.is_exact:
        fix = "Leave `sd` out, or make it small."
        raise DemographicError(f"The model of `{model.name}` cannot have `sd = 0` when counts are estimated.", fix)
    check_proper(hierarchy)
    if "shape" in hierarchy.outcome.scales:
        follower = followers.GammaFollower
    if hierarchy.outcome.power:
        follower = boxcox.BoxCoxFollower
    if variant:
        follower = variant(follower, seen)
    build = partial(_build_follower, follower, hierarchy, hierarchy.position[seen], floor)
    return FactorPlan(seen, count, size, build, hierarchy.variables, hierarchy)


def _plan_biases(model: spec.Model, dataset: Counts, seen: np.ndarray, prefix: Path) -> tuple[Any, Any]:
    resolved = resolve(model, dataset.dimensions, *scale_and_centre(model.likelihood, dataset.to_numpy(), True))
    likelihood = resolved.likelihood
    assert isinstance(likelihood, spec.LN2) and resolved.prior_sd is not None
    constraint = likelihood.constraint
    group = bias_groups(model, dataset)
    fix = "Give `constraint` a cell for each of them, with NaN for a bias that is free."
    loose = observed_cells(model, dataset).reshape(dataset.shape) & (group < 0)
    refuse(loose, dataset.to_numpy(), dataset.dimensions, f"`constraint` does not cover `{model.name}`.", fix)
    if isinstance(prior := likelihood.sd, spec.InvChiSq):
        assert prior.max is not None
        typical, squares = min(math.sqrt(prior.scale_sq), prior.max), prior.df * prior.scale_sq
        sd = ScaleLaw(Law.POWER, typical, -prior.df - 1, 0, SMALLEST * typical, min(prior.max, LARGEST * typical))
    else:
        sd, squares = scale_law(prior, resolved.s), 0
    noise = scale_law(resolved.prior_sd, resolved.s)
    if sd.is_flat and not squares or noise.is_flat:
        raise DemographicError(f"The `LN2` model of `{model.name}` cannot have a flat prior.", "Use HalfT.")
    variables = [Variable((*prefix, "likelihood", "mean"), constraint.dimensions, "coefficients")]
    variables += [Variable((*prefix, "likelihood", "sd"), (), "scale")] * sd.is_free
    variables += [Variable((*prefix, "prior", "sd"), (), "scale")] * noise.is_free
    layout = (group.ravel()[seen], constraint.to_numpy().ravel(), float(likelihood.add1))
    return tuple(variables), partial(_build_biases, [v.path for v in variables], layout, sd, noise, squares)


def bias_groups(model: spec.Model, dataset: Counts | Values) -> np.ndarray:
    """For each cell of a data set with an LN2 model, its cell of `constraint`, or -1."""
    likelihood = model.likelihood
    assert isinstance(likelihood, spec.LN2)
    names = {"source_name": model.name, "target_name": "constraint"}
    return cell_map(dataset.dimensions, likelihood.constraint.dimensions, likelihood.concordances, **names)


def _without_records(kind: Any, *arguments: Any) -> tuple[Any, Records]:
    return kind(*arguments), {}


def _build_follower(kind: Any, plan: HierarchyPlan, position: np.ndarray, floor: float) -> tuple[Any, Records]:
    hierarchy, records = plan.build()
    return kind(hierarchy, position, floor, plan.lower, plan.upper), records


def _build_gamma(path: Path, *arguments: np.ndarray) -> tuple[Any, Records]:
    factor = sources.PoissonGamma(*arguments)
    return factor, {path: factor.coverage}


def _build_biases(paths: list[Path], layout: Any, sd: ScaleLaw, noise: ScaleLaw, squares: float) -> tuple[Any, Records]:
    scales = [Scales([sd]), Scales([noise])]
    factor = biases.LogNormal(*layout, *scales, squares)
    views = [factor.state["bias"], *(each.state["value"] for each in scales if each.n_free)]
    return factor, dict(zip(paths, views, strict=True))


def _refuse_rounded(model: spec.Model) -> None:
    if getattr(model.likelihood, "rounded", False):
        fix = "Describe rounded data with the data model Round3(), and leave `rounded` out."
        raise DemographicError(f"The model of `{model.name}` cannot have `rounded = TRUE` here.", fix)


def _unusable(model: spec.Model, role: str) -> DemographicError:
    kind = type(model.likelihood).__name__
    fix = "Use Poisson or Binomial."
    if isinstance(model.likelihood, spec.Exact):
        fix = "`Exact` is for the components of an account. For an accurate source, use PoissonBinomial(prob = 0.999)."
    return DemographicError(f"`{model.name}` has `{kind}`, which cannot be {role}.", fix)
