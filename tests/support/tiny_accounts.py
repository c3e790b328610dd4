"""Accounts small enough to enumerate, and their posterior distributions worked out without the sampler's network.

Randomly rounded data keep each count within a few values, so the enumeration is complete. Identities and exposures
come from dembase, and densities from SciPy.
"""

from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np
from scipy import special, stats

from dembase import Counts, Movements
from dembase.accounts import ledger
from dembase.dimension import Dimension
from demest import Model
from demest.account.plan import Problem

AGES, SEXES = ["0", "1+"], ["Female", "Male"]
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(30)
# The prior makes 2 / (2 + shape) uniform.
SHAPES = 2 / ((np.arange(40) + 0.5) / 40) - 2


def counts(value, **coords):
    return Counts(np.broadcast_to(np.asarray(value, dtype=float), [len(c) for c in coords.values()]), coords)


@dataclass
class Tiny:
    """`rates` are fixed, but for a cell noise of `noise`. `extra` has (model, data, log likelihood of the series)."""

    account: Movements
    rates: dict
    exact: tuple = ()
    extra: list = field(default_factory=list)
    noise: float = 0
    gamma: bool = False  # whether the cells have gamma variation of unknown shape
    plain: tuple = ()  # series without exposure
    options: dict = field(default_factory=dict)
    unseen: dict = field(default_factory=dict)  # series without data, and for each cell all values of any chance

    def values(self, name):
        """The values that each cell of a series can take."""
        cells = self.account[name].to_numpy().ravel()
        if name in self.exact or (name == "population" and not self.options.get("update_initial_popn", True)):
            return [[cell] for cell in cells]
        if name in self.unseen:
            return self.unseen[name]
        if self.account._forms[name].signed:
            return [range(-4, 5)] * cells.size
        return [range(max(0, 3 * round(cell / 3) - 2), 3 * round(cell / 3) + 3) for cell in cells]

    def problem(self, **options):
        account, system, data, datasets = self.account, [], [], {}
        for name, rate in self.rates.items():
            signed = name in account._forms and account._forms[name].signed
            law = "Normal(mean ~ 1, sd = 0.6)" if signed else "Poisson(mean ~ 1)"
            law = "Poisson(mean ~ 1, use_expose = FALSE)" if name in self.plain else law
            prior = f"(Intercept) ~ ExchFixed(mean = {rate if signed else np.log(rate)}, sd = 1e-6)"
            if self.gamma:
                system.append(Model(f"{name} ~ {law[:-1]}, variation = Gamma(median = 2))", prior))
            else:
                system.append(Model(f"{name} ~ {law}", prior, prior_sd=0 if signed else self.noise))
        for name in account:
            x = (
                account[name]
                if name != "population"
                else account[name].subarray(time=[account[name].labels("time")[0]])
            )
            if name in self.exact or not (account._forms[name].signed or name in self.unseen):
                law = "Exact()" if name in self.exact else "Round3()"
                data.append(Model(f"seen_{name} ~ {law}", series=name))
                datasets[f"seen_{name}"] = x if name in self.exact else 3 * np.rint(x / 3)
        for model, dataset, _ in self.extra:
            data.append(model)
            datasets[model.name] = dataset
        return Problem(account, system, data, datasets, **self.options, **options)

    def enumerate(self):
        """Every consistent account, as draws, and its probability."""
        account, grid = self.account, self.account._grid
        first = grid.population.to_plain(
            np.arange(account.population.to_numpy().size).reshape(account.population.shape)
        )
        choices = {name: self.values(name) for name in account}
        choices["population"] = [choices["population"][cell] for cell in first[0].ravel()]
        table = np.array(list(product(*(cell for cells in choices.values() for cell in cells))), dtype=float).T
        cells = dict(zip(choices, np.split(table, np.cumsum([len(c) for c in choices.values()])[:-1]), strict=True))
        plain = {
            name: account._forms[name].to_plain(cells[name].reshape(*account[name].shape, -1))
            for name in account.components
        }
        flows = [account._forms[name].flow(values) for name, values in plain.items()]
        change = ledger.changes(flows, (*grid.shape, table.shape[1]))
        population = ledger.run_forward(cells["population"].reshape(*grid.shape[2:], -1), change)
        passage = ledger.passage(population[:-1], change)
        valid = np.all(
            [(x >= 0).reshape(-1, table.shape[1]).all(axis=0) for x in (passage.upper, passage.lower)], axis=0
        )
        for flow in flows:
            if flow.channels.pool is not None:
                valid &= np.equal(*flow.pool_totals()).reshape(-1, table.shape[1]).all(axis=0)
        draws = Dimension.iterations(int(valid.sum()))
        plain = {"population": population[:, None], **plain}
        series = {name: account._forms[name].to_counts(values[..., valid], draws) for name, values in plain.items()}
        every = Movements._build(grid, account._forms, series)
        assert every.is_consistent()
        density = self.log_density(every)
        possible = density > -np.inf
        weights = np.exp(density[possible] - density.max())
        return {name: every[name].to_numpy()[..., possible] for name in every}, weights / weights.sum()

    def log_density(self, every):
        parts = []
        for name, rate in self.rates.items():
            whole = "internal" if name.startswith("internal_") else name
            side = {"direction": name.removeprefix("internal_").capitalize()} if whole != name else {}
            x = every[whole].subarray(**side) if side else every[whole]
            if name == "population" and not self.options.get("use_prior_popn", True):
                x = x.subarray(time=x.labels("time")[0])
            if every._forms[whole].signed:
                parts.append(stats.norm.logpdf(x.to_numpy(), rate, 0.6))
                continue
            mean = rate
            if name != "population" and name not in self.plain:
                exposure = every.exposure(whole).subarray(**side) if side else every.exposure(whole)
                mean = rate * np.maximum(exposure.to_numpy(), every._grid.step / 12)
            if name == "internal_in" and self.options.get("share_pool"):
                ins = x.to_numpy()[:, 0]
                parts.append(np.log(gamma_shares(ins) if self.gamma else self.normal_shares(ins, mean[:, 0])))
                continue
            if self.gamma:
                masses = (stats.nbinom.pmf(x.to_numpy(), shape, shape / (shape + mean)) for shape in SHAPES)
                parts.append(np.log(sum(mass.reshape(-1, mass.shape[-1]).prod(axis=0) for mass in masses)))
                continue
            nodes, weights = (NODES, WEIGHTS) if self.noise else ([0], [1])
            masses = (
                w * stats.poisson.pmf(x.to_numpy(), mean * np.exp(self.noise * z))
                for z, w in zip(nodes, weights, strict=True)
            )
            parts.append(np.log(sum(masses)))
        problem = self.problem()
        with np.errstate(divide="ignore"):
            for model in problem.data_models:
                if model.name.startswith("seen_"):
                    data, x = problem.datasets[model.name], every[model.series]
                    gap = np.abs(x.subarray(time=list(data.labels("time"))).to_numpy() - data.to_numpy()[..., None])
                    parts.append(np.log(np.maximum(3 - gap, 0)))
            parts += [likelihood(every[model.series].to_numpy()) for model, _, likelihood in self.extra]
        return sum(part.reshape(-1, part.shape[-1]).sum(axis=0) for part in parts)

    def normal_shares(self, ins, mean):
        """The multinomial chance of one pool's ins, averaged over the variation of the regions' rates."""
        kinds, kind = np.unique(np.vstack([ins, mean]), axis=1, return_inverse=True)
        ins, mean = np.split(kinds, 2)
        nodes, weights = np.polynomial.hermite_e.hermegauss(12 if self.noise else 1)
        total = 0
        for at in map(list, product(range(len(nodes)), repeat=len(ins))):
            expected = mean * np.exp(self.noise * nodes[at, None])
            total += weights[at].prod() * ((expected / expected.sum(axis=0)) ** ins).prod(axis=0)
        return (total * special.factorial(ins.sum(axis=0)) / special.factorial(ins).prod(axis=0))[kind.ravel()]


