"""Lattices fitted to paths, and policies simulated on the process behind them."""

import numpy as np
import pytest

from jaxsddp import AVaR, InputError, LatticeModel, decide, exact, fit_lattice, quantile_state, simulate, train


def prices(rng, count):
    """A random walk that is known in its first stage."""
    steps = rng.normal(0, 3, (count, 3))
    steps[:, 0] = 0
    return 30 + steps.cumsum(axis=1)


def seller(lattice):
    """One unit, sold in any stage. A fee of 0 or 1 is paid in each, and keeping the unit costs 1."""
    model = LatticeModel(lattice, maximise=True)
    for _ in lattice.values:
        stage, price = model.observe()
        stock = stage.state("stock", initial=1, cost=-1)
        stage.constraint("stock", stock.outgoing + stage.variable("sold", cost=price) == stock.incoming)
        stage.variable("price", lower=price, upper=price)
        stage.objective(-stage.random([0, 1]))
    return model


def reverting(rng, count):
    shocks = rng.normal(0, 6, (count, 3))
    return 30 + np.column_stack([shocks[:, 0], 0.5 * shocks[:, 0] + shocks[:, 1], 0.5 * shocks[:, 1] + shocks[:, 2]])


@pytest.fixture(scope="module")
def trained():
    model = seller(fit_lattice(reverting, 4, paths=4000))
    return model, train(model.build(), iterations=25, solver="highs")


def test_a_markov_chain_is_recovered():
    chain, levels = np.array([[0.8, 0.2, 0], [0.1, 0.6, 0.3], [0, 0.5, 0.5]]), np.array([0.1, 0.7, 1e6])

    def process(rng, count):
        nodes = [np.ones(count, int)]
        for _ in range(2):
            nodes.append(rng.multinomial(1, chain[nodes[-1]]).argmax(axis=1))
        return levels[np.transpose(nodes)]

    lattice = fit_lattice(process, 5)
    assert [len(values) for values in lattice.values] == [1, 3, 3]
    assert lattice.values[2] == pytest.approx(levels)
    assert lattice.transitions[2] == pytest.approx(chain, abs=0.03)


def test_a_normal_value_gets_the_published_quantiser():
    lattice = fit_lattice(prices, 4)
    assert lattice.values[0].tolist() == [30]
    assert (lattice.values[1] - 30) / 3 == pytest.approx([-1.510, -0.4528, 0.4528, 1.510], abs=0.05)  # Max, 1960
    assert lattice.transitions[1][0] == pytest.approx([0.163, 0.337, 0.337, 0.163], abs=0.02)


def test_vectors_keep_their_means_in_any_units():
    paths = np.random.default_rng(0).lognormal(size=(500, 3, 2)).cumsum(axis=1)
    lattice, scaled = fit_lattice(paths, [2, 6]), fit_lattice((paths * [1e6, 1e-3]).tolist(), [2, 6])
    chances = np.ones(1)
    for stage, (values, transition) in enumerate(zip(lattice.values, lattice.transitions, strict=True)):
        chances = chances @ transition
        assert chances @ values == pytest.approx(paths[:, stage].mean(axis=0))
        assert scaled.values[stage] == pytest.approx(values * [1e6, 1e-3])
    assert [len(values) for values in lattice.values] == [2, 6, 6]
    assert (scaled.nearest(paths * [1e6, 1e-3]) == lattice.nearest(paths)).all()


def stopped(lattice, paths):
    """By backward induction: the lattice's value, and what its rule earns on the paths, before fees."""
    keep = [np.full(len(lattice.values[-1]), -1.0)]
    for values, transition in zip(lattice.values[::-1], lattice.transitions[::-1], strict=True):
        keep.insert(0, transition @ np.maximum(values, keep[0]) - 1)
    earned = np.full(len(paths), -1.0)
    for stage in reversed(range(paths.shape[1])):
        node = np.abs(paths[:, stage, None] - lattice.values[stage]).argmin(axis=1)
        earned = np.where(paths[:, stage] > keep[stage + 1][node], paths[:, stage], earned - 1)
    return keep[0][0] + 1, earned


