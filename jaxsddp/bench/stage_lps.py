"""The LPs of a real run, kept so that solvers can be checked and timed on them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from batchlp import Batch, CutPools, Solver
from jaxsddp.backend.solvers import choose_solver
from jaxsddp.model.problem import Problem
from jaxsddp.sddp.options import Method
from jaxsddp.sddp.result import Training
from jaxsddp.sddp.trainer import Trainer
from jaxsddp.training.train import train

SOLVERS = ("simplex", "pdhg", "highs")
MOST_PASSES = 100


def labelled(solvers: Sequence[str | Solver], problem: Problem) -> list[tuple[str, Solver]]:
    """Each solver under its name or, where two have one name, under the text that chose it."""
    chosen = [choose_solver(solver, problem) for solver in solvers]
    names = [solver.name for solver in chosen]
    return [
        (given if isinstance(given, str) and names.count(solver.name) > 1 else solver.name, solver)
        for given, solver in zip(solvers, chosen, strict=True)
    ]


def collect(problem: Problem, after: int, lps: int = 1, **options: Any) -> tuple[Training, list[Batch]]:
    """Train for `after` iterations of one path, then keep whole backward passes until they hold `lps` LPs."""
    collector = _Collector(after, lps)
    return train(
        problem, iterations=after + MOST_PASSES + 1, stop=[collector], method=Method(selection=None), **options
    ), collector.batches


@dataclass
class _Collector:
    """A stopping rule, since a rule sees the trainer before every iteration."""

    after: int
    lps: int
    batches: list[Batch] = field(default_factory=list)
    _seen: list[Batch] = field(default_factory=list)
    name = "collected"

    def fires(self, trainer: Trainer) -> bool:
        # An iteration's first half is its forward pass.
        self.batches += self._seen[len(self._seen) // 2 :]
        self._seen.clear()
        if trainer.iterations == self.after:
            trainer.sweeper.inspect = self._keep
        enough = sum(int(batch.used) for batch in self.batches) >= self.lps
        return enough or trainer.iterations >= self.after + MOST_PASSES

    def _keep(self, batch: Batch) -> None:
        """Copy a batch with only its own pools. They are renumbered, so a start serves no other batch."""
        assert isinstance(batch.cuts, CutPools)
        pools, renumbered = np.unique(np.asarray(batch.pool), return_inverse=True)
        cuts = CutPools.of([batch.cuts.rows(pool) for pool in pools], capacity=self.after + MOST_PASSES)
        self._seen.append(jax.tree.map(np.array, batch._replace(cuts=cuts, pool=renumbered)))


def neighbours(batch: Batch, first: int, count: int) -> Batch:
    """A batch of the same shape that uses only `count` neighbours, from the LP at `first` on."""
    order, used = np.roll(np.arange(batch.size), -first), np.full_like(batch.used, count)
    return Batch(batch.lp.at(order), batch.cuts, batch.parameters[order], batch.pool[order], used)


def cuts_an_lp(batch: Batch) -> np.ndarray:
    assert isinstance(batch.cuts, CutPools)
    return np.asarray(batch.cuts.sizes)[batch.pool[: batch.used]]
