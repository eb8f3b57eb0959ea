"""Cut selection: dropping cuts that do no work, so that pricing stays cheap. Feasibility cuts are always kept."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float
from numpy import ndarray

from batchlp import LP, Batch, CutPools, Status
from jaxsddp.backend.executor import Backend
from jaxsddp.backend.warm_starts import WarmStarts
from jaxsddp.cuts.compaction import Kept, with_openings_kept, with_pool_kept
from jaxsddp.cuts.cost_to_go import CostToGo
from jaxsddp.errors import InputError
from jaxsddp.inputs import keep, number, whole
from jaxsddp.model.policy import Policy
from jaxsddp.model.reach import Box
from jaxsddp.presolve import padded

BATCH = 128  # LPs
FEWEST_CUTS = 512
TRIALS_A_CUT = 2  # that a run remembers, for each cut that it may keep
FILL = 0.9  # of its limit, at most, in a pool after a selection, so that the next one is not due at once
VAST = 1e4  # times the largest trial state
Planes = Float[ndarray, "cut state_and_one"]
Trials = Float[ndarray, "trial state"]


class Selection(Protocol):
    """Chooses the cuts of a pool to keep. If it has a number `every`, it runs every so many iterations."""

    def needed(self, planes: Planes, trials: Trials, box: Box, solver: Backend, /) -> Bool[ndarray, " cut"]:
        """Return which cuts to keep.

        Args:
            planes: The cuts of one pool, oldest first, as lower bounds on a cost: slopes, then the intercept.
            trials: The states that the paths have reached there. They and the cuts are in scaled units.
            box: The `lower` and `upper` limits of the states.
            solver: Its `solve(batch)` solves a `batchlp.Batch`, should the choice take LPs.
        """


def is_due(selection: Selection | None, iteration: int, cuts_a_pool: float, kept_a_pool: float) -> bool:
    """By default a selection runs whenever the pools have doubled. That keeps its share of the work steady."""
    if every := getattr(selection, "every", 0):
        return iteration % every == 0
    return selection is not None and cuts_a_pool >= max(FEWEST_CUTS, 2 * kept_a_pool)


class Limits(NamedTuple):
    """What a run may keep from one iteration to the next."""

    cuts: float  # in each pool
    trial_states: float  # of each parent. It forgets the oldest

    @staticmethod
    def of(selection: Selection | None, policy: Policy) -> Limits:
        if not isinstance(selection, LevelOne) or selection.gigabytes == math.inf:
            return Limits(math.inf, math.inf)
        numbers = sum(cuts.slope.shape[1] + 1 for by_node in policy.cuts for cuts in by_node)
        cuts = max(2, selection.gigabytes * 1e9 // (8 * numbers))
        return Limits(cuts, TRIALS_A_CUT * cuts)


@dataclass(frozen=True)
class _Periodic:
    every: int = 0

    def __post_init__(self) -> None:
        keep(self, every=whole(self.every, "the selection cycle"))


@dataclass(frozen=True)
class LevelOne(_Periodic):
    """Keep the cuts that are highest at some trial state.

    Attributes:
        every: It runs every so many iterations or, with 0, whenever the pools have doubled, from 512 cuts on.
        gigabytes: The most that the cuts of all the stages may take between two iterations. Past that, each stage keeps
            those that are highest at the most trial states, and remembers only two trial states for each cut.
    """

    gigabytes: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        keep(self, gigabytes=number(self.gigabytes, "the gigabytes of cuts"))
        if not self.gigabytes > 0:
            raise InputError(f"the gigabytes of cuts must be positive, not {self.gigabytes:g}")

    def needed(self, planes: Planes, trials: Trials, box: Box, solver: Backend) -> Bool[ndarray, " cut"]:
        """Return which cuts to keep, as `Selection.needed` does."""
        needed = np.full(len(planes), not len(trials))
        needed[solver.highest(planes, np.column_stack([trials, np.ones(len(trials))]))] = True
        return needed


@dataclass(frozen=True)
class Exact(_Periodic):
    """Drop the cuts that lie below the others all over the box of states (the worst-case paper, §4.3).

    One LP a cut finds how near it comes to the maximum of them all, so the whole batch shares one pool, and a
    cut goes only if the certified distance is positive.

    Attributes:
        every: It runs every so many iterations or, with 0, whenever the pools have doubled, from 512 cuts on.
    """

    def needed(self, planes: Planes, trials: Trials, box: Box, solver: Backend) -> Bool[ndarray, " cut"]:
        """Return which cuts to keep, as `Selection.needed` does."""
        inside = box.holds(trials)
        needed = LevelOne().needed(planes, trials[inside], box, solver) & inside.any()
        states = planes.shape[1] - 1
        unit = 2 ** np.ceil(np.log2(np.abs(trials).max(axis=0, initial=1)))
        planes = planes * np.append(unit, 1)
        pool = CutPools.of([np.insert(planes, states, -1.0, axis=1)], padded(len(planes), 1024))
        # A larger box only keeps more cuts, and no limit is easier on the LP than a vast one.
        lower = np.append(np.where(box.lower < -VAST * unit, -np.inf, box.lower / unit), -np.inf)
        upper = np.append(np.where(box.upper > VAST * unit, np.inf, box.upper / unit), np.inf)
        doubtful = np.flatnonzero(~needed)
        for chosen in np.split(doubtful, range(BATCH, len(doubtful), BATCH)):
            cost = np.ones((BATCH, states + 1))
            cost[: len(chosen), :states] = -planes[chosen, :states]
            lp = LP(cost, np.zeros((1, states + 1)), np.full(1, -np.inf), np.full(1, np.inf), lower, upper)
            batch = Batch(lp, pool, np.ones((BATCH, 1)), np.zeros(BATCH, int), np.array(len(chosen)))
            solution = solver.solve(batch).at(slice(len(chosen)))
            distance = solution.bound - planes[chosen, states]
            needed[chosen] = (solution.status != Status.OPTIMAL) | (distance <= 1e-8 * (1 + np.abs(solution.bound)))
        return needed


def select(
    selection: Selection,
    backend: Backend,
    cost_to_go: CostToGo,
    trials_of: Callable[[int], Trials],
    boxes: list[Box],
    endogenous: int,
    most: float,
) -> CostToGo:
    """Drop the cuts that are not needed, and then the least used from a pool that still has more than the `most`.

    The trial states and the boxes are by parent, in scaled units. The `cost_to_go` passed in is used up.
    """
    nodes = cost_to_go.nodes
    store = cost_to_go.opening_cuts

    def needed(rows: Float[ndarray, "cut width"], trials: Trials, box: Box, most: float = math.inf) -> Kept:
        kept = rows[:, endogenous] == 0  # the feasibility cuts
        if not kept.all():
            planes = np.delete(rows[~kept], endogenous, axis=1)
            chosen = np.array(selection.needed(planes, trials, box, backend), bool)
            if chosen.sum() > most:
                chosen[chosen] = _most_used(planes[chosen], trials, int(most), backend)
            kept[~kept] = chosen
        return kept

    def of_parent(parent: int, starts: WarmStarts) -> tuple[tuple[list[Kept], Kept], WarmStarts]:
        given = trials_of(parent), boxes[parent]
        by_node = [needed(cost_to_go.pools.rows(parent * nodes + node), *given, most) for node in range(nodes)]
        # Openings hold their cuts side by side, so a trial's cuts stay while any opening needs its own.
        by_opening = () if store is None else store.rows(parent).swapaxes(0, 1)
        of_any = [needed(rows, *given) for rows in by_opening if rows[:, endogenous].any()]
        return (by_node, np.any(of_any or np.ones((1, 0)), axis=0)), starts

    parents = range(len(boxes))
    if isinstance(selection, _Periodic):
        chosen = backend.map(of_parent, parents, WarmStarts())[0]
    else:  # a user's own may remember its calls, so they come in turn
        chosen = [of_parent(parent, WarmStarts())[0] for parent in parents]
    for parent, (by_node, by_opening) in enumerate(chosen):
        for node, kept in enumerate(by_node):
            cost_to_go = with_pool_kept(backend, cost_to_go, parent * nodes + node, kept, endogenous)
        cost_to_go = with_openings_kept(backend, cost_to_go, parent, by_opening)
    return cost_to_go


def _most_used(planes: Planes, trials: Trials, count: int, backend: Backend) -> Kept:
    """So many of the cuts: those that are highest at the most trial states, and among equals the latest."""
    uses = np.bincount(backend.highest(planes, np.column_stack([trials, np.ones(len(trials))])), minlength=len(planes))
    return np.isin(np.arange(len(planes)), np.argsort(uses, kind="stable")[-count:])
