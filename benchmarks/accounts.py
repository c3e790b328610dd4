"""How fast demographic accounts converge.

    python benchmarks/accounts.py greenland greenland-regions new-zealand paper moves scaling [--data FOLDER]

greenland, greenland-regions, new-zealand  Real accounts, which need --data. They run with default settings.
paper    A simulated account shaped like that of Bryant and Graham (2013), with how often its intervals hold the truth.
moves    Effective draws for each CPU second on Greenland, beside the sampler restricted to the papers' one move.
scaling  The cost of an iteration as the simulated account gains regions.

All times are CPU seconds, and include planning and burn-in. The longest case takes about half an hour. If it has not
converged by then, it is continued by 200 iterations at a time.
"""

import argparse
import time
from pathlib import Path
from typing import Any

import numpy as np
from account_cases import greenland, new_zealand
from account_simulation import paper

from dembase import Movements
from demest.account.fit import AccountFit
from demest.account.plan import AccountPlan, Problem
from demest.results.convergence import rhat_and_ess
from demest.run.rounds import Means
from demest.run.runner import continue_fit, run_plan

CASES = ("greenland", "greenland-regions", "new-zealand", "paper", "moves", "scaling")
N_CELL = 500
MORE = 200


def estimate(label: str, arguments: dict[str, Any], settings: dict[str, Any], n_more: int = 0) -> AccountFit:
    """Fit an account, and print its cost and its diagnostics. Until it converges, go on up to `n_more` times."""
    began = time.process_time()
    fit = run_plan(AccountPlan(Problem(**arguments)), AccountFit, seed=1, quiet=True, **settings)
    report_diagnostics(label, fit, time.process_time() - began)
    for _ in range(n_more):
        if not fit.summary().converged:
            fit = continue_fit(fit, MORE, None, Means(settings.get("n_core"), None, None), quiet=True)
            report_diagnostics(f"{label}, continued", fit, time.process_time() - began)
    return fit


def report_diagnostics(label: str, fit: AccountFit, seconds: float) -> None:
    summary = fit.summary()
    table = summary.to_frame().sort_values("ess")
    print(f"\n{label}: {seconds:,.0f} CPU seconds, {fit.n_iteration:,} draws, converged: {summary.converged}")
    print(f"  Every draw balances: {fit.account.is_consistent()}")
    is_count = table["parameter"].str.startswith("account/")
    for name, part in {"counts": table[is_count], "parameters": table[~is_count]}.items():
        worst, failing = part.iloc[0], ((part["rhat"] > 1.02) | (part["ess"] < 200)).sum()
        print(
            f"  Diagnosed {name}: {failing} of {len(part)} fall short; R-hat up to {part['rhat'].max():.3f}; "
            f"least ESS {worst['ess']:,.0f} ({worst['ess'] / seconds:.3g} a second), of {worst['parameter']}"
        )
    for name in fit.account:
        if (ess := cell_ess(fit, name)).size:
            least, low, median = np.quantile(ess, [0, 0.05, 0.5]) / seconds
            print(f"  ESS a second, {name}: median {median:.3g}, 5% {low:.3g}, least {least:.3g} ({ess.size} cells)")


def cell_ess(fit: AccountFit, name: str) -> np.ndarray:
    """Effective sample sizes for a random sample of a series' cells, but for those that rarely move."""
    draws = fit.account[name].to_numpy().reshape(-1, fit.n_iteration)
    draws = draws[np.random.default_rng(0).permutation(len(draws))[:N_CELL]]
    draws = draws[(draws != np.median(draws, axis=1, keepdims=True)).mean(axis=1) > 0.05]
    return rhat_and_ess(draws.reshape(len(draws), fit.n_chain, fit.n_iteration // fit.n_chain))[1]


def report_totals(fit: AccountFit, names: list[str]) -> None:
    for name in names:
        totals = fit.account[name].to_numpy().reshape(-1, fit.n_iteration).sum(axis=0)
        print(f"  Total {name}: {totals.mean():,.0f} ± {totals.std():,.0f}")


def report_intervals(fit: AccountFit, truth: Movements) -> None:
    for name in truth:
        lower, upper = np.quantile(fit.account[name].to_numpy(), [0.025, 0.975], axis=-1, method="inverted_cdf")
        true = truth[name].transpose(*fit.account[name].dims[:-1]).to_numpy()
        print(f"  95% intervals of {name} hold {np.mean((lower <= true) & (true <= upper)):.1%} of the truth")
        if name == "population":
            widths = np.median((upper - lower).reshape(-1, true.shape[-1]), axis=0)
            years = zip(truth.population.labels("time"), widths, strict=True)
            print("    Median width:", ", ".join(f"{year} {width:.0f}" for year, width in years))


def report_scaling(regions: tuple[int, ...] = (2, 4, 8, 16), n: int = 5) -> None:
    print("\nRegions  Counts  CPU ms an iteration  Microseconds a count")
    for n_region in regions:
        plan = AccountPlan(Problem(**paper(n_region, oldest=30)[0]))
        chain = plan.chain(np.random.SeedSequence(1))
        chain.burn(2 * n, 2 * n)
        began = time.process_time()
        chain.skip(n)
        each, size = (time.process_time() - began) / n, plan.network.n_shown
        print(f"{n_region:7}  {size:6,}  {1e3 * each:19,.0f}  {1e6 * each / size:20.1f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="+", choices=CASES)
    parser.add_argument("--data", type=Path, default=Path(__file__).parents[2] / "shared" / "data")
    parser.add_argument("--regions", type=int, default=6, help="of the simulated account")
    parser.add_argument("--oldest", type=int, default=90, help="the open age group of the simulated account")
    for name in ("n_burnin", "n_sim", "n_chain", "n_thin", "n_core"):
        parser.add_argument(f"--{name.replace('_', '-')}", type=int)
    options = parser.parse_args()
    settings = {name: value for name, value in vars(options).items() if name.startswith("n_") and value is not None}
    for case in options.cases:
        if case not in ("paper", "scaling") and not options.data.is_dir():
            print(f"\n{case}: skipped, as there is no folder {options.data}")
        elif case in ("greenland", "greenland-regions"):
            fit = estimate(case, greenland(options.data, by_region=case != "greenland"), settings)
            report_totals(fit, ["immigration", "emigration"])
        elif case == "new-zealand":
            report_totals(estimate(case, new_zealand(options.data), settings), ["arrivals", "departures"])
        elif case == "paper":
            arguments, truth = paper(options.regions, options.oldest)
            report_intervals(estimate(case, arguments, settings, n_more=3), truth)
        elif case == "moves":
            estimate("All moves", greenland(options.data), settings)
            estimate("The papers' move alone", greenland(options.data) | {"moves": ["carry"]}, settings)
        else:
            report_scaling()


if __name__ == "__main__":
    main()
