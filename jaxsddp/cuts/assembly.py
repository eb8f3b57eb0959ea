"""From the cuts of a trial point's openings to one cut on the cost-to-go, and its way into a pool.

With the risk measure's weights w_j at the openings' values, the cut is Σ w_j cut_j. If some opening is infeasible, it
is that opening's feasibility cut instead. A cut joins its pool only if it cuts deeper at its own trial point.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from batchlp import Status
from batchlp.cuts import WholePools, heights
from batchlp.select import barrier
from jaxsddp.cuts.cost_to_go import CostToGo, average_cut, point_of
from jaxsddp.cuts.multicut import OpeningCuts

IMPROVEMENT = 1e-11  # a cut that gains less than this share of its value is not kept
GROUP = 2048  # trial points whose new cuts are compared in pairs, at most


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


class Claim(NamedTuple):
    """A new cut, with the test of whether another makes it needless. Under multicut it has an axis of openings."""

    cut: Float[Array, "*opening width"]
    theta: Float[Array, ""]  # the cut's coefficient of θ, which tells the two kinds of cut apart
    point: Float[Array, " width"]  # its trial point
    needed: Float[Array, "*opening"]  # how far that point must violate the other

    @staticmethod
    def of(cut: Float[Array, " width"], value: Array, state: Float[Array, " state"], endogenous: int) -> Claim:
        bounds_theta = jnp.isfinite(value)
        theta = jnp.where(bounds_theta, -1.0, 0.0)  # exactly, where weights sum to one only up to rounding
        cut = jnp.where(jnp.arange(len(cut)) == endogenous, theta, cut)
        point = point_of(state, jnp.where(bounds_theta, _just_below(value), 1e30), endogenous)
        return Claim(cut, theta, point, jnp.where(bounds_theta, 0.0, 0.999 * (cut @ point)))

    def is_met(self, theta: Array, violation: Array) -> Bool[Array, ""]:
        """Whether a cut with this coefficient of θ, and this violation at the point, is as good."""
        return (theta == self.theta) & (violation > self.needed)

    def meets(self, claim: Claim) -> Bool[Array, ""]:
        """Whether this cut makes that of another claim needless."""
        return claim.is_met(self.theta, heights(claim.point, self.cut))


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
    if cost_to_go.at_once:
        return _add_cuts_at_once(cost_to_go, parent, states, candidates, wanted, endogenous)

    def add_one(index: Array, cost_to_go: CostToGo) -> CostToGo:
        trial, node = jnp.divmod(index, cost_to_go.nodes)
        cut, value, weights = jax.tree.map(lambda array: array[trial, node], candidates)
        pool = parent * cost_to_go.nodes + node
        claim = Claim.of(cut, value, states[trial], endogenous)
        rival = cost_to_go.pools.deepest(claim.point, pool)
        keep = barrier(wanted[trial, node] & ~claim.is_met(rival[endogenous], rival @ claim.point))
        stored = cost_to_go.weights
        return cost_to_go._replace(
            pools=cost_to_go.pools.added(pool, claim.cut, keep),
            weights=None if stored is None else stored.at[pool, cost_to_go.pools.sizes[pool]].set(weights),
            has_optimality_cut=cost_to_go.has_optimality_cut.at[pool].max(keep & jnp.isfinite(value)),
        )

    last = jnp.where(wanted.ravel(), jnp.arange(wanted.size), -1).max()
    return lax.fori_loop(0, last + 1, add_one, cost_to_go)


def _add_cuts_at_once(
    cost_to_go: CostToGo, parent: Array, states: Array, candidates: Candidate, wanted: Array, endogenous: int
) -> CostToGo:
    pools = cost_to_go.pools
    assert isinstance(pools, WholePools)
    own = parent * cost_to_go.nodes + jnp.arange(cost_to_go.nodes)

    def of_node(pool: Array, cuts: Array, values: Array, wanted: Array) -> tuple[Array, Array]:
        claims = barrier(jax.vmap(partial(Claim.of, endogenous=endogenous))(cuts, values, states))
        rivals = jax.vmap(pools.deepest, (0, None))(claims.point, pool)
        wanted &= ~claims.is_met(rivals[:, endogenous], (rivals * claims.point).sum(axis=1))
        return claims.cut, without_repeats(Claim.meets, claims, wanted)

    cuts, keep = jax.vmap(of_node, (0, 1, 1, 1))(own, candidates.cut, candidates.value, wanted)
    pools, places = pools.extended(own[0], cuts, keep)
    stored = cost_to_go.weights
    if stored is not None:
        stored = stored.at[own[:, None], places].set(candidates.weights.swapaxes(0, 1), mode="drop")
    gains_one = (keep & jnp.isfinite(candidates.value.T)).any(axis=1)
    has_optimality_cut = cost_to_go.has_optimality_cut.at[own].max(gains_one)
    return cost_to_go._replace(pools=pools, weights=stored, has_optimality_cut=has_optimality_cut)


def add_opening_cuts(
    cost_to_go: CostToGo,
    parent: Array,
    states: Float[Array, "trial state"],
    openings: Openings,
    wanted: Bool[Array, " trial"],
    endogenous: int,
) -> CostToGo:
    """Under multicut, add a trial point's cuts if every opening has one, and some opening gains by it."""
    store = cost_to_go.opening_cuts
    assert store is not None
    possible = (cost_to_go.risk.probabilities[parent] > 0).any(axis=0)

    def offer(store: OpeningCuts, trial: Array) -> tuple[Claim, Bool[Array, ""]]:
        point = point_of(states[trial], 0.0, endogenous)
        needed = _just_below(openings.values[trial])
        gains = needed > store.highest(point, parent, cost_to_go.at_once) @ point
        complete = wanted[trial] & (~possible | (openings.status[trial] == Status.OPTIMAL)).all()
        keep = complete & ((possible & gains).any() | (store.sizes[parent] == 0))
        return Claim(jnp.where(possible[:, None], openings.cuts[trial], 0.0), jnp.asarray(-1.0), point, needed), keep

    def add_one(trial: Array, store: OpeningCuts) -> OpeningCuts:
        claim, keep = offer(store, trial)
        return store.added(parent, claim.cut, keep)

    def meets(other: Claim, claim: Claim) -> Bool[Array, ""]:
        return (~possible | (heights(claim.point, other.cut.T) >= claim.needed)).all()

    if not cost_to_go.at_once:
        return cost_to_go._replace(opening_cuts=lax.fori_loop(0, len(states), add_one, store))
    claims, keep = barrier(jax.vmap(offer, (None, 0))(store, jnp.arange(len(states))))
    return cost_to_go._replace(opening_cuts=store.extended(parent, claims.cut, without_repeats(meets, claims, keep)))


def without_repeats(
    meets: Callable[[Claim, Claim], Array], claims: Claim, wanted: Bool[Array, " trial"]
) -> Bool[Array, " trial"]:
    """The wanted claims, less those that an earlier one meets. That one must be met by none, so it is sure to stay."""
    count = len(wanted)
    groups = -(-count // GROUP)
    size = -(-count // groups)

    def grouped(array: Array) -> Any:
        padding = [(0, groups * size - count)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, padding).reshape(groups, size, *array.shape[1:])

    def of_group(claims: Claim, wanted: Array) -> Array:
        met = jax.vmap(jax.vmap(meets, (0, None)), (None, 0))(claims, claims) & jnp.tri(size, k=-1, dtype=bool)
        stays = wanted & ~(met & wanted[None]).any(axis=1)
        return wanted & ~(met & stays[None]).any(axis=1)

    return jax.vmap(of_group)(*jax.tree.map(grouped, (claims, wanted))).ravel()[:count]


def _just_below(value: Array) -> Array:
    return value - IMPROVEMENT * (1 + jnp.abs(value))
