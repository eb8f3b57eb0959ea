from dataclasses import replace

import numpy as np
import pytest

import jaxsddp as sddp
from jaxsddp import AVaR, InputError, Method, exact, simulate, train, upper_bound
from jaxsddp.evaluation.bounds import every_path
from jaxsddp.evaluation.control import controlled_totals
from tests.problems import random_problem, reservoir
from tests.sddp import dynamic_programming as dp

HALF = AVaR(0.5, 0.5)


def mean_of_every_path(policy, **options):
    paths = simulate(policy, openings=every_path(policy.problem), **options)
    assert paths.probability.sum() == pytest.approx(1)
    return paths.probability @ paths.total


@pytest.mark.slow
@pytest.mark.parametrize(("stages", "openings"), [(10, 2), (7, 3)])
def test_table_2_of_the_multicut_paper(stages, openings):
    problem = sddp.load("tiny", stages=stages, openings=openings)
    value, method = exact(problem, HALF), Method(cuts="multi", sampling=sddp.RiskAdjusted(2))
    early = train(problem, risk=HALF, method=method, iterations=5)
    training = train(problem, iterations=1500, start=early)
    assert mean_of_every_path(training.policy) < 0.95 * value
    enumerated = upper_bound(training, "enumerated")
    assert (enumerated.mean, enumerated.is_bound) == (pytest.approx(value, rel=1e-6), False)
    sampled = upper_bound(training, "risk-adjusted", 2000)
    assert abs(sampled.mean - value) < sampled.high - sampled.low
    loose, tight = (upper_bound(run, "inner", 250) for run in (early, training))
    assert value < loose.mean < np.inf
    assert value * (1 - 1e-9) <= tight.mean < value * 1.001


@pytest.mark.slow
def test_stored_weights_give_the_same_estimate_as_multicut():
    training = train(
        dp.problem(), risk=HALF, method=Method(sampling=sddp.RiskAdjusted(2)), iterations=80, solver="highs"
    )
    assert upper_bound(training, "enumerated", solver="highs").mean == pytest.approx(exact(dp.problem(), HALF))
    with pytest.raises(InputError, match="multicut or risk-adjusted"):
        upper_bound(train(dp.problem(), risk=HALF, iterations=1, solver="highs"), "risk-adjusted")


@pytest.mark.slow
def test_the_inner_bound_holds_with_exogenous_and_unbounded_states_on_a_lattice():
    problem = random_problem("everything", 2)  # a maximisation
    value, found = exact(problem, HALF), []
    for iterations in (1, 10, 3000):
        found.append(upper_bound(train(problem, risk=HALF, iterations=iterations), "inner", 50, solver="highs").mean)
    assert max(found) <= value + 1e-7
    assert found[-1] == pytest.approx(value, rel=1e-6)


@pytest.mark.slow
def test_the_control_variate_has_no_bias_and_narrows_the_interval():
    training = train(dp.problem(), iterations=3, solver="highs")  # a poor policy, so that the control is rough
    truth = mean_of_every_path(training.policy, solver="highs")
    paths = simulate(training.policy, 1500, solver="highs")
    totals = controlled_totals(training.policy, paths, "highs")
    assert totals.std() < paths.total.std() / 3
    assert abs(totals.mean() - truth) < 3.5 * totals.std() / np.sqrt(len(totals)) + 1e-9
    plain, controlled = (upper_bound(training, kind, 100, solver="highs") for kind in ("statistical", "controlled"))
    assert controlled.high - controlled.low < plain.high - plain.low
    assert plain.gap == pytest.approx(plain.high / training.bound - 1)


@pytest.mark.slow
def test_a_simulation_follows_the_rows_and_the_probabilities():
    training = train(dp.problem(), iterations=40, solver="highs")
    paths = simulate(training.policy, 600, record=True, solver="highs")
    before = np.hstack([np.full((600, 1), dp.INITIAL), paths["volume"][:, :-1]])
    np.testing.assert_allclose(
        paths["volume"] + paths["hydro"] + paths["spill"], before + dp.INFLOWS[paths.openings], atol=1e-9
    )
    np.testing.assert_allclose(np.bincount(paths.openings.ravel()) / 1800, dp.CHANCES, atol=0.04)
    np.testing.assert_allclose(paths.total, paths.costs @ dp.DISCOUNT ** np.arange(3))
    np.testing.assert_allclose(paths.dual("water"), paths.marginal_state[..., 0])
    assert paths.estimate.low < dp.value() < paths.estimate.high


def test_fresh_draws_leave_the_tree():
    problem = sddp.load("tiny", stages=3, openings=2)
    policy = train(problem, iterations=5, solver="highs").policy
    on_tree, fresh = (simulate(policy, 40, fresh=fresh, solver="highs").states[:, -1, -1] for fresh in (False, True))
    assert (len(set(on_tree)), len(set(fresh))) == (2, 40)


def test_infeasible_scenarios_are_reported_and_not_averaged_away():
    policy = train(reservoir(final=150), iterations=20, solver="highs").policy
    paths = simulate(policy, 100, problem=replace(policy.problem, initial=np.array([60.0])), solver="highs")
    assert 0 < paths.feasible.sum() < 100
    assert np.isnan(paths.costs[~paths.feasible, -1]).all()
    assert paths.estimate.mean == np.inf
