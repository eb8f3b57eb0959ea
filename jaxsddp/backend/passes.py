"""What the back end needs to know of a pass, and the compiled loop over its steps.

A pass visits one stage in each step. It builds that stage's LPs, reads what it needs from each answer, and updates
what it carries from step to step. Each LP is built, solved and read on its own, so lanes, threads and devices can
share that work, and exchange only what was read.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Int

from batchlp import Batch, Cuts, Solution, Solver, Status
from batchlp.fallback import crossovers
from batchlp.lp import traits_of
from batchlp.select import put
from batchlp.sharded import divide
from jaxsddp.presolve import Tables, of_stage

LPS_A_PART = 128


class StageResults(NamedTuple):
    """What is kept of the answers of one step. Those of padding mean nothing."""

    status: Int[Array, " lp"]
    pivots: Int[Array, " lp"]
    read: Any  # what the pass read from each LP

    def failed(self, used: Array) -> Bool[Array, ""]:
        """Whether any of the first `used` LPs needs the fallback."""
        return ((self.status == Status.FAILED) & (jnp.arange(len(self.status)) < used)).any()


class Pass(Protocol):
    """A named tuple of the arrays that a pass is given, with pure methods. What it builds up is its `carry`."""

    @property
    def tables(self) -> Tables: ...

    @property
    def size(self) -> int:
        """The number of LPs in a step, padding included."""

    def used(self, step: Any) -> Array:
        """The number of LPs in a step before the padding. This and `stage` also work on NumPy's arrays."""

    def stage(self, step: Any) -> Array:
        """The stage that a step visits."""

    def cuts(self, carry: Any) -> Cuts:
        """The cuts that bound θ in its LPs."""

    def build(self, carry: Any, step: Array, lps: Int[Array, " batch"]) -> Batch:
        """Build these LPs of a step."""

    def read(self, carry: Any, step: Array, lps: Int[Array, " batch"], batch: Batch, solution: Solution) -> Any:
        """Return what `update` needs of each LP, as a pytree of arrays by LP."""

    def update(self, carry: Any, step: Array, results: StageResults) -> Any:
        """Return the next carry. If an LP failed it is called again after the fallback, so it then keeps nothing."""


class Loop(NamedTuple):
    """How far the compiled loop has come."""

    step: Int[Array, ""]
    carry: Any
    starts: Any  # the solver's, stacked by stage
    results: StageResults  # of the latest step
    work: Int[Array, " 3"]  # LPs, pivots and crossovers
    failed: Bool[Array, ""]


def run_steps(solver: Solver, task: Pass, carry: Any, starts: Any, steps: Int[Array, " 3"]) -> Loop:
    """Take the steps of `range(*steps)`, and stop early at one in which an LP fails."""
    first, end, stride = steps

    def advance(loop: Loop) -> Loop:
        stage = task.stage(loop.step)
        used = task.used(loop.step)
        results, start = solve_lps(solver, task, loop.carry, loop.step, of_stage(loop.starts, stage))
        work, failed = tally(solver, results, used)
        return Loop(
            step=loop.step + jnp.where(failed, 0, stride),
            carry=task.update(loop.carry, loop.step, results),
            starts=jax.tree.map(lambda by_stage, new: put(by_stage, stage, new), loop.starts, start),
            results=results,
            work=loop.work + work,
            failed=failed,
        )

    loop = Loop(first, carry, starts, _blank(task, carry, task.size), jnp.zeros(3, int), jnp.asarray(False))
    return lax.while_loop(lambda loop: (loop.step != end) & ~loop.failed, advance, loop)


def tally(solver: Solver, results: StageResults, used: Array) -> tuple[Int[Array, " 3"], Bool[Array, ""]]:
    """The LPs, pivots and crossovers of a step, and whether any LP failed."""
    work = jnp.array([used, results.pivots.sum(), crossovers(solver, results.status, results.pivots)])
    return work, results.failed(used)


