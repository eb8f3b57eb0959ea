from dataclasses import replace

import numpy as np
import pytest

from jaxsddp import InputError, Model, decide, exact, simulate, train
from tests.problems import cyclic, random_problem, reservoir


@pytest.fixture(scope="module")
def water():
    return train(reservoir(), iterations=20, solver="highs")


def test_the_last_stage_uses_its_water_and_values_it_at_the_thermal_price(water):
    every = decide(water, 2, {"volume": 70}, solver="highs")  # inflows of 0, 50 or 100, and a demand of 150
    np.testing.assert_allclose(every["thermal"], [80, 30, 0], atol=1e-7)
    np.testing.assert_allclose(every.cost, [12000, 4500, 0], atol=1e-4)
    np.testing.assert_allclose(every.water_values[:, 0], [150, 150, 0], atol=1e-3)
    np.testing.assert_allclose(every.probability, 1 / 3)
    one = decide(water.policy, 2, 70, opening=1, solver="highs")
    assert (one["hydro"], one.dual("demand"), one.outgoing[0]) == pytest.approx((120, 150, 0), abs=1e-3)


def test_water_values_are_the_slopes_of_the_cost_to_go(water):
    volumes, policy = np.array([13.0, 77.0, 171.0]), water.policy
    slopes = (policy.cost_to_go(1, volumes + 1e-3) - policy.cost_to_go(1, volumes)) / 1e-3
    np.testing.assert_allclose(policy.water_values(1, volumes)[:, 0], -slopes, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("node", [0, 1])
def test_simulating_from_a_later_node_costs_what_the_rest_of_the_tree_does(node):
    problem = random_problem(("lattice", "exogenous", "maximise"), 1)
    policy = train(problem, iterations=1, solver="highs").policy  # the last stage needs no cuts
    last, state = problem.stages[2], [4.0, 7.0, 1.5, 2.5]
    rest = replace(last, probabilities=last.probabilities[[node]])
    value = exact(replace(problem, stages=(rest,), initial=np.array(state[:2]), exogenous_initial=np.array(state[2:])))
    start = {"stage": 2, "state": {"store": state[:2], "inflow": state[2:]}, "node": ["low", "high"][node]}
    every = decide(policy, **start, solver="highs")
    assert every.probability @ every.cost == pytest.approx(value)
    paths = simulate(policy, 400, **start, solver="highs")
    np.testing.assert_allclose(paths.probability, last.probabilities[node, paths.openings[:, 0]])
    assert abs(paths.estimate.mean - value) < paths.estimate.high - paths.estimate.low


def test_a_cycle_goes_on_from_its_dear_season_with_a_full_store():
    problem, value = cyclic(0.5)
    paths = simulate(train(problem, iterations=25, solver="highs"), 200, stage=1, state=2, solver="highs")
    assert paths.stages[:3].tolist() == [1, 0, 1]
    assert paths.estimate.low < 5 * (3 - 2) + 0.5 * value < paths.estimate.high


@pytest.mark.slow
def test_a_lattice_draws_afresh_and_no_two_scenarios_share_a_draw():
    model = Model()
    for transition in ([0.2, 0.8], [[1, 0], [0.5, 0.5]]):
        stage = model.stage(nodes=["cheap", "dear"], transition=transition)
        stage.state("x")
        stage.variable("bought", cost=stage.by_node([1, 3]), lower=stage.sample(lambda rng, n: rng.random(n), 3))
    paths = simulate(train(model.build(), iterations=1, solver="highs"), 300, fresh=True, solver="highs")
    assert len(np.unique(paths.costs)) == 600
    assert paths.estimate.low < 0.5 * (0.2 + 0.8 * 3) + 0.5 * (0.6 + 0.4 * 3) < paths.estimate.high


@pytest.mark.parametrize(
    ("start", "cause"),
    [
        ({"stage": 3}, "to 2, not 3"),
        ({"state": {"volum": 1}}, "no state named 'volum'; it has volume"),
        ({"state": {"volume": [1, 2]}}, "was given 2 numbers"),
        ({"state": [1, 2]}, "one state"),
        ({"stage": 1, "state": 500}, "between 0 and 200"),
        ({"stage": 1, "node": "wet"}, "not 'wet'"),
        ({"opening": 3}, "from 0 to 2"),
    ],
)
def test_a_start_that_does_not_exist_is_named(water, start, cause):
    with pytest.raises(InputError, match=cause):
        decide(water, **start, solver="highs")


@pytest.mark.slow
def test_a_variable_is_read_though_a_later_and_wider_stage_has_it_too():
    model = Model()
    model.stage().state("built", lower=3, cost=1)
    later = model.stage()
    bought = later.variable("bought", 40, upper=1, cost=np.arange(40) / 100)
    later.constraint("demand", bought.sum() + later.state("built").incoming >= 10)
    training = train(model.build(), iterations=1, solver="highs")
    assert decide(training, opening=0, solver="highs")["built"] == pytest.approx(3)
