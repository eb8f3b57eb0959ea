"""The costs-to-go of all stages as the kernel sees them: cut pools, scaled, on the device.

A cut is a row over (decided states, θ, exogenous states, 1) whose θ coefficient is -1, or 0 for a feasibility cut.
Each node of each source has a pool.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from batchlp import CutPools
from batchlp.cuts import BLOCK, MOST_CUTS, heights
from batchlp.lp import AnyArray
from jaxsddp.cuts.multicut import OpeningCuts
from jaxsddp.errors import InputError
from jaxsddp.model.distances import measure_over
from jaxsddp.model.policy import Cuts, Policy
from jaxsddp.presolve import MOST_BYTES, Tables, Units, padded, successors
from jaxsddp.risk import RiskMeasure, Weighting

ROOM_BYTES = 64 * 2**20


class Preference(NamedTuple):
    """How the openings after each source are weighted."""

    risk: RiskMeasure
    probabilities: Float[AnyArray, "source node opening"]
    unit: Float[AnyArray, ""]  # of cost, since a risk measure may depend on it

    def weigh(self, source: Array, node: Array, costs: Float[Array, " opening"]) -> Weighting:
        probabilities = self.probabilities[source, node]
        weights, offset = self.risk.at(source).weigh(
            jnp.where(probabilities > 0, costs * self.unit, 0.0), probabilities
        )
        return Weighting(jnp.where(probabilities > 0, weights, 0.0), offset / self.unit)


def weigh_all(preference: Preference, costs: Float[Array, "source node opening"]) -> Array:
    def weigh(index: Array) -> Array:
        source, node = jnp.divmod(index, costs.shape[1])
        return preference.weigh(source, node, costs[source, node]).weights

    return lax.map(weigh, jnp.arange(costs.shape[0] * costs.shape[1])).reshape(costs.shape)


def average_cut(rows: Float[Array, "opening width"], weighting: Weighting) -> Float[Array, " width"]:
    """The supporting plane of the risk-adjusted cost-to-go."""
    width = rows.shape[1]
    return weighting.weights @ rows + jnp.where(jnp.arange(width) == width - 1, weighting.offset, 0.0)


class Future(NamedTuple):
    pools: CutPools
    opening_cuts: OpeningCuts | None
    weights: Float[AnyArray, "pool cut opening"] | None
    preference: Preference
    floor: Float[AnyArray, " source"]  # a proven lower bound on θ, which may be -inf
    grounded: Bool[AnyArray, " pool"]  # whether a cut bounds θ from below

    @property
    def width(self) -> int:
        return self.pools.width

    @property
    def nodes(self) -> int:
        return self.preference.probabilities.shape[1]

    @property
    def cuts(self) -> CutPools | Future:
        """What a solver prices."""
        return self.pools if self.opening_cuts is None else self

    def deepest(self, point: Float[Array, " width"], pool: Int[Array, ""]) -> Float[Array, " width"]:
        single = self.pools.deepest(point, pool)
        aggregate = jnp.where(self.grounded[pool], average_cut(*self._best_of_each_opening(point, pool)), 0.0)
        return jnp.where(aggregate @ point > single @ point, aggregate, single)

    def _best_of_each_opening(self, point: Array, pool: Array) -> tuple[Float[Array, "opening width"], Weighting]:
        assert self.opening_cuts is not None
        source, node = jnp.divmod(pool, self.nodes)
        rows = self.opening_cuts.highest(point, source)
        # The heights are these depths plus θ, and no risk measure's weights change with a constant.
        return rows, self.preference.weigh(source, node, rows @ point)

    def risk_weights(self, point: Float[Array, " width"], pool: Array, decided: int) -> Float[Array, " opening"]:
        """The weights that the cuts give the next openings at a point: the odds of risk-adjusted sampling."""
        if self.opening_cuts is not None:
            weights = self._best_of_each_opening(point, pool)[1].weights
        else:
            weights = self._stored_weights(point, pool, decided)
        known = self.grounded[pool] & (weights.sum() > 0.5)
        return jnp.where(known, weights, self.preference.probabilities[jnp.divmod(pool, self.nodes)])

    def _stored_weights(self, point: Float[Array, " width"], pool: Array, decided: int) -> Float[Array, " opening"]:
        """The mean weights of the highest cuts at a point. It reads only the blocks in use."""
        assert self.weights is not None
        stored, blocks = self.weights, -(-self.pools.sizes[pool] // BLOCK)

        def height(block: Array) -> Float[Array, " cut"]:
            cuts = self.pools.blocks[pool, block]
            return jnp.where(cuts[decided] < 0, heights(point, cuts) + point[decided], -jnp.inf)

        top = lax.fori_loop(0, blocks, lambda block, top: jnp.maximum(top, height(block).max()), -jnp.inf)

        def add(block: Array, total: Array) -> Array:
            active = jnp.where(height(block) >= top - 1e-10 * (1 + jnp.abs(top)), 1.0, 0.0)
            return total + active @ stored.reshape(len(stored), -1, BLOCK, stored.shape[2])[pool, block]

        total = lax.fori_loop(0, blocks, add, jnp.zeros(stored.shape[2]))
        return total / jnp.maximum(total.sum(), 1.0)

    def cuts_a_pool(self) -> float:
        sizes = np.asarray(self.pools.sizes)
        return float(sizes.sum() / max(1, np.count_nonzero(sizes)))

    def room(self) -> int:
        """How many more cuts the fullest pool can take."""
        stores: list[CutPools | OpeningCuts] = (
            [self.pools] if self.opening_cuts is None else [self.pools, self.opening_cuts]
        )
        return min(store.capacity - int(np.asarray(store.sizes).max()) for store in stores)


def to_rows(cuts: Cuts, units: Units, decided: int) -> Float[np.ndarray, "cut width"]:
    divisor = np.where(cuts.feasibility, 1.0, units.cost)[:, None]
    rows = np.column_stack([cuts.slope * units.state, cuts.intercept]) / divisor
    return np.insert(rows, decided, np.where(cuts.feasibility, 0.0, -1.0), axis=1)


def from_rows(rows: Float[np.ndarray, "cut width"], units: Units, decided: int) -> Cuts:
    feasibility = rows[:, decided] == 0
    rows = np.delete(rows, decided, axis=1) * np.where(feasibility, 1.0, units.cost)[:, None]
    return Cuts(rows[:, -1], rows[:, :-1] / units.state, feasibility)


def numbers_a_cut(policy: Policy, tables: Tables) -> tuple[int, int]:
    """What one more cut everywhere takes: in the pools with their weights, and in the cuts by opening."""
    (sources, nodes, openings), width = tables.probabilities.shape, len(tables.initial) + 2
    in_pools = sources * nodes * (width + openings * _keeps_weights(policy))
    return in_pools, 0 if policy.opening_cuts is None else sources * openings * width


def _keeps_weights(policy: Policy) -> bool:
    return any(cuts.weights is not None for by_node in policy.cuts for cuts in by_node)


def load(policy: Policy, tables: Tables, units: Units, floor: np.ndarray, room: int = 0, least: int = 0) -> Future:
    """Put a policy's cuts on the device, with `room` for more in every pool, and for at `least` so many in all."""
    sources, nodes, openings = tables.probabilities.shape
    decided, width = tables.decided, len(units.state) + 2
    in_pools, by_opening = numbers_a_cut(policy, tables)

    def capacity(needed: int, bytes_a_cut: int) -> int:
        """As much as is cheap, so that the shapes seldom change."""
        if (needed := padded(needed + room + 1, 128)) > MOST_CUTS or needed * bytes_a_cut > MOST_BYTES:
            raise InputError(
                f"the cuts would pass {MOST_BYTES >> 30} GiB or {MOST_CUTS} a pool; use single cuts, cut selection, "
                "or fewer forward paths"
            )
        return max(needed, least, min(4096, padded(ROOM_BYTES // bytes_a_cut, 2) // 2))

    held = {source * nodes + node: cuts for source, each in enumerate(policy.cuts) for node, cuts in enumerate(each)}
    rows = [
        to_rows(held[pool], units, decided) if pool in held else np.zeros((0, width)) for pool in range(sources * nodes)
    ]
    pools = CutPools.of(rows, capacity(max(map(len, rows)), 8 * in_pools))

    weights = np.zeros((len(rows), pools.capacity, openings)) if _keeps_weights(policy) else None
    for pool, cuts in held.items():
        if weights is not None and cuts.weights is not None:
            weights[pool, : len(cuts.weights), : cuts.weights.shape[1]] = cuts.weights

    opening_cuts = None
    if policy.opening_cuts is not None:
        stacks = [np.zeros((0, openings, width))] * sources
        for source, each in enumerate(policy.opening_cuts):
            stacked = np.stack([to_rows(cuts, units, decided) for cuts in each], axis=1)
            stacks[source] = np.pad(stacked, ((0, 0), (0, openings - len(each)), (0, 0)))
        opening_cuts = OpeningCuts.of(stacks, capacity(max(map(len, stacks)), 8 * by_opening))

    risk = measure_over(policy.problem, policy.risk, tables.following)
    preference = Preference(risk, tables.probabilities, np.array(abs(units.cost)))
    grounded = np.array([(pool[:, decided] != 0).any() for pool in rows])
    return Future(pools, *jax.device_put((opening_cuts, weights, preference, floor, grounded), may_alias=False))


def unload(future: Future, like: Policy, units: Units) -> Policy:
    """The policy that the device holds, for the problem and risk measure of `like`. It copies the cuts in use."""
    future = jax.tree.map(np.asarray, future)
    decided, links = len(like.problem.states), successors(like.problem)

    def of_node(pool: int, openings: int) -> Cuts:
        cuts = from_rows(future.pools.rows(pool), units, decided)
        kept = None if future.weights is None else future.weights[pool, : len(cuts.intercept), :openings].copy()
        return cuts._replace(weights=kept)

    cuts = tuple(
        tuple(of_node(source * future.nodes + node, chances.shape[1]) for node in range(len(chances)))
        for source, (_, chances) in enumerate(links)
    )
    if (store := future.opening_cuts) is None:
        return replace(like, cuts=cuts)
    opening_cuts = tuple(
        tuple(from_rows(rows, units, decided) for rows in store.rows(source).swapaxes(0, 1)[: chances.shape[1]])
        for source, (_, chances) in enumerate(links)
    )
    return replace(like, cuts=cuts, opening_cuts=opening_cuts)
