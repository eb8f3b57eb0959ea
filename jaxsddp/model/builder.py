"""Write a problem stage by stage, and turn it into arrays."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float
from numpy import ndarray
from numpy.typing import ArrayLike

from jaxsddp.errors import InputError
from jaxsddp.inputs import whole
from jaxsddp.model.ahead import decided_ahead
from jaxsddp.model.arguments import axis_labels, numbers, unrounded
from jaxsddp.model.draft import Draft, Registry
from jaxsddp.model.editing import also_when_resampled
from jaxsddp.model.monomials import Kind
from jaxsddp.model.problem import Cycle, Problem
from jaxsddp.model.saddle import with_beliefs, with_slopes
from jaxsddp.model.stage_builder import StageBuilder
from jaxsddp.model.validation import check


class Model:
    """A multistage problem under construction. Add stages in order, then call `build`.

    `discount` weighs each stage's future against its present, and `seed` fixes what samplers draw for the tree.
    With `hidden`, no stage sees its Markov node. It decides on a belief, which follows the openings by Bayes' rule.
    """

    def __init__(
        self, name: str = "", *, maximise: bool = False, discount: float = 1.0, seed: int = 0, hidden: bool = False
    ) -> None:
        seed = whole(seed, "the seed")
        self._name, self._maximise, self._discount, self._seed = str(name), bool(maximise), discount, seed
        self._hidden = bool(hidden)
        self._states, self._exogenous = Registry(), Registry()
        self._drafts: list[Draft] = []
        self._cycle: tuple[int, ArrayLike | None] | None = None

    def stage(
        self, *, nodes: Sequence[str] | int = (), transition: ArrayLike | None = None, discount: ArrayLike | None = None
    ) -> StageBuilder:
        """The next stage. With Markov `nodes`, `transition[i][j]` is the chance of node j after the earlier node i.

        `discount` replaces the model's for this stage, and may list one for each node.
        """
        number = len(self._drafts)
        names = axis_labels(tuple(nodes) if isinstance(nodes, str) else nodes, "`nodes`") or (str(number + 1),)
        if len(set(names)) < len(names):
            raise InputError(f"stage {number + 1}: two nodes have the same name")
        matrix = self._transition(transition, number, len(names))
        factor = numbers(self._discount if discount is None else discount)
        if factor.shape not in ((), (len(names),)):
            raise InputError(f"stage {number + 1}: the discount is one number, or one for each node, not {factor}")
        sign = -1.0 if self._maximise else 1.0
        self._drafts.append(Draft(number, names, matrix, factor, self._states, self._exogenous, sign))
        return StageBuilder(self._drafts[-1], np.random.default_rng([self._seed, number]))

    def cycle(self, to: int = 0, *, transition: ArrayLike | None = None) -> None:
        """After the last stage, return for ever to the stage with index `to`. The cycle needs a discount below one."""
        self._cycle = whole(to, "the stage that the cycle returns to"), transition

    def build(self) -> Problem:
        """The problem as arrays, checked."""
        problem = self._as_written()
        problem = also_when_resampled(with_beliefs(problem) if self._hidden else problem, self._finisher())
        if problem.concave_states:
            check(problem)
        return problem

    def _finisher(self) -> Callable[[Problem], Problem]:
        """What turns the stages as they were written, on any openings, into those that are trained."""
        ahead = self._ahead()
        return lambda problem: with_slopes(decided_ahead(problem, ahead[: len(problem.stages)]))

    def _ahead(self) -> list[list[int]]:
        """The columns of each stage to decide earlier. A first stage that is known, and comes once, needs none."""
        first, ahead = self._drafts[0], [list(draft.ahead) for draft in self._drafts]
        is_known = len(first.nodes) * first.draw_count == 1 and not any(each.sampler for each in first.inputs)
        return [[], *ahead[1:]] if is_known and not (self._cycle and self._cycle[0] == 0) else ahead

    def _as_written(self) -> Problem:
        """The problem with one stage for each that was declared, and nothing decided ahead."""
        drafts = list(self._drafts)
        for before, after in itertools.pairwise(drafts):
            _check_handover(before, after)
        problem = Problem(
            stages=tuple(draft.stage(draft.tree_draws(), draft.chances(draft.transition)) for draft in drafts),
            states=tuple(self._states.index),
            initial=np.array(self._states.initial),
            exogenous_states=tuple(self._exogenous.index),
            exogenous_initial=np.array(self._exogenous.initial),
            maximise=self._maximise,
            cycle=self._cycle and self._closed(*self._cycle),
            name=self._name,
        )
        check(problem, finished=False)
        return _resampling(problem, drafts)

    def _closed(self, to: int, transition: ArrayLike | None) -> Cycle:
        if not 0 <= to < len(self._drafts):
            raise InputError(f"the cycle returns to index {to}, but the model has {len(self._drafts)} stages")
        target = self._drafts[to]
        _check_handover(self._drafts[-1], target)
        return Cycle(to, target.chances(self._transition(transition, to, len(target.nodes))))

    def _transition(self, given: ArrayLike | None, number: int, nodes: int) -> Float[ndarray, "previous_node node"]:
        """The chances of a stage's nodes after those of the last stage so far."""
        shape = (len(self._drafts[-1].nodes) if self._drafts else 1, nodes)
        if given is None and nodes > 1:
            raise InputError(f"stage {number + 1} has {nodes} nodes, so the way into it needs a transition matrix")
        matrix = unrounded(numbers(np.ones(1) if given is None else given))
        if matrix.shape not in (shape, shape[1:]):
            raise InputError(f"the transition into stage {number + 1} has shape {matrix.shape}, not {shape}")
        return np.broadcast_to(matrix, shape)


def _resampling(problem: Problem, drafts: list[Draft]) -> Problem:
    def resample(rng: np.random.Generator, count: int) -> Problem:
        count = whole(count, "the number of fresh openings", least=1)

        def spread(transition: Float[ndarray, "previous_node node"]) -> Float[ndarray, "previous_node opening"]:
            return transition.repeat(count, axis=1) / count

        stages = tuple(draft.stage(draft.fresh_draws(rng, count), spread(draft.transition)) for draft in drafts)
        if cycle := problem.cycle:
            by_node = cycle.probabilities.reshape(len(cycle.probabilities), len(drafts[cycle.stage].nodes), -1)
            cycle = Cycle(cycle.stage, spread(by_node.sum(axis=-1)))
        return replace(problem, stages=stages, cycle=cycle, resample=resample)

    return replace(problem, resample=resample)


def _check_handover(before: Draft, after: Draft) -> None:
    """Refuse a stage that reads a state which the stage before it never set."""
    read = {state for terms in after.terms["body"] for state in terms.index[terms.kind == Kind.INCOMING].tolist()}
    unset = [name for name, state in after.states.index.items() if state in read and state not in before.outgoing]
    lagged = {state for process in after.processes for state in process.states[process.matrix.column].tolist()}
    moved = before.names["exogenous"]
    unset += [name for name, state in after.exogenous.index.items() if state in lagged and name not in moved]
    if unset:
        raise InputError(f"{after} reads the state {unset[0]}, which {before} does not set")
