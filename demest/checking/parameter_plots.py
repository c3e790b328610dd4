"""Pictures of what lies behind the cells: effects with their components, and the traces of chains."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dembase import DemographicError, Values
from dembase.checks import as_list, check_count
from dembase.dimension import Dimension
from dembase.errors import listing
from dembase.plots import canvas, panels
from dembase.plots.estimates import estimates_of, positions
from demest.checking.cell_plots import Select, checked_selection, plot_array, selected, selection_title
from demest.plan.plan import Path
from demest.plan.priors.term import categories
from demest.results.convergence import rhat_and_ess
from demest.results.diagnosis import spread
from demest.results.paths import find
from demest.results.rows import pick, rows_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A main effect with more categories than this is drawn in order of size, without labels.
_MAX_LABELS = 25
_N_TRACED = 8


def plot_effects(
    results: Any, term: str | None = None, *, components: bool = False, select: Select = None, **options: Any
) -> Figure:
    """All the main effects, or one term, in analysis-of-variance form on the scale of the link.

    term        A term such as "age:sex", or its path where there are several models.
    components  Show the term's level, trend, season and so on beside it.
    select      Labels of the term to show, as for `subarray`.

    With `term`, other options are those of `Values.plot`; without, they are `prob`, `n_col` and `title`.
    """
    results._require_draws()
    effects = {path: q for path, q in results._quantities.items() if q.role == "effects" and q.dimensions}
    if term is None:
        if components or select is not None:
            raise DemographicError("`components` and `select` are for one term.", 'Name it: plot_effects("age", ...).')
        return _main_effects(results, [path for path, q in effects.items() if len(q.dimensions) == 1], **options)
    try:
        path = find(term, effects)
    except DemographicError as error:
        if not error.args[0].startswith("There is no"):
            raise
        names = listing(path[-1] for path in effects) or "none but the intercept"
        raise DemographicError(f"There is no term {term!r} to plot.", f"The terms are: {names}.") from None
    shown = selected(results.fetch(path), checked_selection(select))
    defaults: dict[str, Any] = {"value_label": _effect_label(results, [path]), "prob": (0.5, 0.95)}
    defaults["title"] = selection_title(effects[path].dimensions, select or {}, shown.dims)
    if "along" not in options and (along := _own_axis(results, path)) in shown.dims:
        defaults["along"] = along
    if components:
        shown = _with_components(results, path, shown, checked_selection(select))
        defaults |= {"share_scale": False, "panels": ["(part)"]}
        if "along" not in defaults:
            defaults["along"] = max(shown.dimensions[:-2], key=lambda d: (d.is_ordered, len(d))).name
    return plot_array(shown, defaults | options, "Choose fewer labels with `select`.")


def _hierarchy(results: Any, path: Path) -> Any:
    return getattr(results._plan, "fitted", results._plan).hierarchies[path[:-2]]


def _own_axis(results: Any, path: Path) -> str | None:
    """The dimension along which a term's prior runs, if it has one."""
    return getattr(next(term for term in _hierarchy(results, path).terms if term.name == path[-1]).prior, "along", None)


def _effect_label(results: Any, paths: Sequence[Path]) -> str:
    """Links are told apart by their values, so a new one needs no entry here."""
    scales = {math.log(0.25): " on the log scale", math.log(1 / 3): " on the logit scale"}
    links = {float(_hierarchy(results, path).outcome.link(0.25)) for path in paths}
    return "Effect" + "".join(name for at, name in scales.items() if all(math.isclose(at, link) for link in links))


def _with_components(results: Any, path: Path, effect: Values, select: dict[str, Any]) -> Values:
    """The effect and those of its components that have its dimensions, along a new one."""
    layout, parts = results._quantities[path].dimensions, {"Effect": effect}
    for entry, read in results._entries.items():
        if entry[:-1] == (*path[:-2], "hyper", path[-1]) and read().dimensions[:-1] == layout:
            parts[entry[-1].replace("_", " ").capitalize()] = selected(read(), select)
    if len(parts) == 1:
        raise DemographicError(f"The prior for `{path[-1]}` has no components like a level.", "Leave `components` out.")
    *dimensions, draws = effect.dimensions
    cells = np.stack([part.to_numpy() for part in parts.values()], axis=-2)
    return Values._build(cells, [*dimensions, categories("(part)", list(parts)), draws])


def _main_effects(
    results: Any,
    paths: Sequence[Path],
    *,
    prob: float | Sequence[float] = (0.5, 0.95),
    n_col: int | None = None,
    title: str | None = None,
) -> Figure:
    if not paths:
        raise DemographicError("The model has no main effects to plot.")
    found = [estimates_of(results.fetch(path), prob) for path in paths]
    titles = [
        ("" if path[0] == "model" else f"{path[-3]}: ") + canvas.heading(estimates.dimensions[0])
        for path, estimates in zip(paths, found, strict=True)
    ]
    figure, grid = _grid(titles, n_col, 3.0)
    label = _effect_label(results, paths)
    for axes, estimates in zip(grid, found, strict=True):
        (dimension,), numbers = estimates.dimensions, estimates.numbers
        if dimension.is_ordered:
            panels.draw_line(axes, dimension, positions(dimension), numbers, canvas.PALETTE[0], 1)
        elif len(dimension) <= _MAX_LABELS:
            panels.draw_dots(axes, dimension, positions(dimension), numbers, canvas.PALETTE[0], 1)
        else:
            _draw_ranked(axes, numbers)
        if dimension.is_ordered or len(dimension) <= _MAX_LABELS:
            panels.set_ticks(axes, dimension, log=False, is_lone=False)
        upright = dimension.is_ordered or len(dimension) > _MAX_LABELS
        (axes.axhline if upright else axes.axvline)(0, color="#999999", linewidth=0.8, zorder=1)
        (axes.set_ylabel if upright else axes.set_xlabel)(label, fontsize=9, color=canvas.INK)
    return canvas.finish(figure, title=title, xlabel=None, ylabel=None, keys=canvas.interval_keys(found[0].probs))


