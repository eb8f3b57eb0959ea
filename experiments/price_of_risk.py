"""What risk aversion costs on average, and saves in bad scenarios (Shapiro, Tekaya, da Costa and Soares, §6.2)."""

import numpy as np
from pandas import DataFrame
from study import FIVE_TREES, QUICK, STATISTICS, Result, Size, changes, lines, main, plot

import jaxsddp


def avar(size: Size) -> Result:
    weights = size.pick(quick=[0.5], standard=[0.05, 0.15, 0.35], paper=np.arange(1, 8) / 20)
    return prices(size, {f"tail {tail}": [jaxsddp.AVaR(weight, tail) for weight in weights] for tail in (0.05, 0.1)})


def semideviation(size: Size) -> Result:
    weights = size.pick(quick=[0.9], standard=[0.4, 0.9], paper=np.arange(1, 10) / 10)
    return prices(
        size, {f"order {order}": [jaxsddp.Semideviation(weight, order) for weight in weights] for order in (1, 2, 3)}
    )


def prices(size: Size, families: dict[str, list]) -> Result:
    """The cost of the study horizon under each measure, against the risk-neutral policy's."""
    problem = size.problem()

    def solved(risk: jaxsddp.RiskMeasure) -> tuple[float, np.ndarray]:
        run = size.train(problem, risk=risk)
        paths = size.simulate(run)
        return run.bound, (paths.costs * paths.discounts)[:, : size.case.study_stages].sum(axis=1)

    neutral, rows = solved(jaxsddp.Expectation()), []
    for name, risks in families.items():
        for weight, (bound, totals) in ({0.0: neutral} | {risk.weight: solved(risk) for risk in risks}).items():
            found = {"bound": bound, "mean": totals.mean(), **changes(totals, neutral[1])}
            rows.append({"measure": name, "weight": weight, **found})
    table = DataFrame(rows)
    curves = {name.capitalize(): lines(table, "measure", "weight", f"{name}, %") for name in STATISTICS[:3]}
    return table, plot(curves, "Weight", "Cost over risk-neutral, %")


if __name__ == "__main__":
    parts = {avar: (QUICK, FIVE_TREES, Size()), semideviation: (QUICK, FIVE_TREES, Size())}
    main(__file__, __doc__, parts)
