from dataclasses import replace
from functools import cache

import jax
import numpy as np
import pytest

from batchlp.lp import Status
from batchlp.pdhg import PDHG
from tests.backend.test_gpu_path import loops
from tests.batchlp.batches import bound_elsewhere, reference, stage_batch, wild_batch

pytestmark = pytest.mark.usefixtures("x64")

ALONE = PDHG(1e-9, max_iterations=20_000, crossover=False, loosest=0.1)
SINGLE = replace(ALONE, precision=32)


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


@pytest.mark.slow
@pytest.mark.parametrize("tolerance", [1e-2, 1e-4, 1e-6, 1e-9])
@pytest.mark.parametrize("solver", [ALONE, SINGLE], ids=["float64", "float32"])
def test_a_cut_is_valid_everywhere_and_tight_to_the_tolerance(solver, tolerance):
    """The tightest is far below float32's own resolution."""
    for seed in range(3):
        batch = stage_batch(seed)
        solution, _ = solve(solver, batch, solver.loosened(solver.cold(batch), tolerance))
        value = reference(batch)[1]
        assert (solution.status == Status.OPTIMAL).all()
        assert (solution.bound <= value + 1e-9).all()
        assert (value - solution.bound <= 20 * tolerance * (1 + np.abs(value))).all()
        for other in (moved(batch, shake) for shake in range(3)):
            assert (bound_elsewhere(batch, solution, other) <= reference(other)[1] + 1e-9).all()


def test_a_warm_start_and_a_loose_tolerance_save_iterations_and_padding_is_not_solved():
    batch = stage_batch(4)._replace(used=np.asarray(1))
    cold, start = solve(ALONE, batch)
    warm, _ = solve(ALONE, batch, start)
    loose, _ = solve(ALONE, batch, ALONE.loosened(ALONE.cold(batch), 1e-2))
    assert max(warm.steps[0], loose.steps[0]) < cold.steps[0]
    assert not any(array[1:].any() for array in warm)


@pytest.mark.slow
def test_sparse_products_in_float32_with_data_that_differ_by_lp():
    batch = stage_batch(3, varying=True)
    solution, _ = solve(PDHG(nonzeros=14, lanes=4, precision=32, crossover=False), batch)
    assert (solution.status == Status.OPTIMAL).all()
    np.testing.assert_allclose(solution.bound, reference(batch)[1], rtol=2e-5, atol=2e-5)


@pytest.mark.slow
def test_any_lp_gets_its_status_on_the_device_and_most_optima_are_pdhgs_own():
    solver, own, solvable = PDHG(), 0, 0
    for seed in range(20):
        batch = wild_batch(seed)
        solution, _ = solve(solver, batch)
        status, value = reference(batch)
        np.testing.assert_array_equal(solution.status, status)
        np.testing.assert_allclose(solution.value, value, rtol=1e-4, atol=1e-4)
        assert (solution.bound <= value + 1e-9).all()
        assert (solution.steps[status != Status.OPTIMAL] > solver.crossover_after).all()
        own += np.sum(solution.steps <= solver.crossover_after)
        solvable += np.sum(status == Status.OPTIMAL)
    assert own >= 0.95 * solvable > 0


@pytest.mark.slow
def test_the_simplex_needs_few_pivots_from_pdhgs_point_in_each_lane():
    solver, batch = PDHG(1e-14, lanes=32, max_iterations=200), stage_batch(5, size=48)._replace(used=np.asarray(45))
    solution, _ = solve(solver, batch)
    np.testing.assert_allclose(solution.bound[:45], reference(batch)[1][:45], rtol=1e-9, atol=1e-9)
    pivots = (solution.steps - solver.crossover_after)[solution.steps > solver.crossover_after]
    assert len(pivots) > 10 and pivots.mean() < 3  # from cold, each of three equalities takes one
    assert not solution.steps[45:].any()


@pytest.mark.slow
def test_lanes_copy_neither_the_matrix_nor_the_cuts_and_float32_products_are_not_rounded():
    batch, solver = stage_batch(0, size=64, cuts=2**16), PDHG(lanes=64, precision=32, crossover=False)
    tall = batch.lp._replace(matrix=np.pad(batch.lp.matrix, ((0, 396), (0, 989))))
    columns = {name: np.pad(getattr(tall, name), (0, 989)) for name in ("cost", "lower", "upper")}
    rows = {name: np.pad(getattr(tall, name), ((0, 0), (0, 396))) for name in ("row_lower", "row_upper")}
    batch = batch._replace(lp=tall._replace(**columns, **rows))
    lowered = jax.jit(solver.solve).lower(batch, solver.cold(batch))
    one_copy_each = 64 * min(batch.lp.matrix.nbytes // 2, batch.cuts.blocks.nbytes // 2)
    heights = 64 * 2**16 * 8  # lanes price their whole pool at once, and a CPU stores each cut's height
    assert lowered.compile().memory_analysis().temp_size_in_bytes < heights + one_copy_each / 4
    products = [line for line in lowered.as_text().splitlines() if "dot_general" in line and "xf32>" in line]
    assert products and all("HIGHEST" in line for line in products)


def test_lanes_have_few_loops_of_open_length():
    """Over turns, repairs and crossovers, and the simplex's three."""
    batch, solver = stage_batch(0, size=32), PDHG(lanes=32)
    assert loops(jax.make_jaxpr(solver.solve)(batch, solver.cold(batch)).jaxpr) == 6


@pytest.mark.parametrize("options", [{"precision": 16}, {"max_iterations": 0}, {"loosest": np.nan}])
def test_bad_options_are_refused(options):
    with pytest.raises(ValueError, match="PDHG"):
        PDHG(**options)
