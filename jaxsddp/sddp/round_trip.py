"""The forward and the backward pass of a few paths as one pass, so that the kernel is compiled once."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from batchlp import Batch, Cuts, Solution
from batchlp.lp import AnyArray
from batchlp.select import entry, once, when
from jaxsddp.backend.passes import Findings
from jaxsddp.presolve import Tables, of_stage
from jaxsddp.sddp.backward import Backward, Lessons
from jaxsddp.sddp.forward import STEADIED, Forward, Paths
from jaxsddp.sddp.subproblem import pose

Carry = tuple[Paths, Lessons]


class RoundTrip(NamedTuple):
    """Its first `steps` go forward, and as many come back. Each pass takes its cuts or states from the other."""

    tables: Tables
    forward: Forward
    backward: Backward
    steps: Int[AnyArray, ""]

    @staticmethod
    def of(forward: Forward, backward: Backward, steps: AnyArray) -> RoundTrip:
        none: Any = None
        bare = forward._replace(tables=none, future=none), backward._replace(tables=none, states=none)
        return RoundTrip(forward.tables, *bare, steps)

    def _passes(self, carry: Carry, step: Array) -> tuple[Forward, Backward]:
        """The way back begins at the opening that was drawn on the way out, whose basis is the stage's start."""
        paths, lessons = carry
        drawn = of_stage(paths.openings, self._own(step))[0]
        first_rank = once(entry(of_stage(self.backward.tour_rank, self.stage(step)), drawn))
        pull = self.backward.pull._replace(share=jnp.where(step < self.steps, 0.0, self.backward.pull.share))
        return (
            self.forward._replace(tables=self.tables, future=lessons.future),
            self.backward._replace(tables=self.tables, states=paths.states, pull=pull, first_rank=first_rank),
        )

    def _own(self, step: Array) -> Array:
        """The step of the pass that is under way."""
        return jnp.minimum(step, 2 * self.steps - 1 - step)

    @property
    def size(self) -> int:
        return self.backward.size

    def used(self, step: Array) -> Array:
        openings = self.backward.moves.shape[2] * of_stage(self.tables.openings, self.stage(step))
        return self.forward.in_use * jnp.where(step < self.steps, 1, openings)

    def stage(self, step: Array) -> Array:
        return of_stage(self.tables.following, of_stage(self.forward.sources, self._own(step)))

    def cuts(self, carry: Carry) -> Cuts:
        return carry[1].future.cuts

    def pose(self, carry: Carry, step: Array, lps: Int[Array, " batch"]) -> Batch:
        (forward, backward), own, stage = self._passes(carry, step), self._own(step), self.stage(step)
        going, (trial, opening) = step < self.steps, backward.order(stage, lps)
        trial = jnp.where(going, jnp.minimum(lps, forward.size - 1) * backward.moves.shape[2], trial)
        opening = jnp.where(going, forward.sample(carry[0], own, lps)[0], opening)
        batch = pose(self.tables, forward.future, stage, *backward.trials(own), trial, opening, self.used(step))
        steady = forward.steadied(batch, stage).lp
        changed = {name: jnp.where(going, getattr(steady, name), getattr(batch.lp, name)) for name in STEADIED}
        return batch._replace(lp=batch.lp._replace(**changed))

    def read(self, carry: Carry, step: Array, lps: Int[Array, " batch"], batch: Batch, solution: Solution) -> Any:
        (forward, backward), answers = self._passes(carry, step), (self._own(step), lps, batch, solution)
        return forward.read(carry[0], *answers), backward.read(carry[1], *answers)

    def absorb(self, carry: Carry, step: Array, findings: Findings) -> Carry:
        (forward, backward), own, (paths, lessons) = self._passes(carry, step), self._own(step), carry
        out, back = (findings._replace(read=read) for read in findings.read)
        out = jax.tree.map(lambda array: array[: forward.size], out)
        return (
            when(step < self.steps, lambda paths: forward.absorb(paths, own, out), paths),
            when(step >= self.steps, lambda lessons: backward.absorb(lessons, own, back), lessons),
        )