def gamma_shares(ins):
    """The same for regions of one mean, with gamma variation."""
    ins = ins.T.astype(int)
    n = ins.sum(axis=1)
    chances = sum(stats.dirichlet_multinomial.pmf(ins[n > 0], np.full(3, shape), n[n > 0]) for shape in SHAPES)
    result = np.ones(len(n))
    result[n > 0] = chances / len(SHAPES)
    return result


def measured(series, data, total, sd=0.7):
    """A further data set, which is exact if `sd` is 0. `total` adds up draws of the series into its layout."""
    law = f"NormalFixed(mean = 1, sd = {sd})" if sd else "Exact()"

    def likelihood(x):
        gap = total(x) - data.to_numpy()[..., None]
        return stats.norm.logpdf(gap, 0, sd) if sd else np.log(1.0 * (gap == 0))

    return Model(f"more_{series} ~ {law}", series=series), data, likelihood


def without_age(**options):
    flow = counts(0, time=[2001, 2002])
    account = Movements(counts(3, time=range(2000, 2003)), flow, entries={"arrivals": flow}, exits={"deaths": flow})
    census = measured("population", counts(2, time=[2001]), lambda x: x[1:2])
    rates = {"population": 2.5, "births": 0.2, "arrivals": 0.8, "deaths": 0.5}
    return Tiny(account, rates, extra=[census], plain=("arrivals",), **options)


