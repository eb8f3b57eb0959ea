"""The residual estimate, against the policy's nested risk over the whole tree."""

import numpy as np
import pytest

from jaxsddp import AVaR, decide, exact, load, train, upper_bound
from jaxsddp.evaluation.residual import residual_totals
from jaxsddp.risk import Entropic, Expectation
from tests.problems import random_problem

HALF = AVaR(0.5, 0.5)


def nested_risk(policy, stage=0, state=None, node=0):
    """What the policy costs under its own measure, by recursion over every path."""
    problem, step = policy.problem, decide(policy, stage, state, node=node, solver="highs")
    own, costs = problem.stages[stage], step.cost.copy()
    for place, opening in enumerate(step.opening if stage + 1 < len(problem.stages) else ()):
        costs[place] += own.discount * nested_risk(policy, stage + 1, step.outgoing[place], int(own.node[opening]))
    return problem.sign * policy.risk(problem.sign * costs, step.probability)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("features", "risk"),
    [
        (("costs", "exogenous", "ragged"), HALF),
        (("maximise", "lattice"), Entropic(0.05)),
        (("unequal",), Expectation()),
    ],
    ids=["avar", "entropic", "expectation"],
)
def test_the_estimate_lies_between_the_bound_and_the_policys_risk(features, risk):
    problem = random_problem(features, openings=3)
    early = train(problem, risk=risk, iterations=1, solver="highs")
    found, truth, sign = upper_bound(early, "residual", 400, solver="highs"), nested_risk(early.policy), problem.sign
    margin = found.high - found.low
    assert sign * early.bound + margin < sign * found.mean <= sign * truth + margin
    assert abs(found.mean - truth) < 0.3 * abs(truth - early.bound) + margin
    assert not found.is_bound
    if isinstance(risk, Expectation):
        assert found.mean == pytest.approx(truth, abs=margin)


def test_a_converged_policy_has_no_residual_on_any_path():
    problem = load("tiny", stages=3, openings=2)
    training = train(problem, risk=HALF, iterations=30, solver="highs")
    np.testing.assert_allclose(residual_totals(training.policy, 20, 0, "highs"), exact(problem, HALF), rtol=1e-6)
