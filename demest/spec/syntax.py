"""Text to a tree of nodes that remember where they came from. Nothing here gives the text a meaning."""

import math
import re
from dataclasses import dataclass

from dembase.errors import DemographicError

MAX_LENGTH = 100_000
MAX_DEPTH = 30
SHOWN_AROUND_SPAN = 60

_QUOTED = r""" "(?:[^"\\\n]|\\.)*" | '(?:[^'\\\n]|\\.)*' """
_TOKEN = re.compile(
    rf"""(?P<space> (?:\s|\#[^\n]*)+ )
       | (?P<number> (?:[0-9]+\.?[0-9]*|\.[0-9]+) (?:[eE][-+]?[0-9]+)? L? )
       | (?P<name> [^\W\d][\w.]* )
       | (?P<backticked> `[^`\n]+` )
       | (?P<string> {_QUOTED} )
       | (?P<symbol> \*\* | [-+*/:^~=,()\[\]{{}}] )""",
    re.VERBOSE,
)
_ESCAPE = re.compile(r"\\(u[0-9a-fA-F]{4}|.)")
_ESCAPED = {"n": "\n", "t": "\t", "r": "\r", "b": "\b", "f": "\f"}
_CLOSING = {"(": ")", "[": "]", "{": "}"}
# Operators from the loosest to the tightest; signs and powers bind tighter still.
_LEVELS = (("formula", ("~",)), ("sum", ("+", "-")), ("product", ("*", "/")), ("interaction", (":",)))
_CONSTANTS = {
    **dict.fromkeys(("NULL", "None")),
    **dict.fromkeys(("TRUE", "True"), True),
    **dict.fromkeys(("FALSE", "False"), False),
    **dict.fromkeys(("Inf", "inf"), math.inf),
    **dict.fromkeys(("NA", "NaN", "nan"), math.nan),
}


class TextError(DemographicError):
    """An error that already marks its place in the text."""


@dataclass(frozen=True)
class Span:
    """A stretch of a text."""

    source: str
    start: int
    end: int

    @property
    def text(self) -> str:
        """The stretch as it was written, on one line and without comments."""
        return _TOKEN.sub(lambda m: " " if m.lastgroup == "space" else m.group(), self.source[self.start : self.end])

    def error(self, headline: str, *lines: str) -> TextError:
        """An error that shows the line of the text, with this stretch marked."""
        line_start = self.source.rfind("\n", 0, self.start) + 1
        line_end = (self.source + "\n").index("\n", self.start)
        end = min(self.end, line_end, self.start + 2 * SHOWN_AROUND_SPAN)
        first, last = max(line_start, self.start - SHOWN_AROUND_SPAN), min(line_end, end + SHOWN_AROUND_SPAN)
        before = ("..." if first > line_start else "") + self.source[first : self.start].lstrip()
        shown = before + self.source[self.start : last] + ("..." if last < line_end else "")
        shown = "".join(character if character.isprintable() else " " for character in shown)
        return TextError(headline, shown, " " * len(before) + "^" * max(end - self.start, 1), *lines)


@dataclass(frozen=True)
class Token(Span):
    """One word or symbol; `kind` is the symbol itself, or the name of its group in the pattern."""

    kind: str
    word: str


@dataclass(frozen=True)
class Node(Span):
    """One construct of the text.

    kind                                 value                    parts
    constant, name                       the constant, the name
    call                                 the function's name      arguments
    keyword                              the argument's name      its value
    list, group (in round brackets)                               items
    dict                                                          keyword nodes
    formula, sum, product, interaction   the operators between    operands
    sign                                 "+" or "-"               the operand
    power                                                         base, exponent
    """

    kind: str
    value: object = None
    parts: tuple["Node", ...] = ()

    @property
    def name(self) -> str:
        """The name of a name, a call or a keyword."""
        return str(self.value)

    @property
    def operators(self) -> tuple[str, ...]:
        """The operators between the parts of a chain."""
        return self.value if isinstance(self.value, tuple) else ()


def parse(text: str) -> tuple[Node, ...]:
    """The comma-separated items of a text."""
    if len(text) > MAX_LENGTH:
        raise DemographicError(
            "The text is too long.",
            f"It has {len(text):,} characters, and the limit is {MAX_LENGTH:,}.",
            "Keep tables in variables, and refer to them by name.",
        )
    return _Parser(_tokens(text)).items("end")


def quote_name(name: str) -> str:
    """A name as it must be written in a formula."""
    match = _TOKEN.fullmatch(name)
    return name if match and match.lastgroup == "name" and name not in _CONSTANTS else f"`{name}`"


