import math
import random
import re
from dataclasses import FrozenInstanceError

import formulaic
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dembase import DemographicError, Values
from demest import DLM, Covariates, Error, Exch, ExchFixed, HalfT, Model, Poisson, Season, TDist
from demest.spec.literals import VOCABULARY
from demest.spec.syntax import MAX_DEPTH, MAX_LENGTH

BASE = "y ~ Poisson(mean ~ age * sex)"
smooth = DLM(damp=None)


def test_an_r_call_pastes_in_whole():
    text = """y ~ Poisson(mean ~ age * sex + period, useExpose = TRUE),  # deaths, (by age
              age ~ DLM(covariates = Covariates(infant = T, contrastsArg = list(), coef = TDist(mean = c(1, -2))),
                        damp = NULL, season = Season(n = 4L)),
              sex: age ~ Exch(error = Error(scale = HalfT(max = Inf))),
              `(Intercept)` ~ ExchFixed(mean = -5, sd = 1/4),
              priorSD = HalfT(scale = .1), lower = 1e-3, jump = 0.05"""
    expected = Model(
        "y ~ Poisson(mean ~ period + sex * age, use_expose=True)",
        priors={
            "age": DLM(covariates=Covariates(infant=True, coef=TDist(mean=[1, -2])), damp=None, season=Season(4)),
            ("age", "sex"): Exch(error=Error(scale=HalfT(max=math.inf))),
            "(Intercept)": ExchFixed(-5, 0.25),
        },
        prior_sd=HalfT(scale=0.1),
        lower=0.001,
    )
    assert Model(text) == Model(f"Model({text})") == Model(f"formula = {text},") == expected


def test_attributes():
    model = Model("deaths ~ Poisson(mean ~ age * sex + time)", "sex:age ~ DLM()", series="deaths", upper=2)
    assert model.name == "deaths" and model.likelihood == Poisson("mean ~ age * sex + time")
    assert model.terms == ((), ("age",), ("sex",), ("time",), ("age", "sex"))
    assert dict(model.priors) == {("age", "sex"): DLM()} and model.priors["sex:age"] == DLM()
    assert (model.lower, model.upper, model.prior_sd, model.series, model.aggregate) == (None, 2, None, "deaths", None)
    assert Model("census ~ Round3()").terms == ()
    with pytest.raises(FrozenInstanceError):
        model.lower = 1


@pytest.mark.parametrize(
    "right",
    ["1", "a + b + a", "a * b * c", "(a + b + c)^2", "(a + b + c)**5", "a * (b + c) + d", "a * b * c - a:b:c",
     "b + a + b:a", "`a b` * c", "(a + b) * (c + d)", "a * b + (c + d)^2 + a:c"],
)  # fmt: skip
def test_terms_agree_with_formulaic(right):
    expected = {frozenset(f.expr for f in term.factors) - {"1"} for term in formulaic.Formula(right)}
    terms = Model(f"y ~ Poisson(mean ~ {right})").terms
    assert set(map(frozenset, terms)) == expected and len(terms) == len(expected)
    assert list(map(len, terms)) == sorted(map(len, terms))


@pytest.mark.parametrize(
    ("text", "value"), [("-2^2", -4), ("2^-1", 0.5), ("1 - 2 - 3", -4), ("(1 + 2) * 4 / 8", 1.5), ("log(exp(2))", 2)]
)
def test_arithmetic(text, value):
    assert Model(f"y ~ Normal(mean ~ 1), lower = {text}").lower == pytest.approx(value)


def test_names_come_from_the_caller_and_are_bound_at_once(regions):
    scale = 0.1  # noqa: F841
    model = Model(
        "y ~ Poisson(mean ~ age + region)", "age ~ smooth", "region ~ Exch(Covariates(mean ~ income, data = regions))"
    )
    regions["income"] = 0
    assert model.priors["age"] == smooth and model.priors["region"].covariates.data["income"].sum() == 15
    assert [Model(f"{BASE}, prior_sd = scale * {i}").prior_sd for i in (1, 2)] == [0.1, 0.2]
    assert Model(BASE, "age ~ smooth", env={"smooth": Exch()}).priors["age"] == Exch()
    with pytest.raises(DemographicError, match="`smooth` is not defined"):
        Model(BASE, "age ~ smooth", env={})


def test_printing_shows_what_was_written_and_escapes_it():
    model = Model("y ~ Poisson(mean ~ `<b>`)", "`<b>` ~ DLM(damp\n   = NULL)  # note", series="<i>")
    assert str(model) == 'Model(y ~ Poisson(mean ~ `<b>`),\n      `<b>` ~ DLM(damp = NULL),\n      series = "<i>")'
    assert "&lt;b&gt;" in model._repr_html_() and "<b>" not in model._repr_html_()


