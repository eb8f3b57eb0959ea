"""What an iteration settles before its passes: how many paths it takes, through which stages, and on which LPs."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from jaxsddp.cuts.cost_to_go import NestedRisk
from jaxsddp.model.robust import Moves
from jaxsddp.presolve import Tables
from jaxsddp.sddp.forward import Forward
from jaxsddp.sddp.history import recent
from jaxsddp.sddp.sampling import Evidence, checked_odds, stratified
from jaxsddp.sddp.stabilisation import DampingAndTrustRegion, Stabilisation, stabilised
from jaxsddp.sddp.state import Context, State

POOR = 0.05  # a policy is poor while its paths cost this share more than the bound
JUDGED = 40  # over so many iterations
EXPLORATION = 0.05  # no sampler takes an opening at less than this share of its probability


class Plan(NamedTuple):
    parents: Int[ndarray, " step"]  # where each step starts
    moves: Moves  # the adversary's, by step and path. Without one, its last axis is empty
    earlier: Float[ndarray, "step trial state"]  # trial points of the past, which take the place of some paths
    extra_points: int  # the number of trial points that get their cuts from reused duals
    tables: Tables  # exact or relaxed
    stabilisation: Stabilisation
    is_policy_poor: bool
    starts_by_opening: bool
    is_one_loop: bool  # whether the paths are so few that both passes run as one compiled loop

    @property
    def paths(self) -> int:
        return self.moves.shape[1]

    @property
    def most_cuts(self) -> int:
        """How many cuts one pool can gain from its LPs."""
        return int(np.bincount(self.parents).max()) * self.paths * self.moves.shape[2]


def plan_iteration(context: Context, state: State, rng: np.random.Generator) -> Plan:
    schedule = context.schedule
    done = state.history.paths[-1]
    pace = context.budget.pace * schedule.slowing(state.last_pass_reused_duals)
    alike = state.fidelity.own_paths(done)
    paths = schedule.paths(alike, context.budget.paths_left(done, pace), state.cuts_a_step)
    is_poor = not schedule.fixed and has_poor_policy(state)
    if is_poor:
        # All the paths of a pass share the first stage's decision, so they help it no more than one does.
        one_will_do = state.held_by_trust_region and context.starts_by_opening
        paths = 1 if one_will_do else min(paths, schedule.few_paths(0 if state.held_by_trust_region else done))
    parents = _route(context, rng)

    # A warm start offers the trial states of another run, which the first iteration takes beside its paths.
    offered = 0 if state.history.iterations else len(context.start.trial_states[0])
    guided = int(np.clip(context.budget.paths_left(done, 0.0) - paths, 0, offered)) if offered else 0
    moves = draw_moves(context, rng, paths + guided)
    extra_points = 0 if guided else schedule.extra_points(paths, alike)
    if guided:
        earlier = np.array(context.start.trial_states)[:, :guided] / context.units.state
    else:
        earlier = _revisited(context, state, parents, 0 if extra_points or is_poor else schedule.revisits(paths), rng)

    stabilisation = _stabilisation(context, state)
    by_opening = context.starts_by_opening and not state.fidelity.is_relaxed
    is_plain = not (guided or extra_points or by_opening) and stabilisation.reach is None
    compiles = context.backend_for_decisions(state).compiles_passes and context.float32_from is None
    return Plan(
        parents,
        moves,
        earlier,
        extra_points,
        tables=(state.fidelity.is_relaxed and context.relaxed_tables) or context.exact_tables,
        stabilisation=stabilisation,
        is_policy_poor=is_poor,
        starts_by_opening=by_opening,
        is_one_loop=compiles and schedule.fixed == context.paths_a_piece and is_plain,
    )


def sample_paths(context: Context, state: State, plan: Plan, rng: np.random.Generator, moves: Moves) -> Forward:
    """Draw a path for each of these moves, with the probabilities that the method's sampler gives."""
    weigh = partial(context.backend.programs.call, NestedRisk.weigh_all, state.cost_to_go.risk)
    evidence = Evidence(state.history.iterations + 1, context.tables.probabilities, state.history.frequency, weigh)
    sampled = context.method.sampling.odds(evidence)
    is_own = sampled is not None and sampled is not evidence.probabilities
    return Forward(
        plan.tables,
        state.cost_to_go,
        context.horizon.parents,
        draws=stratified(rng, *moves.shape[:2]),
        probabilities=checked_odds(sampled, evidence.probabilities) if is_own else plan.tables.probabilities,
        risk_adjusted=np.array(sampled is None),
        exploration=np.array(EXPLORATION),
        moves=moves[:, :, 0],
        artificial_bound=np.array(state.artificial_bound),
        in_use=np.array(moves.shape[1]),
        trust_region=None if plan.stabilisation.reach is None else plan.stabilisation,
    )


def draw_moves(context: Context, rng: np.random.Generator, paths: int) -> Moves:
    """Sample the adversary's moves. It makes none before the first stage."""
    parents = context.horizon.parents
    if not context.method.robust:
        return np.zeros((len(parents), paths, 1, 0))
    moves = context.method.robust.draw(rng, context.nominal_levers[context.tables.following[parents]], paths)
    moves[0] = 0
    return moves


def _stabilisation(context: Context, state: State) -> Stabilisation:
    """Damping pauses when the bound stops, since only cuts at the paths' own states prove convergence."""
    method = context.method
    unit = context.units.state[: context.tables.endogenous]
    given = context.problem, state.started_from_mean_value
    stabiliser = method.stabiliser or DampingAndTrustRegion(
        method.damping_on(*given), method.trust_region_on(*given), unit, state.streaks
    )
    may_damp = state.history.is_climbing and state.cuts_a_step > 0
    centre = state.centre[: len(context.problem.stages) + 1]
    found = stabilised(stabiliser, centre, unit, state.history.paths[-1], may_damp)
    return jax.tree.map(lambda table: np.pad(table, ((0, len(state.centre) - len(centre)), (0, 0))), found)


def has_poor_policy(state: State) -> bool:
    """Whether more passes gain more than wider ones, since all the paths of a pass follow the same poor policy.

    After a start from the mean-value problem the bound is already fair, so it can judge what the paths cost.
    """
    history = state.history
    if not (state.started_from_mean_value and history.iterations):
        return state.held_by_trust_region
    return state.held_by_trust_region or history.excess_cost(JUDGED) > POOR


def _route(context: Context, rng: np.random.Generator) -> Int[ndarray, " step"]:
    """A pass round a cycle ends at random, as if the discount were the chance of going on, after a full lap."""
    horizon = context.horizon
    if not context.problem.cycle:
        return horizon.parents[: len(horizon.stages)]
    return horizon.parents[: max(len(context.problem.stages) + 1, int((horizon.weights >= rng.random()).sum()))]


def _revisited(context: Context, state: State, parents: ndarray, count: int, rng: np.random.Generator) -> ndarray:
    """Draw earlier trial points to solve again.

    A policy steers towards the states where its cuts are weakest, so the paths of successive passes swing from too
    wet to too dry. Earlier trial points keep both sides covered.
    """
    if not count:
        return np.zeros((len(parents), 0, len(context.units.state)))
    known = state.history.trial_states()
    count = min(count, min(map(len, known)) // 2)
    return np.array([rng.choice(recent(known[parent]), count, False) for parent in parents]) / context.units.state
