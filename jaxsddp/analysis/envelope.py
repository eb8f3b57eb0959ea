"""A primal and dual solution of the whole tree, or of sampled paths through it, and its Lagrangian.

By the envelope theorem the optimal value moves with the problem's data as the Lagrangian does, with the solution held
fixed. The Lagrangian is a sum over the vertices of the tree, so a path gives an unbiased sample of it. The policy
gives the primal solution, and `matched_duals` the dual one.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from batchlp import Solver
from jaxsddp.analysis.matched_duals import Duals, Future, Matcher, futures, weighings
from jaxsddp.errors import InputError
from jaxsddp.evaluation.simulator import Simulator
from jaxsddp.model.discounting import links
from jaxsddp.model.distances import measure_over
from jaxsddp.model.explicit import explicit, least
from jaxsddp.model.policy import Policy
from jaxsddp.model.problem import Problem
from jaxsddp.presolve.horizon import NEGLIGIBLE, unroll
from jaxsddp.risk import RiskMeasure

NO_WEIGHT = 1e-12


class Vertices(NamedTuple):
    """The vertices at one depth, with their decisions. Their duals are divided by the chance of reaching them."""

    above: Int[ndarray, " vertex"]  # which vertex of the depth before each one follows
    opening: Int[ndarray, " vertex"]
    node: Int[ndarray, " vertex"]
    share: Float[ndarray, " vertex"]  # of the paths
    x: Float[ndarray, "vertex column"]  # the exogenous states are columns too
    state: Float[ndarray, "vertex state"]  # outgoing
    theta: Float[ndarray, " vertex"]
    duals: Duals


class Step(NamedTuple):
    """One stage of the paths."""

    parent: int
    stage: int
    values: Float[ndarray, "vertex opening"]  # after each vertex of the depth before; NaN if it cannot follow
    vertices: Vertices
    is_matched: bool  # whether the duals met the price of every vertex before


@dataclass(frozen=True)
class TreeSolution:
    """Paths through the tree. `samples` is their number, or None if they are all the tree's paths."""

    root: Vertices
    steps: list[Step]
    samples: int | None

    def lagrangian(self, problem: Problem, risk: RiskMeasure) -> Float[ndarray, " path"]:
        """The terms that depend on the data, summed along each path, for this problem or one of the same shape."""
        before = self.root._replace(state=np.append(problem.initial, problem.exogenous_initial)[None])
        total = np.zeros(1)
        for step in self.steps:
            total = total + before.duals.future_weight * _risks(problem, risk, step, before)
            total = total[step.vertices.above] + _own_terms(problem, step, before)
            before = step.vertices
        return problem.sign * total

    def shortfalls(self, policy: Policy) -> tuple[float, float]:
        """How far the cuts lie below the risk of the next stage's values: their mean weighted sum, and the most."""
        before = self.root
        total = np.zeros(1)
        most = 0.0
        for step in self.steps:
            shortfall = _risks(policy.problem, policy.risk, step, before) - before.theta
            total = (total + before.duals.future_weight * shortfall)[step.vertices.above]
            before, most = step.vertices, max(most, shortfall.max())
        return self.mean(total)[0], float(most)

    def mean(self, by_path: Float[ndarray, " path"]) -> tuple[float, float]:
        """The mean over the paths, and its standard error."""
        shares = self.steps[-1].vertices.share
        mean = float(shares @ by_path)
        return mean, 0.0 if self.samples is None else float(shares @ (by_path - mean) ** 2 / (self.samples - 1)) ** 0.5


def _risks(problem: Problem, risk: RiskMeasure, step: Step, before: Vertices) -> Float[ndarray, " vertex"]:
    chances = links(problem)[step.parent][1][before.node]
    if np.isnan(step.values[chances > 0]).any():
        raise InputError(f"stage {step.stage + 1} has a probability that is zero and moves, which has no derivative")
    return weighings(measure_over(problem, risk, np.array(step.stage)), step.values, chances)[1]


def _own_terms(problem: Problem, step: Step, before: Vertices) -> Float[ndarray, " vertex"]:
    """weight·value - duals·activity + duals·limits + reduced costs·bounds, at each vertex."""
    stage = explicit(problem, problem.stages[step.stage])
    vertices = step.vertices
    opening = vertices.opening
    x = vertices.x
    theta = vertices.theta
    duals = vertices.duals

    def own(data: ndarray, rank: int = 1) -> ndarray:
        return data[opening] if data.ndim > rank else data

    def priced(prices: ndarray, lower: ndarray, upper: ndarray) -> ndarray:
        terms = least(prices, own(lower), own(upper))
        return np.where(np.isinf(terms), 0.0, terms).sum(axis=1)  # only rounding prices an absent limit

    value = (own(stage.cost) * x).sum(axis=1) + own(stage.constant, 0) + own(stage.discount, 0) * theta
    activity = stage.matrix.at(opening).times(x) + stage.incoming.at(opening).times(before.state[vertices.above])
    activity += own(stage.future) * theta[:, None]
    return (
        duals.weight * value
        - (duals.row_dual * activity).sum(axis=1)
        + priced(duals.row_dual, stage.row_lower, stage.row_upper)
        + priced(duals.reduced_cost, stage.lower, stage.upper)
    )


