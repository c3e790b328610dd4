"""Terms, and the expansion of `+`, `*`, `:` and `^` into them."""

from collections.abc import Callable, Iterable
from typing import TypeAlias, TypeVar

from demest.spec.base import FrozenMap
from demest.spec.syntax import Node, quote_name

Term: TypeAlias = tuple[str, ...]
Value = TypeVar("Value")

INTERCEPT = "(Intercept)"
MAX_TERMS = 256
# Products are counted over a whole formula, since a long one can repeat a large expansion.
MAX_PRODUCTS = 200_000


def term_name(term: Term) -> str:
    """A term as it is shown, such as "age:sex"."""
    return ":".join(term) or INTERCEPT


def term_text(term: Term) -> str:
    """A term as it must be written in a clause."""
    return ":".join(map(quote_name, term)) or INTERCEPT


class ByTerm(FrozenMap[Term, Value]):
    """A read-only dict keyed by terms, in which ("age", "sex"), ("sex", "age") and "sex:age" are one key."""

    def __getitem__(self, key: Term | str) -> Value:
        if isinstance(key, str):
            key = () if key == INTERCEPT else tuple(name.strip() for name in key.split(":"))
        for term, value in self._items.items():
            if sorted(term) == sorted(key):
                return value
        raise KeyError(key)


def expand(node: Node, variable: Callable[[Node], str]) -> tuple[Term, ...]:
    """The terms of the right side of a formula, without the intercept and with lower orders first.

    `variable` names each operand. Every margin of an interaction must be there.
    """
    expansion = _Expansion(variable)
    found = [term for term in expansion.terms(node) if term]
    order = {name: position for position, name in enumerate(expansion.variables)}
    terms = tuple(tuple(sorted(term, key=order.__getitem__)) for term in sorted(found, key=len))
    for term in terms:
        for margin in (term[:i] + term[i + 1 :] for i in range(len(term))):
            if margin and margin not in terms:
                raise node.error(
                    f"The formula has `{term_name(term)}` but not its margin `{term_name(margin)}`.",
                    f"Every margin of an interaction is needed: write {' * '.join(term)}.",
                )
    return terms


class _Expansion:
    def __init__(self, variable: Callable[[Node], str]) -> None:
        self.variable = variable
        self.variables: dict[str, None] = {}
        self.products = 0

    def terms(self, node: Node) -> list[frozenset[str]]:
        if node.kind == "constant" and type(node.value) is int and node.value == 1:
            return [frozenset()]
        if node.kind == "constant" or (node.kind == "sign" and node.parts[0].kind == "constant"):
            fix = "The intercept is always there and cannot be removed. Names take no quotes, or else `backticks`."
            raise node.error(f"{node.text[:40]} is not a term.", fix)
        if node.kind == "group" and len(node.parts) == 1:
            return self.terms(node.parts[0])
        if node.kind == "power":
            return self.power(*node.parts)
        if node.kind in ("sum", "product", "interaction"):
            return self.chain(node)
        name = self.variable(node)
        self.variables[name] = None
        return [frozenset([name])]

    def chain(self, node: Node) -> list[frozenset[str]]:
        left = self.terms(node.parts[0])
        for operator, operand in zip(node.operators, node.parts[1:], strict=True):
            right = self.terms(operand)
            if operator == "/":
                raise operand.error("`/` has no meaning in a formula.", "Use `*` for an interaction and its margins.")
            if operator == "-":
                left = self.without(left, right, operand)
            elif operator == "+":
                left = self.distinct(left + right, operand)
            else:
                crossed = self.crossed(left, right, operand)
                left = self.distinct(left + right + crossed, operand) if operator == "*" else crossed
        return left

    def without(self, left: list[frozenset[str]], right: list[frozenset[str]], node: Node) -> list[frozenset[str]]:
        if frozenset() in right:
            raise node.error("The intercept cannot be removed.", "Delete the `- 1`.")
        removed = set(right)
        if not removed & set(left):
            raise node.error("This is not among the terms before it, so it cannot be removed.")
        return [term for term in left if term not in removed]

    def power(self, base: Node, exponent: Node) -> list[frozenset[str]]:
        if type(exponent.value) is not int or exponent.value < 1:
            raise exponent.error("The power in a formula must be a whole number, 1 or more.")
        result = terms = self.terms(base)
        if len(terms) == 1 and exponent.value > 1:
            fix = "`^` gives the interactions of a sum of terms. For a power of a covariate x, write I(x^2)."
            raise base.error("A power of one term is that term again.", fix)
        for _ in range(min(exponent.value, len(terms)) - 1):
            result = self.distinct(result + self.crossed(terms, result, base), base)
        return result

    def crossed(self, left: list[frozenset[str]], right: list[frozenset[str]], node: Node) -> list[frozenset[str]]:
        self.products += len(left) * len(right) * max(map(len, left + right), default=1)
        if self.products > MAX_PRODUCTS:
            raise node.error("The formula is too large to expand.", f"The limit is {MAX_TERMS} terms.")
        return self.distinct((a | b for a in left for b in right), node)

    def distinct(self, terms: Iterable[frozenset[str]], node: Node) -> list[frozenset[str]]:
        result = list(dict.fromkeys(terms))
        if len(result) > MAX_TERMS:
            raise node.error("The formula has too many terms.", f"The limit is {MAX_TERMS}.")
        return result
