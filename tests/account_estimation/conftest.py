import pytest
from support.small_account import arguments

from demest import estimate_account


@pytest.fixture(scope="session")
def fit():
    with pytest.warns(UserWarning, match="not converged"):
        return estimate_account(**arguments(), n_burnin=30, n_sim=50, n_chain=2, seed=1)
