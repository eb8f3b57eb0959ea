"""Gradients of the optimal value, against finite differences of the whole-tree LP and against closed forms."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsddp import AVaR, Entropic, Expectation, InputError, Method, Model, OptimalValue, exact, threshold_penalty
from tests.problems import FEATURES, random_problem

VECTORS = "cost", "constant", "discount", "row_lower", "lower", "upper"
KINDS = (*VECTORS, "matrix", "incoming", "probabilities", "initial", "lag", "shift", "weight", "tail")


def moved_by(problem, averse):
    """A `build` whose parameters each move one kind of the problem's data, in a random direction."""

    def build(steps):
        rng = np.random.default_rng(0)

        def moved(array, kind):
            return array * (1 + steps[kind] * rng.uniform(-1, 1, np.shape(array)))

        def stage_moved(stage):
            changes = {kind: moved(getattr(stage, kind), kind) for kind in (*VECTORS, "matrix", "incoming")}
            changes["row_upper"] = np.where(stage.row_lower == stage.row_upper, changes["row_lower"], stage.row_upper)
            chances = moved(stage.probabilities, "probabilities")
            process = stage.exogenous and replace(
                stage.exogenous,
                matrix=moved(stage.exogenous.matrix, "lag"),
                shift=moved(stage.exogenous.shift, "shift"),
            )
            return replace(stage, **changes, probabilities=chances / chances.sum(1, keepdims=True), exogenous=process)

        initial = {name: moved(getattr(problem, name), "initial") for name in ("initial", "exogenous_initial")}
        risk = AVaR(0.5 + steps["weight"], 0.3 + steps["tail"]) if averse else Expectation()
        return replace(problem, stages=tuple(map(stage_moved, problem.stages)), **initial), risk

    return build


def finite_differences(build, parameters, step=1e-5):
    def at(name, move):
        return exact(*build(parameters | {name: parameters[name] + move}))

    return {name: (at(name, step) - at(name, -step)) / (2 * step) for name in parameters}


@pytest.mark.slow
@pytest.mark.parametrize("averse", [False, True])
def test_every_kind_of_gradient_matches_finite_differences_of_the_whole_tree(averse):
    """No two openings tie, since the value has a kink where they do."""
    problem = random_problem(tuple(set(FEATURES) - {"unequal", "first"}), 2, openings=2)
    build, steps = moved_by(problem, averse), dict.fromkeys(KINDS, 0.0)
    found = OptimalValue(build, iterations=14, method=Method(forward_paths=24), solver="highs").gradient(steps)
    assert found.is_exact and found.gap < 1e-7
    assert found.value == pytest.approx(exact(*build(steps)), rel=1e-7)
    assert found.gradient == pytest.approx(finite_differences(build, steps), rel=1e-5, abs=1e-5)
    assert not any(found.error.values())


def reservoir(capacity=70.0, price=50.0, dry=3.0, stages=4, chances=None, cycle=False):
    model = Model(discount=0.3 if cycle else 1.0)
    for number in range(stages):
        stage = model.stage()
        volume = stage.state("volume", upper=capacity)
        hydro, thermal = stage.variable("hydro"), stage.variable("thermal", cost=price + 3 * number)
        inflow = stage.random([dry, 61, 128], chances)
        stage.constraint("water", volume.outgoing + hydro <= volume.incoming + inflow)
        stage.constraint("demand", hydro + thermal == 55)
    if cycle:
        model.cycle()
    return model.build()


def averse_reservoir(parameters):
    return reservoir(**parameters), AVaR(0.4, 0.4)


PARAMETERS = {"capacity": 70.0, "price": 50.0, "dry": 3.0}


@pytest.mark.slow
def test_a_sampled_gradient_lies_within_its_error_and_is_what_jit_gives():
    value = OptimalValue(averse_reservoir, scenarios=60, iterations=12, solver="highs")
    found = value.gradient(PARAMETERS)
    assert not found.is_exact
    for name, slope in finite_differences(averse_reservoir, PARAMETERS).items():
        assert abs(found.gradient[name] - slope) <= 3 * found.error[name] + 1e-5
        assert found.error[name] < 0.25 * abs(slope)
    cost, gradient = jax.jit(jax.value_and_grad(value))(PARAMETERS)
    assert (cost, gradient) == (pytest.approx(found.value), pytest.approx(found.gradient))


@pytest.mark.slow
def test_a_call_starts_from_the_last_cuts_only_where_they_hold():
    def build(parameters):
        return replace(reservoir(parameters[1], stages=3), initial=parameters[:1])

    value = OptimalValue(build, iterations=6, solver="highs")
    value(np.array([10.0, 70.0]))
    same_future = value.gradient(np.array([11.0, 70.0]))
    assert same_future.training.bounds[0] == pytest.approx(exact(build(np.array([11.0, 70.0]))))
    assert value(np.array([11.0, 200.0])) == pytest.approx(exact(build(np.array([11.0, 200.0]))))


@pytest.mark.slow
def test_a_cycle_a_penalty_and_a_curved_measure():
    """With no storage, each stage buys 55 - dry in one opening of three, for ever or once."""
    cyclic = OptimalValue(lambda price: reservoir(0, price, stages=1, cycle=True), iterations=6, solver="highs")
    found = cyclic.gradient(50.0)
    assert abs(found.gradient - 52 / 3 / 0.7) < 3 * found.error < 8

    penalised = OptimalValue(
        lambda limit: threshold_penalty(reservoir(0, stages=1), limit, 2), iterations=1, solver="highs"
    )
    assert jax.grad(penalised)(1000.0) == pytest.approx(-2 / 3)

    def entropic(aversion, price):
        return jnp.log((2 + jnp.exp(aversion * price * 52)) / 3) / aversion

    curved = OptimalValue(
        lambda pair: (reservoir(0, pair[1], stages=1), Entropic(pair[0])), iterations=1, solver="highs"
    )
    with jax.enable_x64(True):
        np.testing.assert_allclose(jax.grad(curved)((1e-4, 50.0)), jax.grad(entropic, (0, 1))(1e-4, 50.0), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "given", "message"),
    [
        (lambda dry: reservoir(dry=np.random.default_rng().random(), stages=1), 1.0, "two different problems"),
        (lambda count: reservoir(stages=1 + int(count != 1)), 1.0, "other variables, rows, states or openings"),
        (lambda chance: reservoir(stages=1, chances=[chance, 0.5, 0.5 - chance]), 0.0, "probability that is zero"),
        (lambda named: reservoir(named["size"], stages=1), {"size": "large"}, "a parameter must be given in numbers"),
    ],
)
def test_a_gradient_that_would_be_wrong_is_refused(build, given, message):
    with pytest.raises(InputError, match=message):
        OptimalValue(build, iterations=1, solver="highs").gradient(given)