@pytest.mark.slow
def test_the_policy_sells_at_the_price_of_the_path_by_the_rule_of_the_nearest_node(trained):
    model, training = trained
    lattice, paths = fit_lattice(reverting, 4, paths=4000), reverting(np.random.default_rng(5), 60)
    value, earned = stopped(lattice, paths)
    assert training.bound == pytest.approx(value - 1.5) == exact(model.build())

    given = simulate(training, problem=model.along(paths), record=True, solver="highs")
    assert given["price"] == pytest.approx(paths)
    fees = given["sold"] * paths - given["stock"] - given.costs
    assert set(fees.round(9).ravel()) == {0, 1}
    assert given.total + fees.sum(axis=1) == pytest.approx(earned)
    assert len(set(given["sold"].argmax(axis=1))) == 3

    now = decide(training, 1, [1], problem=model.along([30, 99, 0]), opening=0, node=0, solver="highs")
    assert (now["price"], now["sold"]) == pytest.approx((99, 1))


def test_fresh_scenarios_are_whole_paths_of_the_process(trained):
    drawn = []

    def recorded(rng, count):
        drawn.append(reverting(rng, count))
        return drawn[-1]

    problem = seller(fit_lattice(recorded, 4, paths=4000)).build()
    fresh = simulate(trained[1], 50, problem=problem, fresh=True, steps=2, record=True, solver="highs")
    assert fresh["price"] == pytest.approx(drawn[1][:, :2])
    assert not np.isin(drawn[1], drawn[0]).any()


@pytest.mark.slow
def test_plain_stages_and_a_changed_problem_keep_to_the_paths():
    model = LatticeModel(fit_lattice(reverting, 2, paths=200))
    first = model.stage(nodes=2, transition=[0.5, 0.5])
    first.variable("seen", lower=first.by_node([0, 1]), upper=1, cost=1)
    for _ in range(2):
        stage, price = model.observe()
        stage.variable("seen", lower=price, upper=price, cost=1)
    paths, risk = reverting(np.random.default_rng(1), 20), AVaR(0.5, 0.5)
    training = train(quantile_state(model.build(), risk), iterations=5, solver="highs")
    seen = simulate(training, problem=quantile_state(model.along(paths), risk), record=True, solver="highs")["seen"]
    assert seen[:, -2:] == pytest.approx(paths[:, :2])
    assert set(seen[:, -3]) == {0, 1}


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda *_: fit_lattice([1, 2, 3], 2), "a row for each path"),
        (lambda *_: fit_lattice([[1, 2], [3, np.nan]], 2), "path 2 is nan in stage 2"),
        (lambda *_: fit_lattice([[1, 2], [3]], 2), "must be given in numbers"),
        (lambda *_: fit_lattice(lambda rng, n: prices(rng, n).T, 2), "asked for 20000 paths"),
        (lambda *_: fit_lattice(lambda: 1, 2), r"function of \(rng, n\)"),
        (lambda *_: fit_lattice(prices, 0), "nodes must be from 1 to 1000"),
        (lambda *_: LatticeModel("seller"), "result of `fit_lattice`"),
        (lambda *_: seller(fit_lattice([[1, 2]], 2)).build().resample(None, 3), r"model.along\(paths\)"),
        (lambda model, _: model.observe(), "observed them all"),
        (lambda model, _: model.along([1, 2]), "observes 3 stages, and the paths have only 2"),
        (lambda model, _: model.along(np.ones((3, 40))), r"each path has shape \(40,\)"),
        (lambda _, training: simulate(training, 5, fresh=True, stage=1, node=0), "cannot all begin from one"),
    ],
)
def test_a_mistake_is_named(trained, mistake, cause):
    with pytest.raises(InputError, match=cause):
        mistake(*trained)
