"""One iteration of SDDP, and the state that it advances."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy import ndarray

from batchlp import Solver, Status
from batchlp.sharded import Sharded
from jaxsddp.errors import UnboundedError
from jaxsddp.sddp import future as futures
from jaxsddp.sddp.backward import Backward, Lessons
from jaxsddp.sddp.floor import floors
from jaxsddp.sddp.forward import CHUNK, Forward, Paths, widened
from jaxsddp.sddp.horizon import sources_of, unroll
from jaxsddp.sddp.infeasibility import explain
from jaxsddp.sddp.policy import Policy
from jaxsddp.sddp.reach import state_boxes
from jaxsddp.sddp.result import Training
from jaxsddp.sddp.robust import lever_names
from jaxsddp.sddp.sampling import Evidence
from jaxsddp.sddp.schedule import Schedule, revisited
from jaxsddp.sddp.selection import select
from jaxsddp.sddp.sweep import Sweeper
from jaxsddp.sddp.tables import chosen_levers, tabulate
from jaxsddp.sddp.tour import tours

FIRST_RADIUS, LAST_RADIUS = 2.0**10, 2.0**30  # in scaled units
EXPLORATION = 0.05  # no sampler takes an opening at less than this share of its probability


class Trainer:
    """A run in progress. Stopping rules and observers may read `iterations`, `bound`, `bounds`, `paths` and
    `seconds`, and call `policy()` and `training()`.

    With no `fixed` number of paths they grow, within the `limits`: see `Schedule.affords`.
    """

    def __init__(
        self, start: Training, solver: Solver, fixed: int | None, limits: Sequence[Callable[[Trainer, float], float]]
    ) -> None:
        self._began = time.perf_counter() - start.train_seconds
        self._start, self.problem, self.method = start, start.policy.problem, start.method
        self.paths: list[int] = [0, *start.paths.tolist()]  # after each number of iterations, from none
        self.bounds: list[float] = start.bounds.tolist()
        self._seconds, self._forward_costs = start.seconds.tolist(), start.forward_costs.tolist()
        self._trials = [[states] for states in start.trial_states]

        robust = self.method.robust
        levers = lever_names(self.problem, robust.levers) if robust else ()
        self._host, self._units = tabulate(self.problem, levers=levers)
        self._floor = floors(self.problem, self._host)
        self._stages, self._weights = unroll(self.problem, negligible=1e-3)
        self._sources = sources_of(self._stages)
        self._nominal = np.array(
            [np.atleast_2d(chosen_levers(stage, levers).nominal).mean(axis=0) for stage in self.problem.stages]
        )
        tour = tours(self._host, len(self.problem.stages))
        self._tables, self._tour = jax.device_put((self._host, (tour, tour.argsort(axis=1))))
        self._future = futures.load(start.policy, self._host, self._units, self._floor)

        starts = [value for name, value in sorted(start.memory.items()) if name.startswith("start")]
        self.sweeper = Sweeper(solver, starts)
        self._schedule = Schedule.of(
            fixed,
            len(self._sources) * (1 + len(self._host.initial)),
            lambda pace: min((limit(self, pace) for limit in limits), default=math.inf),
        )
        self._gained, self._pace = (float(start.memory.get(name, 0)) for name in ("gained", "pace"))
        self._counts = np.zeros_like(self._host.probabilities)
        for source, counts in enumerate(start.bad_counts):
            self._counts[source, : counts.shape[0], : counts.shape[1]] = counts
        self._frequency = np.array(start.memory.get("frequency", self._counts))
        self._radius = float(start.memory.get("radius", FIRST_RADIUS))
        self._kept = float(start.memory.get("kept", 0))

    @property
    def iterations(self) -> int:
        return len(self.bounds)

    @property
    def bound(self) -> float:
        return self.bounds[-1] if self.bounds else self._start.bound

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._began

    def iterate(self) -> None:
        """A forward and a backward pass. The draws depend only on the seed and the iteration's number."""
        rng = np.random.default_rng([self._start.seed, self.iterations + 1])
        count = self._schedule.paths(self.paths[-1], self._gained, self._pace)
        steps, moves = self._length(rng), self._moves(rng, count)
        self._make_room(int(np.bincount(self._sources[:steps]).max()) * count * moves.shape[2])
        earlier = self._trial_states() if count > 1 and not self._schedule.fixed else []
        revisits = self._schedule.revisits(count, min(map(len, earlier), default=0))
        paths = self._forward(rng, steps, moves[:, revisits:])
        states = paths.states
        if revisits:
            again = [revisited(rng, earlier[source], revisits) / self._units.state for source in self._sources[:steps]]
            # Shuffled, so that a pass cut short by the clock still takes some of each.
            states = rng.permutation(np.hstack([again, states[:steps]]), axis=1)
        lessons = self._backward(steps, states, moves)
        self.paths.append(self.paths[-1] + count)
        self._record(steps, paths, lessons)
        self._widen_radius(steps, paths, lessons)
        self._select_cuts()
        self._seconds.append(self.seconds)
        if lessons.heights[0] == np.inf:
            raise explain(self.training("infeasible"))

    def _forward(self, rng: np.random.Generator, steps: int, moves: ndarray) -> Paths:
        evidence = Evidence(self.iterations + 1, self._host.probabilities, self._frequency, self._weigh)
        odds, shape = self.method.sampling.odds(evidence), moves.shape[:2]
        strata = rng.permuted(np.broadcast_to(np.arange(shape[1]), shape), axis=1)  # spread the paths evenly
        forward = Forward(
            self._tables,
            self._future,
            self._sources,
            draws=np.minimum((strata + rng.random(shape)) / shape[1], 1 - 1e-15),
            odds=self._tables.probabilities if odds is None or odds is evidence.probabilities else odds,
            risk_adjusted=np.array(odds is None),
            exploration=np.array(EXPLORATION),
            moves=moves[:, :, 0],
            radius=np.array(self._radius),
            used=np.array(shape[1]),
        )
        width = min(self._schedule.fixed or math.inf, max(CHUNK, self.sweeper.lanes))
        return forward.follow(self.sweeper, self._host.initial, steps, int(width))

    def _backward(self, steps: int, states: ndarray, moves: ndarray) -> Lessons:
        """Many paths go a step at a time, so that fewer can be taken when the time runs short."""
        count, most = moves.shape[1], self._schedule.most
        group = min(most, max(1, self.sweeper.lanes // self._host.node.shape[1]))

        def grouped(array: ndarray) -> Any:
            wide = widened(array, -(-most // group) * group)
            wide = np.pad(wide, [(0, len(self._sources) - len(wide)), *[(0, 0)] * (wide.ndim - 1)])
            return wide.reshape(len(wide), wide.shape[1] // group, group, *wide.shape[2:])

        worst_only = np.array(bool(self.method.robust and self.method.robust.keep == "worst"))
        states, moves = grouped(states), grouped(moves)
        if count > 1 and not isinstance(self.sweeper.solver, Sharded):
            states, moves = jax.device_put((states, moves))
        backward = Backward(self._tables, *self._tour, self._sources, states, moves, np.array(count), worst_only)
        lessons = backward.blank(self._future)
        if count == 1 or self._schedule.fixed:
            lessons = self.sweeper.run(backward, lessons, backward.turns(steps - 1, 0))
        else:
            for step in reversed(range(steps)):
                affordable = self._schedule.affords(self._pace) * steps / max(step, 1) if self._pace else count
                backward = backward._replace(paths=np.array(int(np.clip(affordable, 1, count if step else 1))))
                began = self.seconds - self.sweeper.compile_seconds
                lessons = self.sweeper.run(backward, lessons, backward.turns(step, step))
                pace = (self.seconds - self.sweeper.compile_seconds - began) * steps / int(backward.paths)
                if step:
                    self._pace += (pace - self._pace) * (0.1 if self._pace else 1)
        self._future = lessons.future
        return jax.tree.map(np.asarray, lessons._replace(future=None))

    def _length(self, rng: np.random.Generator) -> int:
        """A pass round a cycle ends at random, as if the discount were the chance of going on, after a full lap."""
        if not self.problem.cycle:
            return len(self._stages)
        return max(len(self.problem.stages) + 1, int((self._weights >= rng.random()).sum()))

    def _moves(self, rng: np.random.Generator, paths: int) -> ndarray:
        if not self.method.robust:
            return np.zeros((len(self._sources), paths, 1, 0))
        moves = self.method.robust.draw(rng, self._nominal[self._host.following[self._sources]], paths)
        moves[0] = 0
        return moves

    def _weigh(self, table: ndarray) -> ndarray:
        return self.sweeper.call(_weigh_all, None, self._future.preference, table)

    def _make_room(self, cuts: int) -> None:
        if self._future.room() <= cuts:
            self._future = futures.load(self.policy(), self._host, self._units, self._floor, room=cuts)

    def _record(self, steps: int, paths: Paths, lessons: Lessons) -> None:
        sign, height = self.problem.sign, lessons.heights[0]
        bound = self._units.cost * height if height < np.inf else self.bound
        self.bounds.append(float(sign * max(sign * bound, sign * self.bound)))
        self._gained = float(np.median(lessons.added[:steps])) / self._future.nodes
        self._forward_costs.append(float(self._units.cost * paths.totals(self._host, self._stages[:steps]).mean()))
        for source, states in zip(self._sources[:steps], paths.states[:steps] * self._units.state, strict=True):
            self._trials[source].append(states)
        for table in (self._counts, self._frequency):
            if self.problem.cycle:
                np.add.at(table, self._sources[:steps], lessons.bad[:steps])
            else:
                table[:steps] += lessons.bad[:steps]
        self._frequency *= self.method.sampling.fade(self.iterations)

    def _widen_radius(self, steps: int, paths: Paths, lessons: Lessons) -> None:
        """Widen the box of the forward pass when it, and not a lack of cuts, is what holds a state back."""
        if (unbounded := (paths.status[:steps] == Status.UNBOUNDED).any(axis=1)).any():
            stage = self._stages[unbounded.argmax()]
            raise UnboundedError(f"stage {stage + 1} is unbounded: a decision can improve its objective without limit")
        reach = np.abs(paths.states[1 : steps + 1, :, : self._host.decided]).max(axis=(1, 2), initial=0)
        nothing_learnt = np.append((lessons.added[1:steps] == 0) & (lessons.heights[1:steps] > -np.inf), True)
        if ((reach == self._radius) & nothing_learnt).any():
            if self._radius < LAST_RADIUS:
                self._radius *= 4
            elif not np.isfinite(self.bound):
                stage = self._stages[(reach == self._radius).argmax()]
                raise UnboundedError(f"the problem is unbounded: stage {stage + 1} gains by ever larger states")

    def _select_cuts(self) -> None:
        if not (selection := self.method.selection):
            return
        if selection.due(self.iterations, self._cuts_a_pool(), self._kept):
            boxes = state_boxes(self.problem)
            policy = select(selection, self.policy(), self._trial_states(), boxes, self._units, self.sweeper)
            self._future = futures.load(policy, self._host, self._units, self._floor)
            self._kept = self._cuts_a_pool()

    def _cuts_a_pool(self) -> float:
        sizes = np.asarray(self._future.pools.sizes)
        return sizes.sum() / max(1, np.count_nonzero(sizes))

    def _trial_states(self) -> list[ndarray]:
        self._trials = [[np.concatenate(batches)] for batches in self._trials]
        return [batches[0] for batches in self._trials]

    def policy(self) -> Policy:
        return futures.unload(self._future, self._start.policy, self._units)

    def training(self, stop_reason: str = "") -> Training:
        """A snapshot that later iterations leave alone."""
        start, sweeper = self._start, self.sweeper
        starts: Any = sweeper.saved_starts if sweeper.starts is None else jax.tree.leaves(sweeper.starts)
        memory = {"frequency": self._frequency, "radius": self._radius, "kept": self._kept}
        memory |= {"gained": self._gained, "pace": self._pace}
        memory |= {f"start{index:02}": leaf for index, leaf in enumerate(starts)}
        return replace(
            start,
            policy=self.policy(),
            solver=sweeper.solver.name,
            stop_reason=stop_reason,
            bounds=np.array(self.bounds),
            paths=np.array(self.paths[1:], int),
            seconds=np.array(self._seconds),
            forward_costs=np.array(self._forward_costs),
            bad_counts=tuple(
                self._counts[source, : counts.shape[0], : counts.shape[1]].copy()
                for source, counts in enumerate(start.bad_counts)
            ),
            trial_states=tuple(self._trial_states()),
            lp_solves=start.lp_solves + sweeper.lp_solves,
            pivots=start.pivots + sweeper.steps,
            fallbacks=start.fallbacks + sweeper.fallbacks,
            compile_seconds=start.compile_seconds + sweeper.compile_seconds,
            memory={name: np.array(value) for name, value in memory.items()},
        )


def _weigh_all(_: None, preference: futures.Preference, table: Array) -> Array:
    def weigh(index: Array) -> Array:
        source, node = jnp.divmod(index, table.shape[1])
        return preference.weigh(source, node, table[source, node]).weights

    return jax.lax.map(weigh, jnp.arange(table.shape[0] * table.shape[1])).reshape(table.shape)
