"""The mixture prior."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from dembase.errors import DemographicError
from demest.plan.layout import element_index
from demest.plan.plan import Variable
from demest.plan.priors.term import Components, Draws, Forward, TermPlan, categories, plan_term
from demest.plan.scales import ScaleLaw, damp_law, scale_law
from demest.sampler.mixture import Mixture
from demest.sampler.mixture_classes import ClassMoves
from demest.sampler.mixture_ridges import Absorber, MixtureRidges
from demest.sampler.scales import Law, Scales
from demest.sampler.sticks import Sticks
from demest.sampler.term import Term
from demest.spec import Mix
from demest.spec.priors.mix import PROBIT_LIMIT
from demest.spec.resolve import ResolvedModel

# The sampler moves the levels' mean, whose prior `Sticks` supplies.
_ANY_MEAN = ScaleLaw(Law.BETA, 0, 1, 1, -1e9, 1e9)
_PRIOR_BATCH, _MOST_BATCHES = 64, 5000


class MixPlan(TermPlan, priors=[Mix]):
    """Elements are stored as [step, middle dimensions, series], and the series are the longest of the other dimensions.

    Renumbering the classes changes the weights' parameters, so they are stored as components, which are not diagnosed.
    """

    slowness = 3
    needs_cooling = True

    def _set_up(self, model: ResolvedModel) -> None:
        prior, weights = self.prior, self.prior.weights
        others = sorted((name for name in self.dims if name != prior.along), key=self.lengths.__getitem__)
        self._store_series_last([prior.along, *others[:-1]])
        self._set_error(prior.error, model)
        self.scales["scale_components"] = scale_law(prior.components.scale, model.s)
        self.weight_laws = {
            "scale1": scale_law(weights.scale1, 1),
            "scale2": scale_law(weights.scale2, 1),
            "damp": damp_law(weights.damp),
        }
        self.n_class, self.n_step = prior.max_components, self.lengths[prior.along]
        name = "component"
        while name in model.dims:
            name += "_"
        self.classes = categories(name, range(1, self.n_class + 1))
        self.sticks = categories(name, range(1, self.n_class))
        self.has_structure, self.has_movable_level = True, len(others) == 1
        self.absorbers = dict(self._plan_absorbers(model))

    def _structure(self, scales: Scales) -> Mixture:
        laws, weights = Scales([*self.weight_laws.values(), _ANY_MEAN]), self.prior.weights
        laws.state["value"][:2] *= [0.5 if law.is_free else 1 for law in list(self.weight_laws.values())[:2]]
        sticks = Sticks(laws, self.n_class, self.n_step, weights.mean, weights.sd, PROBIT_LIMIT)
        return Mixture(scales, sticks, [len(dimension) for dimension in self.dimensions[1:-1]], self.n_series)

    def own_moves(self, table: Any, terms: Mapping[str, Term], index: np.ndarray) -> list[Any]:
        """The classes, their weights and the middle factors."""
        absorbers = [Absorber(terms[name], elements) for name, elements in self.absorbers.items()]
        return [ClassMoves(table, terms[self.name], index), MixtureRidges(table, terms[self.name], index, absorbers)]

    def _plan_absorbers(self, model: ResolvedModel) -> Iterator[tuple[str, np.ndarray]]:
        """The terms below that lack `along` and have errors, with their element for each of a step's."""
        by_name, others = {dimension.name: dimension for dimension in self.dimensions}, self.stored_dims[1:]
        for dims in sorted((dims for dims in model.terms if set(dims) <= set(others)), key=len):
            below = plan_term(model, [by_name[name] for name in dims], self.prefix)
            if not below.error.is_zero and below.relative_variance.all():
                yield below.name, element_index(self.lengths, below.stored_dims, others)

    def _structure_variables(self) -> Iterator[Variable]:
        along, *middle, series = self.dimensions
        for i, dimension in enumerate(middle):
            yield Variable(self.hyper(f"factors_{i}"), (dimension, self.classes), "internal")
        yield Variable(self.hyper(f"factors_{len(middle)}"), (self.classes, series), "internal")
        for name in ("probits", "levels"):
            yield Variable(self.hyper(name), (self.sticks, along), "internal")
        yield Variable(self.hyper("mean"), (), "component")
        yield from (
            Variable(self.hyper(name), (), "component") for name, law in self.weight_laws.items() if law.is_free
        )

    def _structure_records(self, structure: Any) -> Iterator[np.ndarray]:
        ends = np.cumsum([self.n_class * len(dimension) for dimension in self.dimensions[1:-1]], dtype=int)
        yield from np.split(structure.state["factors"], ends)[:-1]
        yield structure.state["latent"]
        yield from (structure.sticks.state[name] for name in ("probit", "level", "drift"))
        values = structure.sticks.scales.state["value"]
        yield from (values[i : i + 1] for i, law in enumerate(self.weight_laws.values()) if law.is_free)

    def _factors(self, get: Draws) -> list[np.ndarray]:
        """For each dimension but the first, draws as [draw, class, label]."""
        *middle, last = (get(self.hyper(f"factors_{i}")) for i in range(len(self.dimensions) - 1))
        return [*(factors.swapaxes(1, 2) for factors in middle), last]

    def _weights(self, probits: np.ndarray, levels: np.ndarray) -> dict[str, np.ndarray]:
        """All that is shown of the weights, as [draw, class or stick, step]."""
        from scipy.special import ndtr

        ones = np.ones_like(probits[:, :1])
        reached = np.concatenate([ones, np.cumprod(ndtr(-probits), axis=1)], axis=1)
        return {"weights": reached * np.concatenate([ndtr(probits), ones], axis=1), "level1": probits, "level2": levels}

    def components(self, get: Draws) -> Components:
        """A component's number means nothing from one draw to the next."""
        along = self.dimensions[0]
        shown: Components = {"components": ((self.classes, *self.dimensions[1:]), _products(self._factors(get)))}
        for name, draws in self._weights(get(self.hyper("probits")), get(self.hyper("levels"))).items():
            shown[name] = (self.classes if name == "weights" else self.sticks, along), draws
        return shown

    def forward(self, along: str, n_new: int, get: Draws, rng: np.random.Generator) -> Forward:
        """The weights carry on, or along another dimension each new label has new factors. Then classes are drawn."""
        factors = self._factors(get)
        if along == self.prior.along:
            shown = self._weights(*self._walk(n_new, get, rng))
            return _drawn_values(shown["weights"], _products(factors), rng), shown
        i = self.stored_dims.index(along) - 1
        factors[i] = rng.standard_normal((*factors[i].shape[:2], n_new))
        if along in self.series_dims:
            factors[i] *= np.reshape(self.scale("scale_components", get), (-1, 1, 1)) ** len(factors)
        weights = self._weights(get(self.hyper("probits")), get(self.hyper("levels")))["weights"]
        products = _products(factors)
        return _drawn_values(weights, products, rng), {"components": products}

    def _walk(self, n_new: int, get: Draws, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        from scipy.stats import truncnorm

        scale1, scale2, damp = (
            np.reshape(get(self.hyper(name)) if law.is_free else law.typical, (-1, 1, 1))
            for name, law in self.weight_laws.items()
        )
        last, mean = get(self.hyper("levels"))[..., -1:], get(self.hyper("mean")).reshape(-1, 1, 1)
        levels = _autoregression(last, mean + scale2 * rng.standard_normal((*last.shape[:2], n_new)), damp)
        limits = (-PROBIT_LIMIT - levels) / scale1, (PROBIT_LIMIT - levels) / scale1
        probits = truncnorm.rvs(*limits, levels, scale1, size=levels.shape, random_state=rng)
        return probits.clip(-PROBIT_LIMIT, PROBIT_LIMIT), levels

    def draw_mixing(self, term: Term, rng: np.random.Generator) -> None:
        """The weights, the classes and the middle factors."""
        mixture, sticks = term.structure, term.structure.sticks
        parameters, probits, levels = self._prior_weights(rng)
        sticks.scales.state["value"][:], sticks.state["drift"][:] = parameters, parameters[3] * (1 - parameters[2])
        sticks.state["probit"][:], sticks.state["level"][:] = probits.ravel(), levels.ravel()
        weights = self._weights(probits[None], levels[None])["weights"]
        mixture.state["classes"][:] = _drawn_classes(weights, self.size // self.n_step, rng).ravel()
        mixture.state["factors"][:] = rng.standard_normal(mixture.state["factors"].size)
        mixture.refresh()

    def _prior_weights(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The limit cuts off the joint density, so everything is drawn again until no probit passes it."""
        from demest.checking.prior_draws import draw_scale

        n, shape = _PRIOR_BATCH, (_PRIOR_BATCH, self.n_class - 1, self.n_step)
        for _ in range(_MOST_BATCHES):
            scale1, scale2, damp = (draw_scale(law, n, rng).reshape(n, 1, 1) for law in self.weight_laws.values())
            mean = rng.normal(self.prior.weights.mean, self.prior.weights.sd, (n, 1, 1)) / (1 - damp)
            before = scale2 / np.sqrt(1 - damp**2) * rng.standard_normal((*shape[:2], 1))
            levels = mean + _autoregression(before, scale2 * rng.standard_normal(shape), damp)
            probits = levels + scale1 * rng.standard_normal(shape)
            for i in np.flatnonzero(np.abs(probits).max(axis=(1, 2)) <= PROBIT_LIMIT):
                return np.ravel([scale1[i], scale2[i], damp[i], mean[i]]), probits[i], levels[i]
        raise DemographicError(
            f"The `Mix` prior of `{self.name}` cannot be simulated.",
            f"Its `Weights` almost never keep every probit within {PROBIT_LIMIT} of 0.",
            "Give them smaller scales, or a mean nearer 0.",
        )


def _autoregression(before: np.ndarray, steps: np.ndarray, damp: np.ndarray) -> np.ndarray:
    """Paths along the last axis, made in place from their steps."""
    for k in range(steps.shape[-1]):
        steps[..., k : k + 1] += damp * (steps[..., k - 1 : k] if k else before)
    return steps


def _products(factors: list[np.ndarray]) -> np.ndarray:
    """Each class's value, as [draw, class, *the dimensions of the factors]."""
    products = factors[0]
    for more in factors[1:]:
        products = products[..., None] * more.reshape(*more.shape[:2], *[1] * (products.ndim - 2), -1)
    return products


def _drawn_classes(weights: np.ndarray, per_step: int, rng: np.random.Generator) -> np.ndarray:
    """Classes as [draw, step, element], from weights as [draw, class, step]."""
    chance = rng.random((len(weights), weights.shape[2], per_step))
    classes = np.zeros(chance.shape, dtype=np.intp)
    for edge in weights.cumsum(axis=1).swapaxes(0, 1)[:-1]:
        classes += chance >= edge[..., None]
    return classes


def _drawn_values(weights: np.ndarray, products: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    classes = _drawn_classes(weights, math.prod(products.shape[2:]), rng)
    return np.take_along_axis(products, classes.reshape(*classes.shape[:2], *products.shape[2:]), axis=1)