@pytest.mark.parametrize(
    ("text", "marked", "message"),
    [
        ("y ~ Poison(mean ~ age)", "Poison", "Did you mean `Poisson`"),
        ("y ~ Poisson(mean ~ age", "(", "never closed"),
        ("y ~ Poisson(mean ~ age))", ")", "closes nothing"),
        ("y ~ Poisson(mean ~ age]", "]", "where `)` is needed"),
        ("y ~ Poisson(rate ~ age)", "rate", "must be `mean`"),
        ("y ~ Poisson(~ age)", "~", "left side too"),
        ("y ~ Poisson(mean ~ age:sex + age)", "age:sex + age", "margin `sex`"),
        ("y ~ Poisson(mean ~ age - 1)", "1", "intercept cannot be removed"),
        ("y ~ Poisson(mean ~ 0 + age)", "0", "cannot be removed"),
        ("y ~ Poisson(mean ~ age - sex)", "sex", "not among the terms"),
        ("y ~ Poisson(mean ~ log(age))", "log(age)", "not the name of a dimension"),
        ("y ~ Poisson(mean ~ age sex)", "sex", "comma or an operator"),
        ("y ~ Poisson(mean ~ age, useExposure = TRUE)", "useExposure = TRUE", "Did you mean `use_expose`"),
        ("y ~ Poisson(mean ~ a, useExpose = T, use_expose = F)", "use_expose = F", "given twice"),
        ("y ~ age + sex", "age + sex", "must give a likelihood"),
        ("age ~ DLM(), y ~ Exact()", "DLM()", "must give a likelihood"),
        ("y ~ Exact(1)", "1", "too many arguments"),
        ("y ~ Exact(), lower = 1", "lower = 1", "no meaning"),
        ("y ~ Poisson(mean ~ 1, variation = Gamma()), priorSD = 1", "priorSD = 1", "no meaning"),
        ("y ~ Binomial(mean ~ 1), upper = 50", "upper = 50", "out of range"),
        ("y ~ Binomial(mean ~ 1), aggregate = AgPoisson(1)", "aggregate = AgPoisson(1)", "needs a Poisson"),
        (f"{BASE}, lower = 2, upper = 1", "upper = 1", "below `upper`"),
        (f"{BASE}, lowr = 2", "lowr = 2", "Did you mean `lower`"),
        (f"{BASE}, age = DLM()", "age = DLM()", "write age ~ DLM"),
        (f"{BASE},\n age ~ DML()", "DML", "Did you mean `DLM`"),
        (f"{BASE}, age ~ Exch", "Exch", "Write Exch()"),
        (f"{BASE}, age ~ HalfT()", "HalfT()", "not a prior"),
        (f"{BASE}, age ~ DLM(damp = Null)", "Null", "Did you mean `NULL`"),
        (f"{BASE}, age ~ DLM(damp = Damp(coef = 2))", "coef = 2", "no more than 1"),
        (f"{BASE}, age ~ DLM(along = 'age)", "'", "not closed"),
        (f"{BASE}, time ~ DLM()", "time", "not a term in the formula"),
        (f"{BASE}, age:sex ~ DLM(), sex:age ~ Exch()", "sex:age", "two priors"),
        (f"{BASE}, age * sex ~ DLM()", "age * sex", "one term"),
        (f"{BASE}, (Intercept) ~ DLM()", "DLM()", "intercept cannot"),
        (f"{BASE}, age ~ Flat(on = 'variance')", "Flat(on = 'variance')", "Write Flat()"),
        (f"{BASE}, z ~ Exact()", "Exact()", "one likelihood"),
        (f"{BASE}, age ~ Exch(Covariates(mean ~ x^2, data = d))", "x", "I(x^2)"),
        (f"{BASE}, age ~ Exch(Covariates(mean ~ log(x, 2), data = d))", "log(x, 2)", "one value"),
    ],
)
def test_errors_mark_the_span(text, marked, message):
    with pytest.raises(DemographicError, match=re.escape(message)) as caught:
        Model(text, env={"d": pd.DataFrame({"x": [1, 2]})})
    _, line, marks, *_ = caught.value.args
    assert line[marks.index("^") : len(marks)] == marked


