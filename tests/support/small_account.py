"""The bundled country as an account."""

from dataclasses import replace
from functools import cache

from dembase import Movements
from demest import Model, examples


@cache
def country():
    """With the triangles of births and deaths left to be estimated."""
    data = examples.country()
    return replace(data, **{name: getattr(data, name).collapse_dimension("triangle") for name in ("births", "deaths")})


def arguments(**replaced):
    data = country()
    tables = {"population": data.census, "births": data.births, "deaths": data.deaths}
    tables |= {"arrivals": data.arrivals, "departures": data.departures}
    account = Movements(
        data.census,
        births=data.births,
        entries={"arrivals": data.arrivals},
        exits={"deaths": data.deaths, "departures": data.departures},
        seed=0,
    )
    laws = {"population": 0.98, "arrivals": 0.8, "departures": 0.7}
    return {
        "account": account,
        "system_models": [
            Model(f"{name} ~ Poisson(mean ~ age + sex + time{', use_expose = FALSE' * (name == 'arrivals')})")
            for name in tables
        ],
        "data_models": [
            Model(
                f"{name}_data ~ " + (f"PoissonBinomial(prob = {laws[name]})" if name in laws else "Exact()"),
                series=name,
            )
            for name in tables
        ],
        "datasets": {f"{name}_data": table for name, table in tables.items()},
    } | replaced
