"""The reference models in NumPyro, as a general-purpose peer.

They are written as NUTS likes them. Hidden states and whatever a term shares with its margins are integrated out.
Main effects and exchangeable interactions, which the data pin down, are centred. Cell noise is not, and nor are
random-walk interactions, which are drawn in the eigenbasis of the walk. The one departure from the model is that the
intercept, whose prior is diffuse either way, is N(0, 20^2) after centring the effects.
"""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import NUTS, init_to_value
from reference_cases import Case, watched
from scipy import stats

from dembase import Counts

numpyro.enable_x64()
N_WARMUP = 150


def half_t(name: str, scale: float) -> Any:
    limits = dist.constraints.interval(0, scale * stats.t.ppf(0.9995, 7))
    value = numpyro.sample(f"scale {name}", dist.ImproperUniform(limits, (), ()))
    numpyro.factor(f"prior {name}", dist.StudentT(7, 0, scale).log_prob(value))
    return value


def walk(n: int) -> np.ndarray:
    """The covariance of a random walk from 0."""
    return np.minimum.outer(np.arange(1.0, n + 1), np.arange(1.0, n + 1))


def main_covariance(name: str, kind: str, n: int) -> Any:
    if kind == "exch":
        return jnp.eye(n) * (1 if n <= 2 else half_t(f"{name} error", 1) ** 2)
    covariance = half_t(f"{name} error", 1) ** 2 * jnp.eye(n) + half_t(f"{name} level", 1) ** 2 * walk(n)
    if kind != "level":
        slopes = np.maximum(np.subtract.outer(np.arange(1.0, n + 1), np.arange(n + 1)), 0)
        covariance = (
            covariance
            + np.outer(slopes[:, 0], slopes[:, 0])
            + half_t(f"{name} trend", 1) ** 2 * (slopes[:, 1:] @ slopes[:, 1:].T)
        )
    return covariance


def build(case: Case, y: Counts, exposure: Counts) -> Callable[[], None]:
    n, counts, sizes = dict(zip(y.dims, y.shape, strict=True)), y.to_numpy(), exposure.to_numpy()

    def spread(effect: Any, dims: tuple[str, ...]) -> Any:
        ordered = effect.transpose(np.argsort([y.dims.index(name) for name in dims]))
        return ordered.reshape([n[name] if name in dims else 1 for name in y.dims])

    def model() -> None:
        mains = [term[0] for term in case.model.terms if len(term) == 1]
        covariance = {name: main_covariance(name, case.priors.get(name, "exch"), n[name]) for name in mains}
        mean = {name: jnp.zeros(n[name]) for name in mains}
        if case.priors.get("age") == "infant":
            mean["age"] = mean["age"].at[0].set(numpyro.sample("infant", dist.StudentT(7)))
        mu = 0
        for a, b in (term for term in case.model.terms if len(term) == 2):
            name = f"{a}:{b}"
            error = half_t(f"{name} error", 0.5)
            if name not in case.priors:
                mu = mu + spread(numpyro.sample(name, dist.ZeroSumNormal(error, (n[a], n[b]))), (a, b))
                covariance[a] = covariance[a] + error**2 / n[b] * jnp.eye(n[a])
                covariance[b] = covariance[b] + error**2 / n[a] * jnp.eye(n[b])
                continue
            along, series = (b, a) if b == "time" else (a, b)
            level, (values, vectors) = half_t(f"{name} level", 0.5), np.linalg.eigh(walk(n[along]))
            z = numpyro.sample(name, dist.ZeroSumNormal(1, (n[series],)).expand([n[along]]).to_event(1))
            paths = vectors @ (jnp.sqrt(error**2 + level**2 * values)[:, None] * z)
            mu = mu + spread(paths - paths.mean(axis=0), (along, series))
            mean[series] += paths.mean(axis=0)
            covariance[series] = covariance[series] + 100 * jnp.eye(n[series])
            covariance[along] = (
                covariance[along] + (error**2 * jnp.eye(n[along]) + level**2 * walk(n[along])) / n[series]
            )
        for name in mains:
            # The age effect carries the intercept. The others sum to zero.
            support = dist.constraints.real_vector if name == "age" else dist.constraints.zero_sum(1)
            effect = numpyro.sample(name, dist.ImproperUniform(support, (), (n[name],)))
            gap, matrix = effect - mean[name] + mean[name].mean(), covariance[name]
            if name == "age" or name in case.priors or any(name in term and "time" in name for term in case.priors):
                matrix = matrix - matrix.mean(axis=0) - matrix.mean(axis=1)[:, None] + matrix.mean() + 400
                numpyro.factor(f"prior {name}", dist.MultivariateNormal(0, matrix).log_prob(gap))
            else:
                numpyro.factor(
                    f"prior {name}", -0.5 * (gap @ gap / matrix[0, 0] + (n[name] - 1) * jnp.log(matrix[0, 0]))
                )
            mu = mu + spread(effect, (name,))
        eta = mu + half_t("sd", 1) * numpyro.sample("noise", dist.Normal().expand(y.shape).to_event())
        numpyro.deterministic("cells", eta.ravel()[watched(counts.size)])
        expected = jnp.exp(eta) if case.likelihood == "Poisson" else jnp.logaddexp(0, eta)
        numpyro.factor("y", jnp.sum(counts * eta - sizes * expected))

    return model


