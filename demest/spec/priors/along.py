"""The ordered dimension that a prior runs along."""

from dembase.dimension import Dimension
from dembase.errors import DemographicError, listing, suggestion
from demest.spec.priors.prior import TermContext

PREFERRED_DIMTYPES = ("time", "age", "cohort")


def choose_along(prior: str, along: str | None, term: TermContext, *, gaps: bool = False) -> str:
    """The name of the dimension: `along`, or else the term's only one, or its time, age or cohort.

    It must be ordered and, unless `gaps`, have none. `prior` is the prior's name, for errors.
    """
    dimension = named_dimension(prior, along, term) if along else _by_default(term)
    if not dimension.is_ordered:
        raise DemographicError(
            f"The `{prior}` for `{term.name}` needs an ordered dimension: an age, a time or a cohort.",
            f"`{dimension.name}` holds categories, which have no order: {dimension.span()}.",
            f"Use Exch(), or if these are ages or times say so, as in dimtypes={{{dimension.name!r}: 'time'}}.",
        )
    # Exact ages such as 0, 1, 5, 10 are uneven by design, like the groups that start at them.
    if dimension.has_gaps and not gaps and (dimension.dimtype, dimension.dimscale) != ("age", "points"):
        raise DemographicError(
            f"The `{prior}` for `{term.name}` cannot run along `{dimension.name}`, which has gaps.",
            f"Nothing lies between {listing(_gaps(dimension))}, and each step of the prior must be to a neighbour.",
            "Fill the gaps with missing cells: add rows for the absent labels to the table, with NaN as their values.",
            f"Or use a prior that ignores order: {term.name} ~ Exch().",
        )
    return dimension.name


def named_dimension(prior: str, along: str, term: TermContext) -> Dimension:
    """The term's dimension that `along` names."""
    if along not in term.dims:
        raise DemographicError(
            f"The `{prior}` for `{term.name}` runs along `{along}`, which is not a dimension of that term.",
            suggestion(along, term.dims),
        )
    return term.dimensions[term.dims.index(along)]


def _by_default(term: TermContext) -> Dimension:
    preferred = (d for dimtype in PREFERRED_DIMTYPES for d in term.dimensions if d.dimtype == dimtype)
    return next(preferred, term.dimensions[0])


def _gaps(dimension: Dimension) -> list[str]:
    distances = dimension.starts[1:] - dimension.ends[:-1]
    usual = {"intervals": 0, "undecided": 1}.get(dimension.dimscale, distances.min())
    labels = dimension.labels
    return [f"{labels[i]} and {labels[i + 1]}" for i, distance in enumerate(distances) if distance > usual + 1e-6]
