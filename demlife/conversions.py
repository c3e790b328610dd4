"""Death rates from the other columns that a table may be published in."""

import numpy as np

from dembase import DemographicError, Values
from dembase.align import describe_cells
from dembase.checks import check_number
from dembase.operations.compatible import repeated_to
from demlife.ax import Array
from demlife.kernels import mx_from_qx
from demlife.schedule import Schedule, age_groups

# ax for children depends on the infant rate, which depends on ax. Each pass cuts the error at least tenfold.
_PASSES = 20


def qx_from_lx(lx: Values) -> Values:
    """Probabilities of dying, from survivors to the start of each group."""
    age = age_groups("lx", lx)
    if age.ends[-1] != np.inf:
        raise DemographicError(
            "`lx` needs an open last age group.",
            f"The groups are {age.span()}, and lx does not say how many survive the last.",
            "Label the last age as open, as in 100+.",
        )
    axis = lx.dims.index(age.name)
    alive = np.moveaxis(lx.to_numpy(), axis, 0)
    for wrong, headline, fix in (
        (~(alive > 0) | np.isinf(alive), "`lx` must be positive.", "End the table at the last age with survivors."),
        (np.diff(alive, axis=0, prepend=alive[:1]) > 0, "`lx` cannot rise with age.", ""),
    ):
        if wrong.any():
            found = describe_cells(lx.dimensions, np.moveaxis(wrong, 0, axis), lx.to_numpy())
            raise DemographicError(headline, f"Found {found}.", fix)
    deaths = alive - np.concatenate([alive[1:], np.zeros_like(alive[:1])])
    return Values._build(np.moveaxis(deaths / alive, 0, axis), lx.dimensions)


def from_qx(schedule: Schedule, open_mx: Values | float | None) -> tuple[Values, Values]:
    """The mx and ax that give the probabilities of dying in a schedule."""
    layout, axis = schedule.rates.dimensions, schedule.axis
    _check_qx(schedule)
    qx, female = np.moveaxis(schedule.rates.to_numpy(), axis, 0), np.moveaxis(schedule.female, axis, 0)[0]
    given = None if schedule.given_ax is None else np.moveaxis(schedule.given_ax, axis, 0)
    mx, ax = np.empty(qx.shape), np.empty(qx.shape)
    closed = len(qx) - schedule.is_open
    if closed:
        mx[0] = qx[0] / schedule.widths[0]
        for _ in range(_PASSES):
            ax[0] = schedule.ax_rows(mx[0], female, given)[0]
            mx[:1] = mx_from_qx(qx[:1], ax[:1], schedule.widths[:1])
        for row, values in enumerate(schedule.ax_rows(mx[0], female, given)[1:closed], start=1):
            ax[row] = values
        mx[:closed] = mx_from_qx(qx[:closed], ax[:closed], schedule.widths[:closed])
    if schedule.is_open:
        mx[-1], ax[-1] = _open_rate(schedule, open_mx, given), np.nan
    elif open_mx is not None:
        raise DemographicError("`open_mx` was given, but there is no open age group.", f"Found {schedule.age.span()}.")
    return Values._build(np.moveaxis(mx, 0, axis), layout), Values._build(np.moveaxis(ax, 0, axis), layout)


def _check_qx(schedule: Schedule) -> None:
    qx, is_open = schedule.rates.to_numpy(), schedule.along_age(np.isinf(schedule.widths))
    wrong = np.where(is_open, (qx != 1) & ~np.isnan(qx), ~((qx >= 0) & (qx < 1)))
    if wrong.any():
        raise DemographicError(
            "`qx` must be at least 0 and below 1 in a closed age group, and 1 in an open one.",
            f"Found {describe_cells(schedule.rates.dimensions, wrong, qx)}.",
            "Divide figures for each 1,000 by 1,000. Label a last group in which everyone dies as open, as in 100+.",
        )


def _open_rate(schedule: Schedule, open_mx: Values | float | None, ax: Array | None) -> Array | float:
    if isinstance(open_mx, Values):
        layout = list(schedule.rates.dimensions)
        layout[schedule.axis] = schedule.age.take([len(schedule.age) - 1])
        return repeated_to(open_mx, layout, names=("open_mx", "the table")).squeeze(schedule.axis)
    if open_mx is not None:
        check_number("open_mx", open_mx, positive=True)
        return open_mx
    if ax is None or not np.all(ax[-1] > 0):
        raise DemographicError(
            f"The death rate at ages {schedule.age.labels[-1]} is unknown.",
            "Everyone in an open group dies in it, so qx and lx do not say how fast.",
            "Give the rate as `open_mx`, or include the group in `ax`, where it is the life expectancy at that age.",
        )
    return 1 / ax[-1]
