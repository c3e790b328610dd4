"""Components of reference schedules, with coefficients that are fixed or move over time."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dembase.align import describe_cells
from dembase.dimension import Dimension
from dembase.errors import DemographicError
from demest.plan.outcomes import plan_outcome
from demest.plan.priors.field import FieldPlan, apply_loading, principal_columns, walk
from demest.plan.priors.pattern import Pattern
from demest.plan.priors.term import Components, Draws, Forward, categories
from demest.plan.scales import damp_law, scale_law
from demest.spec import SVD
from demest.spec.resolve import ResolvedModel


class SvdPlan(FieldPlan, priors=[SVD]):
    """The nodes are the coefficients or, with time, each step's walks and then the drifts, by component."""

    def _set_up(self, model: ResolvedModel) -> None:
        from scipy import sparse

        prior, by_dimtype = self.prior, {dimension.dimtype: dimension for dimension in self.dimensions}
        self.age, self.time = by_dimtype["age"], by_dimtype.get("time")
        self._store_series_last([dimension.name for dimension in (self.time, self.age) if dimension is not None])
        self._set_error(prior.error, model)
        mean, self.basis = self._learn(model)
        self.numbers = categories("component", range(1, prior.n + 1))
        if len(self.dims) == 1:
            self.known = mean
        if self.time is None:
            self.scales["scale_coef"] = scale_law(prior.scale, 1)
            self._set_pattern(Pattern(self.basis, [np.eye(prior.n)], 1))
            return
        self.scales |= {
            "scale_step": scale_law(prior.scale, 1),
            "scale_drift": scale_law(prior.drift, 1),
            "damp": damp_law(prior.damp),
        }
        n_time = len(self.time)
        walks, damp = self._walk_precision(n_time)
        precision = [sparse.block_diag([terms, [[float(power == 0)]]]) for power, terms in enumerate(walks)]
        paths = sparse.csr_array(np.column_stack([np.eye(n_time), np.arange(1, n_time + 1)]))
        loading = sparse.kron(paths, self.basis, format="coo")
        precision = [sparse.kron(terms, sparse.eye_array(prior.n), format="coo") for terms in precision]
        self._set_pattern(Pattern(loading, precision, np.repeat([1] * n_time + [2], prior.n), damp=damp))

    def _learn(self, model: ResolvedModel) -> tuple[np.ndarray, np.ndarray]:
        """The mean schedule and the components. Levels are left to the term's margins, which every formula has."""
        cells, layout = self.prior._matched(self.age)
        with np.errstate(all="ignore"):
            linked = np.asarray(plan_outcome(model).link(cells), dtype=float)
        if (bad := ~np.isfinite(linked)).any():
            raise DemographicError(
                f"The `schedules` for `{self.name}` have values that cannot be put on the model's link scale.",
                f"They are {describe_cells(layout, bad, cells)}.",
                "Leave out those schedules, or merge the sparse ages, with set_age_max() say, before dividing.",
            )
        schedules = linked.reshape(len(self.age), -1)
        profiles = schedules - schedules.mean(axis=0)
        mean = profiles.mean(axis=1)
        basis = principal_columns(profiles - mean[:, None], 1e-10 * np.linalg.norm(schedules))
        if basis.shape[1] < self.prior.n:
            raise DemographicError(
                f"The `SVD` for `{self.name}` asks for {self.prior.n} components, and there are {basis.shape[1]}.",
                f"That is how many ways the {schedules.shape[1]} schedules differ in shape over {len(self.age)} ages.",
                "Lower `n`, or supply more schedules.",
            )
        return mean, basis[:, : self.prior.n] / np.sqrt(schedules.shape[1] - 1)

    def _by_step(self, latent: np.ndarray) -> np.ndarray:
        return latent.reshape(len(latent), -1, self.prior.n, *latent.shape[2:])

    def _with_drift(self, walks: np.ndarray, drift: np.ndarray, first: int) -> np.ndarray:
        return walks + drift * np.arange(first, first + walks.shape[1]).reshape(-1, *[1] * (walks.ndim - 2))

    def _show(self, latent: np.ndarray) -> Components:
        layout = (self.numbers, *self.series_dimensions)
        basis = np.broadcast_to(self.basis, (len(latent), *self.basis.shape))
        shown = {"components": ((self.age, self.numbers), basis)}
        if self.time is None:
            return {"coef": (layout, latent), **shown}
        nodes = self._by_step(latent)
        coef = self._with_drift(nodes[:, :-1], nodes[:, -1:], 1)
        return {"coef": ((self.time, *layout), coef), "drift": (layout, nodes[:, -1]), **shown}

    def shapes(self, name: str) -> np.ndarray | None:
        """A constant and the components, and what is smooth over time."""
        if name == self.age.name:
            return np.column_stack([np.ones(len(self.age)), self.basis])
        return super().shapes(name)

    def known_at(self, dimensions: Sequence[Dimension]) -> tuple[float, float]:
        """Only an interaction can be forecast, and it has no mean."""
        return 0.0, 1.0

    def _draw_unscaled(self, shape: tuple[int, ...], get: Draws, rng: np.random.Generator) -> np.ndarray:
        latent = rng.standard_normal(shape)
        if self.time is not None:
            nodes = self._by_step(latent)
            nodes[:, :-1] = walk(0, nodes[:, :-1], self._by_draw("damp", get)[:, None])
        return latent

    def check_forward(self, along: str) -> None:
        """Time can go on, but not age."""
        if self.time is None or along != self.time.name:
            super().check_forward(along)

    def forward(self, along: str, n_new: int, get: Draws, rng: np.random.Generator) -> Forward:
        """Each walk carries on, and keeps its drift."""
        from scipy.sparse import csr_array

        if self.time is None or along != self.time.name:
            return super().forward(along, n_new, get, rng)
        nodes = self._by_step(get(self.hyper("nodes")))
        steps = self.scale_over("scale_step", get) * rng.standard_normal((len(nodes), n_new, *nodes.shape[2:]))
        walks = walk(nodes[:, -2:-1], steps, self.scale_over("damp", get))
        coef = self._with_drift(walks, nodes[:, -1:], len(self.time) + 1)
        values = apply_loading(csr_array(self.basis), coef.swapaxes(1, 2), [len(self.age)])
        return values.swapaxes(1, 2), {"coef": coef}
