"""The LPs of a real run, kept so that solvers can be checked and timed on them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from batchlp import Batch, CutPools, Solution, Solver, Traits
from batchlp.lp import traits_of
from jaxsddp.backend.executor import Backend
from jaxsddp.backend.solvers import choose_solver
from jaxsddp.inputs import whole
from jaxsddp.model.problem import Problem
from jaxsddp.sddp.options import Method
from jaxsddp.sddp.result import Training
from jaxsddp.training.progress import Progress
from jaxsddp.training.train import train

SOLVERS = ("simplex", "pdhg", "highs")
MOST_PASSES = 100
FEW_LPS = 2000


def labelled(solvers: Sequence[str | Solver], problem: Problem) -> list[tuple[str, Solver]]:
    """Each solver under its name or, where two have one name, under the text that chose it."""
    chosen = [choose_solver(solver, problem) for solver in solvers]
    names = [traits_of(solver).name for solver in chosen]
    return [
        (given if isinstance(given, str) and names.count(name) > 1 else name, solver)
        for given, name, solver in zip(solvers, names, chosen, strict=True)
    ]


def solver_for_short_run(problem: Problem, iterations: int) -> Solver:
    """HiGHS, where it is done before a kernel could be compiled. Each iteration has one path."""
    openings = [stage.openings for stage in problem.stages]
    return choose_solver("highs" if iterations * sum(openings) <= FEW_LPS else "auto", problem, max(openings))


def short_run(problem: Problem, iterations: int, seed: int) -> Training:
    """The run that makes the cuts of a timing."""
    iterations = whole(iterations, "the iterations", least=1)
    return train(problem, iterations=iterations, seed=seed, solver=solver_for_short_run(problem, iterations))


def collect(problem: Problem, after: int, lps: int = 1, **options: Any) -> tuple[Training, list[Batch]]:
    """Train for `after` iterations of one path, then keep whole backward passes until they hold `lps` LPs."""
    named = options.pop("solver", None)
    solver = choose_solver(named, problem) if named else solver_for_short_run(problem, after + 1)
    options["method"] = Method(selection=None)
    if after:
        options["start"] = train(problem, iterations=after, solver=solver, **options)
    recorder = _Recorder(Backend.of(solver), lps, capacity=after + MOST_PASSES)
    training = train(problem, iterations=after + MOST_PASSES + 1, stop=[recorder], solver=recorder, **options)
    return training, recorder.batches


@dataclass(eq=False)
class _Recorder:
    """A solver that notes each batch and hands it on. It is also the stopping rule that fires when it has enough."""

    backend: Backend
    lps: int
    capacity: int
    batches: list[Batch] = field(default_factory=list)
    _seen: list[Batch] = field(default_factory=list)
    name = "collected"

    @property
    def traits(self) -> Traits:
        return self.backend.traits._replace(traceable=False)

    def cold(self, batch: Batch) -> Any:
        return self.backend.solver.cold(batch)

    def solve(self, batch: Batch, start: Any) -> tuple[Solution, Any]:
        """Copy the batch with only its own pools. They are renumbered, so a start serves no other batch."""
        assert isinstance(batch.cuts, CutPools)
        pools, renumbered = np.unique(np.asarray(batch.pool), return_inverse=True)
        cuts = CutPools.of([batch.cuts.rows(pool) for pool in pools], self.capacity)
        self._seen.append(jax.tree.map(np.array, batch._replace(cuts=cuts, pool=renumbered)))
        return self.backend.solve_from(batch, start)

    def fires(self, run: Progress) -> bool:
        self.batches += self._seen[len(self._seen) // 2 :]  # an iteration's first half is its forward pass
        self._seen.clear()
        enough = sum(int(batch.used) for batch in self.batches) >= self.lps
        return enough or run.iterations >= self.capacity


def neighbours(batch: Batch, first: int, count: int) -> Batch:
    """A batch of the same shape that uses only `count` neighbours, from the LP at `first` on."""
    order = np.roll(np.arange(batch.size), -first)
    used = np.full_like(batch.used, count)
    return Batch(batch.lp.at(order), batch.cuts, batch.parameters[order], batch.pool[order], used)


def cuts_an_lp(batch: Batch) -> np.ndarray:
    assert isinstance(batch.cuts, CutPools)
    return np.asarray(batch.cuts.sizes)[batch.pool[: batch.used]]
