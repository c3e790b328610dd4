import json
import math
import pickle
from dataclasses import FrozenInstanceError

import numpy as np
import pandas as pd
import pytest

import demest as d
from dembase import Counts, DemographicError, Values
from demest.spec.evaluate import evaluate
from demest.spec.literals import VOCABULARY
from demest.spec.priors.prior import Prior
from demest.spec.record import from_record, to_record
from demest.spec.syntax import parse


def by_sex(*cells):
    return Values(cells, {"sex": ["Female", "Male"]})


def table():
    return pd.DataFrame(
        {
            "age": ["0", "1-4", 'a "b"\n'],
            "x": [0.1, np.nan, 3],
            "flag": [True, False, True],
            "size": pd.Categorical(["big", None, "small"], ["small", "big"], ordered=True),
            "day": pd.to_datetime(["2020-01-01"] * 3),
        }
    )


def priors():
    contrasts = {"size": "contr.sum", "flag": np.array([[0.0], [1.0]])}
    return [
        d.Exch(),
        d.Exch(error=d.Error(robust=True, df=3, scale=d.HalfT(df=2.5, scale=1e-7, max=math.inf))),
        d.Exch(d.Covariates("mean ~ log(x) * size + flag", table(), True, contrasts, d.TDist(mean=[-1, 2]))),
        d.Exch(d.Covariates(infant=True, coef=d.Flat()), d.Error(scale=d.Flat(on="variance"))),
        d.ExchFixed(sd=0.1 + 0.2),
        d.Known(by_sex(-1, 1), sd=by_sex(0, 0.5)),
        d.Known(Values([1, 2], {"wave": [2000, 2001]}, dimtypes={"wave": "time"}, dimscales={"wave": "points"})),
        d.Zero(),
        d.Flat(),
        d.DLM("age", None, d.Trend(d.Initial(-0.5, 2), 0), d.Damp(shape1=3, min=0.5), d.Season(4), start=d.Flat()),
        d.DLM(level=d.Level(0.2), trend=d.Trend(d.Flat()), damp=None, start=0),
        d.DLMS(t=False, scale=0.1),
    ]


def likelihoods():
    concordances = {"region": {"a": "A", 1: "A"}}
    return [
        d.Poisson("mean ~ age * `my sex`", use_expose=False, structural_zeros="diag", rounded=True),
        d.Poisson("mean ~ 1", variation=d.Gamma(median=3), structural_zeros=by_sex(0, 1)),
        d.Binomial("mean ~ (a + b + c)^2"),
        d.Normal("mean ~ age", sd=0),
        d.Normal("mean ~ age", prior_sd=d.HalfT(mult=2)),
        d.PoissonBinomial(0.98),
        d.PoissonGamma(shape=by_sex(10, 20), rate=10),
        d.NormalFixed(1, by_sex(5, 6)),
        d.TFixed(by_sex(1, 0.9), 3, df=4),
        d.Round3(),
        d.Exact(),
        d.LN2(by_sex(np.nan, -1), concordances=concordances, sd=d.InvChiSq(5, 0.1), add1=False),
    ]


def benchmarks():
    return [
        d.AgCertain(0.1, weights=Counts([1, np.nan], {"sex": ["Female", "Male"]})),
        d.AgNormal(by_sex(1, 2), sd=0.1, concordances={"region": {"a": "A"}}),
        d.AgPoisson(by_sex(0, 0.2)),
        d.AgLife(by_sex(80, 76), sd=by_sex(0.1, 0.2), ax=Values([0.1], {"age": ["0"]})),
    ]


def everything():
    return priors() + likelihoods() + benchmarks()


def models():
    return [
        *(d.Model("y ~ Poisson(mean ~ age * sex)", priors={"sex:age": prior}) for prior in priors()),
        *(d.Model("`my data` ~ law", env={"law": law}, series="deaths") for law in likelihoods()),
        *(d.Model("y ~ Poisson(mean ~ 1)", aggregate=b, lower=0.1, upper=math.inf, prior_sd=0) for b in benchmarks()),
        d.Model("y ~ Binomial(mean ~ a), (Intercept) ~ ExchFixed(1, 2), priorSD = Flat()"),
    ]


@pytest.mark.parametrize(("spec", "twin"), list(zip(everything(), everything(), strict=True)))
def test_objects_compare_hash_pickle_and_parse_back(spec, twin):
    assert spec == twin and hash(spec) == hash(twin)
    assert pickle.loads(pickle.dumps(spec)) == spec
    assert evaluate(*parse(repr(spec)), {}) == spec
    with pytest.raises(FrozenInstanceError):
        spec.anything = 1


def test_different_objects_differ():
    assert len(set(everything())) == len(everything())
    assert d.Known(by_sex(1, 2)) != d.Known(by_sex(1, 3))
    assert d.Known(by_sex(1, 2)) != d.Known(Values([1, 2], {"sex": ["Male", "Female"]}))
    assert d.Covariates("mean ~ x", table()) != d.Covariates("mean ~ x", table().assign(x=1))


