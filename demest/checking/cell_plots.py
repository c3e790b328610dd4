"""Pictures of the cells: estimates, forecasts and replicate data, each against direct estimates."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from dembase import Counts, DemographicError, Values
from dembase.checks import Seed, as_list
from dembase.dimension import Dimension
from dembase.plots import canvas
from dembase.plots.estimates import positions
from demest.plan.hierarchy import structural_zeros
from demest.results.rows import rows_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Select = Mapping[str, Any] | None
Margin = str | Sequence[str] | None
_ROOMY = 24


def plot(results: Any, *, select: Select = None, margin: Margin = None, **options: Any) -> Figure:
    """The rates, probabilities or means with their intervals, and the direct estimates as points.

    select  Labels to show, as for `subarray`: {"region": ["North", "East"], "age": slice(0, 50)}.
    margin  The dimensions to keep. The others are averaged over, weighted by exposure or weights.

    A forecast is drawn as a fan, beside the data that it follows. Other options are those of `Values.plot`.
    """
    plan = results._plan
    fitted, horizon = getattr(plan, "fitted", plan), getattr(plan, "horizon", None)
    if ("model",) not in fitted.hierarchies:
        raise DemographicError("There is no single set of rates here.", "Use fetch(...).plot() on one of contents().")
    hierarchy = fitted.hierarchies["model",]
    view, size = _View(fitted, select, margin), _size(plan)
    theta = results._cell_parameter(hierarchy.outcome.name)
    if view.merges(theta) and size is None and _size(fitted) is not None:
        name = hierarchy.outcome.size_name
        raise DemographicError(f"`margin` needs the {name} of the new cells.", f"Pass `{name}` to predict().")
    shown = view.masked(view.average(theta, size), theta.dimensions[:-1])
    is_fan = _is_fan(shown, horizon, options.get("along"))
    defaults: dict[str, Any] = {"log": hierarchy.outcome.name == "rate" and (is_fan or _spans_a_decade(shown))}
    if horizon is None or is_fan or plan.options["include_estimates"]:
        defaults["overlay"] = _direct(results, fitted, view, horizon)
    if is_fan:
        defaults |= {"along": plan.horizon.name, "prob": (0.5, 0.8, 0.95), "share_scale": False}
        # Fans that overlap cannot be read, so each has its own panel if there is room.
        if math.prod(shown.shape[:-1]) <= _ROOMY * len(shown.labels(plan.horizon.name)) and "panels" not in options:
            defaults["color"] = False
    defaults["title"] = selection_title(theta.dimensions, view.select, shown.dims)
    figure = _draw(shown, view, defaults | options)
    if is_fan:
        _mark_origin(figure, horizon)
    return figure


def plot_replicates(
    fit: Any,
    *,
    select: Select = None,
    margin: Margin = None,
    n: int = 200,
    fresh_noise: bool = True,
    seed: Seed = None,
    **options: Any,
) -> Figure:
    """The direct estimates as points, over the range of those from `replicate_data`.

    Runs of points outside the bands show what the model misses. Choose a `margin` that the formula leaves out, such as
    ["age", "year"] to test for that interaction. Missing cells are left out of both. Other options are as in `plot`.
    """
    view, y = _View(fit._plan, select, margin), fit._plan.y
    replicates = fit.replicate_data(n, fresh_noise=fresh_noise, seed=seed)
    if _observed(fit) is None:
        raise DemographicError(
            "This fit has no single data set to compare with.", "Use one of the fits that were pooled."
        )
    shown, seen = (view.direct(x, _size(fit._plan), skip_missing=True) for x in (replicates, y))
    is_log = fit._plan.hierarchies["model",].outcome.name == "rate" and _spans_a_decade(shown)
    defaults = {"log": is_log, "overlay": seen, "overlay_label": "Observed", "prob": (0.5, 0.95)}
    defaults["title"] = selection_title(y.dimensions, view.select, shown.dims)
    figure = _draw(shown, view, defaults | options)
    for text in figure.legends[0].get_texts():
        text.set_text(text.get_text().replace("% interval", "% of replicates"))
    return figure


class _View:
    """The cells of a fit that are shown, and how they are merged."""

    def __init__(self, fitted: Any, select: Select, margin: Margin) -> None:
        self.select, self.margin = checked_selection(select), None if margin is None else as_list(margin)
        self._hierarchy = fitted.hierarchies["model",]
        name = self._hierarchy.outcome.name
        self._is_mean, self._is_count = name == "mean", name == "rate" and fitted.exposure is None
        self.label = "Count" if self._is_count else {"prob": "Probability"}.get(name, name.capitalize())

    def merges(self, x: Any) -> bool:
        """Whether any of the dimensions of x is summed over."""
        x = selected(x, self.select)
        return self.margin is not None and len(self.margin) < len(x.dims) - x._has_draws

    def total(self, x: Any) -> Any:
        """Selected and summed."""
        x = selected(Counts._build(x._data, x.dimensions), self.select)
        if self.margin == []:
            raise DemographicError("`margin` must name at least one dimension.")
        return x if self.margin is None else x.collapse_dimension(margin=self.margin)

    def average(self, theta: Values, size: Any) -> Any:
        """Selected and averaged, or summed if they are expected counts."""
        if self._is_count or not self.merges(theta):
            return self.total(theta)
        if size is None:
            size = Counts._build(np.ones(theta.shape[:-1]), theta.dimensions[:-1])
        weights = selected(Counts._build(size._data, size.dimensions), self.select)
        return selected(theta, self.select).collapse_dimension(margin=self.margin, weights=weights)

    def direct(self, y: Any, size: Any, *, skip_missing: bool = False) -> Values:
        """Direct estimates. One that merges a missing cell is missing, unless such cells are skipped."""
        layout, cells = y.dimensions[: len(y.dims) - y._has_draws], y.to_numpy()
        weight = np.ones([len(d) for d in layout]) if size is None else size.to_numpy()
        if (zeros := self._hierarchy.structural) is not None:
            cells = np.where(zeros[..., None] if y._has_draws else zeros, 0, cells)
        missing = np.isnan(cells[..., 0] if y._has_draws else cells)
        idle = (weight == 0) | (missing & skip_missing)
        weight, spread = np.where(idle, 0, weight), (..., *[None] * y._has_draws)
        cells = np.where(idle[spread], 0, cells * weight[spread] if self._is_mean else cells)
        top, bottom = (
            self.total(Counts._build(cells, y.dimensions)),
            self.total(Counts._build(weight, layout)).to_numpy(),
        )
        bottom = np.where(bottom > 0, 1.0 if self._is_count else bottom, np.nan)
        return self.masked(Values._build(top.to_numpy() / bottom[spread], top.dimensions), layout)

    def masked(self, shown: Any, layout: Sequence[Dimension]) -> Any:
        """Missing where it covers only structural zeros, among cells that had this layout."""
        if (zeros := structural_zeros(self._hierarchy.resolved, tuple(layout))) is None:
            return shown
        live = self.total(Counts._build(1.0 - zeros, layout))
        return shown * Values._build(np.where(live.to_numpy() > 0, 1, np.nan), live.dimensions)


def checked_selection(select: Select) -> dict[str, Any]:
    """The user's `select`, as keywords for `subarray`."""
    if select is not None and not (isinstance(select, Mapping) and all(isinstance(name, str) for name in select)):
        raise DemographicError("`select` must be a dict of labels by dimension.", 'Write select={"sex": "Female"}.')
    return dict(select or {})


