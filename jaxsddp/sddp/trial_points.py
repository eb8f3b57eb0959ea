"""The trial points of a backward pass: the states at which it makes its cuts. A cut is valid wherever it is made.

In the plain method they are the states that the forward paths reached. A wide pass that reuses duals samples costly
states more often, because the costliest twentieth holds a third to a half of the cuts' error. It also branches from
such states, for extra trial points whose cuts take no LP.

Its many cuts make a new policy, which steers to wherever they are missing. Where the cost-to-go is nearly flat, as
between two reservoirs that can stand in for each other, that is far from the old paths. So its points are scattered.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from batchlp.cuts import BLOCK, MOST_CUTS
from jaxsddp.backend.warm_starts import WarmStarts
from jaxsddp.sddp.forward import Forward, Paths
from jaxsddp.sddp.history import recent
from jaxsddp.sddp.plan import Plan, draw_moves, sample_paths
from jaxsddp.sddp.schedule import FEWEST_PATHS_TO_REUSE
from jaxsddp.sddp.state import Context, State

SOLVED_TILT = 0.7  # a state is sampled with this power of its rank by cost
ORIGIN_TILT = 0.5
TOP = 0.02  # this share of the states, the costliest, is sampled about equally
BRANCHES = 4  # the extra trial points from one origin, whose LPs start warm from each other
SCATTER = 0.6  # of a state's range, typically, over the fourth root of the paths so far
SELECTING = 8  # one extra trial point in so many has a say in the selection of cuts
CROWDED = MOST_CUTS // 8  # cuts in a pool

Points = Float[ndarray, "step point state"]


class TrialPoints(NamedTuple):
    solved: Points  # all their openings are solved
    extra: Points  # these reuse the duals of the others


def choose_trial_points(
    context: Context, state: State, plan: Plan, paths: Paths, rng: np.random.Generator
) -> tuple[State, TrialPoints]:
    if not plan.extra_points:
        # They are shuffled, so that a pass cut short by the clock still takes some of each kind.
        solved = rng.permutation(np.hstack([plan.earlier, paths.states[:-1]]), axis=1)
        return state, TrialPoints(solved, solved[:, :0])

    known = state.history.trial_states()[: len(plan.parents)]
    reached = np.hstack([paths.states[:-1], np.array([recent(states) for states in known]) / context.units.state])
    reached = np.array([_costliest_first(context, state, *each) for each in enumerate(reached)])
    solved = _tilted_sample(rng, reached, plan.paths, SOLVED_TILT, repeat=False)
    origins = _tilted_sample(rng, reached, plan.extra_points // BRANCHES, ORIGIN_TILT, repeat=True)
    forward = sample_paths(context, state, plan, rng, draw_moves(context, rng, plan.extra_points))
    state, extra = _branch(context, state, forward, origins)
    extra = rng.permutation(extra, axis=1)
    if _may_scatter(context, state, plan):
        share = SCATTER / max(FEWEST_PATHS_TO_REUSE, state.history.paths[-1]) ** 0.25
        points = scattered(rng, np.hstack([solved, extra]), context.tables.endogenous, share)
        solved, extra = np.split(points, [plan.paths], axis=1)

    # Selection makes way for the new cuts, unless they would be too few to make up for the loss and there is room.
    cuts = state.cost_to_go.cuts_a_pool
    if context.method.selection and (plan.extra_points > cuts or cuts > CROWDED):
        state = state.with_selected_cuts(context, extra[:, : plan.extra_points // SELECTING])
    return state.with_room(context, plan.paths + plan.extra_points), TrialPoints(solved, extra)


def _may_scatter(context: Context, state: State, plan: Plan) -> bool:
    """Scattering ends when the bound stops, as damping does, or when a feasibility cut shows that it can go astray."""
    theta = context.tables.endogenous
    pools = (state.cost_to_go.pools.rows(parent) for parent in plan.parents)
    return state.history.is_climbing and not any((cuts[:, theta] == 0).any() for cuts in pools)


def scattered(rng: np.random.Generator, points: Points, endogenous: int, share: float) -> Points:
    """Move the endogenous states at random, by about this share of their range in that step, and keep to that range.

    Each point has a scale of its own, so that some stay where they are and some go far.
    """
    moved = points.copy()
    for states in moved[:, :, :endogenous]:
        least, most = states.min(axis=0), states.max(axis=0)
        noise = rng.normal(size=states.shape) * rng.uniform(0, 2, (len(states), 1))
        states[:] = np.clip(states + share * (most - least) * noise, least, most)
    return moved


def _costliest_first(context: Context, state: State, parent: int, points: Float[ndarray, "point state"]) -> ndarray:
    """Sort points by their cost-to-go, as the pool's latest cuts tell it."""
    theta = context.tables.endogenous
    cuts = state.cost_to_go.pools.rows(parent)[-BLOCK:]
    is_optimality_cut = cuts[:, theta] < 0
    cuts = np.delete(cuts, theta, axis=1).compress(is_optimality_cut, axis=0)
    costs = (points @ cuts[:, :-1].T + cuts[:, -1]).max(axis=1, initial=-np.inf)
    return points[np.argsort(-costs, kind="stable")]


def _tilted_sample(rng: np.random.Generator, ordered: Points, count: int, tilt: float, repeat: bool) -> Points:
    """Sample each step's points, the first most often."""
    weights = (np.arange(ordered.shape[1]) / ordered.shape[1] + TOP) ** -tilt
    return np.array([rng.permutation(rng.choice(points, count, repeat, weights / weights.sum())) for points in ordered])


def _branch(context: Context, state: State, forward: Forward, origins: Points) -> tuple[State, Points]:
    """The states that enter each step, after one forward step from the origins of the step before."""
    backend = context.backend_for_decisions(state)
    steps, count = origins.shape[:2]

    def one_step_on(numbered: tuple[slice, Forward], starts: WarmStarts) -> tuple[Points, WarmStarts]:
        among, batch = numbered
        paths = batch.blank(origins[0, 0])
        paths.states[:steps, : batch.in_use] = origins[:, np.arange(among.start, among.stop) * count // forward.in_use]
        # The last step goes first, so that each reads its origin before that is written over.
        paths, starts = backend.run(batch, paths, range(steps - 2, -1, -1), starts)
        return np.asarray(paths.states)[:steps, : batch.in_use], starts

    reached, starts = backend.map(one_step_on, list(forward.batches(context.paths_a_batch)), state.warm_starts)
    return state._replace(warm_starts=starts), np.hstack(reached)
