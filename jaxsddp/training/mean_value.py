"""The mean-value problem: one LP for all the stages, whose duals give a plane below each cost-to-go.

Its variables are each stage's decisions, summed over all paths with their chances and discounts, which must meet the
rows summed in the same way. Where only right-hand sides are random, that is the problem at the mean data, and the
planes hold by Jensen's inequality. Openings that differ in their costs, their matrix or their node cannot share their
duals, so each such group keeps its own variables. Round a cycle, the sums run over all laps.

The planes bound the expectation, and with it every risk measure that is no less than the mean.
"""

from __future__ import annotations

from functools import cached_property, reduce
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from highspy import HighsModelStatus
from jaxtyping import Float, Int
from numpy import ndarray
from scipy import sparse

from batchlp import LP
from batchlp.highs_model import build_model
from batchlp.sparse_matrix import SparseMatrix
from jaxsddp.model.discounting import carried, for_ever, lap, links, summed_back
from jaxsddp.model.explicit import Explicit, explicit, least
from jaxsddp.model.policy import Cuts
from jaxsddp.model.problem import Problem, Stage
from jaxsddp.model.states import as_states, state_names

ROUNDING = 1e-10  # of the terms of a reduced cost
TILT = 1e-4
FADED = 1e-4  # a discount below which the solution is too inexact to tell a state


class Planes(NamedTuple):
    """A plane below the cost of each opening of a stage and all after it, by the incoming state. Profit is negative."""

    intercept: Float[ndarray, " opening"]
    slope: Float[ndarray, "opening state"]

    def tilted(self, lower_bound: float) -> Planes:
        """Mixed with a little of a constant lower bound, which keeps them valid.

        The duals of an optimum cancel the costs of its decisions exactly. That would leave a stage's LP flat along
        whole rays, where no solver can verify an answer.
        """
        return Planes((1 - TILT) * self.intercept + TILT * lower_bound, (1 - TILT) * self.slope)

    def cuts(self, weights: Float[ndarray, "cut opening"], sign: float) -> tuple[Cuts, ...]:
        intercepts = sign * weights @ self.intercept
        slopes = sign * weights @ self.slope
        return tuple(Cuts(a[None], b[None], np.zeros(1, bool)) for a, b in zip(intercepts, slopes, strict=True))


class Limits(NamedTuple):
    row_lower: ndarray
    row_upper: ndarray
    lower: ndarray
    upper: ndarray


class Block(NamedTuple):
    """Openings of one node of a stage that share their duals, and so their variables."""

    step: int
    node: int
    openings: Int[ndarray, " opening"]


