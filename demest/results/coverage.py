"""The coverage of a data set: its counts over the true counts that they measure."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dembase import Counts, DemographicError, Values
from dembase.checks import as_list
from dembase.dimension import Dimension
from dembase.plots import canvas
from demest.checking.cell_plots import Margin, Select, checked_selection, plot_array, selected, selection_title
from demest.results.rows import Computed, Rows, labelled, rows_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from scipy.sparse import csr_array


def summed_draws(stored: Rows, sums: csr_array, shape: Sequence[int]) -> Rows:
    """Draws of `sums` times the true counts, in the shape of a data set."""

    def totals(rows: slice) -> np.ndarray:
        return (sums @ stored[rows].reshape(-1, sums.shape[1]).T).T.reshape(-1, *shape)

    return Computed(totals, (len(stored), *shape), sums.shape[1])


def fetch_coverage(fit: Any, dataset: str) -> Values:
    """Draws of a data set divided by the true counts that it measures. It is NaN where those are 0."""
    data, truth = fit._measured(dataset)
    return _ratio(data, truth)


def plot_coverage(fit: Any, dataset: str, *, select: Select = None, margin: Margin = None, **options: Any) -> Figure:
    """A data set's coverage with its intervals, beside that of all panels together, so that anomalies stand out.

    select  Labels to show, as for `subarray`: {"region": ["North", "East"]}.
    margin  The dimensions to keep; by default age (or else time) and the longest other one that is not time or sex.

    A place that departs from the rest may have a fault in this source, or in one that the fit trusts more. Other
    options are those of `Values.plot`.
    """
    data, truth = fit._measured(dataset)
    missing, select = np.isnan(data.to_numpy()), checked_selection(select)
    seen = Computed(lambda rows: np.where(missing, 0, truth[rows]), truth.shape)
    whole = (
        Counts._build(np.where(missing, 0, data.to_numpy()), data.dimensions),
        labelled(Counts, seen, data.dimensions),
    )
    layout = selected(whole[0], select).dimensions
    names = _default_margin(layout) if margin is None else as_list(margin)
    if not names:
        raise DemographicError("`margin` must name at least one dimension.")
    shown = _pooled(whole, select, names)
    kept = shown.dimensions[:-1]
    along = canvas.find_dimension(options.get("along") or _default_margin(kept)[0], kept, "along").name
    defaults: dict[str, Any] = {"along": along, "value_label": "Coverage"}
    defaults["title"] = "; ".join(filter(None, [dataset, selection_title(data.dimensions, select, shown.dims)]))
    if places := [d.name for d in kept if d.name != along and d.dimtype != "sex"]:
        rest = {name: labels for name, labels in select.items() if name not in places}
        overall = _pooled(whole, rest, [d.name for d in kept if d.name not in places]).to_numpy()
        middle = np.expand_dims(np.median(overall, axis=-1), [i for i, d in enumerate(kept) if d.name in places])
        defaults["overlay"] = Values._build(np.broadcast_to(middle, shown.shape[:-1]), kept)
        defaults |= {"overlay_label": f"Every {' and '.join(places)} together"}
        if "color" not in options:
            defaults["panels"] = places
    return plot_array(
        shown, defaults | options, "Choose fewer labels with `select`, or fewer dimensions with `margin`."
    )


def _default_margin(layout: Sequence[Dimension]) -> list[str]:
    rank = {"age": 2, "time": 1}
    along = max(layout, key=lambda d: (len(d) > 1, rank.get(d.dimtype, 0), len(d)))
    others = [d for d in layout if d is not along and d.dimtype not in ("time", "sex", "triangle")]
    return [along.name, *([max(others, key=len).name] if others else [])]


def _pooled(arrays: Sequence[Counts], select: Any, margin: list[str]) -> Values:
    data, truth = (selected(x, select).collapse_dimension(margin=margin) for x in arrays)
    return _ratio(data, rows_of(truth))


def _ratio(data: Counts, truth: Rows) -> Values:
    def coverage(rows: slice) -> np.ndarray:
        totals = truth[rows]
        return data.to_numpy() / np.where(totals == 0, np.nan, totals)

    return labelled(Values, Computed(coverage, truth.shape), data.dimensions)
