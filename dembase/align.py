"""Matching one layout to another by metadata. Everything that lines up two arrays goes through here."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from dembase.blocks import along
from dembase.dimension import UNIQUE_DIMTYPES, Dimension, check_options
from dembase.errors import DemographicError, listing, suggestion, warn
from dembase.labels.scale import label_text, number_text
from dembase.labels.times import PARTS_OF_YEAR
from dembase.triangles import merged_triangles

Concordances = Mapping[str, Mapping[str, str]]
Layout = Sequence[Dimension]
Names = tuple[str, str]


def cell_map(
    source: Layout,
    target: Layout,
    concordances: Concordances | None = None,
    *,
    source_name: str = "x",
    target_name: str = "target",
) -> np.ndarray:
    """For each source cell, the flat (C order) index of the target cell that it is summed into, or -1.

    A target cell that the source does not cover in full is an error.
    """
    shape = [len(dimension) for dimension in source]
    axes, groups = collapse_plan(source, target, concordances, (source_name, target_name))
    flat, left_out = np.zeros(shape, dtype=np.intp), np.zeros(shape, dtype=bool)
    triangles = planned_triangles(source, axes, groups)
    for axis, dimension in zip(axes, target, strict=True):
        group = along(groups[axis], axis, len(shape))
        if triangles is not None and dimension.dimtype == "triangle":
            group = groups[axis][triangles]
        flat *= len(dimension)
        flat += group
        left_out |= group < 0
    flat[left_out] = -1
    return flat


def describe_cells(dimensions: Layout, mask: np.ndarray, values: np.ndarray | None = None, limit: int = 3) -> str:
    """The first few cells where `mask` holds, by label: "(age=0, sex=Male), (age=1, sex=Male) and 4 more"."""
    mask = np.broadcast_to(mask, [len(dimension) for dimension in dimensions])
    found = np.flatnonzero(mask)
    texts = []
    for flat in found[:limit]:
        cell = np.unravel_index(flat, mask.shape)
        where = ", ".join(f"{d.name}={d.labels[i]}" for d, i in zip(dimensions, cell, strict=True))
        texts.append(
            f"({where})" if values is None else f"{np.broadcast_to(values, mask.shape)[cell]:.10g} at ({where})"
        )
    return ", ".join(texts) + (f" and {len(found) - limit:,} more" if len(found) > limit else "")


def pair_dimensions(source: Layout, target: Layout, concordances: Concordances | None = None) -> list[int | None]:
    """For each target dimension, the source axis that is the same dimension, or None.

    Names decide. Failing that, `year` is the same as `period`, `Region` as `region`, and `district` as `region` if a
    concordance leads from one to the other.
    """

    def same_role(a: Dimension, b: Dimension) -> bool:
        one_of_a_kind = a.dimtype in UNIQUE_DIMTYPES or a.dimtype == "sex"
        return one_of_a_kind and a.dimtype == b.dimtype and "duration" not in (a.name.lower(), b.name.lower())

    def translated(a: Dimension, b: Dimension) -> bool:
        codes = _concordance(concordances, a, b)
        if codes is None or a.dimtype != b.dimtype:
            return False
        return any(codes.get(one) in other.labels for each, other in ((a, b), (b, a)) for one in each.labels)

    axes: list[int | None] = [None] * len(target)
    tests = (lambda a, b: a.name == b.name, lambda a, b: a.name.casefold() == b.name.casefold(), same_role, translated)
    for same in tests:
        for i, wanted in enumerate(target):
            if axes[i] is None:
                axes[i] = next((j for j, d in enumerate(source) if j not in axes and same(d, wanted)), None)
    return axes


def collapse_plan(
    source: Layout, target: Layout, concordances: Concordances | None, names: Names
) -> tuple[list[int], list[np.ndarray]]:
    """The source axis of each target dimension, and for each source axis the target position of its labels, or -1."""
    _check_concordances(concordances, source, target)
    axes, groups = [], [np.zeros(len(dimension), dtype=np.intp) for dimension in source]
    for wanted, axis in zip(target, pair_dimensions(source, target, concordances), strict=True):
        if axis is None:
            raise DemographicError(
                f"`{names[0]}` does not cover `{names[1]}`.",
                f"{names[1]} has the dimension `{wanted.name}`, "
                f"but {names[0]} has {listing((d.name for d in source), 9)}.",
                _absent_dimension_fix(wanted, source, names),
            )
        axes.append(axis)
        groups[axis] = summing_map(source[axis], wanted, _concordance(concordances, source[axis], wanted), names)
    return axes, groups


def planned_triangles(source: Layout, axes: Sequence[int], groups: Sequence[np.ndarray]) -> np.ndarray | None:
    """For a `collapse_plan` that keeps Lexis triangles, the one that each source cell falls in; None if its own."""
    if not any(source[axis].dimtype == "triangle" for axis in axes):
        return None
    return merged_triangles(source, [group if axis in axes else None for axis, group in enumerate(groups)])


def extend_plan(
    source: Layout, target: Layout, concordances: Concordances | None, names: Names
) -> tuple[list[int | None], list[np.ndarray]]:
    """The source axis (or None) of each target dimension, and by source axis the position to copy to each label."""
    _check_concordances(concordances, source, target)
    axes = pair_dimensions(source, target, concordances)
    positions = []
    for axis, dimension in enumerate(source):
        if axis not in axes:
            raise DemographicError(
                f"`{names[0]}` has the dimension `{dimension.name}`, which `{names[1]}` lacks.",
                "Values are never averaged without weights.",
                f"Select one label with subarray(), or try collapse_dimension({dimension.name!r}, weights=...).",
            )
        wanted = target[axes.index(axis)]
        found = containing(wanted, dimension, _concordance(concordances, dimension, wanted), names[::-1])
        if np.any(found < 0):
            raise _not_covered(dimension, wanted, found < 0, names, summing=False)
        positions.append(found)
    return axes, positions


def summing_map(source: Dimension, target: Dimension, codes: Mapping[str, str] | None, names: Names) -> np.ndarray:
    """The target position that each source label is summed into, or -1. Every target label must be covered in full."""
    group = containing(source, target, codes, names)
    short = ~covered(source, target, group)
    if short.any():
        raise _not_covered(source, target, short, names, summing=True)
    if codes is not None:
        present, wanted = set(source.labels), set(target.labels)
        if absent := [old for old, new in codes.items() if new in wanted and old != new and old not in present]:
            warn(
                f"The concordance for `{source.name}` has categories that {names[0]} lacks, so the sums for "
                f"{names[1]} leave them out: {listing(absent)}."
            )
    return group


def containing(fine: Dimension, coarse: Dimension, codes: Mapping[str, str] | None, names: Names) -> np.ndarray:
    """For each label of `fine`, the position of the label of `coarse` that contains it, or -1."""
    if fine.dimtype == "iteration" == coarse.dimtype:
        if len(fine) != len(coarse):
            raise DemographicError(
                f"`{names[0]}` has {len(fine):,} draws, but `{names[1]}` has {len(coarse):,}.",
                f"Try thin_iterations({min(len(fine), len(coarse))}) on the one with more.",
            )
        return np.arange(len(fine))
    if codes is None and fine.is_ordered and coarse.is_ordered:
        (starts, ends), (outer_starts, outer_ends) = common_limits(fine, coarse, names)
        found = np.searchsorted(outer_starts, starts, side="right") - 1
        return np.where((found >= 0) & (ends <= outer_ends[found]), found, -1)
    place = {text: i for texts in (coarse.keys, coarse.labels) for i, text in enumerate(texts)}
    if codes is None:
        pairs = zip(fine.labels, fine.keys, strict=True)
        return np.array([place.get(label, place.get(key, -1)) for label, key in pairs], dtype=np.intp)
    if not any(label in codes for label in fine.labels) and len(set(codes.values())) == len(codes):
        codes = {new: old for old, new in codes.items()}
    if unknown := [label for label in fine.labels if label not in codes and label not in place]:
        raise DemographicError(
            f"The concordance for `{fine.name}` lacks categories that {names[0]} has: {listing(unknown)}.",
            "Add them to the concordance, or leave them out with subarray().",
        )
    return np.array([place.get(codes.get(label, label), -1) for label in fine.labels], dtype=np.intp)


def covered(fine: Dimension, coarse: Dimension, group: np.ndarray) -> np.ndarray:
    """For each label of `coarse`, whether the labels of `fine` that it contains fill it."""
    inside = group >= 0
    filled = np.bincount(group[inside], minlength=len(coarse)) > 0
    if not (fine.is_ordered and coarse.is_ordered):
        return filled
    inner, outer = (np.clip(limits, -1e6, 1e6) for limits in common_limits(fine, coarse, ("x", "target")))
    widths = np.bincount(group[inside], (inner[1] - inner[0])[inside], minlength=len(coarse))
    return filled & (np.abs(widths - (outer[1] - outer[0])) < 1e-5)


def settle(a: Dimension, b: Dimension) -> tuple[Dimension, Dimension]:
    """Decide undecided years by the other dimension, and read a lone "2000-2005" as the other does."""

    def settled(one: Dimension, other: Dimension) -> Dimension:
        if (one.notation, other.notation) == ("plain", "exact") and set(one.labels) <= set(other.labels):
            return replace(other.take(map(other.position, one.labels)), name=one.name)
        return {"intervals": one.as_intervals, "points": one.as_points}.get(other.dimscale, lambda: one)()

    return settled(a, b), settled(b, a)


def common_limits(a: Dimension, b: Dimension, names: Names) -> tuple[np.ndarray, np.ndarray]:
    """The starts and ends (two rows) of two ordered dimensions, on one axis and rounded to compare exactly."""
    a, b = settle(a, b)
    if a.dimtype != b.dimtype:
        raise DemographicError(f"`{a.name}` is {a.dimtype} in {names[0]}, but {b.dimtype} in {names[1]}.")
    if a.dimscale != b.dimscale:
        raise DemographicError(
            f"`{a.name}` is {a.dimscale} in {names[0]} ({a.span()}), but {b.dimscale} in {names[1]} ({b.span()}).",
            "To turn a population at points in time into person-years, try exposure()." if a.dimtype == "time" else "",
            f"If the labels were misread, try set_dimscales({{{a.name!r}: 'intervals'}}) or 'points'.",
        )
    by_calendar = a.notation in PARTS_OF_YEAR or b.notation in PARTS_OF_YEAR
    if by_calendar and "split" in (a.notation, b.notation):
        raise DemographicError(
            f"Cannot match `{a.name}` in {names[0]} ({a.span()}) with {names[1]} ({b.span()}).",
            "The labels do not say in which month the year starts.",
            "Group the months or quarters with collapse_categories().",
        )

    def limits(dimension: Dimension) -> np.ndarray:
        rows = np.array(dimension.limits).T
        if by_calendar and dimension.notation == "plain" and dimension.dimscale == "intervals":
            rows += 1  # the period "2015" holds the months of 2015
        return (np.maximum(rows, 0) if dimension.dimtype == "age" else rows).round(6)

    return limits(a), limits(b)


def _concordance(concordances: Concordances | None, a: Dimension, b: Dimension) -> dict[str, str] | None:
    for name in (a.name, b.name, a.base_name, b.base_name):
        if concordances and name in concordances:
            return {label_text(old): label_text(new) for old, new in concordances[name].items()}
    return None


def _check_concordances(concordances: Concordances | None, source: Layout, target: Layout) -> None:
    check_options((name for d in (*source, *target) for name in (d.name, d.base_name)), concordances=concordances)
    for name, codes in (concordances or {}).items():
        if not isinstance(codes, Mapping):
            raise DemographicError(
                f"The concordance for `{name}` must be a Concordance or a dict of old to new labels."
            )


def _absent_dimension_fix(wanted: Dimension, source: Layout, names: Names) -> str:
    if wanted.base_name != wanted.name and any(d.name == wanted.base_name for d in source):
        return f"Try {names[0]}.add_pair({wanted.base_name!r})."
    hint = suggestion(wanted.name, [d.name for d in source])
    if hint.startswith("Did"):
        return f"{hint} Try rename() to give both the same name."
    return f"Give {names[0]} that dimension, or try {names[1]}.collapse_dimension({wanted.name!r})."


def _not_covered(
    source: Dimension, target: Dimension, short: np.ndarray, names: Names, *, summing: bool
) -> DemographicError:
    lacking = target.take(np.flatnonzero(short))
    fix = f"Select the rest of {names[1]} with subarray(), or add these to {names[0]}."
    if not (source.is_ordered and target.is_ordered):
        hint = suggestion(lacking.labels[0], [label for label in source.labels if label not in target.labels])
        fix = f"{hint} Try recode_categories(), or a concordance." if hint.startswith("Did") else fix
    elif summing and target.dimtype == "age" and source.ends[-1] == np.inf and lacking.starts[0] >= source.starts[-1]:
        fix = f"Try {names[1]}.set_age_max({number_text(source.starts[-1])})."
    elif (
        target.dimscale == "intervals" and source.starts[0] <= lacking.starts[0] and lacking.ends[-1] <= source.ends[-1]
    ):
        fix = "The groups do not nest, or some are absent. Try collapse_intervals() to reach breaks that both have."
    elif target.dimtype == "time" and np.array_equal(source.ends, target.ends + 1):
        fix = f"If {names[0]} was made by exposure() from populations on 1 January, pass it period_label='start'."
    return DemographicError(
        f"`{names[0]}` does not cover `{names[1]}`.",
        f"{names[1]} has `{target.name}` {lacking.span()}, but {names[0]} has {source.span()}.",
        fix,
    )