def _draw_ranked(axes: Axes, numbers: np.ndarray) -> None:
    numbers, ranks = numbers[np.argsort(numbers[:, 0])], np.arange(1, len(numbers) + 1)
    for j in range(1, numbers.shape[1], 2):
        axes.bar(ranks, numbers[:, j + 1] - numbers[:, j], 1, numbers[:, j], color=canvas.PALETTE[0], alpha=0.22)
    axes.use_sticky_edges = False
    axes.plot(ranks, numbers[:, 0], color=canvas.PALETTE[0], linestyle="none", marker="o", markersize=1.5)
    axes.set_xlabel(f"All {len(ranks):,}, in order of effect", fontsize=9, color=canvas.INK)
    canvas.number_ticks(axes.yaxis)
    canvas.scale_ticks(axes.xaxis, 5)


def plot_trace(
    fit: Any, where: str | Sequence[str] | None = None, *, n_col: int | None = None, title: str | None = None
) -> Figure:
    """Each chain's draws in order, with R-hat and the effective sample size. Chains should be hard to tell apart.

    By default this shows every scale, and the slowest of a few elements from each set of cells and of effects. `where`
    is a path as for `fetch`, or a list of paths, and shows up to eight elements of each.
    """
    from matplotlib.lines import Line2D

    fit._require_draws()
    traces = []
    if where is None:
        for path, quantity in fit._quantities.items():
            found = (
                _traces(path, quantity.rows(), quantity.dimensions, fit.n_chain) if quantity.role != "component" else []
            )
            traces += sorted(found, key=lambda trace: trace[-1])[:1]
    for path in [] if where is None else [find(each, fit._entries) for each in as_list(where)]:
        if not (x := fit.fetch(path))._has_draws:
            raise DemographicError(f"{'/'.join(path)!r} is data, and has no draws to trace.")
        traces += _traces(path, rows_of(x), x.dimensions[:-1], fit.n_chain)
    if not traces:
        raise DemographicError("Nothing there varies from draw to draw, so there is no trace.")
    if len(traces) > canvas.MAX_PANELS:
        raise DemographicError(f"There are {len(traces)} traces, too many for a figure.", "Choose some with `where`.")
    figure, grid = _grid([name for name, *_ in traces], n_col, 1.7)
    colors = [canvas.PALETTE[i % len(canvas.PALETTE)] for i in range(fit.n_chain)]
    for axes, (_, chains, rhat, ess) in zip(grid, traces, strict=True):
        for chain, color in zip(chains, colors, strict=True):
            axes.plot(np.arange(1, len(chain) + 1), chain, color=color, linewidth=0.4, alpha=0.7)
        if np.isfinite(ess):
            axes.set_title(
                f"{axes.get_title()}\nR-hat {rhat:.3f}, ESS {ess:,.0f}", fontsize=9, color=canvas.INK, **canvas.PLAIN
            )
        axes.margins(x=0)
        canvas.number_ticks(axes.yaxis)
        canvas.scale_ticks(axes.xaxis, 5)
    keys = [(Line2D([], [], color=color, linewidth=2), f"Chain {i}") for i, color in enumerate(colors, 1)]
    return canvas.finish(
        figure, title=title, xlabel="Draw", ylabel=None, keys=keys * (len(keys) <= len(canvas.PALETTE))
    )


def _traces(
    path: Path, rows: Any, dimensions: Sequence[Dimension], n_chain: int
) -> list[tuple[str, np.ndarray, float, float]]:
    """The name, chains, R-hat and effective size of a few elements, leaving out those that are fixed."""
    cells, name = spread(rows, _N_TRACED), "/".join(path[path[0] == "model" :])
    chains = np.ascontiguousarray(pick(rows, cells).T).reshape(-1, n_chain, len(rows) // n_chain)
    traces = []
    for i, (draws, rhat, ess) in enumerate(zip(chains, *rhat_and_ess(chains), strict=True)):
        # A single number is shown even if it never moves, since that is how a stuck chain looks.
        if not dimensions or np.ptp(draws) > 1e-11 * np.abs(draws).max():
            labels = ", ".join(d.labels[along[i]] for d, along in zip(dimensions, cells, strict=True))
            traces.append((f"{name} [{labels}]" if labels else name, draws, rhat, ess))
    return traces


def _grid(titles: Sequence[str], n_col: int | None, height: float) -> tuple[Figure, list[Axes]]:
    """Titled panels, each with its own axes."""
    n_col = (2 if len(titles) == 4 else 3) if n_col is None else n_col
    check_count("n_col", n_col)
    names = Dimension("", "state", "categories", tuple(titles))
    figure, grid = canvas.make_panels([names], n_col=n_col, size=(6.5, height), share="", keep_height=True)
    return figure, [panel.axes for panel in grid]
