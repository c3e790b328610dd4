"""What all specification objects share: they are frozen, compare by value, and print as text that parses back."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import MISSING, dataclass, fields
from functools import wraps
from typing import Any, ClassVar, TypeVar, dataclass_transform

from dembase.errors import DemographicError, suggestion
from demest.spec.literals import VOCABULARY, Composite, Recipe, as_text, value_key

Key = TypeVar("Key")
Value = TypeVar("Value")


class ArgumentError(DemographicError):
    """A bad argument. The parser marks the argument that `argument` names."""

    argument: str | None = None


def bad_argument(argument: str, *lines: str) -> ArgumentError:
    """An error about one argument of a call."""
    error = ArgumentError(*lines)
    error.argument = argument
    return error


def check_call(name: str, signature: inspect.Signature, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> None:
    """Refuse arguments that do not fit the signature, with a suggestion for a misspelt one."""
    for keyword in kwargs:
        if keyword not in signature.parameters:
            fix = suggestion(keyword, signature.parameters) or f"Write `{name}()`."
            raise bad_argument(keyword, f"`{name}` has no argument `{keyword}`.", fix)
    try:
        signature.bind(*args, **kwargs)
    except TypeError as error:
        raise DemographicError(
            f"`{name}` cannot take these arguments: {error}.",
            f"Its arguments are: {', '.join(signature.parameters) or 'none'}.",
        ) from None


@dataclass_transform(frozen_default=True, eq_default=False)
class Spec(Composite):
    """A part of a model.

    A subclass lists its arguments as annotated fields and checks them in `__post_init__`. Subclassing makes it a
    frozen dataclass and a word of the model language; `abstract=True` leaves it out of the language.
    """

    __dataclass_fields__: ClassVar[dict[str, Any]]

    def __init_subclass__(cls, abstract: bool = False) -> None:
        dataclass(frozen=True, eq=False, repr=False)(cls)
        cls.__init__ = _with_clear_errors(cls.__name__, cls.__init__)  # type: ignore[method-assign]
        if not abstract:
            VOCABULARY[cls.__name__] = cls

    def _recipe(self) -> Recipe:
        arguments = {field.name: getattr(self, field.name) for field in fields(self)}
        defaults = {field.name: field.default for field in fields(self) if field.default is not MISSING}
        return Recipe(type(self).__name__, arguments, defaults)

    def _settle(self, name: str, check: Callable[..., object], *args: Any, **options: Any) -> None:
        """Check one argument, and keep it in the standard form that `check` returns."""
        try:
            value = check(getattr(self, name), *args, **options)
        except Unsuitable as error:
            wanted, *fix = error.args
            found = f"It is {as_text(getattr(self, name), limit=6)[:200]}."
            raise bad_argument(name, f"`{name}` of `{type(self).__name__}` must be {wanted}.", found, *fix) from None
        object.__setattr__(self, name, value)

    def __eq__(self, other: object) -> bool:
        return value_key(self) == value_key(other) if isinstance(other, Spec) else NotImplemented

    def __hash__(self) -> int:
        return hash(value_key(self))

    def __repr__(self) -> str:
        return as_text(self)


class Unsuitable(Exception):
    """Raised by a check, with what the value should have been and, if there is one, a fix."""


def _with_clear_errors(name: str, init: Callable[..., None]) -> Callable[..., None]:
    signature = inspect.signature(init)
    signature = signature.replace(parameters=list(signature.parameters.values())[1:])

    @wraps(init)
    def checked(self: Spec, /, *args: Any, **kwargs: Any) -> None:
        check_call(name, signature, args, kwargs)
        init(self, *args, **kwargs)

    return checked


class FrozenMap(Mapping[Key, Value]):
    """A read-only dict that can be pickled."""

    def __init__(self, items: Mapping[Key, Value]) -> None:
        self._items = dict(items)

    def __getitem__(self, key: Key) -> Value:
        return self._items[key]

    def __iter__(self) -> Iterator[Key]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __hash__(self) -> int:
        return hash(frozenset(self._items.items()))

    def __repr__(self) -> str:
        return repr(self._items)
