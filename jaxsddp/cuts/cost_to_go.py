"""The approximation of every stage's cost-to-go, in scaled units and in the form that the kernel prices.

A cut is a row k over (endogenous states, θ, exogenous states, 1) that demands k · point ≤ 0. Its coefficient of θ is
-1, or 0 for a feasibility cut. Each node of each parent has a pool of them, whose number is `parent * nodes + node`.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from batchlp import CutPools, Cuts
from batchlp.cuts import BLOCK, OnePool, WholePools, heights
from batchlp.lp import AnyArray
from batchlp.products import by_term, highest_of, products
from batchlp.select import barrier, entry, gather, least
from jaxsddp.cuts.dual_planes import NO_PLANE
from jaxsddp.cuts.multicut import OpeningCuts
from jaxsddp.risk import RiskMeasure, Weighting


class NestedRisk(NamedTuple):
    """The risk measure over the openings that follow each parent."""

    measure: RiskMeasure
    probabilities: Float[AnyArray, "parent node opening"]
    unit: Float[AnyArray, ""]  # of cost, since a risk measure may depend on it

    def weigh(self, parent: Array, node: Array, costs: Float[Array, " opening"]) -> Weighting:
        probabilities = self.probabilities[parent, node]
        possible = probabilities > 0
        weights, offset = self.measure.at(parent).weigh(jnp.where(possible, costs * self.unit, 0.0), probabilities)
        return Weighting(jnp.where(possible, weights, 0.0), offset / self.unit)

    def weigh_all(self, costs: Float[Array, "parent node opening"]) -> Float[Array, "parent node opening"]:
        def weigh(pool: Array) -> Array:
            parent, node = jnp.divmod(pool, costs.shape[1])
            return self.weigh(parent, node, costs[parent, node]).weights

        return lax.map(weigh, jnp.arange(costs.shape[0] * costs.shape[1])).reshape(costs.shape)


def average_cut(cuts: Float[Array, "opening width"], weighting: Weighting) -> Float[Array, " width"]:
    """The supporting plane of the risk-adjusted cost-to-go: Σ w_j cut_j, raised by the measure's offset."""
    is_intercept = jnp.arange(cuts.shape[1]) == cuts.shape[1] - 1
    return weighting.weights @ cuts + jnp.where(is_intercept, weighting.offset, 0.0)


def point_of(state: Float[Array, " state"], theta: Array | float, endogenous: int) -> Float[Array, " width"]:
    """The vector that a cut multiplies."""
    return jnp.concatenate([state[:endogenous], jnp.reshape(theta, 1), state[endogenous:], jnp.ones(1)])


