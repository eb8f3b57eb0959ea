"""From a policy, whose cuts are in the user's units, to the pools that the kernel prices, and back."""

from __future__ import annotations

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from batchlp import CutPools
from batchlp.cuts import MOST_CUTS
from jaxsddp.cuts.cost_to_go import CostToGo, NestedRisk
from jaxsddp.cuts.multicut import OpeningCuts
from jaxsddp.errors import InputError
from jaxsddp.model.discounting import successors
from jaxsddp.model.distances import measure_over
from jaxsddp.model.policy import Cuts, Policy
from jaxsddp.presolve import MOST_BYTES, Tables, Units, padded
from jaxsddp.runtime import memory_bytes

SPARE_BYTES = 64 * 2**20  # pools may take this much for cuts still to come, so that their shapes seldom change


def to_cost_to_go(
    policy: Policy, tables: Tables, units: Units, lower_bound: np.ndarray, room: int = 0, least: int = 0
) -> CostToGo:
    """Scale a policy's cuts into pools, each with `room` for more cuts, and for at `least` so many in all."""
    parents, nodes, openings = tables.probabilities.shape
    width = len(units.state) + 2
    in_pools, by_opening = numbers_a_cut(policy, tables)

    def capacity(stacks: list[np.ndarray], numbers: int) -> int:
        needed = padded(max(map(len, stacks)) + room + 1, 128)
        most_bytes = max(MOST_BYTES, memory_bytes() // 3)  # to grow them takes the old pools and two copies as well
        if needed > MOST_CUTS or 8 * needed * numbers > most_bytes:
            raise InputError(
                f"the cuts would pass {most_bytes >> 30} GiB or {MOST_CUTS} a pool; use single cuts, cut selection, "
                "or fewer forward paths"
            )
        return max(needed, least, min(4096, padded(SPARE_BYTES // (8 * numbers), 2) // 2))

    held = {parent * nodes + node: cuts for parent, each in enumerate(policy.cuts) for node, cuts in enumerate(each)}
    none = Cuts.none(len(units.state))
    rows = [_to_rows(held.get(pool, none), units, tables.endogenous) for pool in range(parents * nodes)]
    pools = CutPools.of(rows, capacity(rows, in_pools))

    weights = np.zeros((len(rows), pools.capacity, openings)) if _keeps_weights(policy) else None
    for pool, cuts in held.items():
        if weights is not None and cuts.weights is not None:
            weights[pool, : len(cuts.weights), : cuts.weights.shape[1]] = cuts.weights

    opening_cuts = None
    if policy.opening_cuts is not None:
        stacks = [np.zeros((0, openings, width))] * parents
        for parent, each in enumerate(policy.opening_cuts):
            stacked = np.stack([_to_rows(cuts, units, tables.endogenous) for cuts in each], axis=1)
            stacks[parent] = np.pad(stacked, ((0, 0), (0, openings - len(each)), (0, 0)))
        opening_cuts = OpeningCuts.of(stacks, capacity(stacks, by_opening))

    measure = measure_over(policy.problem, policy.risk, tables.following)
    risk = NestedRisk(measure, tables.probabilities, np.array(abs(units.cost)))
    has_optimality_cut = np.array([pool[:, tables.endogenous].any() for pool in rows])
    # A pass writes its cuts in place, so these arrays must be JAX's own copies.
    return CostToGo(pools, *jax.tree.map(jnp.array, (opening_cuts, weights, risk, lower_bound, has_optimality_cut)))


def to_policy(cost_to_go: CostToGo, like: Policy, units: Units) -> Policy:
    """Copy the cuts in use into a policy for the problem and the risk measure of `like`."""
    cost_to_go = jax.tree.map(np.asarray, cost_to_go)
    endogenous = len(like.problem.states)
    shapes = [probabilities.shape for _, probabilities in successors(like.problem)]

    def of_pool(pool: int, openings: int) -> Cuts:
        cuts = _from_rows(cost_to_go.pools.rows(pool), units, endogenous)
        if cost_to_go.weights is None:
            return cuts
        return cuts._replace(weights=cost_to_go.weights[pool, : len(cuts.intercept), :openings].copy())

    cuts = tuple(
        tuple(of_pool(parent * cost_to_go.nodes + node, openings) for node in range(nodes))
        for parent, (nodes, openings) in enumerate(shapes)
    )
    if (store := cost_to_go.opening_cuts) is None:
        return replace(like, cuts=cuts)
    opening_cuts = tuple(
        tuple(_from_rows(rows, units, endogenous) for rows in store.rows(parent).swapaxes(0, 1)[:openings])
        for parent, (_, openings) in enumerate(shapes)
    )
    return replace(like, cuts=cuts, opening_cuts=opening_cuts)


def numbers_a_cut(policy: Policy, tables: Tables) -> tuple[int, int]:
    """The numbers that one more cut everywhere takes: in the pools with their weights, and in the cuts by opening."""
    parents, nodes, openings = tables.probabilities.shape
    width = len(tables.initial) + 2
    in_pools = parents * nodes * (width + openings * _keeps_weights(policy))
    return in_pools, 0 if policy.opening_cuts is None else parents * openings * width


def _keeps_weights(policy: Policy) -> bool:
    return any(cuts.weights is not None for by_node in policy.cuts for cuts in by_node)


def _to_rows(cuts: Cuts, units: Units, endogenous: int) -> Float[np.ndarray, "cut width"]:
    divisor = np.where(cuts.feasibility, 1.0, units.cost)[:, None]
    rows = np.column_stack([cuts.slope * units.state, cuts.intercept]) / divisor
    return np.insert(rows, endogenous, np.where(cuts.feasibility, 0.0, -1.0), axis=1)


def _from_rows(rows: Float[np.ndarray, "cut width"], units: Units, endogenous: int) -> Cuts:
    feasibility = rows[:, endogenous] == 0
    rows = np.delete(rows, endogenous, axis=1) * np.where(feasibility, 1.0, units.cost)[:, None]
    return Cuts(rows[:, -1], rows[:, :-1] / units.state, feasibility)
