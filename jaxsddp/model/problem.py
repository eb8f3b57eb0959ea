"""A multistage problem as plain arrays, in the user's units.

Given the incoming state s, each opening of a stage is the LP

    min  cost·x + constant + discount·θ
    s.t. row_lower ≤ matrix·x + incoming·s + effect·e' ≤ row_upper,   lower ≤ x ≤ upper

where θ is the cost-to-go of the outgoing state x[outgoing] and of the new exogenous state e'.
An axis marked `*opening` is present only where the data differ by opening. A stage may also require that some columns
be whole numbers, or at least the squares of others. Its LP is then a relaxation.

Matrices are stored sparse, in fields named `sparse_matrix` and so on. Without the prefix each reads as a dense array,
made anew each time and read-only, and constructors and `dataclasses.replace` take any kind of matrix under either name.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from jaxsddp.inputs import whole
from jaxsddp.model.arguments import axis_labels, indices, numbers, unrounded
from jaxsddp.model.sharing import shared_if_large
from jaxsddp.model.sparse import Sparse

CHANGE_OF_MEASURE = "a change of measure"  # a `Problem.variant`; saved runs hold these very words

Record = TypeVar("Record", bound=type)


class _Dense:
    """The attribute `name`, which is the field `sparse_name` as a dense array."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.field = f"sparse_{name}"

    def __get__(self, record: object, owner: type) -> Float[ndarray, "*opening row column"]:
        if record is None:
            raise AttributeError(self.field)
        array = getattr(record, self.field).dense()
        array.flags.writeable = False  # a write to this copy would be lost without a word
        return array


def _convert(record: object, fields: str, conversion: Callable[[Any], Any]) -> None:
    """Give these fields of a frozen record their proper type, whether they came as lists, in float32 or from JAX."""
    vars(record).update({name: conversion(getattr(record, name)) for name in fields.split()})


def _floats(value: Any) -> ndarray:
    return shared_if_large(numbers(value, copy=False))


def _chances(value: Any) -> ndarray:
    return np.atleast_2d(unrounded(value))


def _column_numbers(value: Any) -> ndarray:
    """From their numbers, or from a flag for each column."""
    return np.flatnonzero(value) if np.asarray(value).dtype == bool else np.unique(indices(value, "`integer`"))


def _names(value: Any) -> tuple[str, ...]:
    return value if isinstance(value, tuple) else axis_labels([value] if isinstance(value, str) else value)


def _size(noun: str, counts: list[int]) -> str:
    """Such as "1 state", "3 states" or "1 to 20 openings"."""
    least, most = min(counts, default=0), max(counts, default=0)
    if least != most:
        return f"{least} to {most} {noun}"
    return f"{most} {noun.removesuffix('s') if most == 1 else noun}"


def _takes_dense(record: Record) -> Record:
    """Let the constructor take any matrix for a sparse field, also under the name of its dense attribute."""
    stored = {name: view.field for name, view in vars(record).items() if isinstance(view, _Dense)}
    construct = vars(record)["__init__"]

    @functools.wraps(construct)
    def convert(self: Any, *values: Any, **named: Any) -> None:
        # `replace` passes the old sparse field beside the caller's new matrix, which must win.
        matrices = {stored[name]: named.pop(name) for name in stored if name in named}
        construct(self, *values, **(named | matrices))
        _convert(self, " ".join(stored.values()), Sparse.of)

    record.__init__ = convert  # type: ignore[misc]
    return record


@_takes_dense
@dataclass(frozen=True, eq=False)
class Exogenous:
    """States that depend on no decision, such as inflow lags: e' = scale * (matrix @ e) + shift."""

    sparse_matrix: Sparse  # exogenous by exogenous
    scale: Float[ndarray, "*opening exogenous"]
    shift: Float[ndarray, "*opening exogenous"]
    sparse_effect: Sparse  # row by exogenous

    matrix = _Dense()
    effect = _Dense()

    def __post_init__(self) -> None:
        _convert(self, "scale shift", _floats)


@_takes_dense
@dataclass(frozen=True, eq=False)
class Levers:
    """Named quantities, such as demands, that a study may move away from their nominal value.

    Raising them by δ raises both limits of the rows by `rows @ δ`, and the columns' upper bounds by `upper @ δ`.
    """

    names: tuple[str, ...]
    nominal: Float[ndarray, "*opening lever"]
    sparse_rows: Sparse  # row by lever
    sparse_upper: Sparse  # column by lever

    rows = _Dense()
    upper = _Dense()

    def __post_init__(self) -> None:
        _convert(self, "names", _names)
        _convert(self, "nominal", _floats)


@dataclass(frozen=True, eq=False)
class Surrogate:
    """What a stage optimises when that is not the cost it reports, as under a penalty.

    The objective becomes cost·x + constant + discount·θ with these values, and the rows gain the term future·θ.
    """

    cost: Float[ndarray, "*opening column"]
    constant: Float[ndarray, "*opening"]
    discount: Float[ndarray, "*opening"]
    future: Float[ndarray, "*opening row"]

    def __post_init__(self) -> None:
        _convert(self, "cost constant discount future", _floats)


