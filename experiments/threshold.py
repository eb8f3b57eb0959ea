"""A penalty on stage costs above a threshold, against nested AV@R (Shapiro and Tekaya's report for ONS, §3 to §5)."""

from dataclasses import replace

import numpy as np
from pandas import DataFrame
from study import FIVE_TREES, QUICK, STATISTICS, Result, Size, changes, lines, main, plot

import jaxsddp
from jaxsddp.hydro import Case
from jaxsddp.inflows import Sampling, fit

SAMPLES = 6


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


def largest(size: Size) -> Result:
    """What a penalty does to the largest cost of a sample, beside what another sample of the same policy does to it."""
    problem = posed(size, size.case)
    many = replace(size, scenarios=SAMPLES * size.scenarios)
    neutral = many.simulate(size.train(problem))
    thresholds = jaxsddp.cost_thresholds(neutral, quantile=0.95)
    penalised = many.simulate(size.train(jaxsddp.threshold_penalty(problem, thresholds, 100)))
    before, after = (paths.total.reshape(SAMPLES, -1).max(axis=1) for paths in (neutral, penalised))
    peaks = [
        paths.costs.reshape(SAMPLES, size.scenarios, -1).max(axis=1).mean(axis=1) for paths in (neutral, penalised)
    ]
    ratios = {
        "penalty, the same scenarios": after / before,
        "no penalty, other scenarios": (before[:, None] / before)[~np.eye(SAMPLES, dtype=bool)],
        "penalty, the same scenarios, each stage's largest": peaks[1] / peaks[0],
    }
    percents = {name: 100 * (np.sort(ratio) - 1) for name, ratio in ratios.items()}
    rows = [
        {"largest cost": name, "mean, %": each.mean(), "least, %": each[0], "most, %": each[-1]}
        for name, each in percents.items()
    ]
    curves = {name: (each, np.linspace(0, 1, len(each))) for name, each in percents.items()}
    return DataFrame(rows), plot({"Largest cost": curves}, "Change, %", "Share of the samples")


def posed(size: Size, case: Case) -> jaxsddp.Problem:
    """The report's inflows are log-normal and independent from month to month."""
    inflows = fit(case.history, model="lognormal") if case.history else case.inflows
    return size.problem(replace(case, inflows=inflows, recent_inflows=(), sampling=Sampling("latin-hypercube")))


def compare(size: Size, case: Case) -> Result:
    problem = posed(size, case)
    rows, neutral = [], size.simulate(size.train(problem))

    def add(method: str, parameter: float, run: jaxsddp.Training) -> None:
        totals = size.simulate(run).total
        found = {"bound": run.bound, "mean": totals.mean(), **changes(totals, neutral.total)}
        rows.append({"method": method, "parameter": parameter, **found})

    thresholds = jaxsddp.cost_thresholds(neutral, quantile=0.95)
    for penalty in size.pick(quick=[100], standard=[100, 900], paper=[25, 50, 75, *range(100, 3001, 100)]):
        add("threshold", penalty, size.train(jaxsddp.threshold_penalty(problem, thresholds, penalty)))
    for percent in size.pick(quick=[50], standard=[10, 30], paper=range(5, 51, 5)):
        add("AV@R", percent / 100, size.train(problem, risk=jaxsddp.AVaR(percent / 100, tail=0.05)))
    table = DataFrame(rows)
    curves = {name.capitalize(): lines(table, "method", "mean, %", f"{name}, %") for name in STATISTICS[1:]}
    return table, plot(curves, "Mean over risk-neutral, %", "Cost over risk-neutral, %")


if __name__ == "__main__":
    sizes = QUICK, FIVE_TREES, Size(openings=(1, 200, 20), paths=2000, scenarios=5000)
    main(__file__, __doc__, {high: sizes, growing: sizes, largest: sizes})
