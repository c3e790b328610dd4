"""The summary of a fit: whether it has converged, and what to do if not."""

from __future__ import annotations

import html
import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from demest.run.settings import Run

MAX_RHAT, MIN_ESS = 1.02, 200


class Summary:
    """Split R-hat and bulk effective sample sizes for every scale, and for a spread of cells, counts and effects."""

    def __init__(self, table: pd.DataFrame, description: Sequence[str], run: Run) -> None:
        self._table, self._description = table, description
        self._n_draw, self._n_thin, self._complete = run.n_draw, run.n_thin, not run.n_left

    @property
    def converged(self) -> bool:
        """Whether the run is complete, with R-hat at most 1.02 and at least 200 effective draws for each parameter.

        Quantities that are fixed are left out, as are counts that keep one value in at least 95% of draws.
        """
        return self._complete and self._failures().empty

    def to_frame(self) -> pd.DataFrame:
        """A row for each `parameter` that is judged, with `ess`, `rhat`, `median` and a 95% `lower` and `upper`."""
        return self._judged().drop(columns=["group", "rarely_moves"]).reset_index(drop=True)

    def __repr__(self) -> str:
        table = self._overview()
        width = max(map(len, [*table.index, ""]))
        body = table.rename(index=lambda name: name.ljust(width)).to_string() if len(table) else ""
        return "\n\n".join(filter(None, ["\n".join(self._description), body, "\n".join(self._verdict())]))

    def _repr_html_(self) -> str:
        description = html.escape("\n".join(self._description))
        verdict = html.escape(" ".join(self._verdict()))
        return f"<div><pre>{description}</pre>{self._overview().to_html(escape=True)}<p>{verdict}</p></div>"

    def _judged(self) -> pd.DataFrame:
        return self._table[~self._table["rarely_moves"]]

    def _failures(self) -> pd.DataFrame:
        table = self._judged()
        return table[~((table["rhat"] <= MAX_RHAT) & (table["ess"] >= MIN_ESS))]

    def _overview(self) -> pd.DataFrame:
        """A row for each single number and each coefficient, and the worst diagnostics of each larger variable."""
        lines = {}
        for group, part in self._judged().groupby("group", sort=False):
            single = part["parameter"].iloc[0] == group or str(group).endswith("/coef")
            for name, rows in part.groupby("parameter", sort=False) if single else [(group, part)]:
                alone = single and len(rows) == 1
                estimates = [f"{rows[key].iloc[0]:.3g}" if alone else "" for key in ("median", "lower", "upper")]
                ess, rhat = rows["ess"].min(skipna=False), rows["rhat"].max(skipna=False)
                lines[str(name) if alone else f"{name} (worst of {len(rows)})"] = [
                    *estimates,
                    f"{ess:,.0f}",
                    f"{rhat:.3f}",
                ]
        return pd.DataFrame(list(lines.values()), list(lines), ["median", "2.5%", "97.5%", "ess", "rhat"])

    def _verdict(self) -> list[str]:
        table, n_rare = self._judged(), int(self._table["rarely_moves"].sum())
        notes = [f"Counts that rarely move are not judged: {n_rare} of those looked at."] if n_rare else []
        if not self.converged:
            return [*self._shortfall(), *notes]
        if table.empty:
            return ["Converged: nothing that was looked at varies enough to be judged.", *notes]
        worst = f"R-hat is at most {table['rhat'].max():.3f}, with at least {table['ess'].min():,.0f} effective draws"
        return [f"Converged: {worst}, over {len(table)} parameters.", *notes]

    def _shortfall(self) -> list[str]:
        """What is wrong, and then what to do."""
        if not self._complete:
            return [
                f"The run is incomplete: it stopped after {self._n_draw:,} draws of each chain.",
                "Finish it with fit = fit.continue_estimation().",
            ]
        failures = self._failures()
        heading = (
            f"The fit has not converged: {len(failures)} of {len(self._judged())} parameters have "
            f"R-hat above {MAX_RHAT} or fewer than {MIN_ESS} effective draws."
        )
        worst = failures.sort_values("ess", na_position="first").iloc[0]
        if np.isnan(worst["ess"]):
            if self._n_draw < MIN_ESS:
                return [heading, "There are too few draws to judge. Use fit = fit.continue_estimation(n_sim=1000)."]
            fact = f"The draws of {worst['parameter']} never move, or are not finite."
            return [heading, fact, "Check that its prior suits the scale of the data."]
        # R-hat - 1 falls, and the effective sample size grows, about in proportion to the length of the run.
        factor = max(2 * MIN_ESS / worst["ess"], 2 * (failures["rhat"].max() - 1) / (MAX_RHAT - 1), 2)
        more = 100 * self._n_thin * math.ceil(self._n_draw * (min(factor, 20) - 1) / 100)
        lines = [
            heading,
            f"The worst is {worst['parameter']}, with R-hat {worst['rhat']:.3f} and ESS {worst['ess']:,.0f}.",
            f"Draw more with fit = fit.continue_estimation(n_sim={more}).",
        ]
        if failures["rhat"].max() > 1.1:
            lines.append("If the chains still disagree, raise n_burnin and n_thin, or simplify the model there.")
        return lines
