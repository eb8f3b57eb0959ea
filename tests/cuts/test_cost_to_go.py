import jax
import numpy as np
import pytest

from batchlp import CutPools
from jaxsddp import Expectation
from jaxsddp.cuts.cost_to_go import CostToGo, NestedRisk


@pytest.mark.usefixtures("x64")
def test_stored_weights_are_those_of_the_highest_cuts_in_any_block():
    rng = np.random.default_rng(0)
    touching = rng.permutation(np.r_[np.linspace(-1, 1, 299), 1.0])  # tangents of x², the last one twice
    cuts = np.column_stack([2 * touching, -np.ones(300), -(touching**2)])
    weights = np.zeros((2, 512, 4))
    weights[0, :300] = rng.dirichlet(np.ones(4), 300)
    even = NestedRisk(Expectation(), np.full((2, 1, 4), 0.25), np.array(1.0))
    cost_to_go = CostToGo(CutPools.of([cuts, cuts[:0]], 512), None, weights, even, np.zeros(2), np.array([True, False]))
    odds = jax.jit(lambda cost_to_go, x, pool: cost_to_go.risk_weights(jax.numpy.array([x, 0.0, 1.0]), pool, 1))
    for x in (*touching[[0, 130, 299]], 1.0):
        np.testing.assert_allclose(odds(cost_to_go, x, 0), weights[0, :300][touching == x].mean(axis=0))
    np.testing.assert_array_equal(odds(cost_to_go, 0.5, 1), 0.25)
