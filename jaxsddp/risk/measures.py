"""A risk measure maps costs and their probabilities to the weights of its subgradient.

Any parameter may be a sequence by stage: entry t governs the openings of stage t, and the last entry repeats.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from functools import cache
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxsddp.errors import InputError
from jaxsddp.inputs import floats, instance, keep, several, shown
from jaxsddp.risk.on_host import called_back, is_traceable

Values = Float[Array, " opening"]
ByStage = Any  # a number, or a sequence of them by stage
SHARES_ROUNDING = 1e-5  # how far from one the shares of a sum may be, as thirds to six decimals are


class Weighting(NamedTuple):
    """The risk is `weights @ costs + offset` at these costs, and at least that at any others."""

    weights: Values
    offset: Float[Array, ""] | float = 0.0


class Openings(NamedTuple):
    """What a measure may need to know of each stage of a problem."""

    counts: Sequence[int]
    distances: Callable[[int], Float[np.ndarray, "opening opening"]]


def spread(values: ByStage, stages: np.ndarray) -> np.ndarray:
    """A parameter's values in those stages."""
    values = np.atleast_1d(np.asarray(values, float))
    return values[np.minimum(stages, len(values) - 1)]


@dataclass(frozen=True)
class RiskMeasure:
    """The base class of risk measures, which must be convex and monotone.

    A measure of your own is a frozen dataclass of numbers that derives from this class and defines `weigh`. Measures
    add up with shares that sum to one, as in `0.9 * AVaR() + 0.1 * WorstCase()`. Calling a measure on a list of costs
    gives their risk.
    """

    __array_ufunc__ = None  # NumPy then leaves `share * measure` to us

    def weigh(self, costs: Values, probabilities: Values) -> Weighting:
        """The weights that the measure puts on the openings at these costs. A subclass writes this in JAX.

        Args:
            costs: The cost of each opening.
            probabilities: The probability of each opening. One of probability zero must get no weight.

        Returns:
            The weights, which are a subgradient of the risk, and the offset that makes their weighted sum the risk.
        """
        raise NotImplementedError

    def __call__(self, costs: Sequence[float], probabilities: Sequence[float] | None = None) -> float:
        """The risk of a list of costs.

        Args:
            costs: The possible costs.
            probabilities: Their probabilities. By default they are equally likely.

        Returns:
            The risk, in the unit of the costs.
        """
        values = floats(costs, "the costs")
        if values.ndim != 1 or not values.size or not np.isfinite(values).all():
            raise InputError("the costs must be a list of one or more finite numbers")
        chances = (
            np.full(len(values), 1 / len(values)) if probabilities is None else floats(probabilities, "probabilities")
        )
        if chances.shape != values.shape or not (chances >= 0).all() or abs(chances.sum() - 1) > 0.011:
            raise InputError(f"the probabilities must be {len(values)} numbers, none negative, that sum to one")
        measure = self.over(np.array(0), Openings([len(values)], _no_distances))
        if self.differs_by_stage and len(values) > 1:
            raise InputError("this measure differs by stage, so it gives a list of costs no single risk")
        with jax.enable_x64(True):
            weights, offset = measure.weigh(jnp.asarray(values), jnp.asarray(chances / chances.sum()))
            return float(weights @ values + offset)

    def __mul__(self, share: ByStage) -> Mixture:
        return Mixture((self,), (share,))

    __rmul__ = __mul__

    def __add__(self, other: RiskMeasure) -> Mixture:
        return Mixture((self, other), (1.0, 1.0))

    def __radd__(self, other: Any) -> RiskMeasure:
        return self if isinstance(other, int) and other == 0 else self + other  # `sum` starts from 0

    @property
    def differs_by_stage(self) -> bool:
        """Whether some parameter is given by stage."""
        numbers = (getattr(self, each.name) for each in fields(self) if not each.metadata.get("static"))
        return any(isinstance(values, tuple) for values in numbers)

    def over(self, stages: np.ndarray, openings: Openings | None = None) -> Self:
        """This measure with each parameter an array, of its values in those stages."""
        return jax.tree.map(lambda values: spread(values, stages), self, is_leaf=lambda node: node is not self)

    def parameters(self) -> list[Any]:
        """All that tells a measure made by `over` from another of its type."""
        return list(vars(self).values())

    def at(self, index: Any) -> Self:
        """One entry of a measure made by `over`."""
        return jax.tree.map(lambda values: values[index], self)

    def _require(self, name: str, holds: Callable[[np.ndarray], np.ndarray], allowed: str) -> None:
        keep(self, **{name: _checked(getattr(self, name), name, holds, allowed)})

    @classmethod
    def _with(cls, **values: Any) -> Self:
        """A measure that skips the checks, which cannot run on arrays by stage or on traced values."""
        measure = object.__new__(cls)
        keep(measure, **values)
        return measure

    def __init_subclass__(cls) -> None:
        """Make the numbers leaves of a pytree, so that other values of them compile nothing again."""

        @cache
        def names(static: bool) -> list[str]:
            return [each.name for each in fields(cls) if each.metadata.get("static", False) == static]

        def flatten(measure: RiskMeasure) -> tuple[list[Any], tuple[Any, ...]]:
            return [getattr(measure, name) for name in names(False)], tuple(getattr(measure, n) for n in names(True))

        def unflatten(static: tuple[Any, ...], leaves: Any) -> RiskMeasure:
            return cls._with(**dict(zip(names(False) + names(True), (*leaves, *static), strict=True)))

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)


