"""The cut that an LP's duals certify.

Any duals give, through the Lagrangian, an affine function of the incoming state x that lies below the LP's value:

    Q_j(x) ≥ bound_j + slope_j · (x - x̄)

Cuts come from that bound and never from the primal objective, so they hold whatever the solver's tolerance. The duals
of an infeasible LP are a Farkas ray, and the same function must then be at most zero: a feasibility cut.
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from batchlp import Solution, Status
from jaxsddp.presolve import Tables, of_stage
from jaxsddp.presolve.lookup import by_opening, likelihood_ratios, pick, times, weighted_rows


def opening_cuts(
    tables: Tables,
    stage: Array,
    states: Float[Array, "batch state"],
    openings: Int[Array, " batch"],
    solution: Solution,
) -> tuple[Float[Array, "batch width"], Float[Array, " batch"]]:
    """Each LP's cut, and its value at the LP's own state. For a feasibility cut that value is the violation."""
    solved = solution.status == Status.OPTIMAL
    usable = solved | (solution.status == Status.INFEASIBLE)
    constant = jnp.where(solved, by_opening(tables.constant, stage, openings), 0.0)
    value = jnp.where(usable, solution.bound + constant, 0.0)
    slope = jnp.where(usable[:, None], slopes(tables, stage, openings, solution), 0.0)
    if tables.saddle:
        slope, value = _saddle_cuts(tables, stage, states, openings, solved, slope, value)
    return cut_rows(tables, states, slope, value, theta=jnp.where(solved, -1.0, 0.0)), value


def _saddle_cuts(
    tables: Tables, stage: Array, states: Array, openings: Array, solved: Array, slope: Array, value: Array
) -> tuple[Float[Array, "batch state"], Float[Array, " batch"]]:
    """The slopes and values of Q_j(x) - ȳ·μ, where ȳ is the incoming price or belief: see `model.saddle`.

    A belief weighs the openings. That is done here, so that their cuts can be averaged as any others are.
    """
    assert tables.saddle
    if tables.has_beliefs:
        ratio = jnp.take_along_axis(likelihood_ratios(tables, stage, states), openings[:, None], axis=1)[:, 0]
        ratio = jnp.where(solved, ratio, 1.0)
        slope, value = ratio[:, None] * slope, ratio * value
    in_mu = jnp.where(solved[:, None], -times(tables.saddle.slope_cost, states[:, tables.endogenous :]), 0.0)
    return slope.at[:, : tables.endogenous].add(in_mu), value + (in_mu * states[:, : tables.endogenous]).sum(axis=1)


def slopes(
    tables: Tables, stage: Array, openings: Int[Array, " batch"], solution: Solution
) -> Float[Array, "batch state"]:
    """How each certified bound moves with the incoming state."""
    return chain_rule(tables, stage, openings, *slopes_in_lp(tables, stage, openings, solution))


def slopes_in_lp(
    tables: Tables, stage: Array, openings: Int[Array, " batch"], solution: Solution
) -> tuple[Float[Array, "batch endogenous"], Float[Array, "batch exogenous"]]:
    """The slopes in what the LP reads: the endogenous states that come in, and the exogenous ones that go out."""
    endogenous = -weighted_rows(solution.row_dual, pick(tables.incoming, 2, stage, openings))
    through_cuts = solution.cut[:, tables.endogenous + 1 : -1]
    return endogenous, through_cuts - weighted_rows(solution.row_dual, of_stage(tables.effect, stage))


def chain_rule(
    tables: Tables, stage: Array, openings: Int[Array, " batch"], endogenous: Array, outgoing: Array
) -> Float[Array, "batch state"]:
    """Turn slopes in the outgoing exogenous states into slopes in the incoming ones."""
    exogenous = weighted_rows(outgoing * by_opening(tables.scale, stage, openings), of_stage(tables.lag, stage))
    return jnp.concatenate([endogenous, exogenous], axis=1)


def cut_rows(tables: Tables, states: Array, slope: Array, value: Array, theta: Array) -> Float[Array, "batch width"]:
    """The cuts with these values and slopes at these states, as the rows of a pool."""
    intercept = value - (slope * states).sum(axis=1)
    parts = [slope[:, : tables.endogenous], theta[:, None], slope[:, tables.endogenous :], intercept[:, None]]
    return jnp.concatenate(parts, axis=1)
