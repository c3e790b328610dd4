"""What priors share whose structure is a sparse Markov field: see `demest.sampler.field`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from dembase.dimension import Dimension
from dembase.errors import DemographicError
from demest.plan.plan import Variable
from demest.plan.priors.pattern import Pattern
from demest.plan.priors.term import Components, Draws, Forward, TermPlan, categories
from demest.sampler.field import Field
from demest.sampler.scales import Scales

SMOOTH_SHAPES = 8


class FieldPlan(TermPlan):
    """A subclass calls `_store_series_last` and `_set_pattern`. Draws of the latent nodes are [draw, node, *series]."""

    def _set_pattern(self, pattern: Pattern) -> None:
        self.pattern, self.has_structure = pattern, True
        self.extra_cost = pattern.work * self.n_series

    def _show(self, latent: np.ndarray) -> Components:
        """The components that follow from draws of the nodes."""
        raise NotImplementedError

    def _draw_unscaled(self, shape: tuple[int, ...], get: Draws, rng: np.random.Generator) -> np.ndarray:
        """New nodes from the prior, before they are multiplied by their scales."""
        return rng.standard_normal(shape)

    def _structure(self, scales: Scales) -> Field:
        return Field(scales, self.pattern, self.n_series)

    def _structure_variables(self) -> Iterator[Variable]:
        nodes = categories("(node)", range(len(self.pattern.order)))
        yield Variable(self.hyper("nodes"), (nodes, *self.series_dimensions), "internal")

    def _structure_records(self, structure: Any) -> Iterator[np.ndarray]:
        yield structure.state["latent"]

    @property
    def series_dimensions(self) -> tuple[Dimension, ...]:
        """The dimensions that the field does not tie together."""
        return self.dimensions[len(self.tied_dims) :]

    def components(self, get: Draws) -> Components:
        """Those of the stored nodes."""
        return self._show(get(self.hyper("nodes")))

    def shapes(self, name: str) -> np.ndarray | None:
        """Unless a subclass knows better, whatever is smooth."""
        return polynomials(np.arange(self.lengths[name]), SMOOTH_SHAPES) if name in self.tied_dims else None

    def check_forward(self, along: str) -> None:
        """New labels of any other dimension are new series."""
        super().check_forward(along)
        if along in self.tied_dims:
            raise DemographicError(
                f"The `{type(self.prior).__name__}` prior of `{self.name}` cannot be forecast along `{along}`.",
                f"It is defined only for the labels of `{along}` that were fitted.",
                "Add the new labels to the data as missing cells, and fit again, or use a prior such as DLM().",
            )

    def forward(self, along: str, n_new: int, get: Draws, rng: np.random.Generator) -> Forward:
        """New series are drawn from the prior."""
        shape = list(get(self.hyper("nodes")).shape)
        shape[2 + self.series_dims.index(along)] = n_new
        latent = self._draw_unscaled(tuple(shape), get, rng)
        for number, name in enumerate(self.scales):
            if (nodes := self.pattern.scale_of == number).any():
                latent[:, nodes] *= self._by_draw(name, get)
        return self._values(latent), {name: draws for name, (_, draws) in self._show(latent).items()}

    def _by_draw(self, name: str, get: Draws) -> np.ndarray:
        """One of `scales`, with axes to broadcast against draws of the nodes."""
        return np.reshape(self.scale(name, get), (-1, 1, *[1] * len(self.series_dims)))

    def _values(self, latent: np.ndarray) -> np.ndarray:
        """The structure, as [draw, *dimensions]."""
        return apply_loading(self.pattern.loading, latent, [self.lengths[name] for name in self.tied_dims])

    def _walk_precision(self, n: int) -> tuple[list[Any], int]:
        """The `precision` and `damp` of a Pattern for `n` steps from 0, damped by the term's `damp`."""
        from scipy.sparse import eye_array

        law, lag = self.scales["damp"], eye_array(n, k=-1)
        terms = [eye_array(n), -(lag + lag.T), lag.T @ lag]
        if law.is_free:
            return terms, list(self.scales).index("damp")
        return [terms[0] + law.typical * terms[1] + law.typical**2 * terms[2]], 0


def apply_loading(loading: Any, latent: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """A sparse matrix times the second axis of draws, which becomes axes of this shape."""
    by_node = np.moveaxis(latent, 1, 0)
    values = (loading @ by_node.reshape(len(by_node), -1)).reshape(*shape, *by_node.shape[1:])
    return np.moveaxis(values, len(shape), 0)


def walk(start: np.ndarray | float, steps: np.ndarray, damp: np.ndarray) -> np.ndarray:
    """A damped random walk along the second axis, which `start` and `damp` have with length 1."""
    path = np.empty_like(steps)
    for k in range(steps.shape[1]):
        start = path[:, k : k + 1] = damp * start + steps[:, k : k + 1]
    return path


def closed_limits(dimension: Dimension) -> tuple[np.ndarray, np.ndarray]:
    """Where each label starts and ends, with an open group taken to be as wide as its nearest closed one."""
    starts, ends = dimension.starts, dimension.ends
    widths = (ends - starts)[np.isfinite(ends - starts)]
    first, last = widths[[0, -1]] if widths.size else (1, 1)
    return np.where(np.isinf(starts), ends - first, starts), np.where(np.isinf(ends), starts + last, ends)


def polynomials(x: np.ndarray, n: int) -> np.ndarray:
    """Up to `n` orthonormal polynomials in x, as columns, from the constant up."""
    unit = 2 * (x - x.min()) / (np.ptp(x) or 1) - 1
    return np.linalg.qr(np.polynomial.chebyshev.chebvander(unit, min(n, len(np.unique(x))) - 1)).Q


def principal_columns(matrix: np.ndarray, least: float) -> np.ndarray:
    """Orthogonal columns, largest first, with the same outer product, leaving out any no longer than `least`.

    Each has the sign that makes its first sizeable entry positive, so that a saved fit means the same everywhere.
    """
    vectors, lengths, _ = np.linalg.svd(matrix, full_matrices=False)
    first = np.argmax(np.abs(vectors) > 0.3 * np.abs(vectors).max(axis=0), axis=0)
    return (vectors * lengths * np.sign(vectors[first, np.arange(len(lengths))]))[:, lengths > least]
