"""Each prior and likelihood beyond the basic ones fits, forecasts and survives a file, in every estimate function."""

import numpy as np
import pytest

import demest
from dembase import Counts, DemographicError, Movements, Values
from demest import AgNormal, Model, estimate_account, estimate_counts, estimate_model

pytestmark = pytest.mark.filterwarnings("ignore:.*converged")
AGES = ["0-4", "5-9", "10-14", "15-19", "20+"]
COORDS = {"age": AGES, "area": list("abc"), "time": ["2001-2005", "2006-2010", "2011-2015"]}
RNG = np.random.default_rng(1)
Y, EXPOSURE = Counts(RNG.poisson(20, (5, 3, 3)), COORDS), Counts(np.full((5, 3, 3), 1000), COORDS)
ENV = {
    "near": {"a": ["b"], "b": ["c"]},
    "rates": Values(RNG.uniform(0.01, 0.03, (5, 4)), {"age": AGES, "year": [1990, 1991, 1992, 1993]}),
}
QUICK = {"n_burnin": 20, "n_sim": 10, "n_chain": 1, "seed": 1}
POISSON = "Poisson(mean ~ age * time + area)"
CLAUSES = {
    "bym2": (POISSON, "area ~ BYM2(near)"),
    "spline": (POISSON, "age ~ Spline(), age:time ~ Spline()"),
    "svd": (POISSON, "age ~ SVD(rates, 2), age:time ~ SVD(rates, 2)"),
    "ar": (POISSON, "time ~ AR(), age:time ~ AR(2)"),
    "cohort": (POISSON, "age:time ~ Cohort()"),
    "start": (POISSON, "age:time ~ DLM(trend = NULL, damp = NULL, start = 0)"),
    "dlms": (POISSON, "time ~ DLMS(d = FALSE, scale = 0.1)"),
    "mix": (POISSON, "age:time ~ Mix()"),
    "cmp": ("CMP(mean ~ age + time)",),
    "boxcox": ("Poisson(mean ~ age + time, boxcox = 0.5)",),
}
CANNOT_BE_TIED = {"mix": "a `Mix` prior", "cmp": "`CMP`", "boxcox": "a Box-Cox link"}


def model(case, name, **options):
    likelihood, *priors = CLAUSES[case]
    return Model(f"{name} ~ {likelihood}", *priors, env=ENV, **options)


def benchmark(case):
    return estimate_model(model(case, "y", aggregate=AgNormal(0.02, 0.001)), Y, EXPOSURE, **QUICK)


def subtotals(case):
    totals = Y.subarray(time=["2001-2005"]).collapse_dimension("area")
    y = Y.set_subarray(np.nan, time="2001-2005").attach_subtotals(totals)
    return estimate_model(model(case, "y"), y, EXPOSURE, **QUICK)


def counts(case):
    sources = [Model("census ~ PoissonBinomial(prob = 0.95)"), model(case, "tax")]
    datasets = {"census": Y, "tax": Y}
    return estimate_counts(model(case, "y"), Y, EXPOSURE, data_models=sources, datasets=datasets, **QUICK)


def account(case, system_case=None):
    """CMP can only be a data model."""
    system_case = system_case or ("ar" if case == "cmp" else case)
    census = Counts(np.full((5, 3, 4), 200), COORDS | {"time": [2000, 2005, 2010, 2015]})
    return estimate_account(
        Movements(census, entries={"arrivals": Y}, exits={"deaths": Y}, seed=1),
        system_models=[
            Model("population ~ Poisson(mean ~ age + time)"),
            Model("arrivals ~ Poisson(mean ~ age, use_expose = FALSE)"),
            model(system_case, "deaths"),
        ],
        data_models=[
            Model("census ~ Poisson(mean ~ 1)", series="population"),
            Model("border ~ PoissonBinomial(prob = 0.9)", series="arrivals"),
            Model("register ~ PoissonBinomial(prob = 0.95)", series="deaths"),
            model(case, "burials", series="deaths"),
        ],
        datasets={"census": census, "border": Y, "register": Y, "burials": Y},
        **QUICK,
    )


def assert_same(first, second):
    assert first.contents() == second.contents()
    for path in first.contents():
        if "likelihood" in path or "hyper" in path or "account" in path:
            draws = first.fetch(path).to_numpy()
            assert np.isfinite(draws).all(), path
            np.testing.assert_array_equal(draws, second.fetch(path).to_numpy(), err_msg=path)


BY_DEFAULT = [(account, "svd"), (account, "boxcox"), (subtotals, "cohort")]


@pytest.mark.parametrize(
    ("estimate", "case"),
    [
        pytest.param(estimate, case, marks=() if (estimate, case) in BY_DEFAULT else pytest.mark.slow)
        for estimate in (benchmark, subtotals, counts, account)
        for case in CLAUSES
        if estimate in (counts, account) or case not in CANNOT_BE_TIED
    ],
)
def test_a_saved_fit_forecasts_and_continues_as_the_original_does(estimate, case, tmp_path):
    fit = estimate(case)
    fit.save(tmp_path / "fit.nc")
    loaded = demest.load(tmp_path / "fit.nc")
    ahead = fit.predict(n=2, seed=1)
    assert_same(ahead, loaded.predict(n=2, seed=1))
    assert_same(fit.continue_estimation(n_sim=3), loaded.continue_estimation(n_sim=3))
    if estimate is account:
        assert fit.account.is_consistent() and ahead.account.is_consistent()


@pytest.mark.parametrize("case", CANNOT_BE_TIED)
@pytest.mark.parametrize(("estimate", "what"), [(benchmark, "[Bb]enchmark"), (subtotals, "Subtotals")])
def test_what_cannot_be_tied_is_named(estimate, what, case):
    with pytest.raises(DemographicError, match=what) as caught:
        estimate(case)
    assert CANNOT_BE_TIED[case] in str(caught.value)


def test_cmp_is_refused_as_a_system_model_of_an_account():
    with pytest.raises(DemographicError, match="system model of `deaths` cannot be `CMP`"):
        account("cmp", system_case="cmp")
