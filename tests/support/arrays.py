"""Small labelled arrays for tests, written out or generated."""

import numpy as np
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from dembase import Counts, Values

AGES, SEXES, REGIONS = ["0-4", "5-9", "10+"], ["Female", "Male"], ["North", "South", "East"]
seeds = st.integers(0, 2**32 - 1)


def counts(cells, **coords):
    return Counts(cells, coords)


def values(cells, **coords):
    return Values(cells, coords)


def filled(cls, seed=0, **coords):
    """Whole numbers from 1 to 99."""
    return cls(np.random.default_rng(seed).integers(1, 100, [len(labels) for labels in coords.values()]), coords)


def age_labels(starts):
    closed = [str(a) if b == a + 1 else f"{a}-{b - 1}" for a, b in zip(starts, starts[1:], strict=False)]
    return [*closed, f"{starts[-1]}+"]


def shuffled(x, seed):
    """The same array, built from labels and dimensions in another order. Draws keep theirs."""
    rng = np.random.default_rng(seed)
    orders = [np.arange(n) if d == "iteration" else rng.permutation(n) for d, n in zip(x.dims, x.shape, strict=True)]
    axes = rng.permutation(len(x.dims))
    coords = {x.dims[axis]: [x.labels(x.dims[axis])[i] for i in orders[axis]] for axis in axes}
    return type(x)(x.to_numpy()[np.ix_(*orders)].transpose(axes), coords, x.dimtypes, x.dimscales)


def assert_same(found, wanted):
    """The same class, labels and cells up to rounding error, in any order."""
    assert type(found) is type(wanted)
    if isinstance(wanted, float):
        assert_allclose(found, wanted)
        return
    assert {d: set(found.labels(d)) for d in found.dims} == {d: set(wanted.labels(d)) for d in wanted.dims}
    ordered = found.subarray(**{d: wanted.labels(d) for d in wanted.dims}).transpose(*wanted.dims)
    assert_allclose(ordered.to_numpy(), wanted.to_numpy(), atol=1e-9)


age_starts = st.sets(st.integers(1, 12), min_size=1, max_size=5).map(lambda cuts: [0, *sorted(cuts)])


@st.composite
def arrays(draw, cls=Counts, draws=None):
    """An array by age and region, and perhaps by sex, time and draw, with its dimensions in any order."""
    coords = {"age": age_labels(draw(age_starts)), "region": REGIONS}
    if draw(st.booleans()):
        coords["sex"] = SEXES
    if times := draw(
        st.sampled_from([[], [2001, 2002], ["2001-2005", "2006-2010"], [2000, 2005], ["2015Q4", "2016Q1"]])
    ):
        coords["time"] = times
    if draw(st.booleans()) if draws is None else draws:
        coords["iteration"] = range(1, 4)
    return shuffled(filled(cls, draw(seeds), **coords), draw(seeds))
