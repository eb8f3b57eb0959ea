"""Cuts that hold round a cycle before any training.

A line of stages builds its cuts up from a known end. A cycle has none, and with revenue no constant may lie below
its cost-to-go at every state. But a plane does, and one LP finds it. Its variables are each stage's decisions,
summed over all laps with their discounts and chances, which must meet the rows summed in the same way. Its duals
price every state so that no stage can undercut the planes, and so no number of stages can.

The planes bound the expectation, and with it every risk measure that is no less than the mean.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from highspy import HighsModelStatus
from jaxtyping import Float, Int
from numpy import ndarray
from scipy import sparse

from batchlp import LP
from batchlp.highs_model import build_model
from batchlp.sparse_matrix import SparseMatrix
from jaxsddp.errors import InputError
from jaxsddp.model.discounting import carried, for_ever, lap
from jaxsddp.model.explicit import Explicit, explicit, least, unlimited
from jaxsddp.model.policy import Cuts
from jaxsddp.model.problem import Problem, Stage
from jaxsddp.model.reach import outgoing_box
from jaxsddp.model.states import as_states, state_names


class Planes(NamedTuple):
    """A plane below the cost of each opening of a stage and all after it, by the incoming state. Profit is negative."""

    intercept: Float[ndarray, " opening"]
    slope: Float[ndarray, "opening state"]

    def cuts(self, weights: Float[ndarray, "cut opening"], sign: float) -> tuple[Cuts, ...]:
        intercepts, slopes = sign * weights @ self.intercept, sign * weights @ self.slope
        return tuple(Cuts(a[None], b[None], np.zeros(1, bool)) for a, b in zip(intercepts, slopes, strict=True))


class Block(NamedTuple):
    """Openings of one node of a stage that share their duals, and so their variables."""

    step: int  # in the lap
    node: int
    openings: Int[ndarray, " opening"]


def lap_sources(problem: Problem) -> list[int]:
    """The entry of `Policy.cuts` before each stage of the cycle, once it has closed."""
    assert problem.cycle is not None
    return [len(problem.stages), *range(problem.cycle.stage + 1, len(problem.stages))]


def first_planes(problem: Problem) -> list[Planes]:
    """The planes of each stage of the cycle.

    The proof needs the planes' discounted height to fade along every path. That is certain if they do not rise
    towards a side on which a state is unbounded, so such planes are sought first.
    """
    summed = _SummedLaps(problem)
    lower, upper = (unlimited(ends) for ends in outgoing_box(problem.stages[-1]))
    exogenous = np.full(len(problem.exogenous_states), not _exogenous_states_fade(problem))
    held = summed.planes(np.append(np.isinf(lower), exogenous), np.append(np.isinf(upper), exogenous))
    if held is not None:
        return held
    only_exogenous = np.append(np.zeros(len(lower), bool), exogenous)
    if (free := summed.planes(only_exogenous, only_exogenous)) is None:
        raise InputError(summed.complaint(only_exogenous))
    slopes = free[0].slope[:, : len(lower)]
    rising = (np.isinf(lower) & (slopes < 0).any(axis=0)) | (np.isinf(upper) & (slopes > 0).any(axis=0))
    warnings.warn(
        f"the bound of this cycle holds if {_named(problem.states, rising)} cannot run away faster than the discount "
        "fades, as a debt that is never repaid would; to be sure of it, give those states bounds",
        stacklevel=4,
    )
    return free


def _named(names: Sequence[str], chosen: ndarray) -> str:
    found = list(dict.fromkeys(name for name, wanted in zip(names, chosen, strict=True) if wanted))
    return ", ".join(map(repr, found[:5])) + (", ..." if len(found) > 5 else "")


def _exogenous_states_fade(problem: Problem) -> bool:
    """Whether their discounted mean goes to zero."""
    if not problem.exogenous_states:
        return True

    def step(stage: Stage, chances: ndarray) -> Any:
        assert stage.exogenous is not None
        lag, weights = stage.exogenous.sparse_matrix.scipy(), chances * stage.objective.discount
        scale = np.broadcast_to(stage.exogenous.scale, (stage.openings, lag.shape[0]))
        by_node = [(weights * (stage.node == node)) @ scale for node in range(len(stage.nodes))]
        return sparse.block_array([[sparse.diags_array(row) @ lag for row in rows] for rows in by_node], format="csr")

    whole = reduce(lambda before, after: after @ before, (step(*link) for link in lap(problem)))
    return bool(np.abs(np.linalg.eigvals(whole.toarray())).max() < 1)


class _SummedLaps:
    """Its columns are the states that enter each step from each node, and then each block's variables.

    Its rows define those states, and then are each block's rows.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.links, self.states = problem, lap(problem), len(state_names(problem))
        self.lps = [_without_future_rows(explicit(problem, stage)) for stage, _ in self.links]
        self.blocks = [
            Block(step, int(stage.node[openings[0]]), openings)
            for step, ((stage, _), lp) in enumerate(zip(self.links, self.lps, strict=True))
            for openings in _alike(stage, lp)
        ]
        self.first_node = np.cumsum([0, *(len(chances) for _, chances in self.links)])
        self.head = self.states * int(self.first_node[-1])
        self.matrix = self._matrix()
        self.cost = np.concatenate([np.zeros(self.head), *(self._own(block, "cost", 1) for block in self.blocks)])

    def _own(self, block: Block, field: str, rank: int) -> ndarray:
        values = getattr(self.lps[block.step], field)
        return values[block.openings[0]] if values.ndim > rank else values

    def _matrix(self) -> Any:
        leaving, entering, own = [], [], []
        for block in self.blocks:
            lp, chances, states = self.lps[block.step], self.links[block.step][1], np.arange(self.states)
            target = self.states * (self.first_node[(block.step + 1) % len(self.links)] + block.node) + states
            discount = np.full(self.states, -self._own(block, "discount", 0))
            leaving.append(sparse.coo_array((discount, (target, lp.outgoing)), (self.head, lp.matrix.shape[1])))

            incoming, nodes = lp.incoming, self.first_node[block.step] + np.arange(len(chances))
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

    def _limits(self) -> list[ndarray]:
        """Those of the rows and columns, summed over paths that start from the initial state at every node alike.

        Any limits give valid planes. These make them tight near the states that the cycle will visit.
        """
        steps = [carried(stage, chances, stage.objective.discount) for stage, chances in self.links]
        nodes = len(steps[0])
        visits = [np.linalg.solve(np.eye(nodes) - reduce(np.matmul, steps).T, np.ones(nodes))]
        for step in steps:
            visits.append(visits[-1] @ step)

        def summed(block: Block, field: str) -> ndarray:
            weights = (visits[block.step] @ self.links[block.step][1])[block.openings]
            limits = getattr(self.lps[block.step], field)
            limits = np.broadcast_to(limits, (self.links[block.step][0].openings, limits.shape[-1]))[block.openings]
            infinite = np.isinf(limits)
            return weights @ np.where(infinite, 0.0, limits) + np.where(infinite, limits, 0.0).sum(axis=0)

        start = np.pad(np.tile(as_states(self.problem, None), nodes), (0, self.head - nodes * self.states))
        free = np.full(self.head, np.inf)
        heads = {"row_lower": start, "row_upper": start, "lower": -free, "upper": free}
        return [
            np.concatenate([head, *(summed(block, field) for block in self.blocks)]) for field, head in heads.items()
        ]

    def _opened(self, rising: ndarray, falling: ndarray) -> list[ndarray]:
        """The limits, where these states may rise or fall for free on the way back, which holds their prices' signs."""
        limits, nodes = self._limits(), self.first_node[1]
        limits[0][: nodes * self.states][np.tile(falling, nodes)] = -np.inf
        limits[1][: nodes * self.states][np.tile(rising, nodes)] = np.inf
        return limits

    def _solve(self, row_lower: ndarray, row_upper: ndarray, lower: ndarray, upper: ndarray) -> Any:
        """HiGHS's solution within these limits, or None if it finds no optimum."""
        entries = self.matrix.tocsr().tocoo()
        matrix = SparseMatrix.of(entries.shape, entries.row, entries.col, entries.data)
        options = {"solver": "simplex", "dual_feasibility_tolerance": 1e-10}
        model = build_model(LP(self.cost, matrix, row_lower, row_upper, lower, upper), options=options)
        model.run()
        return model.getSolution() if model.getModelStatus() == HighsModelStatus.kOptimal else None

    def planes(self, rising: ndarray, falling: ndarray) -> list[Planes] | None:
        limits = self._opened(rising, falling)
        found = self._solve(*limits)
        if found is None:  # zero limits are always feasible; training will find what is wrong with these
            found = self._solve(*(np.where(np.isinf(limit), limit, 0.0) for limit in limits))
        return None if found is None else self._priced(np.array(found.row_dual))

    def _priced(self, duals: ndarray) -> list[Planes]:
        """Each opening's Lagrangian at its block's duals, and then the sum of its constants over all later laps."""
        reduced = self.cost - duals @ self.matrix
        constants = [lp.constant.astype(float) for lp in self.lps]
        slopes = [np.zeros((len(each), self.states)) for each in constants]
        row = column = self.head
        for step, _, openings in self.blocks:
            lp, (rows, columns) = self.lps[step], self.lps[step].matrix.shape
            dual, reduced_cost = duals[row : row + rows], reduced[column : column + columns]
            for terms in least(dual, lp.row_lower, lp.row_upper), least(reduced_cost, lp.lower, lp.upper):
                total = np.where(np.isinf(terms), 0.0, terms).sum(axis=-1)  # only rounding prices an absent limit
                constants[step][openings] += total[openings] if total.ndim else total
            slopes[step][openings] = -lp.incoming.at(openings).T.times(dual)
            row, column = row + rows, column + columns
        sums = for_ever(self.links, constants)
        return [
            Planes(constant + lp.discount * later[stage.node], slope)
            for (stage, _), lp, constant, slope, later in zip(
                self.links, self.lps, constants, slopes, [*sums[1:], sums[0]], strict=True
            )
        ]

    def complaint(self, growing: ndarray) -> str:
        """Name the variables of a direction in which the summed laps gain without limit."""
        rows_and_columns = [np.where(np.isinf(limit), limit, 0.0) for limit in self._opened(growing, growing)]
        found = self._solve(*rows_and_columns[:2], *(limit.clip(-1, 1) for limit in rows_and_columns[2:]))
        if found is None or self.cost @ found.col_value >= 0:
            return "no limit could be found on what this cycle can gain; give bounds to the variables that earn"
        moved, lags = np.abs(found.col_value[self.head :]) > 1e-9, self.problem.exogenous_states
        names = [name for block in self.blocks for name in self.links[block.step][0].columns + lags]
        if growing.any() and (by_lags := moved & np.isin(names, lags)).any():
            return (
                f"the cycle gains from {_named(names, by_lags)}, and the exogenous states grow faster than the "
                "discount fades: lower their lags, or discount more"
            )
        return (
            f"nothing limits what this cycle can gain as {_named(names, moved)} grow: either it has no finite "
            "optimum, or one of these needs a bound"
        )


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
