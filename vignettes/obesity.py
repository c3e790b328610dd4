"""Obesity by age: filling the years between surveys, and forecasting ten years ahead.

Two models differ only in how far the time effect may bend. They agree on the forecast, but not on its uncertainty
(Zhang et al., 2019, section 3). With --data, it reads cases/obesity.csv: age, time, proportion, se.
"""

from pathlib import Path

import pandas as pd
from _options import parse_options, run_settings

from dembase import Values, dbind
from demest import Model, equivalent_sample, estimate_model, examples

# The scales of the priors on the steps of the level and of the trend.
FLEXIBILITY = {"Straight line": (0.001, 0.001), "Flexible": (0.05, 0.025)}


def read(folder: Path | None) -> tuple[Values, Values]:
    """Survey estimates and their standard errors, which are missing in years without a survey."""
    if folder is None:
        survey = examples.obesity()
        return survey.proportion.rename({"year": "time"}), survey.se.rename({"year": "time"})
    table = pd.read_csv(folder / "cases/obesity.csv")
    return Values.from_frame(table, "proportion", ["age", "time"]), Values.from_frame(table, "se", ["age", "time"])


def model(level: float, trend: float) -> Model:
    """Local trends for age and for time."""
    steps = f"level = Level(scale = HalfT(scale = {level})), trend = Trend(scale = HalfT(scale = {trend}))"
    return Model("y ~ Binomial(mean ~ age + time)", "age ~ DLM(damp = NULL)", f"time ~ DLM({steps}, damp = NULL)")


def main() -> None:
    options = parse_options(__doc__)
    proportion, se = read(options.data)
    obese, trials = equivalent_sample(proportion, se)

    paths = []
    for name, scales in FLEXIBILITY.items():
        fit = estimate_model(model(*scales), obese, trials, **run_settings(options, n_sim=2500))
        paths.append(fit.predict(n=10, include_estimates=True, seed=1).prob.add_dimension("model", [name]))
    prevalence = dbind(*paths, along="model")

    table = prevalence.summary(prob=0.8)
    table.to_csv(options.output / "obesity.csv", index=False)
    shown = [proportion.labels("time")[-1], prevalence.labels("time")[-1]]
    ends = prevalence.subarray(time=shown).summary(prob=0.8).assign(width=lambda rows: rows["upper"] - rows["lower"])
    print("Prevalence and the width of its 80% interval, in percent, averaged over age groups")
    print((100 * ends.groupby(["time", "model"])[["median", "width"]].mean()).round(1))

    figure = prevalence.plot(
        along="time", color="model", overlay=proportion, prob=0.8, value_label="Share obese", overlay_label="Survey"
    )
    figure.savefig(options.output / "obesity.png", dpi=150)


if __name__ == "__main__":
    main()
