"""Prices and beliefs as states, against a recursion over the whole tree that is written here."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog

import jaxsddp
from jaxsddp import InputError, Model, exact, simulate, train

CAPACITY, MOST = 6.0, 4.0


def optimum(branches, depth, start, discount):
    """The least cost of a store that is filled by an inflow, and from which up to `MOST` is released.

    `branches(known)` lists what can follow a vertex: its chance, what is known then, the inflow, the cost of each unit
    released, and a constant cost.
    """
    cost, rows, sides, constant = [0.0], [{0: 1.0}], [3.0], 0.0

    def grow(store, known, weight, left):
        nonlocal constant
        for chance, after, inflow, price, fixed in branches(known, depth - left) if left else ():
            kept = len(cost)
            cost.extend([0.0, weight * chance * price])
            rows.append({kept: 1.0, kept + 1: 1.0, store: -1.0})
            sides.append(inflow)
            constant += weight * chance * fixed
            grow(kept, after, weight * chance * discount, left - 1)

    grow(0, start, 1.0, depth)
    matrix = np.zeros((len(rows), len(cost)))
    for line, row in zip(matrix, rows, strict=True):
        line[list(row)] = list(row.values())
    return constant + linprog(cost, matrix, sides, bounds=[(0, 3)] + [(0, CAPACITY), (0, MOST)] * (len(rows) - 1)).fun


def store(stage, inflow):
    volume, released = stage.state("volume", initial=3, upper=CAPACITY), stage.variable("released")
    stage.constraint("turbine", released <= MOST)
    stage.constraint("water", volume.outgoing + released <= volume.incoming + inflow)
    return released


class Market:
    """Two prices that feed each other and may turn negative. One unit is owed at the first, whatever is sold."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.lag, self.shift = rng.uniform(-0.3, 0.7, (2, 2)), rng.normal(8, 12, (2, 2))
        self.scale, self.inflow, self.share = rng.uniform(0.6, 1.3, (2, 2)), rng.uniform(0, 4, 2), rng.uniform(0, 1, 2)

    def problem(self, stages=4, discount=0.9, cycle=False):
        model = Model(maximise=True, discount=discount)
        for _ in range(stages):
            stage = model.stage()
            inflow = stage.random(self.inflow, [0.3, 0.7])
            noise = {"scale": stage.random(self.scale), "shift": stage.random(self.shift)}
            price = stage.exogenous("price", 2, initial=[20, 10], lag=self.lag, **noise)
            sold = store(stage, inflow)
            stage.objective(price[0] * (sold - 1) + sold * (stage.random(self.share) * price[1] - 2))
        if cycle:
            model.cycle()
        return model.build()

    def optimum(self, stages=4, discount=0.9):
        def branches(before, _):
            for opening, chance in enumerate([0.3, 0.7]):
                price = self.scale[opening] * (self.lag @ before) + self.shift[opening]
                yield chance, price, self.inflow[opening], 2 - price[0] - self.share[opening] * price[1], price[0]

        return -optimum(branches, stages, np.array([20.0, 10]), discount)