def _tokens(text: str) -> list[Token]:
    tokens, unclosed, position = [], [], 0
    while position < len(text):
        match = _TOKEN.match(text, position)
        if match is None:
            character, here = text[position], Span(text, position, position + 1)
            if character in "\"'`":
                raise here.error("This quotation mark is not closed.", f"Add a {character} on the same line.")
            raise here.error(f"{character!r} has no meaning in a model.", "Put a name that contains it in `backticks`.")
        word, position = match.group(), match.end()
        if match.lastgroup == "space":
            continue
        kind = word.replace("**", "^") if match.lastgroup == "symbol" else str(match.lastgroup)
        token = Token(text, match.start(), position, kind, word)
        tokens.append(token)
        if kind in _CLOSING:
            unclosed.append(token)
        elif kind in _CLOSING.values():
            if not unclosed:
                raise token.error(f"Unbalanced brackets: this `{kind}` closes nothing.", "Remove it.")
            if (expected := _CLOSING[unclosed.pop().kind]) != kind:
                raise token.error(f"Unbalanced brackets: `{kind}` stands where `{expected}` is needed.")
    if unclosed:
        opening = unclosed[-1]
        headline = f"Unbalanced brackets: this `{opening.kind}` is never closed."
        raise opening.error(headline, f"Add the missing `{_CLOSING[opening.kind]}`.")
    return [*tokens, Token(text, len(text.rstrip()), len(text), "end", "")]


class _Parser:
    """Recursive descent. A chain such as a + b + c is one node, so only nesting deepens the tree."""

    def __init__(self, tokens: list[Token]) -> None:
        self.tokens = tokens
        self.position = 0
        self.depth = 0

    @property
    def next(self) -> Token:
        return self.tokens[self.position]

    def take(self) -> Token:
        self.position += 1
        return self.tokens[self.position - 1]

    def node(self, first: Span, kind: str, value: object = None, parts: tuple[Node, ...] = ()) -> Node:
        return Node(first.source, first.start, self.tokens[self.position - 1].end, kind, value, parts)

    def items(self, closing: str) -> tuple[Node, ...]:
        items = []
        while self.next.kind != closing:
            items.append(self.item(":" if closing == "}" else "="))
            if self.next.kind == ",":
                self.take()
            elif self.next.kind != closing:
                raise self.next.error(f"`{self.next.word[:40]}` is out of place.", "Is a comma or an operator missing?")
        self.take()
        return tuple(items)

    def item(self, separator: str) -> Node:
        first = self.next
        if first.kind in ("name", "backticked", "string") and self.tokens[self.position + 1].kind == separator:
            self.position += 2
            return self.node(first, "keyword", _unquote(first), (self.chain(0),))
        return self.chain(0)

    def chain(self, level: int) -> Node:
        if level == len(_LEVELS):
            return self.signed()
        kind, symbols = _LEVELS[level]
        operators, operands = [], [self.chain(level + 1)]
        while self.next.kind in symbols:
            operators.append(self.take().kind)
            operands.append(self.chain(level + 1))
        return self.node(operands[0], kind, tuple(operators), tuple(operands)) if operators else operands[0]

    def signed(self) -> Node:
        first = self.next
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise first.error("The text is nested too deeply.", f"The limit is {MAX_DEPTH} levels.")
        if first.kind in ("+", "-"):
            node = self.node(first, "sign", self.take().kind, (self.signed(),))
        else:
            node = self.atom()
            if self.next.kind == "^":
                self.take()
                node = self.node(first, "power", None, (node, self.signed()))
        self.depth -= 1
        return node

    def atom(self) -> Node:
        token = self.take()
        if token.kind == "number":
            digits = token.word.removesuffix("L")
            exact = digits.isdigit() and len(digits) < 20
            return self.node(token, "constant", int(digits) if exact else float(digits))
        if token.kind == "string":
            return self.node(token, "constant", _unquote(token))
        if token.kind == "name" and self.next.kind == "(":
            self.take()
            return self.node(token, "call", token.word, self.items(")"))
        if token.kind == "name" and token.word in _CONSTANTS:
            return self.node(token, "constant", _CONSTANTS[token.word])
        if token.kind in ("name", "backticked"):
            return self.node(token, "name", _unquote(token))
        if token.kind in _CLOSING:
            kind = {"(": "group", "[": "list", "{": "dict"}[token.kind]
            return self.node(token, kind, None, self.items(_CLOSING[token.kind]))
        if token.kind == "end":
            raise token.error("The text stops where a name or a value is needed.")
        fix = "A formula has a left side too, as in mean ~ age + sex." if token.kind == "~" else ""
        raise token.error(f"A name or a value is needed before this `{token.word}`.", fix)


def _unquote(token: Token) -> str:
    if token.kind == "string":
        return _ESCAPE.sub(_unescape, token.word[1:-1])
    return token.word.strip("`")


def _unescape(match: re.Match[str]) -> str:
    code = match.group(1)
    return chr(int(code[1:], 16)) if len(code) == 5 else _ESCAPED.get(code, code)
