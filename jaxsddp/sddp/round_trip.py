"""The forward and the backward pass of a few paths, as one compiled loop. This module exists only for speed.

With one path an iteration a stage takes less time than a call from Python, and most of a short run goes on compiling
the kernel. So both passes share one loop and one copy of the kernel. Each step is still `Forward`'s or `Backward`'s.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int

from batchlp import LP, Batch, Cuts, Solution
from batchlp.lp import AnyArray
from batchlp.select import barrier, entry, when
from jaxsddp.backend.passes import StageResults
from jaxsddp.presolve import Tables, of_stage
from jaxsddp.sddp.backward import Backward, Built, CutsMade
from jaxsddp.sddp.forward import Forward, Paths
from jaxsddp.sddp.plan import Plan
from jaxsddp.sddp.state import Context, State
from jaxsddp.sddp.subproblem import build_subproblems

Carry = tuple[Paths, Built]


def round_trip(context: Context, state: State, plan: Plan, forward: Forward) -> tuple[State, Paths, CutsMade]:
    """Do what `forward_pass` and `backward_pass` do, with the states that the paths reach as the trial points."""
    steps = len(plan.parents)
    paths = forward.blank(context.tables.initial)
    backward = Backward.of(context, plan, paths.states)
    built = backward.blank(state.cost_to_go)
    none: Any = None  # each pass gets these inside the loop
    bare = forward._replace(tables=none, cost_to_go=none), backward._replace(tables=none, states=none)
    trip = RoundTrip(plan.tables, *bare, np.array(steps))
    for leg in context.budget.legs(2 * steps):
        context.budget.poll(state)
        (paths, built), starts = context.backend.run(trip, (paths, built), leg, state.warm_starts)
        state = state._replace(cost_to_go=built.cost_to_go, warm_starts=starts)
    paths = jax.tree.map(lambda array: np.asarray(array)[: steps + 1], paths)
    return state, paths, built.made.on_host(steps, plan.paths)


class RoundTrip(NamedTuple):
    """Its first `steps` go forward, and as many come back. Each pass takes its cuts or its states from the other."""

    tables: Tables
    forward: Forward
    backward: Backward
    steps: Int[AnyArray, ""]

    def build(self, carry: Carry, step: Array, lps: Int[Array, " batch"]) -> Batch:
        forward, backward = self._passes(carry, step)
        own = self._own(step)
        stage = self.stage(step)
        going_out = step < self.steps
        trials, openings = backward.order(stage, lps)
        trials = jnp.where(going_out, jnp.minimum(lps, forward.size - 1) * backward.moves.shape[2], trials)
        openings = jnp.where(going_out, forward.sample(carry[0], own, lps)[0], openings)
        batch = build_subproblems(
            self.tables, forward.cost_to_go, stage, *backward.trials(own), trials, openings, self.used(step)
        )
        pairs = zip(forward.with_one_decision(batch, stage), batch.lp, strict=True)
        fields = (back if out is back else jnp.where(going_out, out, back) for out, back in pairs)
        return batch._replace(lp=LP(*fields))

    def read(self, carry: Carry, step: Array, lps: Int[Array, " batch"], batch: Batch, solution: Solution) -> Any:
        forward, backward = self._passes(carry, step)
        answers = self._own(step), lps, batch, solution
        return forward.read(carry[0], *answers), backward.read(carry[1], *answers)

    def update(self, carry: Carry, step: Array, results: StageResults) -> Carry:
        forward, backward = self._passes(carry, step)
        own = self._own(step)
        out, back = (results._replace(read=read) for read in results.read)
        out = jax.tree.map(lambda array: array[: forward.size], out)
        return (
            when(step < self.steps, lambda paths: forward.update(paths, own, out), carry[0]),
            when(step >= self.steps, lambda built: backward.update(built, own, back), carry[1]),
        )

    def _passes(self, carry: Carry, step: Array) -> tuple[Forward, Backward]:
        """The way back begins at the opening that was drawn on the way out, whose basis is the stage's start."""
        paths, built = carry
        drawn = of_stage(paths.openings, self._own(step))[0]
        first_rank = barrier(entry(of_stage(self.backward.tour_rank, self.stage(step)), drawn))
        stabilisation = self.backward.stabilisation
        moved = stabilisation._replace(share=jnp.where(step < self.steps, 0.0, stabilisation.share))
        return (
            self.forward._replace(tables=self.tables, cost_to_go=built.cost_to_go),
            self.backward._replace(tables=self.tables, states=paths.states, stabilisation=moved, first_rank=first_rank),
        )

    def _own(self, step: Array) -> Array:
        """The step of the pass that is under way."""
        return jnp.minimum(step, 2 * self.steps - 1 - step)

    @property
    def size(self) -> int:
        return self.backward.size

    def used(self, step: Array) -> Array:
        lps_a_path = self.backward.moves.shape[2] * of_stage(self.tables.openings, self.stage(step))
        return self.forward.in_use * jnp.where(step < self.steps, 1, lps_a_path)

    def stage(self, step: Array) -> Array:
        return of_stage(self.tables.following, of_stage(self.forward.parents, self._own(step)))

    def cuts(self, carry: Carry) -> Cuts:
        return carry[1].cost_to_go.cuts
