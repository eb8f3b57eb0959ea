"""The cuts as a control variate for the policy's mean cost.

Most of a path's cost is luck: how much better or worse each opening was than its stage's mean. At each state of
a path we solve a few fixed openings under the cuts, and their duals estimate the value of every opening. The
estimate at the opening drawn, less its mean over all of them, has mean zero exactly, however rough it is.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int
from numpy import ndarray

from batchlp import Batch, Cuts, Solution, Solver, Status
from batchlp.lp import AnyArray
from jaxsddp.backend.executor import Sweeper
from jaxsddp.backend.passes import Findings
from jaxsddp.backend.solvers import choose_solver
from jaxsddp.cuts.cost_to_go import Future
from jaxsddp.evaluation.outcome import Simulation
from jaxsddp.evaluation.walker import Walker
from jaxsddp.model.policy import Policy
from jaxsddp.presolve import Tables
from jaxsddp.presolve.tour import tours
from jaxsddp.sddp.forward import CHUNK, widened
from jaxsddp.sddp.subproblem import pose

PROBES = 4


class Luck(NamedTuple):
    """A pass over given paths whose carry is the luck of each step."""

    tables: Tables
    future: Future
    probes: Int[AnyArray, "stage probe"]
    stages: Int[AnyArray, " step"]
    states: Float[AnyArray, "step path state"]
    chances: Float[AnyArray, "step path opening"]  # one at the opening drawn, less the probabilities
    paths: Int[AnyArray, ""]  # in use

    @property
    def size(self) -> int:
        return self.states.shape[1] * PROBES

    def used(self, step: Array) -> Array:
        return self.paths * PROBES

    def stage(self, step: Array) -> Array:
        return self.stages[step]

    def cuts(self, luck: Array) -> Cuts:
        return self.future.cuts

    def _pose(self, step: Array, paths: Int[Array, " batch"], openings: Int[Array, " batch"]) -> Batch:
        states, moves = self.states[step], jnp.zeros((self.states.shape[1], 0))
        return pose(self.tables, self.future, self.stage(step), states, moves, paths, openings, self.used(step))

    def pose(self, luck: Array, step: Array, lps: Int[Array, " batch"]) -> Batch:
        return self._pose(step, lps // PROBES, self.probes[self.stage(step)][lps % PROBES])

    def read(
        self, luck: Array, step: Array, lps: Int[Array, " batch"], batch: Batch, solution: Solution
    ) -> tuple[Float[Array, " batch"], Float[Array, "batch datum"]]:
        """Each probe's bound, as an affine function of the data in which openings differ."""
        dual = solution.row_dual
        slope = jnp.hstack([jnp.maximum(dual, 0), jnp.minimum(dual, 0), solution.cut[:, batch.coupled :]])
        return solution.bound - (slope * _data(batch)).sum(axis=1), slope

    def absorb(self, luck: Array, step: Array, findings: Findings) -> Array:
        paths, openings = self.chances.shape[1:]
        intercept, slope, status = (array.reshape(paths, PROBES, -1) for array in (*findings.read, findings.status))
        every = _data(self._pose(step, *jnp.divmod(jnp.arange(paths * openings), openings)))
        estimates = intercept + slope @ every.reshape(paths, openings, -1).swapaxes(1, 2)
        value = jnp.where(status == Status.OPTIMAL, estimates, -jnp.inf).max(axis=1)
        value = jnp.where(jnp.isfinite(value), value, 0.0) + self.tables.constant[self.stage(step)][None]
        return luck.at[step].set((self.chances[step] * value).sum(axis=1))


def _data(batch: Batch) -> Float[Array, "batch datum"]:
    lower, upper = (jnp.where(jnp.isinf(limit), 0.0, limit) for limit in (batch.lp.row_lower, batch.lp.row_upper))
    return jnp.hstack([lower, upper, batch.parameters])


def controlled_totals(policy: Policy, simulation: Simulation, solver: str | Solver) -> Float[ndarray, " scenario"]:
    """The scenarios' totals less their luck: the same mean, with less spread.

    Each half of the scenarios takes the control's coefficient from the other half, so fitting it adds no bias.
    """
    total = simulation.total
    if not simulation.feasible.all() or len(total) < 8:
        return total
    with jax.enable_x64(True):
        luck = (_luck(policy, simulation, solver) * simulation.discounts).sum(axis=1)
    controlled, first = total.copy(), np.arange(len(total)) < len(total) // 2
    for half in (first, ~first):
        if (spread := luck[~half].var(ddof=1)) > 0:
            controlled[half] -= np.cov(total[~half], luck[~half])[0, 1] / spread * luck[half]
    return controlled


def _luck(policy: Policy, simulation: Simulation, solver: str | Solver) -> Float[ndarray, "scenario step"]:
    walker = Walker(policy, policy.problem, choose_solver(solver, policy.problem))
    tables, stages = walker.host, simulation.stages
    ranks = (np.arange(PROBES) + 0.5) / PROBES * tables.openings[:, None]
    probes = np.take_along_axis(tours(tables, len(policy.problem.stages)), ranks.astype(int), axis=1)
    sources = np.append(0, stages[:-1] + 1)

    def luck_of_batch(sweeper: Sweeper, first: int) -> Float[ndarray, "step path"]:
        openings, reached = simulation.openings[first : first + CHUNK].T, simulation.states[first : first + CHUNK]
        count = len(reached)
        states = np.vstack([np.tile(tables.initial, (1, count, 1)), reached.swapaxes(0, 1)[:-1] / walker.units.state])
        nodes = np.vstack([np.zeros((1, count), int), tables.node[stages[:-1, None], openings[:-1]]])
        chances = (openings[..., None] == np.arange(tables.node.shape[1])) - tables.probabilities[
            sources[:, None], nodes
        ]
        states, chances = (widened(array, CHUNK) for array in (states, chances))
        given = Luck(walker.tables, walker.future, probes, stages, states, chances, np.array(count))
        return np.asarray(sweeper.run(given, np.zeros((len(stages), CHUNK)), range(len(stages))))[:, :count]

    found = walker.sweeper.share(luck_of_batch, range(0, len(simulation.total), CHUNK), tables)
    return walker.units.cost * np.hstack(found).T
