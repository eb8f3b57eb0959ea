"""A policy: a problem and the cuts on its costs-to-go, in the user's units."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy import ndarray

from jaxsddp.errors import InputError
from jaxsddp.inputs import whole
from jaxsddp.model.problem import Problem
from jaxsddp.model.robust import Ellipsoid, FiniteSet
from jaxsddp.model.saddle import refuse_saddle
from jaxsddp.model.states import as_states
from jaxsddp.risk import RiskMeasure


class Cuts(NamedTuple):
    """Cuts on a state s, which lists the decided states and then the exogenous ones.

    A cut reads θ ≥ intercept + slope·s, with ≤ in a maximisation. A feasibility cut reads intercept + slope·s ≤ 0.
    `weights` are those that averaged the openings into each cut; only risk-adjusted sampling keeps them.
    """

    intercept: Float[ndarray, " cut"]
    slope: Float[ndarray, "cut state"]
    feasibility: Bool[ndarray, " cut"]
    weights: Float[ndarray, "cut opening"] | None = None

    @staticmethod
    def none(states: int) -> Cuts:
        return Cuts(np.zeros(0), np.zeros((0, states)), np.zeros(0, bool))

    def joined(self, other: Cuts) -> Cuts:
        """Both sets of cuts. They keep their weights only if both have them."""
        both = Cuts(*(np.concatenate(pair) for pair in zip(self[:3], other[:3], strict=True)))
        if self.weights is None or other.weights is None:
            return both
        return both._replace(weights=np.vstack([self.weights, other.weights]))

    def take(self, chosen: ndarray) -> Cuts:
        weights = None if self.weights is None else self.weights[chosen]
        return Cuts(self.intercept[chosen], self.slope[chosen], self.feasibility[chosen], weights)


@dataclass(frozen=True, eq=False)
class Policy:
    """`cuts[t][node]` bound the cost of stage t and all after it, given the state that enters from that node.

    So `cuts[0][0]` bound the whole problem by its initial state, and stage t decides with `cuts[t + 1]`. A cyclic
    problem has one more entry, for the way back. Multicut training adds `opening_cuts[t][opening]`.

    A run that ends while its trust region binds has an `incumbent`: the states that the first stage hands on. Its cuts
    alone would choose some far point at which they have not been tried.
    """

    problem: Problem
    risk: RiskMeasure
    cuts: tuple[tuple[Cuts, ...], ...]
    opening_cuts: tuple[tuple[Cuts, ...], ...] | None = None
    robust: Ellipsoid | FiniteSet | None = None  # the set whose worst case the cuts bound
    incumbent: Float[ndarray, " endogenous"] | None = None

    @property
    def has_weights(self) -> bool:
        """Whether the cuts tell what each opening weighs at a state."""
        return self.opening_cuts is not None or self.cuts[0][0].weights is not None

    def cost_to_go(self, stage: int, states: Any = None, node: int | str = 0) -> Float[ndarray, "*points"]:
        """The cuts' bound on the cost from `stage` on, counted from zero, at states that enter it from `node`.

        `states` is one state, an array of them, or a mapping from names, in which the others keep their initial values.
        """
        sign = self.problem.sign
        return sign * self._heights(stage, states, node)[1].max(axis=-1, initial=-np.inf)

    def water_values(
        self, stage: int, states: Any = None, node: int | str | None = None
    ) -> Float[ndarray, "*points state"]:
        """What one more unit of each state saves, or earns, from `stage` on: the slope of `cost_to_go`, as a gain."""
        cuts, heights = self._heights(stage, states, node)
        if not len(cuts.intercept):
            raise InputError(f"the policy has no cut on the cost from stage {stage + 1} on; train it for longer")
        return 0.0 - self.problem.sign * cuts.slope[heights.argmax(axis=-1)]

    def place(self, stage: Any, node: Any) -> tuple[int, int]:
        """The indices in `cuts` of a stage, and of a node of the stage before it, which may be given by name."""
        count = len(self.cuts)
        source = whole(stage, "the stage, counted from zero,", -count, count - 1) % count
        names = self.problem.stages[source - 1].nodes if source else ("start",)
        if node is None and len(names) == 1:
            return source, 0
        if node is None or isinstance(node, str):
            if node not in names:
                raise InputError(f"node must be that of the stage before, one of {names}, not {node!r}")
            return source, names.index(node)
        return source, whole(node, "the node of the stage before", -len(names), len(names) - 1) % len(names)

    def _heights(self, stage: Any, states: Any, node: Any) -> tuple[Cuts, Float[ndarray, "*points cut"]]:
        """The cuts on a cost-to-go, and their heights as costs."""
        refuse_saddle(self.problem, "the cuts alone give no cost-to-go, so use `decide` or `simulate`")
        source, index = self.place(stage, node)
        cuts = self.cuts[source][index]
        cuts = cuts.take(~cuts.feasibility)
        return cuts, self.problem.sign * (cuts.intercept + as_states(self.problem, states) @ cuts.slope.T)
