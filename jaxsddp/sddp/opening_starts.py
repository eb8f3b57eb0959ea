"""A warm start for each opening. This module exists only for speed.

The backward pass usually starts an LP from the opening before it. But where an opening is a whole spell of weather,
hour by hour, two of them have little in common, and the same opening at an earlier state is far nearer. The openings
then need nothing of each other, so the back end can share out even a single path.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from jaxsddp.backend.executor import Backend
from jaxsddp.backend.passes import StageResults, stage_and_size
from jaxsddp.backend.warm_starts import WarmStarts
from jaxsddp.presolve import Tables

Piece = TypeVar("Piece", bound=Any)  # a `Backward` of one step

FEWEST_RANDOM = 128  # numbers in an opening, or else a call from Python outlasts its LP
RANDOM_A_STATE = 4
MOST_STARTS = 4096


def own_starts_pay(tables: Tables) -> bool:
    """Whether the openings differ from each other in far more numbers than the states can."""
    if not tables.is_sparse or not 2 * len(tables.node) <= tables.node.size <= MOST_STARTS:
        return False
    lp = tables.lp
    vectors: list[Any] = [table for table in (lp.cost, *lp[2:]) if table.ndim == 3]
    matrices = [getattr(table, "values", table) for table in (lp.matrix, tables.incoming) if table.ndim == 4]
    differing = sum((table[:, 0] != table[:, 1]).reshape(len(table), -1).sum(axis=1) for table in vectors + matrices)
    return bool(np.max(differing * (tables.openings > 1)) >= max(FEWEST_RANDOM, RANDOM_A_STATE * len(tables.initial)))


def one_opening(piece: Piece, rank: int) -> Piece:
    """The piece with only the opening that has this place on the tour."""
    tables = piece.tables._replace(openings=np.ones(len(piece.tour), int))
    return piece._replace(tables=tables, tour=np.asarray(piece.tour)[:, rank, None])


def solve_by_opening(
    backend: Backend, pieces: Sequence[Any], built: Any, by_stage: WarmStarts, by_opening: WarmStarts
) -> tuple[list[StageResults], WarmStarts]:
    """Return the results of each piece, and the new starts of the openings. At first each has that of its stage."""
    stage, _ = stage_and_size(pieces[0], 0)
    count = int(np.asarray(pieces[0].tables.openings)[stage])
    stages, room = pieces[0].tour.shape
    if not (by_opening.is_filled or by_opening.saved):
        by_opening = WarmStarts(jax.tree.map(lambda array: np.repeat(array, room, axis=0), by_stage.stacked()))
    elif not by_opening.is_filled:
        by_opening = by_opening.filled(by_stage.of_stage(stage), stages * room)

    def solve(rank: int, unchanged: WarmStarts) -> tuple[tuple[list[StageResults], Any], WarmStarts]:
        starts = by_stage.replacing(stage, by_opening.of_stage(stage * room + rank))
        found = []
        for piece in pieces:
            results, starts = backend.solve_step(one_opening(piece, rank), starts, built)
            found.append(results)
        return (found, starts.of_stage(stage)), unchanged

    def by_trial(*by_rank: Any) -> np.ndarray:
        """The order in which a whole piece has its LPs, with its padding."""
        joined = np.stack(by_rank, axis=1).reshape(-1, *by_rank[0].shape[1:])
        return np.concatenate([joined, np.zeros((pieces[0].size - len(joined), *joined.shape[1:]), joined.dtype)])

    found, starts = zip(*backend.map(solve, range(count), by_stage)[0], strict=True)
    for rank, start in enumerate(starts):
        by_opening = by_opening.replacing(stage * room + rank, start)
    return jax.tree.map(by_trial, *found), by_opening
