"""The covariate matrix of a term, and the record from which the rows of a forecast are made in the same way.

A column of 0s and 1s is centred; any other becomes (x - mean) / (2 sd). An interaction's columns are the products of
its variables' standardised columns.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dembase.align import describe_cells
from dembase.dimension import Dimension, infer_dimension
from dembase.errors import DemographicError, listing, suggestion, warn
from dembase.labels.scale import label_text
from demest.spec.formula import CovariateFormula, calculate
from demest.spec.literals import plain_table
from demest.spec.syntax import Node
from demest.spec.terms import term_name

if TYPE_CHECKING:
    from demest.spec.priors.covariates import Covariates

# Names of formulaic's classes, which give the matrices of R's contr.treatment and so on.
CONTRASTS = {
    "treatment": "TreatmentContrasts",
    "sum": "SumContrasts",
    "helmert": "HelmertContrasts",
    "poly": "PolyContrasts",
}
MAX_COLUMNS = 1000

Coding = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Design:
    """A row for each element of a term, in C order, and a column for each coefficient but the intercept.

    `record` holds JSON values: the formula, and each variable's levels, contrasts, centres and divisors.
    """

    matrix: np.ndarray
    columns: tuple[str, ...]
    record: dict[str, Any]


def build_design(covariates: Covariates, dimensions: Sequence[Dimension]) -> Design:
    """The standardised covariates of the term with these dimensions. Rows of the data for other labels are not used."""
    record: dict[str, Any] = {"formula": None, "variables": {}, "infant": None}
    variables = {}
    if isinstance(covariates.formula, CovariateFormula):
        record["formula"] = covariates.formula.text
        rows = _Rows(covariates.formula, covariates.data, dimensions)
        for name, node in covariates.formula.variables.items():
            coding = rows.learn_coding(name, node, (covariates.contrasts_arg or {}).get(name))
            variables[name] = rows.coded(name, node, coding)
            record["variables"][name] = coding | _standardisation(variables[name], coding["columns"], dimensions)
    if covariates.infant:
        _check_infant(dimensions, record)
        record["infant"] = _standardisation(_infant(dimensions), ["infant"], dimensions)
    return _assemble(record, variables, dimensions)


def apply_design(record: Mapping[str, Any], data: pd.DataFrame | None, dimensions: Sequence[Dimension]) -> Design:
    """The covariates of new elements, such as future years, with the levels and standardisation of the fit."""
    variables = {}
    if record["formula"]:
        formula = CovariateFormula.of(record["formula"])
        if not isinstance(data, pd.DataFrame):
            raise DemographicError(
                f"The prior for `{_name(dimensions)}` has covariates, so their new values are needed.",
                f"Give a DataFrame with the columns {listing([*(d.name for d in dimensions), *formula.columns], 20)}.",
            )
        rows = _Rows(formula, plain_table(data), dimensions)
        variables = {
            name: rows.coded(name, node, record["variables"][name]) for name, node in formula.variables.items()
        }
    return _assemble(dict(record), variables, dimensions)


def _assemble(record: dict[str, Any], variables: Mapping[str, np.ndarray], dimensions: Sequence[Dimension]) -> Design:
    blocks = {}
    for name, matrix in variables.items():
        coding = record["variables"][name]
        blocks[name] = list(zip(coding["columns"], _standardised(matrix, coding).T, strict=True))
    terms = list(CovariateFormula.of(record["formula"]).terms) if record["formula"] else []
    if record["infant"]:
        blocks["infant"] = [("infant", _standardised(_infant(dimensions), record["infant"])[:, 0])]
        terms = sorted([*terms, ("infant",)], key=len)
    count = sum(math.prod(len(blocks[name]) for name in term) for term in terms)
    if count > MAX_COLUMNS:
        raise DemographicError(
            f"The covariates of `{_name(dimensions)}` make {count:,} columns, and the limit is {MAX_COLUMNS:,}.",
            "Use fewer interactions, or factors with fewer levels.",
        )
    names, columns = [], []
    for term in terms:
        # As in R, the first variable's columns vary fastest.
        for parts in itertools.product(*(blocks[name] for name in reversed(term))):
            names.append(":".join(name for name, _ in reversed(parts)))
            columns.append(np.prod([column for _, column in parts], axis=0))
    matrix = np.column_stack(columns)
    matrix.flags.writeable = False
    return Design(matrix, tuple(names), record)


def _standardisation(matrix: np.ndarray, names: Sequence[str], dimensions: Sequence[Dimension]) -> Coding:
    divisors = []
    for name, column in zip(names, matrix.T, strict=True):
        if np.ptp(column) <= 1e-12 * np.abs(column).max():
            raise DemographicError(
                f"The covariate `{name}` is the same for every element of `{_name(dimensions)}`.",
                "Its effect cannot be told from the intercept. Remove it from the formula.",
            )
        divisors.append(1.0 if np.isin(column, (0, 1)).all() else 2 * float(column.std(ddof=1)))
    return {"centres": matrix.mean(axis=0).tolist(), "divisors": divisors}


def _standardised(matrix: np.ndarray, coding: Coding) -> np.ndarray:
    return (matrix - coding["centres"]) / coding["divisors"]


def _infant(dimensions: Sequence[Dimension]) -> np.ndarray:
    return (dimensions[0].starts <= 0).astype(float)[:, np.newaxis]


def _check_infant(dimensions: Sequence[Dimension], record: Mapping[str, Any]) -> None:
    age = dimensions[0]
    if len(dimensions) > 1 or age.dimtype != "age":
        fact = "It is only for the main effect of age."
    elif age.dimscale != "intervals":
        fact = f"It needs age groups, and `{age.name}` holds exact ages: {age.span()}."
    elif age.starts[0] > 0:
        fact = f"It needs age groups that start at 0, and `{age.name}` has {age.span()}."
    elif "infant" in record["variables"]:
        fact = "The covariate formula has a column called `infant` too."
    else:
        return
    raise DemographicError(f"`infant = True` does not suit `{_name(dimensions)}`.", fact, "Leave `infant` out.")


def _name(dimensions: Sequence[Dimension]) -> str:
    return term_name(tuple(dimension.name for dimension in dimensions))


class _Rows:
    """The rows of a table that belong to a term's elements, in the order of the elements."""

    def __init__(self, formula: CovariateFormula, data: pd.DataFrame, dimensions: Sequence[Dimension]) -> None:
        formula.check_columns(list(data.columns))
        self.dimensions = dimensions
        self.term = _name(dimensions)
        self.shape = tuple(map(len, dimensions))
        positions = np.array([self._positions(data, dimension) for dimension in dimensions], dtype=np.intp)
        wanted = (positions >= 0).all(axis=0)
        rows = data.loc[wanted, list(formula.columns)]
        rows.index = pd.Index(np.ravel_multi_index(tuple(positions[:, wanted]), self.shape))
        rows = rows[~rows.set_axis(range(rows.shape[1]), axis=1).reset_index().duplicated().to_numpy()]
        found = np.bincount(rows.index, minlength=math.prod(self.shape))
        if (found == 0).any():
            unmatched = data.loc[~wanted, [d.name for d in dimensions]].head(1000).to_numpy().ravel()
            hint = f"Rows that match no element have the labels {listing(dict.fromkeys(unmatched))}."
            self._refuse(found == 0, "have no row", hint if unmatched.size else "", "Give each element one row.")
        self._refuse(found > 1, "have rows that disagree", "Give each element one row.")
        self.rows = rows.sort_index()
        for column in formula.columns:
            self._refuse(self.rows[column].isna().to_numpy(), f"have a missing `{column}`", "Fill in a value.")

    def learn_coding(self, name: str, node: Node, contrast: Any) -> Coding:
        """How a variable becomes columns: as it is if it is a number, and by contrasts if it is a factor."""
        column = self._plain_column(node)
        if column is None or (node.kind == "name" and _is_numeric(column)):
            if contrast is not None:
                raise DemographicError(
                    f"`contrasts_arg` names `{name}`, which is a number and not a factor.",
                    "Make the column text or a pandas Categorical.",
                )
            return {"columns": [name], "levels": None, "contrasts": None}
        levels = _levels(column)
        if len(levels) < 2:
            raise DemographicError(
                f"The covariate `{name}` is the same for every element of `{self.term}`.", "Remove it from the formula."
            )
        if len(levels) == len(column) > 2:
            warn(
                f"The covariate `{name}` is a factor with its own level for every element of `{self.term}`: "
                f"{listing(levels)}. If it is meant to be a number, convert the column with pandas.to_numeric."
            )
        is_ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered
        suffixes, matrix = _contrasts(name, levels, contrast or ("poly" if is_ordered else "treatment"))
        return {"columns": [f"{name}[{suffix}]" for suffix in suffixes], "levels": levels, "contrasts": matrix}

    def coded(self, name: str, node: Node, coding: Coding) -> np.ndarray:
        """A variable's columns, before they are standardised."""
        if coding["levels"] is None:
            values = np.broadcast_to(calculate(node, self._numbers), len(self.rows))
            self._refuse(~np.isfinite(values), f"have a `{name}` that is not finite", "Mend the data or the formula.")
            return values[:, np.newaxis]
        labels = pd.Index([label_text(value) for value in self.rows[(node.parts or (node,))[0].name]])
        positions = pd.Index(coding["levels"]).get_indexer(labels)
        if (positions < 0).any():
            raise DemographicError(
                f"The covariate `{name}` of `{self.term}` has levels that the fit did not see.",
                f"They are {listing(labels[positions < 0].unique())}; the fit had {listing(coding['levels'], 20)}.",
                "No effect was estimated for a new level, so use one of the fit's.",
            )
        return np.array(coding["contrasts"])[positions]

    def _plain_column(self, node: Node) -> pd.Series | None:
        if node.kind == "name":
            return self.rows[node.name]
        return self.rows[node.parts[0].name] if node.name == "factor" else None

    def _numbers(self, node: Node) -> np.ndarray:
        column = self.rows[node.name]
        if not _is_numeric(column):
            fact = f"It holds {listing(map(repr, column.unique()))}."
            raise node.error(f"The covariate `{node.name}` of `{self.term}` must hold numbers here.", fact)
        return column.to_numpy(dtype=float)

    def _positions(self, data: pd.DataFrame, dimension: Dimension) -> list[int]:
        if dimension.name not in data.columns:
            raise DemographicError(
                f"The covariate data for `{self.term}` have no column `{dimension.name}`.",
                "A column of labels for each dimension of the term says which element a row belongs to.",
                suggestion(dimension.name, data.columns),
            )
        labels = [label_text(label) for label in data[dimension.name]]
        distinct = list(dict.fromkeys(labels))
        spellings = dict(zip(distinct, distinct, strict=True))
        if dimension.is_ordered and not set(dimension.labels) <= set(distinct):
            # Some labels have a meaning only together, as 0, 5, 10 do for age groups.
            with suppress(DemographicError):
                tidy, places = infer_dimension(dimension.name, distinct, dimension.dimtype, dimension.dimscale)
                spellings = {label: tidy.labels[place] for label, place in zip(distinct, places, strict=True)}
            lower_limits = [label_text(start) for start in dimension.starts]
            if dimension.dimtype == "age" and set(distinct) == set(lower_limits):  # the last may be open
                spellings = dict(zip(lower_limits, dimension.labels, strict=True))
        positions = dict.fromkeys(distinct, -1)
        for label in distinct:
            with suppress(DemographicError):
                positions[label] = dimension.position(spellings[label])
        return [positions[label] for label in labels]

    def _refuse(self, mask: np.ndarray, fault: str, *fix: str) -> None:
        if mask.any():
            cells = describe_cells(self.dimensions, mask.reshape(self.shape))
            raise DemographicError(
                f"In the covariate data, elements of `{self.term}` {fault}.", f"They are {cells}.", *fix
            )