def _checked(given: Any, name: str, holds: Callable[[np.ndarray], np.ndarray], allowed: str) -> ByStage:
    values = floats(given, f"the risk {name}")
    if values.ndim > 1 or values.size == 0:
        raise InputError(f"the risk {name} must be a number, or a list of numbers by stage")
    if not (good := holds(values) & np.isfinite(values)).all():
        raise InputError(f"the risk {name} must be {allowed}, not {values[~good][0]:g}")
    return tuple(values.tolist()) if values.ndim else float(values)


def _no_distances(stage: int) -> np.ndarray:
    raise InputError("a list of costs does not say how far apart its outcomes are: give the measure its `distances`")


def _is_share(values: np.ndarray) -> np.ndarray:
    return (values >= 0) & (values <= 1)


@dataclass(frozen=True)
class Expectation(RiskMeasure):
    """The mean cost, with no aversion to risk. It is the default measure."""

    def weigh(self, costs: Values, probabilities: Values) -> Weighting:
        return Weighting(probabilities)


@dataclass(frozen=True)
class AVaR(RiskMeasure):
    """A mix of the mean and the average value at risk, which is also called CVaR.

    The risk is (1 - weight) times the mean, plus weight times the mean of the worst `tail` of the outcomes.

    Attributes:
        weight: The share on the tail, from 0 to 1. Like every parameter of a measure, it may be a list by stage.
        tail: The probability of the tail, such as 0.05 for the worst twentieth.
    """

    weight: ByStage = 0.15
    tail: ByStage = 0.05

    def __post_init__(self) -> None:
        self._require("weight", _is_share, "in [0, 1]")
        self._require("tail", lambda tail: (tail > 0) & (tail <= 1), "in (0, 1]")

    def weigh(self, costs: Values, probabilities: Values) -> Weighting:
        worse, tied = _mass_worse_and_tied(costs, probabilities)
        in_tail = probabilities * jnp.clip((self.tail - worse) / jnp.where(tied > 0, tied, 1.0), 0.0, 1.0)
        return Weighting((1 - self.weight) * probabilities + self.weight * in_tail / self.tail)


