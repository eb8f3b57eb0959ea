"""The state of a run, and what each iteration does to it."""

from __future__ import annotations

import bisect
import math
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from batchlp import Solver, Status
from jaxsddp.backend.executor import Sweeper
from jaxsddp.cuts import cost_to_go as futures
from jaxsddp.cuts.dual_reuse import lendable
from jaxsddp.integer.stand_in import stand_in
from jaxsddp.model.extremes import describe_ranges
from jaxsddp.model.policy import Policy
from jaxsddp.model.reach import state_boxes
from jaxsddp.model.robust import Moves, chosen_levers, lever_names
from jaxsddp.presolve import padded, tabulate
from jaxsddp.presolve.horizon import sources_of, unroll
from jaxsddp.presolve.lower_bounds import scaled_floors
from jaxsddp.presolve.slight_costs import without_slight_costs
from jaxsddp.presolve.tour import tours
from jaxsddp.sddp.artificial_bound import FIRST_RADIUS, costs_far_apart, next_radius
from jaxsddp.sddp.backward import Lessons
from jaxsddp.sddp.budget import CalledOffError, Grace
from jaxsddp.sddp.forward import Forward, Paths
from jaxsddp.sddp.history import Journal
from jaxsddp.sddp.iteration import Iteration, Rations
from jaxsddp.sddp.result import Training
from jaxsddp.sddp.sampling import Evidence, stratified
from jaxsddp.sddp.schedule import Schedule
from jaxsddp.sddp.selection import select
from jaxsddp.sddp.stabilisation import Damping
from jaxsddp.sddp.trial_points import PARENT_TILT, SOLVED_TILT, dearest_first, recent, tilted
from jaxsddp.training.infeasibility import explain

RECENT_PATHS = 5
SIBLINGS = 4  # children of one parent, whose LPs start hot from each other
JUDGES = 8  # one child in so many has a say in the selection of cuts
CLIMB, CLIMB_PATHS = 1e-4, 25  # slight costs are left out while the bound gains this share in so many paths
EXPLORATION = 0.05  # no sampler takes an opening at less than this share of its probability
# The solver's starts hold cuts in scaled units. Their name in `memory` changes whenever the choice of units does.
STARTS = "basis"


