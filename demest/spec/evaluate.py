"""Nodes to values. Only the words of the model language can be called; any other name is looked up, never run."""

import inspect
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from dembase.errors import DemographicError, suggestion
from demest.spec import checks
from demest.spec.base import ArgumentError, check_call
from demest.spec.formula import FUNCTIONS, calculate, is_arithmetic
from demest.spec.literals import VOCABULARY
from demest.spec.syntax import Node, Span, TextError

_R_ABBREVIATIONS = {"T": True, "F": False}


def snake_case(name: str) -> str:
    """R's name of an argument as it is here: useExpose, priorSD and FUN become use_expose, prior_sd and fun."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower()


def evaluate(node: Node, env: Mapping[str, Any]) -> Any:
    """The value of a node. A formula stays a node, for the object that receives it to read."""
    if node.kind == "constant":
        return node.value
    if node.kind == "formula":
        return node
    if node.kind == "name":
        return _look_up(node, env)
    if node.kind == "group" and is_arithmetic(node):
        return evaluate(node.parts[0], env)
    if node.kind == "sign" and type(node.parts[0].value) is int:
        return int(node.name + node.parts[0].name)
    if is_arithmetic(node):
        return float(calculate(node, lambda operand: _number(operand, env)))
    if node.kind in ("list", "group", "dict") or (node.kind == "call" and node.name in ("c", "list")):
        return _collection(node, env)
    if node.kind == "call":
        return _call(node, env)
    raise node.error("This is not a value.", "Write a list of numbers as c(1, 2, 3) or [1, 2, 3].")


def _look_up(node: Node, env: Mapping[str, Any]) -> Any:
    name = node.name
    value = env.get(name)
    if name in VOCABULARY and (name not in env or value is VOCABULARY[name]):
        raise node.error(f"`{name}` needs brackets.", f"Write {name}().")
    if name in env:
        return value
    if name in _R_ABBREVIATIONS:
        return _R_ABBREVIATIONS[name]
    candidates = [key for key in (*env, *VOCABULARY, "TRUE", "FALSE", "NULL") if isinstance(key, str)]
    nearest = suggestion(name, candidates)
    raise node.error(
        f"`{name}` is not defined.",
        nearest if nearest.startswith("Did") else "",
        "Define the variable before the model, or pass it in `env`. Text goes in quotes.",
    )


def _number(node: Node, env: Mapping[str, Any]) -> np.float64:
    value = evaluate(node, env)
    if not checks.is_number(value):
        raise node.error("Arithmetic in a model works only on numbers.", "Work the value out first, and use its name.")
    return np.float64(value)


def _collection(node: Node, env: Mapping[str, Any]) -> list[Any] | dict[str, Any]:
    unnamed = [part for part in node.parts if part.kind != "keyword"]
    if node.kind != "dict" and len(unnamed) == len(node.parts):
        return [evaluate(part, env) for part in node.parts]
    if unnamed:
        raise unnamed[0].error("This item needs a name.", 'Write list(name = value) or {"name": value}.')
    items: dict[str, Any] = {}
    for part in node.parts:
        if part.name in items:
            raise part.error(f"`{part.name}` is given twice.")
        items[part.name] = evaluate(part.parts[0], env)
    return items


def _call(node: Node, env: Mapping[str, Any]) -> Any:
    head = Span(node.source, node.start, node.start + len(node.name))
    if node.name in FUNCTIONS:
        raise head.error(f"`{node.name}` takes one number.")
    if node.name not in VOCABULARY:
        headline = f"`{node.name}` is not a likelihood, a prior or a part of one."
        raise head.error(headline, suggestion(node.name, VOCABULARY))
    build = VOCABULARY[node.name]
    signature = inspect.signature(build)
    given: dict[str, Node] = {}
    for part in node.parts:
        if part.kind == "keyword":
            if snake_case(part.name) in given:
                raise part.error(f"`{part.name}` is given twice.")
            given[snake_case(part.name)] = part
    # As in R, unnamed arguments fill the places that named ones leave.
    free = [name for name in signature.parameters if name not in given]
    for part in node.parts:
        if part.kind != "keyword":
            if not free:
                names = ", ".join(signature.parameters) or "none"
                raise part.error(f"`{node.name}` has too many arguments.", f"Its arguments are: {names}.")
            given[free.pop(0)] = part
    try:
        check_call(node.name, signature, (), given)
        return build(**{name: evaluate(argument_value(part), env) for name, part in given.items()})
    except TextError:
        raise
    except DemographicError as error:
        argument = error.argument if isinstance(error, ArgumentError) else None
        raise given.get(argument or "", node).error(*error.args) from None
    except (OverflowError, TypeError, ValueError) as error:  # pandas and numpy refuse ill-formed tables in these ways
        raise node.error(f"`{node.name}` cannot be made from these arguments.", str(error)) from None


def argument_value(node: Node) -> Node:
    """The value of an argument, whether it is named or not."""
    return node.parts[0] if node.kind == "keyword" else node