def _mass_worse_and_tied(costs: Values, probabilities: Values) -> tuple[Values, Values]:
    """For few openings, comparing all pairs beats XLA's sort, and can run inside the pivot loop."""
    if len(costs) <= 512:
        other, own = costs[:, None], costs[None, :]
        return probabilities @ jnp.where(other > own, 1.0, 0.0), probabilities @ jnp.where(other == own, 1.0, 0.0)
    order = jnp.argsort(-costs)
    mass = jnp.concatenate([jnp.zeros(1), jnp.cumsum(probabilities[order])])
    worse, no_better = (mass[jnp.searchsorted(-costs[order], -costs, side=side)] for side in ("left", "right"))
    return worse, no_better - worse


@dataclass(frozen=True)
class Semideviation(RiskMeasure):
    """The mean, plus a share of the upper semideviation: E Z + weight · E[(Z - E Z)₊ ** order] ** (1 / order).

    Attributes:
        weight: The share, from 0 to 1.
        order: The power, which is at least 1. A higher one stresses the largest costs more.
    """

    weight: ByStage = 0.4
    order: ByStage = 1.0

    def __post_init__(self) -> None:
        self._require("weight", _is_share, "in [0, 1]")
        self._require("order", lambda order: order >= 1, "at least 1")

    def weigh(self, costs: Values, probabilities: Values) -> Weighting:
        excess = jnp.where(probabilities > 0, jnp.maximum(costs - probabilities @ costs, 0.0), 0.0)
        excess = excess / excess.max()  # so that a high power cannot overflow
        above = excess > 0
        norm = (probabilities @ jnp.where(above, excess**self.order, 0.0)) ** (1 / self.order)
        tilt = jnp.where(above, (excess / norm) ** (self.order - 1), 0.0)
        return Weighting(probabilities * (1 + self.weight * (tilt - probabilities @ tilt)))


@dataclass(frozen=True)
class WorstCase(RiskMeasure):
    """The cost of the worst opening that can occur."""

    def weigh(self, costs: Values, probabilities: Values) -> Weighting:
        worst = jnp.where(costs == jnp.where(probabilities > 0, costs, -jnp.inf).max(), probabilities, 0.0)
        return Weighting(worst / worst.sum())


@dataclass(frozen=True)
class Entropic(RiskMeasure):
    """The entropic measure, log E[exp(aversion·cost)] / aversion.

    Attributes:
        aversion: A positive number, per unit of cost. Near zero the risk is the mean.
    """

    aversion: ByStage

    def __post_init__(self) -> None:
        self._require("aversion", lambda aversion: aversion > 0, "positive")

    def weigh(self, costs: Values, probabilities: Values) -> Weighting:
        possible = probabilities > 0
        below = jnp.where(possible, costs - jnp.where(possible, costs, -jnp.inf).max(), 0.0)
        tilted = probabilities * jnp.exp(self.aversion * below)
        mean = tilted.sum()
        log_mean = jnp.where(mean > 0.5, jnp.log1p(probabilities @ jnp.expm1(self.aversion * below)), jnp.log(mean))
        return Weighting(tilted / mean, log_mean / self.aversion - tilted @ below / mean)


@dataclass(frozen=True)
class Custom(RiskMeasure):
    """A risk measure that you give as a function.

    The cuts are valid only if the measure is convex and monotone, and rises by c when every cost does. A function in
    JAX is compiled with the passes. Any other is called back from them, which is slower.

    Attributes:
        function: It takes the openings' costs and probabilities, and returns the risk or a weight for each opening.
    """

    function: Callable[[Values, Values], Array] = field(metadata={"static": True})

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(f"Custom takes a function of (costs, probabilities), not {shown(self.function)}")

    def weigh(self, costs: Values, probabilities: Values) -> Weighting:
        if not is_traceable(self.function, costs):
            found = called_back(self.function, costs, probabilities)
            return Weighting(found[:-1], found[-1])
        possible = probabilities > 0
        cheapest = jnp.argmin(jnp.where(possible, costs, jnp.inf))

        def risk(costs: Values) -> Array:
            """Padding repeats the lowest cost, so that it can never be the worst."""
            return jnp.asarray(self.function(jnp.where(possible, costs, costs[cheapest]), probabilities), costs.dtype)

        result = risk(costs)
        if result.shape == costs.shape:
            return Weighting(result)
        if result.shape != ():
            raise InputError("a risk function must return one number, or one weight for each opening")
        weights = jax.grad(risk)(costs)
        # A deviation has no derivative where all costs are equal, and there the mean supports it.
        all_equal = (~possible | (costs == costs[cheapest])).all()
        weights = jnp.where(all_equal & jnp.isnan(weights).any(), probabilities, weights)
        return Weighting(weights, result - weights @ costs)


