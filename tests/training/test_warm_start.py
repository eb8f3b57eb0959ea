from dataclasses import replace

import numpy as np
import pytest

import jaxsddp
from jaxsddp.errors import InputError
from jaxsddp.model.robust import Ellipsoid
from jaxsddp.model.sparse import Sparse
from jaxsddp.risk import AVaR, Expectation
from jaxsddp.training.warm_start import carry_over, fingerprints
from tests.problems import cyclic, random_problem


@pytest.fixture(scope="module")
def policy():
    return jaxsddp.train(random_problem(("exogenous", "incomplete")), iterations=15, solver="highs").policy


def changed(problem, number, **fields):
    stages = list(problem.stages)
    stages[number] = replace(stages[number], **fields)
    return replace(problem, stages=tuple(stages))


@pytest.mark.parametrize(
    "change",
    [
        lambda p: replace(p, initial=p.initial + 2, exogenous_initial=p.exogenous_initial * 20),
        lambda p: changed(p, 0, cost=p.stages[0].cost * 0.1),
        lambda p: replace(p, stages=p.stages[1:]),
    ],
    ids=["initial state", "first stage", "a stage later"],
)
def test_a_warm_start_meets_the_new_optimum_from_below(policy, change):
    problem = change(policy.problem)
    start, value = carry_over(policy, problem, Expectation()), jaxsddp.exact(problem)
    assert start.cuts[-1][0] is policy.cuts[-1][0]
    training = jaxsddp.train(problem, iterations=20, solver="highs", start=start)
    assert training.bound == pytest.approx(value, rel=1e-6)
    assert training.bounds.max() <= value + 1e-8 * abs(value)


def test_the_bound_of_a_changed_first_stage_is_dropped(policy):
    problem = changed(policy.problem, 0, cost=policy.problem.stages[0].cost * 0.1)
    assert len(carry_over(policy, problem, Expectation()).cuts[0][0].intercept) == 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda p: changed(p, 2, cost=p.stages[2].cost * 0.9), "stage 3 has other costs"),
        (lambda p: changed(p, 1, upper=p.stages[1].upper + 1), "stage 2 has other bounds"),
        (lambda p: changed(p, 1, discount=np.array(0.5)), "stage 2 has other discounts"),
        (lambda p: changed(p, 1, probabilities=np.array([[0.1, 0.2, 0.3, 0.4]])), "stage 2 has other probabilities"),
        (lambda p: changed(p, 2, exogenous=p.stages[1].exogenous), "stage 3 has other exogenous"),
        (lambda p: replace(p, stages=p.stages + p.stages[1:]), "it has 5 stages"),
        (lambda p: replace(p, stages=p.stages[:2]), "stage 2 has other"),
        (lambda p: replace(p, maximise=True), "sense"),
    ],
)
def test_cuts_for_another_future_are_refused(policy, change, message):
    with pytest.raises(InputError, match=message):
        jaxsddp.train(change(policy.problem), iterations=1, solver="highs", start=policy)


def test_cuts_for_another_risk_measure_are_refused(policy):
    with pytest.raises(InputError, match="made under Expectation"):
        carry_over(policy, policy.problem, AVaR(0.5, 0.5))


def test_robust_cuts_hold_only_for_their_own_set(policy):
    robust = replace(policy, robust=Ellipsoid(0.1))
    assert carry_over(robust, policy.problem, Expectation(), Ellipsoid(0.1, samples=3)).cuts[1][0] is policy.cuts[1][0]
    for other in (None, Ellipsoid(0.05)):
        with pytest.raises(InputError, match="other robust"):
            carry_over(robust, policy.problem, Expectation(), other)


def test_a_cycle_may_start_at_another_season():
    problem = cyclic()[0]
    cheap, dear, back = fingerprints(problem, Expectation())
    assert cheap == back != dear
    assert fingerprints(replace(problem, stages=problem.stages[::-1]), Expectation()) == [dear, cheap, dear]
    assert fingerprints(replace(problem, cycle=None), Expectation())[1] != dear


def test_rounding_on_another_processor_is_no_change(policy):
    cost = policy.problem.stages[2].cost
    rebuilt = changed(policy.problem, 2, cost=np.nextafter(cost, 2 * cost))
    start = carry_over(policy, rebuilt, Expectation())
    assert start.cuts[2][0] is policy.cuts[2][0] and start.problem is rebuilt
    with pytest.raises(InputError, match="stage 3 has other costs"):
        carry_over(policy, changed(policy.problem, 2, cost=cost * (1 + 1e-9)), Expectation())


def test_a_large_matrix_is_told_apart_by_its_entries(policy):
    def keys(row, value):
        matrix = Sparse.from_entries((10**6, 10**6), [row], [0], [value])
        return fingerprints(changed(policy.problem, 2, matrix=matrix), Expectation())[1][0]

    assert len({keys(0, 1.0), keys(0, 1.0), keys(1, 1.0), keys(0, 2.0)}) == 3
