"""Solving LPs given as plain arrays, in any units."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from batchlp.cuts import CutPools
from batchlp.fallback import settle
from batchlp.lp import LP, Batch, Solution, Solver, Status
from batchlp.scaling import equilibrate, unit_of_costs, unit_of_limits
from batchlp.simplex import Simplex


def solve(lp: LP, solver: Solver = Simplex(), *, fallback: bool = True) -> Solution:  # noqa: B008
    """Solve one LP, or a batch in order, with scaling. The answer has a batch axis if any field has one.

    This works under `jit`, `vmap` and `grad` where float64 is enabled; `value` is what has a derivative. What the
    solver cannot verify goes to HiGHS, except under those transformations or without `fallback`: it is then FAILED.
    """
    traced = any(isinstance(array, jax.core.Tracer) for array in (*lp, jnp.negative(0)))  # the last shows a jit
    if traced and not (jnp.result_type(float) == np.float64 and solver.traceable):
        raise ValueError("under a JAX transformation, batchlp needs a JAX solver and float64: see jax.enable_x64")
    with jax.enable_x64(True):
        lp = _checked(LP(*(jnp.asarray(field, float) for field in lp)), traced)
        if traced:
            return _differentiable(solver, lp)
        batch, factors = _scaled(lp)
        solution = _solve_cold(solver, batch) if solver.traceable else solver.solve(batch, solver.cold(batch))[0]
        return _unscaled(lp, settle(batch, solution)[0] if fallback else solution, factors)


def _checked(lp: LP, traced: bool) -> LP:
    if lp.matrix.ndim not in (2, 3):
        raise ValueError(f"matrix must have two axes, or three in a batch, not {lp.matrix.ndim}")
    rows, columns = lp.matrix.shape[-2:]
    sizes = {len(field) for field, axis in zip(lp, lp.axes, strict=True) if axis is not None}
    shapes = (columns,), (rows, columns), (rows,), (rows,), (columns,), (columns,)
    for name, field, shape in zip(LP._fields, lp, shapes, strict=True):
        if field.shape not in (shape, (max(sizes, default=0), *shape)) or 0 in sizes or not columns:
            raise ValueError(f"{name} has shape {field.shape}, which does not fit a matrix of {rows} by {columns}")
        if not traced and (np.isnan(field).any() or (name in ("cost", "matrix") and np.isinf(field).any())):
            raise ValueError(f"{name} holds a NaN or an infinity")
    return lp


@jax.jit
def _scaled(lp: LP) -> tuple[Batch, tuple[Array, Array, Array]]:
    """Each LP gets its own scale if the matrices differ; else all share one, so as to share a basis too."""
    size = max((len(field) for field, axis in zip(lp, lp.axes, strict=True) if axis is not None), default=1)

    def factors_of(lp: LP) -> tuple[Array, Array, Array]:
        row, column = equilibrate(jnp.abs(lp.matrix))
        limits = _times(lp[2:], (row, row, 1 / column, 1 / column))
        unit = unit_of_limits(jnp.concatenate([limit.ravel() for limit in limits]))
        return row / unit, column * unit, unit_of_costs(_times([lp.cost], [column * unit])[0].ravel())

    row, column, cost = factors = factors_of(lp) if lp.axes.matrix is None else jax.vmap(factors_of, (lp.axes,))(lp)
    by_entry = row[..., :, None] * column[..., None, :]
    scaled = LP(*_times(lp, (column / cost[..., None], by_entry, row, row, 1 / column, 1 / column)))
    return Batch(scaled, CutPools.none(), jnp.zeros((size, 0)), jnp.zeros(size, int), jnp.asarray(size)), factors


def _times(arrays: Sequence[Array], factors: Sequence[Array]) -> list[Array]:
    return [jnp.multiply(*jnp.broadcast_arrays(*pair)) for pair in zip(arrays, factors, strict=True)]


@partial(jax.jit, static_argnums=0)
def _solve_cold(solver: Solver, batch: Batch) -> Solution:
    return solver.solve(batch, jax.tree.map(jnp.asarray, solver.cold(batch)))[0]


@jax.jit
def _unscaled(lp: LP, solution: Solution, factors: tuple[Array, Array, Array]) -> Solution:
    row, column, cost = factors
    per_cost = cost[..., None]
    fields = "value", "bound", "x", "row_dual", "reduced_cost"
    converted = _times(
        [getattr(solution, name) for name in fields], (cost, cost, column, row * per_cost, per_cost / column)
    )
    solution = solution._replace(**dict(zip(fields, converted, strict=True)))
    crossed = jnp.greater(*jnp.broadcast_arrays(lp.lower, lp.upper)).any(-1)
    crossed = crossed | jnp.greater(*jnp.broadcast_arrays(lp.row_lower, lp.row_upper)).any(-1)
    solution = solution._replace(
        status=jnp.where(crossed, Status.INFEASIBLE, solution.status), value=jnp.where(crossed, jnp.inf, solution.value)
    )
    return solution if any(axis is not None for axis in lp.axes) else solution.at(0)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable(solver: Solver, lp: LP) -> Solution:
    batch, factors = _scaled(lp)
    return _unscaled(lp, _solve_cold(solver, batch), factors)


@_differentiable.defjvp
def _envelope(solver: Solver, primals: tuple[LP], tangents: tuple[LP]) -> tuple[Solution, Any]:
    """The optimal value moves as the Lagrangian does at the optimal point and duals."""
    solution, change = _differentiable(solver, *primals), tangents[0]

    def dot(weights: Array, tangent: Array) -> Array:
        return jnp.einsum("...i,...i->...", weights, tangent)

    def by_limits(dual: Array, lower: Array, upper: Array) -> Array:
        return dot(jnp.maximum(dual, 0), lower) + dot(jnp.minimum(dual, 0), upper)

    slope = (
        dot(solution.x, change.cost)
        - dot(solution.row_dual, jnp.einsum("...rc,...c->...r", change.matrix, solution.x))
        + by_limits(solution.row_dual, change.row_lower, change.row_upper)
        + by_limits(solution.reduced_cost, change.lower, change.upper)
    )
    slope = slope * jnp.where(solution.status == Status.OPTIMAL, 1.0, jnp.nan)
    still = jax.tree.map(
        lambda array: np.zeros(array.shape, float if array.dtype.kind == "f" else jax.dtypes.float0), solution
    )
    return solution, still._replace(value=slope, bound=slope)
