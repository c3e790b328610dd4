"""A term with its prior: effect = known + covariates + structure + error."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from dembase.dimension import Dimension
from dembase.errors import DemographicError
from demest.plan.layout import Dims, element_index
from demest.plan.plan import Path, Variable
from demest.plan.scales import ScaleLaw, fixed, scale_law
from demest.sampler.regression import Regression
from demest.sampler.scales import Scales
from demest.sampler.term import Term
from demest.spec import Covariates, Error, Flat
from demest.spec.priors.prior import Prior
from demest.spec.resolve import ResolvedModel
from demest.spec.terms import term_name

# Gives the stored draws at a path, iteration first.
Draws = Callable[[Path], np.ndarray]
Components = dict[str, tuple[tuple[Dimension, ...], np.ndarray]]
Forward = tuple[np.ndarray | float, dict[str, np.ndarray]]

_PLANS: dict[type[Prior], type[TermPlan]] = {}


def plan_term(model: ResolvedModel, dimensions: Sequence[Dimension], prefix: Path) -> TermPlan:
    """The plan of the term that has these dimensions, which are in the order of y."""
    prior = model.priors[tuple(dimension.name for dimension in dimensions)]
    return _PLANS[type(prior)](prior, model, tuple(dimensions), prefix)


def categories(name: str, labels: Sequence[object]) -> Dimension:
    """A dimension for things that are only stored, such as coefficients."""
    return Dimension(name, "state", "categories", tuple(map(str, labels)))


@dataclass(frozen=True)
class Coefficients:
    """The regression within a prior. The first column is its own intercept, if `has_intercept`."""

    names: tuple[str, ...]
    columns: np.ndarray
    mean: np.ndarray
    scale: np.ndarray
    df: np.ndarray
    has_intercept: bool


@dataclass(frozen=True)
class FlatDirections:
    """Changes to a term that its prior ignores: element j moves by `weight[j]` in the direction numbered `group[j]`.

    Those that are `centred` need no more than their sum with other terms to be identified.
    """

    what: str
    group: np.ndarray
    weight: np.ndarray
    centred: bool


class TermPlan:
    """A subclass lists its priors in `class Name(TermPlan, priors=...)`, and fills in the parts in `_set_up`.

    Elements are stored in C order over `dimensions`. The last of these are `series_dims`: the prior makes each
    combination of them independent of the others, given its scales and coefficients.
    """

    # Whether `_structure` is a `Dynamic` along the first of `dimensions`.
    is_dynamic: ClassVar[bool] = False
    # How many times longer than usual a run is by default.
    slowness = 1
    # Whether chains must start with large errors, to keep out of minor modes: see `demest.sampler.cooling`.
    needs_cooling: ClassVar[bool] = False
    # A subclass of Scales can derive some of `scales` from others.
    scales_type: ClassVar[type[Scales]] = Scales

    def __init_subclass__(cls, priors: Sequence[type[Prior]] = ()) -> None:
        _PLANS.update(dict.fromkeys(priors, cls))

    def __init__(self, prior: Any, model: ResolvedModel, dimensions: tuple[Dimension, ...], prefix: Path) -> None:
        self.prior, self.prefix = prior, prefix
        self.dims: Dims = tuple(dimension.name for dimension in dimensions)
        self.name = term_name(self.dims)
        self.lengths = {dimension.name: len(dimension) for dimension in dimensions}
        self.size = math.prod(self.lengths.values())
        self.dimensions, self.series_dims = dimensions, self.dims
        self.known, self.relative_variance, self.df = np.zeros(self.size), np.ones(self.size), math.inf
        # By the name under which each is stored. That of the error comes first.
        self.scales: dict[str, ScaleLaw] = {"scale_error": fixed(0)}
        self.coefficients: Coefficients | None = None
        self.has_structure = False
        # Whether the structure offers `level_as_data` and `lower_level`.
        self.has_movable_level = False
        # Whether a dynamic structure's first state has a disturbance at every step, and whether any starts flat.
        self.first_state_moves = self.has_flat_start = False
        # Rough nanoseconds in conditioning the structure, beyond what its size suggests.
        self.extra_cost = 0
        self._set_up(model)

    def _set_up(self, model: ResolvedModel) -> None:
        raise NotImplementedError

    def _structure(self, scales: Scales) -> Any:
        """A new `demest.sampler.structure.Structure`, if the prior has one."""
        return None

    def _structure_records(self, structure: Any) -> Iterator[np.ndarray]:
        """Views of the structure's arrays, one for each of `_structure_variables`."""
        yield from ()

    def _structure_variables(self) -> Iterator[Variable]:
        yield from ()

    def components(self, get: Draws) -> Components:
        """The parts of the effect that can be shown, such as its level, with their dimensions and draws."""
        return {}

    def known_at(self, dimensions: Sequence[Dimension]) -> tuple[np.ndarray | float, np.ndarray | float]:
        """`known` and `relative_variance` at new labels, as numbers or in the shape of these dimensions."""
        return float(self.known[0]), 1.0

    def check_forward(self, along: str) -> None:
        """Refuse a forecast along one of the term's dimensions if the prior says nothing of new elements."""
        if self.error.typical == math.inf:
            raise DemographicError(
                f"`{self.name}` has a flat prior, which says nothing about new labels of `{along}`.",
                "To forecast, give it a prior such as DLM() or Exch().",
            )

    def forward(self, along: str, n_new: int, get: Draws, rng: np.random.Generator) -> Forward:
        """Draws of the structure at the next `n_new` labels of `along`, and of those `components` that have `along`.

        Each has a row for each row that `get` gives, and its usual axes. A component carries on from its fitted
        values, so any constant that `components` takes from those is taken from these. The caller adds the known
        part, the covariates and the errors.
        """
        if self.has_structure:
            raise DemographicError(f"The `{type(self.prior).__name__}` prior of `{self.name}` cannot be forecast.")
        return 0.0, {}

    def own_moves(self, table: Any, terms: Mapping[str, Term], index: np.ndarray) -> list[Any]:
        """Moves that update, and judge for themselves, any other quantities on which the structure is conditioned."""
        return []

    def draw_mixing(self, term: Term, rng: np.random.Generator) -> None:
        """Give a built term a draw from the prior of any other quantities on which its structure is conditioned.

        Its scales and coefficients are already set, and its Gaussian parts are drawn next.
        """

    def shapes(self, name: str) -> np.ndarray | None:
        """Columns along one dimension, smoothest first, with which the structure can mimic the terms below it."""
        return None

    def flat_directions(self) -> Iterator[FlatDirections]:
        """Everything in the term, apart from scales, whose prior is improper."""
        if self.error.typical == math.inf:
            yield FlatDirections("effects", np.arange(self.size), np.ones(self.size), centred=True)
        if (regression := self.coefficients) is not None:
            flat = zip(regression.names, regression.columns[regression.has_intercept :], strict=True)
            for name, column in flat if regression.scale[-1] == math.inf else ():
                yield FlatDirections(f"coefficient of `{name}`", np.zeros(self.size, int), column, centred=False)

    def _store_series_last(self, first: Sequence[str]) -> None:
        """Put the dimensions that the structure ties together first."""
        by_name = {dimension.name: dimension for dimension in self.dimensions}
        self.series_dims = tuple(name for name in self.dims if name not in first)
        self.dimensions = tuple(by_name[name] for name in (*first, *self.series_dims))

    def _set_error(self, error: Error, model: ResolvedModel) -> None:
        self.scales["scale_error"] = scale_law(error.scale, model.s)
        self.df = error.df if error.robust else math.inf

    def _set_covariates(self, covariates: Covariates | None, model: ResolvedModel, intercept: bool = True) -> None:
        if covariates is None:
            return
        design, prior = model.designs[self.dims], covariates.coef
        columns = design.matrix[element_index(self.lengths, self.dims, self.stored_dims)].T
        law = (0, math.inf, math.inf) if isinstance(prior, Flat) else (prior.mean, prior.scale, prior.df)
        mean, scale, df = (np.broadcast_to(np.array(x, dtype=float), len(columns)) for x in law)
        if intercept:
            columns = np.vstack([np.ones(self.size), columns])
            mean, scale, df = np.r_[0, mean], np.r_[model.diffuse_sd, scale], np.r_[math.inf, df]
        self.coefficients = Coefficients(design.columns, np.ascontiguousarray(columns), mean, scale, df, intercept)

    @property
    def stored_dims(self) -> Dims:
        """The names of the dimensions, in the order of storage."""
        return tuple(dimension.name for dimension in self.dimensions)

    @property
    def tied_dims(self) -> Dims:
        """The dimensions that the structure ties together, which are stored first."""
        return self.stored_dims[: len(self.dims) - len(self.series_dims)]

    @property
    def n_series(self) -> int:
        """The number of independent series."""
        return math.prod(self.lengths[name] for name in self.series_dims)

    @property
    def error(self) -> ScaleLaw:
        """The law of the scale of the errors."""
        return self.scales["scale_error"]

    @property
    def is_fixed(self) -> bool:
        """Whether the effects are simply `known`, and so are neither sampled nor stored."""
        return self.error.is_zero and not self.has_structure and self.coefficients is None

    def hyper(self, name: str) -> Path:
        """The path of one of the prior's parameters."""
        return (*self.prefix, "hyper", self.name, name)

    @property
    def variables(self) -> tuple[Variable, ...]:
        """What is stored of the term with each draw."""
        if self.is_fixed:
            return ()
        stored = [Variable((*self.prefix, "prior", self.name), self.dimensions, "effects")]
        stored += [Variable(self.hyper(name), (), "scale") for name, law in self.scales.items() if law.is_free]
        if self.coefficients is not None:
            stored.append(Variable(self.hyper("coef"), (categories("coef", self.coefficients.names),), "coefficients"))
            if self.coefficients.has_intercept:
                stored.append(Variable(self.hyper("coef_intercept"), (), "internal"))
        return (*stored, *self._structure_variables())

    def build(self) -> tuple[Term, dict[Path, np.ndarray]]:
        """The term for one chain, and views of what is stored."""
        scales, plan = self.scales_type(list(self.scales.values())), self.coefficients
        regression = None if plan is None else Regression(plan.columns, plan.mean, plan.scale, plan.df)
        term = Term(scales, self.known, self.relative_variance, self.df, self._structure(scales), regression)
        views = [term.state["effect"]]
        views += [scales.state["value"][i : i + 1] for i, law in enumerate(self.scales.values()) if law.is_free]
        if plan is not None:
            coef = term.regression.state["coef"]
            views += [coef[1:], coef[:1]] if plan.has_intercept else [coef]
        views += self._structure_records(term.structure)
        return term, {variable.path: view for variable, view in zip(self.variables, views, strict=True)}

    def effect(self, get: Draws) -> np.ndarray:
        """Draws of the effects as sampled, over `dimensions`. A fixed term gives a single draw."""
        if self.is_fixed:
            return self.known.reshape(1, *map(len, self.dimensions))
        return get((*self.prefix, "prior", self.name))

    def scale(self, name: str, get: Draws) -> np.ndarray | float:
        """Draws of one of `scales`, or its value if it is fixed."""
        return get(self.hyper(name)) if self.scales[name].is_free else self.scales[name].typical

    def scale_over(self, name: str, get: Draws) -> np.ndarray:
        """One of `scales`, with axes to broadcast against draws over `dimensions`."""
        return np.reshape(self.scale(name, get), (-1, *[1] * len(self.dimensions)))
