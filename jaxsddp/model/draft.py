"""What has been declared about a stage, before it becomes arrays."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy import ndarray
from numpy.typing import ArrayLike

from jaxsddp.errors import InputError
from jaxsddp.model.entries import Entries
from jaxsddp.model.expression import Expression
from jaxsddp.model.random import Draws, numbers

Sampler = Callable[[np.random.Generator, int], ArrayLike]


class Input(NamedTuple):
    values: Float[ndarray, "draw ..."]
    sampler: Sampler | None


class Process(NamedTuple):
    """One block of exogenous states."""

    states: ndarray
    matrix: Float[ndarray, "exogenous exogenous"]
    scale: Expression
    shift: Expression


class Registry:
    """The states of a whole model, in the order in which stages first name them."""

    def __init__(self) -> None:
        self.index: dict[str, int] = {}
        self.initial: list[float] = []

    def find(self, names: list[str], initial: ndarray) -> ndarray:
        for name, value in zip(names, initial.flat, strict=True):
            if name not in self.index:
                self.index[name] = len(self.initial)
                self.initial.append(float(value))
        return np.array([self.index[name] for name in names], dtype=int)


@dataclass(eq=False)
class Draft:
    number: int
    nodes: tuple[str, ...]
    transition: Float[ndarray, "previous_node node"]
    discount: float
    states: Registry
    exogenous: Registry
    # The number of each "variable", "constraint", "lever" and "exogenous" state, by name.
    names: dict[str, dict[str, int]] = field(default_factory=lambda: defaultdict(dict))
    # The "objective", the rows' "body", "row_lower" and "row_upper", the "lower" and "upper" bounds, levers' "nominal".
    entries: dict[str, list[Entries]] = field(default_factory=lambda: defaultdict(list))
    outgoing: dict[int, int] = field(default_factory=dict)  # from state to column
    processes: list[Process] = field(default_factory=list)
    inputs: list[Input] = field(default_factory=list)
    probabilities: Float[ndarray, "*node draw"] | None = None

    def __str__(self) -> str:
        return f"stage {self.number + 1}"

    @property
    def draw_count(self) -> int:
        """How many openings each node has."""
        return len(self.inputs[0].values) if self.inputs else 1

    def chances(self, transition: Float[ndarray, "previous_node node"]) -> Float[ndarray, "previous_node opening"]:
        within = self.probabilities
        if within is None:
            within = np.full(self.draw_count, 1 / self.draw_count)
        elif any(each.sampler for each in self.inputs):
            raise InputError(f"{self}: sampled openings are equally likely, so its lists cannot have probabilities")
        return (transition[:, :, None] * within).reshape(len(transition), -1)

    def tree_draws(self) -> Draws:
        node, draw = np.divmod(np.arange(len(self.nodes) * self.draw_count), self.draw_count)
        return Draws(node, [each.values[draw] for each in self.inputs])

    def fresh_draws(self, rng: np.random.Generator, count: int) -> Draws:
        listed = any(each.sampler is None for each in self.inputs)
        chances = None if self.probabilities is None else self.probabilities.ravel()
        draw = rng.choice(self.draw_count, count, p=chances) if listed else None
        inputs = [self.draw(each.sampler, rng, count) if each.sampler else each.values[draw] for each in self.inputs]
        return Draws(np.zeros(count, int), inputs)

    def draw(self, sampler: Sampler, rng: np.random.Generator, count: int) -> Float[ndarray, "draw ..."]:
        values = numbers(sampler(rng, count))
        if values.shape[:1] != (count,):
            raise InputError(f"{self}: a sampler was asked for {count} values and returned shape {values.shape}")
        return values
