"""The results of estimating an account."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from dembase import Counts, Movements
from demest.account.plan import AccountPlan, Problem
from demest.results.fit import Fit

_GROUPS = {"entry": "entries", "exit": "exits", "net": "net"}
_GRID_OPTIONS = ("age_at", "between", "dominant", "period_label")


def movements_arguments(account: Movements, series: Mapping[str, Any]) -> dict[str, Any]:
    """The components and options of an account like this one, as `Movements` and `project` take them."""
    found: dict[str, Any] = {option: getattr(account._grid, option) for option in _GRID_OPTIONS}
    for name, x in series.items():
        if group := _GROUPS.get(account._forms[name].kind):
            found.setdefault(group, {})[name] = x
        else:
            found[name] = x
    return found


class AccountFit(Fit):
    """Draws of a demographic account, and of the parameters of its system models and data models.

    `account` has the counts. `fetch("system_models/deaths/likelihood/rate")` gives the rates behind a series.
    """

    _kind = "account"

    @classmethod
    def _inputs(cls, plan: AccountPlan) -> dict[str, Any]:
        return dict(vars(plan.problem))

    @classmethod
    def _plan_from(cls, **inputs: Any) -> AccountPlan:
        return AccountPlan(Problem(**inputs))

    @property
    def account(self) -> Movements:
        """The account, with draws. Each draw balances."""
        given = self._plan.problem.account
        series: dict[str, Counts] = {name: self._entries["account", name]() for name in given}
        return Movements._build(given._grid, given._forms, series)
