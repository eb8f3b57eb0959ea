"""A risk function that JAX cannot trace, such as one in NumPy or SciPy, called back from compiled code."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float
from numpy import ndarray

from jaxsddp.errors import InputError

Function = Callable[[Any, Any], Any]
NUDGE, STEP = 1e-5, 1e-7  # as shares of the costs' range


def is_traceable(function: Function, costs: Array) -> bool:
    shape = jax.ShapeDtypeStruct(costs.shape, costs.dtype)
    try:
        jax.eval_shape(function, shape, shape)
    except Exception:  # whatever the cause, a call with real numbers will show it better
        return False
    return True


def called_back(function: Function, costs: Array, probabilities: Array) -> Float[Array, " opening_and_one"]:
    """The weights and then the offset. They travel as bits, since float64 may be off where a callback runs."""

    def answer(bits: Any) -> ndarray:
        given = np.ascontiguousarray(bits).view(costs.dtype)[..., 0]
        try:
            found = weighed(function, *given.astype(float))
        except InputError as error:
            warnings.warn(f"{error}; a cut is left out", stacklevel=1)
            found = np.full(len(costs) + 1, np.nan)
        return found.astype(costs.dtype)[:, None].view(np.uint16)

    bits = lax.bitcast_convert_type(jnp.stack([costs, probabilities]), jnp.uint16)
    shape = jax.ShapeDtypeStruct((len(costs) + 1, bits.shape[-1]), jnp.uint16)
    return lax.bitcast_convert_type(jax.pure_callback(answer, shape, bits, vmap_method="sequential"), costs.dtype)


def weighed(function: Function, costs: ndarray, probabilities: ndarray) -> Float[ndarray, " opening_and_one"]:
    """The function sees only the openings that can occur."""
    found, possible = np.zeros(len(costs) + 1), np.flatnonzero(probabilities > 0)
    if len(possible) < 2 or not np.isfinite(costs[possible]).all():
        return np.append(probabilities, 0.0)

    def call(costs: ndarray) -> ndarray:
        try:
            with jax.enable_x64(True):
                result = np.asarray(function(costs.copy(), probabilities[possible]), float)
        except Exception as error:
            raise InputError(
                f"the risk function, called with {len(costs)} costs and their probabilities, "
                f"raised {type(error).__name__}: {error}"
            ) from error
        if result.shape not in ((), costs.shape):
            raise InputError("a risk function must return one number, or one weight for each opening")
        return result

    result = call(costs[possible])
    if result.ndim:
        found[possible] = result
    else:
        found[possible], found[-1] = _supporting_plane(call, costs[possible])
    return found


def _supporting_plane(risk: Callable[[ndarray], ndarray], costs: ndarray) -> tuple[ndarray, float]:
    """By central differences, at a point nudged off any tie: a plane that touches there lies below everywhere."""
    size = np.ptp(costs) or 1.0
    point = costs - costs.max() - NUDGE * size * np.arange(len(costs)) / len(costs) ** 0.5
    rises = np.array([risk(point + step) - risk(point - step) for step in STEP * size * np.eye(len(costs))])
    weights = rises / (2 * STEP * size)
    if abs(weights.sum() - 1) < 1e-4:  # more than that is the function's fault, and must show
        weights /= weights.sum()
    return weights, float(risk(point) - weights @ point)
