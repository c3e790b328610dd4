"""Data drawn from the data models that have no formula."""

from __future__ import annotations

import numpy as np

from dembase import Counts
from dembase.dimension import Dimension
from demest import spec
from demest.checking.prior_draws import draw_scale
from demest.plan.factors import bias_groups, parameter, structural_cells
from demest.plan.scales import scale_law
from demest.spec.resolve import resolve


def measure(model: spec.Model, layout: Counts, true: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A data set for each draw of the true counts, which have the draw first and then the cells of `layout`."""

    def known(name: str) -> np.ndarray:
        return parameter(model, layout, name).reshape(layout.shape)

    match model.likelihood:
        case spec.PoissonBinomial(prob=prob):
            return 1.0 * rng.binomial(true.astype(np.int64), prob) + rng.poisson((1 - prob) * true)
        case spec.PoissonGamma():
            return 1.0 * rng.poisson(true * rng.gamma(known("shape"), 1 / known("rate"), true.shape))
        case spec.NormalFixed():
            return rng.normal(true * known("mean"), known("sd"))
        case spec.TFixed(df=df):
            return true * known("location") + known("scale") * rng.standard_t(df, true.shape)
        case spec.Round3():
            draws = Counts._build(np.moveaxis(true, 0, -1), [*layout.dimensions, Dimension.iterations(len(true))])
            return np.moveaxis(draws.round3(seed=rng).to_numpy(), -1, 0)
        case spec.LN2():
            return _with_biases(model, layout, true, rng)
    assert isinstance(model.likelihood, spec.Exact)
    return true


def _with_biases(model: spec.Model, layout: Counts, true: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The model is continuous, so its data are not whole numbers. The few that would be negative are 0."""
    from scipy.stats import chi2

    resolved, n = resolve(model, layout.dimensions, 1.0, 0.0), len(true)
    likelihood = resolved.likelihood
    assert isinstance(likelihood, spec.LN2) and resolved.prior_sd is not None
    if isinstance(prior := likelihood.sd, spec.InvChiSq):
        assert prior.max is not None
        squares = prior.df * prior.scale_sq
        sd = np.sqrt(squares / chi2.isf(rng.uniform(0, chi2.sf(squares / prior.max**2, prior.df), n), prior.df))
    else:
        sd = draw_scale(scale_law(prior, 1.0), n, rng)
    sign = likelihood.constraint.to_numpy().ravel()
    bias = draw_scale(scale_law(resolved.prior_sd, 1.0), n, rng)[:, None] * rng.standard_normal((n, sign.size))
    group = bias_groups(model, layout)
    bias = np.where(group < 0, np.nan, np.where(np.isnan(sign), bias, sign * np.abs(bias))[:, group])
    errors = (sd * rng.standard_normal(true.shape).T).T
    data = np.maximum((true + likelihood.add1) * np.exp(bias + errors) - likelihood.add1, 0)
    return np.where(structural_cells(model, layout).reshape(layout.shape), 0, data)
