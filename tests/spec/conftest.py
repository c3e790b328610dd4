import numpy as np
import pandas as pd
import pytest

from dembase import Counts


@pytest.fixture
def y():
    coords = {
        "region": ["North", "East", "South", "West"],
        "age": ["0", "1-4", "5-9", "10+"],
        "sex": ["Female", "Male"],
        "time": [2001, 2002, 2003, 2004, 2005],
    }
    return Counts(np.random.default_rng(1).poisson(20, (4, 4, 2, 5)), coords)


@pytest.fixture
def regions():
    return pd.DataFrame(
        {"region": ["West", "North", "South", "East"], "income": [8.0, 1.0, 4.0, 2.0], "urban": [1, 0, 0, 0]}
    )
