"""Ambiguous probabilities: the worst mean over all those that lie within a radius of the given ones.

Each search keeps its weights inside the ball, and any weights there give a valid cut.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float
from numpy import ndarray

from jaxsddp.errors import InputError
from jaxsddp.inputs import floats, keep
from jaxsddp.risk.measures import ByStage, Openings, RiskMeasure, Values, Weighting, spread

MOST_DISTANCES = 2**27  # over all stages, which is 1 GiB
MOST_PLANS = 200  # far more than a search takes; it guards against rounding


def _shortfall(costs: Values, among: Bool[Array, " opening"]) -> Values:
    """The costs less their largest, scaled to [-1, 0]. Ties stay exact, and no square overflows."""
    below = jnp.where(among, costs - jnp.where(among, costs, -jnp.inf).max(), 0.0)
    return below / jnp.where(below.min() < 0, -below.min(), 1.0)


@dataclass(frozen=True)
class ModifiedChiSquared(RiskMeasure):
    """The worst mean over all probabilities q near the given ones p, with ‖q - p‖₂ ≤ radius, as in SDDP.jl.

    For n equally likely openings, that is a modified χ² divergence of at most n·radius².

    Attributes:
        radius: The size of the ball. At zero the risk is the mean.
    """

    radius: ByStage

    def __post_init__(self) -> None:
        self._require("radius", lambda radius: radius >= 0, "zero or more")

    def weigh(self, costs: Values, probabilities: Values) -> Weighting:
        """Move along the costs to the ball's edge. Weights that go negative are zero at the optimum: drop and redo."""
        radius = jnp.minimum(self.radius, 2.0)  # the ball then holds every distribution

        def on_the_edge(kept: Bool[Array, " opening"]) -> Values:
            dropped, count = jnp.where(kept, 0.0, probabilities), jnp.where(kept, 1.0, 0.0).sum()
            room = jnp.maximum(radius**2 - dropped @ dropped - dropped.sum() ** 2 / count, 0.0)
            shortfall = _shortfall(costs, kept)
            direction = jnp.where(kept, shortfall - shortfall.sum() / count, 0.0)
            step = jnp.sqrt(room / jnp.where(shortfall.min() < 0, direction @ direction, 1.0))
            return jnp.where(kept, probabilities + dropped.sum() / count + step * direction, 0.0)

        def drop(search: tuple[Array, Values]) -> tuple[Array, Values]:
            kept = search[0] & (search[1] >= 0)
            return kept, on_the_edge(kept)

        possible = probabilities > 0
        _, weights = lax.while_loop(lambda search: (search[1] < 0).any(), drop, (possible, on_the_edge(possible)))
        return Weighting(weights)


class _Plan(NamedTuple):
    """The result of moving each opening's whole probability to one opening."""

    weights: Values
    mean: Float[Array, ""]
    distance: Float[Array, ""]


