"""What the readers of problem files share: their limits, and their checks."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from jaxsddp.errors import InputError
from jaxsddp.model.explicit import unlimited
from jaxsddp.model.problem import Problem
from jaxsddp.model.validation import check

MAX_STAGES = 10_000
MAX_NUMBERS = 250_000_000  # in a problem's arrays, which a short file could otherwise make enormous


class Budget:
    """What is left of `MAX_NUMBERS`."""

    def __init__(self) -> None:
        self.left = MAX_NUMBERS

    def zeros(self, shape: tuple[int, int]) -> ndarray:
        self.left -= shape[0] * shape[1]
        if self.left < 0:
            raise InputError(f"the stages' arrays hold more than the limit of {MAX_NUMBERS:,} numbers")
        return np.zeros(shape)


def independent(transitions: Sequence[Float[ndarray, "previous_node node"]]) -> bool:
    """Whether the future never depends on the node, so that each stage's nodes can share one cost-to-go."""
    return all(np.allclose(matrix, matrix[0], rtol=1e-12, atol=0) for matrix in transitions)


def relaxing(source: str, integers: Sequence[str]) -> None:
    """Say that these integer variables are relaxed."""
    names = list(dict.fromkeys(integers))
    if not names:
        return
    listed = ", ".join(f"{name!r:.60}" for name in names[:3]) + (f" and {len(names) - 3} more" if names[3:] else "")
    warnings.warn(f"{source}: solving the linear relaxation, with {listed} continuous", stacklevel=2)


def checked(problem: Problem, source: str) -> Problem:
    """The problem with its huge limits infinite, or an error that names the file."""
    limits = "lower", "upper", "row_lower", "row_upper"
    stages = []
    for stage in problem.stages:
        infinite: dict[str, Any] = {name: unlimited(getattr(stage, name)) for name in limits}
        stages.append(replace(stage, **infinite))
    problem = replace(problem, stages=tuple(stages))
    try:
        check(problem)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    return problem
