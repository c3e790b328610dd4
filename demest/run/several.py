"""What jobs of several fits share: their settings, and a fit that leaves warnings to the job."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from dembase.errors import DemographicError, suggestion
from demest.results.fit import Fit
from demest.run.runner import run_plan

SETTINGS = ("n_burnin", "n_sim", "n_chain", "n_thin", "n_core")


def check_settings(settings: Mapping[str, Any]) -> None:
    """Refuse a keyword that is not one of the settings of a run."""
    for name in settings:
        if name not in SETTINGS:
            raise DemographicError(f"There is no option `{name}`.", suggestion(name, SETTINGS))


def seed_for(seed: int, *key: int) -> int:
    """The seed of one part of a job, which is independent of those of other parts."""
    return int(np.random.SeedSequence(seed, spawn_key=key).generate_state(1, np.uint64)[0] >> 1)


def fit_quietly(inputs: Mapping[str, Any], **options: Any) -> Fit:
    """A complete fit, without a warning about convergence."""
    fit = run_plan(Fit._plan_from(**inputs), Fit, quiet=True, **options)
    if not fit.complete:
        raise KeyboardInterrupt
    return fit