@dataclass(frozen=True, eq=False)
class Wasserstein(RiskMeasure):
    """The worst mean when probability may move between openings, over a limited mean distance.

    Attributes:
        radius: The most that probability may move, on average. At zero the risk is the mean.
        distances: A matrix of the distances from each opening (a row) to each other one, or one matrix for each
            stage. By default, the distances between the openings' random data, in standard deviations.
    """

    radius: ByStage
    distances: Any = field(default=None, repr=False)

    def __post_init__(self) -> None:
        self._require("radius", lambda radius: radius >= 0, "zero or more")
        if self.distances is not None:
            keep(self, distances=_matrices(self.distances))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Wasserstein) or self.radius != other.radius:
            return False
        own, others = self.distances or (), other.distances or ()
        return len(own) == len(others) and all(map(np.array_equal, own, others))

    def __hash__(self) -> int:
        return hash(self.radius)

    @property
    def differs_by_stage(self) -> bool:
        return isinstance(self.radius, tuple) or len(self.distances or ()) != 1

    def over(self, stages: ndarray, openings: Openings | None = None) -> Self:
        if openings is None:
            raise InputError("a Wasserstein ball needs the openings of a problem")
        used = np.unique(stages).tolist()
        width = max(openings.counts[stage] for stage in used)
        if np.size(stages) * width**2 > MOST_DISTANCES:
            raise InputError(f"the Wasserstein distances between {width} openings would pass 1 GiB; use fewer")
        table = np.zeros((*np.shape(stages), width, width))
        for stage in used:
            if (count := openings.counts[stage]) > 1:
                table[stages == stage, :count, :count] = self._between(stage, openings)
        return self._with(radius=spread(self.radius, stages), distances=table)

    def _between(self, stage: int, openings: Openings) -> Float[ndarray, "opening opening"]:
        if self.distances is None:
            return openings.distances(stage)
        matrix, count = self.distances[min(stage, len(self.distances) - 1)], openings.counts[stage]
        if len(matrix) != count:
            raise InputError(
                f"stage {stage + 1} has {count} openings, and its Wasserstein distances are between {len(matrix)}"
            )
        return matrix

    def parameters(self) -> list[Any]:
        return [self.radius, self.distances.astype(np.float32)]  # processors round the last digits differently

    def weigh(self, costs: Values, probabilities: Values) -> Weighting:
        """The optimum mixes a plan within the radius and one beyond it, both the best at one price of distance.

        Take the price at which the two plans in hand are worth the same. If a third is then worth more, it replaces
        the one on its side of the radius.
        """
        count, possible = len(costs), probabilities > 0
        distances = jnp.pad(self.distances, (0, max(0, count - len(self.distances))))[:count, :count]
        shortfall, targets = _shortfall(costs, possible), jnp.arange(count)[None]

        def best(price: Array | float) -> _Plan:
            gains = jnp.where(possible[None], shortfall[None] - price * distances, -jnp.inf)
            lengths = jnp.where(gains == gains.max(axis=1, keepdims=True), distances, jnp.inf)
            shortest = lengths.min(axis=1, keepdims=True)
            target = jnp.where(lengths == shortest, targets, count).min(axis=1, keepdims=True)
            weights = probabilities @ jnp.where(targets == target, 1.0, 0.0)
            return _Plan(weights, weights @ shortfall, probabilities @ shortest[:, 0])

        def improve(search: tuple[_Plan, _Plan, Array]) -> tuple[_Plan, _Plan, Array]:
            near, far, plans_left = search
            price = (far.mean - near.mean) / (far.distance - near.distance)
            new = best(price)
            gain = new.mean - near.mean - price * (new.distance - near.distance)
            better, within = gain > -1e-14 * near.mean, new.distance <= self.radius
            near = jax.tree.map(lambda old, this: jnp.where(better & within, this, old), near, new)
            far = jax.tree.map(lambda old, this: jnp.where(better & ~within, this, old), far, new)
            return near, far, jnp.where(better, plans_left - 1, 0)

        still, worst = _Plan(probabilities, probabilities @ shortfall, jnp.zeros((), costs.dtype)), best(0.0)
        binds = worst.distance > self.radius
        near, far, _ = lax.while_loop(
            lambda search: binds & (search[2] > 0), improve, (still, worst, jnp.asarray(MOST_PLANS))
        )
        share = jnp.where(binds, (self.radius - near.distance) / (far.distance - near.distance), 1.0)
        return Weighting((1 - share) * near.weights + share * far.weights)


def _matrices(distances: Any) -> tuple[Float[ndarray, "opening opening"], ...]:
    try:
        by_stage = np.ndim(distances[0]) == 2
    except (TypeError, LookupError, ValueError):
        by_stage = False
    matrices = tuple(floats(each, "the distances").copy() for each in (distances if by_stage else [distances]))
    for matrix in matrices:
        if matrix.ndim != 2 or len(matrix) != matrix.shape[1]:
            raise InputError(f"the distances must be a square matrix, or one by stage, not of shape {matrix.shape}")
        if not (np.isfinite(matrix) & (matrix >= 0)).all() or matrix.diagonal().any():
            raise InputError("the distances must be finite and not negative, and zero from an opening to itself")
    return matrices
