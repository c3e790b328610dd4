"""Any labels give a sound dimension or a DemographicError."""

import random
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dembase import DemographicError
from dembase.dimension import Dimension
from dembase.labels.scale import MAX_LABEL_LENGTH

NUMBERS = ["0", "1", "4", "5", "9", "10", "00", "85", "0.5", "2000", "2001", "2005", "02", "0000", "9999", "9" * 30]
NUMBERS += ["0.0000001", "٣", "²"]
WORDS = [
    *"-–+<>/.,[)_% ",
    "to",
    "and over",
    "over",
    "under",
    "years",
    "Y_",
    "GE",
    "OPEN",
    "Q",
    "M",
    "jan",
    "\x00",
    "\n",
]
FORMS = ["N", "N-N", "N+", "<N", "N-", "N/N", "NQN", "N-N-N", "N/N/N", "WN", "NW", "NWN", "WNW", "W", "NWNWN"]
ROLES = [(dimtype, scale) for dimtype in ("age", "time") for scale in (None, "points", "intervals")]
ROLES += [(dimtype, None) for dimtype in ("cohort", "sex", "triangle", "iteration", "quantile")]


def is_read(labels, dimtype, dimscale):
    try:
        dimension = Dimension.infer("x", labels, dimtype, dimscale)
    except DemographicError as error:
        assert len(str(error)) < 3000
        return False
    assert len(set(dimension.labels)) == len(dimension) <= len(labels), labels
    if dimension.dimscale == "intervals":
        assert all(start < end for start, end in dimension.limits), labels
    assert all(earlier[1] <= later[0] + 1e-9 for earlier, later in pairwise(dimension.limits)), labels
    return True


def test_labels_made_of_the_grammars_own_pieces(n=15_000):
    rng = random.Random(1)

    def label(form):
        return "".join(rng.choice({"N": NUMBERS, "W": WORDS}.get(slot, slot)) for slot in form)

    n_read = 0
    for _ in range(n):
        forms = rng.choices(FORMS, k=2)
        n_read += is_read([label(rng.choice(forms)) for _ in range(rng.randint(1, 3))], *rng.choice(ROLES))
    assert n / 10 < n_read < n * 0.9


@given(st.lists(st.text() | st.floats() | st.integers() | st.dates(), max_size=4))
def test_any_labels(labels):
    for role in ROLES:
        is_read(labels, *role)


@pytest.mark.parametrize("dimtype", ["age", "time", "cohort"])
def test_the_longest_label(dimtype):
    assert is_read(["0" * (MAX_LABEL_LENGTH - 1) + "1"], dimtype, None)
    for label in ("0" * MAX_LABEL_LENGTH + "1", "1 - " * 250_000):
        with pytest.raises(DemographicError, match="at most 100 characters") as caught:
            Dimension.infer("x", [label], dimtype)
        assert len(str(caught.value)) < 500
