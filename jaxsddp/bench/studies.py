"""The three studies of the solvers, on any function from a number of openings to a problem."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

from batchlp import Solver
from jaxsddp.bench import tuning
from jaxsddp.bench.accuracy import Accuracy, check_accuracy
from jaxsddp.bench.machine import hardware
from jaxsddp.bench.scaling import FILES, Scaling
from jaxsddp.bench.stage_lps import SOLVERS, labelled, short_run
from jaxsddp.bench.timing import TRAINING_OPENINGS, batches_under, check_seconds, time_solver, time_to_gap
from jaxsddp.bench.tuning_page import Tuning
from jaxsddp.errors import InputError
from jaxsddp.evaluation.bounds import check_kind
from jaxsddp.formats.output import check_free, write_atomically
from jaxsddp.inputs import instance, number, several, shown, whole
from jaxsddp.model.problem import Problem
from jaxsddp.risk import Expectation, RiskMeasure

Case = Callable[[int], Problem]
Solvers = Sequence[str | Solver]


def check(
    case: Case | Problem,
    openings: int = TRAINING_OPENINGS,
    solvers: Solvers = SOLVERS,
    *,
    iterations: int = 20,
    samples: int = 500,
    risk: RiskMeasure = Expectation(),  # noqa: B008
    seed: int = 0,
    tolerance: float | None = None,
) -> Accuracy:
    """Check solvers against HiGHS, on the stage LPs of a short run.

    Args:
        case: A function from a number of openings to a problem, or a problem.
        openings: The number to give that function.
        solvers: Names, as for `train`, or solvers.
        iterations: The iterations of training before the LPs are sampled.
        samples: How many LPs to solve again.
        risk: The risk measure of that training.
        seed: Fixes the training and the sample.
        tolerance: The largest relative error that passes. By default it is 1e-7, or for PDHG 100 times its own.

    Returns:
        Each solver's worst errors, and whether all `passed`.
    """
    problem = case if isinstance(case, Problem) else _checked(case)(whole(openings, "the openings", least=1))
    return check_accuracy(
        problem, several(solvers), iterations=iterations, samples=samples, risk=risk, seed=seed, tolerance=tolerance
    )


def bench(
    case: Case | Problem,
    openings: Sequence[int] = (10, 100, 1000),
    solvers: Solvers = SOLVERS,
    *,
    iterations: int = 100,
    seconds: float = 2.0,
    repeats: int = 3,
    gap: float | None = None,
    gap_seconds: float = 60.0,
    seed: int = 0,
    out: str | Path | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Scaling:
    """Time solvers as the number of openings grows.

    Every size gets the cuts of one short run at 20 openings, so that its LPs differ in nothing but their number.

    Args:
        case: A function from a number of openings to a problem. A problem is timed on its own tree.
        openings: The sizes to time.
        solvers: Names, as for `train`, or solvers.
        iterations: The iterations of the short run.
        seconds: How long to time each solver at each size. Each repeat takes one batch at least.
        repeats: How often to make each timing.
        gap: If given, also time the training to this gap, as a share of the bound.
        gap_seconds: The longest that a run on the way to the gap may take.
        seed: Fixes the sampled paths.
        out: A folder for bench.json, bench.png and bench.pdf, which are written again after every timing.
        overwrite: Whether to replace such files that were there before.
        progress: Whether to name each timing on standard error.

    Returns:
        The timings, with their tables and their figure.
    """
    check_seconds(seconds)
    check_seconds(gap_seconds)
    repeats = whole(repeats, "the repeats", least=1)
    if gap is not None and not 0 < number(gap, "the gap") < 1:
        raise InputError(f"the gap is a share between 0 and 1, such as 0.05, not {gap:g}")
    for name in FILES if out else ():
        check_free(Path(out or "", name), overwrite)
    sizes = [whole(count, "the openings", least=1) for count in several(openings)]
    if not (sizes and several(solvers)):
        raise InputError("a benchmark needs at least one number of openings, and one solver")
    small = case if isinstance(case, Problem) else _checked(case)(TRAINING_OPENINGS)
    chosen = labelled(several(solvers), small)
    training = short_run(small, iterations, seed)
    if gap is not None:
        check_kind(training, "controlled")
    found = Scaling(hardware(), (), gap, complete=False)

    def noted(found: Scaling, news: str) -> Scaling:
        if out:
            found.save(out, overwrite=True)
        if progress:
            print(news, file=sys.stderr, flush=True)
        return found

    for problem in [case] if isinstance(case, Problem) else map(_checked(case), sizes):
        batches = batches_under(training.policy, problem)
        for label, solver in chosen:
            timing = replace(time_solver(solver, batches, seconds, repeats), solver=label)
            news = f"timed {label} at {timing.openings:,} openings"
            found = noted(replace(found, timings=(*found.timings, timing)), news)
            if gap is not None:
                to_gap = replace(time_to_gap(problem, solver, gap, gap_seconds, repeats, seed), solver=label)
                found = noted(replace(found, to_gap=(*found.to_gap, to_gap)), f"{news}, on the way to the gap")
    found = replace(found, complete=True)
    if out:
        found.save(out, overwrite=True)
    return found


def tune(
    case: Case | Mapping[str, Case],
    openings: Sequence[int] = (),
    solvers: Sequence[str] = tuning.SOLVERS,
    *,
    lanes: Sequence[int] = (),
    iterations: int = 50,
    samples: int = 40,
    seconds: float = 1.0,
    seed: int = 0,
    out: str | Path | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Tuning:
    """Check and time every setting of the solvers on this machine, to find the fastest that is accurate.

    Args:
        case: A function from a number of openings to a problem, or several by name.
        openings: The sizes to try. By default they suit the device in use.
        solvers: Names, as for `train`.
        lanes: The numbers of lanes to try. By default they suit the device in use.
        iterations: The iterations of the short run that makes the cuts.
        samples: The LPs to compare with HiGHS, in each trial.
        seconds: How long to time each trial. It takes one batch at least.
        seed: Fixes the training and the sample.
        out: An HTML page, which is written again after every trial.
        overwrite: Whether to replace a page that was there before.
        progress: Whether to show each trial on standard error.

    Returns:
        The trials, with a table of the best settings.
    """
    if out:
        check_free(Path(out), overwrite)
    plan = tuning.Plan(several(solvers), several(openings), several(lanes), iterations, samples, seconds, seed)
    if isinstance(case, Mapping):
        cases = {str(name): _checked(each) for name, each in case.items()}
    else:
        only = _checked(case)
        cases = {only(TRAINING_OPENINGS).name: only}
    stages = max((len(each(TRAINING_OPENINGS).stages) for each in cases.values()), default=0)

    def saved(found: Tuning) -> Tuning:
        if out:
            write_atomically(Path(out), found.page().encode(errors="replace"), overwrite=True)
        return found

    found = Tuning(hardware(), plan, stages, [], complete=False)
    for trial in tuning.trials(cases, plan):
        found = saved(replace(found, trials=[*found.trials, trial]))
        if progress:
            result = f"{trial.timing.microseconds:,.1f} us an LP" if trial.timing else trial.obstacle
            print(f"{trial.case}, {trial.openings:,} openings, {trial.setting}: {result}", file=sys.stderr, flush=True)
    return saved(replace(found, complete=True))


def _checked(case: Case) -> Case:
    """The user's function, with its result checked. The last problem is kept, since `tune` asks for it again."""
    if not callable(case):
        raise InputError(f"the case must be a function from a number of openings to a problem, not {shown(case)}")

    @lru_cache(1)
    def built(count: int) -> Problem:
        return instance(case(count), Problem, f"the case at {count} openings", "a Problem, as from `build()`")

    return built
