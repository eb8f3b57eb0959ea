"""Solving LPs given as plain arrays or sparse matrices, in any units."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from batchlp.cuts import CutPools
from batchlp.derivatives import with_derivatives
from batchlp.fallback import settle
from batchlp.lp import LP, Batch, Solution, Solver, Status, traits_of
from batchlp.scaling import equilibrate, unit_of_costs, unit_of_limits
from batchlp.simplex import Simplex
from batchlp.sparse_matrix import SparseMatrix, as_matrix, scaled


def solve(lp: LP, solver: Solver = Simplex(), *, fallback: bool = True) -> Solution:  # noqa: B008
    """Solve one LP, or a batch in order, with scaling.

    This works under `jit`, `vmap` and `grad` where float64 is enabled. The value, the solution and the duals have
    derivatives in every field of `lp`, through the optimal basis.

    Args:
        lp: The LP. Any of its fields may have a leading batch axis.
        solver: The solver. Under a JAX transformation it must be traceable.
        fallback: Whether an answer that the solver cannot verify goes to HiGHS. If not, and always under a JAX
            transformation, its status is `FAILED`.

    Returns:
        The verified answer, which has a batch axis if any field of `lp` has one.
    """
    if not isinstance(lp, LP) or isinstance(solver, type) or not hasattr(solver, "solve"):
        raise ValueError("solve takes an LP and then a solver, as in solve(LP(...), Highs())")
    in_a_jit = jnp.negative(0)
    traced = any(isinstance(array, jax.core.Tracer) for array in jax.tree.leaves((lp, in_a_jit)))
    traceable = traits_of(solver).traceable
    if traced and not (jnp.result_type(float) == np.float64 and traceable):
        raise ValueError("under a JAX transformation, batchlp needs a JAX solver and float64: see jax.enable_x64")
    with jax.enable_x64(True):
        lp = _checked(
            LP(*(as_matrix(field) if field is lp.matrix else jnp.asarray(field, float) for field in lp)), traced
        )
        if traced:
            return _solve_traced(solver, lp)
        scaled_lp, factors = _scaled(lp)
        batch = _batch(scaled_lp)
        solution = _solve_cold(solver, batch) if traceable else solver.solve(batch, solver.cold(batch))[0]
        solution = settle(batch, solution)[0] if fallback else solution
        return _unscaled(lp, _unless_crossed(scaled_lp, solution), factors)


@partial(jax.jit, static_argnums=0)
def _solve_traced(solver: Solver, lp: LP) -> Solution:
    scaled_lp, factors = _scaled(lp)
    solution = _unless_crossed(scaled_lp, _solve_cold(solver, _batch(jax.lax.stop_gradient(scaled_lp))))
    return _unscaled(lp, with_derivatives(scaled_lp, solution), factors)


def _checked(lp: LP, traced: bool) -> LP:
    if lp.matrix.ndim not in (2, 3):
        raise ValueError(f"matrix must have two axes, or three in a batch, not {lp.matrix.ndim}")
    rows, columns = lp.matrix.shape[-2:]
    sizes = {field.shape[0] for field, axis in zip(lp, lp.axes, strict=True) if axis is not None}
    shapes = (columns,), (rows, columns), (rows,), (rows,), (columns,), (columns,)
    for name, field, shape in zip(LP._fields, lp, shapes, strict=True):
        if field.shape not in (shape, (max(sizes, default=0), *shape)) or 0 in sizes or not columns:
            raise ValueError(f"{name} has shape {field.shape}, which does not fit a matrix of {rows} by {columns}")
        values = field.values if isinstance(field, SparseMatrix) else field
        if not traced and (np.isnan(values).any() or (name in ("cost", "matrix") and np.isinf(values).any())):
            raise ValueError(f"{name} holds a NaN or an infinity")
    return lp


@jax.jit
def _scaled(lp: LP) -> tuple[LP, tuple[Array, Array, Array]]:
    """Each LP gets its own scale if the matrices differ; else all share one, so as to share a basis too."""

    def factors_of(lp: LP) -> tuple[Array, Array, Array]:
        lp = jax.lax.stop_gradient(lp)
        row, column = equilibrate(lp.matrix)
        row_lower, row_upper, lower, upper = (
            each.ravel() for each in _times(lp[2:], (row, row, 1 / column, 1 / column))
        )
        unit = unit_of_limits(jnp.append(row_lower, lower), jnp.append(row_upper, upper))
        return row / unit, column * unit, unit_of_costs(_times([lp.cost], [column * unit])[0])

    row, column, cost = factors = factors_of(lp) if lp.axes.matrix is None else jax.vmap(factors_of, (lp.axes,))(lp)
    costs, *limits = _times([lp.cost, *lp[2:]], (column / cost[..., None], row, row, 1 / column, 1 / column))
    return LP(costs, scaled(lp.matrix, row, column), *limits), factors


def _batch(lp: LP) -> Batch:
    size = max((field.shape[0] for field, axis in zip(lp, lp.axes, strict=True) if axis is not None), default=1)
    return Batch(lp, CutPools.none(), jnp.zeros((size, 0)), jnp.zeros(size, int), jnp.asarray(size))


def _times(arrays: Sequence[Array], factors: Sequence[Array]) -> list[Array]:
    return [jnp.multiply(*jnp.broadcast_arrays(*pair)) for pair in zip(arrays, factors, strict=True)]


@partial(jax.jit, static_argnums=0)
def _solve_cold(solver: Solver, batch: Batch) -> Solution:
    return solver.solve(batch, jax.tree.map(jnp.asarray, solver.cold(batch)))[0]


@jax.jit
def _unless_crossed(lp: LP, solution: Solution) -> Solution:
    """An LP in which a lower limit passes its upper limit is infeasible, which no solver checks."""
    crossed = jnp.greater(*jnp.broadcast_arrays(lp.lower, lp.upper)).any(-1)
    crossed = crossed | jnp.greater(*jnp.broadcast_arrays(lp.row_lower, lp.row_upper)).any(-1)
    return solution._replace(
        status=jnp.where(crossed, Status.INFEASIBLE, solution.status), value=jnp.where(crossed, jnp.inf, solution.value)
    )


@jax.jit
def _unscaled(lp: LP, solution: Solution, factors: tuple[Array, Array, Array]) -> Solution:
    row, column, cost = factors
    per_cost = cost[..., None]
    fields = "value", "bound", "x", "row_dual", "reduced_cost"
    converted = _times(
        [getattr(solution, name) for name in fields], (cost, cost, column, row * per_cost, per_cost / column)
    )
    solution = solution._replace(**dict(zip(fields, converted, strict=True)))
    return solution if any(axis is not None for axis in lp.axes) else solution.at(0)
