"""Tiny models with structured priors, each as text and as a function for `support.oracle`."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dembase import Values
from demest import Model
from support import structured as dense
from support.oracle import Source
from support.structured import combine, errors, scale

A, T, R, P = 5, 4, 7, 14
LABELS = {
    "age": ["0", "1-2", "3", "4-5", "6+"],
    "time": ["2001", "2002", "2003", "2004"],
    "area": list("abcdefg"),
    "sex": ["Female", "Male"],
    "group": ["x", "y", "z"],
    "copy": ["first", "second"],
    "place": [f"p{i}" for i in range(P)],
}
MIDPOINTS, WIDTHS = np.array([0.5, 2, 3.5, 5, 7]), [1, 2, 1, 2, 2]
# A triangle with a tail, a pair, and an island, with their areas interleaved.
PAIRS = [(0, 2), (2, 5), (5, 0), (5, 6), (1, 4)]
# Dense enough for the factor to have long runs of like columns.
TANGLE = [(i, j) for i in range(P) for j in range(i) if (i * j + i + j) % 3 == 0 or i - j == 1]
SCHEDULES = np.random.default_rng(5).standard_normal((A, 6)) * np.linspace(0.5, 1.5, A)[:, None]
MEAN, BASIS = dense.learn(SCHEDULES, 2)
X = np.array([0.3, -1.2, 2.0, 0.5, 0.9, -0.4, 0.0])
ENV = {
    "near": {"d": []} | {"abcdefg"[i]: ["abcdefg"[j] for k, j in PAIRS if k == i] for i, _ in PAIRS},
    "tangle": pd.DataFrame([(f"p{i}", f"p{j}") for i, j in TANGLE]),
    "areas": pd.DataFrame({"area": LABELS["area"], "x": X}),
}
H = "HalfT(scale = 0.3)"
E, NONE = f"error = Error(scale = {H})", "error = Error(scale = 0)"
WALK = f"level = Level({H}), trend = NULL, damp = NULL"
CASES = {}


@dataclass(frozen=True)
class Case:
    dims: tuple
    text: tuple
    terms: object

    @property
    def coords(self):
        return {name: LABELS[name] for name in self.dims}

    @property
    def shape(self):
        return tuple(len(LABELS[name]) for name in self.dims)

    def model(self, likelihood, inverse_link, **options):
        formula, *priors = self.text
        schedules = Values(inverse_link(SCHEDULES), {"age": LABELS["age"], "country": list("uvwxyz")})
        clauses = f"y ~ {likelihood.format(formula)}", "(Intercept) ~ ExchFixed(mean = 0.2, sd = 0.5)", *priors
        return Model(*clauses, "prior_sd = 0.1", env=ENV | {"schedules": schedules}, **options)

    def simulate(self, rng):
        """Normal data with a standard deviation of 0.3."""
        source = Source(1, rng)
        source.s = 0.1
        return self.cells(source)[..., 0, 0] + 0.3 * rng.standard_normal(self.shape)

    def cells(self, p):
        return 0.2 + 0.5 * p.normal(1) + self.terms(p) + 0.1 * p.normal(*self.shape)


def case(dims, *text):
    """Data have these dimensions. A leading `copy` keeps the model from being saturated."""
    return lambda terms: CASES.setdefault(terms.__name__, Case(tuple(dims.split()), text, terms))


def free_bym2(p, term, *series):
    return dense.bym2(p, R, PAIRS, scale(p, f"{term}/scale_total"), p.damp(f"{term}/share", 0, 1, 1, 1), *series)


def free_spline(p, term, *series):
    return dense.spline(p, MIDPOINTS, 6, scale(p, f"{term}/scale_slope"), scale(p, f"{term}/scale_curve"), *series)


def walk(p, term, n, *series, start=0.5):
    return p.dlm(n, *series, level=scale(p, f"{term}/scale_level"), start=start)


@case(
    "copy area",
    "area",
    f"area ~ BYM2(near, scale = {H}, covariates = Covariates(mean ~ x, areas, coef = TDist(3, 0, 0.4)))",
)
def bym2_with_covariates(p):
    z = (X - X.mean()) / (2 * X.std(ddof=1))
    return free_bym2(p, "area") + 10 * p.s * p.normal(1) + 0.4 * z[:, None, None] * p.t(3, 1)


@case("copy place", "place", f"place ~ BYM2(tangle, scale = {H}, share = 0.9)")
def bym2_with_a_fixed_share(p):
    return dense.bym2(p, P, TANGLE, scale(p, "place/scale_total"), 0.9)


@case(
    "copy area sex", "area * sex", f"area ~ BYM2(near, scale = {H}), area:sex ~ BYM2(near, scale = {H}), sex ~ Zero()"
)
def bym2_under_bym2(p):
    return free_bym2(p, "area", 1) + free_bym2(p, "area:sex", 2)


@case(
    "place sex", "place * sex", f"place ~ Exch({E}), place:sex ~ BYM2(tangle, scale = {H}), sex ~ ExchFixed(sd = 0.3)"
)
def saturated_bym2_under_exch(p):
    spatial = dense.bym2(p, P, TANGLE, scale(p, "place:sex/scale_total"), 1, 2)
    return errors(p, "place", P, 1) + spatial + 0.3 * p.normal(2)


@case(
    "copy age sex",
    "age * sex",
    f"age ~ Spline(6, scale = {H}, slope = {H}, {NONE}), sex ~ ExchFixed(sd = 0.3)",
    f"age:sex ~ Spline(6, scale = {H}, slope = {H}, {E})",
)
def spline_under_spline(p):
    return free_spline(p, "age", 1) + free_spline(p, "age:sex", 2) + errors(p, "age:sex", A, 2) + 0.3 * p.normal(2)


@case(
    "age sex",
    "age * sex",
    f"age ~ Spline(6, scale = {H}, slope = 0, {NONE}), sex ~ Zero()",
    f"age:sex ~ Spline(6, scale = {H}, slope = {H})",
)
def splines_without_errors(p):
    return dense.spline(p, MIDPOINTS, 6, 0, scale(p, "age/scale_curve"), 1) + free_spline(p, "age:sex", 2)


@case(
    "age group",
    "age * group",
    f"age ~ DLM({WALK}, {E}, start = 0.5), group ~ Exch({E})",
    f"age:group ~ Spline(6, scale = {H}, slope = 0.3)",
)
def spline_under_dlm(p):
    splines = dense.spline(p, MIDPOINTS, 6, 0.3, scale(p, "age:group/scale_curve"), 3)
    return walk(p, "age", A, 1) + errors(p, "age", A, 1) + errors(p, "group", 3) + splines


@case(
    "age sex",
    "age * sex",
    f"age ~ Spline(6, scale = {H}, slope = {H}, {E}), sex ~ Zero()",
    f"age:sex ~ DLM({WALK}, start = 0)",
)
def dlm_from_zero_under_spline(p):
    return free_spline(p, "age", 1) + errors(p, "age", A, 1) + walk(p, "age:sex", A, 2, start=0)


@case(
    "copy sex age",
    "age * sex",
    f"age ~ SVD(schedules, 2, {H}, {E}), sex ~ ExchFixed(sd = 0.3)",
    f"age:sex ~ SVD(schedules, 2, {H}, {NONE})",
)
def svd_under_svd(p):
    main = MEAN[:, None, None] + scale(p, "age/scale_coef") * combine(BASIS, p.normal(2)) + errors(p, "age", A)
    return main + 0.3 * p.normal(2, 1) + scale(p, "sex:age/scale_coef") * combine(BASIS, p.normal(2, 2)).swapaxes(0, 1)


@case(
    "age time",
    "age * time",
    f"age ~ Exch({E}), time ~ DLM({WALK}, {NONE}, start = 0.5)",
    f"age:time ~ SVD(schedules, 2, {H}, {H}, Damp(min = 0.2))",
)
def moving_svd(p):
    laws = scale(p, "age:time/scale_step"), scale(p, "age:time/scale_drift"), p.damp("age:time/damp", 0.2)
    return errors(p, "age", A, 1) + walk(p, "time", T) + combine(BASIS, dense.moving_coefficients(p, T, 2, *laws))


@case(
    "age time sex",
    "age * time * sex",
    f"age:time ~ SVD(schedules, 2, {H}, 0.2, {E}), age:sex ~ Exch({E})",
    f"age:time:sex ~ SVD(schedules, 2, {H}, {H})",
    "age ~ Zero(), time ~ Zero(), sex ~ Zero(), time:sex ~ Zero()",
)
def moving_svd_under_its_like(p):
    above = dense.moving_coefficients(p, T, 2, scale(p, "age:time/scale_step"), 0.2, 1, 1)
    laws = scale(p, "age:time:sex/scale_step"), scale(p, "age:time:sex/scale_drift"), 1
    coefficients = above + dense.moving_coefficients(p, T, 2, *laws, 2)
    return combine(BASIS, coefficients) + errors(p, "age:time", A, T, 1) + errors(p, "age:sex", A, 1, 2)


@case(
    "copy age time",
    "age * time",
    f"age ~ Exch({E}), time ~ DLM({WALK}, {NONE}, start = 0.5)",
    f"age:time ~ Cohort({H}, Damp(min = 0.2), {E})",
)
def cohort(p):
    diagonals = dense.cohorts(p, WIDTHS, T, scale(p, "age:time/scale_step"), p.damp("age:time/damp", 0.2))
    return errors(p, "age", A, 1) + walk(p, "time", T) + diagonals + errors(p, "age:time", A, T)


@case(
    "age time sex",
    "age * time * sex",
    f"age:time ~ Exch({E}), age:time:sex ~ Cohort({H}, Damp(min = 0.2))",
    f"age:sex ~ Exch({E}), time:sex ~ AR(scale = 0.2, correlation = 0.6, {NONE})",
    "age ~ Zero(), time ~ Zero(), sex ~ Zero()",
)
def cohort_by_sex(p):
    laws = scale(p, "age:time:sex/scale_step"), p.damp("age:time:sex/damp", 0.2)
    margins = errors(p, "age:time", A, T, 1) + errors(p, "age:sex", A, 1, 2) + dense.autoregression(p, T, 0.2, [0.6], 2)
    return margins + dense.cohorts(p, WIDTHS, T, *laws, 2)


def free_autoregression(p, term, n, order, *series):
    correlations = [p.damp(f"{term}/correlation_{lag + 1}", -1, 1) for lag in range(order)]
    return dense.autoregression(p, n, scale(p, f"{term}/scale_step"), correlations, *series)


@case("copy age", "age", f"age ~ AR(3, scale = {H}, {E})")
def third_order_autoregression(p):
    return free_autoregression(p, "age", A, 3) + errors(p, "age", A)


@case(
    "time group", "time + group", f"time ~ AR(3, scale = {H}, correlation = c(0.9, -0.7, 0.6), {NONE}), group ~ Zero()"
)
def persistent_autoregression(p):
    return dense.autoregression(p, T, scale(p, "time/scale_step"), [0.9, -0.7, 0.6], 1)


@case("time group", "time * group", f"time ~ AR(scale = {H}, {E}), group ~ Exch({E}), time:group ~ AR(2, scale = {H})")
def second_order_under_first(p):
    above = free_autoregression(p, "time", T, 1, 1) + errors(p, "time", T, 1) + errors(p, "group", 3)
    return above + free_autoregression(p, "time:group", T, 2, 3)


@case("copy time", "time", "time ~ DLMS(t = FALSE, scale = 0.3)")
def dlm_by_shorthand(p):
    return p.dlm(T, level=scale(p, "time/scale_level"), start=0, damp=p.damp("time/damp")) + errors(p, "time", T)


@case("copy area group", "area * group", f"area:group ~ BYM2(near, scale = {H}), area ~ Zero(), group ~ Zero()")
def bym2_alone_in_an_interaction(p):
    return free_bym2(p, "area:group", 3)


NO_MARGINS = ", ".join(f"{term} ~ Zero()" for term in ["age", "time", "group", "age:time", "age:group", "time:group"])


@case("age time group", "age * time * group", NO_MARGINS, "age:time:group ~ Cohort(0.3, Damp(0.7))")
def fixed_cohorts(p):
    return dense.cohorts(p, WIDTHS, T, 0.3, 0.7, 3)


@case("age time group", "age * time * group", NO_MARGINS, "age:time:group ~ SVD(schedules, 2, 0.3, 0.1, Damp(0.7))")
def fixed_moving_svd(p):
    return combine(BASIS, dense.moving_coefficients(p, T, 2, 0.3, 0.1, 0.7, 3))
