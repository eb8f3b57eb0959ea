"""Trying a user's measure on random costs, since its cuts are valid only if it is a convex risk measure.

A trial can disprove an axiom, and never prove it.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy import ndarray

from jaxsddp.errors import InputError
from jaxsddp.inputs import instance
from jaxsddp.risk.measures import Adapted, Custom, Entropic, Expectation, RiskMeasure, parts
from jaxsddp.risk.notation import MEASURES, parse_risk
from jaxsddp.risk.on_host import is_traceable, weighed

TRIALS, TOLERANCE = 12, 1e-5
Chances = Float[ndarray, " opening"]


def as_measure(risk: Any) -> RiskMeasure:
    """A measure, its text, any object with the method `weigh`, or a function for `Custom`."""
    if risk is None or isinstance(risk, str):
        return Expectation() if risk is None else parse_risk(risk)
    if hasattr(risk, "weigh") and not isinstance(risk, RiskMeasure | type):
        return Adapted(risk.weigh)
    if callable(risk) and not isinstance(risk, RiskMeasure | type):
        return Custom(risk)
    return instance(risk, RiskMeasure, "risk", "a risk measure, such as AVaR(0.15, 0.05)")


def is_built_in(risk: RiskMeasure) -> bool:
    return all(type(part) in MEASURES.values() for part in parts(risk))


def is_entropic(risk: RiskMeasure) -> bool:
    """Whether it is, or has a term that is, so that its weights depend on the unit of cost."""
    return any(isinstance(part, Entropic) for part in parts(risk))


def check_axioms(risk: RiskMeasure, stage: int, chances: Chances, above_mean: bool = False) -> None:
    """Refuse a measure that is seen to break one, on these chances of a stage's openings."""
    for part in parts(risk):
        if not is_built_in(part):
            _try_axioms(part, stage, chances, above_mean)


def _try_axioms(risk: RiskMeasure, stage: int, chances: Chances, above_mean: bool) -> None:
    costs = np.random.default_rng(0).standard_normal((TRIALS, len(chances)))
    weights, offsets = _weighed(risk, stage, costs, chances)
    planes = weights @ costs.T + offsets[:, None]
    risks = planes.diagonal()
    padded_weights, padded_offsets = _weighed(risk, stage, np.pad(costs, ((0, 0), (0, 1))), np.append(chances, 0.0))
    padded_risks = (padded_weights[:, :-1] * costs).sum(axis=1) + padded_offsets
    faults = {
        "is not finite, or has no derivative, at some costs near 1": not np.isfinite(planes).all(),
        "does not rise by c when every cost does": np.abs(weights.sum(axis=1) - 1).max() > TOLERANCE,
        "is not monotone: it can fall when a cost rises": weights.min() < -TOLERANCE,
        "is not convex, or returns weights where only its value would do": (planes - risks).max() > TOLERANCE,
        "counts openings of probability zero, which pad its arrays": np.abs(padded_risks - risks).max() > TOLERANCE,
        "can be below the mean, which this cycle does not allow": above_mean
        and (costs @ chances - risks).max() > TOLERANCE,
    }
    for fault, found in faults.items():
        if found:
            raise InputError(f"the risk measure {fault}, so its cuts would give no bound")


def is_coherent(risk: RiskMeasure, stage: int, chances: Chances) -> bool:
    """Whether the risk is a weighted mean of the costs with no offset, at whatever scale."""
    own = (part for part in parts(risk) if not is_built_in(part))
    return not is_entropic(risk) and all(_has_no_offset(part, stage, chances) for part in own)


def _has_no_offset(risk: RiskMeasure, stage: int, chances: Chances) -> bool:
    scales = np.logspace(-4, 12, TRIALS)
    costs = scales[:, None] * np.random.default_rng(0).standard_normal((TRIALS, len(chances)))
    with np.errstate(all="ignore"):
        return bool((np.abs(_weighed(risk, stage, costs, chances)[1]) <= TOLERANCE * scales).all())


def _weighed(risk: RiskMeasure, stage: int, costs: ndarray, chances: Chances) -> tuple[ndarray, ndarray]:
    with jax.enable_x64(True):
        if isinstance(risk, Custom) and not is_traceable(risk.function, jnp.asarray(chances)):
            found = np.array([weighed(risk.function, each, chances) for each in costs])
            return found[:, :-1], found[:, -1]
        weigh = jax.jit(jax.vmap(risk.over(np.array(stage)).weigh, (0, None)))
        try:
            weights, offsets = weigh(costs, chances)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise InputError(
                f"{type(risk).__name__}.weigh must be written in JAX; for NumPy or SciPy use Custom(function)"
            ) from error
        return np.asarray(weights), np.asarray(offsets)
