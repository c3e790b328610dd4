"""Finding a result by its path, in R's spelling or Python's, whole or by its tail."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from difflib import get_close_matches

from dembase.errors import DemographicError, listing
from demest.plan.plan import Path

_SYNONYMS = {"(intercept)": "intercept", "count": "rate"}


def find(where: str | Sequence[str], paths: Collection[Path]) -> Path:
    """The one path that `where` names. A whole path beats a tail, and an exact spelling beats a loose one."""
    if not isinstance(where, str) and not (isinstance(where, Sequence) and all(isinstance(p, str) for p in where)):
        raise DemographicError(f"`where` must be a path such as 'model/prior/sd', or a list of names, not {where!r}.")
    text = where.strip("/") if isinstance(where, str) else "/".join(where)
    if not isinstance(where, str) and tuple(where) in paths:
        return tuple(where)
    for spell in (str, _loosely):
        wanted = spell(text)
        whole = [path for path in paths if spell("/".join(path)) == wanted]
        found = whole or [path for path in paths if any(spell(tail) == wanted for tail in _tails(path))]
        if len(found) == 1:
            return found[0]
        if found:
            raise DemographicError(f"{text!r} could mean more than one result.", f"Choose from: {_listed(found)}.")
    below = [path for path in paths if f"/{_loosely(text)}/" in f"/{_loosely('/'.join(path))}"]
    if below:
        raise DemographicError(f"{text!r} is a group of results.", f"Choose from: {_listed(below)}.")
    tails = {tail: path for path in reversed(list(paths)) for tail in _tails(path)}
    close = get_close_matches(text[:200], tails, n=1)
    raise DemographicError(
        f"There is no result {text!r}.",
        f"Did you mean {'/'.join(tails[close[0]])!r}?" if close else "",
        "contents() lists the results. A quantity that the model fixes has no draws, and is not among them.",
    )


def _tails(path: Path) -> list[str]:
    return ["/".join(path[start:]) for start in range(len(path))]


def _loosely(text: str) -> str:
    """Without case or underscores, and with the dimensions of an interaction in one order."""
    parts = (part.replace("_", "").casefold() for part in text.split("/"))
    return "/".join(_SYNONYMS.get(part) or ":".join(sorted(map(str.strip, part.split(":")))) for part in parts)


def _listed(paths: Sequence[Path]) -> str:
    return listing(("/".join(path) for path in paths), 12)
