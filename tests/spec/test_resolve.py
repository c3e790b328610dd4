import pickle

import numpy as np
import pytest
from scipy import stats

import demest as d
from dembase import Counts, DemographicError, DemographicWarning, Values
from demest.spec.resolve import resolve, scale_and_centre

S = 3.0


def resolved(y, *clauses, **options):
    return resolve(d.Model(*clauses, **options), y.dimensions, S, 1.5)


def ones(**coords):
    return Counts(np.ones([len(labels) for labels in coords.values()]), coords)


def assert_half_t(prior, scale, df=7):
    assert (prior.df, prior.scale, prior.mult) == (df, scale, 1)
    assert 2 * stats.t.cdf(prior.max / scale, df) - 1 == pytest.approx(0.999, abs=1e-9)


def test_default_priors_and_scales(y):
    model = resolved(y, "y ~ Poisson(mean ~ time * age * sex + region)")
    kinds = {":".join(term): type(prior).__name__ for term, prior in model.priors.items()}
    assert kinds == {
        "": "ExchFixed", "time": "DLM", "age": "Exch", "sex": "ExchFixed", "region": "Exch",
        "age:time": "DLM", "sex:time": "DLM", "age:sex": "Exch", "age:sex:time": "DLM",
    }  # fmt: skip
    assert model.priors[()] == d.ExchFixed(1.5, 10 * S) and model.priors["sex"] == d.ExchFixed(0, S)
    assert_half_t(model.prior_sd, S)
    assert_half_t(model.priors["age:sex"].error.scale, S / 2)
    time, three_way = model.priors["time"], model.priors["age:sex:time"]
    assert (time.along, time.start, time.damp, time.trend.initial) == ("time", 10 * S, d.Damp(), d.Initial(0, S))
    assert_half_t(time.trend.scale, S)
    assert (three_way.along, three_way.trend, three_way.start) == ("time", None, 0)
    assert_half_t(three_way.level.scale, S / 4)
    assert model.saturated is None
    assert pickle.loads(pickle.dumps(model)) == model


def test_mult_counts_only_without_a_scale(y, regions):
    model = resolved(
        y,
        "y ~ Poisson(mean ~ age * region), age:region ~ ExchFixed(mult = 2)",
        "age ~ DLM(level = Level(HalfT(df = 3, scale = 0.1, mult = 5)), "
        "trend = Trend(Initial(mult = 2), HalfT(max = 1)))",
        "region ~ Exch(Covariates(mean ~ income + urban, regions, coef = TDist(mult = c(1, 2))))",
        env={"regions": regions},
    )
    assert model.priors["age:region"].sd == 2 * S
    assert_half_t(model.priors["age"].level.scale, 0.1, df=3)
    assert model.priors["age"].trend == d.Trend(d.Initial(sd=2 * S), d.HalfT(scale=S, max=1))
    assert model.priors["region"].covariates.coef == d.TDist(scale=[S, 2 * S])
    assert model.designs["region"].columns == ("income", "urban")


def test_each_prior_sd_of_a_normal_model_has_its_own_mult(y):
    model = resolved(y, "y ~ Normal(mean ~ age, priorSD = HalfT(mult = 2)), priorSD = HalfT(mult = 5)")
    assert_half_t(model.likelihood.prior_sd, 2 * S)
    assert_half_t(model.prior_sd, 5 * S)
    assert resolved(y, "y ~ Normal(mean ~ age, sd = 0)").likelihood.prior_sd == 0


@pytest.mark.parametrize(
    ("arguments", "start"),
    [
        ("level = NULL", 10 * S),
        ("trend = NULL", 0),
        ("trend = NULL, damp = Damp(coef = 0.9)", 0),
        ("trend = NULL, damp = Damp(coef = 1)", 10 * S),
        ("trend = NULL, damp = NULL", 10 * S),
        ("start = 0", 0),
        ("trend = NULL, start = 2", 2),
        ("start = Flat()", d.Flat()),
    ],
)
def test_starting_level(y, arguments, start):
    prior = resolved(y, f"y ~ Poisson(mean ~ region * age), age:region ~ DLM({arguments})").priors["age:region"]
    assert (prior.start, prior.along) == (start, "age")


