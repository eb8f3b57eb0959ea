"""Bounds by iteration, over trees and by initial storage (Shapiro, Tekaya, da Costa and Soares, §6.1, §6.3, §6.4)."""

from dataclasses import replace

import numpy as np
from pandas import DataFrame
from study import FIVE_TREES, QUICK, Result, Size, main, plot

import jaxsddp
from jaxsddp.hydro import Case
from jaxsddp.report import plot_convergence

RISKS = {"risk-neutral": jaxsddp.Expectation(), "AV@R": jaxsddp.AVaR(weight=0.15, tail=0.05)}


def bounds(size: Size, *folders: str) -> Result:
    """The bound on the way, and the simulated cost at the end. Only a risk-neutral run has a gap."""
    runs = [jaxsddp.open_run(folder).training for folder in folders]
    runs = runs or [size.train(size.problem(), risk=risk) for risk in RISKS.values()]
    rows = []
    for run in runs:
        for iteration in sorted({max(1, int(share * run.iterations)) for share in (1 / 10, 1 / 3, 2 / 3, 1)}):
            rows.append({"risk": str(run.policy.risk), "iteration": iteration, "bound": run.bounds[iteration - 1]})
        rows[-1] |= outcome(size, run)
    return DataFrame(rows), plot_convergence(*runs)


def outcome(size: Size, run: jaxsddp.Training) -> dict[str, float]:
    cost = size.simulate(run).estimate
    gap = 100 * (cost.high / run.bound - 1) if isinstance(run.policy.risk, jaxsddp.Expectation) else np.nan
    return {"bound": run.bound, "mean cost": cost.mean, "upper end": cost.high, "gap, %": gap}


def trees(size: Size) -> Result:
    """How much the answer owes to the sampled tree. Spreads are shares of the mean bound, as in the paper."""
    rows, curves, seeds = [], {}, range(size.pick(quick=2, standard=10, paper=10))
    for name, risk in RISKS.items():
        found, curves[name] = [], {}
        for seed in seeds:
            own = replace(size, seed=size.seed * len(seeds) + seed)
            run = own.train(own.problem(), risk=risk)
            found.append(outcome(own, run))
            curves[name][f"tree {seed + 1}"] = run.paths, run.bounds
        table = DataFrame(found)
        percent = table["bound"].mean() / 100
        for quantity in ("bound", "mean cost", "upper end"):
            values = table[quantity]
            spreads = {"deviation, %": values.std() / percent, "range, %": np.ptp(values) / percent}
            rows.append({"risk": name, "quantity": quantity, "mean": values.mean(), **spreads})
    return DataFrame(rows), plot(curves, "Trial paths", "Lower bound")


def storage(size: Size) -> Result:
    """How long the initial storage shows in the stage costs."""
    rows, curves = [], {}
    for name, risk in RISKS.items():
        curves[name] = {}
        for share in (0.25, 0.75):
            run = size.train(size.problem(filled(size.case, share)), risk=risk)
            costs = size.simulate(run).costs.mean(axis=0)
            periods = np.array_split(np.arange(size.stages), 5)
            by_period = {f"stages {each[0] + 1}-{each[-1] + 1}": costs[each].mean() for each in periods}
            rows.append({"risk": name, "storage": share, "bound": run.bound, **by_period})
            curves[name][f"{share:.0%} full"] = np.arange(size.stages) + 1, costs
    return DataFrame(rows), plot(curves, "Stage", "Mean stage cost")


def filled(case: Case, share: float) -> Case:
    hydro = tuple(replace(plant, initial_storage=share * plant.max_storage) for plant in case.system.hydro)
    return replace(case, system=replace(case.system, hydro=hydro))


if __name__ == "__main__":
    parts = {
        bounds: (QUICK, Size(name="standard"), Size()),
        trees: (QUICK, replace(FIVE_TREES, openings=100, seeds=1), Size()),
        storage: (QUICK, replace(FIVE_TREES, stages=120, seeds=1), Size()),
    }
    main(__file__, __doc__, parts, takes_runs=True)
