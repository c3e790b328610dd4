"""The five reference models of real data, and one binomial model."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from dembase import Counts
from demest import Model

SHARED = Path(__file__).resolve().parents[2] / "shared"
PRIORS = {
    "level": "DLM(trend = NULL, damp = NULL)",
    "trend": "DLM(damp = NULL)",
    "infant": "DLM(covariates = Covariates(infant = TRUE), damp = NULL)",
}


@dataclass(frozen=True)
class Case:
    """A data file, the column of its outcome, and a model. Terms that are not in `priors` have the default."""

    file: str
    outcome: str
    formula: str
    priors: dict[str, str]
    likelihood: str = "Poisson"

    @property
    def model(self) -> Model:
        clauses = (f"{term} ~ {PRIORS[kind]}" for term, kind in self.priors.items())
        return Model(f"y ~ {self.likelihood}(mean ~ {self.formula})", *clauses)

    def load(self, shared: Path = SHARED) -> tuple[Counts, Counts]:
        """The outcome and the exposure, with dimensions in the order of the file's columns."""
        table = pd.read_csv(shared / "data" / "cases" / self.file, dtype={"age": str, "time": str})
        dims = [name for name in table if name not in (self.outcome, "exposure")]
        if self.likelihood == "Binomial":
            table["exposure"] = np.maximum(np.ceil(table["exposure"]), table[self.outcome])
        y, exposure = (Counts.from_frame(table, value=value, dims=dims) for value in (self.outcome, "exposure"))
        return y, exposure


MORTALITY = {"age": "infant", "age:sex": "level"}
CASES = {
    "maori": Case("maori.csv", "deaths", "age * sex + period", MORTALITY),
    "england": Case("england.csv.gz", "deaths", "age * sex + region", MORTALITY),
    "emigration": Case("emigration.csv.gz", "departures", "age * sex + age * region + time", {"time": "level"}),
    "emigration_full": Case(
        "emigration.csv.gz",
        "departures",
        "age * sex + age * region + age * time + region * time",
        dict.fromkeys(["time", "age:time", "region:time"], "level"),
    ),
    "sweden": Case(
        "sweden.csv.gz", "deaths", "age * sex + age * time + region", MORTALITY | {"time": "trend", "age:time": "level"}
    ),
    "england_binomial": Case("england.csv.gz", "deaths", "age * sex + region", MORTALITY, "Binomial"),
}


def watched(n_cell: int) -> np.ndarray:
    """The cells, at most 400, whose effective sample sizes count."""
    return np.unique(np.linspace(0, n_cell - 1, 400).round().astype(int))
