"""The results of estimating true counts."""

from __future__ import annotations

from typing import Any

from dembase import Counts
from dembase.checks import check_choice
from dembase.errors import warn
from demest.plan.matching import summing
from demest.results import coverage
from demest.results.fit import Fit
from demest.results.rows import Rows
from demest.spec import LN2

# A standard deviation on the log scale below this has not come from noise in counts.
_COLLAPSED = 1e-7


class CountsFit(Fit):
    """Draws of true counts, which are `fetch("y")`, and of the models behind them and behind each data set."""

    _kind = "counts"

    @classmethod
    def _inputs(cls, plan: Any) -> dict[str, Any]:
        models = [source.model for source in plan.sources.values()]
        sources = {"data_models": models, "datasets": plan.datasets, "concordances": plan.concordances}
        return {"model": plan.model, "y": plan.y, "exposure": plan.exposure, **sources}

    @classmethod
    def _plan_from(cls, **inputs: Any) -> Any:
        from demest.plan.counts import plan_counts

        return plan_counts(**inputs)

    fetch_coverage = coverage.fetch_coverage
    plot_coverage = coverage.plot_coverage

    def _measured(self, dataset: str) -> tuple[Counts, Rows]:
        """A data set, and draws of the true counts in its cells."""
        check_choice("dataset", dataset, self._plan.sources)
        self._require_draws()
        source = self._plan.sources[dataset]
        sums = summing(source.index, source.data.size)
        return source.dataset, coverage.summed_draws(self._stored(("y",)), sums, source.dataset.shape)

    def _description(self) -> list[str]:
        models = [line for source in self._plan.sources.values() for line in repr(source.model).splitlines()]
        return [*super()._description(), "  Data models:", *(f"    {line}" for line in models)]

    def _warn_unless_converged(self) -> None:
        super()._warn_unless_converged()
        for name, source in self._plan.sources.items():
            sd = self._draws.get(("data_models", name, "likelihood", "sd"))
            if isinstance(source.model.likelihood, LN2) and sd is not None and (sd[:] < _COLLAPSED).any():
                warn(
                    f"The `sd` of the LN2 model of `{name}` has collapsed to 0, so the fit copies those data and its "
                    "intervals are too narrow. Small counts allow that under HalfT. Fix `sd`, or use InvChiSq."
                )
