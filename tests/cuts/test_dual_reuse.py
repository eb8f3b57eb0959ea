import jax
import numpy as np
import pytest

import jaxsddp as sddp
from batchlp import CutPools
from batchlp.cuts import WholePools
from jaxsddp.cuts.cost_to_go import CostToGo
from jaxsddp.cuts.dual_planes import RandomRows
from jaxsddp.cuts.dual_reuse import DualLibrary
from jaxsddp.cuts.float32_pricing import LARGE_POOL, Float32Pricing, float32_copy
from jaxsddp.presolve import tabulate
from jaxsddp.sddp.trial_points import scattered
from tests.problems import random_problem

AVERSE = sddp.AVaR(weight=0.5, tail=0.3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "risk"),
    [(("exogenous", "unequal"), AVERSE), (("incomplete", "maximise", "ragged"), sddp.Expectation())],
)
def test_reused_duals_meet_the_whole_tree_value_from_below(kind, risk):
    problem = random_problem(kind, 1)
    method = sddp.Method(forward_paths=64, reuse_duals=True)
    training = sddp.train(problem, risk=risk, iterations=10, method=method, solver="highs")
    value = sddp.exact(problem, risk)
    assert training.memory["borrowed"]
    assert problem.sign * (value - training.bound) >= -1e-9 * abs(value)
    assert training.bound == pytest.approx(value, rel=1e-5)


@pytest.mark.slow
def test_reuse_gives_more_cuts_and_a_better_bound_and_each_cut_is_valid():
    problem = sddp.load("brazil", stages=8, openings=16)
    reusing = sddp.train(problem, stop=sddp.PathLimit(200))
    plain = sddp.train(problem, stop=sddp.PathLimit(200), method=sddp.Method(reuse_duals=False))
    assert reusing.bound > plain.bound and not plain.memory["borrowed"]
    assert len(reusing.policy.cuts[5][0].intercept) > 2 * len(plain.policy.cuts[5][0].intercept)

    cuts, states = reusing.policy.cuts[7][0], sddp.simulate(plain, 10, solver="highs").states[:, 6]
    for state in states:
        last = sddp.decide(reusing, stage=7, state=state, solver="highs")
        value = last.probability @ last.cost
        assert (cuts.intercept + cuts.slope @ state).max() <= value + 1e-8 * abs(value)


@pytest.mark.parametrize("kind", ["costs", "coefficients", "bounds", "lattice"])
def test_duals_are_not_reused_where_they_may_be_infeasible(kind):
    assert RandomRows.of(tabulate(random_problem(kind))[0]) is None


@pytest.mark.parametrize("at_once", [False, True])
@pytest.mark.parametrize("endogenous", [0, 2])
def test_each_opening_takes_the_highest_plane_of_a_small_library(at_once, endogenous):
    rng = np.random.default_rng(0)
    planes = rng.normal(size=(5, 20, 6))
    data = np.hstack(
        [np.tile(rng.normal(size=endogenous), (20, 1)), rng.normal(size=(20, 5 - endogenous)), np.ones((20, 1))]
    )
    with jax.enable_x64(True):
        library = DualLibrary.of(rng.normal(size=(5, 4)), planes)
        found = jax.jit(DualLibrary.highest, static_argnums=(3, 4))(library, np.ones(4), data, endogenous, at_once)
    assert (np.asarray(found) * data).sum(axis=1) == pytest.approx((planes @ data.T).max(axis=(0, 1)), rel=1e-3)


