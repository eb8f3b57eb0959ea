"""Write a problem stage by stage, and turn it into arrays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy import ndarray
from numpy.typing import ArrayLike

from jaxsddp.errors import InputError
from jaxsddp.model.entries import Entries, dense, flatten, of_kind, once
from jaxsddp.model.expression import Kind
from jaxsddp.model.problem import Cycle, Exogenous, Levers, Problem, Stage
from jaxsddp.model.random import Draws, numbers
from jaxsddp.model.stage_builder import Registry, StageBuilder


class Model:
    """A multistage linear problem under construction. Add stages in order, then call `build`.

    `discount` weighs each stage's future against its present, and `seed` fixes what samplers draw for the tree.
    """

    def __init__(self, name: str = "", *, maximise: bool = False, discount: float = 1.0, seed: int = 0) -> None:
        if seed < 0:
            raise InputError(f"the seed must not be negative, not {seed}")
        self._name, self._maximise, self._discount, self._seed = name, maximise, discount, seed
        self._states, self._exogenous = Registry(), Registry()
        self._steps: list[_Step] = []
        self._cycle: tuple[int, ndarray] | None = None

    def stage(
        self, *, nodes: Sequence[str] = (), transition: ArrayLike | None = None, discount: float | None = None
    ) -> StageBuilder:
        """The next stage. With Markov `nodes`, `transition[i][j]` is the chance of node j after the earlier node i."""
        number = len(self._steps)
        names = tuple(map(str, nodes)) or (str(number + 1),)
        rng = np.random.default_rng([self._seed, number])
        builder = StageBuilder(number, names, self._states, self._exogenous, rng)
        factor = self._discount if discount is None else discount
        self._steps.append(_Step(builder, self._transition(transition, builder), factor))
        return builder

    def cycle(self, to: int = 0, *, transition: ArrayLike | None = None) -> None:
        """After the last stage, return to stage `to` for ever. The discount round the cycle must be below one."""
        if not 0 <= to < len(self._steps):
            raise InputError(f"the cycle returns to stage {to}, but the model has {len(self._steps)} stages so far")
        self._cycle = to, self._transition(transition, self._steps[to].builder)

    def build(self) -> Problem:
        """The problem as arrays, checked."""
        if not self._steps:
            raise InputError("the model has no stages")
        steps = list(self._steps)
        stages = tuple(step.on_tree() for step in steps)
        cycle = None
        if self._cycle:
            to, transition = self._cycle
            cycle = Cycle(to, _chances(steps[to].builder, transition))
        handovers = [(number - 1, number) for number in range(1, len(steps))]
        for before, after in handovers + ([(len(steps) - 1, cycle.stage)] if cycle else []):
            _check_handover(steps[before].builder, steps[after].builder)
        problem = Problem(
            stages,
            states=tuple(self._states.index),
            initial=np.array(self._states.initial),
            exogenous_states=tuple(self._exogenous.index),
            exogenous_initial=np.array(self._exogenous.initial),
            maximise=self._maximise,
            cycle=cycle,
            name=self._name,
        )
        return problem if any(len(stage.nodes) > 1 for stage in stages) else _resampling(problem, steps)

    def _transition(self, given: ArrayLike | None, target: StageBuilder) -> Float[ndarray, "previous_node node"]:
        shape = (len(self._steps[-1].builder._nodes) if self._steps else 1, len(target._nodes))
        if given is None and shape[1] > 1:
            raise InputError(f"{target} has {shape[1]} nodes, so it needs a transition matrix")
        matrix = numbers(np.ones(1) if given is None else given)
        if matrix.shape not in (shape, shape[1:]):
            raise InputError(f"the transition into {target} has shape {matrix.shape}, where {shape} is needed")
        return np.broadcast_to(matrix, shape)


class _Step(NamedTuple):
    builder: StageBuilder
    transition: Float[ndarray, "previous_node node"]
    discount: float

    def on_tree(self) -> Stage:
        return _stage(self, self.builder._tree_draws(), _chances(self.builder, self.transition))


def _resampling(problem: Problem, steps: list[_Step]) -> Problem:
    def resample(rng: np.random.Generator, count: int) -> Problem:
        equal = np.full((1, count), 1 / count)
        stages = tuple(_stage(step, step.builder._fresh_draws(rng, count), equal) for step in steps)
        return replace(
            problem, stages=stages, cycle=problem.cycle and Cycle(problem.cycle.stage, equal), resample=resample
        )

    return replace(problem, resample=resample)


def _chances(builder: StageBuilder, transition: ndarray) -> Float[ndarray, "previous_node opening"]:
    within = builder._probabilities
    if within is None:
        within = np.full(builder._draw_count, 1 / builder._draw_count)
    elif any(each.sampler for each in builder._inputs):
        raise InputError(f"{builder}: sampled openings are equally likely, so its lists cannot have probabilities")
    return (transition[:, :, None] * within).reshape(len(transition), -1)


def _check_handover(before: StageBuilder, after: StageBuilder) -> None:
    """Refuse a stage that reads a state which the stage before it never set."""
    read = {state for entries in of_kind(after._entries["body"], Kind.INCOMING) for state in entries.index.tolist()}
    unset = [name for name, state in after._states.index.items() if state in read and state not in before._outgoing]
    lagged = {state for process in after._processes for state in process.states[process.matrix.any(axis=0)].tolist()}
    moved = before._names["exogenous"]
    unset += [name for name, state in after._exogenous.index.items() if state in lagged and name not in moved]
    if unset:
        raise InputError(f"{after} reads the state {unset[0]}, which {before} does not set")


def _stage(step: _Step, draws: Draws, probabilities: ndarray) -> Stage:
    builder = step.builder
    # A state that the stage does not set leaves it through a column fixed at zero. No later stage reads it.
    unset = {state: name for name, state in builder._states.index.items() if state not in builder._outgoing}
    declared, rows = tuple(builder._names["variable"]), tuple(builder._names["constraint"])
    columns = declared + tuple(f"unset({name})" for name in unset.values())
    outgoing = builder._outgoing | {state: len(declared) + place for place, state in enumerate(unset)}

    def block(part: str, kind: Kind, height: int, width: int) -> ndarray:
        return dense(of_kind(builder._entries[part], kind), (height, width), draws)

    def vector(part: str, length: int) -> ndarray:
        return block(part, Kind.ONE, length, 1)[..., 0]

    offset = vector("body", len(rows))
    levers = tuple(builder._names["lever"])
    return Stage(
        columns=columns,
        rows=rows,
        cost=block("objective", Kind.COLUMN, 1, len(columns))[..., 0, :],
        constant=vector("objective", 1)[..., 0],
        matrix=block("body", Kind.COLUMN, len(rows), len(columns)),
        incoming=block("body", Kind.INCOMING, len(rows), len(outgoing)),
        row_lower=_moved(vector("row_lower", len(rows)), offset),
        row_upper=_moved(vector("row_upper", len(rows)), offset),
        lower=vector("lower", len(columns)),
        upper=vector("upper", len(columns)),
        outgoing=np.array([outgoing[state] for state in range(len(outgoing))], dtype=int),
        probabilities=probabilities,
        node=draws.node,
        nodes=builder._nodes,
        discount=numbers(step.discount),
        exogenous=_exogenous(builder, draws) if builder._exogenous.index else None,
        levers=Levers(
            levers,
            nominal=vector("nominal", len(levers)),
            rows=0.0 - block("body", Kind.LEVER, len(rows), len(levers)),
            upper=block("upper", Kind.LEVER, len(columns), len(levers)),
        )
        if levers
        else None,
    )


def _moved(limit: ndarray, offset: ndarray) -> ndarray:
    """A row's limit once its constant term has crossed to that side. No limit stays no limit."""
    with np.errstate(invalid="ignore"):
        return once(np.where(np.isinf(limit), limit, limit - offset), 1)


def _exogenous(builder: StageBuilder, draws: Draws) -> Exogenous:
    size = len(builder._exogenous.index)
    matrix = np.zeros((size, size))
    scale: list[Entries] = []
    shift: list[Entries] = []
    for process in builder._processes:
        matrix[np.ix_(process.states, process.states)] = process.matrix
        for groups, value in ((scale, process.scale), (shift, process.shift)):
            groups += [entries._replace(row=process.states[entries.row]) for entries in flatten(value, 0)]
    effect = dense(of_kind(builder._entries["body"], Kind.EXOGENOUS), (len(builder._names["constraint"]), size), draws)
    return Exogenous(matrix, dense(scale, (size, 1), draws)[..., 0], dense(shift, (size, 1), draws)[..., 0], effect)
