"""What takes the solver's place in a stage with integers or squares.

The solver still solves each batch, with the squares' tangents among its cuts. Only where its answer is fractional
does HiGHS branch: in a forward pass for the decision, and in a backward pass for a stronger cut.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from numpy import ndarray

from batchlp import Batch, Solution, Status
from batchlp.highs import HostBatch
from batchlp.sparse_matrix import entries
from jaxsddp.cuts.cost_to_go import CostToGo
from jaxsddp.errors import JaxsddpError
from jaxsddp.integer.lagrangian import Plane, at_state_alone, lagrangian, strengthened
from jaxsddp.integer.milp import Effort, Milp, Scaling
from jaxsddp.integer.rounding import LARGE, Rows, out_of_precision
from jaxsddp.integer.tangents import Tangents
from jaxsddp.model.problem import Problem
from jaxsddp.model.reach import domains
from jaxsddp.model.validation import WHOLE
from jaxsddp.presolve import Units
from jaxsddp.presolve.big_m import SAFE_RATIO, largest_big_m, row_place, tightened, typical_quantity
from jaxsddp.presolve.lifting import Layout

Strengthen = Callable[[Milp, Plane], Plane]
STRENGTHS: dict[str, Strengthen | None] = {"benders": None, "strengthened": strengthened, "lagrangian": lagrangian}
FIRST_CUTS = 64  # a MILP starts with so many of its pool's cuts
REMEMBERED = 50_000  # answers. Integer states come round again and again


class NonlinearStages:
    """Answers the batches of a problem's stages with integers or squares. `solve` is the LP solver."""

    def __init__(self, problem: Problem, units: Units, solve: Callable[[Batch], Solution], effort: Effort) -> None:
        self._problem = problem
        self._units = units
        self._solve = solve
        self._effort = effort
        self._big_m = largest_big_m(tightened(problem))
        typical = typical_quantity(problem)
        self._scalings = [
            Scaling.of(Layout.of(problem, stage), units.column[number], domain, typical, partial(self._place, number))
            if len(stage.integer)
            else None
            for number, (stage, domain) in enumerate(zip(problem.stages, domains(problem), strict=True))
        ]
        self._most_squares = max(len(stage.squares) for stage in problem.stages)
        self._answers: dict[bytes, Any] = {}

    @staticmethod
    def of(
        problem: Problem, units: Units, solve: Callable[[Batch], Solution], effort: Effort | None = None
    ) -> NonlinearStages | None:
        are_linear = all(stage.is_linear for stage in problem.stages)
        return None if are_linear else NonlinearStages(problem, units, solve, effort or Effort())

    def decisions(self, batch: Batch, stage: int) -> Solution | None:
        """The handler of a forward pass, whose answers have whole integers."""
        return self._answers_to(batch, stage, self._decisions)

    def cuts(self, batch: Batch, stage: int, strength: str = "benders") -> Solution | None:
        """The duality handler of a backward pass, whose answers make cuts of one of the `STRENGTHS`."""
        return self._answers_to(batch, stage, partial(self._cuts, strength=strength))

    def _answers_to(self, batch: Batch, stage: int, with_integers: Callable[..., Solution]) -> Solution | None:
        """The answers to a batch, or None if the stage is linear."""
        if self._problem.stages[stage].is_linear:
            return None
        batch = self._with_tangents(batch, stage)
        if (scaling := self._scalings[stage]) is None:
            solution = self._solve(batch)
        else:
            solution = with_integers(batch, scaling, stage)
        if (solution.status[: int(batch.used)] == Status.FAILED).any():
            if self._big_m.ratio > SAFE_RATIO:
                raise out_of_precision(self._big_m.place)
            raise JaxsddpError(
                f"stage {stage + 1} has a relaxation that neither the solver nor HiGHS can verify; "
                "give its integers, and whatever it squares, bounds near their sizes"
            )
        if isinstance(batch.cuts, Tangents):
            narrow: Any = np.delete(solution.cut, batch.cuts.pairs, axis=1)
            return solution._replace(cut=narrow)
        return solution

    def _place(self, stage: int, row: int) -> str:
        """The row of the user's that is to blame. A cut gets its large slopes from the largest big-M."""
        is_own = row < len(self._problem.stages[stage].rows)
        return row_place(self._problem, stage, row) if is_own else self._big_m.place

    def _with_tangents(self, batch: Batch, stage: int) -> Batch:
        if not (count := len(self._problem.stages[stage].squares)):
            return batch
        root, square = self._units.column[stage][batch.coupled : batch.coupled + 2 * count].reshape(count, 2).T
        factors = np.pad(root**2 / square, (0, self._most_squares - count))
        return batch._replace(cuts=Tangents(batch.cuts, factors, batch.coupled))

    def _decisions(self, batch: Batch, scaling: Scaling, stage: int) -> Solution:
        """Each MILP's solution, as that of the LP with its integers fixed, which is verified and has duals."""
        integer = scaling.layout.integer
        size = scaling.size[scaling.layout.integer]
        lower, upper = (np.array(np.broadcast_to(side, (batch.size, side.shape[-1]))) for side in batch.lp[-2:])
        batch = batch._replace(lp=batch.lp._replace(lower=lower, upper=upper))
        relaxed = self._solve(batch)
        milps = _Milps(batch, relaxed, scaling, self._effort, self._big_m.ratio)
        chosen = np.round(relaxed.x[:, integer] / size)
        infeasible = []

        def decide(index: int) -> ndarray | None:
            found = milps.at(index).at_state(needs_solution=True)
            if found.x is None and found.bound < np.inf:
                raise JaxsddpError(f"stage {stage + 1} has a MILP that HiGHS can neither solve nor prove infeasible")
            return None if found.x is None else np.round(found.x[integer])

        for index in milps.fractional:
            if (whole := self._remembered(milps.key(index, stage), partial(decide, index))) is None:
                infeasible.append(index)
            else:
                chosen[index] = whole
        lower[:, integer] = upper[:, integer] = chosen * size
        solution = jax.tree.map(np.array, self._solve(batch) if milps.fractional else relaxed)
        unsolved = relaxed.status != Status.OPTIMAL
        lost = np.setdiff1d(np.flatnonzero((solution.status == Status.INFEASIBLE) & ~unsolved), infeasible)
        if len(lost) and self._big_m.ratio > LARGE:  # the MILP had a solution, and its rounding has none
            raise out_of_precision(self._big_m.place)
        solution.status[unsolved], solution.status[infeasible] = relaxed.status[unsolved], Status.INFEASIBLE
        solution.x[unsolved], solution.x[infeasible] = relaxed.x[unsolved], relaxed.x[infeasible]
        solution.x[:, integer] = chosen * size + 0.0
        if self._big_m.ratio > LARGE:
            for index in np.flatnonzero(solution.status[: int(batch.used)] == Status.OPTIMAL).tolist():
                if (row := milps.broken_row(index, solution.x[index])) is not None:
                    raise out_of_precision(self._place(stage, row))
        return solution  # type: ignore[no-any-return]

    def _cuts(self, batch: Batch, scaling: Scaling, stage: int, strength: str) -> Solution:
        """The relaxations' answers, with the bound and the duals of a stronger cut in place of a fractional one's."""
        relaxed = self._solve(batch)
        cycle = self._problem.cycle
        is_root = stage == 0 and not (cycle and cycle.stage == 0)
        if (strengthen := at_state_alone if is_root else STRENGTHS[strength]) is None:
            return relaxed
        milps = _Milps(batch, relaxed, scaling, self._effort, self._big_m.ratio)
        solution = jax.tree.map(np.array, relaxed)
        layout, lags = scaling.layout, milps.lags
        # A copy's slope is its row's dual times its coefficient there, which the tables scaled with the row.
        ties = scaling.unit[layout.copy_columns] / self._units.row[stage][layout.copy_rows]
        exogenous = slice(len(ties) - lags, None)

        def plane(index: int, benders: Plane) -> Plane:
            return strengthen(milps.at(index), benders)

        for index in milps.fractional:
            slope = relaxed.row_dual[index, layout.copy_rows] * ties
            slope[exogenous] += relaxed.cut[index, batch.coupled : -1] * scaling.unit[layout.copy_columns[exogenous]]
            benders = Plane(float(relaxed.bound[index]), slope)
            key = milps.key(index, stage, strengthen.__name__, *benders, relaxed.cut[index])
            height, slope, feasible = self._remembered(key, partial(plane, index, benders))
            solution.status[index] = Status.OPTIMAL if feasible else Status.INFEASIBLE
            solution.bound[index] = height
            solution.row_dual[index] = solution.cut[index] = 0.0
            solution.row_dual[index, layout.copy_rows] = slope / ties
        return solution  # type: ignore[no-any-return]

    def _remembered(self, key: bytes, find: Callable[[], Any]) -> Any:
        if key not in self._answers:
            if len(self._answers) >= REMEMBERED:
                self._answers.clear()
            self._answers[key] = find()
        return self._answers[key]


