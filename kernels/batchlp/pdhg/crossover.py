"""From a point that PDHG could not close to the simplex's answer, without leaving the device."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from batchlp.lp import Batch, Solution
from batchlp.pdhg.rounds import Progress
from batchlp.pdhg.rows import Rows, Task
from batchlp.simplex import Simplex
from batchlp.simplex.basis import Start


def cross_over(batch: Batch, lps: Int[Array, " lane"], used: Int[Array, ""], progress: Progress) -> Solution:
    """Solve the first `used` of these LPs of a batch, each from its own lane's point."""
    simplex = Simplex(len(lps))
    part = batch.at(lps)._replace(used=used)
    cold = simplex.cold(part)
    starts = jax.vmap(lambda index, progress: _basis_near(Task.of(batch, index), progress, cold))(lps, progress)
    if len(lps) == 1:
        starts = jax.tree.map(lambda array: array[0], starts)
    return simplex.solve(part, starts)[0]


def _basis_near(task: Task, progress: Progress, cold: Start) -> Start:
    """The variables that lie farthest inside their bounds, for their reduced costs, are taken to be basic.

    The guess may be singular or have the wrong duals, which the simplex mends.
    """
    lp = task.lp
    slots = len(cold.slots)
    rows = len(task.lp.row_lower)
    x, y = (jnp.where(jnp.isfinite(side), side, 0) for side in progress.point)
    reduced_cost = lp.cost - Rows.of(task, progress.slots).weighted(y)
    reduced_cost = task.with_epigraph(reduced_cost, y[-1])  # the dual of its lower bound

    # No more cuts can bind than there are coupled columns, which leaves the simplex a free slot.
    binding = jnp.argsort(y[rows:-1])[: task.coupled]
    spare = (0, slots - task.coupled)
    cuts = jnp.pad(progress.slots[binding], (spare, (0, 0)))
    of_cuts = jnp.pad(y[rows:-1][binding], spare)
    values = jnp.concatenate([x, lp.matrix @ x, cuts @ task.point(x)])
    lower = jnp.concatenate([lp.lower, lp.row_lower, jnp.full(slots, -jnp.inf)])
    upper = jnp.concatenate([lp.upper, lp.row_upper, jnp.where(of_cuts < 0, 0.0, jnp.inf)])
    merit = _inside(values, lower, upper) / (jnp.abs(jnp.concatenate([reduced_cost, y[:rows], of_cuts])) + 1e-12)
    basic = jnp.zeros(len(values), bool).at[jnp.argsort(-merit)[: rows + slots]].set(True)
    return cold._replace(basic=basic, x=values, slots=cuts, pool=task.pool)


def _inside(values: Array, lower: Array, upper: Array) -> Float[Array, " variable"]:
    """The distance to the nearer bound, and a little more, so that reduced costs rank those that are on one."""
    return jnp.where(lower < upper, jnp.maximum(jnp.minimum(values - lower, upper - values), 0) + 1e-6, 0)
