"""Cycles whose value is known in closed form, or from the same stages in a long line."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

import jaxsddp as sddp
from jaxsddp import AVaR, InputError, Method, Model, simulate, train, upper_bound
from jaxsddp.model.discounting import lap
from jaxsddp.model.problem import Cycle
from jaxsddp.presolve.lower_bounds import proven_lower_bounds
from jaxsddp.training.first_cuts import first_planes
from tests.problems import FEATURES, cyclic, random_problem


def seller(upper=20.0, most_sold=np.inf, lag=0.5, discount=0.6, price=2.0):
    """Sells an autoregressive inflow, whose mean is 10, at once."""
    model = Model(maximise=True, discount=discount)
    stage = model.stage()
    inflow = stage.exogenous("inflow", initial=10, lag=lag, shift=stage.random([2, 8]))
    stored = stage.state("stored", initial=5, upper=upper)
    sold = stage.variable("sold", cost=price, upper=most_sold)
    stage.constraint("water", stored.outgoing == stored.incoming - sold + inflow)
    model.cycle()
    return model.build()


def assert_meets(training, value, tolerance=1e-6):
    gaps = training.policy.problem.sign * (value - training.bounds) / abs(value)
    assert gaps.min() > -1e-9, "the bound passed the optimum"
    assert gaps[-1] < tolerance


@pytest.mark.parametrize("options", [{}, {"upper": np.inf}, {"most_sold": 1e12}, {"price": 2e9}])
def test_a_cycle_that_sells_an_exogenous_inflow(options):
    with warnings.catch_warnings(action="error"):
        training = train(seller(**options), iterations=3, solver="highs")
    assert_meets(training, options.get("price", 2) * (5 + 10 / (1 - 0.6)))


@pytest.mark.slow
def test_risk_aversion_lowers_the_revenue_to_that_of_the_tilted_mean():
    """The value is affine in the inflow, so AV@R weighs its low shift by 3/4 at every state: a mean shift of 3.5."""
    risk, steady = AVaR(0.5, 0.5), 3.5 / (1 - 0.5)
    value = 2 * (5 + steady / (1 - 0.6) + (10 - steady) * 0.5 / (1 - 0.6 * 0.5))
    assert_meets(train(seller(), risk=risk, method=Method(cuts="multi"), iterations=40, solver="highs"), value)


def test_the_first_planes_lie_below_a_long_line_of_random_stages_on_a_lattice():
    def build(laps, seed):
        model, transition = Model(discount=0.4), [[0.7, 0.3], [0.2, 0.8]]
        opening = model.stage(nodes=["a", "b"], transition=[1, 0], discount=1)
        stock = opening.state("stock", initial=3)
        opening.constraint("keep", stock.outgoing == stock.incoming)
        for _ in range(laps):
            rng, stage = np.random.default_rng(seed), model.stage(nodes=["a", "b"], transition=transition)
            stock, price = stage.state("stock"), stage.random(rng.uniform(1, 3, 2)) * stage.by_node([1, 2])
            kept = stage.random(rng.uniform(0.8, 1, 2)) * stock.incoming
            sold = stage.variable("sold", cost=-price)
            stage.constraint("use", stock.outgoing + sold == kept + stage.random(rng.uniform(0, 4, 2)))
        if laps == 1:
            model.cycle(to=1, transition=transition)
        return model.build()

    for seed in range(3):
        cycle = build(1, seed)
        (planes,) = first_planes(cycle)
        first = cycle.cycle.probabilities[0] @ (planes.intercept + 3 * planes.slope[:, 0])
        line = sddp.exact(build(5, seed))  # leaves out about 0.4**5 of the revenue
        assert 1.3 * line < first < line


@pytest.mark.parametrize("seed", range(3))
def test_no_opening_of_a_lap_undercuts_the_first_planes(seed):
    """By induction they then lie below the cost of any number of stages. Each stage's LP is solved on its own."""
    line, rng = random_problem(set(FEATURES) - {"incomplete"}, seed), np.random.default_rng(seed)
    problem = replace(line, cycle=Cycle(1, line.stages[1].probabilities[::-1]))
    planes, links = first_planes(problem), lap(problem)
    for step, (stage, _) in enumerate(links):
        later, chances = planes[1 - step], links[1 - step][1]
        for opening, node in enumerate(stage.node):
            stores, lags, move = rng.uniform(0, 12, 2), rng.uniform(0, 4, 2), stage.exogenous
            inflows = move.scale[opening] * (move.matrix @ lags) + move.shift[opening]
            intercept, slope = (stage.discount * chances[node] @ part for part in later)
            cost = -stage.cost[opening]
            cost[stage.outgoing] += slope[:2]
            taken = stage.incoming[opening] @ stores + move.effect @ inflows
            rows = LinearConstraint(stage.matrix[opening], stage.row_lower[opening] - taken, stage.row_upper - taken)
            best = milp(cost, constraints=rows, bounds=Bounds(stage.lower[opening], stage.upper[opening])).fun
            value = best - stage.constant[opening] + intercept + slope[2:] @ inflows
            assert planes[step].intercept[opening] + planes[step].slope[opening] @ [*stores, *lags] <= value + 1e-7