def by_triangle(exact_totals=False):
    flow = counts(0, age=AGES, triangle=["Lower", "Upper"], time=[2001])
    account = Movements(counts(0, age=AGES, time=[2000, 2001]), entries={"arrivals": flow}, exits={"deaths": flow})
    deaths = measured(
        "deaths", counts([[1], [2]], age=AGES, time=[2001]), lambda x: x.sum(axis=1), 0.7 * (not exact_totals)
    )
    census = measured("population", counts(3, time=[2001]), lambda x: x[:, 1:].sum(axis=0))
    return Tiny(account, {"population": 1.5, "arrivals": 1.5, "deaths": 0.9}, extra=[deaths, census])


def by_age_at_end():
    flow = counts(0, age=AGES, time=[2001, 2002])
    population = counts(0, age=AGES, time=[2000, 2001, 2002])
    account = Movements(population, entries={"arrivals": flow}, exits={"deaths": flow}, age_at="end")
    # Those aged 1+ at the end of 2002 were of either age a year before.
    moves = counts([[1], [2]], age=AGES, time=["2001-2002"])
    cohorts = measured("arrivals", moves, lambda x: np.stack([x[0, 1], x.sum(axis=(0, 1)) - x[0, 1]])[:, None])
    return Tiny(account, {"population": 1.5, "arrivals": 0.7, "deaths": 0.4}, extra=[cohorts], plain=("arrivals",))


def with_births():
    ages, flows = ["0-24", "25+"], {"triangle": ["Lower", "Upper"], "sex": SEXES, "time": ["2001-2025"]}
    population = counts(1, age=ages, sex=SEXES, time=[2000, 2025])
    account = Movements(population, counts(0, age=ages[1:], **flows), exits={"deaths": counts(0, age=ages, **flows)})
    return Tiny(account, {"population": 1.5, "births": 0.05, "deaths": 0.01}, exact=("deaths",))


def with_regions(form, n_periods=1):
    regions, times = ["North", "South", "West"][: 4 - n_periods], range(2001, 2001 + n_periods)
    shapes = {
        "orig_dest": counts(0, region_orig=regions[:2], region_dest=regions[:2], time=times),
        "pool": counts(0, region=regions, time=times, direction=["Out", "In"]),
        "net": counts(0, region=regions, time=times),
    }
    regions = regions[:2] if form == "orig_dest" else regions
    sizes = np.array([2, 1, 2])[: len(regions), None]
    population = counts(sizes, region=regions, time=[2000, *times])
    flow = counts(0, region=regions, time=times)
    account = Movements(population, internal=shapes[form], exits={"deaths": flow})
    census = counts([[0], [2], [1]][: len(regions)], region=regions, time=[times[-1]])
    return Tiny(
        account,
        {"population": 1.5, "internal": 0.3 if form == "net" else 0.6, "deaths": 0.4},
        extra=[measured("population", census, lambda x: x[:, -1:], 1.0)],
        exact=("deaths",) * (n_periods > 1),
        options={"update_initial_popn": form == "orig_dest" and n_periods == 1},
    )


def pool_in_halves():
    tiny = with_regions("pool")
    tiny.rates = {"population": 1.5, "internal_in": 1.2, "internal_out": 0.3, "deaths": 0.4}
    tiny.plain = ("internal_in",)
    return tiny


def shared_pool(**options):
    tiny = with_regions("pool")
    rates = {"population": 1.5, "internal_in": 1, "internal_out": 0.6, "deaths": 0.4}
    return replace(tiny, rates=rates, options=tiny.options | {"share_pool": True}, **options)


def three_regions_by_origin():
    regions = ["North", "South", "West"]
    moves = counts(0, region_orig=regions, region_dest=regions, time=[2001])
    account = Movements(counts([[2], [1], [0]], region=regions, time=[2000, 2001]), internal=moves)
    return Tiny(account, {"population": 1.5, "internal": 0.4}, options={"update_initial_popn": False})


def pool_with_exact_totals():
    regions = ["North", "South"]
    moves = counts(0, region=regions, time=[2001, 2002], direction=["Out", "In"])
    account = Movements(counts(0, region=regions, time=[2000, 2001, 2002]), internal=moves)
    totals = counts([[2, 1], [1, 2]], region=regions, direction=["Out", "In"])
    return Tiny(
        account, {"population": 1.5, "internal": 0.6}, extra=[measured("internal", totals, lambda x: x.sum(axis=1), 0)]
    )


