"""Upper bounds, each labelled with what it guarantees. In a maximisation they lie below the optimum instead."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from numpy import ndarray

from batchlp import Solver
from jaxsddp.errors import InputError
from jaxsddp.evaluation.control import controlled_totals
from jaxsddp.evaluation.inner import inner_bound
from jaxsddp.evaluation.residual import residual_totals
from jaxsddp.evaluation.simulation import Estimate, Simulation, simulate
from jaxsddp.inputs import shown, whole
from jaxsddp.model.discounting import links, widest
from jaxsddp.model.policy import Policy
from jaxsddp.model.problem import Problem
from jaxsddp.model.robust import Ellipsoid
from jaxsddp.model.saddle import refuse_saddle
from jaxsddp.presolve.horizon import is_cut_short
from jaxsddp.risk import Expectation
from jaxsddp.risk.axioms import is_coherent
from jaxsddp.sddp.result import Training, as_training

MOST_PATHS = 200_000
FEWEST_SCENARIOS = 100  # with fewer, the intervals of skewed costs end too soon: see docs/methods.md


class Kind(NamedTuple):
    is_bound: bool
    guarantee: str


OPTIMISTIC = "it is no bound: it is optimistic until the cuts converge, and then equals the optimum"
CONFIDENT = "the far end of its interval bounds the optimum with 97.5% confidence"
KINDS = {
    "statistical": Kind(True, f"the policy's mean cost: {CONFIDENT}"),
    "controlled": Kind(True, f"the policy's mean cost, with the cuts as a control variate: {CONFIDENT}"),
    "risk-adjusted": Kind(False, f"the mean cost of paths sampled by the cuts' risk weights; {OPTIMISTIC}"),
    "enumerated": Kind(False, f"the cost of every path, weighted by the cuts' risk weights; {OPTIMISTIC}"),
    "residual": Kind(
        False,
        "the bound plus what one more cut at each state would add, on paths that follow the risk weights. It is no "
        "bound: the policy's risk-adjusted cost is on average no better than this, so a wide gap shows that training "
        "should go on, while a narrow one is a good sign and no proof",
    ),
    "inner": Kind(True, "an inner approximation: it bounds the optimum with certainty, under any nested risk"),
}
SAMPLED = ("statistical", "controlled", "risk-adjusted", "residual")


@dataclass(frozen=True)
class UpperBound:
    """What `upper_bound` returns.

    Attributes:
        kind: The kind of bound.
        mean: Its value.
        low: The lower end of its 95% confidence interval.
        high: The upper end.
        gap: The distance from the training's bound to the far end of the interval, as a share of that bound.
        is_bound: Whether it bounds the optimum, and does not merely estimate it.
        guarantee: The same, in words.
    """

    kind: str
    mean: float
    low: float
    high: float
    gap: float
    is_bound: bool
    guarantee: str


def is_risk_neutral(training: Training) -> bool:
    """Whether the mean cost is what was optimised, so that it can be compared with the bound."""
    plain = all(stage.surrogate is None for stage in training.policy.problem.stages)
    return plain and isinstance(training.policy.risk, Expectation) and training.method.robust is None


def has_sampled_bound(training: Training) -> bool:
    return is_risk_neutral(training) and not is_cut_short(training.policy.problem)


def scenarios_to_afford(problem: Problem) -> int:
    """1,000, or fewer where the stages are so large that those would take longer than some tens of seconds."""
    work = sum(len(stage.rows) ** 2 for stage in problem.stages)
    return int(np.clip(1e6 // max(1, work) * 100, FEWEST_SCENARIOS, 1000))


def guards_against_risk(training: Training) -> bool:
    """Whether the policy gives up mean cost for safety. A change of measure does, though it optimises a mean."""
    return not is_risk_neutral(training) or training.policy.problem.reweighted


def kind_named(name: str) -> Kind:
    if not isinstance(name, str) or name not in KINDS:
        raise InputError(f"unknown upper bound {shown(name)}: choose from {', '.join(KINDS)}")
    return KINDS[name]


def is_too_few(problem: Problem, kind: str, scenarios: int) -> bool:
    """Whether that many sampled scenarios give an interval that cannot be trusted as a bound."""
    random = any(np.count_nonzero(chances, axis=1).max() > 1 for _, chances in links(problem))
    return kind in SAMPLED and random and scenarios < FEWEST_SCENARIOS


def check_kind(training: Training, kind: str) -> None:
    """Refuse a kind of bound that would not hold for this run."""
    policy = training.policy
    kind_named(kind)
    if kind in ("statistical", "controlled") and not is_risk_neutral(training):
        raise InputError(
            "the mean cost bounds only a risk-neutral problem; ask for the residual, inner or risk-adjusted kind"
        )
    if kind in ("inner", "enumerated") and policy.problem.cycle:
        raise InputError(f"the {kind} kind needs a last stage, and this problem is a cycle")
    if is_cut_short(policy.problem):
        raise InputError("this cycle is discounted too little for a simulation to take in all of its cost")
    if kind in ("inner", "controlled", "residual"):
        refuse_saddle(policy.problem, f"ask for the statistical kind, and not the {kind} one")
    if kind == "inner" and not policy.problem.is_linear:
        raise InputError("the inner kind needs a linear problem, and this one has integers or squares")
    if kind == "inner" and isinstance(training.method.robust, Ellipsoid):
        raise InputError("samples of an ellipsoid can miss its worst point, so they give no inner bound")
    if kind == "residual" and training.method.robust:
        raise InputError("the residual kind does not search for the worst right-hand sides; ask for the inner kind")
    if kind == "enumerated":
        every_path(policy.problem)
    if kind in ("risk-adjusted", "enumerated") and not is_risk_neutral(training):
        surrogate = any(stage.surrogate for stage in policy.problem.stages)
        if surrogate or training.method.robust or not is_coherent(policy.risk, *widest(policy.problem)):
            raise InputError("this objective is no weighted mean of the reported costs; ask for the inner kind")
        if not policy.has_weights:
            raise InputError(
                f"the {kind} kind needs the openings' weights: train with multicut or risk-adjusted sampling"
            )


def best_kind(training: Training) -> str:
    """The kind that says the most about this run's gap, for a moderate number of LPs."""
    if is_risk_neutral(training):
        return "controlled" if training.policy.problem.is_linear else "statistical"
    return "inner" if training.method.robust else "residual"


