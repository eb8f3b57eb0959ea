"""Every method of the papers against the whole-tree LP or dynamic programming."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp

import jaxsddp as sddp
from jaxsddp import AVaR, InputError, Method, exact, simulate, train
from jaxsddp.model.reach import state_boxes
from tests.problems import random_problem
from tests.sddp import dynamic_programming as dp
from tests.sddp.test_training import AVERSE, assert_meets

TIED = random_problem(("unequal", "first"), 5)


def on_highs(problem, iterations=40, **options):
    return train(problem, solver="highs", iterations=iterations, **options)


@pytest.mark.slow
@pytest.mark.parametrize("risk", [AVERSE, AVaR(1.0, 0.1)])
def test_every_route_to_nested_avar_meets_the_whole_tree(risk):
    counts = train(TIED, risk=risk, iterations=20).bad_counts
    samplers = [sddp.Uniform(), sddp.Biased(counts), *map(sddp.Dynamic, ("harmonic", "none", "geometric"))]
    adjusted = [sddp.RiskAdjusted(), sddp.RiskAdjusted(uniform_every=2)]
    methods = [Method(sampling=sampler) for sampler in samplers + adjusted]
    methods += [Method(cuts="multi", sampling=sampler) for sampler in [sddp.Uniform(), sddp.Dynamic(), *adjusted]]
    for method in methods:
        assert_meets(train(TIED, risk=risk, method=method, iterations=400), exact(TIED, risk))


@pytest.mark.slow
def test_multicut_on_highs_and_on_a_lattice():
    problem = random_problem("everything", 1)
    assert_meets(on_highs(problem, 100, risk=AVERSE, method=Method(cuts="multi")), exact(problem, AVERSE))


@pytest.mark.slow
@pytest.mark.parametrize("features", [("unequal", "first"), ("unequal", "first", "maximise", "unbounded")])
def test_the_quantile_as_a_state_is_nested_avar(features):
    problem, risk = random_problem(features, 6), AVaR([0.5, 0.2, 0.7], 0.3)
    changed = sddp.quantile_state(problem, risk)
    assert exact(changed) == pytest.approx(exact(problem, risk))
    assert_meets(train(changed, iterations=500), exact(problem, risk))


def test_dynamic_sampling_favours_the_bad_openings_and_changes_the_measure():
    problem, risk = dp.problem(), AVaR(0.9, 0.1)
    training = on_highs(problem, risk=risk, method=Method(sampling=sddp.Dynamic()))
    assert training.bad_counts[1][0].argmax() == 0  # the dry opening
    assert training.forward_costs[10:].mean() > 2 * exact(problem)
    changed = sddp.change_of_measure(training)
    np.testing.assert_allclose(changed.stages[1].probabilities[0], [0.91, 0.02, 0.03, 0.04])
    assert exact(changed) == pytest.approx(exact(problem, risk))


def upper_semideviation(costs, weight, order):
    mean = costs @ dp.CHANCES
    return mean + weight * (np.maximum(costs - mean[:, None], 0) ** order @ dp.CHANCES) ** (1 / order)


def own_measure(costs, chances):
    return 0.5 * chances @ costs + 0.5 * jnp.where(chances > 0, costs, -jnp.inf).max()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("measure", "definition"),
    [
        (sddp.Semideviation(0.4, 1), lambda costs: upper_semideviation(costs, 0.4, 1)),
        (sddp.Semideviation(0.8, 2), lambda costs: upper_semideviation(costs, 0.8, 2)),
        (sddp.WorstCase(), lambda costs: costs.max(axis=1)),
        (sddp.Entropic(0.2), lambda costs: logsumexp(0.2 * costs, b=dp.CHANCES, axis=1) / 0.2),
        (sddp.Custom(own_measure), lambda costs: 0.5 * costs @ dp.CHANCES + 0.5 * costs.max(axis=1)),
    ],
)
def test_other_measures_meet_dynamic_programming(measure, definition):
    assert_meets(on_highs(dp.problem(), 60, risk=measure), dp.value(definition))


def test_the_threshold_penalty_steers_but_is_not_reported():
    problem = dp.problem()
    training = on_highs(sddp.threshold_penalty(problem, thresholds=2.0, penalty=5.0), 60)
    assert_meets(training, dp.value(stage_cost=lambda cost: cost + 5 * np.maximum(cost - 2, 0)))
    paths = simulate(training.policy, 100, record=True, solver="highs")
    np.testing.assert_allclose(paths.costs, paths["plant"] * dp.PRICES + paths["deficit"] * dp.DEFICIT, atol=1e-8)
    assert paths["cost_over_threshold"].max() > 0
    np.testing.assert_allclose(sddp.cost_thresholds(paths), np.quantile(paths.costs, 0.95, axis=0))
    with pytest.raises(InputError, match="risk-neutral"):
        sddp.upper_bound(training)


@pytest.mark.slow
@pytest.mark.parametrize("keep", ["all", "worst"])
def test_worst_case_expectation_over_a_finite_set(keep):
    robust = sddp.FiniteSet([[0.0], [1.5], [-1.0]], keep=keep)
    training = on_highs(dp.problem(), 60, method=Method(robust=robust))
    assert_meets(training, dp.value(moves=(0.0, 1.5, -1.0)))
    assert sddp.upper_bound(training, "inner", solver="highs").mean == pytest.approx(training.bound)


def test_an_ellipsoid_is_sampled_on_its_upper_boundary():
    correlation, nominal = np.array([[1, 0.6], [0.6, 1]]), np.array([[30.0, 40.0]])
    moves = sddp.Ellipsoid(0.1, correlation=correlation, samples=50).draw(np.random.default_rng(0), nominal, 1)[0, 0]
    np.testing.assert_allclose(np.einsum("si,ij,sj->s", moves, np.linalg.inv(correlation), moves), 25)
    assert (moves @ np.linalg.inv(correlation) >= 0).all()
    one_demand = on_highs(dp.problem(), 60, method=Method(robust=sddp.Ellipsoid(0.3, samples=3)))
    assert_meets(one_demand, dp.value(moves=(1.5,)))


def test_stress_moves_the_demand_that_a_policy_meets():
    policy = on_highs(dp.problem(), 10).policy
    paths = simulate(policy, 20, problem=sddp.stressed(dp.problem(), 1.2), record=True, solver="highs")
    np.testing.assert_allclose(paths["hydro"] + paths["plant"] + paths["deficit"], 6)


@pytest.mark.slow
def test_exact_removal_changes_no_value_on_the_box_and_level_one_none_at_the_trials():
    problem = sddp.load("tiny", stages=8, openings=4)
    whole, exact_, level = (
        on_highs(problem, 40, method=Method(selection=selection))
        for selection in (None, sddp.Exact(40), sddp.LevelOne(40))
    )
    sizes = [sum(len(nodes[0].intercept) for nodes in run.policy.cuts) for run in (whole, exact_, level)]
    assert sizes[0] > sizes[1] >= sizes[2]
    for stage, box in enumerate(state_boxes(problem)[:-1]):
        anywhere = np.random.default_rng(stage).uniform(*box, (2000, len(box.lower)))
        for run, states in ((exact_, anywhere), (level, whole.trial_states[stage])):
            np.testing.assert_allclose(
                run.policy.cost_to_go(stage, states), whole.policy.cost_to_go(stage, states), 1e-12, 1e-9
            )


@pytest.mark.slow
@pytest.mark.parametrize("cuts", ["single", "multi"])
def test_training_converges_while_cuts_are_dropped(cuts):
    method = Method(cuts=cuts, sampling=sddp.RiskAdjusted(2), selection=sddp.LevelOne(every=5))
    assert_meets(train(TIED, risk=AVERSE, method=method, iterations=200), exact(TIED, AVERSE))


@pytest.mark.parametrize(
    ("attempt", "reason"),
    [
        (lambda: Method(cuts="multi", robust=sddp.Ellipsoid(0.1)), "needs single cuts"),
        (lambda: train(TIED, risk=sddp.Entropic(1.0), method=Method(sampling=sddp.Dynamic())), "entropic"),
        (lambda: train(TIED, method=Method(sampling=sddp.Biased([np.zeros((1, 2))]))), "other stages or openings"),
        (lambda: train(TIED, method=Method(robust=sddp.Ellipsoid(0.1, "load"))), "no right-hand side named 'load'"),
        (lambda: train(TIED, method=Method(robust=sddp.Ellipsoid(0.1, "water", 2.0))), "positive definite"),
        (lambda: sddp.quantile_state(TIED, sddp.WorstCase()), "only AV@R"),
        (lambda: train(TIED, iterations=0), "at least 1"),
        (lambda: train(TIED, solver="cplex"), "unknown solver"),
    ],
)
def test_what_does_not_combine_is_refused_with_a_reason(attempt, reason):
    with pytest.raises(InputError, match=reason):
        attempt()