def with_net_flow():
    flow = counts(0, time=[2001, 2002])
    account = Movements(counts(3, time=[2000, 2001, 2002]), exits={"deaths": flow}, net={"migration": flow})
    return Tiny(account, {"population": 2.5, "deaths": 0.3, "migration": 0.4})


def unseen_moves(form, n_regions, n_periods, rate, values, **options):
    """Internal moves that only a census bears on, so that they glide. `rate` is the mean of each."""
    regions, times = ["North", "South", "West"][:n_regions], range(2001, 2001 + n_periods)
    if form == "orig_dest":
        moves = counts(rate // 1, region_orig=regions, region_dest=regions, time=times)
        stays = np.eye(n_regions, dtype=bool).repeat(n_periods)
        moves, values = moves * ~stays.reshape(moves.shape), [[0] if stay else values for stay in stays]
    else:
        moves = counts(rate // 1, region=regions, time=times, direction=["Out", "In"])
        values = [values] * moves.to_numpy().size
    size = 4 + 3 * int(rate)
    account = Movements(counts(size, region=regions, time=[2000, *times]), internal=moves)
    census = counts(size + np.array([[2], [-1], [0]])[:n_regions], region=regions, time=[times[-1]])
    census = measured("population", census, lambda x: x[:, -1:], 1.5)
    rates, shared = {"internal": rate / size}, options.pop("share_pool", False)
    if shared:
        rates = {"internal_in": 1, "internal_out": rate / size}
    options["options"] = {"update_initial_popn": False, "share_pool": shared}
    return Tiny(account, {"population": size, **rates}, extra=[census], unseen={"internal": values}, **options)


def pool_with_one_exact_flow():
    """The other flow of that region is rounded alone."""
    tiny = unseen_moves("pool", 2, 1, 40, range(10, 80))
    data = counts([[[40, np.nan]], [[np.nan] * 2]], region=["North", "South"], time=[2001], direction=["Out", "In"])
    tiny.unseen["internal"][0] = [40]
    tiny.extra.append((Model("one ~ Exact()", series="internal"), data, np.zeros_like))
    return tiny


def unseen_deaths(**entries):
    """`entries` has the mean of any other flow."""
    flow = counts(0, time=[2001, 2002])
    account = Movements(counts(6, time=range(2000, 2003)), entries=dict.fromkeys(entries, flow), exits={"deaths": flow})
    census = measured("population", counts(5, time=[2002]), lambda x: x[2:], 1.5)
    unseen = {name: [range(13)] * 2 for name in account.components}
    options = {"plain": tuple(entries), "options": {"update_initial_popn": False}, "unseen": unseen}
    return Tiny(account, {"population": 5.5, "deaths": 0.15, **entries}, extra=[census], noise=0.3, **options)


GLIDING = {
    "a lone flow": unseen_deaths,
    "an entry and an exit": lambda: unseen_deaths(arrivals=1.2),
    "pool": lambda: unseen_moves("pool", 3, 1, 0.8, range(8)),
    "pool, two periods": lambda: unseen_moves("pool", 2, 2, 0.35, range(5)),
    "pool with one exact flow": pool_with_one_exact_flow,
    "shared pool": lambda: unseen_moves("pool", 3, 1, 0.6, range(8), share_pool=True, noise=0.3),
    "origin-destination": lambda: unseen_moves("orig_dest", 3, 1, 0.8, range(8)),
}

CASES = {
    "without age": without_age,
    "cell noise": lambda: without_age(noise=0.6),
    "gamma variation": lambda: without_age(gamma=True),
    "no population prior": lambda: without_age(options={"use_prior_popn": False}),
    "triangles": by_triangle,
    "exact totals of triangles": lambda: by_triangle(exact_totals=True),
    "age at end": by_age_at_end,
    "births": with_births,
    "net flow": with_net_flow,
    "origin-destination": lambda: with_regions("orig_dest"),
    "origin-destination, three regions": three_regions_by_origin,
    "pool": lambda: with_regions("pool"),
    "pool, two periods": lambda: with_regions("pool", 2),
    "pool in halves": pool_in_halves,
    "shared pool": shared_pool,
    "shared pool, cell noise": lambda: shared_pool(noise=0.6),
    "shared pool, gamma variation": lambda: shared_pool(gamma=True, plain=("internal_in",)),
    "pool with exact totals": pool_with_exact_totals,
    "net internal": lambda: with_regions("net"),
    "net internal, two periods": lambda: with_regions("net", 2),
}
