"""A policy as JAX functions, against `decide`, `simulate` and finite differences of HiGHS's decisions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsddp import InputError, Method, as_function, decide, simulate, train
from tests.problems import random_problem, reservoir

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def policy():
    """With every feature: a lattice, exogenous states, random coefficients, feasibility cuts and a maximum."""
    return train(random_problem("everything", 2), iterations=25, solver="highs").policy


def test_decisions_under_two_vmaps_equal_those_of_decide_and_have_its_derivatives(policy, x64):
    function, rng = as_function(policy), np.random.default_rng(0)
    states, direction = rng.uniform([5, 5, 1, 1], [9, 9, 3, 3], (3, 4)), rng.normal(size=4)

    def at(state, opening):
        action = function.decide(1, state, opening)
        return jnp.concatenate([action["store"], action["shortage"][None], action.cost[None], action.outgoing[2:]])

    def by_highs(state):
        found = decide(policy, 1, state, node=0, solver="highs")
        return np.c_[found["store[0]"], found["store[1]"], found["shortage"], found.cost, found.outgoing[:, 2:]]

    def with_jacobian(state, opening):
        return at(state, opening), jax.jacrev(at)(state, opening)

    values, jacobians = jax.jit(jax.vmap(jax.vmap(with_jacobian, (None, 0)), (0, None)))(states, np.arange(8))
    for state, value, jacobian in zip(states, values, jacobians, strict=True):
        np.testing.assert_allclose(value, by_highs(state), atol=1e-7)
        slope = (by_highs(state + 1e-5 * direction) - by_highs(state - 1e-5 * direction)) / 2e-5
        np.testing.assert_allclose(jacobian @ direction, slope, atol=1e-5)


def test_a_scan_over_the_stages_is_a_simulation(policy, x64):
    def follow(function, key):
        def advance(entering, step):
            (state, node), (stage, key) = entering, step
            opening = function.draw(key, stage, node)
            action = function.decide(stage, state, opening)
            return (action.outgoing, action.node), (opening, action)

        return jax.lax.scan(advance, (function.initial, 0), (jnp.arange(4), jax.random.split(key, 4)))[1]

    keys = jax.random.split(jax.random.key(0), 40)
    openings, actions = jax.jit(jax.vmap(follow, (None, 0)))(as_function(policy), keys)
    paths = simulate(policy, openings=openings[:, :3], solver="highs")
    assert (paths.probability > 0).all() and len(np.unique(openings, axis=0)) > 20
    np.testing.assert_allclose(actions.cost[:, :3], paths.costs, atol=1e-7)
    np.testing.assert_allclose(actions.outgoing[:, :3], paths.states, atol=1e-7)
    np.testing.assert_allclose(actions.discount[:, 0], paths.discounts[:, 1])
    assert not actions.feasible[:, 3].any() and np.isnan(actions.values[:, 3]).all()  # there is no fourth stage


def test_the_cost_to_go_and_its_gradient_are_those_of_the_cuts(policy, x64):
    function, states = as_function(policy), np.random.default_rng(0).uniform(1, 9, (20, 4))
    values, slopes = jax.vmap(jax.value_and_grad(function.cost_to_go, 1), (None, 0, None))(1, states, 1)
    np.testing.assert_allclose(values, policy.cost_to_go(1, states, 1))
    np.testing.assert_allclose(slopes, policy.water_values(1, states, 1))  # a maximum's slope is a gain
    assert np.isnan([function.cost_to_go(stage, states[0], node) for stage, node in [(3, 0), (-1, 0), (1, 2)]]).all()


def test_what_cannot_be_traced_is_refused(policy):
    function = as_function(policy)
    with pytest.raises(InputError, match="float64"):
        jax.jit(function.cost_to_go)(0, np.ones(4))
    with pytest.raises(InputError, match=r"shape \(4,\), not \(2, 4\)"):
        function.decide(0, np.ones((2, 4)))
    with pytest.raises(InputError, match="one integer"):
        function.decide(0.5, np.ones(4))
    with pytest.raises(InputError, match="JAX solver"):
        as_function(policy, solver="highs")
    with pytest.raises(InputError, match="multicut"):
        as_function(train(reservoir(), iterations=1, method=Method(cuts="multi"), solver="highs"))
