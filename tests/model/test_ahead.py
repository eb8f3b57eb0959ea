"""Decisions taken before the opening is seen, against whole-tree LPs that are written here, and lattices that close."""

import itertools

import numpy as np
import pytest
from scipy.optimize import linprog

from jaxsddp import InputError, LatticeModel, Model, exact, fit_lattice, simulate, train

DEMAND, PRICE = np.array([1.5, 4.2]), np.array([3.0, 1.0])


def shop(stages=3, integer=False, known_first=False, cycle=False):
    """Stock is ordered before the demand and the price are seen, and a shortage costs 9."""
    model = Model(discount=0.5)
    for number in range(stages):
        stage = model.stage()
        demand, price = (each[0] if known_first and not number else stage.random(each) for each in (DEMAND, PRICE))
        stock = stage.state("stock", initial=1, cost=0.4)
        ordered = stage.variable("ordered", upper=6, cost=price, ahead=True, integer=integer)
        short = stage.variable("short", cost=9)
        stage.constraint("balance", stock.outgoing == stock.incoming + ordered + short - demand)
    if cycle:
        model.cycle()
    return model.build()


def by_scipy(stages=3, integer=False, known_first=False):
    """The order of a vertex is a column of its parent."""
    paths = [path for depth in range(stages + 1) for path in itertools.product((0, 1), repeat=depth)]
    stock, short, order = np.arange(3 * len(paths)).reshape(3, -1)
    cost, rows, sides = np.zeros(3 * len(paths)), np.zeros((len(paths), 3 * len(paths))), np.ones(len(paths))
    rows[0, stock[0]] = 1
    for at, path in enumerate(paths[1:], 1):
        parent, weight = paths.index(path[:-1]), 2 * 0.25 ** len(path)
        opening = 0 if known_first and len(path) == 1 else path[-1]
        cost[[stock[at], short[at], order[parent]]] += weight * np.array([0.4, 9, PRICE[opening]])
        rows[at, [stock[at], stock[parent], order[parent], short[at]]] = 1, -1, -1, -1
        sides[at] = -DEMAND[opening]
    is_order = np.arange(len(cost)) >= order[0]
    bounds = np.c_[0 * cost, np.where(is_order, 6, np.inf)]
    return linprog(cost, A_eq=rows, b_eq=sides, bounds=bounds, integrality=is_order * integer).fun


@pytest.mark.parametrize(("integer", "known_first"), list(itertools.product((False, True), repeat=2)))
def test_the_whole_tree_decides_before_it_sees(integer, known_first):
    problem = shop(3, integer, known_first)
    assert len(problem.stages) == 4 - known_first
    assert exact(problem) == pytest.approx(by_scipy(3, integer, known_first))


@pytest.mark.slow
def test_a_cycle_orders_the_same_in_every_opening_also_on_fresh_draws():
    training = train(shop(1, cycle=True), iterations=15, solver="highs")
    assert by_scipy(9) < training.bound < by_scipy(9) + 0.03
    ordered = simulate(training, 20, steps=3, fresh=True, record=True, solver="highs")["ordered"]
    assert np.ptp(ordered[:, 1]) == 0 and np.ptp(ordered[:, 2]) > 0


def weather(rng, count):
    """A price of 1 or 5 that keeps its value four times in five."""
    flips = rng.random((count, 3)) < [0.5, 0.2, 0.2]
    return 1.0 + 4 * (flips.cumsum(axis=1) % 2)


def trader(model, stages):
    for stage, price in stages:
        store = stage.state("store", upper=2)
        bought = stage.variable("bought", cost=price)
        fixed = stage.variable("fixed", upper=1, cost=2.5, ahead=True)
        stage.constraint("balance", store.outgoing == store.incoming + bought + fixed - 1)
    return model


def fitted_trader(lattice, stages=2):
    model = LatticeModel(lattice, discount=0.5)
    return trader(model, (model.observe() for _ in range(stages)))


@pytest.mark.slow
def test_a_fitted_cycle_is_the_chain_behind_its_paths():
    model = fitted_trader(fit_lattice(weather, 2, cycle=0, paths=40_000))
    chain, by_hand = [[0.8, 0.2], [0.2, 0.8]], Model(discount=0.5)
    stages = [by_hand.stage(nodes=2, transition=each) for each in ([0.5, 0.5], chain)]
    trader(by_hand, [(stage, stage.by_node([1, 5])) for stage in stages]).cycle(transition=chain)
    training, expected = (train(each.build(), iterations=12, solver="highs") for each in (model, by_hand))
    np.testing.assert_allclose(training.policy.problem.cycle.probabilities, chain, atol=0.01)
    assert training.bound == pytest.approx(expected.bound, rel=0.01)

    backtest = simulate(training, problem=model.along([[1, 5], [5, 5], [5, 1]]), solver="highs")
    assert backtest.costs.shape == (3, 3) and backtest.feasible.all()
    with pytest.raises(InputError, match="no fresh scenarios"):
        simulate(training, fresh=True)


def test_a_cycle_that_does_not_fit_is_named():
    with pytest.warns(UserWarning, match="another mean or spread than those of stage 1"):
        fit_lattice(lambda rng, count: np.c_[np.ones(count), weather(rng, count)], 2, cycle=0, paths=500)
    with pytest.raises(InputError, match="from 0 to 1"):
        fit_lattice(weather, 2, cycle=2)
    with pytest.raises(InputError, match="observing its 2 stages"):
        fitted_trader(fit_lattice(weather, 2, cycle=1, paths=500), stages=1).build()
