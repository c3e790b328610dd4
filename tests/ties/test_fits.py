"""Fits with subtotals and benchmarks, as users meet them."""

import pickle

import numpy as np
import pytest

import demest
from dembase import Counts, DemographicError, Values
from demest import AgCertain, AgFun, AgLife, AgNormal, AgPoisson, Model, estimate_model, examples
from demest.plan.hierarchy import plan_hierarchy
from demest.plan.model import plan_model
from demlife import LifeTable, life_expectancy

pytestmark = pytest.mark.filterwarnings("ignore:(?s).*not converged")

SHORT = {"n_burnin": 20, "n_sim": 10, "n_chain": 2, "seed": 1}
AREAS = {"Capital": "North", "Harbour": "South", "Plains": "North", "Isles": "South"}
MORTALITY = examples.mortality()
DEATHS, EXPOSURE = (x.subarray(year=2024, region=list(AREAS)) for x in (MORTALITY.deaths, MORTALITY.exposure))
FORMULA = "y ~ Poisson(mean ~ age + sex + region)"
SEXES = {"sex": ["Female", "Male"]}
BY_SEX = Values([0.011, 0.013], SEXES)


def by_area(counts):
    return counts.collapse_categories("region", AREAS)


def fit_with(aggregate, y=DEATHS, exposure=EXPOSURE, formula=FORMULA, **settings):
    return estimate_model(Model(formula, aggregate=aggregate), y, exposure, **SHORT | settings)


def assert_close(x, y, **tolerance):
    np.testing.assert_allclose((x - y).to_numpy(), 0, **tolerance)


def merged(regions=("Harbour", "Isles")):
    """Deaths with these regions known only by their sums, one of which is 0, and the sums."""
    sums = DEATHS.subarray(region=list(regions)).collapse_categories("region", old=list(regions), new="Merged")
    sums = sums.set_subarray(0, age="5-9", sex="Male")
    codes = {region: "Merged" if region in regions else region for region in AREAS}
    y = DEATHS.set_subarray(np.nan, region=list(regions))
    return y.attach_subtotals(sums, concordances={"region": codes}), sums


def crude_rate(x, weights):
    return float((x.to_numpy() * weights.to_numpy()).sum())


def test_imputed_counts_add_up_to_their_subtotals_however_they_are_read():
    y, sums = merged()
    fit = fit_with(None, y, n_sim=150)
    drawn = fit.fetch("y")
    parts = drawn.subarray(region=["Harbour", "Isles"])
    assert_close(parts.collapse_dimension("region"), sums.subarray(region="Merged"), atol=0)
    assert_close(drawn.subarray(region="Capital"), DEATHS.subarray(region="Capital"), atol=0)
    assert np.array_equal(fit.fetch("y").subarray(region="Isles").to_numpy(), drawn.to_numpy()[:, :, 3])

    expected = (EXPOSURE * fit.rate).subarray(region=["Harbour", "Isles"]).to_numpy()
    share, n = expected[:, :, 1] / expected.sum(axis=2), sums.to_numpy()
    z = (parts.to_numpy()[:, :, 1] - n * share).sum() / np.sqrt((n * share * (1 - share)).sum())
    assert abs(z) < 4


def test_subtotals_that_are_all_zero_are_cells_that_are_zero():
    y = DEATHS.set_subarray(np.nan, age="5-9").attach_subtotals(Counts([0], {"age": ["5-9"]}))
    assert not fit_with(None, y).fetch("y").subarray(age="5-9").to_numpy().any()


def test_a_structural_zero_takes_no_part_of_a_subtotal_or_a_benchmark():
    names = ["a", "b", "c"]
    coords = {"region_orig": names, "region_dest": names}
    row = {"coords": {"region_orig": ["a"], "region_dest": ["any"]}}
    codes = {"region_dest": dict.fromkeys(names, "any")}
    moves = Counts([[np.nan] * 3, [5, 0, 7], [2, 9, 0]], coords).attach_subtotals(
        Counts([[20]], **row), concordances=codes
    )
    formula = "y ~ Poisson(mean ~ region_orig + region_dest, useExpose = FALSE, structuralZeros = 'diag')"
    value = Counts([[15]], {"region_orig": ["b"], "region_dest": ["any"]})
    fit = fit_with(AgCertain(value, concordances=codes), moves, None, formula)
    drawn = fit.fetch("y").to_numpy()
    assert not drawn[0, 0].any() and (drawn[0].sum(axis=0) == 20).all()
    np.testing.assert_allclose(fit.rate.to_numpy()[1].sum(axis=0), 15, rtol=1e-11)


