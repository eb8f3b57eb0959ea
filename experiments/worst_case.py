"""Worst-case expectation over demand, and cut removal (Shapiro, Tekaya, Soares and da Costa, §5.3 to §5.6)."""

from dataclasses import replace

import numpy as np
from pandas import DataFrame
from study import FIVE_TREES, QUICK, STATISTICS, Result, Size, changes, lines, main, plot, statistics

import jaxsddp

CORRELATION = 0.8  # between the regions' demands; assumed, as the paper does not print its estimate


def robust(radius: float, **options: object) -> jaxsddp.Method:
    return jaxsddp.Method(robust=jaxsddp.Ellipsoid(radius, correlation=CORRELATION, **options))


def demand(size: Size) -> Result:
    """Each policy under more demand than it was trained for. Deficits are the first region's, in the study horizon."""
    problem, rows, neutral = size.problem(), [], {}
    policies = {
        "risk-neutral": {},
        "worst case, 1%": {"method": robust(0.01)},
        "worst case, 3%": {"method": robust(0.03)},
        "AV@R": {"risk": jaxsddp.AVaR(weight=0.15, tail=0.05)},
    }
    for name, options in policies.items():
        policy = size.train(problem, **options).policy
        for more in size.pick(quick=[0, 5], standard=[1, 5], paper=range(6)):
            how = {"demand": 1 + more / 100, "seed": size.seed, "solver": size.solver}
            found = jaxsddp.simulate_case(size.case, policy, size.scenarios, **how)
            risk = found.deficit_risk()
            years = zip(risk.depths, 100 * risk.frequency[:, 0].mean(axis=0), strict=True)
            rows.append(
                {"policy": name, "more demand, %": more, **statistics(found.total)}
                | changes(found.total, neutral.setdefault(more, found.total))
                | {f"years with a deficit over {depth:.0%}, %": share for depth, share in years}
            )
    table = DataFrame(rows)
    curves = {name.capitalize(): lines(table, "policy", "more demand, %", f"{name}, %") for name in STATISTICS[:3]}
    return table, plot(curves, "More demand, %", "Cost over risk-neutral, %")


def samples(size: Size) -> Result:
    """One sample of the ellipsoid at each trial state, against three."""
    problem, rows, curves = size.problem(), [], {}
    for count, keep in ((1, "all"), (3, "worst"), (3, "all")):
        run = size.train(problem, method=robust(0.01, samples=count, keep=keep))
        cost = size.simulate(run).estimate
        rows.append({"samples": count, "keep": keep, "LPs": run.lp_solves, "bound": run.bound, **cost._asdict()})
        curves[f"L = {count}, keep {keep}"] = run.paths, run.bounds
    return DataFrame(rows), plot({"Samples of the ellipsoid": curves}, "Trial paths", "Lower bound")


def removal(size: Size) -> Result:
    """Removing redundant cuts every so many iterations, in a risk-neutral run."""
    problem, rows, curves = size.problem(), [], {}
    for every in (None, *size.pick(quick=[5], standard=[50, 100], paper=[50, 100, 200, 400])):
        run = size.train(problem, method=jaxsddp.Method(selection=every and jaxsddp.Exact(every)))
        kept = np.array([len(nodes[0].intercept) for nodes in run.policy.cuts[1:]])
        work = {"LPs": run.lp_solves, "seconds without compiling": run.train_seconds - run.compile_seconds}
        rows.append({"cycle": every or np.inf, "bound": run.bound, "cuts a stage": kept.mean(), **work})
        curves[f"every {every}" if every else "never"] = np.arange(len(kept)) + 1, kept
    return DataFrame(rows), plot({"Cuts kept": curves}, "Stage")


if __name__ == "__main__":
    paper = Size(scenarios=2000)
    parts = {
        demand: (QUICK, FIVE_TREES, paper),
        samples: (QUICK, FIVE_TREES, paper),
        removal: (QUICK, replace(FIVE_TREES, paths=1000, plain=True), paper),
    }
    main(__file__, __doc__, parts)
