"""The dynamic linear model, a prior for terms along an ordered dimension."""

from dataclasses import replace
from typing import Any

from dembase.errors import DemographicError
from demest.spec import checks
from demest.spec.base import Unsuitable, bad_argument
from demest.spec.literals import VOCABULARY
from demest.spec.priors.along import choose_along
from demest.spec.priors.covariates import Covariates
from demest.spec.priors.dlm_parts import Damp, Initial, Level, Season, Trend
from demest.spec.priors.error import Error
from demest.spec.priors.flat import Flat, flat_or
from demest.spec.priors.prior import Prior, TermContext
from demest.spec.scales import HalfT, scale_equation


class DLM(Prior):
    """Neighbours along an ordered dimension are alike: effect = level + season + covariates + error.

    Each combination of the term's other dimensions is a series, and all series share their scales. `level=None`
    lets the level move only by its trend, `trend=None` removes the trend, and `damp=None` removes the damping.

    `start` is the standard deviation of the level one step before the data, or Flat(). By default it is 0 for a
    damped level without a trend, and otherwise ten times the model's default scale.
    """

    along: str | None = None
    level: Level | None = Level()
    trend: Trend | None = Trend()
    damp: Damp | None = Damp()
    season: Season | None = None
    covariates: Covariates | None = None
    error: Error = Error()
    start: float | Flat | None = None

    def __post_init__(self) -> None:
        if self.error is None:
            raise bad_argument("error", "`error` of `DLM` cannot be None.", "For no error, write Error(scale = 0).")
        self._settle("along", checks.label)
        self._settle("level", checks.instance, Level, optional=True)
        self._settle("trend", checks.instance, Trend, optional=True)
        self._settle("damp", checks.instance, Damp, optional=True)
        self._settle("season", checks.instance, Season, optional=True)
        self._settle("covariates", checks.instance, Covariates, optional=True)
        self._settle("error", checks.instance, Error)
        self._settle("start", _start)
        if self.level is None and self.trend is None:
            raise DemographicError("A `DLM` needs a level or a trend, and both are None.", "For neither, use Exch().")

    def _resolve(self, term: TermContext) -> "DLM":
        damp = None if self.damp is None or self.damp.coef == 1 else self.damp
        default_start = term.diffuse_sd if self.trend or damp is None else 0.0
        return replace(
            self,
            along=choose_along("DLM", self.along, term),
            level=self.level and self.level._resolve(term),
            trend=self.trend and self.trend._resolve(term),
            damp=damp,
            season=self.season and self.season._resolve(term),
            covariates=self.covariates and self.covariates._resolve(term),
            error=self.error._resolve(term),
            start=default_start if self.start is None else self.start,
        )

    def _equations(self, term: TermContext) -> list[str]:
        parts = [name for name in ("season", "covariates", "error") if getattr(self, name)]
        series = term.series_phrase(self.along)
        lines = [f"effect[k] = {' + '.join(f'{p}[k]' for p in ['level', *parts])}, with k along {self.along}{series}"]
        damp = "damp * " if self.damp else ""
        expected = "level[k-1] + trend[k-1]" if self.trend else f"{damp}level[k-1]"
        lines.append(f"level[k] ~ N({expected}, scale_level^2)" if self.level else f"level[k] = {expected}")
        lines.append(_start_equation("level[0]", 0, self.start))
        if self.level:
            lines.append(scale_equation("scale_level", self.level.scale))
        if self.trend:
            initial = self.trend.initial
            mean, sd = (initial.mean, initial.sd) if isinstance(initial, Initial) else (0, initial)
            lines.append(f"trend[k] ~ N({damp}trend[k-1], scale_trend^2)")
            lines += [_start_equation("trend[0]", mean, sd), scale_equation("scale_trend", self.trend.scale)]
        if self.damp:
            lines.append(self.damp._equation())
        if self.season:
            lines.append(f"season[k] ~ N(season[k-{self.season.n}], scale_season^2)")
            lines.append(_start_equation(f"season[{1 - self.season.n}], ..., season[0]", 0, self.season.start))
            lines.append(scale_equation("scale_season", self.season.scale))
        if self.covariates:
            lines += self.covariates._equations(term, "k")
        return lines + self.error._equations("k")


def DLMS(l: bool = True, t: bool = True, d: bool = True, scale: float | None = None) -> DLM:  # noqa: E741
    """Shorthand for a DLM: `l`, `t` and `d` switch on the level, the trend and the damping.

    `scale` is the scale of the half-t priors of the level, the trend and the error.
    """
    for name, switch in {"l": l, "t": t, "d": d}.items():
        if not isinstance(switch, bool):
            raise bad_argument(name, f"`{name}` of `DLMS` must be True or False.")
    prior = HalfT(scale=scale)
    return DLM(
        level=Level(prior) if l else None,
        trend=Trend(scale=prior) if t else None,
        damp=Damp() if d else None,
        error=Error(scale=prior),
    )


VOCABULARY["DLMS"] = DLMS


def _start(value: Any) -> float | Flat | None:
    if isinstance(value, Flat):
        return flat_or(value)
    if value is not None and not checks.is_number(value):
        raise Unsuitable("the standard deviation of the starting level, Flat() or None")
    return checks.number(value, least=0, optional=True)


def _start_equation(state: str, mean: float, sd: float | Flat | None) -> str:
    if isinstance(sd, Flat):
        return f"{state} ~ flat"
    return f"{state} ~ N({mean:.4g}, {sd:.4g}^2)" if sd else f"{state} = {mean:.4g}"