class Climate:
    """Three regimes that show only in how often the inflow is high. Each unit that is not released costs more later."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.first, self.chain = rng.dirichlet([3] * 3), 0.85 * np.eye(3) + 0.15 * rng.dirichlet([1] * 3, 3)
        self.high, self.cost = np.array([0.1, 0.5, 0.9]), np.sort(rng.uniform(2, 12, 12))

    def problem(self, stages=4, discount=0.9, cycle=False, hidden=True):
        model = Model(discount=discount, hidden=hidden)
        for number in range(stages):
            stage = model.stage(nodes=["dry", "usual", "wet"], transition=self.chain if number else self.first)
            released = store(stage, stage.random([0.5, 6.5], np.c_[1 - self.high, self.high]))
            stage.objective(self.cost[0 if cycle else 3 * number] * (MOST - released))
        if cycle:
            model.cycle(transition=self.chain)
        return model.build()

    def optimum(self, stages=4, discount=0.9, cycle=False):
        def branches(prior, number):
            cost = self.cost[0 if cycle else 3 * number]
            for inflow, likelihood in (0.5, 1 - self.high), (6.5, self.high):
                chance = prior @ likelihood
                yield chance, (prior * likelihood / chance) @ self.chain, inflow, -cost, cost * MOST

        return optimum(branches, stages, self.first, discount)


@pytest.mark.parametrize("kind", [Market, Climate])
def test_the_whole_tree_meets_the_recursion(kind):
    for seed in range(4):
        assert exact(kind(seed).problem()) == pytest.approx(kind(seed).optimum(), rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Market, Climate])
def test_bound_and_policy_meet_the_recursion_and_the_bound_never_passes_it(kind, tmp_path):
    for seed in range(2):
        problem, wanted = kind(seed).problem(), kind(seed).optimum()
        training = train(problem, iterations=12, method=jaxsddp.Method(forward_paths=8), solver="highs")
        assert (problem.sign * (training.bounds - wanted) <= 1e-9 * abs(wanted)).all()
        assert training.bound == pytest.approx(wanted, rel=1e-7)

    jaxsddp.save_run(training, tmp_path / "run")
    policy = jaxsddp.open_run(tmp_path / "run").policy
    paths = simulate(policy, openings=list(itertools.product((0, 1), repeat=4)), solver="highs")
    assert paths.probability @ paths.total == pytest.approx(wanted, rel=1e-7)
    with pytest.raises(InputError, match="no cost-to-go"):
        policy.cost_to_go(1)
    if problem.hidden:
        with pytest.raises(InputError, match=r"must give belief\[dry\], belief\[usual\], belief\[wet\]"):
            jaxsddp.decide(policy, 1)
    else:
        with pytest.raises(InputError, match="do not hold"):
            train(replace(problem, stages=tuple(map(dearer, problem.stages))), start=policy, iterations=1)


def dearer(stage):
    return replace(stage, price_cost=stage.price_cost.with_values(2 * stage.price_cost.values))


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "more"), [(Market, {}), (Climate, {"cycle": True})])
def test_a_cycle_nears_a_long_line_from_the_right_side(kind, more):
    """After eight stages, a discount of 0.25 leaves 2e-5 of the value."""
    problem, wanted = kind(0).problem(1, 0.25, cycle=True), kind(0).optimum(8, 0.25, **more)
    training = train(problem, iterations=40, method=jaxsddp.Method(forward_paths=2), solver="highs")
    assert -1e-4 < problem.sign * (wanted - training.bound) / abs(wanted) < 0.02


def priced(objective, bound=5, lag=0.5, cycle=False):
    model = Model(discount=0.9)
    stage = model.stage()
    price = stage.exogenous("price", 2, initial=1, lag=[[lag, 1], [0, 0.5]], shift=stage.random([[1, 1], [2, 2]]))
    stage.objective(objective(stage, price, stage.variable("bought", upper=bound)))
    if cycle:
        model.cycle()
    return model.build()


def in_a_row(stage, price, bought):
    stage.constraint("limit", bought >= price[1])  # which moves the first price
    return price[0] * bought


def plain_product(stage, price, bought):
    return price[0] * bought


def hidden_costs():
    model = Model(hidden=True)
    stage = model.stage(nodes=2, transition=[0.5, 0.5])
    stage.variable("bought", cost=stage.by_node([1, 2]))
    return model.build()


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: priced(in_a_row), r"price\[1\] moves both a product in the objective and row `limit`"),
        (lambda: priced(lambda stage, price, bought: stage.maximum(price[0] * bought, 0)), "only in the objective"),
        (lambda: priced(lambda stage, price, bought: price[0] * price[1]), "product of two expressions"),
        (lambda: priced(lambda stage, price, bought: price[0] * abs(bought)), "not convex"),
        (lambda: priced(lambda stage, price, _: price[0] * stage.variable("on", binary=True)), "integers"),
        (lambda: train(priced(plain_product, bound=None), iterations=1), "`bought`, which has no bound"),
        (lambda: train(priced(plain_product, lag=1.2, cycle=True), iterations=1), "grow faster"),
        (lambda: train(priced(plain_product), risk=jaxsddp.AVaR()), "must be the expectation"),
        (lambda: train(Climate(0).problem(), method=jaxsddp.Method(cuts="multi")), "single: .* hidden nodes"),
        (lambda: exact(Climate(0).problem(), jaxsddp.AVaR()), "must be the expectation"),
        (lambda: exact(replace(priced(plain_product), concave_states=())), "concave_states"),
        (lambda: jaxsddp.write_stochoptformat(priced(plain_product), "unwritten.sof.json"), "cannot express"),
        (hidden_costs, "data that differ by node"),
    ],
)
def test_what_saddle_cuts_do_not_hold_for_is_refused(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt()
