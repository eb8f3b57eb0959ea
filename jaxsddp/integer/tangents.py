"""A square is the upper edge of its tangents, so a solver can price them as it prices cuts, and certify the answer."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int
from numpy import ndarray

from batchlp import Cuts
from batchlp.highs import VIOLATED
from batchlp.highs_relaxation import Separator
from batchlp.lp import AnyArray
from batchlp.select import largest

CLOSE = 1e-10  # a square that is short by this share of itself is met
STEEPEST = 1e7  # the furthest root at which a ray gets a tangent


@partial(jax.tree_util.register_dataclass, data_fields=["cuts", "factors"], meta_fields=["coupled"])
@dataclass(frozen=True)
class Tangents:
    """`cuts`, and the tangents of square ≥ factor·root² for the pairs of columns that follow those they touch.

    A factor of zero marks padding.
    """

    cuts: Cuts
    factors: Float[AnyArray, " square"]
    coupled: int

    @property
    def width(self) -> int:
        return self.cuts.width + 2 * len(self.factors)

    @property
    def pairs(self) -> slice:
        return slice(self.coupled, self.coupled + 2 * len(self.factors))

    def deepest(self, point: Float[Array, " width"], pool: Int[Array, ""]) -> Float[Array, " width"]:
        first = self.pairs.start
        end = self.pairs.stop
        count = len(self.factors)
        cut = self.cuts.deepest(jnp.concatenate([point[:first], point[end:]]), pool)
        cut = jnp.concatenate([cut[:first], jnp.zeros(end - first), cut[first:]])
        slope, constant, depth = self._tangents(point, jnp)
        chosen = (jnp.arange(count) == largest(depth)) & (depth > 0)
        pairs = jnp.stack([jnp.where(chosen, slope, 0.0), jnp.where(chosen, -1.0, 0.0)], axis=1).ravel()
        last = jnp.where(chosen, constant, 0.0).sum(keepdims=True)
        tangent = jnp.concatenate([jnp.zeros(first), pairs, jnp.zeros(len(point) - end - 1), last])
        return jnp.where(tangent @ point > cut @ point, tangent, cut)

    def separator(self, of_others: Callable[[Cuts, int], Separator]) -> Separator:
        """For HiGHS, which takes every violated tangent at once."""
        others = of_others(self.cuts, self.coupled)

        def separate(point: Float[ndarray, " width"]) -> Float[ndarray, "cut width"]:
            slope, constant, depth = self._tangents(point, np)
            squares = np.flatnonzero(depth > VIOLATED)
            tangents = np.zeros((len(squares), len(point)))
            each = np.arange(len(squares))
            tangents[each, self.coupled + 2 * squares], tangents[:, -1] = slope[squares], constant[squares]
            tangents[each, self.coupled + 2 * squares + 1] = -1.0
            violated = np.vstack([self.widened(others(np.delete(point, self.pairs))), tangents])
            return violated[np.argsort(-violated @ point, kind="stable")]

        return separate

    def widened(self, cuts: Float[ndarray, "cut narrow"]) -> Float[ndarray, "cut width"]:
        return np.insert(cuts, [self.coupled] * 2 * len(self.factors), 0.0, axis=1)

    def _tangents(self, point: Any, xp: Any) -> tuple[Any, Any, Any]:
        """For each square, the slope and constant of a tangent near the point, and how far the point is below it."""
        root, square, one = point[self.pairs][::2], point[self.pairs][1::2], point[-1]  # a ray ends in zero
        factors = self.factors
        real = self.factors > 0
        height = xp.maximum(square, 0.0) / xp.where(real, factors, 1.0)
        # A root may lie far out while few tangents hold it. Moving out by steps keeps their numbers moderate.
        for_point = xp.minimum(xp.abs(root), 4 * xp.sqrt(height) + 1)
        for_ray = xp.minimum(height / xp.maximum(xp.abs(root), 1e-30) + 1, STEEPEST)
        at = xp.copysign(xp.where(one > 0, for_point, for_ray), root)
        slope = 2 * factors * at
        constant = -factors * at * at
        return slope, constant, xp.where(real, slope * root - square + (1 + CLOSE) * constant * one, 0.0)
