"""The naive and the risk-adjusted estimate of a risk-averse optimum (Dias Garcia et al., §3)."""

from dataclasses import replace

import numpy as np
from pandas import DataFrame
from study import FIVE_TREES, QUICK, Result, Size, main, plot

import jaxsddp
from jaxsddp.evaluation.bounds import every_path

RISK = jaxsddp.AVaR(weight=0.5, tail=0.5)
METHODS = {
    "uniform": jaxsddp.Method(),
    "risk-adjusted, multicut": jaxsddp.Method(cuts="multi", sampling=jaxsddp.RiskAdjusted()),
    "risk-adjusted, single cut": jaxsddp.Method(sampling=jaxsddp.RiskAdjusted()),
}


def tiny(size: Size) -> Result:
    """Trees small enough to solve whole. Both estimates take every path, so they have no sampling error."""
    rows, curves, shapes = [], {}, [(10, 2), (7, 3)]
    for stages, openings in size.pick(quick=[(5, 3)], standard=shapes, paper=shapes):
        problem, name = size.case.problem(stages, openings, size.seed), f"{stages} stages, {openings} openings"
        iterations, method = size.pick(quick=150, standard=400, paper=400), METHODS["risk-adjusted, multicut"]
        run = jaxsddp.train(problem, iterations=iterations, risk=RISK, method=method, solver=size.solver)
        naive = jaxsddp.simulate(run.policy, openings=every_path(problem), solver=size.solver).total.mean()
        adjusted = jaxsddp.upper_bound(run, "enumerated", solver=size.solver).mean
        exact = jaxsddp.exact(problem, RISK)
        rows.append({"tree": name, "exact": exact, "bound": run.bound, "naive": naive, "risk-adjusted": adjusted})
        levels = {"exact": exact, "naive": naive}
        curves[name] = {"bound": (run.paths, run.bounds)}
        curves[name] |= {level: (run.paths[[0, -1]], np.full(2, value)) for level, value in levels.items()}
    return DataFrame(rows), plot(curves, "Trial paths")


def brazil(size: Size) -> Result:
    """Each method's estimate samples paths as its training did. That of uniform sampling is the naive one."""
    problem, rows, curves = size.problem(), [], {}
    for name, method in METHODS.items():
        run = size.train(problem, risk=RISK, method=method)
        how = {"risk_adjusted": name != "uniform", "seed": size.seed, "solver": size.solver}
        paths = jaxsddp.simulate(run.policy, size.scenarios, **how)
        rows.append({"sampling": name, "bound": run.bound, **paths.estimate._asdict()})
        curves[name] = {"bound": (run.paths, run.bounds), "forward paths' cost": (run.paths, run.forward_costs)}
    return DataFrame(rows), plot(curves, "Trial paths")


def cascade(size: Size) -> Result:
    """The same on a synthetic system of the size of the paper's Colombian one."""
    return brazil(size)


if __name__ == "__main__":
    rivers = Size("cascade", stages=60, openings=20, paths=300, scenarios=500)
    parts = {
        tiny: (QUICK, replace(QUICK, name="standard"), replace(QUICK, name="paper")),
        brazil: (QUICK, replace(FIVE_TREES, openings=20, paths=300), Size(openings=20)),
        cascade: (
            replace(QUICK, source="cascade", stages=2, openings=2, paths=2, scenarios=4),
            replace(rivers, stages=12, openings=10, paths=150, scenarios=1000, plain=False, name="standard"),
            rivers,
        ),
    }
    main(__file__, __doc__, parts)