@pytest.mark.parametrize("kind", [CutPools, WholePools])
def test_the_clearance_above_a_pool_is_exact_and_passes_over_feasibility_cuts(kind):
    rng = np.random.default_rng(0)
    cuts = rng.normal(size=(300, 5))
    cuts[:, 2] = np.where(np.arange(300) % 7, -1, 0)
    points = rng.normal(size=(50, 5))
    points[:, 2] += 5
    points[:, -1] = 1
    with jax.enable_x64(True):
        cost_to_go = CostToGo(kind(*CutPools.of([cuts[:3], cuts])), *[None] * 5)
        found = np.asarray(jax.jit(CostToGo.clearance, static_argnums=3)(cost_to_go, points, np.array(1), 2))
    expected = np.maximum(0, -(cuts[cuts[:, 2] < 0] @ points.T).max(axis=0))
    assert 0 < np.count_nonzero(expected) < 50
    assert found == pytest.approx(expected, abs=1e-12)


def test_scattered_points_keep_to_the_range_of_their_step_and_keep_their_inflows():
    rng = np.random.default_rng(0)
    points = rng.uniform(0, 1, (2, 500, 3)) * [1, 100, 1]
    points[0] = points[0, 0]
    moved = scattered(rng, points, endogenous=2, share=0.1)
    assert (moved[0] == points[0]).all() and (moved[..., 2] == points[..., 2]).all()
    assert (moved[1] >= points[1].min(axis=0)).all() and (moved[1] <= points[1].max(axis=0)).all()
    assert (moved[1] - points[1]).std(axis=0)[:2] == pytest.approx([0.1, 10], rel=0.2)


@pytest.mark.slow
def test_scattering_ends_where_it_leads_to_infeasible_states():
    """Two stores always hold ten together, so every scattered point is infeasible."""
    rng = np.random.default_rng(0)
    model = sddp.Model("two stores")
    for _ in range(4):
        stage = model.stage()
        held = stage.state("held", 2, initial=5, upper=10)
        moved = stage.variable("moved", lower=-2, upper=2)
        stage.constraint("move", held.outgoing == held.incoming + moved * np.array([1, -1]))
        stage.constraint("total", held.incoming.sum() == 10)
        short = stage.variable("short", 2, cost=[1, 1.5])
        stage.constraint("demand", held.outgoing + short >= stage.random(rng.uniform(0, 10, (4, 2))))
    method = sddp.Method(forward_paths=64, reuse_duals=True)
    problem = model.build()
    training = sddp.train(problem, iterations=4, method=method, solver="highs")
    assert any(cuts.feasibility.any() for (cuts,) in training.policy.cuts)
    assert training.bound == pytest.approx(sddp.exact(problem), rel=1e-3)


def test_float32_pricing_gives_an_exact_cut_that_is_nearly_the_deepest():
    rng = np.random.default_rng(0)
    cuts = rng.normal(size=(LARGE_POOL + 300, 6))
    with jax.enable_x64(True):
        pools, pool = CutPools.of([cuts[:5], cuts]), np.array(1)
        deepest = jax.jit(Float32Pricing(pools, float32_copy(pools, pool, np.array(0))).deepest)
        for point in rng.normal(size=(20, 6)):
            found = np.asarray(deepest(point, pool))
            assert (cuts == found).all(axis=1).any()
            assert found @ point >= 0.96 * (cuts @ point).max()


@pytest.mark.slow
def test_float32_pricing_on_request_still_meets_the_whole_tree_value():
    problem = random_problem("plain", 1)
    training = sddp.train(problem, iterations=40, method=sddp.Method(float32_pricing=True), solver="simplex")
    assert training.memory["priced_in_float32"] and not training.memory["borrowed"]
    assert sddp.exact(problem) * (1 - 1e-5) <= training.bound <= sddp.exact(problem) * (1 + 1e-9)


@pytest.mark.parametrize("heuristic", ["reuse_duals", "relax_stages", "float32_pricing"])
def test_a_heuristic_that_was_asked_for_and_cannot_run_says_what_it_needs(heuristic):
    with pytest.warns(UserWarning, match=f"goes without {heuristic}, which needs"):
        sddp.train(random_problem("costs"), iterations=1, method=sddp.Method(**{heuristic: True}), solver="highs")
    with pytest.raises(sddp.InputError, match=f"{heuristic} must be True, False or None"):
        sddp.Method(**{heuristic: "yes"})
