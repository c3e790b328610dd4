"""What all the pictures share: the grid of panels, colours, ticks and the legend. Labels are never mathtext."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from dembase.checks import check_count
from dembase.dimension import Dimension
from dembase.errors import DemographicError, suggestion

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAX_PANELS = 120
# Okabe and Ito's colours, which stay distinct under the common kinds of colour blindness.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#6B6B6B", "#000000")
SEX_COLORS = {"female": PALETTE[1], "male": PALETTE[0]}
INK = "#333333"
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


@dataclass
class Panel:
    """One panel, and the position of its label on each dimension that divides the panels."""

    axes: Axes
    selection: dict[str, int]


def find_dimension(name: str, dimensions: Sequence[Dimension], argument: str) -> Dimension:
    """The dimension that an argument names, by its name or its role."""
    for dimension in (*(d for d in dimensions if d.name == name), *(d for d in dimensions if d.dimtype == name)):
        return dimension
    raise DemographicError(
        f"`{argument}` names `{name}`, which is not a dimension that can be plotted.",
        suggestion(str(name), [dimension.name for dimension in dimensions]),
    )


def count_panels(dimensions: Sequence[Dimension]) -> int:
    """The number of panels, refusing more than can be read."""
    n_panel = math.prod(map(len, dimensions))
    if n_panel > MAX_PANELS:
        largest = max(dimensions, key=len)
        raise DemographicError(
            f"The plot would have {n_panel:,} panels, and the limit is {MAX_PANELS}.",
            f"They come from {' x '.join(f'{len(d)} {d.name}' for d in dimensions)}.",
            f"Choose fewer with subarray({largest.name}=...), or collapse a dimension.",
        )
    return n_panel


def make_panels(
    dimensions: Sequence[Dimension],
    *,
    n_col: int | None,
    size: tuple[float, float],
    share: str,
    keep_height: bool = False,
) -> tuple[Figure, list[Panel]]:
    """A titled panel for each combination of labels. `size` is that of a lone panel; `share` holds "x", "y" or both."""
    import matplotlib.pyplot as plt

    n_panel = count_panels(dimensions)
    varying = [dimension for dimension in dimensions if len(dimension) > 1]
    if n_col is not None:
        check_count("n_col", n_col)
    elif len(varying) > 1 and len(varying[-1]) <= 8 and n_panel <= 8 * len(varying[-1]):
        n_col = len(varying[-1])
    else:
        n_col = n_panel if n_panel <= 3 else math.ceil(math.sqrt(n_panel))
    n_col = min(n_col, n_panel)
    n_row = math.ceil(n_panel / n_col)
    shrink = max(0.36, 1 / math.sqrt(n_col) * (1 if n_col == 1 else 0.85))
    width, height = size[0] * shrink, size[1] * (1 if keep_height else max(shrink, 0.42))
    figure = plt.figure(figsize=(0.8 + n_col * width, 1.0 + n_row * height), layout="constrained")
    grid = figure.subplots(n_row, n_col, sharex="x" in share, sharey="y" in share, squeeze=False).ravel()
    panels = []
    for i, (axes, places) in enumerate(zip(grid, product(*(range(len(d)) for d in dimensions)), strict=False)):
        labels = [label_of(d, place) for d, place in zip(dimensions, places, strict=True)]
        if labels:
            axes.set_title(textwrap.fill(", ".join(labels), int(13 * width)), fontsize=9.5, color=INK, pad=4, **PLAIN)
        _style(axes)
        if i + n_col >= n_panel:
            axes.tick_params(labelbottom=True)
        panels.append(Panel(axes, {d.name: place for d, place in zip(dimensions, places, strict=True)}))
    for axes in grid[n_panel:]:
        axes.remove()
    return figure, panels


def label_of(dimension: Dimension, place: int) -> str:
    """A label, with as much of its dimension's name as it needs to be understood."""
    label = dimension.labels[place]
    if dimension.dimtype in ("origin", "destination"):
        return f"{'from' if dimension.dimtype == 'origin' else 'to'} {label}"
    if dimension.dimtype == "age":
        return f"Age {label}"
    speaks_for_itself = dimension.dimtype == "time" or any(character.isalpha() for character in label)
    return (
        label if speaks_for_itself and dimension.dimtype not in ("parent", "child") else f"{heading(dimension)} {label}"
    )