def _is_numeric(column: pd.Series) -> bool:
    return not isinstance(column.dtype, pd.CategoricalDtype) and not any(isinstance(item, str) for item in column)


def _levels(column: pd.Series) -> list[str]:
    """The levels that occur: in a Categorical's order, and otherwise sorted, as in R."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return [label_text(level) for level in column.cat.remove_unused_categories().cat.categories]
    if _is_numeric(column):
        return [label_text(level) for level in sorted(set(column))]
    return sorted({label_text(level) for level in column}, key=lambda level: (level.casefold(), level.swapcase()))


def _contrasts(name: str, levels: list[str], contrast: Any) -> tuple[list[str], list[list[float]]]:
    if isinstance(contrast, str):
        from formulaic.transforms import contrasts

        table = getattr(contrasts, CONTRASTS[contrast])().get_coding_matrix(levels)
        return [
            str(suffix).lstrip(".") if contrast == "poly" else suffix for suffix in table
        ], table.to_numpy().tolist()
    if len(contrast) != len(levels):
        raise DemographicError(
            f"The matrix of contrasts for `{name}` needs a row for each level.",
            f"It has {len(contrast)} rows, and the levels are {listing(levels, 20)}.",
        )
    return [str(i + 1) for i in range(len(contrast[0]))], [list(row) for row in contrast]