@dataclass(frozen=True)
class Adapted(RiskMeasure):
    """The method `weigh` of a user's class that does not inherit from `RiskMeasure`."""

    function: Callable[[Values, Values], Any] = field(metadata={"static": True})

    def weigh(self, costs: Values, probabilities: Values) -> Weighting:
        found = self.function(costs, probabilities)
        return Weighting(*found) if isinstance(found, tuple) else Weighting(found)


@dataclass(frozen=True)
class Mixture(RiskMeasure):
    """A weighted sum of measures, as `*` and `+` make it. In every stage the shares must sum to one."""

    measures: tuple[RiskMeasure, ...]
    shares: tuple[ByStage, ...]

    def __post_init__(self) -> None:
        measures, shares = several(self.measures), several(self.shares)
        if not measures or len(measures) != len(shares):
            raise InputError(f"a sum of {len(measures)} risk measures cannot have {len(shares)} shares")
        terms: list[tuple[RiskMeasure, Any]] = []
        for measure, given in zip(measures, shares, strict=True):
            share = _checked(given, "share", lambda share: share >= 0, "zero or more")
            if isinstance(instance(measure, RiskMeasure, "each term of a sum", "a risk measure"), Mixture):
                terms += zip(measure.measures, (_product(share, own) for own in measure.shares), strict=True)
            else:
                terms.append((measure, share))
        keep(self, measures=tuple(each for each, _ in terms), shares=tuple(each for _, each in terms))

    @property
    def differs_by_stage(self) -> bool:
        return any(map(np.ndim, self.shares)) or any(each.differs_by_stage for each in self.measures)

    def over(self, stages: np.ndarray, openings: Openings | None = None) -> Self:
        """The shares are checked only here, since a sum that is still being written falls short of one."""
        every = np.arange(max(map(np.size, self.shares)))
        totals = np.sum([spread(share, every) for share in self.shares], axis=0)
        if (wrong := np.abs(totals - 1) > SHARES_ROUNDING).any():
            place = f" in stage {wrong.argmax() + 1}" if len(every) > 1 else ""
            raise InputError(f"the shares of a sum of risk measures add up to {totals[wrong][0]:g}{place}, not to one")
        return self._with(
            measures=tuple(each.over(stages, openings) for each in self.measures),
            shares=tuple(spread(share, stages) / spread(totals, stages) for share in self.shares),
        )

    def parameters(self) -> list[Any]:
        terms = zip(self.measures, self.shares, strict=True)
        return [value for each, share in terms for value in (share, type(each).__name__, *each.parameters())]

    def weigh(self, costs: Values, probabilities: Values) -> Weighting:
        weights, offset = jnp.zeros_like(costs), jnp.zeros((), costs.dtype)
        for measure, share in zip(self.measures, self.shares, strict=True):
            own = measure.weigh(costs, probabilities)
            weights, offset = weights + share * own.weights, offset + share * own.offset
        return Weighting(weights, offset)


def _product(one: ByStage, other: ByStage) -> ByStage:
    if not (np.ndim(one) or np.ndim(other)):
        return one * other
    stages = np.arange(max(np.size(one), np.size(other)))
    return tuple((spread(one, stages) * spread(other, stages)).tolist())


def parts(risk: RiskMeasure) -> tuple[RiskMeasure, ...]:
    """The terms of a sum, or else the measure alone."""
    return risk.measures if isinstance(risk, Mixture) else (risk,)
