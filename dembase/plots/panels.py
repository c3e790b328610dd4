"""Panels of lines or dots, with bands for draws."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from dembase.checks import as_list
from dembase.dimension import Dimension
from dembase.errors import DemographicError, warn
from dembase.plots import canvas
from dembase.plots.estimates import Estimates, estimates_of, overlay_of, plain_dimensions, positions

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from dembase.arrays import DemographicArray

_COMFORTABLE_PANELS = 30


def plot(
    x: DemographicArray,
    *,
    along: str | None = None,
    color: str | Literal[False] | None = None,
    panels: str | Sequence[str] | None = None,
    overlay: DemographicArray | None = None,
    prob: float | Sequence[float] = 0.95,
    log: bool = False,
    share_scale: bool = True,
    n_col: int | None = None,
    title: str | None = None,
    value_label: str | None = None,
    overlay_label: str = "Direct estimate",
) -> Figure:
    """Draw the cells, or the medians and intervals of their draws, and return the matplotlib Figure.

    Nothing is summed or left out: dimensions that are not named get a colour or panels.

    along: the dimension on the axis; by default age, or else time. Ages and times get lines, and categories dots.
    color: the dimension that divides lines within a panel, or False for none; by default sex.
    panels: the dimensions that divide panels.
    overlay: an array to show as points, such as direct estimates, matched by label.
    prob: the probability of the intervals, or several for a fan.
    log: put the values on a log scale.
    share_scale: give all panels the same range of values.
    n_col: the number of panels in a row.
    title, value_label, overlay_label: texts for the figure, the axis of values and the legend.
    """
    layout = plain_dimensions(x)
    axis, hue, splits = _assign(layout, along, color, panels)
    canvas.count_panels(splits)
    estimates = estimates_of(x, prob)
    points = None if overlay is None else overlay_of(overlay, layout, axis)
    zeros = _take_zeros(points) if log else None
    _hide_unplottable(estimates, points, log=log)

    numeric = axis.is_ordered
    n_hue = len(hue) if hue else 1
    if numeric:
        size, share = (6.0, 3.6), "xy" if share_scale else "x"
    else:
        size = (6.0, min(0.6 + len(axis) * (0.17 + 0.04 * min(n_hue, 8)), 60))
        share = "xy" if share_scale else "y"
    figure, grid = canvas.make_panels(splits, n_col=n_col, size=size, share=share, keep_height=not numeric)
    colors = _colors(hue)
    draw = draw_line if numeric else draw_dots
    for panel in grid:
        if log:
            (panel.axes.set_yscale if numeric else panel.axes.set_xscale)("log")
        for i, shade in enumerate(colors):
            selection = panel.selection | ({hue.name: i} if hue else {})
            dodge = 0 if numeric else 0.7 * ((i + 0.5) / n_hue - 0.5)
            draw(panel.axes, axis, positions(axis) + dodge, estimates.at(selection, axis.name), shade, n_hue)
            if points is not None:
                own = canvas.find_dimension(axis.name, points.dimensions, "overlay")
                xy = positions(own) + dodge, points.at(selection, axis.name)[:, 0]
                panel.axes.plot(*(xy if numeric else xy[::-1]), **_point_style(shade if hue else canvas.INK, len(own)))
                if zeros is not None:
                    at = xy[0][zeros.at(selection, axis.name)[:, 0]]
                    _mark_zeros(panel.axes, at, shade if hue else canvas.INK, 0.02 + 0.07 * i / n_hue, numeric)
    for panel in grid:
        set_ticks(panel.axes, axis, log=log, is_lone=len(grid) == 1)

    keys = _color_keys(figure, hue, colors) + _other_keys(estimates, overlay_label if points else None)
    if zeros is not None:
        keys.append((_zero_key(numeric), f"{overlay_label}: 0"))
    if value_label is None:
        value_label = ("Count" if type(x).__name__ == "Counts" else "Value") + " (log scale)" * log
    xlabel, ylabel = (canvas.heading(axis), value_label) if numeric else (value_label, None)
    return canvas.finish(figure, title=title, xlabel=xlabel, ylabel=ylabel, keys=keys)


def _assign(
    layout: list[Dimension], along: str | None, color: str | Literal[False] | None, panels: str | Sequence[str] | None
) -> tuple[Dimension, Dimension | None, list[Dimension]]:
    """Which dimension goes on the axis, which gets colours, and which get panels."""
    axis = None if along is None else canvas.find_dimension(along, layout, "along")
    hue = canvas.find_dimension(color, layout, "color") if color else None
    splits = [canvas.find_dimension(name, layout, "panels") for name in ([] if panels is None else as_list(panels))]
    named = [dimension.name for dimension in (axis, hue, *splits) if dimension is not None]
    if repeated := [name for name in named if named.count(name) > 1]:
        raise DemographicError(f"`{repeated[0]}` is named twice among `along`, `color` and `panels`.")
    free = [dimension for dimension in layout if dimension.name not in named]
    if axis is None:
        if not free:
            raise DemographicError(
                "No dimension is left to plot along.",
                "Name fewer in `color` and `panels`." if layout else "For the draws of a single number, use summary().",
            )
        rank = {"age": 3, "time": 2, "cohort": 1}
        axis = max(free, key=lambda d: (len(d) > 1, rank.get(d.dimtype, 0), len(d)))
        free.remove(axis)
    varying = [dimension for dimension in free if len(dimension) > 1]
    if color is None and varying:
        hue = _default_hue(varying, math.prod(map(len, [*splits, *free])), panels_given=panels is not None)
    return axis, hue, splits + sorted((d for d in free if d is not hue), key=len, reverse=True)


def _default_hue(choices: list[Dimension], n_line: int, *, panels_given: bool) -> Dimension | None:
    """Sex, if that leaves few enough panels; or else whichever dimension does."""
    ranked = sorted(choices, key=lambda d: (d.dimtype != "sex", len(d) > 4, not d.is_ordered, len(d)))
    if ranked[0].dimtype != "sex" and len(ranked[0]) > 4 and n_line <= _COMFORTABLE_PANELS and not panels_given:
        return None
    for limit in (_COMFORTABLE_PANELS, canvas.MAX_PANELS):
        for dimension in ranked:
            can_be_told_apart = dimension.is_ordered or len(dimension) <= len(canvas.PALETTE)
            if n_line / len(dimension) <= limit and can_be_told_apart:
                return dimension
    return max(choices, key=len)


def _take_zeros(points: Estimates | None) -> Estimates | None:
    """Take the zeros out of an overlay, and say where they were. Without them, a log scale would flatter the data."""
    if points is None or not (zero := points.numbers == 0).any():
        return None
    points.numbers = np.where(zero, np.nan, points.numbers)
    return Estimates(points.dimensions, zero, [])


def _zero_key(numeric: bool) -> Any:
    from matplotlib.lines import Line2D

    style = _point_style(canvas.INK, 1)
    style["marker"] = "v" if numeric else "<"
    return Line2D([], [], **style)


def _mark_zeros(axes: Axes, at: np.ndarray, color: Any, inset: float, numeric: bool) -> None:
    """Triangles at the low edge of the panel, where the margin is widened to hold them."""
    marks, edge = _zero_key(numeric), np.full(len(at), inset)
    marks.set(data=(at, edge) if numeric else (edge, at), color=color, markersize=3.2)
    marks.set_transform(axes.get_xaxis_transform() if numeric else axes.get_yaxis_transform())
    axes.add_artist(marks)
    axes.update_datalim(np.column_stack([at, at]), updatex=numeric, updatey=not numeric)
    (axes.set_ymargin if numeric else axes.set_xmargin)(0.12)


def _hide_unplottable(estimates: Estimates, points: Estimates | None, *, log: bool) -> None:
    if log and not (estimates.numbers > 0).any():
        raise DemographicError("There are no positive values to show on a log scale.", "Leave out log=True.")
    for name, found in (("the array", estimates), ("`overlay`", points)):
        if found is None:
            continue
        found.numbers = np.where(np.isinf(found.numbers), np.nan, found.numbers)
        if log and (hidden := found.numbers[..., 0] <= 0).any():
            warn(f"A log scale cannot show the {hidden.sum():,} cells of {name} that are zero or less.")
            found.numbers[hidden, 0] = np.nan


def _colors(hue: Dimension | None) -> list[Any]:
    from matplotlib import colormaps

    if hue is None:
        return [canvas.PALETTE[0]]
    if set(hue.keys) <= set(canvas.SEX_COLORS):
        return [canvas.SEX_COLORS[key] for key in hue.keys]
    if hue.is_ordered and len(hue) > 3:
        at = positions(hue)
        return list(map(tuple, colormaps["viridis"](0.9 * (at - at[0]) / (at[-1] - at[0]))))
    if len(hue) <= len(canvas.PALETTE):
        return list(canvas.PALETTE[: len(hue)])
    if len(hue) <= 20:
        return [colormaps["tab20"](2 * i % 20 + i // 10) for i in range(len(hue))]
    return [(0, 0.45, 0.7, 0.25)] * len(hue)


def draw_line(axes: Axes, axis: Dimension, at: np.ndarray, numbers: np.ndarray, color: Any, n_hue: int) -> None:
    """Medians as a line, with a band for each interval."""
    for j in range(1, numbers.shape[1], 2):
        lower, upper = numbers[:, j], numbers[:, j + 1]
        alpha = 0.22 if n_hue <= 4 else 0.08
        axes.fill_between(at, lower, upper, color=color, alpha=alpha, linewidth=0)
        if (alone := _isolated(lower + upper)).any():
            axes.vlines(at[alone], lower[alone], upper[alone], color=color, alpha=0.4, linewidth=3)
    # A line cannot show a cell with no neighbours, and among few cells it should be plain where they are.
    shown = np.isfinite(numbers[:, 0])
    marked = _isolated(numbers[:, 0]) | (shown & (shown.sum() <= 6))
    marker: dict[str, Any] = {"marker": "o", "markersize": 3.5, "markevery": marked.tolist()} if marked.any() else {}
    axes.plot(at, numbers[:, 0], color=color, linewidth=1.4 if n_hue <= 8 else 0.8, **marker)


def _isolated(numbers: np.ndarray) -> np.ndarray:
    shown = np.pad(np.isfinite(numbers), 1)
    return shown[1:-1] & ~shown[:-2] & ~shown[2:]


def draw_dots(axes: Axes, axis: Dimension, at: np.ndarray, numbers: np.ndarray, color: Any, n_hue: int) -> None:
    """Medians as dots, with a bar for each interval."""
    for j in range(1, numbers.shape[1], 2):
        axes.hlines(at, numbers[:, j], numbers[:, j + 1], color=color, alpha=0.35, linewidth=3.5)
    axes.plot(numbers[:, 0], at, color=color, linestyle="none", marker="o", markersize=4)


def _point_style(color: Any, n_point: int) -> dict[str, Any]:
    size = 4 if n_point <= 40 else 2.8
    return {"linestyle": "none", "marker": "o", "markersize": size, "mfc": "none", "mew": 0.7, "color": color}


def set_ticks(axes: Axes, axis: Dimension, *, log: bool, is_lone: bool) -> None:
    """The ticks of both axes, for a panel that runs along `axis`."""
    canvas.number_ticks(axes.yaxis if axis.is_ordered else axes.xaxis, log=log)
    if not axis.is_ordered:
        axes.set_yticks(positions(axis), axis.labels, **canvas.PLAIN)
        axes.set_ylim(len(axis) - 0.5, -0.5)
    elif len(axis) <= (6 if is_lone else 3) and axis.dimtype != "age":
        axes.set_xticks(positions(axis), axis.labels, **canvas.PLAIN)
        axes.margins(x=0.2 if len(axis) <= 3 else 0.05)
    else:
        canvas.scale_ticks(axes.xaxis, 9 if is_lone else 6 if axis.dimtype == "age" else 4)


def _color_keys(figure: Figure, hue: Dimension | None, colors: list[Any]) -> list[tuple[Any, str]]:
    """Entries for the legend; or, for many ages or times, none, and a colour bar."""
    from matplotlib import cm
    from matplotlib import colors as mcolors
    from matplotlib.lines import Line2D

    if hue is None:
        return []
    if hue.is_ordered and len(hue) > len(canvas.PALETTE):
        at = positions(hue)
        shades = mcolors.LinearSegmentedColormap.from_list(
            "", list(zip((at - at[0]) / np.ptp(at), colors, strict=True))
        )
        scale = cm.ScalarMappable(mcolors.Normalize(at[0], at[-1]), shades)
        bar = figure.colorbar(scale, ax=figure.axes, shrink=min(1, 3 / figure.get_figheight()), aspect=25, pad=0.02)
        bar.set_label(canvas.heading(hue), color=canvas.INK, **canvas.PLAIN)
        bar.ax.tick_params(labelsize=8.5, labelcolor=canvas.INK)
        canvas.scale_ticks(bar.ax.yaxis, 6)
        return []
    if len(set(colors)) < len(colors):
        return [(Line2D([], [], color=colors[0]), f"Each {hue.name} ({len(hue):,} in all)")]
    return [(Line2D([], [], color=color, linewidth=2), canvas.label_of(hue, i)) for i, color in enumerate(colors)]


def _other_keys(estimates: Estimates, overlay_label: str | None) -> list[tuple[Any, str]]:
    from matplotlib.lines import Line2D

    keys = canvas.interval_keys(estimates.probs)
    if overlay_label:
        keys.append((Line2D([], [], **_point_style(canvas.INK, 1)), overlay_label))
    return keys
