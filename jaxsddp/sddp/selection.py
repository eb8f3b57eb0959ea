"""Cut selection: dropping cuts that do no work, so that pricing stays cheap. Feasibility cuts are always kept."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from jaxtyping import Bool, Float
from numpy import ndarray

from batchlp import LP, Batch, CutPools, Status
from jaxsddp.backend.executor import Backend
from jaxsddp.inputs import keep, whole
from jaxsddp.model.policy import Cuts, Policy
from jaxsddp.model.reach import Box
from jaxsddp.presolve import Units, padded

BATCH = 128  # LPs
FEWEST_CUTS = 512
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
    """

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
    selection: Selection, policy: Policy, trials: list[ndarray], boxes: list[Box], units: Units, solver: Backend
) -> Policy:
    """The policy with fewer cuts. `trials` and `boxes` are by parent, in the user's units."""

    def needed(cuts: Cuts, parent: int) -> Bool[ndarray, " cut"]:
        keep = cuts.feasibility.copy()
        planes = np.column_stack([cuts.slope * units.state, cuts.intercept]) / units.cost
        box = Box(boxes[parent].lower / units.state, boxes[parent].upper / units.state)
        if not keep.all():
            keep[~cuts.feasibility] = selection.needed(planes[~keep], trials[parent] / units.state, box, solver)
        return keep

    cuts = tuple(tuple(each.take(needed(each, parent)) for each in nodes) for parent, nodes in enumerate(policy.cuts))
    if policy.opening_cuts is None:
        return replace(policy, cuts=cuts)
    opening_cuts = []
    for parent, openings in enumerate(policy.opening_cuts):
        # Openings hold their cuts side by side, so a trial's cuts stay while any opening needs its own.
        keep = np.any(
            [needed(each, parent) for each in openings if not each.feasibility.all()] or [needed(openings[0], parent)],
            axis=0,
        )
        opening_cuts.append(tuple(each.take(keep) for each in openings))
    return replace(policy, cuts=cuts, opening_cuts=tuple(opening_cuts))
