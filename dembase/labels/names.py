"""The role that a dimension's name implies."""

import re

from dembase.labels.scale import folded

PAIR_SUFFIXES = {"origin": "_orig", "destination": "_dest", "parent": "_parent", "child": "_child"}
_NAMES = {
    "age": r"age(1|5|10)?(y|yrs?|years?)?(groups?|grp|gp|band|class|range)?|ages|duration|ageinyears"
    r"|ageofmother|mother'?sage",
    "time": r"time|years?|yr|period5?|quarter|timeperiod|calendaryear",
    "cohort": r"(birth)?cohort|yearofbirth|birthyear",
    "sex": r"sex(es)?|genders?",
    "triangle": r"(lexis)?triangles?|lexis",
    "iteration": r"iter|iterations?|sim|simulation",
    "quantile": r"quantiles?",
}


def infer_dimtype(name: str) -> str:
    """The dimtype of a dimension with this name, ignoring case, spaces and punctuation."""
    for dimtype, suffix in PAIR_SUFFIXES.items():
        if name.endswith(suffix) and name != suffix:
            return dimtype
    bare = re.sub(r"[ _.\-()]", "", folded(name))
    return next((dimtype for dimtype, pattern in _NAMES.items() if re.fullmatch(pattern, bare)), "state")
