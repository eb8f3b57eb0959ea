"""A penalty on stage costs above a threshold, against nested AV@R (Shapiro and Tekaya's report for ONS, §3 to §5)."""

from dataclasses import replace

from pandas import DataFrame
from study import QUICK, STANDARD, STATISTICS, Result, Size, changes, lines, main, plot

import jaxsddp
from jaxsddp.hydro import Case
from jaxsddp.inflows import Sampling, fit


def high(size: Size) -> Result:
    """The case's own demand, the same every year."""
    return compare(size, size.case)


def growing(size: Size) -> Result:
    """Demand starts a tenth lower, and rises by 2% a year."""
    system = size.case.system
    regions = (
        replace(each, demand=tuple(0.9 * load for load in each.demand), growth=0.02) if any(each.demand) else each
        for each in system.regions
    )
    return compare(size, replace(size.case, system=replace(system, regions=tuple(regions))))


def compare(size: Size, case: Case) -> Result:
    """The report's inflows are log-normal and independent from month to month."""
    inflows = fit(case.history, model="lognormal") if case.history else case.inflows
    problem = size.problem(replace(case, inflows=inflows, recent_inflows=(), sampling=Sampling("latin-hypercube")))
    rows, neutral = [], size.simulate(size.train(problem))

    def add(method: str, parameter: float, run: jaxsddp.Training) -> None:
        totals = size.simulate(run).total
        found = {"bound": run.bound, "mean": totals.mean(), **changes(totals, neutral.total)}
        rows.append({"method": method, "parameter": parameter, **found})

    thresholds = jaxsddp.cost_thresholds(neutral, quantile=0.95)
    for penalty in size.pick(quick=[100], standard=[25, 100, 900, 3000], paper=[25, 50, 75, *range(100, 3001, 100)]):
        add("threshold", penalty, size.train(jaxsddp.threshold_penalty(problem, thresholds, penalty)))
    for percent in size.pick(quick=[50], standard=[10, 20, 30], paper=range(5, 51, 5)):
        add("AV@R", percent / 100, size.train(problem, risk=jaxsddp.AVaR(percent / 100, tail=0.05)))
    table = DataFrame(rows)
    curves = {name.capitalize(): lines(table, "method", "mean, %", f"{name}, %") for name in STATISTICS[1:]}
    return table, plot(curves, "Mean over risk-neutral, %", "Cost over risk-neutral, %")


if __name__ == "__main__":
    standard = replace(STANDARD, openings=20, scenarios=5000)
    sizes = QUICK, standard, Size(openings=(1, 200, 20), paths=2000, scenarios=5000)
    main(__file__, __doc__, {high: sizes, growing: sizes})
