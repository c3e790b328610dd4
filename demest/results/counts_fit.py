"""The results of estimating true counts."""

from __future__ import annotations

from typing import Any

from demest.results.fit import Fit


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
