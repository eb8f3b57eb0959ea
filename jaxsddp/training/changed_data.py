"""The cuts that still hold after costs or limits have changed.

Let a stage keep its rows, with limits that are no wider, and let its cost at every point within its bounds rise by at
least g, which may be negative. Every risk measure is monotone and passes a constant through, so from the last stage
backwards

    new cost-to-go(t) ≥ old cost-to-go(t) + rise(t),    rise(t) = g(t) + discount · rise(t + 1)

and an old cut holds once its intercept moves by that rise. The first stage that fails the test ends the argument.
"""

from __future__ import annotations

import math

import numpy as np
from numpy import ndarray

from jaxsddp.model.policy import Cuts, Policy
from jaxsddp.model.problem import Problem, Stage
from jaxsddp.risk import RiskMeasure
from jaxsddp.training.warm_start import SAME, Robust, arrays_of, is_close, measure_digests, same_states

_UNCHANGED = "probabilities node outgoing discount sparse_matrix sparse_incoming exogenous"


def cuts_that_hold(policy: Policy, problem: Problem, risk: RiskMeasure, robust: Robust) -> list[tuple[Cuts, ...]]:
    """The policy's cuts for as many of the problem's last stages as they hold for. The two horizons end together."""
    old = policy.problem
    are_plain = all(each.is_linear and each.cycle is None for each in (old, problem)) and not (robust or policy.robust)
    if not (are_plain and same_states(old, problem)):
        return []
    measures = measure_digests(problem, risk)
    old_measures = measure_digests(old, policy.risk)
    kept = []
    rise = 0.0
    for back in range(1, min(len(old.stages), len(problem.stages)) + 1):
        stage, before = problem.stages[-back], old.stages[-back]
        if measures[-back] != old_measures[-back] or not _is_no_wider(stage, before):
            break
        rise = _least_rise(stage, before, problem.sign) + float(np.min(stage.discount * rise))
        if not math.isfinite(rise):
            break
        kept.append(tuple(_moved(cuts, problem.sign * rise) for cuts in policy.cuts[-back]))
    return kept[::-1]


def _is_no_wider(stage: Stage, before: Stage) -> bool:
    """Whether the two differ only in their costs, and in limits that are now as tight or tighter."""
    now, then = arrays_of(stage, _UNCHANGED), arrays_of(before, _UNCHANGED)
    if len(now) != len(then) or not all(map(is_close, now, then)):
        return False
    in_order = (before.lower, stage.lower), (before.row_lower, stage.row_lower)
    in_order += (stage.upper, before.upper), (stage.row_upper, before.row_upper)  # type: ignore[assignment]
    return all(_is_at_most(*pair) for pair in in_order)


def _is_at_most(low: ndarray, high: ndarray) -> bool:
    return bool(np.all((low <= high) | np.isclose(low, high, rtol=SAME, atol=0)))


def _least_rise(stage: Stage, before: Stage, sign: float) -> float:
    """The least by which the stage's cost rises within its bounds, in any opening. It is -inf if there is none."""
    change = np.where(np.isclose(stage.cost, before.cost, rtol=SAME, atol=0), 0.0, sign * (stage.cost - before.cost))
    worst = np.where(change > 0, stage.lower, np.where(change < 0, stage.upper, 0.0))
    return float(np.min((change * worst).sum(axis=-1) + sign * (stage.constant - before.constant)))


def _moved(cuts: Cuts, by: float) -> Cuts:
    """A feasibility cut stays as it is, since no new point has become feasible."""
    return Cuts(cuts.intercept + np.where(cuts.feasibility, 0.0, by), cuts.slope, cuts.feasibility)
