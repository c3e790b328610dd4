"""Formulas, `mean ~ ...`: over the dimensions of y, or over the columns of a table of covariates."""

from collections.abc import Callable, Hashable
from functools import reduce
from typing import Any, Self

import numpy as np

from dembase.errors import suggestion
from demest.spec.base import Unsuitable
from demest.spec.literals import Phrase
from demest.spec.syntax import Node, parse
from demest.spec.terms import expand

OPERATORS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide}
FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "I": np.positive,
    "abs": np.abs,
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "log1p": np.log1p,
    "log2": np.log2,
    "sqrt": np.sqrt,
}


class Formula(Phrase):
    """The terms of a likelihood. Two formulas are equal if they have the same terms."""

    def __init__(self, node: Node) -> None:
        if node.kind != "formula" or len(node.parts) != 2:
            raise node.error("A formula is needed here.", "Write it as mean ~ age + sex.")
        left, right = node.parts
        if (left.kind, left.value) != ("name", "mean"):
            raise left.error("The left side of this formula must be `mean`.", "Write it as mean ~ age + sex.")
        self.text = node.text
        self.variables: dict[str, Node] = {}
        self.terms = expand(right, self._variable)

    @classmethod
    def of(cls, value: object) -> Self:
        """The formula that an argument holds, as text or already parsed."""
        if type(value) is cls:
            return value
        nodes = parse(value) if isinstance(value, str) else (value,)
        if len(nodes) != 1 or not isinstance(nodes[0], Node):
            raise Unsuitable("a formula, such as mean ~ age + sex")
        return cls(nodes[0])

    def _variable(self, node: Node) -> str:
        if node.kind != "name":
            raise node.error("This is not the name of a dimension.", "Join names with +, *, : and ^.")
        self.variables.setdefault(node.name, node)
        return node.name

    def _key(self) -> Hashable:
        return frozenset(map(frozenset, self.terms))


class CovariateFormula(Formula):
    """The terms of a regression. A variable is a column, `factor(column)`, or a function of arithmetic on columns."""

    def __init__(self, node: Node) -> None:
        self.columns: dict[str, Node] = {}
        super().__init__(node)
        if not self.terms:
            raise node.error("The covariate formula has no covariates.", "Name at least one column of `data`.")

    def check_columns(self, available: list[str]) -> None:
        """Refuse a column that the data lack."""
        for column, node in self.columns.items():
            if column not in available:
                raise node.error(f"`data` has no column `{column}`.", suggestion(column, available))

    def _variable(self, node: Node) -> str:
        if node.kind not in ("name", "call"):
            raise node.error("This is not the name of a column.", "Put arithmetic inside I(), as in I(x / 10).")
        is_factor = (node.kind, node.value) == ("call", "factor") and [part.kind for part in node.parts] == ["name"]
        self._check(node.parts[0] if is_factor else node)
        name = node.name if node.kind == "name" else node.text
        self.variables.setdefault(name, node)
        return name

    def _check(self, node: Node) -> None:
        if node.kind == "name":
            self.columns.setdefault(node.name, node)
        elif node.kind == "call" and node.name not in FUNCTIONS:
            raise node.error(
                f"`{node.name}` cannot be used here in a covariate formula.",
                f"The functions are {', '.join(FUNCTIONS)}, and factor(column).",
                "Add anything else to `data` as a column.",
            )
        elif not is_arithmetic(node):
            raise node.error("A covariate must be arithmetic on columns and numbers, and a function takes one value.")
        for part in node.parts:
            self._check(part)

    def _key(self) -> Hashable:
        return self.terms  # The order sets that of the coefficients.


def is_arithmetic(node: Node) -> bool:
    """Whether a node is a number, an operation on numbers, or one of the functions."""
    if node.kind == "constant":
        return type(node.value) in (int, float)
    if node.kind == "group" or (node.kind == "call" and node.name in FUNCTIONS):
        return len(node.parts) == 1 and node.parts[0].kind != "keyword"
    return node.kind in ("sum", "product", "sign", "power")


def calculate(node: Node, operand: Callable[[Node], Any]) -> Any:
    """Do the arithmetic of a node in floating point. `operand` gives the value of anything else, such as a name."""
    if not is_arithmetic(node):
        return operand(node)
    if node.kind == "constant":
        return np.float64(node.value)  # type: ignore[arg-type]
    values = [calculate(part, operand) for part in node.parts]
    with np.errstate(all="ignore"):
        if node.kind == "call":
            return FUNCTIONS[node.name](values[0])
        if node.kind == "power":
            return np.power(*values)
        if node.kind == "sign" and node.value == "-":
            return -values[0]
        steps = zip(node.operators, values[1:], strict=True)
        return reduce(lambda total, step: OPERATORS[step[0]](total, step[1]), steps, values[0])