class MeanValueLP:
    """The LP of a line of stages or, if the problem has a cycle, of its lap.

    Its columns are the states that enter each step from each node, and then each block's variables. Its rows define
    those states, and then are each block's rows.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.links = lap(problem) if problem.cycle else links(problem)
        self.states = len(state_names(problem))
        self.lps = [_without_future_rows(explicit(problem, stage)) for stage, _ in self.links]
        self.blocks = [
            Block(step, int(stage.node[openings[0]]), openings)
            for step, ((stage, _), lp) in enumerate(zip(self.links, self.lps, strict=True))
            for openings in _alike(stage, lp)
        ]
        self.first_node = np.cumsum([0, *(len(chances) for _, chances in self.links)])
        self.head = self.states * int(self.first_node[-1])

    @property
    def rows(self) -> int:
        return self.head + sum(self.lps[block.step].matrix.shape[0] for block in self.blocks)

    @cached_property
    def cost(self) -> ndarray:
        return np.concatenate([np.zeros(self.head), *(self._own(block, "cost", 1) for block in self.blocks)])

    @cached_property
    def matrix(self) -> Any:
        leaving = []
        entering = []
        own = []
        states = np.arange(self.states)
        for block in self.blocks:
            lp = self.lps[block.step]
            following = (block.step + 1) % len(self.links)
            sent = states if following or self.problem.cycle else states[:0]
            places = self.states * (self.first_node[following] + block.node) + sent, lp.outgoing[sent]
            discount = np.full(len(sent), -self._own(block, "discount", 0))
            leaving.append(sparse.coo_array((discount, places), (self.head, lp.matrix.shape[1])))

            chances = self.links[block.step][1]
            incoming = lp.incoming
            nodes = self.first_node[block.step] + np.arange(len(chances))
            by_opening = np.broadcast_to(incoming.values, (chances.shape[1], incoming.entries))
            values = chances[:, block.openings] @ by_opening[block.openings]
            places = np.tile(incoming.row, len(nodes)), (self.states * nodes[:, None] + incoming.column).ravel()
            entering.append(sparse.coo_array((values.ravel(), places), (incoming.shape[0], self.head)))
            own.append(lp.matrix.at(block.openings[0]).scipy())
        grid = [
            [sparse.eye_array(self.head), sparse.hstack(leaving)],
            [sparse.vstack(entering), sparse.block_diag(own)],
        ]
        return sparse.block_array(grid, format="csr")

    @cached_property
    def visits(self) -> list[Float[ndarray, " node"]]:
        """The discounted chance of entering each step from each node. A cycle starts from all its nodes alike."""
        steps = [carried(stage, chances, stage.objective.discount) for stage, chances in self.links]
        first = np.ones(len(steps[0]))
        if self.problem.cycle:
            first = np.linalg.solve(np.eye(len(first)) - reduce(np.matmul, steps).T, first)
        return list(accumulate(steps[:-1], np.matmul, initial=first))

    def limits(self) -> Limits:
        """Any limits give valid planes. These make them tight near the states that the paths will visit."""

        def summed(block: Block, field: str) -> ndarray:
            stage, chances = self.links[block.step]
            weights = (self.visits[block.step] @ chances)[block.openings]
            limits = getattr(self.lps[block.step], field)
            limits = np.broadcast_to(limits, (stage.openings, limits.shape[-1]))[block.openings]
            infinite = np.isinf(limits)
            return weights @ np.where(infinite, 0.0, limits) + np.where(infinite, limits, 0.0).sum(axis=0)

        initial = np.tile(as_states(self.problem, None), self.first_node[1])
        start = np.pad(initial, (0, self.head - len(initial)))
        free = np.full(self.head, np.inf)
        heads = zip(Limits._fields, (start, start, -free, free), strict=True)
        return Limits(
            *(np.concatenate([head, *(summed(each, field) for each in self.blocks)]) for field, head in heads)
        )

    def solve(self, limits: Limits, **options: Any) -> Any:
        """HiGHS's solution within these limits, or None if it finds no optimum."""
        entries = self.matrix.tocoo()
        matrix = SparseMatrix.of(entries.shape, entries.row, entries.col, entries.data)
        options = {"solver": "simplex", "dual_feasibility_tolerance": 1e-10} | options
        model = build_model(LP(self.cost, matrix, *limits), options=options)
        model.run()
        return model.getSolution() if model.getModelStatus() == HighsModelStatus.kOptimal else None

    def certifies(self, duals: ndarray, limits: Limits) -> bool:
        """Whether these duals put no price but rounding on a limit that is absent. Only then do their planes hold."""
        noise = ROUNDING * 1e-4 * np.abs(duals).max(initial=0)
        reduced = self.cost - duals @ self.matrix
        terms = np.abs(self.cost) + np.abs(duals) @ abs(self.matrix)
        by_row = least(np.where(np.abs(duals) > noise, duals, 0.0), limits.row_lower, limits.row_upper)
        by_column = least(
            np.where(np.abs(reduced) > noise + ROUNDING * terms, reduced, 0.0), limits.lower, limits.upper
        )
        return bool(np.isfinite(by_row).all() and np.isfinite(by_column).all())

    def planes(self, duals: ndarray) -> list[Planes]:
        """Each opening's Lagrangian at its block's duals, with the constants of all later steps added."""
        reduced = self.cost - duals @ self.matrix
        constants = [lp.constant.astype(float) for lp in self.lps]
        slopes = [np.zeros((len(each), self.states)) for each in constants]
        row = column = self.head
        for step, _, openings in self.blocks:
            lp = self.lps[step]
            rows, columns = lp.matrix.shape
            dual = duals[row : row + rows]
            reduced_cost = reduced[column : column + columns]
            for terms in least(dual, lp.row_lower, lp.row_upper), least(reduced_cost, lp.lower, lp.upper):
                total = np.where(np.isinf(terms), 0.0, terms).sum(axis=-1)  # only rounding prices an absent limit
                constants[step][openings] += total[openings] if total.ndim else total
            slopes[step][openings] = -lp.incoming.at(openings).T.times(dual)
            row += rows
            column += columns
        last = for_ever(self.links, constants)[0] if self.problem.cycle else np.zeros(len(self.links[-1][0].nodes))
        after = [*summed_back(self.links, constants, last)[1:], last]
        return [
            Planes(constant + lp.discount * later[stage.node], slope)
            for (stage, _), lp, constant, slope, later in zip(
                self.links, self.lps, constants, slopes, after, strict=True
            )
        ]

    def mean_states(self, x: ndarray) -> list[Float[ndarray, " state"]]:
        """The state that enters each step in this solution. Where nothing counts any more, it is the one before."""
        by_step = np.split(x[: self.head].reshape(self.first_node[-1], self.states), self.first_node[1:-1])
        states = [as_states(self.problem, None)]
        for summed, visits in zip(by_step, self.visits, strict=True):
            states.append(summed.sum(axis=0) / visits.sum() if visits.sum() > FADED else states[-1])
        return states[1:]

    def _own(self, block: Block, field: str, rank: int) -> ndarray:
        values = getattr(self.lps[block.step], field)
        return values[block.openings[0]] if values.ndim > rank else values


def _without_future_rows(lp: Explicit) -> Explicit:
    """Rows that read the cost-to-go are left out, which can only lower the planes."""
    reads = lp.future != 0
    return lp._replace(
        row_lower=np.where(reads, -np.inf, lp.row_lower), row_upper=np.where(reads, np.inf, lp.row_upper)
    )


def _alike(stage: Stage, lp: Explicit) -> list[Int[ndarray, " opening"]]:
    """Groups of openings in which the same duals are feasible."""
    absent = [np.isinf(limit) for limit in (lp.row_lower, lp.row_upper, lp.lower, lp.upper)]
    varying = [part for part in (lp.cost, lp.matrix.values, lp.discount[..., None], *absent) if part.ndim == 2]
    group = np.unique(np.column_stack([stage.node, *varying]), axis=0, return_inverse=True)[1].ravel()
    return [np.flatnonzero(group == each) for each in range(group.max() + 1)]
