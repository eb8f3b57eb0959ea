"""The two passes of an iteration, on the device. A few paths make one round trip, and many are cut into pieces."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int
from numpy import ndarray

from jaxsddp.backend.executor import Sweeper
from jaxsddp.backend.passes import Findings, plan
from jaxsddp.cuts.cost_to_go import Future
from jaxsddp.cuts.dual_planes import Varying
from jaxsddp.cuts.dual_reuse import Lenders, borrow
from jaxsddp.cuts.float32_pricing import LARGE_POOL, rough_blocks
from jaxsddp.model.robust import Moves
from jaxsddp.presolve import Tables
from jaxsddp.sddp.backward import Backward, Lessons, Pull
from jaxsddp.sddp.budget import Grace
from jaxsddp.sddp.forward import CHUNK, Forward, Paths
from jaxsddp.sddp.round_trip import RoundTrip
from jaxsddp.sddp.schedule import MOST_PATHS, evenly

FEW_PATHS = 4  # in a forward batch of large LPs, so that the cores share a narrow pass too

Rations = Callable[[int, int], Iterator[tuple[int, int]]]
"""From the numbers of steps and paths to the steps backwards, each with the paths that it may take."""


class Iteration:
    """It holds the cuts, which stay whole when a pass is called off."""

    future: Future
    pull: Pull
    _rough: Array | None = None

    def __init__(
        self,
        sweeper: Sweeper,
        tables: Tables,
        tour: Int[ndarray, "stage opening"],
        fixed: int | None,
        worst_only: bool,
        varying: Varying | None,
    ) -> None:
        self._sweeper, self._initial, self._fixed, self._varying = sweeper, tables.initial, fixed, varying
        self.tables, self._tour, self._tour_rank, self._worst_only = sweeper.programs.place(
            (tables, tour, tour.argsort(axis=1), np.array(worst_only))
        )
        self._paths_a_piece = min(max(1, sweeper.lps_a_piece(tables) // tour.shape[1]), fixed or MOST_PATHS)
        self._compiled_capacity = 0

    @property
    def fits_one_call(self) -> bool:
        return self._sweeper.compiles_steps and self._fixed == self._paths_a_piece

    def round_trip(self, forward: Forward, steps: int, moves: Moves, grace: Grace) -> tuple[Paths, Lessons]:
        paths = forward.blank(self._initial)
        backward = self._backward(forward, paths.states, moves)
        trip, lessons = RoundTrip.of(forward, backward, np.array(steps)), backward.blank(self.future)
        for leg in grace.legs(2 * steps):
            paths, lessons = self._sweeper.run(trip, (paths, lessons), leg)
            self.future = lessons.future
        heights, added, bad = (np.asarray(array)[:steps] for array in lessons[1:])
        paths = jax.tree.map(lambda array: np.asarray(array)[: steps + 1], paths)
        return paths, Lessons(self.future, heights, added, bad / moves.shape[1])

    def _width(self, forward: Forward) -> int:
        width = max(FEW_PATHS if self.tables.is_sparse else CHUNK, self._sweeper.lanes)
        return forward.batch_width(min(width, self._fixed or width), len(self._initial))

    def branch(self, forward: Forward, trials: Float[ndarray, "step path state"]) -> Float[ndarray, "step child state"]:
        return forward.branch(self._sweeper, trials, self._width(forward))

    def follow(self, forward: Forward, steps: int, moves: Moves) -> Paths:
        width = self._width(forward)
        if self._compiled_capacity != self.future.pools.capacity:
            self._compile(forward.part(0, width), moves)
        return forward.follow(self._sweeper, self._initial, steps, width)

    def learn(
        self,
        forward: Forward,
        trials: Float[ndarray, "step path state"],
        children: Float[ndarray, "step child state"],
        moves: Moves,
        rations: Rations,
    ) -> Lessons:
        """A step at a time, so as to share its paths among the cores, and to take fewer when time runs short.

        The `children` borrow their cuts from the trials.
        """
        backward, found, self._rough = self._backward(forward, trials, moves), [], None
        for step, paths in rations(*trials.shape[:2]):
            pieces = self._pieces(backward, step, evenly(paths, self._paths_a_piece, self._sweeper.lanes == 1))
            lessons, findings = self._sweeper.run_pieces(pieces, pieces[0].blank(self.future))
            self.future = lessons.future
            if step and children.shape[1]:
                self._borrow(pieces, findings, children[step, : children.shape[1] * paths // trials.shape[1]])
            height, added, bad = (np.asarray(array)[0] for array in lessons[1:])
            found.append((height, added, bad / paths))
        heights, added, bad = map(np.array, zip(*reversed(found), strict=True))
        return Lessons(self.future, heights, added, bad)

    def _pieces(self, backward: Backward, step: int, paths: list[range]) -> list[Backward]:
        if self._varying and self._sweeper.compiles_steps:
            pools = self.future.pools
            if self._rough is None or np.asarray(pools.sizes)[step + 1] >= LARGE_POOL:
                self._rough = self._sweeper.programs.call(rough_blocks, pools, step + 1)
        return [backward.piece(step, among, self._paths_a_piece)._replace(rough=self._rough) for among in paths]

    def _borrow(self, pieces: list[Backward], findings: list[Findings], states: Float[ndarray, "child state"]) -> None:
        assert self._varying
        ((_, stage, used),), trials = plan(pieces[0], range(1)), [int(piece.paths) for piece in pieces]
        lenders = Lenders.of(findings, trials, np.asarray(self._tour_rank)[stage], used // trials[0])
        source = np.asarray(pieces[0].sources[0])
        self.future = borrow(self._sweeper, self.tables, self._varying, self.future, lenders, source, states)

    def _backward(self, forward: Forward, trials: Float[ndarray, "step path state"], moves: Moves) -> Backward:
        tour, paths = (self._tour, self._tour_rank), np.array(moves.shape[1])
        return Backward(
            self.tables, *tour, forward.sources, trials, moves, self.pull, paths, self._worst_only, self._varying
        )

    def _compile(self, forward: Forward, moves: Moves) -> None:
        paths, self._rough = forward.blank(self._initial), None
        (piece,) = self._pieces(self._backward(forward, paths.states, moves), 0, [range(1)])
        self._sweeper.prepare(forward, paths, piece, piece.blank(self.future))
        self._compiled_capacity = self.future.pools.capacity
