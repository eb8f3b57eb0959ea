"""Proven lower bounds on the costs-to-go, so that the user need not supply one."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from jaxsddp.model.discounting import for_ever, lap
from jaxsddp.model.explicit import least, unlimited
from jaxsddp.model.problem import Problem, Stage
from jaxsddp.model.saddle import concave_places
from jaxsddp.presolve.big_m import feasible_bounds
from jaxsddp.presolve.slope_bounds import with_slope_bounds

USELESS = -1e8  # in scaled units. A bound below this would cost more accuracy than it is worth
ROUNDING = 1e-14


def proven_lower_bounds(problem: Problem, levers: Sequence[str] = ()) -> Float[ndarray, " parent"]:
    """The least cost from each stage on, and after the last, that the variables' bounds allow; -inf if there is none.

    It is in the user's units, with a profit as a negative cost, and holds however these levers move.
    """
    cheapest = [_least_cost(stage, problem.sign, levers) for stage in _at_zero_prices(problem)]
    found = [_round_the_cycle(problem, cheapest[problem.cycle.stage :]) if problem.cycle else 0.0]
    for stage, own in zip(reversed(problem.stages), reversed(cheapest), strict=True):
        discount = stage.objective.discount
        found.append(float(np.min(own + discount * np.where(discount > 0, found[-1], 0.0))))
    return np.array(found[::-1])


def scaled_lower_bounds(
    problem: Problem, unit: float, parents: int, levers: Sequence[str] = ()
) -> Float[ndarray, " parent"]:
    """The bounds in this unit of cost, padded to that many parents."""
    scaled = proven_lower_bounds(problem, levers) / abs(unit)
    return np.pad(np.where(scaled < USELESS, -np.inf, scaled), (0, parents - len(scaled)))


def _at_zero_prices(problem: Problem) -> Sequence[Stage]:
    """The stages with the costs that they have if no price enters them. Under saddle cuts θ is at least their value."""
    if not problem.concave_states:
        return problem.stages
    concave, slopes = concave_places(problem)
    stages = []
    for stage, (lower, upper) in zip(with_slope_bounds(problem).stages, feasible_bounds(problem), strict=True):
        assert stage.exogenous
        prices = np.broadcast_to(stage.exogenous.shift, (stage.openings, len(problem.exogenous_states)))
        cost = np.zeros((stage.openings, len(stage.columns))) + stage.cost
        cost += stage.price_cost.times(prices) if stage.price_cost else 0.0
        cost[:, stage.outgoing[slopes]] = problem.sign * np.reshape(stage.discount, (-1, 1)) * prices[:, concave]
        stages.append(
            replace(stage, cost=cost, lower=np.maximum(stage.lower, lower), upper=np.minimum(stage.upper, upper))
        )
    return stages


def _least_cost(stage: Stage, sign: float, levers: Sequence[str]) -> Float[ndarray, "*opening"]:
    cost = sign * stage.objective.cost
    constant = sign * stage.objective.constant
    upper = stage.upper
    if stage.levers and levers:
        moved = stage.levers.sparse_upper.take(columns=np.flatnonzero(np.isin(stage.levers.names, levers))).row
        upper = np.where(np.isin(np.arange(len(stage.columns)), moved), np.inf, upper)
    terms = least(cost, unlimited(stage.lower), unlimited(upper))
    # Large terms may cancel, as in a penalty on demand less supply, and their rounding must not lift the bound.
    gains = np.minimum(terms, 0).sum(axis=-1) + np.minimum(constant, 0)
    return np.asarray(terms.sum(axis=-1) + constant + ROUNDING * gains)


def _round_the_cycle(problem: Problem, cheapest: list[ndarray]) -> float:
    gains = [min(float(np.min(each)), 0.0) for each in cheapest]
    if not np.isfinite(gains).all():
        return -np.inf
    links = lap(problem)
    by_opening = [np.full(stage.openings, gain) for (stage, _), gain in zip(links, gains, strict=True)]
    return float(for_ever(links, by_opening)[0].min())
