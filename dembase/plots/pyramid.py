"""Population pyramids."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dembase.align import describe_cells
from dembase.checks import as_list
from dembase.dimension import Dimension
from dembase.errors import DemographicError
from dembase.plots import canvas
from dembase.plots.estimates import closed_limits, estimates_of, overlay_of, plain_dimensions

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from dembase.arrays import DemographicArray

_SIDES = {"male": -1, "female": 1}


def plot_pyramid(
    x: DemographicArray,
    *,
    panels: str | Sequence[str] | None = None,
    overlay: DemographicArray | None = None,
    percent: bool = False,
    prob: float | Sequence[float] = 0.95,
    share_scale: bool = True,
    n_col: int | None = None,
    title: str | None = None,
    value_label: str | None = None,
    overlay_label: str = "Comparison",
) -> Figure:
    """Draw a pyramid, males to the left, for each combination of the other dimensions, and return the Figure.

    Where age groups differ in width, bars show the count for each year of age, so that areas are in proportion.

    panels: the order of the dimensions that divide panels.
    overlay: Counts to show as an outline, such as those of an earlier year, matched by label.
    percent: show shares of each pyramid's total.

    The other options are those of `plot`.
    """
    layout = plain_dimensions(x)
    age, sex = _age_and_sex(x, "A pyramid")
    others = [dimension for dimension in layout if dimension not in (age, sex)]
    first = [canvas.find_dimension(name, others, "panels") for name in ([] if panels is None else as_list(panels))]
    splits = list(dict.fromkeys([*first, *others]))
    canvas.count_panels(splits)
    ages = [age]
    if overlay is not None:
        overlay_of(overlay, layout, age)
        ages.append(_age_and_sex(overlay, "`overlay`")[0])
    per_year = np.ptp(np.concatenate([_widths(each) for each in ages])) > 1e-9

    estimates = estimates_of(_shares(x) if percent else x, prob)
    if (negative := estimates.numbers[..., 0] < 0).any():
        raise DemographicError(
            "A pyramid cannot show negative counts.", describe_cells(layout, negative), "Use plot()."
        )
    outline = None if overlay is None else overlay_of(_shares(overlay) if percent else overlay, layout, age)
    figure, grid = canvas.make_panels(splits, n_col=n_col, size=(5.4, 4.6), share="xy" if share_scale else "y")
    for panel in grid:
        for i, key in enumerate(sex.keys):
            selection = panel.selection | {sex.name: i}
            scales = [_SIDES[key] / (_widths(each)[:, None] if per_year else 1) for each in ages]
            _draw_bars(panel.axes, age, estimates.at(selection, age.name) * scales[0], canvas.SEX_COLORS[key])
            if outline is not None:
                lengths = (outline.at(selection, age.name) * scales[1])[:, 0]
                edges = np.column_stack(closed_limits(ages[1])).ravel()
                panel.axes.plot(np.repeat(lengths, 2), edges, color=canvas.INK, linewidth=0.9)
    reaches = [np.abs(np.nan_to_num(panel.axes.dataLim.intervalx, posinf=0, neginf=0)).max() for panel in grid]
    for panel, reach in zip(grid, reaches, strict=True):
        _set_axes(panel.axes, ages, max(reaches) if share_scale else reach, is_lone=len(grid) == 1)

    if value_label is None:
        value_label = ("Percent" if percent else "Count") + " per year of age" * bool(per_year)
    ylabel = canvas.heading(age) + (f" (top bar: {age.labels[-1]})" if age.ends[-1] == np.inf else "")
    keys = _keys(sex, estimates.probs, overlay_label if outline else None)
    return canvas.finish(figure, title=title, xlabel=value_label, ylabel=ylabel, keys=keys)


def _age_and_sex(x: DemographicArray, subject: str) -> tuple[Dimension, Dimension]:
    age, sex = x._find("age"), x._find("sex")
    if age is None or sex is None or age.dimscale != "intervals":
        raise DemographicError(
            f"{subject} needs a dimension of age groups and one of sexes.",
            f"The array has {', '.join(f'{d.name} ({d.dimscale})' for d in x.dimensions)}.",
        )
    if others := [label for label, key in zip(sex.labels, sex.keys, strict=True) if key not in _SIDES]:
        raise DemographicError(
            f"A pyramid has two sides, and so no place for {others[0]!r} in `{sex.name}`.",
            "Use plot(), or choose the females and males with subarray().",
        )
    return age, sex


def _widths(age: Dimension) -> np.ndarray:
    starts, ends = closed_limits(age)
    return ends - starts


def _shares(x: DemographicArray) -> DemographicArray:
    """Percentages of the total over ages and sexes, draw by draw."""
    if x._find("quantile") is not None:
        raise DemographicError("Percentages cannot be worked out from quantiles.", "Plot the draws themselves.")
    cells = x.to_numpy()
    if np.isnan(cells).any():
        raise DemographicError(
            "Percentages need a total, but some counts are missing.", describe_cells(x.dimensions, np.isnan(cells))
        )
    totals = cells.sum((x._axis("age"), x._axis("sex")), keepdims=True)
    return x._build(100 * cells / np.where(totals == 0, np.nan, totals), x.dimensions)


def _draw_bars(axes: Axes, age: Dimension, numbers: np.ndarray, color: str) -> None:
    starts, ends = closed_limits(age)
    gap = 0.5 if len(age) <= 30 else 0
    axes.barh(starts, numbers[:, 0], ends - starts, align="edge", color=color, alpha=0.75, ec="white", linewidth=gap)
    edges = np.column_stack([starts, ends]).ravel()
    for j in range(1, numbers.shape[1], 2):
        lower, upper = np.repeat(numbers[:, j], 2), np.repeat(numbers[:, j + 1], 2)
        axes.fill_betweenx(edges, lower, upper, color=canvas.INK, alpha=0.25, linewidth=0, zorder=2)


def _set_axes(axes: Axes, ages: list[Dimension], reach: float, *, is_lone: bool) -> None:
    limits = np.concatenate([limit for age in ages for limit in closed_limits(age)])
    axes.set_ylim(limits.min(), limits.max())
    axes.set_xlim(-1.05 * (reach or 1), 1.05 * (reach or 1))
    axes.axvline(0, color="white", linewidth=0.8)
    canvas.number_ticks(axes.xaxis, unsigned=True)
    axes.locator_params(axis="x", nbins=8 if is_lone else 8 if reach < 100 else 5 if reach < 1e4 else 4)
    canvas.scale_ticks(axes.yaxis, 11 if is_lone else 6)


def _keys(sex: Dimension, probs: list[float], overlay_label: str | None) -> list[tuple[Any, str]]:
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    sides = sorted(zip(sex.keys, sex.labels, strict=True), key=lambda pair: _SIDES[pair[0]])
    keys: list[tuple[Any, str]] = [
        (Patch(color=canvas.SEX_COLORS[key], alpha=0.75, linewidth=0), label) for key, label in sides
    ]
    keys += canvas.interval_keys(probs)
    if overlay_label:
        keys.append((Line2D([], [], color=canvas.INK, linewidth=0.9), overlay_label))
    return keys
