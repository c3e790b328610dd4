import numpy as np
import pytest

from dembase import Counts
from demest import Model

COORDS = {"region": ["North", "South", "West"], "age": ["0-4", "5-9", "10-14", "15+"], "year": range(2001, 2006)}


@pytest.fixture(scope="session")
def truth():
    rng = np.random.default_rng(3)
    mean = np.array([4000, 900, 60])[:, None, None] * np.array([1, 1.1, 1.2, 8])[:, None] * 1.02 ** np.arange(5)
    return Counts(rng.poisson(mean * np.exp(rng.normal(0, 0.05, mean.shape))), COORDS)


@pytest.fixture(scope="session")
def problem(truth):
    """The arguments of estimate_counts: a register that misses a tenth, and accurate national totals."""
    rng = np.random.default_rng(4)
    register = Counts(rng.poisson(0.9 * truth.to_numpy()), COORDS)
    return {
        "model": Model("y ~ Poisson(mean ~ region + age + year)"),
        "y": register,
        "data_models": [Model("register ~ Poisson(mean ~ age)"), Model("national ~ PoissonBinomial(prob = 0.98)")],
        "datasets": {"register": register, "national": truth.collapse_dimension("region")},
    }