@pytest.mark.parametrize("likelihood", ["Poisson", "Binomial"])
def test_an_exact_benchmark_holds_in_every_draw(likelihood):
    value = Values([[0.02, 0.005], [0.011, 0.012]], {"region": ["South", "North"], "sex": ["Male", "Female"]})
    benchmark = AgCertain(value, concordances={"region": AREAS})
    fit = fit_with(benchmark, formula=FORMULA.replace("Poisson", likelihood))
    theta = fit.rate if likelihood == "Poisson" else fit.prob
    implied = by_area(EXPOSURE * theta).collapse_dimension("age") / by_area(EXPOSURE).collapse_dimension("age")
    assert_close(implied, value, atol=1e-13)
    assert_close(fit.fetch("model/aggregate/value"), value, atol=1e-13)
    assert not fit.summary().to_frame()["parameter"].str.contains("aggregate").any()


def test_weights_are_not_rescaled_and_need_cover_only_the_benchmark():
    value, weights = Counts([12_000], {"sex": ["Male"]}), EXPOSURE.subarray(sex=["Male"])
    expected = EXPOSURE * fit_with(AgCertain(value, weights=weights)).rate
    np.testing.assert_allclose(expected.to_numpy()[:, 1].sum(axis=(0, 1)), 12_000, rtol=1e-11)


@pytest.mark.parametrize("case", ["0, 1-4", "0-4", "high", "own ax", "one sex", "both sexes"])
def test_the_life_expectancy_is_that_of_demlife(case):
    deaths, exposure, ax = DEATHS, EXPOSURE, None
    if case == "0-4":
        deaths, exposure = (x.collapse_intervals("age", width=5) for x in (deaths, exposure))
    elif case == "high":
        exposure = exposure / 60
    elif case == "own ax":
        ax = Values([0.3], {"age": ["0"]})
    elif case == "one sex":
        deaths, exposure = (x.subarray(sex=["Male"]) for x in (deaths, exposure))

    def expectancy(counts):
        sums = [by_area(x.collapse_dimension("sex") if case == "both sexes" else x) for x in (counts, exposure)]
        return life_expectancy(LifeTable(sums[0] / sums[1], ax))

    value = expectancy(deaths)
    value = value.subarray(sex="Male") if case == "one sex" else value
    benchmark = AgLife(value, 0.1, ax=ax, concordances={"region": AREAS})
    fit = fit_with(benchmark, deaths, exposure, "y ~ Poisson(mean ~ age + region)")
    assert_close(fit.fetch("aggregate/value"), expectancy(exposure * fit.rate), atol=1e-9)


@pytest.mark.parametrize("tie", ["subtotals", "AgCertain", "AgLife", "AgFun"])
def test_a_saved_fit_carries_on_as_one_run_would(tie, tmp_path):
    y = merged()[0] if tie == "subtotals" else DEATHS
    aggregate = {
        "AgCertain": AgCertain(BY_SEX),
        "AgLife": AgLife(Values([81, 78], {"region": ["North", "South"]}), 0.01, concordances={"region": AREAS}),
        "AgFun": AgFun(BY_SEX, 1e-5, crude_rate),
    }.get(tie)
    whole = fit_with(aggregate, y, n_chain=1)
    fit_with(aggregate, y, n_sim=4, n_chain=1).save(tmp_path / "fit.nc")
    loaded = demest.load(tmp_path / "fit.nc", fun=crude_rate if tie == "AgFun" else None)
    longer = loaded.continue_estimation(n_sim=6)
    for path in ("rate", "y" if aggregate is None else "aggregate/value"):
        assert longer.fetch(path).equals(whole.fetch(path))
    assert pickle.loads(pickle.dumps(whole)).rate.equals(whole.rate)
    if tie == "AgFun":
        without = demest.load(tmp_path / "fit.nc")
        assert without.rate.equals(loaded.rate)
        with pytest.raises(DemographicError, match="function"):
            without.continue_estimation(n_sim=2)


def test_a_function_gets_labelled_cells_and_shares_of_exposure():
    seen = {}

    def fun(x, weights):
        seen[x.labels("sex")] = x, weights
        return crude_rate(x, weights)

    fit_with(AgFun(BY_SEX, 0.01, fun), n_burnin=0, n_sim=1, n_chain=1)
    x, weights = seen["Male",]
    males = EXPOSURE.subarray(sex=["Male"])
    assert isinstance(x, Values) and x.dimensions == males.dimensions
    np.testing.assert_allclose(weights.to_numpy(), males.to_numpy() / males.to_numpy().sum())