def test_only_arguments_that_differ_from_the_default_are_printed():
    assert repr(d.DLM(level=d.Level(d.HalfT(df=7.0)))) == "DLM()"
    assert repr(d.DLM(damp=None, error=d.Error(scale=0))) == "DLM(damp=None, error=Error(scale=0))"
    assert repr(d.Poisson("mean ~ age", boxcox=0)) == "Poisson(mean ~ age)"
    assert d.AgNormal(1, 2, jump=0.1) == d.AgNormal(1, 2)


def test_a_large_table_is_only_described():
    covariates = d.Covariates("mean ~ x", pd.DataFrame({"x": range(1000)}))
    assert repr(covariates) == "Covariates(mean ~ x, data=<DataFrame of 1,000 rows: x>)"


def test_a_table_is_copied():
    data = table()
    covariates = d.Covariates("mean ~ x", data)
    data.loc[0, "x"] = 99
    data.loc[0, "size"] = "small"
    assert covariates == d.Covariates("mean ~ x", table())


def test_dlms_shares_one_scale():
    scale = d.HalfT(scale=0.1)
    assert d.DLMS() == d.DLM()
    assert d.DLMS(d=False, scale=0.1) == d.DLM(
        None, d.Level(scale), d.Trend(scale=scale), None, error=d.Error(scale=scale)
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: d.DLM(dmap=None), "Did you mean `damp`"),
        (lambda: d.DLM(error=None), r"Error\(scale = 0\)"),
        (lambda: d.DLM(level=None, trend=None), "needs a level or a trend"),
        (lambda: d.DLM(damp=0.9), r"`damp` of `DLM` must be Damp\(...\) or None"),
        (lambda: d.DLM(start=-1), "`start`"),
        (lambda: d.DLM(start=d.Flat(on="variance")), "without `on`"),
        (lambda: d.Season(), "missing a required argument: 'n'"),
        (lambda: d.Season(2.5), "whole number"),
        (lambda: d.Damp(min=0.9, max=0.8), "below `max`"),
        (lambda: d.HalfT(scale=0), "above 0"),
        (lambda: d.HalfT(scale=True), "It is True"),
        (lambda: d.HalfT(df=math.nan), "`df`"),
        (lambda: d.Error(scale=-1), "no less than 0"),
        (lambda: d.Error(robust="yes"), "True or False"),
        (lambda: d.TDist(scale=[1, -1]), "above 0"),
        (lambda: d.Known([1, 2]), "labels"),
        (lambda: d.Known(by_sex(1, np.nan)), r"nan at \(sex=Male\)"),
        (lambda: d.NormalFixed(1, by_sex(0, 1)), r"0 at \(sex=Female\)"),
        (lambda: d.Covariates(), "needs both"),
        (lambda: d.Covariates("mean ~ x"), "needs both"),
        (lambda: d.Covariates("mean ~ flg", table()), "Did you mean `flag`"),
        (lambda: d.Covariates("mean ~ x", table(), contrasts_arg={"size": "sum"}), "not in the covariate formula"),
        (lambda: d.Poisson("mean ~ age", boxcox=-0.5), "no less than 0"),
        (lambda: d.Poisson("mean ~ age", variation="gamma"), "Gamma"),
        (lambda: d.Normal("mean ~ age", sd=1, prior_sd=2), "both `sd` and `prior_sd`"),
        (lambda: d.PoissonBinomial(98), "below 1"),
        (lambda: d.LN2(by_sex(2, 0)), "-1, 0, 1 and NaN"),
        (lambda: d.AgFun(1, 1, "mean"), "a function"),
        (lambda: d.AgCertain(1, concordances={"region": 3}), "Concordance"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(DemographicError, match=message):
        make()


def test_a_subclass_is_a_word_of_the_language(y):
    class Shrunk(Prior):
        by: float = 1

        def _equations(self, term):
            return [f"{term.name} shrunk by {self.by}"]

    try:
        model = d.Model("y ~ Poisson(mean ~ age), age ~ Shrunk(by = 2)")
        assert "age shrunk by 2" in model.describe(y)
        assert from_record(to_record(model)).priors["age"] == Shrunk(2)
    finally:
        del VOCABULARY["Shrunk"]


@pytest.mark.parametrize("model", models())
def test_models_survive_json_pickle_and_printing(model):
    reread = from_record(json.loads(json.dumps(to_record(model), allow_nan=False)))
    assert reread == model and hash(reread) == hash(model) and str(reread) == str(model)
    assert pickle.loads(pickle.dumps(model)) == model
    env = {"law": model.likelihood}
    assert d.Model(str(model), env=env) == model


def test_a_record_leaves_out_a_function_and_takes_it_back():
    def total(x, weights):
        return 1.0

    model = d.Model("y ~ Poisson(mean ~ 1), aggregate = AgFun(value = 1, sd = 2, FUN = total)")
    record = json.loads(json.dumps(to_record(model)))
    assert from_record(record, fun=total) == model
    with pytest.raises(DemographicError, match="Supply the function again"):
        from_record(record).aggregate.fun(None, None)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 99}, "format 99"),
        ({"likelihood": {"call": "open", "arguments": {}}}, "`open`, which this version lacks"),
        ({"priors": 3}, "damaged"),
        ({"lower": {"x": 1}}, "damaged"),
    ],
)
def test_bad_records(change, message):
    with pytest.raises(DemographicError, match=message):
        from_record(to_record(d.Model("y ~ Exact()")) | change)
