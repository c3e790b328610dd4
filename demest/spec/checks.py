"""Checks on arguments. Each returns the value in its standard form, or raises `Unsuitable`."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from dembase.align import describe_cells
from dembase.arrays import DemographicArray
from dembase.labels.scale import label_text
from demest.spec.base import FrozenMap, Unsuitable


def is_number(value: object) -> bool:
    """Whether a value is a real number; True and False are not."""
    return isinstance(value, Real) and not isinstance(value, bool)


def number(
    value: Any,
    *,
    above: float | None = None,
    least: float | None = None,
    below: float | None = None,
    most: float | None = None,
    infinite: bool = False,
    optional: bool = False,
) -> float | None:
    """One number within the given limits."""
    if value is None and optional:
        return None
    limits = {"above": above, "no less than": least, "below": below, "no more than": most}
    wanted = "a number" if infinite else "a finite number"
    wanted += " and".join(f" {word} {limit:g}" for word, limit in limits.items() if limit is not None)
    if not is_number(value):
        raise Unsuitable(wanted)
    try:
        x = float(value)
    except OverflowError:
        raise Unsuitable(wanted) from None
    if (
        math.isnan(x)
        or (math.isinf(x) and not infinite)
        or (above is not None and x <= above)
        or (least is not None and x < least)
        or (below is not None and x >= below)
        or (most is not None and x > most)
    ):
        raise Unsuitable(wanted)
    return x


def numbers(value: Any, **limits: Any) -> float | tuple[float | None, ...] | None:
    """One number, or a list of them."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if not isinstance(value, list | tuple) or not value:
        return number(value, **limits)
    checked = tuple(number(item, **{**limits, "optional": False}) for item in value)
    return checked if len(checked) > 1 else checked[0]


def whole_number(value: Any, *, least: int, most: int) -> int:
    """One integer within the given limits."""
    if not is_number(value) or not least <= value <= most or value != int(value):
        raise Unsuitable(f"a whole number from {least} to {most:,}")
    return int(value)


def flag(value: Any, *, optional: bool = False) -> bool | None:
    """True or False."""
    if value is None and optional:
        return None
    if not isinstance(value, bool | np.bool_):
        raise Unsuitable("True or False")
    return bool(value)


def label(value: Any) -> str | None:
    """A name, or None."""
    if value is not None and not (isinstance(value, str) and value):
        raise Unsuitable("a name in quotes")
    return value if value is None else str(value)


def choice(value: Any, *options: str) -> str:
    """One of a few words."""
    if not isinstance(value, str) or value not in options:
        raise Unsuitable(" or ".join(f'"{option}"' for option in options))
    return str(value)


def instance(value: Any, *kinds: type, optional: bool = False) -> Any:
    """An object of one of the given classes."""
    if isinstance(value, kinds) or (value is None and optional):
        return value
    raise Unsuitable(" or ".join([f"{kind.__name__}(...)" for kind in kinds] + ["None"] * optional))


def is_array(value: object) -> bool:
    """Whether a value is a Counts or a Values."""
    return isinstance(value, DemographicArray)


def array(value: Any, *, missing: bool = False, optional: bool = False, **limits: Any) -> Any:
    """A Counts or Values without draws, whose cells are within the limits that `number` takes."""
    if value is None and optional:
        return None
    if not is_array(value):
        raise Unsuitable("a Values or a Counts", "Its labels say which cell each number belongs to.")
    if "iteration" in value.dims:
        raise Unsuitable("an array without draws", "Reduce the `iteration` dimension first, to its median say.")
    cells = np.asarray(value.to_numpy(), dtype=float)
    present = cells[~np.isnan(cells)]
    suspects = [present.min(), present.max()] if present.size else []
    if present.size < cells.size and not missing:
        suspects.append(math.nan)
    for suspect in suspects:
        try:
            number(suspect, **limits)
        except Unsuitable as error:
            where = describe_cells(
                value.dimensions, np.isnan(cells) if math.isnan(suspect) else cells == suspect, cells
            )
            raise Unsuitable(f"{error.args[0]} in every cell", f"It has {where}.") from None
    return value


def number_or_array(value: Any, *, missing: bool = False, optional: bool = False, **limits: Any) -> Any:
    """One number for all cells, or a Counts or Values."""
    if is_number(value):
        return number(value, **limits)
    if value is not None and not is_array(value):
        raise Unsuitable("a number, a Values or a Counts", "An array's labels say which cell each number belongs to.")
    return array(value, missing=missing, optional=optional, **limits)


def by_name(value: Any, wanted: str) -> FrozenMap[str, Any] | None:
    """A dict whose keys are names; None if it is empty, as R's `list()` is."""
    if value is None or (isinstance(value, list | tuple | Mapping) and not value):
        return None
    if not isinstance(value, Mapping) or not all(isinstance(key, str) for key in value):
        raise Unsuitable(wanted)
    return FrozenMap(value)


def concordances(value: Any) -> FrozenMap[str, Any] | None:
    """Concordances, by the name of the dimension that each applies to."""
    wanted = "a dict that gives, for the name of a dimension, a Concordance or a dict of old to new labels"
    given = by_name(value, wanted)
    if given is None:
        return None
    if not all(isinstance(codes, Mapping) for codes in given.values()):
        raise Unsuitable(wanted)
    if not all(isinstance(label, str | Real) for codes in given.values() for pair in codes.items() for label in pair):
        raise Unsuitable(wanted)
    texts = {name: {label_text(old): label_text(new) for old, new in codes.items()} for name, codes in given.items()}
    return FrozenMap({name: FrozenMap(codes) for name, codes in texts.items()})


def structural_zeros(value: Any) -> Any:
    """The word "diag", or an array whose zeros mark cells."""
    if value is None or (isinstance(value, str) and value == "diag"):
        return value
    if not is_array(value):
        raise Unsuitable('"diag", or a Values whose zeros mark the cells')
    return array(value)
