"""An estimate of a policy's risk-adjusted cost that needs nothing but its cuts.

At each state x of a path we solve every opening j under the cuts, which gives its value Q_j(x) = cost + discount·θ.
The risk measure weighs these, and the path goes on by those weights. Its total is

    risk(Q(x_0)) + Σ_{t ≥ 1} discount_t · (risk(Q(x_t)) - θ(x_t))

which is the bound plus the Bellman residuals: what one more cut would add at each state. Its mean is the policy's cost
under one admissible choice of weights. The risk is the greatest such cost, so the mean cannot pass it.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from numpy import ndarray

from batchlp import Solver, Status
from jaxsddp.backend.solvers import choose_solver
from jaxsddp.backend.warm_starts import WarmStarts
from jaxsddp.cuts.cost_to_go import NestedRisk
from jaxsddp.errors import UnboundedError
from jaxsddp.evaluation.draws import chosen
from jaxsddp.evaluation.simulation import NEGLIGIBLE
from jaxsddp.evaluation.simulator import Simulator
from jaxsddp.model.policy import Policy
from jaxsddp.presolve.horizon import unroll
from jaxsddp.sddp.forward import Forward

_weigh_each = jax.jit(jax.vmap(NestedRisk.weigh, in_axes=(None, None, 0, 0)))


class Outcomes(NamedTuple):
    """Every opening of one stage from each of some states, in scaled units. An infeasible one has an infinite value."""

    value: Float[ndarray, "path opening"]
    future: Float[ndarray, "path opening"]  # the part of the value that is discount·θ
    state: Float[ndarray, "path opening state"]  # outgoing


def residual_totals(policy: Policy, scenarios: int, seed: int, solver: str | Solver) -> Float[ndarray, " scenario"]:
    """The total of each of so many paths. All are infinite if one of them may become infeasible."""
    problem = policy.problem
    rng = np.random.default_rng([seed, 2])
    lps = scenarios * max(stage.openings for stage in problem.stages)
    with jax.enable_x64(True):
        simulator = Simulator(policy, problem, choose_solver(solver, problem, lps))
        tables = simulator.host
        starts = WarmStarts()
        parent = 0
        states = np.tile(tables.initial, (scenarios, 1))
        nodes = np.zeros(scenarios, int)
        totals = np.zeros(scenarios)
        discounts = np.ones(scenarios)
        paths = np.arange(scenarios)
        for stage in unroll(problem, NEGLIGIBLE)[0].tolist():
            found, starts = _every_opening(simulator, parent, states, starts)
            is_possible = tables.probabilities[parent, nodes] > 0
            if np.isinf(found.value[is_possible]).any():
                return np.full(scenarios, problem.sign * np.inf)
            values = np.where(is_possible, found.value, 0.0)
            weights, offset = map(np.asarray, _weigh_each(simulator.cost_to_go.risk, parent, nodes, values))
            openings = chosen(weights, rng.random(scenarios))
            futures = discounts * found.future[paths, openings]
            totals += discounts * ((weights * values).sum(axis=1) + offset) - futures
            discounts *= tables.discount[stage, openings]
            states = found.state[paths, openings]
            nodes = tables.node[stage, openings]
            parent = stage + 1
    # After the last stage there is no future. After the last step of a cycle there is at least what the cuts say.
    return simulator.units.cost * (totals + futures)


def _every_opening(
    simulator: Simulator, parent: int, states: Float[ndarray, "path state"], starts: WarmStarts
) -> tuple[Outcomes, WarmStarts]:
    """One step of a forward pass, with a path for each pair of a distinct state and an opening."""
    tables = simulator.host
    stage = int(tables.following[parent])
    theta = tables.endogenous
    distinct, place = np.unique(states, axis=0, return_inverse=True)
    count = int(tables.openings[stage])
    source, opening = np.divmod(np.arange(len(distinct) * count), count)
    forward = Forward(
        simulator.tables,
        simulator.cost_to_go,
        np.array([parent, parent]),
        draws=np.tile(-1.0 - opening, (2, 1)),
        probabilities=simulator.tables.probabilities,
        risk_adjusted=np.array(False),
        exploration=np.array(0.0),
        moves=np.zeros((2, len(opening), 0)),
        artificial_bound=np.array(np.inf),
        in_use=np.array(len(opening)),
    )
    backend = replace(simulator.backend, handler=simulator.nonlinear.decisions if simulator.nonlinear else None)
    solved = []
    for among, batch in forward.batches(backend.paths_a_batch(), record=True):
        paths = batch.blank(distinct[0], record=True)
        paths.states[0, : batch.in_use] = distinct[source[among]]
        paths, starts = backend.run(batch, paths, range(1), starts)
        assert paths.record
        solved.append(
            [np.asarray(each)[: batch.in_use] for each in (paths.record.x[0], paths.status[0], paths.states[1])]
        )
    x, status, outgoing = map(np.concatenate, zip(*solved, strict=True))
    if (status == Status.UNBOUNDED).any():
        raise UnboundedError(f"the policy's cuts leave stage {stage + 1} unbounded; train it for longer")

    cost = tables.lp.cost[stage]
    terms = (cost if cost.ndim == 1 else cost[opening]) * x
    value = np.where(status == Status.INFEASIBLE, np.inf, terms.sum(axis=1) + tables.constant[stage, opening])
    # The tables pad a stage's openings to those of the widest, and give the padding no probability.
    lp_of = place.reshape(-1, 1) * count + np.arange(tables.node.shape[1]).clip(max=count - 1)
    return Outcomes(value[lp_of], terms[lp_of, theta], outgoing[lp_of]), starts