def upper_bound(
    training: Training,
    kind: str = "statistical",
    scenarios: int = 1000,
    *,
    seed: int = 0,
    solver: str | Solver = "auto",
) -> UpperBound:
    """Bound the optimum from the other side than training does, or estimate it.

    Args:
        training: What `train` returns.
        kind: "statistical" is the policy's mean cost, and "controlled" is the same with less variance. Both need a
            risk-neutral run. "inner" is a certain bound under any risk measure. "risk-adjusted" and "enumerated" weigh
            paths by the cuts' risk weights, and are no bounds.
        scenarios: The size of the sample. For "inner", the most trial states to use in a stage.
        seed: Fixes the sample.
        solver: The LP solver, as for `train`.

    Returns:
        The value with its interval, the gap to the training's bound, and what the value guarantees.
    """
    training, scenarios = as_training(training), whole(scenarios, "the scenarios", least=1)
    check_kind(training, kind)
    policy = training.policy
    adjusted = not is_risk_neutral(training)
    if kind == "inner":
        estimate = Estimate(*[inner_bound(training, scenarios, solver)] * 3)
    elif kind == "enumerated":
        paths = simulate(policy, openings=every_path(policy.problem), risk_adjusted=adjusted, solver=solver)
        possible = paths.probability > 0
        estimate = Estimate(*[float(np.average(paths.total[possible], weights=paths.probability[possible]))] * 3)
    elif kind == "residual":
        estimate = Estimate.of(residual_totals(policy, scenarios, whole(seed, "the seed"), solver))
    elif kind == "controlled":
        estimate = controlled(policy, simulate(policy, scenarios, seed=seed, solver=solver), solver)
    else:
        estimate = simulate(policy, scenarios, seed=seed, risk_adjusted=adjusted, solver=solver).estimate
    return labelled(training, kind, estimate, scenarios)


def controlled(policy: Policy, simulation: Simulation, solver: str | Solver) -> Estimate:
    return Estimate.of(controlled_totals(policy, simulation, solver)).plus(simulation.rest)


def labelled(training: Training, kind: str, estimate: Estimate, scenarios: int) -> UpperBound:
    """The estimate with its gap, and with what this kind guarantees from that many scenarios."""
    bound = training.bound
    problem = training.policy.problem
    label = KINDS[kind]
    distance = bound - estimate.low if problem.maximise else estimate.high - bound
    gap = distance / abs(bound) if bound and math.isfinite(bound) else (math.inf if distance > 0 else 0.0)
    if label.is_bound and is_too_few(problem, kind, scenarios):
        label = Kind(False, f"the policy's mean cost; it is no bound, which takes {FEWEST_SCENARIOS} scenarios or more")
    elif label.is_bound and kind in SAMPLED and distance < -1e-6 * abs(bound) - 1e-9:
        label = Kind(False, "the policy's mean cost; it is no bound: these scenarios did better than the optimum can")
    return UpperBound(kind, *estimate, gap, *label)


def every_path(problem: Problem) -> Int[ndarray, "path stage"]:
    """The openings of every path that can occur, with paths that share a past side by side."""
    paths = np.zeros((1, 0), int)
    nodes = np.zeros(1, int)
    for stage in problem.stages:
        if np.count_nonzero(stage.probabilities, axis=1)[nodes].sum() > MOST_PATHS:
            raise InputError(f"the tree has more than {MOST_PATHS} paths, too many to enumerate")
        parent, opening = np.nonzero(stage.probabilities[nodes])
        paths, nodes = np.column_stack([paths[parent], opening]), stage.node[opening]
    return paths
