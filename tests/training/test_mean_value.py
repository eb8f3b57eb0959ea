from dataclasses import replace

import numpy as np
import pytest

import jaxsddp
from jaxsddp import AVaR, Expectation, Method, exact, train
from jaxsddp.presolve.lower_bounds import proven_lower_bounds
from jaxsddp.training.mean_value import MeanValueLP
from jaxsddp.training.start import untrained, with_mean_value_start
from tests.problems import KINDS, cyclic, random_problem
from tests.sddp.test_training import assert_meets

ASKED = Method(mean_value_start=True)


def started(problem, risk=Expectation(), method=ASKED):  # noqa: B008
    return with_mean_value_start(untrained(problem, risk, method), fixed_paths=None)


def shop(demands, prices=(3.0,)):
    """Stock costs 1 in advance, and a price on the day."""
    model = jaxsddp.Model("shop")
    model.stage().state("stock", cost=1)
    day = model.stage()
    demand, price = (day.random(each) for each in np.broadcast_arrays(demands, prices))
    day.constraint("demand", day.state("stock").incoming + day.variable("rush", cost=price) >= demand)
    return model.build()


def test_with_random_right_hand_sides_it_is_the_problem_at_the_mean():
    training = started(shop([10.0, 20.0, 60.0]))
    assert training.policy.cost_to_go(0) == pytest.approx(30, rel=2e-4)
    assert training.trial_states[1].tolist() == [[pytest.approx(30)]]


def test_random_costs_are_not_averaged():
    """At the mean data the cost is 25, but the demand comes only when it is cheap to meet."""
    problem = shop([0.0, 50.0], [9.0, 0.2])
    assert exact(problem) == pytest.approx(5)
    assert started(problem).policy.cost_to_go(0) <= 5 + 1e-9


@pytest.mark.parametrize("kind", KINDS)
def test_its_cuts_lie_below_the_whole_tree_at_other_states_too(kind):
    problem = random_problem(kind, 1)
    if not np.isfinite(proven_lower_bounds(problem)).all():
        with pytest.warns(UserWarning, match="bounds on the variables that earn"):
            assert not started(problem).memory
        return
    policy = started(problem).policy
    assert all(len(cuts.intercept) == 1 for nodes in policy.cuts for cuts in nodes)
    for factor in (1.0, 1.2):
        moved = replace(problem, initial=factor * problem.initial)
        height = policy.cost_to_go(0, np.append(moved.initial, moved.exogenous_initial))
        assert problem.sign * (exact(moved) - height) >= -1e-9 * abs(height)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"cuts": "multi"}, {"sampling": jaxsddp.RiskAdjusted()}], ids=str)
def test_training_from_it_meets_the_whole_tree(options):
    problem, risk = random_problem(("lattice", "exogenous", "unequal"), 1), AVaR(0.5, 0.3)
    training = train(problem, iterations=150, risk=risk, method=replace(ASKED, **options), solver="highs")
    assert training.memory["mean_value_start"]
    assert_meets(training, exact(problem, risk))


def test_a_measure_of_ones_own_and_a_cycle_go_without_it():
    def optimist(costs, probabilities):
        return probabilities @ costs - 1.0

    for problem, risk in [(shop([1.0, 2.0]), optimist), (cyclic()[0], Expectation())]:
        with pytest.warns(UserWarning, match="goes without mean_value_start"):
            assert not started(problem, risk).memory


def test_duals_that_price_an_absent_limit_certify_nothing():
    lp = MeanValueLP(shop([10.0, 20.0]))
    duals = np.array(lp.solve(lp.limits()).row_dual)
    assert lp.certifies(duals, lp.limits()) and not lp.certifies(1.001 * duals, lp.limits())


@pytest.mark.slow
@pytest.mark.parametrize("cuts", ["single", "multi"])
def test_states_with_no_bounds_get_its_bound_but_not_its_cuts(cuts):
    rng = np.random.default_rng(0)
    demands = rng.uniform(1, 3, (3, 2, 16))

    def stores(demands):
        model = jaxsddp.Model("stores")
        for price, demand in zip((1, 2, 3), demands, strict=True):
            stage = model.stage()
            stock = stage.state("stock", 16)
            bought = stage.variable("bought", 16, cost=price)
            stage.constraint("balance", stock.outgoing == stock.incoming + bought - stage.random(demand))
        return model.build()

    problem, method = stores(demands), Method(cuts=cuts)
    assert [len(nodes[0].intercept) for nodes in started(problem, method=method).policy.cuts] == [1, 0, 0]
    training = train(problem, stop=jaxsddp.PathLimit(3), method=method, solver="highs")
    assert training.bounds[0] >= exact(stores(demands.mean(axis=1, keepdims=True))) * (1 - 1e-9)
    assert training.bound <= exact(problem) * (1 + 1e-9)


def investments(plants=16):
    """Synthetic plants are sized once, and then meet a demand in weather of their own."""
    rng = np.random.default_rng(0)
    model = jaxsddp.Model("investments")
    model.stage().state("size", plants, cost=rng.uniform(1, 1.3, plants))
    for _ in range(2):
        stage = model.stage()
        size = stage.state("size", plants)
        stage.constraint("stays", size.outgoing == size.incoming)
        output = (stage.random(rng.uniform(0, 1, (4, 6, plants))) * size.incoming).sum(axis=1)
        stage.constraint("demand", output + stage.variable("shed", 6, cost=50) >= 100)
    return model.build()


@pytest.mark.slow
def test_a_trust_region_steadies_investments_and_changes_no_optimum():
    problem = investments()
    held = train(problem, stop=jaxsddp.PathLimit(160), solver="highs", method=Method(trust_region=0.4))
    free = train(problem, stop=jaxsddp.PathLimit(20), solver="highs", method=Method(trust_region=0))

    def largest_swing(training):
        return np.abs(np.diff(training.trial_states[1][2:20], axis=0)).max()

    assert largest_swing(held) < largest_swing(free) / 2
    assert_meets(held, exact(problem))


@pytest.mark.slow
def test_a_run_that_ends_in_its_trust_region_invests_as_its_latest_paths_did(tmp_path):
    problem = investments()
    training = train(problem, iterations=25, solver="highs", method=replace(ASKED, trust_region=0.05))
    jaxsddp.save_run(training, tmp_path / "run")
    policy = jaxsddp.open_run(tmp_path / "run").policy
    assert jaxsddp.decide(policy, 0, opening=0, solver="highs").outgoing == pytest.approx(
        training.trial_states[1][-20:].mean(axis=0), abs=1e-4
    )
    held, free = (
        jaxsddp.simulate(each, 50, solver="highs").estimate.mean for each in (policy, replace(policy, incumbent=None))
    )
    assert training.bound < held < free


def test_a_trust_region_widens_towards_an_investment_that_the_mean_data_never_need():
    model = jaxsddp.Model("reserve")
    model.stage().state("size", 2, cost=1)
    stage = model.stage()
    size = stage.state("size", 2)
    need = stage.random([[10, -100], [10, 100]])  # the second is zero on average
    stage.constraint("demand", size.incoming + stage.variable("shed", 2, cost=50) >= need)
    training = train(model.build(), iterations=70, solver="highs", method=ASKED)
    # A box of a fixed share would take over 600 iterations.
    assert training.trial_states[1][-1] == pytest.approx([10, 100])
    assert training.bound == pytest.approx(110)


def test_a_pass_has_no_more_paths_than_the_tree_has_scenarios():
    training = train(random_problem("plain", 2), stop=jaxsddp.PathLimit(100), solver="highs")
    assert np.diff(training.paths).max() <= 4
