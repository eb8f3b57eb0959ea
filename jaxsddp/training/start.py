"""Where a run starts: from nothing, from another policy's cuts, or from where it stopped."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from jaxsddp.errors import InputError
from jaxsddp.inputs import instance, whole
from jaxsddp.model.discounting import lap, links, widest
from jaxsddp.model.policy import Cuts, Policy
from jaxsddp.model.problem import Problem
from jaxsddp.model.reach import outgoing_box
from jaxsddp.model.robust import FiniteSet, lever_names, moved
from jaxsddp.presolve.lower_bounds import proven_lower_bounds
from jaxsddp.risk import RiskMeasure
from jaxsddp.risk.axioms import as_measure, check_axioms, is_built_in
from jaxsddp.sddp.options import MANY_STATES, Method
from jaxsddp.sddp.result import MEAN_VALUE_START, Training
from jaxsddp.training.warm_start import Guided, carry_over, fingerprints

CHEAP_ROWS = 25_000  # of a mean-value problem that HiGHS solves in some seconds


def continued(training: Training, problem: Problem) -> Training:
    """The same run, for a problem that must be the same."""

    def identity(problem: Problem) -> object:
        keys = fingerprints(problem, training.policy.risk, training.policy.robust)
        return keys, problem.initial.tolist(), problem.exogenous_initial.tolist()

    if problem is not training.policy.problem and identity(problem) != identity(training.policy.problem):
        raise InputError("a training goes on only with its own problem; to lend its cuts, start from its policy")
    return replace(training, policy=replace(training.policy, problem=problem))


def untrained(
    problem: Problem, risk: RiskMeasure, method: Method, seed: int = 0, lender: Policy | None = None
) -> Training:
    """A run of no iterations, with the cuts of `lender` if there is one."""
    risk = as_measure(risk)
    method = instance(
        Method() if method is None else method, Method, "method", 'a Method, such as Method(cuts="multi")'
    )
    method.check(problem, risk)
    levers = lever_names(problem, method.robust.levers) if method.robust else ()
    cycle_gains = problem.cycle is not None and proven_lower_bounds(problem, levers)[-1] < 0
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
        whole(seed, "the seed"),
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


def with_mean_value_start(training: Training, fixed_paths: int | None) -> Training:
    """An untrained run with a cut and a trial state in each stage from the mean-value problem, if the method asks.

    They join those that a warm start has brought.
    """
    policy = training.policy
    problem = policy.problem
    asked = training.method.mean_value_start
    if not (asked or (asked is None and fixed_paths is None and len(problem.states) >= MANY_STATES)):
        return training
    from jaxsddp.training.mean_value import MeanValueLP  # SciPy is slow to import

    def without(need: str) -> Training:
        if asked:
            warnings.warn(f"the run goes without mean_value_start, which needs {need}", stacklevel=4)
        return training

    # Every built-in measure is at least the mean. A test on random costs could not prove that of another.
    if problem.cycle or not problem.is_linear or policy.robust or not is_built_in(policy.risk):
        return without("a linear problem with no cycle or adversary, and a built-in risk measure")
    if not asked and sum(len(stage.rows) for stage in problem.stages) > CHEAP_ROWS:
        return training
    lower_bounds = proven_lower_bounds(problem)[:-1]
    if not np.isfinite(lower_bounds).all():
        return without("bounds on the variables that earn")
    lp = MeanValueLP(problem)
    if not asked and lp.rows > CHEAP_ROWS:
        return training
    limits = lp.limits()
    found = lp.solve(limits, presolve="on")
    if found is None or not lp.certifies(duals := np.array(found.row_dual), limits):
        return without("an optimum of the mean-value problem that its duals certify")

    root_only = not asked and _would_stray(problem, training.method)
    cuts: list[tuple[Cuts, ...]] = []
    opening_cuts = []
    for (stage, chances), tight, lower_bound in zip(lp.links, lp.planes(duals), lower_bounds, strict=True):
        planes = tight.tilted(lower_bound) if cuts or not root_only else tight
        weights = chances[:, None] if training.method.stores_weights else [None] * len(chances)
        by_node = zip(planes.cuts(chances, problem.sign), weights, strict=True)
        cuts.append(tuple(cut._replace(weights=own) for cut, own in by_node))
        opening_cuts.append(planes.cuts(np.eye(stage.openings), problem.sign) if policy.opening_cuts else ())
    joined = tuple(tuple(map(Cuts.joined, *pair)) for pair in zip(cuts, policy.cuts, strict=True))
    if root_only:
        joined = (joined[0], *policy.cuts[1:])
        opening_cuts[1:] = (policy.opening_cuts or ())[1:]
    mean_states = lp.mean_states(np.array(found.col_value))
    return replace(
        training,
        policy=replace(policy, cuts=joined, opening_cuts=policy.opening_cuts and tuple(opening_cuts)),
        trial_states=tuple(map(np.vstack, zip(mean_states, training.trial_states, strict=True))),
        memory={MEAN_VALUE_START: np.array(True)},
    )


def _would_stray(problem: Problem, method: Method) -> bool:
    """Whether the mean-value cuts would harm the policy, which then gets only their bound.

    They are flat along the decisions, and lie above the early cuts that would steer those. So a path strays as far as
    it may, unless bounds or a trust region hold it.
    """
    boxes = map(outgoing_box, problem.stages[:-1])
    is_boxed = all(np.isfinite([box.lower, box.upper]).all() for box in boxes)
    return not (is_boxed or method.trust_region_on(problem, started_from_mean_value=True))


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
