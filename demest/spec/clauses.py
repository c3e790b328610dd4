"""The text and the arguments given to Model, sorted into its likelihood, its priors and its options."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from dembase.errors import DemographicError, listing, suggestion
from demest.spec.evaluate import evaluate, snake_case
from demest.spec.likelihoods.likelihood import Likelihood
from demest.spec.literals import in_brief
from demest.spec.priors.flat import Flat
from demest.spec.priors.prior import Prior
from demest.spec.syntax import Node, Span, parse
from demest.spec.terms import INTERCEPT, Term, term_name, term_text

OPTIONS = ("lower", "upper", "prior_sd", "series", "aggregate", "jump")
_EXAMPLE = 'For example: Model("y ~ Poisson(mean ~ age + sex)", "age ~ DLM()").'


class Clauses:
    """What a model's text says. `written` keeps each clause as it was written, and `places` each option's span."""

    def __init__(self, texts: Sequence[object], env: Mapping[str, Any]) -> None:
        self.env = env
        self.priors: dict[Term, Prior] = {}
        self.options: dict[str, Any] = {}
        self.places: dict[str, Node] = {}
        nodes = list(_nodes(texts))
        self.written = [node.text for node in nodes]
        formulas = []
        for node in nodes:
            if node.kind != "keyword":
                formulas.append(node)
            elif node.name == "formula":
                formulas.insert(0, node.parts[0])
            else:
                self._read_option(node)
        if not formulas:
            raise DemographicError("A model needs a likelihood.", _EXAMPLE)
        self._read_likelihood(*_sides(formulas[0]))
        for left, right in map(_sides, formulas[1:]):
            self._read_prior(left, right)

    def add_priors(self, priors: object) -> None:
        """Add priors from a dict, whose keys are terms as text or as tuples and whose values are objects or text."""
        if not isinstance(priors, Mapping):
            raise DemographicError("`priors` must be a dict.", 'For example: priors={"age": DLM(damp=None)}.')
        for key, prior in priors.items():
            if isinstance(key, tuple) and all(isinstance(name, str) for name in key):
                key = term_text(key)
            elif isinstance(key, str) and (key,) in self.likelihood.terms:
                key = term_text((key,))
            left = _single(key, 'A key of `priors` must be one term, such as "age" or "age:sex".')
            if isinstance(prior, str):
                right = _single(prior, f"The text for `{left.text}` in `priors` must be one prior.")
                self._read_prior(left, right)
                self.written.append(f"{left.text} ~ {right.text}")
            else:
                self._add_prior(self._term(left), prior, left)
                self.written.append(f"{left.text} ~ {prior!r}")

    def add_option(self, name: str, value: object) -> None:
        """Add an option that was given as an argument."""
        if name in self.options:
            raise self.places[name].error(f"`{name}` is given both in the text and as an argument.", "Keep one.")
        self.options[name] = value

    def _read_option(self, node: Node) -> None:
        name = snake_case(node.name)
        if name not in OPTIONS:
            is_term = node.parts[0].kind == "call" and not suggestion(name, OPTIONS).startswith("Did")
            fix = f"For a prior, write {node.name} ~ {node.parts[0].name}(...)." if is_term else ""
            raise node.error(f"`Model` has no argument `{node.name}`.", suggestion(name, OPTIONS), fix)
        if name in self.options:
            raise node.error(f"`{node.name}` is given twice.", "Keep one.")
        self.options[name] = evaluate(node.parts[0], self.env)
        self.places[name] = node

    def _read_likelihood(self, left: Node, right: Node) -> None:
        is_dimension = right.kind == "name" and right.name not in self.env and right.name.islower()
        is_bare_formula = is_dimension or right.kind in ("sum", "product", "interaction", "power")
        likelihood = None if is_bare_formula else evaluate(right, self.env)
        if not isinstance(likelihood, Likelihood):
            raise right.error("The first clause must give a likelihood.", _EXAMPLE)
        if left.kind != "name":
            raise left.error("The left side must be one name: `y`, a data set or a series of an account.")
        self.name = left.name
        self.likelihood = likelihood

    def _read_prior(self, left: Node, right: Node) -> None:
        prior = evaluate(right, self.env)
        if isinstance(prior, Likelihood):
            raise right.error("A model has one likelihood, and this is a second.", "Make a Model for each.")
        self._add_prior(self._term(left), prior, right)

    def _add_prior(self, term: Term, prior: object, place: Span) -> None:
        if not isinstance(prior, Prior):
            fact = f"It is {in_brief(prior)[:200]}."
            raise place.error(f"What is given for `{term_name(term)}` is not a prior.", fact, "Try Exch() or DLM().")
        if not term and not prior.suits_intercept:
            headline = f"The intercept cannot have the prior `{type(prior).__name__}`."
            raise place.error(headline, "Use ExchFixed(mean, sd) or Flat().")
        if isinstance(prior, Flat) and prior.on != "sd":
            raise place.error("`on` is for the prior of a standard deviation, not of a term.", "Write Flat().")
        self.priors[term] = prior

    def _term(self, node: Node) -> Term:
        names = node.parts if node.kind == "interaction" else (node,)
        if node.text.replace(" ", "").strip("`\"'") == INTERCEPT:
            names = ()
        if any(name.kind != "name" for name in names):
            raise node.error("The left side of a prior must be one term, such as `age` or `age:sex`.")
        wanted = tuple(name.name for name in names)
        terms = self.likelihood.terms
        term = next((term for term in terms if sorted(term) == sorted(wanted)), None)
        if term is None:
            known = [term_name(term) for term in terms]
            nearest = suggestion(term_name(wanted), known)
            raise node.error(
                f"There is a prior for `{term_name(wanted)}`, which is not a term in the formula.",
                f"The terms are: {listing(known, 20)}." if known else "This likelihood has no terms.",
                nearest if nearest.startswith("Did") else "",
                "Add the term to the formula, or remove its prior." if known else "Remove the prior.",
            )
        if term in self.priors:
            raise node.error(f"`{term_name(term)}` has two priors.", "Keep one.")
        return term


def _nodes(texts: Sequence[object]) -> Iterator[Node]:
    for text in texts:
        if not isinstance(text, str):
            raise DemographicError(
                f"The clauses of a model must be text, and one is a {type(text).__name__}.",
                _EXAMPLE,
                'Give priors that are objects as priors={"age": DLM()}.',
            )
        for node in parse(text):
            yield from node.parts if (node.kind, node.value) == ("call", "Model") else (node,)


def _sides(node: Node) -> tuple[Node, Node]:
    if node.kind != "formula" or len(node.parts) != 2:
        raise node.error("A clause must have one `~`, with a name on its left.", _EXAMPLE)
    return node.parts[0], node.parts[1]


def _single(text: object, headline: str) -> Node:
    nodes = parse(text) if isinstance(text, str) else ()
    if len(nodes) != 1:
        raise DemographicError(headline, f"It is {in_brief(text)[:200]}.")
    return nodes[0]
