"""The LP of one stage, at an incoming state x and in one opening.

    min  cost · u        with u = (outgoing endogenous states, θ, the other variables)
    s.t. row_lower ≤ matrix · u + incoming · x + effect · e + lever_rows · move ≤ row_upper
         lower ≤ u ≤ upper
         every cut in the pool of the node that the opening leads to

The outgoing exogenous states e depend on no decision. They are computed here, and enter the cuts as parameters.
Those that are prices or beliefs change the costs instead, as `model.saddle` explains.
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from batchlp import LP, Batch
from batchlp.select import barrier, gather
from jaxsddp.cuts.cost_to_go import CostToGo
from jaxsddp.presolve import Tables, of_stage
from jaxsddp.presolve.lookup import batched, by_opening, exogenous_after, pick, price_costs, times


def build_subproblems(
    tables: Tables,
    cost_to_go: CostToGo,
    stage: Array,
    states: Float[Array, "trial state"],
    moves: Float[Array, "trial lever"],
    trials: Int[Array, " batch"],
    openings: Int[Array, " batch"],
    used: Array,
) -> Batch:
    """One LP for each pair of `trials` and `openings`, of which the first `used` are real."""
    stage, trials, openings = barrier((stage, trials, openings))
    theta = tables.endogenous  # its column
    lp = LP(*(pick(table, rank, stage, openings) for table, rank in zip(tables.lp, LP.ranks(), strict=True)))
    exogenous = exogenous_after(tables, stage, states, trials, openings)
    known = times(pick(tables.incoming, 2, stage, openings), gather(states[:, : tables.endogenous], trials))
    known += times(of_stage(tables.effect, stage), exogenous)
    if moves.shape[1]:
        known += times(of_stage(tables.lever_rows, stage), moves)[trials]
        lp = lp._replace(upper=batched(lp.upper) + times(of_stage(tables.lever_upper, stage), moves)[trials])
    lp = lp._replace(
        row_lower=batched(lp.row_lower) - known,
        row_upper=batched(lp.row_upper) - known,
        lower=lp.lower.at[..., theta].set(cost_to_go.lower_bound[stage + 1]),
    )
    if tables.saddle:
        slope_costs = by_opening(tables.discount, stage, openings)[:, None] * times(tables.saddle.slope_cost, exogenous)
        added = price_costs(tables.saddle, stage, openings, exogenous).at[:, :theta].add(slope_costs)
        lp = lp._replace(cost=batched(lp.cost) + added)
    parameters = jnp.concatenate([exogenous, jnp.ones((len(openings), 1))], axis=1)
    pools = (stage + 1) * cost_to_go.nodes + by_opening(tables.node, stage, openings)
    return Batch(lp, cost_to_go.cuts_of(stage + 1), parameters, pools, used)