@pytest.mark.parametrize(
    ("clauses", "options", "message"),
    [
        ((), {}, "needs a likelihood"),
        ((BASE, DLM()), {}, "must be text"),
        ((BASE, "lower = 1"), {"lower": 2}, "both in the text and as an argument"),
        ((BASE, "age ~ DLM()"), {"priors": {"age": Exch()}}, "two priors"),
        ((BASE,), {"priors": {"time": Exch()}}, "not a term"),
        ((BASE,), {"priors": {"age": DLM}}, "not a prior"),
        ((BASE,), {"priors": [Exch()]}, "must be a dict"),
        ((BASE,), {"aggregate": 3}, "must be a benchmark"),
    ],
)
def test_bad_arguments(clauses, options, message):
    with pytest.raises(DemographicError, match=message):
        Model(*clauses, **options)


@pytest.mark.parametrize(
    "clause", ["age ~ record()", "lower = record(1)", "age ~ Exch(Covariates(mean ~ I(record(x)), data = d))"]
)
def test_the_callers_functions_are_never_called(clause):
    calls = []
    with pytest.raises(DemographicError, match="`record`"):
        Model(BASE, clause, env={"record": lambda *args: calls.append(args), "d": pd.DataFrame({"x": [1, 2]})})
    assert not calls


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("(" * MAX_DEPTH + "a" + ")" * MAX_DEPTH, "nested too deeply"),
        ("-" * 5000 + "a", "nested too deeply"),
        ("a" + "^2" * 5000, "nested too deeply"),
        ("a" + " " * MAX_LENGTH, "too long"),
        ("*".join(f"a{i}" for i in range(40)), "too many terms"),
        ("(" + "+".join(f"a{i}" for i in range(100)) + ")^99999999999", "too many terms"),
        ("+".join(["(a+b+c+d+e+f+g)^7"] * 1000), "too large to expand"),
    ],
    ids=range(7),
)
def test_limits(right, message):
    with pytest.raises(DemographicError, match=message) as caught:
        Model(f"y ~ Poisson(mean ~ {right})")
    assert len(str(caught.value)) < 1000


def outcome(text, y):
    env = {"d": pd.DataFrame({"age": ["0", "1-4", "5-9", "10+"], "x": [1, 2, 3, 5], "f": list("abab")})}
    env["v"] = Values([0, 1], {"sex": ["Female", "Male"]})
    try:
        model = Model(text, env=env)
        assert Model(str(model), env=env) == model
        model.describe(y)
    except DemographicError:
        return "refused"
    return "read"


@pytest.mark.filterwarnings("ignore::dembase.DemographicWarning")
def test_mutated_models_give_a_model_or_a_demographic_error(y, n=3000):
    seeds = [
        "y ~ Poisson(mean ~ (age + sex + time)^2, structuralZeros = v), time ~ DLM(season = Season(4L)), lower = 1/2",
        "y ~ Normal(mean ~ age), age ~ Exch(Covariates(mean ~ log(x) * f, d, TRUE, list(f = 'sum'), TDist(c(7))))",
        "y ~ Binomial(mean ~ sex), sex ~ Known(Values([1, 2], {'sex': ['Female', 'Male']})), "
        "aggregate = AgNormal(v, 1)",
        "y ~ Poisson(mean ~ sex), sex ~ Exch(Covariates(mean ~ g, DataFrame({'sex': ['F', 'M'], 'g': Categorical([1, 2])})))",  # noqa: E501
        "y ~ LN2(v, concordances = {'a': {'b': 'c'}}, sd = InvChiSq(1, 2)), series = 'x', priorSD = HalfT(7, 1, 2)",
    ]
    pieces = [re.findall(r"'[^']*'|\w+|\S", seed) for seed in seeds]
    words = [
        *sorted(VOCABULARY),
        *sum(pieces, []),
        "NULL",
        "NA",
        "Inf",
        "0",
        "-",
        "1e999",
        "1e-320",
        "9" * 400,
        "`",
        "#",
    ]
    values = [
        "NULL",
        "NA",
        "0",
        "-1",
        "1e308",
        "1e-320",
        "'a'",
        "[]",
        "{}",
        "[[1], 2]",
        "d",
        "v",
        "Flat()",
        "a ~ b",
        "T",
    ]
    rng = random.Random(1)
    outcomes = []
    for _ in range(n):
        tokens = list(rng.choice(pieces))
        for _ in range(rng.choice([1, 1, 2, 3])):
            at = rng.randrange(len(tokens))
            tokens[at : at + rng.choice([0, 1, 1, 1])] = rng.choice([[], [rng.choice(words)], [rng.choice(values)]])
        outcomes.append(outcome(" ".join(tokens), y))
    assert outcomes.count("read") > n / 50 and outcomes.count("refused") > n / 2


@given(st.text())
def test_any_text_gives_a_model_or_a_demographic_error(text):
    for whole in (text, f"y ~ Poisson(mean ~ {text})", f"{BASE}, age ~ DLM({text})"):
        try:
            assert Model(whole, env={}).name
        except DemographicError as error:
            assert str(error)