class Trainer:
    """A run in progress. Stopping rules and observers may read `iterations`, `bound`, `bounds`, `paths` and
    `seconds`, and call `policy()` and `training()`.

    With no `fixed` number of paths they grow, within the `limits`: see `Schedule`. The `watchers` are
    asked during each pass whether to stop.
    """

    _pass_began: float | None = None

    def __init__(
        self,
        start: Training,
        solver: Solver,
        fixed: int | None,
        limits: Sequence[Callable[[Trainer, float], float]],
        watchers: Sequence[Callable[[Trainer], bool]] = (),
    ) -> None:
        self._began = time.perf_counter() - start.train_seconds
        self._start, self.problem, self.method = start, start.policy.problem, start.method
        problem, robust, memory = self.problem, self.method.robust, start.memory

        levers = lever_names(problem, robust.levers) if robust else ()
        self._nominal = np.array(
            [np.atleast_2d(chosen_levers(stage, levers).nominal).mean(0) for stage in problem.stages]
        )
        self._host, self._units = tabulate(problem, levers=levers)
        self._floor = scaled_floors(problem, self._units.cost, len(self._host.following), levers)
        self._stages, self._weights = unroll(problem, negligible=1e-3)
        self._sources = sources_of(self._stages)
        tour = tours(self._host, len(problem.stages))
        self.sweeper = Sweeper(solver, [memory[name] for name in sorted(memory) if name.startswith(STARTS)])
        bare_cuts = self.method.cuts == "single" and not self.method.stores_weights
        may_borrow = bare_cuts and problem.is_linear and not (problem.cycle or fixed)
        varying = lendable(self._host, self.sweeper) if may_borrow else None
        worst_only = bool(robust and robust.keep == "worst")
        self._iteration = Iteration(self.sweeper, self._host, tour, fixed, worst_only, varying)
        bounded = problem.is_linear and np.isfinite(self._floor).all()  # or a slight cost may be what stops a ray
        rough = without_slight_costs(self._host) if bounded else None
        self._exact_tables = self._iteration.tables
        self._rough_tables = self.sweeper.programs.place(rough) if rough else self._exact_tables

        self._journal = Journal(start, self._host.probabilities.shape)
        self.bounds, self.paths = self._journal.bounds, self._journal.paths
        self.paths_at_last_cut = int(memory.get("paths_at_last_cut", self.paths[-1]))
        self._radius, self._kept = float(memory.get("radius", FIRST_RADIUS)), float(memory.get("kept", 0))
        self._borrowed = bool(memory.get("borrowed", False))
        centre = memory.get("centre", np.full((len(self._host.following), len(self._units.state)), np.nan))
        self._damping = Damping(self.method.damping_on(problem), self._host.decided, centre)
        strength = partial(self.method.integers.strength, problem, self.bounds)
        self.sweeper.stand_in = stand_in(problem, self._units, self.sweeper, self.method.integers.effort, strength)
        numbers_a_cut = sum(futures.numbers_a_cut(start.policy, self._host))
        self._schedule = Schedule(
            fixed,
            numbers_a_path=max(len(self._sources) * (1 + len(self._host.initial)), numbers_a_cut // 8),
            affords=lambda pace: min([self._grace.affords(pace), *(limit(self, pace) for limit in limits)]),
            gained=float(memory.get("gained", 0)),
            borrows=varying is not None,
        )
        self._load(start.policy)
        self._grace = Grace(lambda: any(watch(self) for watch in watchers))
        self.sweeper.heed = self._grace.heed
        if costs_far_apart(self._host):
            warnings.warn(f"precision may run out, as {describe_ranges(problem)}", stacklevel=3)

    @property
    def iterations(self) -> int:
        return len(self.bounds)

    @property
    def bound(self) -> float:
        return self._journal.bound

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._began

    @property
    def _future(self) -> futures.Future:
        return self._iteration.future

    @property
    def seconds_in_pass(self) -> float:
        """Compilation aside. It is zero between iterations."""
        return 0.0 if self._pass_began is None else max(1e-9, self._working_seconds() - self._pass_began)

    def iterate(self) -> bool:
        """A forward and a backward pass. The draws depend only on the seed and the iteration's number.

        One that a watcher calls off leaves its cuts, but does not count, and returns false.
        """
        rng = np.random.default_rng([self._start.seed, self.iterations + 1])
        sources, moves = self._route(rng), self._moves(rng, self._schedule.paths(self.paths[-1]) + self._guided)
        children = 0 if self._guided else self._schedule.children(moves.shape[1], self.paths[-1])
        self._make_room(int(np.bincount(sources).max()) * moves.shape[1] * moves.shape[2])

        climbing = self.paths[-1] <= CLIMB_PATHS or self._gain(CLIMB_PATHS) > CLIMB
        self._iteration.tables = self._rough_tables if climbing else self._exact_tables
        self._iteration.pull = self._damping.pull(self.paths[-1], climbing and self._schedule.gained > 0)

        self._pass_began = self._working_seconds()
        try:
            paths, lessons = self._passes(rng, sources, moves, children)
        except CalledOffError:
            return False
        finally:
            self._pass_began = None

        self._note(sources, moves.shape[1], paths, lessons)
        self._radius = next_radius(self._radius, self._host, self._stages, paths, lessons, self.bound)
        if children:  # selection knows only the trial states, so it would drop the borrowed cuts
            self._kept, self._borrowed = self._future.cuts_a_pool(), True
        elif (rule := self.method.selection) and rule.due(self.iterations, self._future.cuts_a_pool(), self._kept):
            self._select_cuts(self._journal.trial_states())
        self.sweeper.loosen(self._harmless_error())
        self._journal.seconds.append(self.seconds)
        if lessons.heights[0] == np.inf:
            raise explain(self.training("infeasible"))
        return True

    @property
    def _guided(self) -> int:
        """How many trial states a warm start adds to this iteration, which only the first has."""
        return 0 if self.iterations else self._schedule.extra_trials(len(self._start.trial_states[0]))

    def _route(self, rng: np.random.Generator) -> Int[ndarray, " step"]:
        """A pass round a cycle ends at random, as if the discount were the chance of going on, after a full lap."""
        if not self.problem.cycle:
            return self._sources[: len(self._stages)]
        return self._sources[: max(len(self.problem.stages) + 1, int((self._weights >= rng.random()).sum()))]

    def _moves(self, rng: np.random.Generator, paths: int) -> Moves:
        if not self.method.robust:
            return np.zeros((len(self._sources), paths, 1, 0))
        moves = self.method.robust.draw(rng, self._nominal[self._host.following[self._sources]], paths)
        moves[0] = 0
        return moves

    def _earlier_trials(
        self, rng: np.random.Generator, sources: ndarray, paths: int
    ) -> Float[ndarray, "step trial state"]:
        if self._guided:
            return np.array(self._start.trial_states)[:, : self._guided] / self._units.state
        if not (count := self._schedule.revisits(paths)):
            return np.zeros((len(sources), 0, len(self._units.state)))
        earlier = self._journal.trial_states()
        count = min(count, min(map(len, earlier)) // 2)
        return np.array([rng.choice(recent(earlier[source]), count, False) for source in sources]) / self._units.state

    def _forward(self, rng: np.random.Generator, moves: Moves) -> Forward:
        def weigh(table: ndarray) -> ndarray:
            return self.sweeper.programs.call(futures.weigh_all, self._future.preference, table)

        evidence = Evidence(self.iterations + 1, self._host.probabilities, self._journal.frequency, weigh)
        odds = self.method.sampling.odds(evidence)
        return Forward(
            self._iteration.tables,
            self._future,
            self._sources,
            draws=stratified(rng, *moves.shape[:2]),
            odds=self._iteration.tables.probabilities if odds is None or odds is evidence.probabilities else odds,
            risk_adjusted=np.array(odds is None),
            exploration=np.array(EXPLORATION),
            moves=moves[:, :, 0],
            radius=np.array(self._radius),
            in_use=np.array(moves.shape[1]),
        )

    def _passes(self, rng: np.random.Generator, sources: ndarray, moves: Moves, children: int) -> tuple[Paths, Lessons]:
        if children:
            return self._borrowing_passes(rng, moves, children)
        iteration, earlier = self._iteration, self._earlier_trials(rng, sources, moves.shape[1])
        forward = self._forward(rng, moves[:, earlier.shape[1] :])
        if iteration.fits_one_call and not earlier.shape[1]:
            return iteration.round_trip(forward, len(sources), moves, self._grace)
        paths = iteration.follow(forward, len(sources), moves)
        # Shuffled, so that a pass cut short by the clock still takes some trials of each kind.
        trials = rng.permutation(np.hstack([earlier, paths.states[:-1]]), axis=1)
        return paths, iteration.learn(forward, trials, trials[:, :0], moves, self._rations(borrowing=False))

    def _borrowing_passes(self, rng: np.random.Generator, moves: Moves, children: int) -> tuple[Paths, Lessons]:
        """Some of the states reached, now or lately, are solved. Others are parents of those that borrow their cuts."""
        iteration, steps, solved = self._iteration, len(self._stages), moves.shape[1]
        forward, known = self._forward(rng, moves), self._journal.trial_states()[:steps]
        paths = iteration.follow(forward, steps, moves)
        reached = np.hstack([paths.states[:-1], np.array([*map(recent, known)]) / self._units.state])
        reached = dearest_first(self._future, reached, self._host.decided)
        trials = tilted(rng, reached, solved, SOLVED_TILT, repeat=False)
        parents = tilted(rng, reached, children // SIBLINGS, PARENT_TILT, repeat=True)
        borrowers = rng.permutation(iteration.branch(self._forward(rng, self._moves(rng, children)), parents), axis=1)
        if self.method.selection and children > self._future.cuts_a_pool():  # or they would not make up for the loss
            judges = borrowers[:, : children // JUDGES] * self._units.state
            self._select_cuts([np.vstack(both) for both in zip(known, judges, strict=True)])
        self._make_room(solved + children)
        return paths, iteration.learn(forward, trials, borrowers, moves, self._rations(borrowing=True))

    def _rations(self, borrowing: bool) -> Rations:
        return partial(self._schedule.rationed, clock=self._working_seconds, borrowing=borrowing)

    def _working_seconds(self) -> float:
        return self.seconds - self.sweeper.compile_seconds

    def _note(self, sources: ndarray, count: int, paths: Paths, lessons: Lessons) -> None:
        units, steps = self._units, len(sources)
        bound = units.cost * lessons.heights[0] if lessons.heights[0] < np.inf else self.bound
        self._journal.note_iteration(bound, count, units.cost * paths.totals(self._host, self._stages[:steps]).mean())
        fade = self.method.sampling.fade(self.iterations)
        self._journal.note_steps(sources, paths.states[:-1] * units.state, lessons.bad, fade)
        self._damping.follow(sources, paths.states[:-1], feasible=(paths.status[:-1] != Status.INFEASIBLE).all())
        self._schedule.gained = float(np.median(lessons.added)) / self._future.nodes
        if lessons.added.any():
            self.paths_at_last_cut = self.paths[-1]

    def _harmless_error(self) -> float:
        """What an LP may err by while all stages together lose less than the last few paths gained."""
        return self._gain(RECENT_PATHS) / (2 * len(self._stages))

    def _gain(self, paths: int) -> float:
        """The share of itself that the bound gained over the last so many paths."""
        earlier = bisect.bisect_right(self.paths, self.paths[-1] - paths) - 2
        gain = abs(self.bound - self.bounds[max(earlier, 0)]) / (abs(self.bound) or math.inf)
        return gain if math.isfinite(gain) else 0.0

    def _load(self, policy: Policy, room: int = 0) -> None:
        widest = padded(self._schedule.most_children, 128)  # from the start, since each new size compiles again
        future = futures.load(policy, self._host, self._units, self._floor, room, least=widest)
        self._iteration.future = self.sweeper.suited(future)

    def _make_room(self, cuts: int) -> None:
        if self._future.room() <= cuts:
            self._load(self.policy(), room=cuts)

    def _select_cuts(self, trials: list[Float[ndarray, "trial state"]]) -> None:
        assert self.method.selection
        boxes = state_boxes(self.problem)
        self._load(select(self.method.selection, self.policy(), trials, boxes, self._units, self.sweeper))
        self._kept = self._future.cuts_a_pool()

    def policy(self) -> Policy:
        return futures.unload(self._future, self._start.policy, self._units)

    def training(self, stop_reason: str = "") -> Training:
        """A snapshot that later iterations leave alone."""
        start, sweeper = self._start, self.sweeper
        memory = {f"{STARTS}{index:02}": array for index, array in enumerate(sweeper.saved_starts())}
        numbers = {
            "centre": self._damping.centre,
            "radius": self._radius,
            "kept": self._kept,
            "borrowed": self._borrowed,
            "gained": self._schedule.gained,
            "paths_at_last_cut": self.paths_at_last_cut,
        }
        training = replace(
            start,
            policy=self.policy(),
            solver=sweeper.solver.name,
            stop_reason=stop_reason,
            lp_solves=start.lp_solves + sweeper.lp_solves,
            pivots=start.pivots + sweeper.steps,
            crossovers=start.crossovers + sweeper.crossovers,
            fallbacks=start.fallbacks + sweeper.fallbacks,
            compile_seconds=start.compile_seconds + sweeper.compile_seconds,
            memory=memory | {name: np.array(value) for name, value in numbers.items()},
        )
        return self._journal.written_into(training)