def solve_tree(policy: Policy, scenarios: int, seed: int, solver: Solver) -> TreeSolution:
    """Follow every path if there are no more than `scenarios`, and otherwise sample that many."""
    problem = policy.problem
    cost_to_go = futures(policy)
    samples = None if _paths(problem) <= scenarios else scenarios
    walk = _Walk(policy, Simulator(policy, problem, solver), cost_to_go, samples, np.random.default_rng([seed, 3]))

    initial = np.append(problem.initial, problem.exogenous_initial)[None]
    one = np.ones(1)
    zero = np.zeros(1, int)
    nothing = np.zeros((1, 0))
    duals = Duals(one, nothing, nothing, future_weight=one, price=0 * initial)
    root = Vertices(zero, zero, zero, one, nothing, initial, cost_to_go[0][0].value(initial), duals)
    steps: list[Step] = []
    for stage in unroll(problem, NEGLIGIBLE)[0].tolist():
        parent, before = (steps[-1].stage + 1, steps[-1].vertices) if steps else (0, root)
        steps.append(walk.step(parent, stage, before))
    return TreeSolution(root, steps, samples)


def _paths(problem: Problem) -> float:
    by_node = np.ones(1)
    for stage in problem.stages:
        by_node = np.bincount(stage.node, by_node @ (stage.probabilities > 0), len(stage.nodes)).clip(0, 1e18)
    return np.inf if problem.cycle else float(by_node.sum())


@dataclass(frozen=True)
class _Walk:
    policy: Policy
    simulator: Simulator
    cost_to_go: list[list[Future]]
    samples: int | None
    rng: np.random.Generator

    def step(self, parent: int, number: int, before: Vertices) -> Step:
        """Solve every opening after each vertex, match their duals, and go on from some or all of them."""
        chances = links(self.policy.problem)[parent][1]
        above, opening = np.nonzero(chances[before.node])
        node = self.policy.problem.stages[number].node[opening]
        x, state, theta, value = self._decisions(parent, number, before.state[above], opening, node)

        matchers = {
            each: Matcher(self.policy, number, chances[each], self.cost_to_go[number + 1]) for each in set(before.node)
        }
        matched = []
        for vertex, children in enumerate(np.split(np.arange(len(above)), np.flatnonzero(np.diff(above)) + 1)):
            weight = before.duals.future_weight[vertex]
            price = before.duals.price[vertex] if parent else None
            matcher = matchers[before.node[vertex]]
            matched.append(matcher.match(before.state[vertex], weight, price, state[children], value[children]))
        duals = Duals(*map(np.concatenate, zip(*matched, strict=True)))

        chance, share = self._followed(before, above, chances[before.node[above], opening], duals)
        kept = np.flatnonzero(share)
        duals = Duals(*((array[kept].T / chance[kept]).T for array in duals))
        values = np.full((len(before.node), chances.shape[1]), np.nan)
        values[above, opening] = value
        fields = (array[kept] for array in (above, opening, node, share, x, state, theta))
        is_matched = all(matcher.met_every_price for matcher in matchers.values())
        return Step(parent, number, values, Vertices._make((*fields, duals)), is_matched)

    def _decisions(
        self, parent: int, number: int, states: ndarray, opening: ndarray, node: ndarray
    ) -> tuple[ndarray, ndarray, ndarray, ndarray]:
        """The policy's columns, outgoing state, cost-to-go and value at each of these states and openings."""
        problem = self.policy.problem
        found = self.simulator.step(parent, states, opening)
        state = found.states[:, 0]
        theta = np.zeros(len(opening))
        for each in np.unique(node):
            theta[node == each] = self.cost_to_go[number + 1][each].value(state[node == each])
        if not np.isfinite(theta).all():
            raise InputError(f"the policy has no finite cost in stage {number + 1} yet; train it for longer")
        x = np.hstack([found.stage_values(0), state[:, len(problem.states) :]])
        stage = explicit(problem, problem.stages[number])
        cost = stage.cost[opening] if stage.cost.ndim > 1 else stage.cost
        discount = stage.discount[opening] if stage.discount.ndim else stage.discount
        return x, state, theta, (cost * x).sum(axis=1) + stage.constant[opening] + discount * theta

    def _followed(self, before: Vertices, above: ndarray, chance: ndarray, duals: Duals) -> tuple[ndarray, ndarray]:
        """The chance with which a path takes each opening, and the share of all the paths that do.

        Samples go by the risk weights. An opening with no weight still counts if it must be kept feasible at a price.
        """
        if self.samples is None:
            return chance, before.share[above] * chance
        total = np.bincount(above, duals.weight)[above]
        has_duals = (np.abs(np.hstack([duals.row_dual, duals.price])) > NO_WEIGHT).any(axis=1) | (total <= NO_WEIGHT)
        chance = np.where(duals.weight > NO_WEIGHT, duals.weight / total.clip(NO_WEIGHT), chance * has_duals)
        chance /= np.bincount(above, chance)[above]
        paths = np.round(before.share * self.samples).astype(int)
        by_vertex = np.split(chance, np.flatnonzero(np.diff(above)) + 1)
        return chance, np.concatenate(list(map(self.rng.multinomial, paths, by_vertex))) / self.samples
