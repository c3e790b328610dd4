"""Benchmarks: outside information on aggregates of a model's rates, probabilities or means."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from dembase import Counts, Values
from demest.spec import checks
from demest.spec.base import Spec, Unsuitable
from demest.spec.literals import in_brief


class Benchmark(Spec, abstract=True):
    """A benchmark. `value` is one number for the whole table, or an array whose labels define the aggregates."""

    value: Values | float

    def __post_init__(self) -> None:
        self._settle("value", checks.number_or_array)
        self._settle("concordances", checks.concordances)
        if hasattr(self, "sd"):
            self._settle("sd", checks.number_or_array, above=0)
        if hasattr(self, "weights"):
            self._settle("weights", checks.array, missing=True, optional=True)
        if hasattr(self, "jump"):
            self._settle("jump", ignored_jump)

    def _equations(self, parameter: str) -> list[str]:
        """The equations of the benchmark, one to a line."""
        lines = [self._law(), f"aggregate[j] = {self._aggregate(parameter)}", f"value = {in_brief(self.value)}"]
        given = {name: getattr(self, name, None) for name in ("sd", "weights", "ax")}
        return lines + [f"{name} = {in_brief(value)}" for name, value in given.items() if value is not None]

    def _law(self) -> str:
        return "value[j] ~ N(aggregate[j], sd[j]^2)"

    def _aggregate(self, parameter: str) -> str:
        return f"the weighted sum of {parameter}[i] over the cells of group j"


class AgCertain(Benchmark):
    """Weighted sums of the cells equal `value` in every draw. Weights default to each group's shares of exposure."""

    weights: Counts | Values | None = None
    concordances: Mapping[str, Any] | None = None

    def _law(self) -> str:
        return "value[j] = aggregate[j]"


class AgNormal(Benchmark):
    """`value` measures weighted sums of the cells, with normal errors of standard deviation `sd`."""

    sd: Values | float
    weights: Counts | Values | None = None
    concordances: Mapping[str, Any] | None = None
    jump: float | None = None


class AgPoisson(Benchmark):
    """`value` holds aggregate rates that are as precise as Poisson counts on the summed exposure."""

    concordances: Mapping[str, Any] | None = None
    jump: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._settle("value", checks.number_or_array, least=0)

    def _law(self) -> str:
        return "value[j] * n[j] ~ Poisson(aggregate[j] * n[j]), where n[j] is the exposure of group j"


class AgLife(Benchmark):
    """`value` measures the life expectancies of groups of cells, with normal errors of standard deviation `sd`."""

    sd: Values | float
    ax: Values | None = None
    concordances: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._settle("value", checks.number_or_array, above=0)
        self._settle("ax", checks.array, least=0, optional=True)

    def _aggregate(self, parameter: str) -> str:
        return "the life expectancy of group j, from its exposure-weighted rates"


class AgFun(Benchmark):
    """`value` measures `fun(x, weights)` for each group's cells x, with normal errors of standard deviation `sd`."""

    sd: Values | float
    fun: Callable[..., float]
    weights: Counts | Values | None = None
    concordances: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._settle("fun", _function)

    def _aggregate(self, parameter: str) -> str:
        return f"{in_brief(self.fun)}({parameter}, weights) on the cells of group j"


def ignored_jump(value: Any) -> None:
    """Check R's step size and discard it, since the sampler tunes itself."""
    checks.number(value, above=0, optional=True)


def _function(value: Any) -> Callable[..., float]:
    if not callable(value):
        raise Unsuitable("a function of the cells and their weights")
    return value
