"""The script that made format_1.nc, from simulated data.

The file stands for those that users have kept, so never make it again. A new format gets a fixture of its own.
"""

from pathlib import Path

import numpy as np

from dembase import Counts
from demest import Model, estimate_model

if __name__ == "__main__":
    coords = {"region": ["Tāmaki", "北海道", "A/B"], "time": range(2001, 2005)}
    y = Counts([[12, 9, 14, np.nan], [30, 25, 31, 22], [3, 0, 4, 2]], coords)
    model = Model("y ~ Poisson(mean ~ region + time)", "time ~ DLM(damp = NULL)")
    fit = estimate_model(model, y, Counts(np.full((3, 4), 100), coords), n_burnin=50, n_sim=5, n_chain=2, seed=1)
    fit.save(Path(__file__).with_name("format_1.nc"))
