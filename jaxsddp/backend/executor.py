"""Taking the steps of a pass.

A JAX solver's steps are compiled, kernel and all, and a pass of them is one loop that stops only where an LP needs the
fallback. HiGHS is called from Python, between a compiled `pose` and a compiled `read`.
"""

from __future__ import annotations

import copy
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from batchlp import Batch, Solution, Solver, Status
from batchlp.cuts import WholePools
from batchlp.fallback import crossovers, settle
from batchlp.lp import traits_of
from jaxsddp.backend import passes
from jaxsddp.backend.passes import Findings, Pass
from jaxsddp.backend.programs import Programs
from jaxsddp.backend.threads import side_by_side, threads_in_use
from jaxsddp.backend.warm_starts import Starts
from jaxsddp.cuts.cost_to_go import Future
from jaxsddp.errors import PrecisionError
from jaxsddp.presolve import Tables

SMALL_PIECE, LARGE_PIECE = 2048, 128  # the LPs that keep a thread busy for some milliseconds


class Sweeper:
    """Runs passes on one solver, and keeps its start for each stage and the counts of work done."""

    def __init__(self, solver: Solver, saved_starts: Sequence[np.ndarray] = ()) -> None:
        self.solver, self.programs, self._saved_starts = solver, Programs(traits_of(solver)), saved_starts
        self.starts: Starts | None = None
        self.lp_solves = self.steps = self.crossovers = self.fallbacks = 0
        self.heed: Callable[[], Any] = lambda: None  # called often during a pass, and may raise to end it
        self.inspect: Callable[[Batch], None] | None = None  # sees each step as one batch, at the price of speed
        self.stand_in: Callable[[Pass, Batch, int], Solution | None] | None = None  # answers for nonlinear stages

    @property
    def lanes(self) -> int:
        """How many LPs the solver works on at once."""
        return getattr(self.solver, "lanes", 1)

    @property
    def compiles_steps(self) -> bool:
        return self.solver.traceable and not (self.inspect or self.stand_in)

    @property
    def compile_seconds(self) -> float:
        return self.programs.seconds

    def saved_starts(self) -> Sequence[np.ndarray]:
        return self.starts.saved() if self.starts else self._saved_starts

    def lps_a_piece(self, tables: Tables) -> int:
        """How many LPs to take together, where a pass has many."""
        if traits_of(self.solver).lanes > 1:
            return self.lanes
        return self.lanes * (LARGE_PIECE if tables.is_sparse else SMALL_PIECE)

    def suited(self, future: Future) -> Future:
        """With pools that are priced as suits the solver's lanes."""
        return future._replace(pools=WholePools(*future.pools)) if traits_of(self.solver).lanes > 1 else future

    def run(self, given: Pass, carry: Any, steps: range) -> Any:
        """The carry after these steps. The one passed in is used up."""
        self.begin(given, carry)
        if self.compiles_steps:
            return self._run_compiled(given, carry, steps)
        plan, given = passes.plan(given, steps), self.programs.place(given)
        for step, stage, used in plan:
            carry = self._absorbed(given, carry, step, self._answered(given, carry, step, stage, used))
        return carry

    def run_pieces(self, pieces: Sequence[Pass], carry: Any) -> tuple[Any, list[Findings]]:
        """The carry after passes of one step each, none of which needs what another finds, and what each found."""

        def answer(sweeper: Sweeper, piece: Pass) -> Findings:
            return sweeper._answered(piece, carry, *passes.plan(piece, range(1))[0])

        self.begin(pieces[0], carry)
        found = self.share(answer, pieces, pieces[0].tables)
        for piece, findings in zip(pieces, found, strict=True):
            carry = self._absorbed(piece, carry, 0, findings)
        return carry, found

    def share(self, work: Callable[[Sweeper, Any], Any], items: Sequence[Any], tables: Tables) -> list[Any]:
        """`work(sweeper, item)` for each item, on all cores. Each sets out from the same starts."""
        if len(items) == 1 or not self._is_threaded(tables):
            return [self.heed() or work(self, item) for item in items]
        forks = [copy.copy(self) for _ in items]
        for fork in forks:
            fork.lp_solves = fork.steps = fork.crossovers = fork.fallbacks = 0
        results = side_by_side(lambda pair: work(*pair), [*zip(forks, items, strict=True)], self.heed)
        for fork in forks:
            self._count(fork.lp_solves, fork.steps, fork.crossovers, fork.fallbacks)
        self.starts = forks[-1].starts
        return results

    def prepare(self, forward: Pass, paths: Any, piece: Pass, lessons: Any) -> None:
        """Compile the programs of both passes side by side, by a first step whose result is dropped.

        The one that is quickest to trace comes first, so that no core waits long for something to compile.
        """
        if self.compiles_steps and self._is_threaded(piece.tables) and threads_in_use() > 1:
            self.begin(piece, lessons)
            findings = passes.outline(piece, lessons, piece.size)
            first_steps = (
                lambda: self.programs.compile(_absorb, piece, lessons, np.array(0), findings, donate=(1,)),
                lambda: copy.copy(self)._answered(piece, lessons, *passes.plan(piece, range(1))[0]),
                lambda: copy.copy(self).run(forward, paths, range(1)),
            )
            side_by_side(operator.call, first_steps, self.heed)

    def begin(self, given: Pass, carry: Any) -> Starts:
        """Give every stage a start, if it has none."""
        if self.starts is None:
            cold = self.solver.cold(jax.eval_shape(passes.pose_all, given, carry, np.array(0)))
            self.starts = Starts.of(cold, len(given.tables.openings), self._saved_starts)
        return self.starts

    def loosen(self, error: float) -> None:
        """Let the next passes err by this share of each LP's value, if the solver can gain by that."""
        loosened = getattr(getattr(self.solver, "solver", self.solver), "loosened", None)
        if loosened and self.starts:
            self.starts = Starts(loosened(self.starts.stacked(), error))

    def solve(self, batch: Batch) -> Solution:
        """A batch that belongs to no pass, from a cold start. Its answers are on the host."""
        solution, _ = self.solve_from(batch, self.solver.cold(batch))
        return jax.tree.map(np.asarray, self._settled(batch, solution))

    def solve_from(self, batch: Batch, start: Any) -> tuple[Solution, Any]:
        solution, start = self._solved(batch, start)
        self._count_answers(int(batch.used), solution.status, solution.steps)
        return solution, start

    def kernel(self, batch: Batch, start: Any) -> Any:
        """A JAX solver's `solve`, compiled for these shapes."""
        return self.programs.compile(_solve, self.solver, batch, start, static=1)

    def _is_threaded(self, tables: Tables) -> bool:
        """On small LPs HiGHS spends its time in Python, where threads only get in each other's way."""
        one_core = self.programs.on_cpu and self.lanes == 1
        return one_core and not (self.inspect or self.stand_in) and (self.solver.traceable or tables.is_sparse)

    def _count(self, lp_solves: int = 0, steps: int = 0, crossed: int = 0, fallbacks: int = 0) -> None:
        self.lp_solves += int(lp_solves)
        self.steps += int(steps)
        self.crossovers += int(crossed)
        self.fallbacks += fallbacks

    def _count_answers(self, used: int, status: Array, steps: Array) -> None:
        self._count(used, np.asarray(steps).sum(), crossovers(self.solver, np.asarray(status), np.asarray(steps)))

    def _run_compiled(self, given: Pass, carry: Any, steps: range) -> Any:
        """The compiled loop stops only at a step in which an LP needs the fallback."""
        step = steps.start
        while step != steps.stop:
            arguments = given, carry, self.begin(given, carry).stacked(), np.array([step, steps.stop, steps.step])
            carry, starts, findings, tally = self.programs.call(
                passes.run_steps, self.solver, *arguments, static=1, donate=(2,)
            )
            step, *work = np.asarray(tally).tolist()
            self.starts = Starts(starts)
            self._count(*work)
            if step != steps.stop:
                findings = self._repaired(given, carry, *passes.plan(given, range(step, step + 1))[0], findings)
                carry, step = self._absorbed(given, carry, step, findings), step + steps.step
        return carry

    def _answered(self, given: Pass, carry: Any, step: int, stage: int, used: int) -> Findings:
        starts, at = self.begin(given, carry), np.array(step)
        if self.compiles_steps:
            arguments = given, carry, at, starts.of_stage(stage)
            findings, start = self.programs.call(passes.answer, self.solver, *arguments, static=1)
        else:
            batch = self._posed(given, carry, step)
            if self.stand_in and (nonlinear := self.stand_in(given, batch, stage)):
                return self.programs.call(passes.read_all, given, carry, at, batch, nonlinear)
            solution, start = self._solved(batch, starts.of_stage(stage))
            findings = self.programs.call(passes.read_all, given, carry, at, batch, solution)
        self.starts = starts.replacing(stage, start)
        self._count_answers(used, findings.status, findings.pivots)
        return self._repaired(given, carry, step, stage, used, findings)

    def _posed(self, given: Pass, carry: Any, step: int) -> Batch:
        return self.programs.call(_pose_without_cuts, given, carry, np.array(step))._replace(cuts=given.cuts(carry))

    def _solved(self, batch: Batch, start: Any) -> tuple[Solution, Any]:
        if self.inspect:
            self.inspect(batch)
        if self.solver.traceable:
            return self.programs.call(_solve, self.solver, batch, start, static=1)
        return self.solver.solve(batch, start)

    def _repaired(self, given: Pass, carry: Any, step: int, stage: int, used: int, findings: Findings) -> Findings:
        """With the fallback's findings for the LPs that failed."""
        failed = np.asarray(findings.status) == Status.FAILED
        if not failed[:used].any():
            return findings
        batch = self._posed(given, carry, step)
        solution = self._settled(batch, Solution.blank(batch, np)._replace(status=findings.status))
        if (solution.status[:used] == Status.FAILED).any():
            raise PrecisionError(
                f"stage {stage + 1} has an LP that neither the solver nor HiGHS can verify; "
                "its numbers probably span too many orders of magnitude"
            )
        again = self.programs.call(passes.read_all, given, carry, np.array(step), batch, solution)
        return jax.tree.map(lambda new, old: np.where(failed, np.asarray(new).T, np.asarray(old).T).T, again, findings)

    def _settled(self, batch: Batch, solution: Solution) -> Solution:
        solution, count = settle(batch, solution)
        self._count(fallbacks=count)
        return solution

    def _absorbed(self, given: Pass, carry: Any, step: int, findings: Findings) -> Any:
        return self.programs.call(_absorb, given, carry, np.array(step), findings, donate=(1,))


def _pose_without_cuts(given: Pass, carry: Any, step: Array) -> Batch:
    """Returning the cuts would copy them."""
    return passes.pose_all(given, carry, step)._replace(cuts=None)  # type: ignore[arg-type]


def _absorb(given: Pass, carry: Any, step: Array, findings: Findings) -> Any:
    return given.absorb(carry, step, findings)


def _solve(solver: Solver, batch: Batch, start: Any) -> tuple[Solution, Any]:
    return solver.solve(batch, start)
