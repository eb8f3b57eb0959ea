"""The training loop."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import jax

from batchlp import Solver
from jaxsddp.backend.solvers import choose_solver, rival_of
from jaxsddp.errors import InputError, PrecisionError
from jaxsddp.inputs import several, shown
from jaxsddp.model.extremes import describe_ranges
from jaxsddp.model.policy import Policy
from jaxsddp.model.problem import Problem
from jaxsddp.model.validation import check
from jaxsddp.risk import Expectation, RiskMeasure
from jaxsddp.sddp.budget import Budget, CancelledError
from jaxsddp.sddp.iteration import step
from jaxsddp.sddp.options import Method
from jaxsddp.sddp.result import Training, as_policy, as_problem
from jaxsddp.sddp.schedule import scenarios_before_last
from jaxsddp.sddp.state import State
from jaxsddp.training.display import display
from jaxsddp.training.goal import default_rules
from jaxsddp.training.infeasibility import explain
from jaxsddp.training.progress import Progress
from jaxsddp.training.race import init_with_faster
from jaxsddp.training.start import continued, untrained, with_mean_value_start
from jaxsddp.training.stopping import IterationLimit, PathLimit, StoppingRule, TimeLimit
from jaxsddp.training.warm_start import Guided


def train(
    problem: Problem,
    *,
    iterations: int | None = None,
    seconds: float | None = None,
    stop: StoppingRule | Sequence[StoppingRule] = (),
    risk: RiskMeasure = Expectation(),  # noqa: B008
    method: Method = Method(),  # noqa: B008
    solver: str | Solver = "auto",
    seed: int = 0,
    start: Training | Policy | None = None,
    observe: Callable[[Progress], None] | None = None,
    progress: bool = False,
) -> Training:
    """Train a policy until a limit is reached or a rule fires. Given none, train to a gap of 5% or for two minutes.

    Args:
        problem: What `load` or `Model.build` returns.
        iterations: Stop after so many iterations. Each then has one trial path, unless `method` says otherwise.
        seconds: Stop after so many seconds, compilation included.
        stop: One or more stopping rules. The first to fire ends the run.
        risk: The nested risk measure.
        method: The variant of SDDP.
        solver: "auto", "simplex", "pdhg" or "highs", with options as in "pdhg:tolerance=1e-4", or a `Solver`.
        seed: Fixes the sampled paths.
        start: A `Training` goes on with its own risk, method and seed, and its iterations and seconds count towards
            the limits. A `Policy` lends its cuts, and is refused if they do not hold for this problem.
        observe: Is called after each iteration.
        progress: Whether to show the bound and the time left on standard error.

    Returns:
        The policy, its bound by iteration, and all that is needed to go on.
    """
    check(as_problem(problem))
    if observe is not None and not callable(observe):
        raise InputError(f"observe must be a function of the run's progress, not {shown(observe)}")
    rules = _rules(iterations, seconds, stop)
    began = time.perf_counter()
    lacks_cuts = start is None or isinstance(start, Guided)
    if isinstance(start, Training):
        start = continued(start, problem)
    else:
        start = untrained(problem, risk, method, seed, None if start is None else as_policy(start))
    watchers = [rule for rule in rules if getattr(rule, "watches", False)]
    if len(watchers) == len(rules):
        rules += default_rules(start)

    def asked_to_stop(state: State) -> bool:
        run.state = state
        return any(rule.fires(run) for rule in watchers)

    budget = Budget(
        most_paths=min((rule.most for rule in rules if isinstance(rule, PathLimit)), default=math.inf),
        most_seconds=min((rule.seconds for rule in rules if isinstance(rule, TimeLimit)), default=math.inf),
        asked_to_stop=asked_to_stop,
        began=began - start.train_seconds,
    )
    fixed_paths = start.method.fixed_paths(problem, counts_iterations=iterations is not None)
    if lacks_cuts:
        start = with_mean_value_start(start, fixed_paths)
    widest = min(fixed_paths or budget.most_paths, scenarios_before_last(problem))
    chosen = choose_solver(solver, problem, widest * max(stage.openings for stage in problem.stages))
    rival = rival_of(chosen, problem) if solver == "auto" else None
    with jax.enable_x64(True), _naming_the_extremes(problem), display(progress, budget, iterations) as show:
        run = Progress(*init_with_faster(start, chosen, rival, fixed_paths, budget))
        while not (fired := next((rule for rule in rules if rule.fires(run)), None)):
            try:
                with run.in_pass():
                    run.state, info = step(run.context, run.state)
            except CancelledError as cancelled:  # its cuts stay, but it does not count as an iteration
                run.state = cancelled.state
                continue
            if info.is_infeasible:
                raise explain(run.training("infeasible"))
            show(run)
            if observe:
                observe(run)
        return run.training(getattr(fired, "name", type(fired).__name__))


def _rules(iterations: int | None, seconds: float | None, stop: Any) -> list[Any]:
    rules = several(stop)
    for rule in rules:
        if isinstance(rule, type) or not hasattr(rule, "fires"):  # a rule may have no name until it fires
            raise InputError(f"stop takes stopping rules, such as Stall() or Gap(0.05), not {shown(rule)}")
    if seconds is not None:
        rules.append(TimeLimit(seconds))
    return rules if iterations is None else [IterationLimit(iterations), *rules]


@contextmanager
def _naming_the_extremes(problem: Problem) -> Iterator[None]:
    try:
        yield
    except PrecisionError as error:
        raise PrecisionError(f"{error}: {describe_ranges(problem)}") from None
