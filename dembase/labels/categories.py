"""Labels that have synonyms: sexes and Lexis triangles."""

from dembase.labels.scale import folded

_SYNONYMS: dict[str, dict[str, tuple[str, ...]]] = {
    "sex": {
        "female": ("female", "females", "f", "woman", "women", "girl", "girls", "kvinnor", "kvinder", "femmes"),
        "male": ("male", "males", "m", "man", "men", "boy", "boys", "män", "mænd", "hommes"),
    },
    "triangle": {
        "lower": ("lower", "tl", "l", "lower triangle"),
        "upper": ("upper", "tu", "u", "upper triangle"),
    },
}
_KEYS = {
    dimtype: {synonym: key for key, synonyms in groups.items() for synonym in synonyms}
    for dimtype, groups in _SYNONYMS.items()
}


def category_key(dimtype: str, label: str) -> str:
    """What a label is matched by: "female", "male", "lower" or "upper" for their synonyms, or else the label itself."""
    return _KEYS[dimtype].get(folded(label), label) if dimtype in _KEYS else label