@pytest.mark.parametrize(("scale", "start"), [("HalfT()", S), ("HalfT(scale = 0.2)", 0.2), ("0", S), ("Flat()", S)])
def test_starting_seasons(y, scale, start):
    model = resolved(y, f"y ~ Poisson(mean ~ time), time ~ DLM(season = Season(2, {scale}))")
    assert model.priors["time"].season.start == start


def test_fixed_and_flat_scales_are_kept(y):
    model = resolved(
        y, "y ~ Poisson(mean ~ age), age ~ DLM(level = Level(0), error = Error(scale = Flat()))", prior_sd=0
    )
    assert (model.priors["age"].level.scale, model.priors["age"].error.scale, model.prior_sd) == (0, d.Flat(), 0)


def test_only_the_intercept_has_a_mean(y):
    with pytest.warns(DemographicWarning, match="no effect on `age`"):
        model = resolved(y, "y ~ Poisson(mean ~ age), age ~ ExchFixed(mean = 2), (Intercept) ~ ExchFixed(mean = 2)")
    assert (model.priors["age"], model.priors[()]) == (d.ExchFixed(0, S), d.ExchFixed(2, 10 * S))


def test_a_saturated_term_hands_its_error_to_the_cells():
    y, text = ones(age=["0", "1", "2+"], sex=["Female", "Male"]), "y ~ Poisson(mean ~ sex * age)"
    model = resolved(y, text)
    assert model.saturated == ("age", "sex") and model.priors["age:sex"] == d.Exch(error=d.Error(scale=0))
    assert_half_t(model.prior_sd, S / 2)
    assert resolved(y, text, "age:sex ~ DLM(error = Error(scale = 0.3))").prior_sd == 0.3
    assert resolved(y, text, "age:sex ~ DLM()", prior_sd=0.4).prior_sd == 0.4
    assert resolved(y, text, "age:sex ~ Zero()").saturated is None
    assert resolved(ones(sex=["Female", "Male"]), "y ~ Poisson(mean ~ sex)").saturated == ("sex",)
    for clause, message in [
        ("age:sex ~ ExchFixed()", "`ExchFixed` in a saturated"),
        ("age:sex ~ Exch(error = Error(robust = TRUE))", "robust errors"),
        ("age:sex ~ Exch(error = Error(scale = 1)), priorSD = 2", "Both `prior_sd`"),
    ]:
        with pytest.raises(DemographicError, match=message):
            resolved(y, text, clause)


def test_models_without_a_standard_deviation_between_cells(y):
    assert resolved(y, "y ~ Poisson(mean ~ age, variation = Gamma())").prior_sd is None
    assert resolved(y, "y ~ Round3()").prior_sd is None
    model = resolved(y, "y ~ LN2(c, sd = InvChiSq(4, 0.5))", env={"c": Values([0, 1], {"sex": ["F", "M"]})})
    assert model.likelihood.sd.max == 5 and model.prior_sd is not None


def test_two_periods_with_a_gap_need_no_dlm():
    y = ones(period=["2005-2007", "2012-2014"], age=["0", "1", "2+"], sex=["Female", "Male"])
    assert resolved(y, "y ~ Poisson(mean ~ age + period)").priors["period"] == d.ExchFixed(sd=S)
    with pytest.raises(DemographicError, match="(?s)default prior.*between 2005-2007 and 2012-2014.*missing cells"):
        resolved(y, "y ~ Poisson(mean ~ age * period)")
    filled = ones(period=["2005-2007", "2008-2011", "2012-2014"], sex=["Female", "Male"])
    assert resolved(filled, "y ~ Poisson(mean ~ period)").priors["period"].along == "period"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("mean ~ agee)", "Did you mean `age`"),
        ("mean ~ period)", "Did you mean `time`"),
        ("mean ~ kind)", "length 1"),
        ("mean ~ time)", "between 2002 and 2004"),
        ("mean ~ region), region ~ DLM()", "ordered dimension"),
        ("mean ~ age * region), age:region ~ DLM(along = 'region')", "ordered dimension"),
        ("mean ~ age), age ~ DLM(along = 'time')", "not a dimension of that term"),
        ("mean ~ age), age ~ DLM(covariates = Covariates(infant = TRUE))", "start at 0"),
        ("mean ~ region), region ~ Exch(Covariates(infant = TRUE))", "main effect of age"),
        ("mean ~ age * region), age:region ~ Exch(Covariates(infant = TRUE))", "main effect of age"),
        ("mean ~ region), region ~ Known(Values([1, 2], {'region': ['a', 'b']}))", "does not cover"),
    ],
)
def test_models_that_do_not_suit_y(text, message):
    y = ones(age=["15-19", "20-24", "25+"], time=[2001, 2002, 2004], region=["a", "b", "c"], kind=["all"])
    with pytest.raises(DemographicError, match=message):
        resolved(y, f"y ~ Poisson({text}")