class _Milps:
    """The MILPs of a batch whose relaxations are solved."""

    def __init__(self, batch: Batch, relaxed: Solution, scaling: Scaling, effort: Effort, big_m: float) -> None:
        scaling = scaling._replace(may_presolve=big_m <= SAFE_RATIO)
        self._batch = batch
        self._relaxed = relaxed
        self._scaling = scaling
        self._effort = effort
        self.lags = batch.parameters.shape[1] - 1
        integer = scaling.layout.integer
        values = relaxed.x[:, integer] / scaling.size[integer]
        # A big-M magnifies what rounding moves, so with one even a whole answer is left to the MILP and its checks.
        fractional = (np.abs(values - np.round(values)) > WHOLE).any(axis=1) | (big_m > SAFE_RATIO)
        fractional &= relaxed.status == Status.OPTIMAL
        self.fractional: list[int] = np.flatnonzero(fractional[: int(batch.used)]).tolist()
        self._host = HostBatch(batch)
        self._pool = cache(partial(_pool, batch.cuts))

    def at(self, index: int) -> Milp:
        host, relaxed = self._host, self._relaxed
        cuts, _ = self._pool(host.pool[index])
        if len(cuts) > FIRST_CUTS or isinstance(self._batch.cuts, Tangents | CostToGo):
            point = np.append(relaxed.x[index, : host.coupled], host.parameters[index])
            # The relaxation's own sum of cuts keeps the MILP bounded without the others.
            cuts = np.vstack([cuts[np.argsort(-cuts @ point, kind="stable")[:FIRST_CUTS]], relaxed.cut[index]])
        return Milp(host.lp.at(index), self._scaling, cuts, host.separator(host.pool[index]), self.lags, self._effort)

    def broken_row(self, index: int, x: Float[ndarray, " column"]) -> int | None:
        """A row of this LP that `x` breaks once its integers are rounded, if there is one."""
        lp = self._host.lp.at(index)
        size = self._scaling.size
        row, column, values = entries(lp.matrix)
        rows = Rows(row, column, values * size[column], lp.row_lower, lp.row_upper)
        return self._scaling.rounding.broken_row(rows, x[: len(size)] / size)

    def key(self, index: int, *more: Any) -> bytes:
        """A digest of all that an answer depends on."""
        host = self._host
        return _digest(*jax.tree.leaves(host.lp.at(index)), self._pool(host.pool[index])[1], *more)


def _pool(cuts: Any, pool: int) -> tuple[Float[ndarray, "cut width"], bytes]:
    """The cuts that a pool lists, and a digest of all that bind there."""
    if isinstance(cuts, Tangents):
        rows, digest = _pool(cuts.cuts, pool)
        return cuts.widened(rows), digest
    if isinstance(cuts, CostToGo) and cuts.opening_cuts is not None:
        rows = cuts.pools.rows(pool)
        return rows, _digest(rows, pool, cuts.opening_cuts.rows(pool // cuts.nodes))
    return (rows := cuts.rows(pool)), _digest(rows)


def _digest(*values: Any) -> bytes:
    return hashlib.sha256(b"".join(np.asarray(value).tobytes() for value in values)).digest()
