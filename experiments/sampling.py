"""Uniform, biased and dynamic sampling under nested AV@R, and the change of measure (Liu and Shapiro, §5)."""

from dataclasses import replace

from pandas import DataFrame
from study import FIVE_TREES, QUICK, Result, Size, lines, main, plot

import jaxsddp


def moderate(size: Size) -> Result:
    return compare(size, jaxsddp.AVaR(weight=0.2, tail=0.05))


def extreme(size: Size) -> Result:
    return compare(size, jaxsddp.AVaR(weight=0.5, tail=0.05))


def gain(size: Size) -> Result:
    """What the gain of dynamic sampling at a weight of 0.5 owes to the system: to its horizon and to its reserve."""
    rows = []
    for stages, demand in ((size.stages, 1.0), (size.stages, 0.9), (size.stages, 0.8), (3 * size.stages, 1.0)):
        problem = jaxsddp.stressed(replace(size, stages=stages).problem(), demand)
        uniform, dynamic = (
            size.train(problem, risk=jaxsddp.AVaR(weight=0.5, tail=0.05), method=jaxsddp.Method(sampling=sampler)).bound
            for sampler in (jaxsddp.Uniform(), jaxsddp.Dynamic())
        )
        rows.append({"stages": stages, "demand": demand, "uniform": uniform, "over uniform": dynamic / uniform})
    table = DataFrame(rows)
    return table, plot({"Stages": lines(table, "stages", "demand", "over uniform")}, "Demand", "Dynamic ÷ uniform")


def compare(size: Size, risk: jaxsddp.AVaR) -> Result:
    """The uniform run counts the bad outcomes, for biased sampling and for the changed problem."""
    problem = size.problem()
    runs = {"uniform": (uniform := size.train(problem, risk=risk))}
    for name, sampling in {"biased": jaxsddp.Biased(uniform.bad_counts), "dynamic": jaxsddp.Dynamic()}.items():
        runs[name] = size.train(problem, risk=risk, method=jaxsddp.Method(sampling=sampling))
    runs["change of measure"] = changed = size.train(jaxsddp.change_of_measure(uniform))

    rows = [
        {"run": name, "iteration": done, "bound": (bound := run.bounds[done - 1])}
        | {"over uniform": bound / uniform.bounds[done - 1]}
        for done in sorted({min(300, size.paths), size.paths})
        for name, run in runs.items()
    ]
    cost = size.simulate(changed).estimate
    rows[-1] |= {"mean cost": cost.mean, "gap, %": 100 * (cost.high / changed.bound - 1)}
    curves = {name: (run.paths, run.bounds) for name, run in runs.items()}
    return DataFrame(rows), plot({f"Weight {risk.weight}, tail {risk.tail}": curves}, "Iteration", "Lower bound")


if __name__ == "__main__":
    sizes = QUICK, replace(FIVE_TREES, paths=300, plain=True), Size()
    main(__file__, __doc__, {extreme: sizes, moderate: sizes, gain: sizes[1:2]})