@pytest.mark.parametrize("calls", [0, 2500])
def test_an_exception_in_the_function_surfaces(calls):
    left = iter(range(calls))

    def fun(x, weights):
        return crude_rate(x, weights) + (0 if next(left, None) is not None else {}["absent"])

    with pytest.raises(DemographicError, match=r"failed at \(sex=.*\n.*KeyError") as caught:
        fit_with(AgFun(BY_SEX, 0.01, fun), n_sim=1000, n_chain=1)
    assert isinstance(caught.value.__cause__, KeyError)


@pytest.mark.parametrize("result", [np.nan, None, "1", [1, 2]])
def test_a_function_must_return_a_number(result):
    with pytest.raises(DemographicError, match="one finite number"):
        fit_with(AgFun(1, 0.1, lambda x, weights: result))


NO_EXPOSURE = {"y": DEATHS.set_subarray(0, age="5-9"), "exposure": EXPOSURE.set_subarray(0, age="5-9")}
UNKNOWN = {"y": DEATHS.set_subarray(np.nan, age="0"), "exposure": EXPOSURE.set_subarray(np.nan, age="0")}
CLOSED = {"y": DEATHS.subarray(age=slice(0, 50))}


@pytest.mark.parametrize(
    ("aggregate", "changes", "message"),
    [
        (AgCertain(BY_SEX), {"formula": f"{FORMULA}, upper = 2"}, "`lower` or `upper`"),
        (None, {"formula": f"{FORMULA}, upper = 2", "y": merged()[0]}, "Subtotals cannot .* `lower` or `upper`"),
        (AgCertain(BY_SEX), {"formula": f"{FORMULA}, priorSD = 0"}, "prior_sd = 0"),
        (AgPoisson(BY_SEX), {"formula": "y ~ Poisson(mean ~ age, variation = Gamma())"}, "gamma variation"),
        (None, {"formula": "y ~ Binomial(mean ~ age)", "y": merged()[0]}, "need a Poisson"),
        (AgCertain(BY_SEX), {"y": merged()[0]}, "both a subtotal and a benchmark"),
        (AgCertain(BY_SEX * 0), {}, r"No rates can add up(.|\n)*sex=Female"),
        (AgCertain(1), {"formula": "y ~ Binomial(mean ~ age)"}, "No probabilities"),
        (AgNormal(Counts([9000, 9500], SEXES), 10), {}, "weights=exposure"),
        (AgNormal(Values([0.1], {"region": ["Atlantis"]}), 1), {}, "Atlantis"),
        (AgNormal(0.01, BY_SEX), {}, "`sd` has the dimension `sex`"),
        (AgNormal(BY_SEX, 1, weights=UNKNOWN["exposure"]), {}, "`weights` are missing"),
        (AgNormal(BY_SEX, 1), UNKNOWN, "missing under a benchmark"),
        (AgPoisson(Values([0.1], {"age": ["5-9"]})), NO_EXPOSURE, "no weight"),
        (AgLife(80, 1), NO_EXPOSURE, r"every age(.|\n)*age=5-9"),
        (AgLife(80, 1), CLOSED, "open last age group"),
        (AgLife(Values([80], {"age": ["0"]}), 1), {}, "has the dimension `age`"),
        (None, {"y": merged()[0], "exposure": EXPOSURE.set_subarray(np.nan, region="Isles")}, "under a subtotal"),
        (None, {"y": merged()[0], "exposure": EXPOSURE.set_subarray(0, region=["Harbour", "Isles"])}, "is positive"),
    ],
)
def test_what_cannot_work_is_refused(aggregate, changes, message):
    given = {"formula": FORMULA, "y": DEATHS, "exposure": EXPOSURE} | changes
    with pytest.raises(DemographicError, match=message):
        plan_model(Model(given["formula"], aggregate=aggregate), given["y"], given["exposure"])


def test_ties_are_refused_where_counts_are_estimated():
    for model, y in [(Model(FORMULA, aggregate=AgCertain(BY_SEX)), DEATHS), (Model(FORMULA), merged()[0])]:
        with pytest.raises(DemographicError, match="when counts are estimated"):
            plan_hierarchy(model, y, EXPOSURE.to_numpy(), changing=True)
