"""A batch as a queue for lanes that iterate together. A lane that finishes warm-starts the next LP in the queue."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from batchlp.lp import AnyArray, Batch, Solution, Status, Traits
from batchlp.pdhg.crossover import cross_over
from batchlp.pdhg.halpern import Epoch, Point, Reach
from batchlp.pdhg.rounds import ITERATIONS_A_ROUND, Progress, answer, begin, play_round
from batchlp.pdhg.rows import Task
from batchlp.select import tree_where
from batchlp.sparse_matrix import SparseMatrix

ROUNDS_A_TEST = 4  # of completion, when there are several lanes: on a GPU each test waits for the host
LANES_A_CROSSOVER = 16  # the simplex, whose lanes are larger, gets one for this many


class Start(NamedTuple):
    point: Point
    reach: Reach
    slots: Float[Array, "slot width"]
    pool: Int[Array, ""]
    looseness: Float[AnyArray, ""]  # the tolerance, if it is above the solver's own


class Queue(NamedTuple):
    current: Int[Array, " lane"]  # the LP that each lane is solving
    progress: Progress
    answers: Solution


@dataclass(frozen=True)
class PDHG:
    """Restarted Halpern PDHG. Its bounds are certified in float64, at any tolerance and either `precision`.

    `tolerance` limits the relative gap and the relative violation of the rows and cuts. With `nonzeros`, an upper
    limit on a dense matrix's non-zero entries, it is made sparse. `lanes` LPs iterate at once. An LP still open after
    `max_iterations`, as one with no optimum is, goes to the simplex from PDHG's point, or without `crossover` fails.
    A start can be `loosened`, to a tolerance of `loosest` at most.
    """

    tolerance: float = 1e-6
    nonzeros: int | None = None
    lanes: int = 1
    max_iterations: int = 1000
    precision: int = 64
    crossover: bool = True
    loosest: float = 1e-3

    name: ClassVar[str] = "pdhg"
    traceable: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.precision not in (32, 64):
            raise ValueError(f"PDHG's precision is 32 or 64 bits, not {self.precision}")
        if self.max_iterations < 1:
            raise ValueError(f"PDHG needs at least one iteration, not {self.max_iterations}")
        if not 0 <= self.loosest < 1:
            raise ValueError(f"PDHG's loosest tolerance must be from 0 to below 1, not {self.loosest:g}")

    @property
    def crossover_after(self) -> int:
        """An answer with more `steps` than this is the simplex's, and the steps beyond are its pivots."""
        return -(-self.max_iterations // ITERATIONS_A_ROUND) * ITERATIONS_A_ROUND

    @property
    def traits(self) -> Traits:
        return Traits(
            self.name,
            self.traceable,
            self.lanes,
            exact=False,
            crossover_after=self.crossover_after,
            loosen=self.loosened,
        )

    def cold(self, batch: Batch) -> Start:
        rows, columns = batch.lp.matrix.shape[-2:]
        slots = jnp.zeros((batch.coupled + 2, batch.cuts.width))
        point = Point(jnp.zeros(columns), jnp.zeros(rows + len(slots) + 1))
        return Start(point, Reach.even(point), slots, jnp.full((), -1, int), jnp.zeros(()))

    def loosened(self, start: Start, error: float) -> Start:
        """A start, or a stack of them, from which LPs are solved only to this error, or to `loosest`."""
        return start._replace(looseness=np.full(np.shape(start.looseness), error, float))

    def solve(self, batch: Batch, start: Start) -> tuple[Solution, Start]:
        (batch, start), lanes = jax.tree.map(jnp.asarray, (batch, start)), min(self.lanes, batch.size)
        if self.nonzeros is not None and not isinstance(batch.lp.matrix, SparseMatrix):
            batch = batch._replace(lp=batch.lp._replace(matrix=SparseMatrix.packed(batch.lp.matrix, self.nonzeros)))
        crew = _Crew(self, batch, jnp.maximum(self.tolerance, jnp.minimum(start.looseness, self.loosest)))

        spread = jax.tree.map(lambda array: jnp.broadcast_to(array, (lanes, *array.shape)), crew.resumed(start))
        queue = Queue(jnp.arange(lanes), spread, Solution.blank(batch))
        queue = queue._replace(progress=crew.each(begin, queue, crew.working(queue)))
        queue = lax.while_loop(lambda queue: crew.working(queue).any(), crew.turn, queue)
        last = jax.tree.map(lambda array: array[0], queue.progress)
        return queue.answers, Start(last.point, last.epoch.reach, last.slots, last.pool, start.looseness)


@dataclass(frozen=True)
class _Crew:
    """The lanes at work on one batch. What they share is never mapped, nor passed to a condition, so never copied."""

    solver: PDHG
    batch: Batch
    tolerance: Float[Array, ""]

    def resumed(self, start: Start) -> Progress:
        epoch = Epoch.at(start.point, start.reach, jnp.dtype(f"float{self.solver.precision}"))
        return Progress(epoch, start.point, start.slots, start.pool, jnp.zeros((), int), jnp.asarray(False))

    def working(self, queue: Queue) -> Bool[Array, " lane"]:
        return queue.current < self.batch.used

    def iterating(self, queue: Queue) -> Bool[Array, " lane"]:
        return self.working(queue) & ~queue.progress.ripe & (queue.progress.steps < self.solver.max_iterations)

    def mapped(self, function: Callable[[Task, Progress], Any], queue: Queue) -> Any:
        """A function of each lane. A single lane goes without `vmap`, under which every slice would be a gather."""

        def of_lane(index: Array, progress: Progress) -> Any:
            return function(Task.of(self.batch, index), progress)

        if len(queue.current) > 1:
            return jax.vmap(of_lane)(queue.current, queue.progress)
        only = jax.tree.map(lambda array: array[0], (queue.current, queue.progress))
        return jax.tree.map(lambda array: array[None], of_lane(*only))

    def each(self, step: Callable[[Task, Progress], Progress], queue: Queue, wanted: Bool[Array, " lane"]) -> Progress:
        return jax.vmap(tree_where)(wanted, self.mapped(step, queue), queue.progress)

    def turn(self, queue: Queue) -> Queue:
        """Iterate, collect the answers that are ready, and give the lanes that found them their next LPs."""
        queue = self._iterated(queue)
        found = self.mapped(partial(answer, tolerance=self.tolerance), queue)
        solved = self.working(queue) & (found.status == int(Status.OPTIMAL))
        queue = queue._replace(progress=queue.progress._replace(ripe=solved))
        stuck = self.working(queue) & ~solved & ~self.iterating(queue)
        queue = _noted(queue, jnp.where(solved | stuck, queue.current, self.batch.size), found)
        if self.solver.crossover:
            queue, waiting = self._crossed_over(queue, stuck)
            stuck &= ~waiting
        return self._moved_on(queue, solved, stuck)

    def _iterated(self, queue: Queue) -> Queue:
        def round_(queue: Queue) -> Queue:
            played = self.each(partial(play_round, tolerance=self.tolerance), queue, self.iterating(queue))
            return queue._replace(progress=played)

        bare = queue._replace(answers=None)  # type: ignore[arg-type]
        if len(queue.current) == 1:
            bare = lax.while_loop(lambda queue: self.iterating(queue)[0], round_, bare)
        else:
            bare = lax.fori_loop(0, ROUNDS_A_TEST, lambda _, queue: round_(queue), bare)
        return queue._replace(progress=bare.progress)

    def _crossed_over(self, queue: Queue, stuck: Bool[Array, " lane"]) -> tuple[Queue, Bool[Array, " lane"]]:
        """Stuck lanes wait until they fill the simplex's lanes, or no other iterates. Returns those still waiting."""
        width = max(1, len(stuck) // LANES_A_CROSSOVER)
        idle = ~self.iterating(queue).any()

        def due(carry: tuple[Queue, Array]) -> Array:
            return carry[1].sum() >= jnp.where(idle, 1, width)

        def finish(carry: tuple[Queue, Array]) -> tuple[Queue, Array]:
            queue, waiting = carry
            (lanes,) = jnp.nonzero(waiting, size=width, fill_value=len(waiting))
            lps, progress = jax.tree.map(lambda array: array.at[lanes].get(mode="clip"), queue[:2])
            real = lanes < len(waiting)
            found = cross_over(self.batch, jnp.minimum(lps, self.batch.size - 1), real.sum(), progress)
            found = found._replace(steps=progress.steps + jnp.maximum(found.steps, 1))
            queue = _noted(queue, jnp.where(real, lps, self.batch.size), found)
            return queue, waiting.at[lanes].set(False, mode="drop")

        return lax.while_loop(due, finish, (queue, stuck))

    def _moved_on(self, queue: Queue, solved: Bool[Array, " lane"], given_up: Bool[Array, " lane"]) -> Queue:
        """An LP with no optimum leaves iterates that diverge, which would be a poor start for the next."""
        done = solved | given_up
        cold = self.resumed(self.solver.cold(self.batch))
        lost = given_up & (queue.answers.status.at[queue.current].get(mode="clip") != int(Status.OPTIMAL))
        progress = jax.vmap(tree_where, (0, None, 0))(lost, cold, queue.progress)
        following = queue.current.max() + jnp.cumsum(done.astype(int))
        queue = Queue(jnp.where(done, following, queue.current), progress, queue.answers)
        return queue._replace(progress=self.each(begin, queue, done & self.working(queue)))


def _noted(queue: Queue, lps: Int[Array, " lane"], found: Solution) -> Queue:
    """With these answers. One for an LP past the batch's end is dropped."""
    return queue._replace(
        answers=jax.tree.map(lambda all_, new: all_.at[lps].set(new, mode="drop"), queue.answers, found)
    )