def solve_lps(solver: Solver, task: Pass, carry: Any, step: Array, start: Any) -> tuple[StageResults, Any]:
    """Build, solve and read the LPs of a step.

    One lane takes many LPs in parts, so that it skips the padding and its arrays stay in the cache.
    """
    traits = traits_of(solver)
    used = task.used(step)
    parts = -(-task.size // LPS_A_PART)
    if parts <= 2 or traits.lanes > 1 or len(traits.devices) > 1:
        return divide(solver, _solve, task.size, used, task, carry, step, start)
    width = -(-task.size // parts)

    def solve_part(part: Array, so_far: tuple[StageResults, Any]) -> tuple[StageResults, Any]:
        by_part, start = so_far
        lps = jnp.minimum(part * width + jnp.arange(width), task.size - 1)
        results, start = _solve(solver, lps, jnp.minimum(width, used - part * width), task, carry, step, start)
        return jax.tree.map(lambda whole, new: put(whole, part, new), by_part, results), start

    blank = jax.tree.map(lambda array: jnp.broadcast_to(array, (parts, *array.shape)), _blank(task, carry, width))
    by_part, start = lax.fori_loop(0, -(-used // width), solve_part, (blank, start))
    return jax.tree.map(lambda array: array.reshape(parts * width, *array.shape[2:])[: task.size], by_part), start


def _solve(
    solver: Solver, lps: Array, used: Array, task: Pass, carry: Any, step: Array, start: Any
) -> tuple[StageResults, Any]:
    batch = _build(task, carry, step, lps)._replace(used=used)
    solution, start = solver.solve(batch, start)
    return _read(task, carry, step, lps, batch, solution), start


def build_all(task: Pass, carry: Any, step: Array) -> Batch:
    """Build all the LPs of a step."""
    return _build(task, carry, step, jnp.arange(task.size))


def build_without_cuts(task: Pass, carry: Any, step: Array, lps: Int[Array, " batch"]) -> Batch:
    """Build these LPs of a step for a solver on the host. Returning the cuts would copy them."""
    return _build(task, carry, step, lps)._replace(cuts=None)  # type: ignore[arg-type]


def read(task: Pass, carry: Any, step: Array, lps: Array, batch: Batch, solution: Solution) -> StageResults:
    return _read(task, carry, step, lps, batch, solution)


def replaced(results: StageResults, lps: Int[Array, " batch"], new: StageResults) -> StageResults:
    """The results with new ones for these LPs. An LP past the end is passed over."""
    return jax.tree.map(lambda old, part: old.at[lps].set(part, mode="drop"), results, new)


def update(task: Pass, carry: Any, step: Array, results: StageResults) -> Any:
    return task.update(carry, step, results)


def stage_and_size(task: Any, step: int) -> tuple[int, int]:
    """The stage of a step and the number of its LPs, worked out on the host."""
    following, openings = map(np.asarray, (task.tables.following, task.tables.openings))
    task = task._replace(tables=task.tables._replace(following=following, openings=openings))
    return int(task.stage(step)), int(task.used(step))


def result_shapes(task: Pass, carry: Any, width: int) -> StageResults:
    """The shapes of the results of so many LPs."""

    def results(task: Pass, carry: Any) -> StageResults:
        step = jnp.zeros((), int)
        batch = _build(task, carry, step, jnp.arange(width))
        return _read(task, carry, step, jnp.arange(width), batch, Solution.blank(batch))

    return jax.eval_shape(results, task, carry)


def _blank(task: Pass, carry: Any, width: int) -> StageResults:
    return jax.tree.map(jnp.zeros_like, result_shapes(task, carry, width))


# Finding the shapes traces these two as well. As jitted functions they are traced only once.
@partial(jax.jit, inline=True)
def _build(task: Pass, carry: Any, step: Array, lps: Array) -> Batch:
    return task.build(carry, step, lps)


@partial(jax.jit, inline=True)
def _read(task: Pass, carry: Any, step: Array, lps: Array, batch: Batch, solution: Solution) -> StageResults:
    return StageResults(solution.status.astype(int), solution.steps, task.read(carry, step, lps, batch, solution))
