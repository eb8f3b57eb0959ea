"""An LP's certified bound as a plane in the stage's data, which then holds for every state and opening.

Where openings differ only in right-hand sides, they share one set of feasible duals. The data are the incoming
endogenous states, the outgoing exogenous ones, the row limits that differ by opening, and a one.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from batchlp import Solution, Status
from batchlp.lp import AnyArray
from jaxsddp.cuts.from_duals import chain_rule, cut_rows, slopes_in_lp
from jaxsddp.presolve import Tables, of_stage
from jaxsddp.presolve.lookup import exogenous_after, pick

NO_PLANE = -1e30


class RandomRows(NamedTuple):
    """The rows whose limits differ by opening."""

    lower: Int[AnyArray, " row"]
    upper: Int[AnyArray, " row"]

    @staticmethod
    def of(tables: Tables) -> RandomRows | None:
        """Return None if openings differ in more, so that the duals of one need not be feasible for another."""
        lp = tables.lp
        shared = lp.cost.ndim == lp.lower.ndim == lp.upper.ndim == 2 and lp.matrix.ndim == tables.incoming.ndim == 3
        if not shared or tables.probabilities.shape[1] > 1 or tables.lever_rows.shape[-1]:
            return None
        rows = []
        for limits in (lp.row_lower, lp.row_upper):
            limits = limits.reshape(len(limits), -1, limits.shape[-1])
            real = np.arange(limits.shape[1]) < tables.openings[:, None]
            limits = np.where(real[:, :, None], limits, limits[:, :1])
            if (np.isfinite(limits) != np.isfinite(limits[:, :1])).any():
                return None
            rows.append(np.flatnonzero((limits != limits[:, :1]).any(axis=(0, 1))))
        return RandomRows(*rows)


def data_at(
    tables: Tables,
    random_rows: RandomRows,
    stage: Array,
    states: Float[Array, "trial state"],
    trials: Int[Array, " batch"],
    openings: Int[Array, " batch"],
) -> Float[Array, "batch datum"]:
    """The data of each opening at its trial point."""
    parts = [states[trials, : tables.endogenous], exogenous_after(tables, stage, states, trials, openings)]
    for table, rows in zip((tables.lp.row_lower, tables.lp.row_upper), random_rows, strict=True):
        if len(rows):
            parts.append(jnp.nan_to_num(pick(table, 1, stage, openings)[:, rows], posinf=0.0, neginf=0.0))
    return jnp.hstack([*parts, jnp.ones((len(openings), 1))])


def planes_of(
    tables: Tables,
    random_rows: RandomRows,
    stage: Array,
    data: Float[Array, "batch datum"],
    openings: Int[Array, " batch"],
    solution: Solution,
) -> Float[Array, "batch datum"]:
    """The plane of each LP, which touches its bound at its own `data`."""
    dual = solution.row_dual
    solved = solution.status == Status.OPTIMAL
    in_limits = jnp.maximum(dual, 0)[:, random_rows.lower], jnp.minimum(dual, 0)[:, random_rows.upper]
    slope = jnp.where(solved[:, None], jnp.hstack([*slopes_in_lp(tables, stage, openings, solution), *in_limits]), 0.0)
    intercept = jnp.where(solved, solution.bound - (slope * data[:, :-1]).sum(axis=1), NO_PLANE)
    return jnp.hstack([slope, intercept[:, None]])


def cuts_of_planes(
    tables: Tables,
    stage: Array,
    state: Float[Array, " state"],
    planes: Float[Array, "opening datum"],
    data: Float[Array, "opening datum"],
) -> tuple[Float[Array, "opening width"], Float[Array, " opening"]]:
    """Each opening's cut from a plane, and its value at the state from which the `data` came."""
    within = planes[:, : tables.endogenous], planes[:, tables.endogenous : len(state)]
    slope = chain_rule(tables, stage, jnp.arange(len(planes)), *within)
    value = (planes * data).sum(axis=1) + of_stage(tables.constant, stage)
    return cut_rows(tables, state[None], slope, value, -jnp.ones(len(planes))), value
