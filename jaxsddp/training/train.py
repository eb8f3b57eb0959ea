"""The training loop."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from batchlp import Solver
from jaxsddp.backend.solvers import choose_solver
from jaxsddp.errors import InputError, PrecisionError
from jaxsddp.inputs import instance, several, shown, whole
from jaxsddp.model.discounting import lap, links, widest
from jaxsddp.model.extremes import describe_ranges
from jaxsddp.model.policy import Cuts, Policy
from jaxsddp.model.problem import Problem
from jaxsddp.model.robust import FiniteSet, lever_names, moved
from jaxsddp.model.validation import check
from jaxsddp.presolve.lower_bounds import proven_floors
from jaxsddp.risk import Expectation, RiskMeasure
from jaxsddp.risk.axioms import as_measure, check_axioms
from jaxsddp.sddp.options import Method
from jaxsddp.sddp.result import Training, as_policy, as_problem
from jaxsddp.sddp.trainer import STARTS, Trainer
from jaxsddp.training.goal import default_rules
from jaxsddp.training.stopping import IterationLimit, PathLimit, StoppingRule, TimeLimit
from jaxsddp.training.warm_start import Guided, carry_over, fingerprints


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
    observe: Callable[[Trainer], None] | None = None,
) -> Training:
    """Train until a limit is reached or a rule in `stop` fires; given none, to a gap of 5% or for two minutes.

    A `Training` as `start` goes on with its own risk, method and seed, and its iterations and seconds count
    towards the limits. A `Policy` lends its cuts, and is refused if they do not hold for this problem. `observe`
    is called after each iteration.
    """
    check(as_problem(problem))
    if observe is not None and not callable(observe):
        raise InputError(f"observe must be a function of the trainer, not {shown(observe)}")
    rules = [_as_rule(rule) for rule in several(stop)]
    if seconds is not None:
        rules.append(TimeLimit(seconds))
    if iterations is not None:
        rules.insert(0, IterationLimit(iterations))
    chosen = choose_solver(solver, problem)
    if isinstance(start, Training):
        start = _continued(start, problem, chosen)
    else:
        start = untrained(problem, risk, method, seed, None if start is None else as_policy(start))

    watchers = [rule.fires for rule in rules if getattr(rule, "watches", False)]
    if len(watchers) == len(rules):
        rules += default_rules(start)

    with jax.enable_x64(True), _naming_the_extremes(problem):
        paths = start.method.forward_paths or ("growing" if iterations is None and not problem.has_integers else 1)
        limits = [rule.affords for rule in rules if isinstance(rule, PathLimit | TimeLimit)]
        trainer = Trainer(start, chosen, None if paths == "growing" else int(paths), limits, watchers)
        while not (fired := next((rule for rule in rules if rule.fires(trainer)), None)):
            if trainer.iterate() and observe:
                observe(trainer)
        return trainer.training(fired.name)


@contextmanager
def _naming_the_extremes(problem: Problem) -> Iterator[None]:
    try:
        yield
    except PrecisionError as error:
        raise PrecisionError(f"{error}: {describe_ranges(problem)}") from None


def _as_rule(rule: Any) -> StoppingRule:
    if isinstance(rule, type) or not hasattr(rule, "fires"):  # a rule may have no name until it fires
        raise InputError(f"stop takes stopping rules, such as Stall() or Gap(0.05), not {shown(rule)}")
    return rule


def _continued(training: Training, problem: Problem, solver: Solver) -> Training:
    """The same run, for a problem that must be the same. Another solver cannot use the saved starts."""

    def identity(problem: Problem) -> object:
        keys = fingerprints(problem, training.policy.risk, training.policy.robust)
        return keys, problem.initial.tolist(), problem.exogenous_initial.tolist()

    if problem is not training.policy.problem and identity(problem) != identity(training.policy.problem):
        raise InputError("a training goes on only with its own problem; to lend its cuts, start from its policy")
    memory = {
        name: value
        for name, value in training.memory.items()
        if training.solver == solver.name or not name.startswith(STARTS)
    }
    return replace(training, policy=replace(training.policy, problem=problem), memory=memory)


def untrained(
    problem: Problem, risk: RiskMeasure, method: Method, seed: int = 0, lender: Policy | None = None
) -> Training:
    """A run of no iterations, with the cuts of `lender` if there is one."""
    risk, seed = as_measure(risk), whole(seed, "the seed")
    method = instance(
        Method() if method is None else method, Method, "method", 'a Method, such as Method(cuts="multi")'
    )
    method.check(problem, risk)
    levers = lever_names(problem, method.robust.levers) if method.robust else ()
    cycle_gains = problem.cycle is not None and proven_floors(problem, levers)[-1] < 0
    check_axioms(risk, *widest(problem), above_mean=cycle_gains)

    shapes = [chances.shape for _, chances in links(problem)]
    none = Cuts.none(len(problem.states) + len(problem.exogenous_states))
    lent = lender and carry_over(lender, problem, risk, method.robust)
    cuts = list(lent.cuts) if lent else [(none,) * nodes for nodes, _ in shapes]
    opening_cuts = [(none,) * openings for _, openings in shapes]
    if cycle_gains:
        for source, by_node, by_opening in _first_cuts(problem, method, levers):
            cuts[source] = tuple(map(Cuts.joined, cuts[source], by_node))
            opening_cuts[source] = by_opening

    def with_weights(cuts: Cuts, openings: int) -> Cuts:
        return cuts._replace(weights=np.zeros((len(cuts.intercept), openings)) if method.stores_weights else None)

    weighted = tuple(
        tuple(with_weights(each, openings) for each in by_node)
        for by_node, (_, openings) in zip(cuts, shapes, strict=True)
    )
    nothing = np.zeros(0)
    return Training(
        Policy(problem, risk, weighted, tuple(opening_cuts) if method.cuts == "multi" else None, method.robust),
        method,
        seed,
        solver="",
        stop_reason="",
        bounds=nothing,
        paths=np.zeros(0, int),
        seconds=nothing,
        forward_costs=nothing,
        bad_counts=tuple(map(np.zeros, shapes)),
        trial_states=lender.trial_states if isinstance(lender, Guided) else (none.slope,) * len(shapes),
        lp_solves=0,
        pivots=0,
        fallbacks=0,
        compile_seconds=0.0,
        memory={},
    )


def _first_cuts(
    problem: Problem, method: Method, levers: Sequence[str]
) -> Iterator[tuple[int, tuple[Cuts, ...], tuple[Cuts, ...]]]:
    """For each source in a cycle: a cut for each of its nodes, and for each opening that follows."""
    from jaxsddp.training.first_cuts import first_planes, lap_sources  # SciPy's solvers are slow to import

    if isinstance(method.robust, FiniteSet):  # the worst move costs no less than the first, but may cost less than none
        move = method.robust.checked(len(levers))[0]
        problem = replace(problem, stages=tuple(moved(stage, levers, move) for stage in problem.stages))
    found = zip(lap_sources(problem), lap(problem), first_planes(problem), strict=True)
    for source, (stage, chances), planes in found:
        by_opening = planes.cuts(np.eye(stage.openings), problem.sign) if method.cuts == "multi" else ()
        yield source, planes.cuts(chances, problem.sign), by_opening