class CostToGo(NamedTuple):
    pools: CutPools
    opening_cuts: OpeningCuts | None  # under multicut
    weights: Float[AnyArray, "pool cut opening"] | None  # those that made each cut, for risk-adjusted sampling
    risk: NestedRisk
    lower_bound: Float[AnyArray, " parent"]  # on θ, proven without any cut. It may be -inf
    has_optimality_cut: Bool[AnyArray, " pool"]

    @property
    def width(self) -> int:
        return self.pools.width

    @property
    def nodes(self) -> int:
        return self.risk.probabilities.shape[1]

    @property
    def cuts(self) -> CutPools | CostToGo:
        """What a solver prices."""
        return self.pools if self.opening_cuts is None else self

    @property
    def at_once(self) -> bool:
        """Whether the back end wants the cuts of all points priced and added together, and not in loops."""
        return isinstance(self.pools, WholePools)

    def cuts_of(self, parent: Array) -> Cuts:
        """What a solver prices in LPs that all lead to this parent."""
        is_one_pool = self.nodes == 1 and self.opening_cuts is None
        return OnePool(self.pools, parent) if self.at_once and is_one_pool else self.cuts

    @property
    def cuts_a_pool(self) -> float:
        sizes = np.asarray(self.pools.sizes)
        return float(sizes.sum() / max(1, np.count_nonzero(sizes)))

    @property
    def room(self) -> int:
        """How many more cuts the fullest pool can take."""
        stores = [store for store in (self.pools, self.opening_cuts) if store is not None]
        return min(store.capacity - int(np.asarray(store.sizes).max()) for store in stores)

    def deepest(self, point: Float[Array, " width"], pool: Int[Array, ""]) -> Float[Array, " width"]:
        """The most violated cut under multicut: a single cut, or the aggregate of each opening's highest."""
        single = self.pools.deepest(point, pool)
        aggregate = jnp.where(self.has_optimality_cut[pool], average_cut(*self._highest_by_opening(point, pool)), 0.0)
        return jnp.where(aggregate @ point > single @ point, aggregate, single)

    def clearance(self, points: Float[Array, "point width"], pool: Array, endogenous: int) -> Float[Array, " point"]:
        """How far each point's θ lies above all the optimality cuts of a pool, or zero if it violates one."""
        void = jnp.zeros(self.width).at[-1].set(NO_PLANE)

        def optimality_cuts(rows: Float[Array, "cut width"]) -> Float[Array, "cut width"]:
            return barrier(jnp.where(rows[:, endogenous, None] < 0, rows, void[None]))

        if self.at_once:
            rows = optimality_cuts(self.pools.all_rows(pool))
            highest = gather(rows, highest_of(rows, entry(self.pools.sizes, pool))(points))
            return jnp.maximum(-(highest * points).sum(axis=1), 0.0)
        terms = by_term(-points)

        def with_block(block: Array, lowest: Array) -> Array:
            rows = optimality_cuts(self.pools.blocks[pool, block].T)
            return jnp.minimum(lowest, least(products(by_term(rows), terms)))

        return lax.fori_loop(0, self.pools.blocks_in_use(pool), with_block, jnp.full(len(points), -NO_PLANE))

    def risk_weights(self, point: Float[Array, " width"], pool: Array, endogenous: int) -> Float[Array, " opening"]:
        """The weights that the cuts give the next openings at a point. Risk-adjusted sampling draws by them."""
        if self.opening_cuts is not None:
            weights = self._highest_by_opening(point, pool)[1].weights
        else:
            weights = self._stored_weights(point, pool, endogenous)
        known = self.has_optimality_cut[pool] & (weights.sum() > 0.5)
        return jnp.where(known, weights, self.risk.probabilities[jnp.divmod(pool, self.nodes)])

    def _highest_by_opening(self, point: Array, pool: Array) -> tuple[Float[Array, "opening width"], Weighting]:
        assert self.opening_cuts is not None
        parent, node = jnp.divmod(pool, self.nodes)
        cuts = self.opening_cuts.highest(point, parent, self.at_once)
        # Their values are these violations plus θ, and no risk measure's weights change with a constant.
        return cuts, self.risk.weigh(parent, node, cuts @ point)

    def _stored_weights(self, point: Float[Array, " width"], pool: Array, endogenous: int) -> Float[Array, " opening"]:
        """The mean weights of the highest cuts at a point."""
        assert self.weights is not None
        stored = self.weights.reshape(len(self.weights), -1, BLOCK, self.weights.shape[2])
        blocks = self.pools.blocks_in_use(pool)

        def values(block: Array) -> Float[Array, " cut"]:
            cuts = self.pools.blocks[pool, block]
            return jnp.where(cuts[endogenous] < 0, heights(point, cuts) + point[endogenous], -jnp.inf)

        def is_active(block: Array, top: Array) -> Float[Array, " cut"]:
            return jnp.where(values(block) >= top - 1e-10 * (1 + jnp.abs(top)), 1.0, 0.0)

        if self.at_once:
            every = jnp.arange(stored.shape[1])
            active = jax.vmap(is_active, (0, None))(every, jax.vmap(values)(every).max())
            total = (active[:, :, None] * stored[pool]).sum(axis=(0, 1))
        else:
            top = lax.fori_loop(0, blocks, lambda block, top: jnp.maximum(top, values(block).max()), -jnp.inf)
            none = jnp.zeros(stored.shape[3])
            total = lax.fori_loop(
                0, blocks, lambda block, sums: sums + is_active(block, top) @ stored[pool, block], none
            )
        return total / jnp.maximum(total.sum(), 1.0)
