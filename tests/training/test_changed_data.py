"""Cuts that are kept after a change of costs and limits never pass the optimum of the whole tree."""

from dataclasses import replace

import numpy as np
import pytest

from jaxsddp import exact, train
from jaxsddp.model.policy import Policy
from jaxsddp.risk import AVaR
from jaxsddp.training.changed_data import cuts_that_hold
from tests.problems import random_problem

RISK = AVaR(0.5, 0.5)


def changed(problem, rng, cost, capacity):
    """Each plant's cost and capacity in each stage, times a factor from these ranges."""

    def stage_with(stage):
        is_plant = np.array([column.startswith("plant") for column in stage.columns])
        costs, sizes = (np.where(is_plant, rng.uniform(*each, len(is_plant)), 1.0) for each in (cost, capacity))
        return replace(stage, cost=stage.cost * costs, upper=stage.upper * sizes)

    return replace(problem, stages=tuple(map(stage_with, problem.stages)))


@pytest.fixture(scope="module", params=[("bounds", "incomplete", "exogenous"), ("maximise", "lattice")], ids="-".join)
def policy(request):
    return train(random_problem(request.param), risk=RISK, iterations=25, solver="highs").policy


@pytest.mark.parametrize("cost", [(0.5, 0.9), (0.8, 1.2), (1.1, 2.0)])
def test_kept_cuts_bound_the_new_problem(policy, cost):
    rng, sign = np.random.default_rng(0), policy.problem.sign
    problem = changed(policy.problem, rng, cost, (0.6, 1.0))
    kept = Policy(problem, RISK, tuple(cuts_that_hold(policy, problem, RISK, None)))
    assert len(kept.cuts) == 3
    for stage, stored in ((0, problem.initial), (1, rng.uniform(7, 12, 2)), (2, rng.uniform(7, 12, 2))):
        first = replace(problem.stages[stage], probabilities=problem.stages[stage].probabilities[:1])
        rest = replace(problem, stages=(first, *problem.stages[stage + 1 :]), initial=stored)
        bound = kept.cost_to_go(stage, np.r_[stored, problem.exogenous_initial])
        assert -np.inf < sign * bound <= sign * exact(rest, RISK) + 1e-7


def test_a_constant_moves_the_cuts_by_exactly_its_discounted_sum(policy):
    old = policy.problem
    problem = replace(old, stages=tuple(replace(stage, constant=stage.constant + 3) for stage in old.stages))
    kept = Policy(problem, RISK, tuple(cuts_that_hold(policy, problem, RISK, None)))
    assert kept.cost_to_go(0) - policy.cost_to_go(0) == pytest.approx(exact(problem, RISK) - exact(old, RISK))


def test_no_cut_is_kept_before_a_wider_limit_an_unlimited_saving_or_another_measure(policy):
    old, rng = policy.problem, np.random.default_rng(0)
    wider = changed(old, rng, (1, 1), (1.1, 1.2)).stages[1]
    cheaper = replace(old.stages[1], cost=old.stages[1].cost * np.where(np.equal(wider.columns, "shortage"), 0.9, 1))
    for middle in (wider, cheaper):
        assert len(cuts_that_hold(policy, replace(old, stages=(old.stages[0], middle, old.stages[2])), RISK, None)) == 1
    assert cuts_that_hold(policy, old, AVaR(0.4, 0.5), None) == []