def _style(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color("#999999")
    axes.tick_params(which="both", color="#999999", labelcolor=INK, labelsize=8.5)
    axes.grid(color="#E8E8E8", linewidth=0.6)
    axes.set_axisbelow(True)


def heading(dimension: Dimension) -> str:
    """A dimension's name, as the title of an axis or a legend."""
    return dimension.name[:1].upper() + dimension.name[1:]


def number_ticks(axis: Any, *, log: bool = False, unsigned: bool = False) -> None:
    """Numbers written out in full, with no offset or power of ten to be overlooked."""
    from matplotlib import ticker

    def text(number: float, _: object) -> str:
        digits = f"{abs(number):.12f}".rstrip("0") if 1e-9 <= abs(number) < 1e-4 else f"{abs(number):,.12g}"
        return "−" * bool(number < 0 and not unsigned) + digits

    if log:
        low, high = sorted(axis.get_view_interval())
        decades = np.log10(high / low)
        if decades < 0.7:
            axis.set_major_locator(ticker.MaxNLocator(4, steps=[1, 2, 5, 10]))
        else:
            axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if decades < 2.1 else (1,), numticks=8))
        axis.set_minor_locator(ticker.NullLocator())
    else:
        axis.set_major_locator(ticker.MaxNLocator("auto", steps=[1, 2, 5, 10]))
    axis.set_major_formatter(ticker.FuncFormatter(text))


def scale_ticks(axis: Any, n_bin: int) -> None:
    """Ticks for ages and years: whole numbers where possible, with no separators."""
    from matplotlib import ticker

    axis.set_major_locator(ticker.MaxNLocator(n_bin, steps=[1, 2, 5, 10], integer=True))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))


def interval_keys(probs: Sequence[float]) -> list[tuple[Any, str]]:
    """Entries for the legend, each darker than the last, as nested bands are."""
    from matplotlib.patches import Patch

    return [
        (Patch(color=INK, alpha=1 - 0.78 ** (i + 1), linewidth=0), f"{100 * prob:.4g}% interval")
        for i, prob in enumerate(probs)
    ]


def finish(
    figure: Figure,
    *,
    title: str | None,
    xlabel: str | None,
    ylabel: str | None,
    keys: Sequence[tuple[Any, str]],
) -> Figure:
    """Add the titles, and a legend of (handle, text) below the panels."""
    lone = [axes for axes in figure.axes if axes.get_label() != "<colorbar>"]
    if title:
        figure.suptitle(title, fontsize=12, color=INK, **PLAIN)
    style = {"fontsize": 10, "color": INK, **PLAIN}
    if ylabel:
        (lone[0].set_ylabel if len(lone) == 1 else figure.supylabel)(ylabel, **style)
    if xlabel:
        # A label for the whole figure would share the legend's place, so each column has its own.
        for axes in lone:
            if _is_lowest(axes, lone):
                axes.set_xlabel(xlabel, **style)
    if keys:
        room = int(figure.get_figwidth() / (0.65 + 0.07 * max(len(text) for _, text in keys)))
        n_row = math.ceil(len(keys) / max(room, 1))
        legend = figure.legend(
            [handle for handle, _ in keys],
            ["-"] * len(keys),  # matplotlib may skip a label that starts with an underscore
            loc="outside lower center",
            ncols=math.ceil(len(keys) / n_row),
            frameon=False,
            fontsize=9,
            labelcolor=INK,
        )
        for shown, (_, text) in zip(legend.get_texts(), keys, strict=True):
            shown.set(text=text, **PLAIN)
    return figure


def _is_lowest(axes: Axes, panels: list[Axes]) -> bool:
    spec = axes.get_subplotspec()
    return spec is None or panels.index(axes) + spec.get_geometry()[1] >= len(panels)
