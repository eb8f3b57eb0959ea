"""The LP solvers on the stage LPs of a run: their accuracy against HiGHS, and their time as the openings grow."""

from dataclasses import asdict, replace
from functools import partial

import numpy as np
from pandas import DataFrame
from study import ONE_TREE, QUICK, Result, Size, main, plot

from jaxsddp.bench import bench
from jaxsddp.bench.accuracy import Errors, check_accuracy
from jaxsddp.bench.stage_lps import SOLVERS


def accuracy(size: Size) -> Result:
    """The worst relative errors, as `jaxsddp check` finds them."""
    samples = size.pick(quick=20, standard=500, paper=10_000)
    found = check_accuracy(size.problem(), solvers(size), iterations=size.paths, samples=samples)
    table = DataFrame(
        {"solver": each.solver, "LPs": each.lps, **each.worst._asdict()}
        | {"wrong statuses": each.wrong_statuses, "fallbacks": each.fallbacks, "passed": each.passed}
        for each in found.verdicts
    )
    curves = {each.solver: (Errors._fields, np.log10(np.maximum(each.worst, 1e-16))) for each in found.verdicts}
    figure = plot({"Worst relative error": curves}, "", "Power of ten")
    figure.axes[0].set_xticks(range(len(Errors._fields)), Errors._fields)
    return table, figure


def scaling(size: Size) -> Result:
    """The time of an LP, as `jaxsddp bench` finds it."""
    counts = size.pick(quick=[3, 20], standard=[10, 100, 1000], paper=[10, 30, 100, 300, 1000, 3000])
    seconds = size.pick(quick=0.01, standard=2.0, paper=2.0)
    found = bench(
        partial(size.case.problem, size.stages), counts, solvers(size), iterations=size.paths, seconds=seconds
    )
    return DataFrame(map(asdict, found.timings)), found.figure()


def solvers(size: Size) -> tuple[str, ...]:
    return SOLVERS if size.solver == "auto" else (size.solver,)


if __name__ == "__main__":
    sizes = replace(QUICK, paths=4), replace(ONE_TREE, stages=12, openings=100, paths=100), Size()
    main(__file__, __doc__, {accuracy: sizes, scaling: sizes})
