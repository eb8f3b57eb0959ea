"""What a pass is, and the compiled loop that takes its steps: pose a stage, solve it, read the answers, absorb them.

Each LP is posed, solved and read on its own, so devices share that work, and exchange only the findings.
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
from batchlp.select import put
from batchlp.sharded import divide
from jaxsddp.presolve import Tables, of_stage

PART = 128  # LPs


class Findings(NamedTuple):
    """What is kept of a step's answers. Those of padding mean nothing."""

    status: Int[Array, " lp"]
    pivots: Int[Array, " lp"]
    read: Any  # what the pass read from each LP

    def failed(self, used: Array) -> Bool[Array, ""]:
        return ((self.status == Status.FAILED) & (jnp.arange(len(self.status)) < used)).any()


class Pass(Protocol):
    """A pytree of what a pass is given. What it builds up is its `carry`."""

    @property
    def tables(self) -> Tables: ...

    @property
    def size(self) -> int:
        """The LPs of a step, padding included."""

    def used(self, step: Array) -> Array:
        """The LPs of a step before the padding. This and `stage` also work on NumPy's arrays."""

    def stage(self, step: Array) -> Array: ...

    def cuts(self, carry: Any) -> Cuts: ...

    def pose(self, carry: Any, step: Array, lps: Int[Array, " batch"]) -> Batch:
        """These LPs of a step."""

    def read(self, carry: Any, step: Array, lps: Int[Array, " batch"], batch: Batch, solution: Solution) -> Any:
        """What `absorb` needs of each, as a pytree of arrays by LP."""

    def absorb(self, carry: Any, step: Array, findings: Findings) -> Any:
        """Called again with the fallback's answers if some failed, so it must keep nothing from a failure."""


def plan(given: Pass, steps: range) -> list[tuple[int, int, int]]:
    """Each step with its stage and the number of its LPs, on the host."""
    tables = given.tables
    few = tables._replace(following=np.asarray(tables.following), openings=np.asarray(tables.openings))
    on_host: Any = given._replace(tables=few)  # type: ignore[attr-defined]
    return [(step, int(on_host.stage(step)), int(on_host.used(step))) for step in steps]


def run_steps(solver: Solver, given: Pass, carry: Any, starts: Any, steps: Array) -> tuple[Any, Any, Findings, Array]:
    """Take the steps of range(*steps) until an LP fails.

    Returns the carry, the starts, the last findings, and a tally: the step reached, then LPs, pivots and crossovers.
    """
    first, end, stride = steps

    def advance(loop: tuple[Any, ...]) -> tuple[Any, ...]:
        carry, starts, _, tally, _ = loop
        step = tally[0]
        stage, used = given.stage(step), given.used(step)
        findings, start = answer(solver, given, carry, step, of_stage(starts, stage))
        starts = jax.tree.map(lambda array, new: put(array, stage, new), starts, start)
        failed = findings.failed(used)
        crossed = crossovers(solver, findings.status, findings.pivots)
        tally += jnp.array([jnp.where(failed, 0, stride), used, findings.pivots.sum(), crossed])
        return given.absorb(carry, step, findings), starts, findings, tally, failed

    loop = carry, starts, _blank(given, carry, given.size), jnp.pad(first[None], (0, 3)), False
    return lax.while_loop(lambda loop: (loop[3][0] != end) & ~loop[4], advance, loop)[:4]


def answer(solver: Solver, given: Pass, carry: Any, step: Array, start: Any) -> tuple[Findings, Any]:
    """Pose, solve and read the LPs of a step. One lane takes many in parts, so that it skips the padding, and its
    arrays stay in the cache."""
    used, parts = given.used(step), -(-given.size // PART)
    if parts <= 2 or getattr(solver, "lanes", 1) > 1:
        return divide(solver, _solve, given.size, used, given, carry, step, start)
    width = -(-given.size // parts)

    def solve_part(part: Array, loop: tuple[Findings, Any]) -> tuple[Findings, Any]:
        lps = jnp.minimum(part * width + jnp.arange(width), given.size - 1)
        count = jnp.minimum(width, used - part * width)
        findings, start = _solve(solver, lps, count, given, carry, step, loop[1])
        return jax.tree.map(lambda whole, new: put(whole, part, new), loop[0], findings), start

    blank = jax.tree.map(lambda array: jnp.broadcast_to(array, (parts, *array.shape)), _blank(given, carry, width))
    findings, start = lax.fori_loop(0, -(-used // width), solve_part, (blank, start))
    return jax.tree.map(lambda array: array.reshape(parts * width, *array.shape[2:])[: given.size], findings), start


def _solve(
    solver: Solver, lps: Array, used: Array, given: Pass, carry: Any, step: Array, start: Any
) -> tuple[Findings, Any]:
    batch = _pose(given, carry, step, lps)._replace(used=used)
    solution, start = solver.solve(batch, start)
    return _findings(given, carry, step, lps, batch, solution), start


def pose_all(given: Pass, carry: Any, step: Array) -> Batch:
    return _pose(given, carry, step, jnp.arange(given.size))


def read_all(given: Pass, carry: Any, step: Array, batch: Batch, solution: Solution) -> Findings:
    return _findings(given, carry, step, jnp.arange(given.size), batch, solution)


def outline(given: Pass, carry: Any, width: int) -> Findings:
    """The shapes of the findings from so many LPs."""

    def findings(given: Pass, carry: Any) -> Findings:
        step, lps = jnp.zeros((), int), jnp.arange(width)
        batch = _pose(given, carry, step, lps)
        return _findings(given, carry, step, lps, batch, Solution.blank(batch))

    return jax.eval_shape(findings, given, carry)


def _blank(given: Pass, carry: Any, width: int) -> Findings:
    return jax.tree.map(jnp.zeros_like, outline(given, carry, width))


# Finding the shapes traces these too. As jitted functions they are traced only once.
@partial(jax.jit, inline=True)
def _pose(given: Pass, carry: Any, step: Array, lps: Array) -> Batch:
    return given.pose(carry, step, lps)


@partial(jax.jit, inline=True)
def _findings(given: Pass, carry: Any, step: Array, lps: Array, batch: Batch, solution: Solution) -> Findings:
    return Findings(solution.status.astype(int), solution.steps, given.read(carry, step, lps, batch, solution))
