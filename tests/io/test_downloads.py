"""Files just as statistical agencies gave them."""

import pandas as pd
import pytest
from support.reading import cells, read


@pytest.fixture
def downloads(shared):
    return shared / "data" / "downloads"


@pytest.mark.parametrize(
    ("name", "options", "shape", "dimtypes", "total"),
    [
        ("infoshare_departures.csv", {}, (2, 75, 16, 25), "sex state age time", 1_593_797),
        ("infoshare_births.csv", {}, (16, 6, 25), "state age time", 1_470_356),
        ("statsnz_births_cp1252.csv", {"fill": 0}, (17, 20, 7, 2), "state time age sex", 1_181_718),
        ("nzdotstat_population.csv", {}, (16, 18, 10, 2), "state age time sex", 43_654_990),
    ],
)
def test_stats_nz(downloads, name, options, shape, dimtypes, total):
    x = read(downloads / name, **options)
    assert (x.shape, " ".join(x.dimtypes.values()), x.to_numpy().sum()) == (shape, dimtypes, total)


def test_cells_keep_their_labels(downloads):
    births = cells(read(downloads / "infoshare_births.csv"))
    assert (births["1991 <20 Northland Region"], births["20-24 2015 Northland Region"]) == (263, 550)


def test_un(downloads):
    x = read(downloads / "un_population.csv", says="Location (India)")
    assert (x.shape, x.labels("sex")) == ((21, 2), ("Female", "Male"))
    assert x.to_numpy().sum(axis=0).tolist() == [592_629, 638_355]


@pytest.mark.parametrize("measure", ["Deaths", "Exposures"])
def test_hmd(downloads, measure):
    path = downloads / f"hmd_uk_{measure}_1x1.txt"
    x = read(path, says="margin 'Total'")
    assert (x.shape, x.labels("Age")[-1]) == ((92, 111, 2), "110+")
    by_pandas = pd.read_csv(path, sep=r"\s+", skiprows=2)[["Female", "Male"]].to_numpy()
    assert x.to_numpy().reshape(-1, 2) == pytest.approx(by_pandas, rel=1e-12)
    if measure == "Deaths":
        assert x.to_numpy().sum(axis=(0, 1)) == pytest.approx([27_993_886.95, 28_067_832.78], abs=0.005)
