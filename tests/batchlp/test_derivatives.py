"""Derivatives of solutions and duals, against finite differences of SciPy's and against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.sparse import csr_array

from batchlp import LP, solve
from batchlp.sparse_matrix import as_matrix

pytestmark = pytest.mark.usefixtures("x64")


def random_lps(rng, size=8, rows=4, columns=6):
    """Feasible and bounded, with an equality, a free row, a fixed column, absent limits and uneven units."""
    unit = 10.0 ** rng.integers(-1, 2, columns)
    matrix, inside = rng.normal(size=(size, rows, columns)) / unit, rng.normal(size=(size, columns)) * unit
    activity = np.einsum("brc,bc->br", matrix, inside)
    return LP(
        rng.uniform(0.1, 1, (size, columns)) * [1, -1, 1, -1, 1, 1] / unit,
        matrix,
        activity - [0, 0.5, np.inf, np.inf],
        activity + np.array([0, 0.5, 0.3, np.inf]),
        inside - np.array([0, 1, 1, 1, 1, 1]) * unit,
        inside + np.array([0, 1, 1, 1, 1, np.inf]) * unit,
    )


def by_scipy(lp):
    rows, columns = lp.matrix.shape
    bounds = np.c_[np.r_[lp.lower, lp.row_lower], np.r_[lp.upper, lp.row_upper]]
    found = linprog(np.r_[lp.cost, np.zeros(rows)], None, None, np.c_[lp.matrix, -np.eye(rows)], np.zeros(rows), bounds)
    duals = found.eqlin.marginals
    return np.r_[found.fun, found.x[:columns], duals, lp.cost - duals @ lp.matrix]


def answers(lp):
    found = solve(lp)
    return jnp.concatenate([found.value[..., None], found.x, found.row_dual, found.reduced_cost], axis=-1)


@pytest.mark.slow
def test_both_modes_match_finite_differences_in_every_field():
    @jax.jit
    def both_modes(lps, direction):
        def along(step):
            return answers(jax.tree.map(lambda array, change: array + step * change, lps, direction))

        return jax.jacfwd(along)(0.0), jax.jacrev(along)(0.0)

    for seed in range(4):
        rng = np.random.default_rng(seed)
        lps = random_lps(rng)
        direction = jax.tree.map(lambda array: rng.normal(size=array.shape) * np.where(np.isinf(array), 0, array), lps)  # noqa: B023
        direction.row_upper[:, 0], direction.upper[:, 0] = direction.row_lower[:, 0], direction.lower[:, 0]
        moved = (jax.tree.map(lambda a, d, h=h: a + h * d, lps, direction) for h in (1e-7, -1e-7))
        up, down = (np.array([by_scipy(each.at(index)) for index in range(8)]) for each in moved)
        for derivative in both_modes(lps, direction):
            np.testing.assert_allclose(derivative, (up - down) / 2e-7, rtol=1e-4, atol=1e-4)


def dispatch(demand, cost=(1.0, 4.0), matrix=((1.0, 1.0),)):
    matrix = matrix if hasattr(matrix, "shape") else np.array(matrix)
    return solve(LP(jnp.array(cost), matrix, demand, demand, np.zeros(2), np.full(2, 5.0)))


@pytest.mark.slow
def test_a_degenerate_lp_follows_its_row_and_an_infeasible_one_spoils_only_itself():
    """At a demand of 5 or 10 both plants rest on a bound, and a plant that costs nothing makes the dual zero too."""
    demands = np.array([3.0, 20, 6, 5, 5, 10])
    costs = np.array([[1.0, 4], [1, 4], [1, 4], [1, 4], [0, 4], [0, 0]])

    def value_and_output(scale):
        found = dispatch(scale * demands[:, None], costs)
        return found.value[:3], found.x.sum(axis=1)

    slopes = jax.jit(lambda scale: [mode(value_and_output)(scale) for mode in (jax.jacrev, jax.jacfwd)])(1.0)
    for of_value, of_output in slopes:
        np.testing.assert_allclose(of_value, [3, np.nan, 24])
        np.testing.assert_allclose(of_output, [3, np.nan, 6, 5, 5, 10])


@pytest.mark.slow
def test_a_sparse_matrix_and_second_derivatives():
    """With a demand of 6 the value is 5 + cost·(demand - 5) / efficiency."""
    pattern = as_matrix(csr_array([[1.0, 1.0]]))

    def value(point):
        demand, cost, efficiency = point
        return dispatch(demand[None], (1.0, cost), pattern.with_values(jnp.array([1.0, efficiency]))).value

    point = jnp.array([6.0, 4.0, 0.5])
    expected = jax.hessian(lambda point: point[1] * (point[0] - 5) / point[2])(point)
    np.testing.assert_allclose(jax.jit(jax.hessian(value))(point), expected, atol=1e-9)


def test_the_gradient_of_the_value_seeks_no_basis():
    def program(output):
        return str(jax.make_jaxpr(jax.grad(lambda demand: output(dispatch(demand))))(jnp.array([6.0])))

    assert "triangular_solve" in program(lambda found: found.x[0])
    assert "triangular_solve" not in program(lambda found: found.value)