def sample(case: Case, y: Counts, exposure: Counts, n_draw: int, limit: float) -> tuple[np.ndarray, np.ndarray, float]:
    """One chain's draws of the scales and of the watched cells, and its CPU seconds apart from compiling.

    It stops at `limit` seconds, which may leave no draws.
    """
    model = build(case, y, exposure)

    def sites() -> dict[str, Any]:
        ones = numpyro.handlers.substitute(model, substitute_fn=_ones)
        trace = numpyro.handlers.trace(ones).get_trace()
        return {name: site["value"] for name, site in trace.items() if _is_parameter(site)}

    start = {name: np.full(x.shape, 0.1 * name.startswith("scale")) for name, x in jax.eval_shape(sites).items()}
    others = tuple(axis for axis, name in enumerate(y.dims) if name != "age")
    start["age"] = np.log(y.to_numpy().sum(others) / exposure.to_numpy().sum(others))
    # A rough mass matrix and shallow trees keep the warm-up short.
    variances = {(name,): _rough_variance(name, value.shape, case, y).ravel() for name, value in start.items()}
    kernel = NUTS(
        model, inverse_mass_matrix=variances, max_tree_depth=(7, 10), init_strategy=init_to_value(values=start)
    )
    state = jax.jit(lambda key: kernel.init(key, N_WARMUP, model_args=(), model_kwargs={}))(jax.random.key(1))
    # With no weak types in the state, a step is compiled once.
    state = jax.tree.map(
        lambda x: jax.lax.convert_element_type(x, x.dtype) if getattr(x, "weak_type", False) else x, state
    )
    step = jax.jit(lambda state: kernel.sample(state, (), {})).lower(state).compile()
    constrain = jax.jit(kernel.postprocess_fn((), {})).lower(state.z).compile()
    scales, cells, began = [], [], time.process_time()
    for iteration in range(N_WARMUP + n_draw):
        state = jax.block_until_ready(step(state))
        if iteration >= N_WARMUP:
            values = constrain(state.z)
            scales.append([float(value) for name, value in values.items() if name.startswith("scale")])
            cells.append(np.asarray(values["cells"]))
        if time.process_time() - began > limit:
            break
    return np.array(scales), np.array(cells), time.process_time() - began


def _rough_variance(name: str, shape: tuple[int, ...], case: Case, y: Counts) -> np.ndarray:
    """The posterior variance of a site as NUTS sees it, with one element fewer for each sum to zero."""
    events = y.to_numpy().sum() / np.prod(shape)
    if name == "age":
        return 1 / (100 + y.to_numpy().sum(tuple(axis for axis, dim in enumerate(y.dims) if dim != "age")))
    if name == "noise" or not shape:
        return np.full(shape, 1.0 if shape else 0.05)
    if name in case.priors and ":" in name:
        return np.repeat(1 / (1 + 0.04**2 * np.linalg.eigvalsh(walk(shape[0])) * events), shape[1] - 1)
    return np.full(np.subtract(shape, 1), 1 / (30 + events))


def _is_parameter(site: dict[str, Any]) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _ones(site: dict[str, Any]) -> Any:
    return jnp.ones(site["fn"].shape()) if _is_parameter(site) else None
