"""Measures that users write: in NumPy or SciPy, not coherent, or no risk measure at all."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.special import logsumexp

from jaxsddp import AVaR, Custom, Entropic, InputError, Method, change_of_measure, exact, train, upper_bound
from tests.problems import reservoir

HALF = AVaR(0.5, 0.4)


def avar_weights(costs, chances):
    bounds = np.column_stack([0 * chances, chances / 0.4])
    return 0.5 * chances + 0.5 * linprog(-costs, A_eq=[np.ones(len(costs))], b_eq=[1], bounds=bounds).x


def avar_value(costs, chances):
    return 0.5 * chances @ costs + 0.5 * min(u + chances @ np.maximum(costs - u, 0) / 0.4 for u in costs)


@pytest.mark.slow
@pytest.mark.parametrize(("function", "solver"), [(avar_weights, "highs"), (avar_value, "simplex")])
def test_a_function_outside_jax_trains_to_the_optimum(function, solver):
    bounds = train(reservoir(), risk=Custom(function), iterations=25, solver=solver).bounds
    assert bounds[-1] == pytest.approx(exact(reservoir(), HALF), rel=1e-5)
    assert bounds.max() <= exact(reservoir(), HALF) * (1 + 1e-8)


def test_a_smooth_function_outside_jax_has_its_value():
    risk = Custom(lambda costs, chances: logsumexp(0.7 * costs, b=chances) / 0.7)
    assert risk([1, 5, 2], [0.2, 0.3, 0.5]) == pytest.approx(Entropic(0.7)([1, 5, 2], [0.2, 0.3, 0.5]), rel=1e-8)


def test_padding_is_never_the_worst_opening():
    assert Custom(lambda costs, chances: costs.max())([-3, -1, 0], [0.5, 0.5, 0]) == -1


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda costs, chances: 2 * chances @ costs, "does not rise by c"),
        (lambda costs, chances: chances @ costs + 5 * chances @ (costs - chances @ costs) ** 2, "not monotone"),
        (lambda costs, chances: np.median(np.asarray(costs)), "not convex"),
        (lambda costs, chances: costs.mean(), "probability zero"),
        (lambda costs: costs.max(), "raised TypeError"),
    ],
)
def test_a_function_whose_cuts_would_be_no_bound_is_refused(function, cause):
    with pytest.raises(InputError, match=cause):
        train(reservoir(), risk=function, iterations=1, solver="highs")


@pytest.mark.slow
def test_a_measure_that_is_not_coherent_has_no_weighted_estimate_but_an_inner_bound():
    def capped(costs, chances):  # coherent until the costs lie 3000 apart
        return jnp.maximum(chances @ costs, costs.max() - 3000)

    training = train(reservoir(), risk=Custom(capped), method=Method(cuts="multi"), iterations=20, solver="highs")
    with pytest.raises(InputError, match="no weighted mean"):
        upper_bound(training, "enumerated", solver="highs")
    with pytest.raises(InputError, match="no change of measure"):
        change_of_measure(training)
    assert upper_bound(training, "inner", solver="highs").mean == pytest.approx(training.bound, rel=1e-6)