def test_a_coefficient_prior_must_have_the_right_length(y):
    with pytest.raises(DemographicError, match="coefficients are: infant"):
        resolved(y, "y ~ Poisson(mean ~ age), age ~ Exch(Covariates(infant = TRUE, coef = TDist(mean = c(1, 2))))")


def test_scale_and_centre():
    poisson, normal = d.Poisson("mean ~ 1"), d.Normal("mean ~ 1")
    counts = np.array([np.e - 1, np.nan, np.e**3 - 1, np.e**5 - 1])
    assert scale_and_centre(poisson, counts, True) == scale_and_centre(d.Binomial("mean ~ 1"), counts, True) == (1, 0)
    assert scale_and_centre(poisson, counts, False) == pytest.approx((2, 3))
    assert scale_and_centre(normal, [100, 104, 108], False) == pytest.approx((4, 104))
    assert scale_and_centre(normal, [0.1] * 7, False) == pytest.approx((1, 0.1))
    assert scale_and_centre(normal, [5, np.nan], False) == (1, 5)
    assert scale_and_centre(poisson, [np.nan], False) == (1, 0)


@pytest.mark.parametrize(
    ("likelihood", "has_exposure", "message"),
    [
        (d.Poisson("mean ~ 1", use_expose=True), False, "no exposure was supplied"),
        (d.Poisson("mean ~ 1", use_expose=False), True, "but exposure was supplied"),
        (d.Binomial("mean ~ 1"), False, "needs exposure"),
        (d.Normal("mean ~ 1"), True, "weights"),
    ],
)
def test_exposure_must_agree(likelihood, has_exposure, message):
    with pytest.raises(DemographicError, match=message):
        scale_and_centre(likelihood, [1, 2], has_exposure)


def test_describe_fills_in_the_defaults(y):
    model = d.Model("y ~ Poisson(mean ~ age * time)", upper=2, aggregate=d.AgNormal(0.1, 0.01))
    text = model.describe(y)
    for line in [
        "y[i] ~ Poisson(rate[i] * exposure[i])",
        "rate[i] <= 2",
        "intercept ~ N(0, 10^2)",
        "trend[k] ~ N(damp * trend[k-1], scale_trend^2)",
        "level[k] ~ N(damp * level[k-1], scale_level^2)\n  level[0] = 0",
        "scale_level ~ half-t(df 7, scale 0.5), at most 2.704",
        "damp ~ 0.8 + 0.2 * Beta(2, 2)",
        "value[j] ~ N(aggregate[j], sd[j]^2)",
        "Exposure is assumed",
    ]:
        assert line in text
    assert "assumed" not in model.describe(y, y)
    logs = np.log1p(y.to_numpy())
    without = d.Model("y ~ Poisson(mean ~ 1, use_expose = False)").describe(y)
    assert f"intercept ~ N({logs.mean():.4g}, {10 * logs.std(ddof=1):.4g}^2)" in without


def test_describe_escapes_html():
    page = d.Model("y ~ Poisson(mean ~ `<b>`)").describe(ones(**{"<b>": ["a", "b", "c"]}))._repr_html_()
    assert "&lt;b&gt;" in page and "<b>" not in page
