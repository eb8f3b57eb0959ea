"""A model that is trained on a lattice, and simulated on the process behind it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Int
from numpy import ndarray
from numpy.typing import ArrayLike

from jaxsddp.errors import InputError
from jaxsddp.inputs import instance, whole
from jaxsddp.model.builder import Model
from jaxsddp.model.draft import Draft
from jaxsddp.model.lattices.lattice import Lattice, Paths, drawn
from jaxsddp.model.problem import Cycle, Problem
from jaxsddp.model.random import Draws, Random
from jaxsddp.model.stage_builder import StageBuilder
from jaxsddp.model.validation import check


@dataclass(frozen=True, eq=False)
class AlongPaths(Problem):
    """A problem whose opening k is path k of a process in every stage, so that a scenario keeps to one opening."""


class LatticeModel(Model):
    """A `Model` whose stages observe a process, one stage of its lattice after another.

    On a path of the process, a stage has the path's own value, and the cost-to-go of the nearest node.
    """

    def __init__(self, lattice: Lattice, name: str = "", **options: Any) -> None:
        """The options are those of `Model`."""
        super().__init__(name, **options)
        self._lattice = instance(lattice, Lattice, "the first argument", "the result of `fit_lattice`")
        if self._hidden:
            raise InputError("a model on a fitted lattice observes its process, so its nodes cannot be hidden")
        self._observers: list[Draft] = []

    def observe(self, *, discount: ArrayLike | None = None) -> tuple[StageBuilder, Random]:
        """The next stage, and the value that the process has in it. Plain stages may come before or after these."""
        step = len(self._observers)
        if step == len(self._lattice.values):
            raise InputError(f"the lattice has {step} stages, and the model has observed them all")
        if self._observers and self._observers[-1] is not self._drafts[-1]:
            raise InputError(f"{self._drafts[-1]} does not observe the process, so the next would not know its node")
        values, transition = self._lattice.values[step], self._lattice.transitions[step]
        stage = self.stage(nodes=len(values), transition=transition if step else transition[0], discount=discount)
        self._observers.append(self._drafts[-1])

        def evaluate(draws: Draws) -> ndarray:
            return values[draws.node] if draws.observed is None else draws.observed

        return stage, Random(stage, values.shape[1:], evaluate)

    def build(self) -> Problem:
        """The problem on the lattice. A simulation with `fresh=True` follows new paths of the process."""
        problem, process = self._as_written(), self._lattice.process

        def resample(rng: np.random.Generator, count: int) -> Problem:
            if problem.cycle:
                raise InputError(
                    "the process's paths end and a cycle does not, so it has no fresh scenarios: "
                    "simulate the lattice, or one pass through the stages with problem=model.along(paths)"
                )
            if process is None:
                raise InputError(
                    "the lattice was fitted to given paths, so there is no process to draw from: "
                    "simulate other paths with problem=model.along(paths)"
                )
            paths = drawn(process, rng, whole(count, "the number of fresh paths", least=1))
            return self._along(replace(problem, resample=resample), paths, rng)

        return replace(self._finisher()(problem), resample=resample)

    def cycle(self, to: int = 0, *, transition: ArrayLike | None = None) -> None:
        """Refuse to close the model by hand. It closes as its lattice does."""
        raise InputError("a model on a fitted lattice has the lattice's cycle: give `cycle=` to `fit_lattice`")

    def along(self, paths: ArrayLike, seed: int = 0) -> Problem:
        """The problem on these paths of the process, for `simulate` and `decide`. `seed` draws its other inputs."""
        problem = replace(self._as_written(), resample=self.build().resample)
        return self._along(problem, paths, np.random.default_rng([whole(seed, "the seed"), 2]))

    def _as_written(self) -> Problem:
        lattice = self._lattice
        if not self._observers:
            raise InputError("no stage observes the lattice: make them with `stage, value = model.observe()`")
        if lattice.cycle is not None:
            if len(self._observers) < len(lattice.values) or self._observers[-1] is not self._drafts[-1]:
                raise InputError(
                    f"the lattice has a cycle, so the model must end by observing its {len(lattice.values)} stages"
                )
            super().cycle(self._observers[lattice.cycle].number, transition=lattice.way_back)
        return super()._as_written()

    def _along(self, problem: Problem, given: ArrayLike, rng: np.random.Generator) -> Problem:
        drafts, paths = self._drafts[: len(problem.stages)], self._lattice.checked(given)
        steps = {draft: step for step, draft in enumerate(self._observers) if draft in drafts}
        if paths.shape[1] < len(steps):
            raise InputError(f"the model observes {len(steps)} stages, and the paths have only {paths.shape[1]}")
        nearest, before, stages = self._lattice.nearest(paths), np.zeros(len(paths), int), []
        for draft in drafts:
            if draft in steps:
                draws = _draws(draft, nearest[:, steps[draft]], paths[:, steps[draft]], rng)
            else:
                draws = _draws(draft, rng.multinomial(1, draft.transition[before]).argmax(axis=1), None, rng)
            stages.append(draft.stage(draws, _shares(before, len(draft.transition))))
            before = draws.node
        cycle = problem.cycle
        cycle = cycle and Cycle(cycle.stage, np.full((len(cycle.probabilities), len(paths)), 1 / len(paths)))
        along: Problem = replace(AlongPaths(**vars(problem)), stages=tuple(stages), cycle=cycle)
        along = self._finisher()(along)
        check(along)
        return along


def _draws(draft: Draft, node: Int[ndarray, " path"], observed: Paths | None, rng: np.random.Generator) -> Draws:
    """The stage's other random inputs, drawn for each path at its node."""
    own = node * len(node) + np.arange(len(node))
    return Draws(node, [values[own] for values in draft.fresh_draws(rng, len(node)).inputs], observed)


def _shares(before: Int[ndarray, " path"], nodes: int) -> ndarray:
    """After a node come the paths that passed through it, or any path if none did."""
    passed = before == np.arange(nodes)[:, None]
    passed |= ~passed.any(axis=1, keepdims=True)
    return passed / passed.sum(axis=1, keepdims=True)
