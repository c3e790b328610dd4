"""The data and the model as they stood at an origin, with nothing that tells of later periods."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from dembase import DemographicArray, DemographicError
from dembase.align import cell_map
from dembase.dimension import Dimension
from demest.spec import Model


def between(x: DemographicArray, along: str, positions: Iterable[int]) -> Any:
    """The cells at these positions of one dimension, without any subtotals."""
    axis, kept = x._axis(along), list(positions)
    layout = [dimension.take(kept) if i == axis else dimension for i, dimension in enumerate(x.dimensions)]
    return x._build(x.to_numpy().take(kept, axis), layout)


def y_until(y: Any, time: Dimension, last: int) -> Any:
    """`y` up to a position of time, with the subtotals that lie wholly within that."""
    earlier = between(y, time.name, range(last + 1))
    for totals, concordances in y._subtotals or ():
        if time.name not in totals.dims:
            continue
        owner = cell_map(y.dimensions, totals.dimensions, concordances)
        later = owner.take(range(last + 1, len(time)), y._axis(time.name))
        periods = np.unravel_index(later[later >= 0], totals.shape)[totals._axis(time.name)]
        known = between(totals, time.name, range(periods.min(initial=len(totals.labels(time.name)))))
        if not np.isnan(known.to_numpy()).all():
            earlier = earlier.attach_subtotals(known, concordances=concordances)
    return earlier


def model_until(model: Model, time: Dimension, last: int) -> Model:
    """The model with only those of its benchmarks that end by a position of time."""
    benchmark = model.aggregate
    if benchmark is None:
        return model
    if not isinstance(benchmark.value, DemographicArray) or time.name not in benchmark.value.dims:
        raise DemographicError(
            f"The benchmark spans all of `{time.name}`, so it would tell the fit about the held-out periods.",
            f"Give benchmarks by `{time.name}`, or leave them out of the backtest.",
        )
    kept = np.flatnonzero(benchmark.value._dimension(time.name).ends <= time.ends[last] + 1e-6)
    earlier = copy.copy(model)
    vars(earlier)["aggregate"] = (
        replace(benchmark, value=between(benchmark.value, time.name, kept)) if kept.size else None
    )
    return earlier
