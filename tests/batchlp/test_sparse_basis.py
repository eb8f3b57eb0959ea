import jax
import numpy as np
import pytest
from jax.experimental.sparse import BCOO, BCSR
from scipy import sparse
from scipy.optimize import linprog

from batchlp import LP, Highs, Simplex, Status, solve
from experiments.random_lps import KINDS, compare
from tests.batchlp.batches import bound_elsewhere, reference, stage_batch, wild_batch
from tests.batchlp.test_simplex import solved

SPARSE = Simplex(basis="sparse")


@pytest.mark.slow
def test_every_kind_of_lp_agrees_with_highs_without_fallback():
    for kind in KINDS[:-1]:
        for seed in range(3):
            tally = compare(kind, seed, (14, 10), SPARSE)
            assert tally["wrong"] == tally["fallback"] == 0 < tally["optimal"]


@pytest.mark.slow
def test_with_cuts_it_is_optimal_and_its_duals_bound_other_lps(x64):
    for seed in range(5):
        batch, other = stage_batch(seed, cuts=128), stage_batch(seed + 9)
        solution, _ = solved(batch, SPARSE)
        np.testing.assert_allclose([solution.value, solution.bound], [reference(batch)[1]] * 2, rtol=1e-9)
        lp = batch.lp._replace(row_lower=other.lp.row_lower, row_upper=other.lp.row_upper)
        moved = batch._replace(lp=lp, parameters=other.parameters)
        assert (bound_elsewhere(batch, solution, moved) <= reference(moved)[1] + 1e-9).all()


@pytest.mark.slow
def test_infeasible_and_unbounded_lps_are_proved(x64):
    for seed in range(12):
        batch = wild_batch(seed)
        (solution, _), (statuses, values) = solved(batch, SPARSE), reference(batch)
        np.testing.assert_array_equal(solution.status, statuses)
        np.testing.assert_allclose(solution.value, values, atol=1e-8)
        assert (solution.bound[statuses == Status.INFEASIBLE] > 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("form", [sparse.csc_array, sparse.coo_matrix, BCOO.from_scipy_sparse, BCSR.from_scipy_sparse])
@pytest.mark.parametrize("solver", [Simplex(), Highs()], ids=["simplex", "highs"])
def test_a_sparse_matrix_of_scipy_or_jax_with_many_idle_rows(form, solver):
    rng, rows, columns = np.random.default_rng(0), 300, 120
    matrix = sparse.random_array((rows, columns), density=0.03, format="csr", rng=rng)
    limits = rng.uniform(0, 1, (4, rows)) + matrix @ np.ones(columns)
    lp = LP(rng.normal(size=columns), None, np.full(rows, -np.inf), limits, np.zeros(columns), np.full(columns, 5.0))
    with jax.enable_x64(True):
        solution = solve(lp._replace(matrix=form(matrix)), solver, fallback=False)
    best = [linprog(lp.cost, matrix, limit, bounds=(0, 5)) for limit in limits]
    np.testing.assert_allclose(solution.value, [each.fun for each in best], rtol=1e-9)
    np.testing.assert_allclose(solution.row_dual, [each.ineqlin.marginals for each in best], atol=1e-7)


@pytest.mark.parametrize("solver", [SPARSE, Simplex()], ids=["sparse", "dense"])
def test_the_next_node_of_a_lattice_starts_hot(x64, solver):
    batch = stage_batch(0, cuts=128)
    batch = batch._replace(
        lp=batch.lp._replace(**{side: np.tile(getattr(batch.lp, side)[0], (12, 1)) for side in LP._fields[2:4]})
    )
    batch = batch._replace(parameters=np.tile(batch.parameters[0], (12, 1)), used=np.asarray(1))
    other_node = batch._replace(pool=1 - batch.pool)
    cold, hot = solved(other_node, solver)[0], solved(other_node, solver, solved(batch, solver)[1])[0]
    assert hot.value[0] == pytest.approx(cold.value[0])
    assert hot.steps[0] < cold.steps[0]


@pytest.mark.slow
def test_an_lp_whose_costs_nearly_all_tie_needs_no_fallback(x64):
    """Assigning 40 jobs at a cost of 0 or 1 each: almost every pivot gains nothing."""
    rng, jobs = np.random.default_rng(0), 40
    ones, each = np.ones((1, jobs)), sparse.eye_array(jobs)
    matrix = sparse.vstack([sparse.kron(ones, each), sparse.kron(each, ones)], format="csr")
    cost, loads = 1.0 * (rng.random(jobs**2) > 0.04), np.tile(rng.integers(1, 4, (6, jobs)), 2).astype(float)
    solution = solve(LP(cost, matrix, loads, loads, np.zeros(jobs**2), np.ones(jobs**2)), SPARSE, fallback=False)
    best = [linprog(cost, A_eq=matrix, b_eq=load, bounds=(0, 1)).fun for load in loads]
    np.testing.assert_allclose([solution.value, solution.bound], [best] * 2, atol=1e-8)