@_takes_dense
@dataclass(frozen=True, eq=False)
class Stage:
    """The LPs of one stage.

    Each opening belongs to a node, and the openings of a node share a cost-to-go. A stagewise independent
    stage has one node; a Markov lattice has several. `probabilities[i, j]` is the chance of opening j after
    node i of the stage before, and the first stage has one such row.
    """

    columns: tuple[str, ...]
    rows: tuple[str, ...]
    cost: Float[ndarray, "*opening column"]
    sparse_matrix: Sparse  # row by column, and may differ by opening
    sparse_incoming: Sparse  # row by state, and may differ by opening
    row_lower: Float[ndarray, "*opening row"]
    row_upper: Float[ndarray, "*opening row"]
    lower: Float[ndarray, "*opening column"]
    upper: Float[ndarray, "*opening column"]
    outgoing: Int[ndarray, " state"]  # distinct columns, one for each of the problem's states
    probabilities: Float[ndarray, "previous_node opening"]
    node: Int[ndarray, " opening"]
    nodes: tuple[str, ...]
    constant: Float[ndarray, "*opening"] = field(default_factory=lambda: np.zeros(()))
    discount: Float[ndarray, "*opening"] = field(default_factory=lambda: np.ones(()))
    exogenous: Exogenous | None = None
    levers: Levers | None = None
    surrogate: Surrogate | None = None
    integer: Int[ndarray, " integer"] = field(default_factory=lambda: np.zeros(0, int))  # columns
    # Pairs of columns with x[second] ≥ x[first]². No column is in two pairs, and none is a state or an integer.
    squares: Int[ndarray, "square 2"] = field(default_factory=lambda: np.zeros((0, 2), int))
    price_cost: Sparse | None = None  # column by exogenous: the cost gains price_cost·e'. It may differ by opening

    matrix = _Dense()
    incoming = _Dense()

    def __post_init__(self) -> None:
        _convert(self, "columns rows nodes", _names)
        _convert(self, "cost row_lower row_upper lower upper constant discount", _floats)
        _convert(self, "outgoing node", lambda value: np.atleast_1d(indices(value, "`outgoing` and `node`")))
        _convert(self, "probabilities", _chances)
        _convert(self, "integer", _column_numbers)
        _convert(self, "squares", lambda value: indices(value, "`squares`") if len(value) else np.zeros((0, 2), int))

    @property
    def openings(self) -> int:
        return len(self.node)

    @property
    def is_linear(self) -> bool:
        return not (len(self.integer) or len(self.squares))

    @property
    def objective(self) -> Surrogate:
        """What the stage optimises, whether or not it has a surrogate."""
        return self.surrogate or Surrogate(self.cost, self.constant, self.discount, np.zeros(len(self.rows)))


@dataclass(frozen=True, eq=False)
class Cycle:
    """The way back from the last stage to an earlier one, which makes the horizon infinite."""

    stage: int
    probabilities: Float[ndarray, "last_node opening"]

    def __post_init__(self) -> None:
        _convert(self, "stage", lambda value: whole(value, "the stage that the cycle returns to"))
        _convert(self, "probabilities", _chances)


@dataclass(frozen=True, eq=False)
class Problem:
    """A line of stages, which may close into a cycle.

    With `maximise`, costs are profits and "min" reads "max". `resample(rng, n)` gives the same problem with n
    fresh, independent, equally likely openings in every node, where the distribution behind the tree is known.
    """

    stages: tuple[Stage, ...]
    states: tuple[str, ...]
    initial: Float[ndarray, " state"]
    exogenous_states: tuple[str, ...] = ()
    exogenous_initial: Float[ndarray, " exogenous"] = field(default_factory=lambda: np.zeros(0))
    maximise: bool = False
    cycle: Cycle | None = None
    name: str = ""
    variant: str = ""  # the transformation that made this problem from another, if one did
    resample: Callable[[np.random.Generator, int], Problem] | None = None
    concave_states: tuple[str, ...] = ()  # the exogenous states that are prices or beliefs: see `model.saddle`
    hidden: bool = False  # whether they are beliefs

    def __post_init__(self) -> None:
        _convert(self, "stages", tuple)
        _convert(self, "states exogenous_states concave_states", _names)
        _convert(self, "initial exogenous_initial", lambda value: np.atleast_1d(numbers(value, copy=False)))

    def __repr__(self) -> str:
        """The problem's sizes, on one line. Its arrays would fill pages."""
        facts = [
            "maximise" if self.maximise else "minimise",
            _size("stages", [len(self.stages)]),
            _size("states", [len(self.states) + len(self.exogenous_states)]),
            _size("openings", [stage.openings for stage in self.stages]),
            _size("rows", [len(stage.rows) for stage in self.stages]),
            _size("columns", [len(stage.columns) for stage in self.stages]),
        ]
        if self.has_integers:
            facts.append("with integers")
        if self.cycle is not None:
            facts.append("cyclic")
        name = f" {self.name!r}" if self.name else ""
        return f"<Problem{name}: {', '.join(facts)}>"

    @property
    def sign(self) -> float:
        """The factor that turns the objective into a cost."""
        return -1.0 if self.maximise else 1.0

    @property
    def is_linear(self) -> bool:
        return all(stage.is_linear for stage in self.stages) and not self.concave_states

    @property
    def has_integers(self) -> bool:
        return any(len(stage.integer) for stage in self.stages)

    def relaxed(self) -> Problem:
        """The problem with its integer variables continuous."""
        stages, resample = tuple(replace(stage, integer=np.zeros(0, int)) for stage in self.stages), self.resample
        return replace(self, stages=stages, resample=resample and (lambda rng, count: resample(rng, count).relaxed()))

    @property
    def reweighted(self) -> bool:
        """Whether its probabilities are a change of measure, and not the true ones."""
        return self.variant == CHANGE_OF_MEASURE
