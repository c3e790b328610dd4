"""What the names of a table's columns, and their labels, say about the part that they play."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise

from dembase.errors import DemographicError
from dembase.io.damaged_ages import possible_age_groups
from dembase.labels.ages import parse_age
from dembase.labels.categories import category_key
from dembase.labels.dates import is_date
from dembase.labels.names import infer_dimtype
from dembase.labels.scale import NUMBER, folded
from dembase.labels.times import parse_times

_WORDY_NAMES = {
    "age": r"age (?:groups?|grp|bands?|of|at|in|last)\b.*|age (?:mother|father|parent)|.* age (?:groups?|bands?)"
    r"|(?:mothers?|maternal|fathers?|single year of) (?:s )?age|alder|ålder|alter|edad|âge|leeftijd",
    "time": r"(?:year|period) (?:at|as|to|ended|ending|of)\b.*|(?:census|ref|reference|financial|fiscal|june|mid) "
    r"(?:year|period|date)|month|date|år|tid|jahr|año|année|jaar",
    "sex": r"sex (?:of|at) .*|kön|køn|kjønn|geschlecht|sexo|sexe|geslacht",
}
_VALUE = r"values?|obs value|counts?|n|number|total"
_MEASURE = (
    rf"{_VALUE}|frequency|pop|popn|population|births|deaths|exposures?|rates?|person years|arrivals|departures"
    r"|migrants|immigration|emigration|cases|events|trials|weights?|se|mean|median|lower|upper|percent|proportion"
)
_CATEGORY = (
    r"region|area|district|county|state|province|municipality|country|geo|location|parity|(?:birth )?order"
    r"|ethnicity|race|education|cause|group|quintile|decile"
)
_AREA_WORDS = re.compile(r"(?i)\b(?:region|district|county|city|province|municipality|area)\b")
_MARGIN = re.compile(
    r"all|_t|totals?|totalt|i alt|insgesamt|ensemble|(?:grand |sub ?-?)total|total[ ,:(-].*|.*[ ,(-]total\)?"
    r"|all (?:ages|age groups|years|sexes|genders|persons|people|regions|areas|districts|countries|causes|groups"
    r"|races|origins|categories|ethnicities|ethnic groups)(?: combined)?|both sexes(?: combined)?"
)
_SEX_MARGIN = re.compile(r"t|b|p|tot|mf|btsx|both|persons?|people|(?:fe)?males? (?:and|&|\+) (?:fe)?males?|båda könen")
_OTHER_SEX = re.compile(r"others?|diverse?|x|non-?binary|another gender|indeterminate")
_UNKNOWN = re.compile(
    r"(?:age |y_)?(?:unk|unknown|ns|not (?:stated|specified|known|reported|given)|unstated|unspecified|missing"
    r"|no information|undetermined|n/?a|\?)(?: age)?"
)


def _words(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", folded(name[:200])))


def role_of_name(name: str, *, exact: bool = False) -> str | None:
    """The dimtype that a column's name implies or, unless `exact`, suggests."""
    if (dimtype := infer_dimtype(name)) != "state":
        return dimtype
    words = _words(name)
    return None if exact else next((role for role, form in _WORDY_NAMES.items() if re.fullmatch(form, words)), None)


def is_value_name(name: str) -> bool:
    """Whether a name says only that its column holds the values."""
    return bool(re.fullmatch(_VALUE, _words(name)))


def is_measure_name(name: str) -> bool:
    """Whether a name is that of something counted or measured."""
    return bool(re.fullmatch(_MEASURE, _words(name)))


def is_code_name(name: str) -> bool:
    """Whether a name says that its column holds codes."""
    return bool(re.fullmatch(r"(?:.* )?(?:id|fips|iso[23]?)|.*code", _words(name))) or name.endswith(("ID", "Id"))


def is_label_name(name: str) -> bool:
    """Whether a name says that its column holds labels, even if they are numbers."""
    return is_code_name(name) or bool(re.fullmatch(_CATEGORY, _words(name)))


def is_annotation(name: str) -> bool:
    """Whether a name is that of a column of remarks on the values."""
    return bool(re.fullmatch(r"(?:.* )?(?:flags?|(?:foot)?notes?|comments?)|(?:obs|conf) status|symbol", _words(name)))


def is_metadata_name(name: str) -> bool:
    """Whether a name is one that agencies give to a column that describes the whole table."""
    return bool(re.fullmatch(r"units?|freq|dataflow|last update|structure(?: id| name)?", _words(name)))


def is_known_name(name: str) -> bool:
    """Whether a cell is likely to be a column's name, and not a label or a title."""
    return not name.endswith(":") and bool(role_of_name(name) or is_measure_name(name) or is_label_name(name))


def is_margin(label: str, role: str | None) -> bool:
    """Whether a label stands for the total of the others."""
    text = folded(label[:200])
    return bool(_MARGIN.fullmatch(text) or role == "sex" and _SEX_MARGIN.fullmatch(text))


def is_unknown(label: str) -> bool:
    """Whether a label says that the answer is not known."""
    return bool(_UNKNOWN.fullmatch(folded(label[:200])))


def is_other_sex(label: str) -> bool:
    """Whether a label, beside female and male, is one more sex or gender."""
    return bool(_OTHER_SEX.fullmatch(folded(label[:200])))


@lru_cache(maxsize=4096)
def _role_of_label(label: str) -> str | None:
    if category_key("sex", label) in ("female", "male"):
        return "sex"
    if is_date(folded(label[:200])):
        return "time"
    if re.search(r"(?<![0-9.])(?:1[6-9]|2[01])[0-9]{2}(?![0-9])(?!\.[0-9]*[1-9])", label):
        try:
            parse_times("", [label])
        except DemographicError:
            pass
        else:
            return "time"
    age = parse_age(label)
    if age is not None and (age.start <= 150 and age.start % 1 == 0 or age.form in ("rest", "below", "through")):
        return "age"
    return "age" if not label.isdigit() and possible_age_groups(label) else None


def role_of_labels(labels: Sequence[str], *, lenient: bool = False) -> str | None:
    """Whether labels are all ages, all times or all sexes, apart from margins and unknowns.

    Bare numbers may be codes, so they count as ages only if they run like ages, or if `lenient`.
    """
    if len(labels) > 5000:
        return None
    parts = [
        label for label in dict.fromkeys(labels) if label and not is_margin(label, "sex") and not is_unknown(label)
    ]
    roles = {_role_of_label(label) for label in parts}
    if roles == {"sex", None} and all(_role_of_label(label) or is_other_sex(label) for label in parts):
        return "sex" if sum(map(is_other_sex, parts)) <= len(parts) - 2 else None
    if roles == {"age", "time"} and all(
        _role_of_label(label) == "age" or possible_age_groups(label) for label in parts
    ):
        return "age"
    role = roles.pop() if len(roles) == 1 else None
    if role == "age" and not lenient and all(re.fullmatch(NUMBER, label) for label in parts):
        ages = sorted(float(label) for label in parts)
        steps = {later - earlier for earlier, later in pairwise(ages[2:] if ages[:3] == [0, 1, 5] else ages)}
        return role if len(ages) > 2 and (ages[0] == 0 or ages[0] >= 10) and steps in ({1}, {5}, {10}) else None
    return role


def guess_name(labels: Sequence[str]) -> str:
    """A name for a column of categories that has none."""
    return "region" if 2 * sum(bool(_AREA_WORDS.search(label)) for label in labels) > len(labels) else "category"
