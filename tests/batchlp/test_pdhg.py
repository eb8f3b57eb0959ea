from functools import cache

import jax
import numpy as np
import pytest

from batchlp.fallback import settle
from batchlp.lp import Status
from batchlp.pdhg import PDHG
from tests.batchlp.batches import bound_elsewhere, reference, stage_batch, wild_batch

pytestmark = pytest.mark.usefixtures("x64")


@cache
def compiled(solver):
    return jax.jit(solver.solve)


def solve(solver, batch, start=None):
    return jax.device_get(compiled(solver)(batch, start or solver.cold(batch)))


def moved(batch, seed):
    """The same LPs at other states, near and far."""
    rng = np.random.default_rng(seed)
    factor = np.c_[rng.lognormal(0, 10.0 ** -(seed % 3), (batch.size, 3)), np.ones(batch.size)]
    lp = batch.lp._replace(row_lower=batch.lp.row_lower * factor, row_upper=batch.lp.row_upper * factor)
    return batch._replace(lp=lp, parameters=batch.parameters * factor[:, 2:])


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4, 1e-6])
def test_a_cut_is_valid_everywhere_and_tight_to_the_tolerance(tolerance):
    for seed in range(3):
        batch = stage_batch(seed)
        solution, _ = solve(PDHG(tolerance), batch)
        value = reference(batch)[1]
        assert (solution.status == Status.OPTIMAL).all()
        assert (solution.bound <= value + 1e-9).all()
        assert (value - solution.bound <= 20 * tolerance * (1 + np.abs(value))).all()
        for other in (moved(batch, shake) for shake in range(3)):
            assert (bound_elsewhere(batch, solution, other) <= reference(other)[1] + 1e-9).all()


def test_sparse_products_with_data_that_differ_by_lp():
    batch = stage_batch(3, varying=True)
    solution, _ = solve(PDHG(nonzeros=14), batch)
    assert (solution.status == Status.OPTIMAL).all()
    np.testing.assert_allclose(solution.bound, reference(batch)[1], rtol=2e-5, atol=2e-5)


def test_a_warm_start_saves_iterations_and_padding_is_not_solved():
    batch = stage_batch(4)._replace(used=np.asarray(1))
    cold, start = solve(PDHG(), batch)
    warm, _ = solve(PDHG(), batch, start)
    assert warm.steps[0] < cold.steps[0] / 2
    assert not any(array[1:].any() for array in warm)


def test_an_lp_with_no_optimum_fails_and_is_settled_by_highs():
    solved = solvable = 0
    for seed in range(8):
        batch = wild_batch(seed)
        solution, _ = solve(PDHG(max_iterations=2000), batch)
        status, value = reference(batch)
        assert (solution.status[status != Status.OPTIMAL] == Status.FAILED).all()
        solved += np.sum(solution.status == Status.OPTIMAL)
        solvable += np.sum(status == Status.OPTIMAL)
        settled, _ = settle(batch, solution)
        np.testing.assert_array_equal(settled.status, status)
        np.testing.assert_allclose(settled.value, value, rtol=1e-4, atol=1e-4)
    assert solved >= 0.95 * solvable > 0