def test_a_free_state_trains_with_a_warning_of_what_its_bound_assumes():
    model = Model(maximise=True, discount=0.6)
    stage = model.stage()
    inflow = stage.state("inflow", initial=10, lower=-np.inf)
    stage.constraint("lag", inflow.outgoing == 0.5 * inflow.incoming + stage.random([2, 8]))
    stage.constraint("sale", stage.variable("sold", cost=2) <= inflow.outgoing)
    model.cycle()
    with pytest.warns(UserWarning, match="'inflow' cannot run away"):
        assert_meets(train(model.build(), iterations=3, solver="highs"), 2 * 10 / (1 - 0.6))


def test_a_cycle_with_no_finite_value_is_refused_with_its_cause():
    with pytest.raises(InputError, match="'inflow', and the exogenous states grow faster than the discount"):
        train(seller(lag=2.0), iterations=1, solver="highs")
    model = Model(maximise=True, discount=0.9)
    stage = model.stage()
    wealth = stage.state("wealth", initial=1)
    stage.constraint("growth", wealth.outgoing + stage.variable("spent", cost=1) == 1.2 * wealth.incoming)
    model.cycle()
    with pytest.raises(InputError, match="as 'wealth', 'spent' grow"):
        train(model.build(), iterations=1, solver="highs")


def lattice(discounts, costs, transition):
    model = Model()
    stage = model.stage(nodes=["a", "b"], transition=[1, 0], discount=discounts)
    stage.state("stock", upper=0)
    stage.variable("paid", lower=1, upper=1, cost=stage.by_node(costs))
    model.cycle(transition=transition)
    return model.build()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("discounts", "costs", "transition"),
    [
        ([1, 0.3], [1, 4], [[0.4, 0.6], [0.5, 0.5]]),  # one discounted node
        ([1, 0], [-2, 3], [[0.6, 0.4], [0, 1]]),  # an exit, and revenue until then
    ],
)
def test_a_lattice_cycle_needs_only_a_spectral_radius_below_one(discounts, costs, transition):
    value = np.linalg.solve(np.eye(2) - np.array(discounts)[:, None] * transition, costs)[0]
    training = train(lattice(discounts, costs, transition), iterations=40, solver="highs")
    assert_meets(training, value)
    estimate = simulate(training, 300, solver="highs").estimate
    assert estimate.low < value < estimate.high


def test_a_node_that_is_never_discounted_is_named():
    with pytest.raises(InputError, match="no discount from node 'b'"):
        lattice([0.5, 1], [1, 1], [[0.5, 0.5], [0, 1]])


def test_the_quantile_state_of_a_cycle_with_revenue():
    model = Model(maximise=True, discount=0.5)
    stage = model.stage()
    stage.state("stock", upper=1)
    stage.constraint("sale", stage.variable("sold", cost=1) <= stage.random([2, 6]))
    model.cycle()
    problem = sddp.quantile_state(model.build(), AVaR(0.5, 0.5))
    assert_meets(train(problem, iterations=60, solver="highs"), 3 / (1 - 0.5), tolerance=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
def test_the_upper_bound_of_a_cycle_includes_its_tail(sign):
    model = Model(discount=0.5, maximise=sign < 0)
    stage = model.stage()
    stock = stage.state("stock", upper=10)
    stage.constraint("use", stock.outgoing == stock.incoming + stage.variable("buy", cost=sign) - stage.random([1, 3]))
    model.cycle()
    found = upper_bound(train(model.build(), iterations=40, solver="highs"), "controlled", 100, solver="highs")
    assert found.is_bound
    assert found.low <= sign * 4 <= found.high
    assert found.mean == pytest.approx(sign * 4, rel=2e-5)


def test_a_penalty_that_need_not_be_paid_leaves_the_floor_alone():
    model = Model()
    for _ in range(2):
        stage = model.stage()
        stage.state("stock", upper=1)
        stage.variable("toll", lower=3, cost=1e-4)
        stage.variable("shortage", cost=1e10, upper=1e9)
    problem = model.build()
    np.testing.assert_allclose(proven_lower_bounds(problem), [6e-4, 3e-4, 0], rtol=1e-12)
    assert proven_lower_bounds(replace(problem, maximise=True))[0] == -np.inf


@pytest.mark.slow
def test_fresh_laps_that_share_their_openings_widen_the_interval():
    """Each lap pays a uniform draw, so the mean total is that of the fresh openings, whose error is known."""
    model = Model(discount=0.6)
    stage = model.stage()
    stage.state("stock", upper=0)
    stage.variable("paid", cost=1, lower=stage.sample(lambda rng, n: rng.random(n), 2))
    model.cycle()
    found = simulate(train(model.build(), iterations=1, solver="highs"), 100, fresh=True, solver="highs").estimate
    variance = (1 / (1 - 0.6) ** 2 + 1 / (1 - 0.6**2)) / 12 / 100
    assert (found.high - found.low) / 2 == pytest.approx(1.98 * variance**0.5, rel=0.2)


@pytest.mark.slow
def test_a_discount_of_a_half_percent_meets_its_closed_form_in_work_that_follows_its_horizon():
    problem, value = cyclic(0.995)
    training = sddp.train(problem, iterations=25)
    assert training.bound == pytest.approx(value, rel=1e-4)
    assert training.lp_solves < 2 * 25 * 3 / (1 - 0.995)  # a path has 200 steps on average, each of three LPs
    cost = sddp.simulate(training, 100).estimate
    assert cost.low < value < cost.high < 1.02 * value
