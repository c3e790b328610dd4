import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support.arrays import REGIONS, age_labels, age_starts, arrays, assert_same, filled, seeds, shuffled

from dembase import Counts, Values, blocks, dbind

pytestmark = pytest.mark.filterwarnings("error")

ISLANDS = {"North": "A", "South": "B", "East": "A"}
BY_REGION = Values([1, 2, 3], {"region": REGIONS})
OPERATIONS = {
    "select": lambda x: x.subarray(region=["East", "North"], age=x.labels("age")[-1]),
    "margin": lambda x: x.collapse_dimension(margin="age"),
    "total": lambda x: x.sum(),
    "merge ages": lambda x: x.collapse_intervals(old=x.labels("age")[-2:]),
    "merge regions": lambda x: x.collapse_categories("region", ISLANDS),
    "weighted mean": lambda x: np.log(x).collapse_dimension("region", weights=x),
    "split": lambda x: x.expand_categories("region", {"a": "North", "b": "North"}, means=True),
    "share a category": lambda x: x.redistribute_category("region", "East", means=True),
    "multiply": lambda x: BY_REGION * x,
    "shares": lambda x: x / x.sum(),
    "proportions": lambda x: x.prop_table("region"),
    "net moves": lambda x: x.add_pair("region").collapse_orig_dest(),
    "growth": lambda x: x.growth("age", type="linear"),
    "tfr": lambda x: x.set_age_max(50).to_values().tfr(),
}


@pytest.mark.parametrize("name", OPERATIONS)
@settings(max_examples=10)
@given(x=arrays(draws=True), seed=seeds)
def test_order_block_size_and_other_draws_never_matter(name, x, seed):
    operation = OPERATIONS[name]
    result = operation(x)
    assert_same(operation(x.subarray(iteration=2)), result.subarray(iteration=2))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(blocks, "BLOCK_CELLS", 7)
        assert_same(operation(shuffled(x, seed)), result)


@given(x=arrays(), data=st.data())
def test_collapsing_keeps_totals_and_rates(x, data):
    breaks = sorted(data.draw(st.sets(st.sampled_from(x._dimension("age").starts.tolist()), min_size=1)))
    exposure = shuffled(x * x + 1, 0).to_counts()
    for collapse in (
        lambda x, **weights: x.collapse_intervals(breaks=breaks, **weights),
        lambda x, **weights: x.collapse_categories("region", ISLANDS, **weights),
        lambda x, **weights: x.collapse_dimension("region", **weights),
    ):
        assert_same(collapse(x).sum(), x.sum())
        assert_same(collapse(x / exposure, weights=exposure), collapse(x) / collapse(exposure))


@given(x=arrays(), means=st.booleans(), seed=seeds)
def test_splitting_keeps_totals_and_collapsing_undoes_it(x, means, seed):
    options = {"means": means, "seed": seed}
    single_years = x.expand_intervals(width=1, **options)
    assert_same(single_years.make_compatible(x), x)
    assert means or (single_years.to_numpy() % 1 == 0).all()
    districts = {"a": "North", "b": "North", "c": "East"}
    assert_same(x.expand_categories("region", districts, **options).collapse_categories("region", districts), x)
    margin = x.collapse_dimension("region")
    assert_same(margin.redistribute(x, **options).collapse_dimension("region"), margin)
    assert_same(x.redistribute_category("region", "East", **options).collapse_dimension("region"), margin)


@given(x=arrays(), seed=seeds)
def test_round_trips(x, seed):
    rows = x.to_frame().sample(frac=1, random_state=seed)
    assert Counts.from_frame(rows[rows.columns[::-1]], value="value").equals(x)
    assert Counts.from_xarray(x.to_xarray()).equals(x)
    for name in x.dims:
        first, *rest = x.labels(name)
        assert dbind(x.subarray(**{name: [first]}), x.subarray(**{name: rest}), along=name).equals(x)
    assert dbind(**{region: x.subarray(region=region) for region in REGIONS}, along="region").equals(x)


@given(first=age_starts, second=age_starts, seed=seeds)
def test_arithmetic_on_any_two_groupings_of_age(first, second, seed):
    a, b = (filled(Counts, seed + i, age=age_labels(starts)) for i, starts in enumerate([first, second]))
    pairs = [(a.to_numpy(), first), (b.to_numpy(), second)]
    common, finest = sorted({*first} & {*second}), sorted({*first, *second})
    summed = [np.add.reduceat(cells, np.searchsorted(starts, common)) for cells, starts in pairs]
    assert (a - b).equals(Counts(summed[0] - summed[1], {"age": age_labels(common)}))
    repeated = [cells[np.searchsorted(starts, finest, side="right") - 1] for cells, starts in pairs]
    assert (a.to_values() - b.to_values()).equals(Values(repeated[0] - repeated[1], {"age": age_labels(finest)}))


class OnDisk:
    def __init__(self, cells):
        self.cells, self.shape = cells, cells.shape

    def read(self, index):
        return self.cells[index]


@pytest.mark.parametrize("name", OPERATIONS)
def test_cells_that_are_read_when_needed_give_the_same_results(name, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_CELLS", 5)
    x = filled(Counts, age=age_labels([0, 1, 5]), region=REGIONS, iteration=range(4))
    found, wanted = (OPERATIONS[name](each) for each in (Counts._build(OnDisk(x.to_numpy()), x.dimensions), x))
    assert_same(found, wanted)
    assert_allclose(found.summary()["upper"], wanted.summary()["upper"])
