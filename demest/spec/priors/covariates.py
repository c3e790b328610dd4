"""The covariate part of a prior, and the prior of its coefficients."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dembase.errors import DemographicError, suggestion
from demest.spec import checks
from demest.spec.base import FrozenMap, Spec, Unsuitable, bad_argument
from demest.spec.design import CONTRASTS, Design, build_design
from demest.spec.formula import CovariateFormula
from demest.spec.literals import plain_table
from demest.spec.priors.flat import Flat, flat_or
from demest.spec.priors.prior import TermContext

Numbers = float | tuple[float, ...]


class TDist(Spec):
    """Independent t priors on standardised coefficients. Each argument is one number, or one for each coefficient.

    `scale` defaults to `mult` times the term's default scale.
    """

    df: Numbers = 7
    mean: Numbers = 0
    scale: Numbers | None = None
    mult: Numbers = 1

    def __post_init__(self) -> None:
        self._settle("df", checks.numbers, above=0)
        self._settle("mean", checks.numbers)
        self._settle("scale", checks.numbers, above=0, optional=True)
        self._settle("mult", checks.numbers, above=0)

    def _resolve(self, term: TermContext, columns: tuple[str, ...]) -> "TDist":
        for name in ("df", "mean", "scale", "mult"):
            value = getattr(self, name)
            if isinstance(value, tuple) and len(value) != len(columns):
                raise DemographicError(
                    f"`{name}` of `TDist` has the wrong length for the covariates of `{term.name}`.",
                    f"It has {len(value)} numbers, and the coefficients are: {', '.join(columns)}.",
                    "Give one number, or one for each coefficient apart from the intercept.",
                )
        return replace(self, scale=self.scale or np.multiply(self.mult, term.scale).tolist(), mult=1)


class Covariates(Spec):
    """A regression of a term's elements on the columns of `data`, such as `Covariates("mean ~ income", data=table)`.

    `data` has a column of labels for each dimension of the term. `infant=True` adds an indicator of the first age
    group. `contrasts_arg` maps a factor to "treatment", "sum", "helmert", "poly" or a matrix. `coef` is the prior of
    the coefficients, on the standardised scale.
    """

    formula: CovariateFormula | str | None = None
    data: pd.DataFrame | None = None
    infant: bool = False
    contrasts_arg: Mapping[str, Any] | None = None
    coef: TDist | Flat = TDist()

    def __post_init__(self) -> None:
        if self.formula is not None:
            self._settle("formula", CovariateFormula.of)
        self._settle("data", _table)
        self._settle("infant", checks.flag)
        self._settle("contrasts_arg", _contrasts)
        self._settle("coef", flat_or, TDist)
        if (self.formula is None) != (self.data is None) or (self.formula is None and not self.infant):
            raise DemographicError(
                "`Covariates` needs both `formula` and `data`, or else `infant = True`.",
                "For example: Covariates(mean ~ income, data = regions).",
            )
        if isinstance(self.formula, CovariateFormula) and self.data is not None:
            self.formula.check_columns(list(self.data.columns))
        used = self.formula.variables if isinstance(self.formula, CovariateFormula) else {}
        for name in self.contrasts_arg or ():
            if name not in used:
                headline = f"`contrasts_arg` names `{name}`, which is not in the covariate formula."
                raise bad_argument("contrasts_arg", headline, suggestion(name, used))

    def _design(self, term: TermContext) -> Design:
        return build_design(self, term.dimensions)

    def _resolve(self, term: TermContext) -> "Covariates":
        columns = self._design(term).columns
        return replace(self, coef=self.coef._resolve(term, columns)) if isinstance(self.coef, TDist) else self

    def _equations(self, term: TermContext, index: str) -> list[str]:
        columns = self._design(term).columns
        lines = [
            f"covariates[{index}] = coef_0 + the sum over p of coef[p] * z[{index}, p], with z standardised",
            f"coef_0 ~ N(0, {term.diffuse_sd:.4g}^2)",
        ]
        if isinstance(self.coef, Flat):
            return lines + [f"coef[{column}] ~ flat" for column in columns]
        each = (np.broadcast_to(np.array(x), len(columns)) for x in (self.coef.df, self.coef.mean, self.coef.scale))
        for column, df, mean, scale in zip(columns, *each, strict=True):
            lines.append(f"coef[{column}] ~ t(df {df:g}, {mean:.4g}, scale {scale:.4g})")
        return lines


def _table(value: Any) -> pd.DataFrame | None:
    if value is None:
        return None
    if not isinstance(value, pd.DataFrame):
        raise Unsuitable("a pandas DataFrame")
    return plain_table(value)


def _contrasts(value: Any) -> FrozenMap[str, Any] | None:
    wanted = f"a dict from factors to one of {', '.join(CONTRASTS)}, or to a matrix with a row for each level"
    given = checks.by_name(value, wanted)
    if given is None:
        return None
    checked: dict[str, Any] = {}
    for factor, contrast in given.items():
        if isinstance(contrast, str):
            checked[factor] = checks.choice(contrast.removeprefix("contr."), *CONTRASTS)
            continue
        try:
            matrix = np.array(contrast, dtype=float)
        except (TypeError, ValueError, OverflowError):
            raise Unsuitable(wanted) from None
        if matrix.ndim != 2 or not matrix.size or not np.isfinite(matrix).all():
            raise Unsuitable(wanted)
        checked[factor] = tuple(map(tuple, matrix.tolist()))
    return FrozenMap(checked)
