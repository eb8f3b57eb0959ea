import jax
import numpy as np
import pytest

import jaxsddp as sddp
from batchlp import CutPools
from jaxsddp.cuts.dual_planes import Varying
from jaxsddp.cuts.float32_pricing import LARGE_POOL, RoughPool, rough_blocks
from jaxsddp.presolve import tabulate
from jaxsddp.sddp import schedule
from tests.problems import random_problem

AVERSE = sddp.AVaR(weight=0.5, tail=0.3)


@pytest.mark.parametrize(
    ("kind", "risk"),
    [(("exogenous", "unequal"), AVERSE), (("incomplete", "maximise", "ragged"), sddp.Expectation())],
)
def test_borrowed_cuts_meet_the_whole_tree_value_from_below(kind, risk, monkeypatch):
    monkeypatch.setattr(schedule.Schedule, "children", lambda self, paths, done: 300 * (done < 4))
    problem = random_problem(kind, 1, openings=16)
    training = sddp.train(problem, risk=risk, stop=sddp.PathLimit(400), solver="highs")
    value = sddp.exact(problem, risk)
    assert training.memory["borrowed"]
    assert problem.sign * (value - training.bound) >= -1e-9 * abs(value)
    assert training.bound == pytest.approx(value, rel=1e-5)


def test_borrowing_gives_more_cuts_and_a_better_bound_and_each_cut_is_valid(monkeypatch):
    problem = sddp.load("brazil", stages=8, openings=16)
    borrowing = sddp.train(problem, stop=sddp.PathLimit(200))
    monkeypatch.setattr(schedule, "FEWEST_LENDERS", 10**6)
    plain = sddp.train(problem, stop=sddp.PathLimit(200))
    assert borrowing.bound > plain.bound and not plain.memory["borrowed"]
    assert len(borrowing.policy.cuts[5][0].intercept) > 2 * len(plain.policy.cuts[5][0].intercept)

    cuts, states = borrowing.policy.cuts[7][0], sddp.simulate(plain, 10, solver="highs").states[:, 6]
    for state in states:
        last = sddp.decide(borrowing, stage=7, state=state, solver="highs")
        value = last.probability @ last.cost
        assert (cuts.intercept + cuts.slope @ state).max() <= value + 1e-8 * abs(value)


@pytest.mark.parametrize("kind", ["costs", "coefficients", "bounds", "lattice"])
def test_duals_are_not_lent_where_they_may_be_infeasible(kind):
    assert Varying.of(tabulate(random_problem(kind))[0]) is None


def test_rough_pricing_gives_an_exact_cut_that_is_nearly_the_deepest():
    rng = np.random.default_rng(0)
    cuts = rng.normal(size=(LARGE_POOL + 300, 6))
    with jax.enable_x64(True):
        pools, pool = CutPools.of([cuts[:5], cuts]), np.array(1)
        deepest = jax.jit(RoughPool(pools, rough_blocks(pools, pool)).deepest)
        for point in rng.normal(size=(20, 6)):
            found = np.asarray(deepest(point, pool))
            assert (cuts == found).all(axis=1).any()
            assert found @ point >= 0.96 * (cuts @ point).max()
