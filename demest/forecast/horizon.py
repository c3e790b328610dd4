"""The dimension that a forecast runs along, and its new labels."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dembase.checks import check_count
from dembase.dimension import Dimension, infer_dimension
from dembase.errors import DemographicError, listing, suggestion
from demest.spec.priors.along import PREFERRED_DIMTYPES


@dataclass(frozen=True)
class Horizon:
    """A dimension as it was fitted, and with the labels to forecast."""

    past: Dimension
    new: Dimension

    @property
    def name(self) -> str:
        """The name of the dimension."""
        return self.past.name

    @property
    def whole(self) -> Dimension:
        """The fitted labels and then the new ones."""
        return replace(self.new, labels=self.past.labels + self.new.labels, limits=self.past.limits + self.new.limits)

    @cached_property
    def steps(self) -> np.ndarray | None:
        """How many labels lie between the fitted ones and each new one, or None if that cannot be told."""
        past, new = self.past, self.new
        if not past.is_ordered:
            return None
        if np.isfinite(new.ends[-1]) and len(past) + past.is_regular > 1:
            last_step = past.step or past.ends[-1] - past.ends[-2]
            with suppress(DemographicError, ValueError):
                run = past.following(int(1.2 * (new.ends[-1] - past.ends[-1]) / last_step) + 2)
                return np.array([run.labels.index(label) for label in new.labels])
        # As in estimation, groups that are uneven by design count as one step each.
        meets = not self.whole.has_gaps or (past.dimtype, past.dimscale) == ("age", "points")
        return np.arange(len(new)) if meets and (past.dimtype == "age" or not past.is_regular) else None

    def replacing(self, dimensions: Sequence[Dimension], *, whole: bool = False) -> tuple[Dimension, ...]:
        """These dimensions with the new labels, or with all, in place of those that they have."""
        return tuple((self.whole if whole else self.new) if d.name == self.name else d for d in dimensions)


def choose_dimension(dimensions: Sequence[Dimension], along: str | None) -> Dimension:
    """The dimension with this name or role, or else the time, age or cohort."""
    by_name = {dimension.name: dimension for dimension in dimensions}
    if along is None:
        for dimension in (d for dimtype in PREFERRED_DIMTYPES for d in dimensions if d.dimtype == dimtype):
            return dimension
        raise DemographicError(
            "There is no time, age or cohort to forecast along.",
            f"The dimensions are: {', '.join(by_name)}.",
            "Name one with `along`, or say which is time when reading the data, as in dimtypes={'wave': 'time'}.",
        )
    choices = {d.dimtype: d for d in dimensions if d.dimtype in PREFERRED_DIMTYPES} | by_name
    if not isinstance(along, str) or along not in choices:
        raise DemographicError(f"`along` is {along!r}, which is not a dimension.", suggestion(str(along), by_name))
    return choices[along]


def plan_horizon(dimensions: Sequence[Dimension], n: int | None, labels: Any, along: str | None) -> Horizon:
    """The next `n` labels of a dimension, or the `labels` given."""
    past = choose_dimension(dimensions, along)
    if (n is None) == (labels is None):
        raise DemographicError(
            "Give `n` or `labels`" + (", to say what to forecast." if n is None else ", not both."),
            f"For example, n=5 forecasts the next five labels of `{past.name}`.",
        )
    if n is None:
        return _labelled(past, [labels] if isinstance(labels, str) or not isinstance(labels, Iterable) else [*labels])
    check_count("n", n)
    try:
        following = past.following(n)
    except DemographicError as error:
        is_open = past.is_ordered and past.ends[-1] == np.inf
        raise DemographicError(*error.args, "" if is_open else "Give `labels` in place of `n`.") from None
    return _labelled(past, [*following.labels])


def _labelled(past: Dimension, labels: list[object]) -> Horizon:
    if not labels:
        raise DemographicError("`labels` is empty.")
    # Read together, since a label such as "2020-2025" takes its meaning from its neighbours.
    whole, places = infer_dimension(past.name, [*past.labels, *labels], past.dimtype, past.dimscale)
    fitted, new = places[: len(past)], places[len(past) :]
    if (early := new <= fitted.max()).any():
        raise DemographicError(
            f"`labels` must {'come after' if past.is_ordered else 'differ from'} those of `{past.name}` in the fit.",
            f"The fit has {past.span()}, and `labels` has {listing(whole.take(new[early]).labels)}.",
            "To have the estimates beside the forecast, pass include_estimates=True.",
        )
    if len(set(new)) < len(new):
        repeated = whole.take(np.flatnonzero(np.bincount(new) > 1))
        raise DemographicError(f"`labels` has {listing(repeated.labels)} more than once.")
    horizon = Horizon(past, replace(whole.take(sorted(new)), dimscale=past.dimscale))
    if past.is_regular and horizon.steps is None:
        raise DemographicError(
            f"`labels` do not keep to the step of `{past.name}`.",
            f"They are {horizon.new.span()}, and the fit's would be followed by {past.following(3).span()}.",
        )
    return horizon
