"""The cuts as a control variate for the policy's mean cost.

Most of a path's cost is chance: how much better or worse each opening was than its stage's mean. At each state of
a path we solve a few fixed openings under the cuts, and their duals estimate the value of every opening. The
estimate at the opening drawn, less its mean over all of them, has mean zero exactly, however rough it is.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int
from numpy import ndarray

from batchlp import Batch, Cuts, Solution, Solver, Status
from batchlp.lp import AnyArray
from jaxsddp.backend.executor import PATHS_A_BATCH
from jaxsddp.backend.passes import StageResults
from jaxsddp.backend.solvers import choose_solver
from jaxsddp.backend.warm_starts import WarmStarts
from jaxsddp.cuts.cost_to_go import CostToGo
from jaxsddp.evaluation.outcome import Simulation
from jaxsddp.evaluation.simulator import Simulator
from jaxsddp.model.policy import Policy
from jaxsddp.presolve import Tables, of_stage
from jaxsddp.presolve.tour import tours
from jaxsddp.sddp.forward import widened
from jaxsddp.sddp.subproblem import build_subproblems

PROBES = 4
MOST_PATHS = 1024  # in a batch


class ControlVariate(NamedTuple):
    """A pass over given paths whose carry is the control variate of each step."""

    tables: Tables
    cost_to_go: CostToGo
    probes: Int[AnyArray, "stage probe"]
    stages: Int[AnyArray, " step"]
    states: Float[AnyArray, "step path state"]
    deviations: Float[AnyArray, "step path opening"]  # one at the opening drawn, less the probabilities
    paths: Int[AnyArray, ""]  # in use

    @property
    def size(self) -> int:
        return self.states.shape[1] * PROBES

    def used(self, step: Array) -> Array:
        return self.paths * PROBES

    def stage(self, step: Array) -> Array:
        return of_stage(self.stages, step)

    def cuts(self, control: Array) -> Cuts:
        return self.cost_to_go.cuts

    def _build(self, step: Array, paths: Int[Array, " batch"], openings: Int[Array, " batch"]) -> Batch:
        states = self.states[step]
        moves = jnp.zeros((self.states.shape[1], 0))
        stage = self.stage(step)
        return build_subproblems(self.tables, self.cost_to_go, stage, states, moves, paths, openings, self.used(step))

    def build(self, control: Array, step: Array, lps: Int[Array, " batch"]) -> Batch:
        return self._build(step, lps // PROBES, self.probes[self.stage(step)][lps % PROBES])

    def read(
        self, control: Array, step: Array, lps: Int[Array, " batch"], batch: Batch, solution: Solution
    ) -> tuple[Float[Array, " batch"], Float[Array, "batch datum"]]:
        """Each probe's bound, as an affine function of the data in which openings differ."""
        dual = solution.row_dual
        slope = jnp.hstack([jnp.maximum(dual, 0), jnp.minimum(dual, 0), solution.cut[:, batch.coupled :]])
        return solution.bound - (slope * _data(batch)).sum(axis=1), slope

    def update(self, control: Array, step: Array, results: StageResults) -> Array:
        paths, openings = self.deviations.shape[1:]
        intercept, slope, status = (array.reshape(paths, PROBES, -1) for array in (*results.read, results.status))
        every = _data(self._build(step, *jnp.divmod(jnp.arange(paths * openings), openings)))
        estimates = intercept + slope @ every.reshape(paths, openings, -1).swapaxes(1, 2)
        value = jnp.where(status == Status.OPTIMAL, estimates, -jnp.inf).max(axis=1)
        value = jnp.where(jnp.isfinite(value), value, 0.0) + self.tables.constant[self.stage(step)][None]
        return control.at[step].set((self.deviations[step] * value).sum(axis=1))


def _data(batch: Batch) -> Float[Array, "batch datum"]:
    lower, upper = (jnp.where(jnp.isinf(limit), 0.0, limit) for limit in (batch.lp.row_lower, batch.lp.row_upper))
    return jnp.hstack([lower, upper, batch.parameters])


def controlled_totals(policy: Policy, simulation: Simulation, solver: str | Solver) -> Float[ndarray, " scenario"]:
    """The scenarios' totals less the control variate: the same mean, with less spread.

    Each half of the scenarios takes the control's coefficient from the other half, so fitting it adds no bias.
    """
    total = simulation.total
    if not simulation.feasible.all() or len(total) < 8:
        return total
    with jax.enable_x64(True):
        control = (_control(policy, simulation, solver) * simulation.discounts).sum(axis=1)
    controlled = total.copy()
    first = np.arange(len(total)) < len(total) // 2
    for half in (first, ~first):
        if (spread := control[~half].var(ddof=1)) > 0:
            controlled[half] -= np.cov(total[~half], control[~half])[0, 1] / spread * control[half]
    return controlled


def _control(policy: Policy, simulation: Simulation, solver: str | Solver) -> Float[ndarray, "scenario step"]:
    chosen = choose_solver(solver, policy.problem, PROBES * len(simulation.total))
    simulator = Simulator(policy, policy.problem, chosen)
    backend = replace(simulator.backend, handler=simulator.nonlinear.cuts if simulator.nonlinear else None)
    tables = simulator.host
    stages = simulation.stages
    parents = np.append(0, stages[:-1] + 1)
    ranks = (np.arange(PROBES) + 0.5) / PROBES * tables.openings[:, None]
    probes = np.take_along_axis(tours(tables, len(policy.problem.stages)), ranks.astype(int), axis=1)
    width = max(PATHS_A_BATCH, min(backend.paths_a_batch(), backend.trials_a_piece(tables.node.shape[1]), MOST_PATHS))

    def of_batch(first: int, starts: WarmStarts) -> tuple[Float[ndarray, "step path"], WarmStarts]:
        openings = simulation.openings[first : first + width].T
        reached = simulation.states[first : first + width].swapaxes(0, 1) / simulator.units.state
        count = openings.shape[1]
        states = np.vstack([np.tile(tables.initial, (1, count, 1)), reached[:-1]])
        nodes = np.vstack([np.zeros((1, count), int), tables.node[stages[:-1, None], openings[:-1]]])
        drawn = openings[..., None] == np.arange(tables.node.shape[1])
        deviations = drawn - tables.probabilities[parents[:, None], nodes]
        by_path = widened(states, width), widened(deviations, width), np.array(count)
        task = ControlVariate(simulator.tables, simulator.cost_to_go, probes, stages, *by_path)
        control, starts = backend.run(task, np.zeros((len(stages), width)), range(len(stages)), starts)
        return np.asarray(control)[:, :count], starts

    found, _ = backend.map(of_batch, range(0, len(simulation.total), width), WarmStarts())
    return simulator.units.cost * np.hstack(found).T