def selected(x: Any, select: Mapping[str, Any]) -> Any:
    """A part of x that can still be plotted."""
    part = x.subarray(**select) if select else x
    if isinstance(part, float) or len(part.dims) == part._has_draws:
        raise DemographicError("`select` leaves no dimension to plot along.", "Give a list of labels for one of them.")
    return part


def selection_title(dimensions: Sequence[Dimension], select: Mapping[str, Any], shown: Sequence[str]) -> str | None:
    """What was selected of the dimensions that the figure does not show."""
    parts = []
    for dimension in dimensions:
        if dimension.name in select and dimension.name not in shown:
            chosen = Counts._build(np.arange(len(dimension), dtype=float), [dimension])
            part = chosen.subarray(**{dimension.name: select[dimension.name]})
            is_one = isinstance(part, float)
            parts.append(
                canvas.label_of(dimension, int(part))
                if is_one
                else f"{canvas.heading(dimension)} {part.dimensions[0].span()}"
            )
    return "; ".join(parts) or None


def plot_array(x: Any, options: Mapping[str, Any], fix: str) -> Figure:
    """`x.plot`, with advice on too many panels that suits the caller's options."""
    try:
        return x.plot(**options)
    except DemographicError as error:
        if "panels, and the limit" in error.args[0]:
            raise DemographicError(*error.args[:2], fix) from None
        raise


def _draw(x: Any, view: _View, options: dict[str, Any]) -> Figure:
    options.setdefault("value_label", view.label + " (log scale)" * bool(options["log"]))
    return plot_array(x, options, "Choose fewer labels with `select`, or fewer dimensions with `margin`.")


def _is_fan(shown: Any, horizon: Any, along: str | None) -> bool:
    """Whether this is a forecast that is drawn along the ages or times into which it runs."""
    if horizon is None or not horizon.past.is_ordered or horizon.name not in shown.dims:
        return False
    return canvas.find_dimension(along or horizon.name, shown.dimensions, "along").name == horizon.name


def _spans_a_decade(x: Any) -> bool:
    """Whether a log scale helps: the typical values differ tenfold, and hardly any is 0."""
    typical = np.median(rows_of(x)[:25], axis=0)
    positive = typical[typical > 0]
    return bool(len(positive) and positive.max() > 10 * positive.min() and (typical == 0).mean() < 0.01)


def _size(plan: Any) -> Any:
    return next((x for name in ("exposure", "weights") if (x := getattr(plan, name, None)) is not None), None)


def _observed(results: Any) -> Any:
    """The table that was fitted, if there is just one and it is data."""
    plan = getattr(results._plan, "fitted", results._plan)
    if getattr(plan, "datasets", None) or getattr(results._plan, "origin", ("", 1))[1] > 1:
        return None
    same = all(fit._plan.y.equals(plan.y) for fit in getattr(results, "_members", ()))
    return plan.y if same and not np.isnan(plan.y.to_numpy()).all() else None


def _direct(results: Any, fitted: Any, view: _View, horizon: Any) -> Values | None:
    if (y := _observed(results)) is None:
        return None
    if horizon is None or (horizon.name not in view.select and horizon.name in (view.margin or [horizon.name])):
        return view.direct(y, _size(fitted))
    with suppress(DemographicError):  # the selection may hold only new labels
        direct = view.direct(y, _size(fitted))
        return direct if horizon.name in direct.dims or horizon.name in view.select else None
    return None


def _mark_origin(figure: Figure, horizon: Any) -> None:
    origin = positions(horizon.whole)[len(horizon.past) - 1 :][:2].mean()
    for axes in figure.axes:
        if axes.get_label() != "<colorbar>" and axes.get_xlim()[0] < origin < axes.get_xlim()[1]:
            axes.axvline(origin, color="#999999", linewidth=0.8, linestyle=(0, (3, 2)), zorder=1)
