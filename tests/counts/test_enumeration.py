"""Tiny problems against full enumeration: each data model, each system model, and each kind of move alone."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit
from support import tiny_counts as tiny
from support.tiny_counts import Term, assert_agree, enumerate_posterior, grid, half_t_axis, normal_axis, run

from dembase import Counts, Values
from demest import Fit, Model
from demest.plan import count_moves
from demest.plan.counts import plan_counts

N_DRAW = 12_000
REGIONS, SEXES, YEAR = {"region": ["A", "B"]}, {"sex": ["Female", "Male"]}, {"year": [2020]}
EACH = [[0], [1]]


def intercept(mean, sd):
    return f"(Intercept) ~ ExchFixed(mean = {mean}, sd = {sd})"


def system(mean, n=2, sd=0.3, noise=0.2):
    """Lognormal variation about a free intercept."""
    weights, at = grid(mu=normal_axis(mean, sd))
    term = Term([[i] for i in range(n)], lambda j, q: tiny.poisson_system(q, at["mu"], noise), weights)
    term.values["model/prior/(Intercept)"] = at["mu"]
    return Model("y ~ Poisson(mean ~ 1)", intercept(mean, sd), prior_sd=noise), term


def plan_of(model, start, sources, coords=REGIONS | YEAR, exposure=None):
    def array(values, coords):
        return Counts(np.reshape(values, [len(labels) for labels in coords.values()]), coords)

    datasets = {each.name: array(*data) for each, *data in sources}
    exposure = None if exposure is None else array(exposure, coords)
    return plan_counts(model, array(start, coords), exposure, data_models=[s[0] for s in sources], datasets=datasets)


def poisson_binomial(datum, n, p):
    if datum > 50:
        return stats.norm.pdf(datum, n, np.sqrt(np.maximum(n, 1e-9) * (1 - p * p)))
    return sum(stats.binom.pmf(k, n, p) * tiny.poisson_pmf(datum - k, (1 - p) * n) for k in range(datum + 1))


KNOWN = {
    "PoissonBinomial(prob = 0.8)": ([0, 7], 1.3, lambda x, n: poisson_binomial(x, n, 0.8)),
    "PoissonBinomial(prob = 0.6)": ([45, 56], 3.9, lambda x, n: poisson_binomial(x, n, 0.6)),
    "NormalFixed(mean = 0.8, sd = 1.5)": ([-0.5, 6.2], 1.3, lambda x, n: stats.norm.pdf(x, 0.8 * n, 1.5)),
    "TFixed(location = 1.2, scale = 1, df = 3)": ([1, 12], 1.3, lambda x, n: stats.t.pdf(x - 1.2 * n, 3)),
    "Round3()": ([0, 6], 1.3, tiny.rounding),
    "PoissonGamma(shape = 4, rate = 5)": ([0, 6], 1.3, lambda x, n: stats.nbinom.pmf(x, 4, 5 / (5 + n))),
}


@pytest.mark.parametrize("text", KNOWN)
def test_data_models_with_known_parameters(text):
    data, mean, probability = KNOWN[text]
    model, prior = system(mean)
    plan = plan_of(model, [3, 4], [(Model(f"x ~ {text}"), data, REGIONS)])
    source = Term(EACH, lambda j, n: probability(data[j], n))
    assert_agree(run(plan, N_DRAW), enumerate_posterior([range(130)] * 2, [prior, source]))


def coverage_model(kind, data, members, mean=-0.2, name="x"):
    """A hierarchical data model with a free intercept and a free spread."""
    weights, at = grid(mu=normal_axis(mean, 0.3), sd=half_t_axis(0.3, 0.6))
    probability = {"Poisson": tiny.poisson_source, "Binomial": tiny.binomial_source}[kind]
    values = {f"data_models/{name}/prior/(Intercept)": at["mu"], f"data_models/{name}/prior/sd": at["sd"]}
    term = Term(members, lambda j, n: probability(data[j], n, at["mu"], at["sd"]), weights, values)
    return Model(f"{name} ~ {kind}(mean ~ 1)", intercept(mean, 0.3), "prior_sd = HalfT(scale = 0.3, max = 0.6)"), term


@pytest.mark.parametrize("kind", ["Poisson", "Binomial"])
@pytest.mark.parametrize(("data", "mean"), [([0, 4], 1.2), ([12, 25], 3.3)])
def test_hierarchical_data_models(kind, data, mean):
    (model, prior), (data_model, source) = system(mean), coverage_model(kind, data, EACH)
    plan = plan_of(model, [3, 4], [(data_model, data, REGIONS)])
    assert_agree(run(plan, N_DRAW), enumerate_posterior([range(160)] * 2, [prior, source]))


def test_a_count_far_below_its_mean_does_not_stick_at_zero():
    eta = np.linspace(1, 8, 1401)
    prior = Term([[0]], lambda j, n: stats.norm.pdf(eta, 8, 0.25) @ tiny.poisson_pmf(n, np.exp(eta)[:, None]))
    model = Model("y ~ Poisson(mean ~ 1)", intercept(8, 1e-4), prior_sd=0.25)
    source = Model("x ~ Poisson(mean ~ 1)", intercept(0, 1e-4), prior_sd=0)
    plan = plan_of(model, [0], [(source, [0], YEAR)], YEAR)
    assert_agree(run(plan, N_DRAW), enumerate_posterior([range(120)], [prior, Term([[0]], lambda j, n: np.exp(-n))]))


def test_a_bounded_coverage_with_a_missing_cell():
    """The bounds cut off the joint density of the cells that have data."""
    (model, prior), (weights, at) = system(2.5), grid(mu=normal_axis(0, 0.3))
    eta = np.linspace(np.log(0.7), 0, 61)
    eta = (eta[1:] + eta[:-1]) / 2
    source = Term(
        [[0]],
        lambda j, n: stats.norm.pdf(eta, at["mu"][:, None], 0.2) @ tiny.poisson_pmf(15, np.exp(eta)[:, None] * n),
        weights,
        {"data_models/x/prior/(Intercept)": at["mu"]},
    )
    data_model = Model("x ~ Poisson(mean ~ 1)", intercept(0, 0.3), prior_sd=0.2, lower=0.7, upper=1)
    plan = plan_of(model, [3, 4], [(data_model, [15, np.nan], REGIONS)])
    assert_agree(run(plan, N_DRAW), enumerate_posterior([range(90)] * 2, [prior, source]))


def test_a_source_that_is_both_incomplete_and_rounded():
    (model, prior), (weights, at), data = system(1.8), grid(mu=normal_axis(-0.2, 0.3)), [0, 9]

    def table(j, n):
        hidden = range(max(0, data[j] - 2), data[j] + 3)
        return sum(tiny.rounding(data[j], x) * tiny.poisson_source(x, n, at["mu"], 0.2) for x in hidden)

    data_model = Model("x ~ Poisson(mean ~ 1, rounded = TRUE)", intercept(-0.2, 0.3), prior_sd=0.2)
    source = Term(EACH, table, weights, {"data_models/x/prior/(Intercept)": at["mu"]})
    plan = plan_of(model, [3, 4], [(data_model, data, REGIONS)])
    assert_agree(run(plan, N_DRAW), enumerate_posterior([range(60)] * 2, [prior, source]))


def log_normal(sign, add1, prior, data):
    """One bias for both cells, with the scales of the bias and of the errors both free."""
    nodes, node_weights = np.polynomial.legendre.leggauss(30)
    z = 5 * nodes if np.isnan(sign) else 2.5 * (nodes + 1) * sign
    sd, sd_weights = half_t_axis(0.3, 0.6, 24)
    if prior.startswith("Inv"):
        sd_weights = sd_weights / stats.t.pdf(sd / 0.3, 7) * stats.invgamma.pdf(sd**2, 2.5, scale=2.5 * 0.05) * sd
    weights, at = grid(z=(z, node_weights * stats.norm.pdf(z)), noise=half_t_axis(0.2, 0.4), sd=(sd, sd_weights))
    bias = at["z"] * at["noise"]

    def table(j, n):
        with np.errstate(divide="ignore"):
            return stats.norm.pdf(np.log(data[j] + add1), np.log(n + add1) + bias[:, None], at["sd"][:, None])

    values = {"likelihood/mean": bias, "likelihood/sd": at["sd"], "prior/sd": at["noise"]}
    model = Model(
        f"x ~ LN2(constraint = signs, sd = {prior}, add1 = {add1})",
        "prior_sd = HalfT(scale = 0.2, max = 0.4)",
        env={"signs": Values([sign], YEAR)},
    )
    return model, Term(EACH, table, weights, {f"data_models/x/{path}": x for path, x in values.items()})


@pytest.mark.parametrize(("sign", "add1"), [(np.nan, True), (-1, False), (1, True), (0, True)])
def test_log_normal_data_model(sign, add1):
    (model, prior), data = system(2.5), [8, 17]
    data_model, source = log_normal(sign, add1, "InvChiSq(df = 5, scale_sq = 0.05, max = 0.6)", data)
    plan = plan_of(model, [3, 4], [(data_model, data, REGIONS | YEAR)])
    assert_agree(run(plan, N_DRAW), enumerate_posterior([range(80)] * 2, [prior, source]))


def gamma_grid(mean):
    """The shrinkage prior makes median / (median + shape) uniform."""
    nodes, weights = np.polynomial.legendre.leggauss(24)
    return grid(mu=normal_axis(mean, 0.3), shrinkage=((nodes + 1) / 2, weights))


def gamma_term(members, mean, prefix, count_and_size):
    weights, at = gamma_grid(mean)
    shape = 10 * (1 / at["shrinkage"][:, None] - 1)

    def table(j, n):
        count, size = count_and_size(j, n)
        return stats.nbinom.pmf(count, shape, shape / (shape + size * np.exp(at["mu"])[:, None]))

    return Term(
        members, table, weights, {f"{prefix}/prior/(Intercept)": at["mu"], f"{prefix}/shrinkage": at["shrinkage"]}
    )


def with_shrinkage(draws):
    shapes = {path: x for path, x in draws.items() if path.endswith("/shape")}
    return draws | {path.replace("likelihood/shape", "shrinkage"): 10 / (10 + x) for path, x in shapes.items()}


def gamma_problem():
    data, total = [9, 31], 44
    model = Model("y ~ Poisson(mean ~ 1, variation = Gamma(median = 10))", intercept(3, 0.3))
    sources = [
        (Model("x ~ Poisson(mean ~ 1, variation = Gamma(median = 10))", intercept(0, 0.3)), data, REGIONS),
        (Model("total ~ NormalFixed(mean = 1, sd = 5)"), [total], YEAR),
    ]
    terms = [
        gamma_term(EACH, 3, "model", lambda j, n: (n, 1)),
        gamma_term(EACH, 0, "data_models/x", lambda j, n: (data[j], n)),
        Term([[0, 1]], lambda j, n: stats.norm.pdf(total, n, 5)),
    ]
    return plan_of(model, [15, 25], sources), enumerate_posterior([range(75)] * 2, terms)


def test_gamma_variation_in_the_system_and_in_a_source():
    plan, answer = gamma_problem()
    assert_agree(with_shrinkage(run(plan, N_DRAW)), answer)


def test_a_binomial_system_with_a_cell_that_no_source_sees():
    trials, (weights, at) = [6, 9], grid(mu=normal_axis(0.3, 0.5))
    prior = Term(
        EACH, lambda j, n: tiny.mixed(lambda eta: stats.binom.pmf(n, trials[j], expit(eta)), at["mu"], 0.7), weights
    )
    data_model, source = coverage_model("Poisson", [7], [[0]])
    model = Model("y ~ Binomial(mean ~ 1)", intercept(0.3, 0.5), prior_sd=0.7)
    plan = plan_of(model, [3, 4], [(data_model, [7], {"region": ["A"]})], exposure=trials)
    assert_agree(run(plan, N_DRAW), enumerate_posterior([range(10)] * 2, [prior, source]))


def test_rates_fitted_to_rounded_counts():
    data, exposure, (weights, at) = [0, 6], [10, 30], grid(mu=normal_axis(-2, 0.5), sd=half_t_axis(0.3, 0.6))
    values = {"model/prior/(Intercept)": at["mu"], "model/prior/sd": at["sd"]}
    prior = Term(EACH, lambda j, n: tiny.poisson_system(n, at["mu"] + np.log(exposure[j]), at["sd"]), weights, values)
    model = Model(
        "y ~ Poisson(mean ~ 1, rounded = TRUE)", intercept(-2, 0.5), "prior_sd = HalfT(scale = 0.3, max = 0.6)"
    )
    plan = Fit._plan_from(model=model, y=Counts(data, REGIONS), exposure=Counts(exposure, REGIONS))
    source = Term(EACH, lambda j, n: tiny.rounding(data[j], n))
    assert_agree(run(plan, N_DRAW), enumerate_posterior([range(10)] * 2, [prior, source]))


@pytest.fixture
def alone(monkeypatch):
    """Leaves a chain only the moves that a function picks, and runs them in every iteration."""

    def restrict(pick):
        monkeypatch.setattr(count_moves, "frequency", lambda gain: 1.0)
        monkeypatch.setattr(count_moves, "_LOOSEST", 10)
        monkeypatch.setattr(count_moves, "_LEAST_ACCEPTANCE", -1)
        monkeypatch.setattr(count_moves.Moves, "in_order", pick)

    return restrict


def slides_of(kind):
    def pick(moves):
        return [move for move, plan in zip(moves.slides, moves.plan.directions, strict=True) if plan.kind == kind]

    return pick


ROWS, COLUMNS = [[0, 1], [2, 3]], [[0, 2], [1, 3]]


def table_problem():
    """A table of small counts with a register, and both its margins."""
    data = [1, 4, 0, 6]
    (model, prior), (data_model, source) = system(1.3, 4), coverage_model("Poisson", data, [[0], [1], [2], [3]])
    sources = [
        (data_model, data, REGIONS | SEXES),
        (Model("rows ~ Round3()"), [6, 9], REGIONS),
        (Model("columns ~ PoissonBinomial(prob = 0.9)"), [5, 11], SEXES),
    ]
    rows = Term(ROWS, lambda j, n: tiny.rounding([6, 9][j], n))
    columns = Term(COLUMNS, lambda j, n: poisson_binomial([5, 11][j], n, 0.9))
    return plan_of(model, [2, 4, 3, 6], sources, REGIONS | SEXES), [prior, source, rows, columns]


@pytest.mark.parametrize("kind", ["single", "cycle", "redraw"])
def test_moves_in_a_table(alone, kind):
    alone((lambda moves: [moves.redraws]) if kind == "redraw" else slides_of(kind))
    plan, terms = table_problem()
    draws, margins = run(plan, N_DRAW), np.array([[i in cells for cells in ROWS + COLUMNS] for i in range(4)])
    keep = (lambda states: (states @ margins == draws["y"][0] @ margins).all(axis=1)) if kind == "cycle" else None
    assert_agree(draws, enumerate_posterior([range(12)] * 4, terms, keep))


def test_swaps_alone(alone):
    alone(slides_of("swap"))
    plan, terms = table_problem()
    draws = run(plan, N_DRAW)
    assert_agree(draws, enumerate_posterior([range(12)] * 4, terms, lambda x: x.sum(axis=1) == draws["y"][0].sum()))


def register_problem(kind):
    """Two larger counts with a register and a total, and a free spread in the system too."""
    weights, at = grid(mu=normal_axis(3.3, 0.3), sd=half_t_axis(0.3, 0.6))
    values = {"model/prior/(Intercept)": at["mu"], "model/prior/sd": at["sd"]}
    prior = Term(EACH, lambda j, n: tiny.poisson_system(n, at["mu"], at["sd"]), weights, values)
    model, data = (
        Model("y ~ Poisson(mean ~ 1)", intercept(3.3, 0.3), "prior_sd = HalfT(scale = 0.3, max = 0.6)"),
        [12, 30],
    )
    if kind == "LN2":
        data_model, source = log_normal(-1, True, "InvChiSq(df = 5, scale_sq = 0.05, max = 0.6)", data)
    else:
        data_model, source = coverage_model(kind, data, EACH)
    sources = [(data_model, data, REGIONS | YEAR), (Model("total ~ NormalFixed(mean = 1, sd = 20)"), [70], YEAR)]
    total = Term([[0, 1]], lambda j, n: stats.norm.pdf(70, n, 20))
    return plan_of(model, [25, 45], sources), enumerate_posterior([range(130)] * 2, [prior, source, total])


def seldom_sliding(chain):
    """Stretching cannot turn one cell against another, so a few slides are needed to get everywhere."""
    chain.moves.slides[0].state["every"][:] = 8


@pytest.mark.parametrize(
    "kind", ["Poisson", *(pytest.param(x, marks=pytest.mark.slow) for x in ("Binomial", "LN2", "Gamma"))]
)
@pytest.mark.parametrize("move", ["levels", "spreads"])
def test_moves_that_carry_the_counts(alone, move, kind):
    alone(lambda moves: [moves.slides[0], *(moves.levels if move == "levels" else [moves.spreads])])
    plan, answer = gamma_problem() if kind == "Gamma" else register_problem(kind)

    def prepare(chain):
        seldom_sliding(chain)
        assert chain.moves.spreads.state["steps"].any() and all(m.state["share"].any() for m in chain.moves.levels)

    assert_agree(with_shrinkage(run(plan, 5 * N_DRAW, prepare)), answer)


@pytest.mark.parametrize(
    ("prior", "totals"),
    [
        ("ExchFixed(sd = 0.25)", "year"),
        pytest.param("ExchFixed(sd = 0.25)", "region", marks=pytest.mark.slow),
        pytest.param("DLM", "year", marks=pytest.mark.slow),
    ],
)
def test_level_moves_of_a_main_effect(alone, prior, totals):
    """Totals by year keep the years' effects independent, and totals by region tie them."""
    alone(lambda moves: [moves.slides[0], *moves.levels])
    years, data = {"year": [2020, 2021]}, [3, 9, 5, 7]
    if prior == "DLM":
        prior = "DLM(level = Level(scale = 0.3), trend = NULL, damp = NULL, error = Error(scale = 0.1))"
        common, own = 100, 0.3**2 / 2 + 0.1**2
    else:
        common, own = 0.3**2, 0.25**2

    def by_year(mean, common, own, probability):
        axis = np.linspace(mean - 2, mean + 2, 33), np.ones(33)
        at = np.column_stack(list(grid(first=axis, second=axis)[1].values()))
        weights = stats.multivariate_normal.pdf(at, [mean] * 2, common + own * np.eye(2))
        return Term([[0], [1], [2], [3]], lambda j, n: probability(j, n, at[:, j % 2]), weights)

    model = Model("y ~ Poisson(mean ~ year)", intercept(1.8, 0.3), "year ~ ExchFixed(sd = 0.25)", prior_sd=0.1)
    sources = [
        (Model("x ~ Poisson(mean ~ year)", intercept(0, 0.3), f"year ~ {prior}", prior_sd=0.1), data, REGIONS | years),
        (Model("total ~ NormalFixed(mean = 1, sd = 3)"), [11, 15], years if totals == "year" else REGIONS),
    ]
    terms = [
        by_year(1.8, 0.3**2, 0.25**2, lambda j, n, mu: tiny.poisson_system(n, mu, 0.1)),
        by_year(0, common, own, lambda j, n, mu: tiny.poisson_source(data[j], n, mu, 0.1)),
        Term(COLUMNS if totals == "year" else ROWS, lambda j, n: stats.norm.pdf([11, 15][j], n, 3)),
    ]
    plan = plan_of(model, [4, 8, 6, 7], sources, REGIONS | years)
    assert_agree(run(plan, 3 * N_DRAW, seldom_sliding), enumerate_posterior([range(21)] * 4, terms))
