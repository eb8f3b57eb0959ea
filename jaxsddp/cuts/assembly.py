"""From the cuts of a trial point's openings to one cut on the cost-to-go, and its way into a pool.

With the risk measure's weights w_j at the openings' values, the cut is Σ w_j cut_j. If some opening is infeasible, it
is that opening's feasibility cut instead. A cut joins its pool only if it cuts deeper at its own trial point.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from batchlp import Status
from batchlp.cuts import WholePools
from batchlp.select import once
from jaxsddp.cuts.cost_to_go import CostToGo, average_cut, point_of

IMPROVEMENT = 1e-11  # a cut that gains less than this share of its value is not kept


class Openings(NamedTuple):
    """The cut of each opening at a trial point."""

    cuts: Float[Array, "*trial opening width"]
    values: Float[Array, "*trial opening"]
    status: Int[Array, "*trial opening"]


class Candidate(NamedTuple):
    """A cut that may join a pool."""

    cut: Float[Array, " width"]
    value: Float[Array, ""]  # at its trial point: +inf for a feasibility cut, and -inf if there is no cut
    weights: Float[Array, " opening"]


def assemble(cost_to_go: CostToGo, parent: Array, node: Array, openings: Openings) -> Candidate:
    """A node's cut: the most violated feasibility cut if there is one, and otherwise the risk-weighted average."""
    possible = cost_to_go.risk.probabilities[parent, node] > 0
    infeasible = possible & (openings.status == Status.INFEASIBLE)
    unbounded = (possible & (openings.status == Status.UNBOUNDED)).any() | ~possible.any()
    weighting = cost_to_go.risk.weigh(parent, node, openings.values)
    most_violated = openings.cuts[jnp.argmax(jnp.where(infeasible, openings.values, -jnp.inf))]
    value = jnp.where(unbounded, -jnp.inf, weighting.weights @ openings.values + weighting.offset)
    return Candidate(
        cut=jnp.where(infeasible.any(), most_violated, average_cut(openings.cuts, weighting)),
        value=jnp.where(infeasible.any(), jnp.inf, value),
        weights=jnp.where(jnp.isfinite(value) & ~infeasible.any(), weighting.weights, 0.0),
    )


def add_cuts(
    cost_to_go: CostToGo,
    parent: Array,
    states: Float[Array, "trial state"],
    candidates: Candidate,
    wanted: Bool[Array, "trial node"],
    endogenous: int,
) -> CostToGo:
    """Add each wanted candidate that cuts deeper at its trial point than any cut in its pool."""

    def add_one(index: Array, cost_to_go: CostToGo) -> CostToGo:
        trial, node = jnp.divmod(index, cost_to_go.nodes)
        cut, value, weights = jax.tree.map(lambda array: array[trial, node], candidates)
        pool = parent * cost_to_go.nodes + node
        bounds_theta = jnp.isfinite(value)
        # Weights sum to one only up to rounding, and θ's coefficient tells the two kinds of cut apart.
        cut = jnp.where(jnp.arange(len(cut)) == endogenous, jnp.where(bounds_theta, -1.0, 0.0), cut)
        point = point_of(states[trial], jnp.where(bounds_theta, _just_below(value), 1e30), endogenous)
        rival = cost_to_go.pools.deepest(point, pool)
        as_deep = rival @ point > jnp.where(bounds_theta, 0.0, 0.999 * (cut @ point))
        keep = once(wanted[trial, node] & ~((rival[endogenous] == cut[endogenous]) & as_deep))
        stored = cost_to_go.weights
        return cost_to_go._replace(
            pools=cost_to_go.pools.added(pool, cut, keep),
            weights=None if stored is None else stored.at[pool, cost_to_go.pools.sizes[pool]].set(weights),
            has_optimality_cut=cost_to_go.has_optimality_cut.at[pool].max(keep & bounds_theta),
        )

    last = jnp.where(wanted.ravel(), jnp.arange(wanted.size), -1).max()
    return lax.fori_loop(0, wanted.size if isinstance(cost_to_go.pools, WholePools) else last + 1, add_one, cost_to_go)


def add_opening_cuts(
    cost_to_go: CostToGo,
    parent: Array,
    states: Float[Array, "trial state"],
    openings: Openings,
    wanted: Bool[Array, " trial"],
    endogenous: int,
) -> CostToGo:
    """Under multicut, add a trial point's cuts if every opening has one, and some opening gains by it."""
    possible = (cost_to_go.risk.probabilities[parent] > 0).any(axis=0)

    def add_one(trial: Array, cost_to_go: CostToGo) -> CostToGo:
        store = cost_to_go.opening_cuts
        assert store is not None
        point = point_of(states[trial], 0.0, endogenous)
        gains = _just_below(openings.values[trial]) > store.highest(point, parent) @ point
        complete = wanted[trial] & (~possible | (openings.status[trial] == Status.OPTIMAL)).all()
        keep = complete & ((possible & gains).any() | (store.sizes[parent] == 0))
        cuts = jnp.where(possible[:, None], openings.cuts[trial], 0.0)
        return cost_to_go._replace(opening_cuts=store.added(parent, cuts, keep))

    return lax.fori_loop(0, len(states), add_one, cost_to_go)


def _just_below(value: Array) -> Array:
    return value - IMPROVEMENT * (1 + jnp.abs(value))
