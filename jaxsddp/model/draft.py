"""What a `Model` has declared about a stage.

Its random data are recipes, so that one draft can become a `Stage` on the tree's openings and again on fresh ones.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy import ndarray
from numpy.typing import ArrayLike

from jaxsddp.errors import InputError
from jaxsddp.model.arguments import numbers
from jaxsddp.model.curves import Curves
from jaxsddp.model.expression import Expression
from jaxsddp.model.monomials import Kind, Terms
from jaxsddp.model.problem import Exogenous, Levers, Stage
from jaxsddp.model.random import Draws
from jaxsddp.model.sharing import once
from jaxsddp.model.sparse import Sparse
from jaxsddp.model.stage_arrays import Entries, StageArrays, build_stage

Sampler = Callable[[np.random.Generator, int], ArrayLike]


class Input(NamedTuple):
    values: Float[ndarray, "draw ..."]
    sampler: Sampler | None


class Process(NamedTuple):
    """One block of exogenous states."""

    states: ndarray
    matrix: Sparse
    scale: Expression
    shift: Expression


class Registry:
    """The states of a whole model, in the order in which stages first name them."""

    def __init__(self) -> None:
        self.index: dict[str, int] = {}
        self.initial: list[float] = []

    def find(self, names: Sequence[str], initial: ndarray) -> ndarray:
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
    discount: Float[ndarray, "*node"]
    states: Registry
    exogenous: Registry
    sign: float = 1.0  # turns the objective into a cost
    # The number of each "variable", "constraint", "lever" and "exogenous" state, by name.
    names: dict[str, dict[str, int]] = field(default_factory=lambda: defaultdict(dict))
    # The "objective", the rows' "body", "row_lower" and "row_upper", the "lower" and "upper" bounds, levers' "nominal".
    terms: dict[str, list[Terms]] = field(default_factory=lambda: defaultdict(list))
    outgoing: dict[int, int] = field(default_factory=dict)  # from state to column
    processes: list[Process] = field(default_factory=list)
    inputs: list[Input] = field(default_factory=list)
    probabilities: Float[ndarray, "*node draw"] | None = None
    integer: list[int] = field(default_factory=list)  # columns
    ahead: list[int] = field(default_factory=list)  # the columns that are decided before the opening is seen
    products: dict[tuple[int, int], int] = field(default_factory=dict)  # numbered, by exogenous state and column

    def __post_init__(self) -> None:
        self.curves = Curves(str(self), self.names, self.sign)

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
        """So many independent draws for each node, from the samplers and from the lists by their probabilities."""
        nodes, draw = len(self.nodes), None
        if any(each.sampler is None for each in self.inputs):
            given = self.probabilities
            by_node = [None] * nodes if given is None else np.broadcast_to(given, (nodes, self.draw_count))
            draw = np.concatenate([rng.choice(self.draw_count, count, p=chances) for chances in by_node])
        inputs = [
            self.drawn(each.sampler(rng, nodes * count), nodes * count) if each.sampler else each.values[draw]
            for each in self.inputs
        ]
        return Draws(np.arange(nodes).repeat(count), inputs)

    def drawn(self, given: ArrayLike, count: int) -> Float[ndarray, "draw ..."]:
        """What a sampler returned, as numbers."""
        values = numbers(given)
        if values.shape[:1] != (count,):
            raise InputError(f"{self}: a sampler was asked for {count} values and returned shape {values.shape}")
        return values

    def stage(self, draws: Draws, probabilities: Float[ndarray, "previous_node opening"]) -> Stage:
        """The stage as arrays, with one opening for each of the draws."""
        arrays = StageArrays(len(draws.node))
        arrays.columns, arrays.rows = self.names["variable"], self.names["constraint"]
        arrays.outgoing, arrays.integer, arrays.squares = self.outgoing, set(self.integer), self.curves.squares
        arrays.cost = _entries(self.terms["objective"], Kind.COLUMN, draws)
        arrays.constant = _entries(self.terms["objective"], Kind.ONE, draws)
        arrays.matrix = _entries(self.terms["body"], Kind.COLUMN, draws)
        arrays.incoming = _entries(self.terms["body"], Kind.INCOMING, draws)
        for limit in ("lower", "upper", "row_lower", "row_upper"):
            setattr(arrays, limit, _entries(self.terms[limit], Kind.ONE, draws))
        stage = build_stage(
            [arrays],
            list(self.states.index),
            probabilities=probabilities,
            node=draws.node,
            nodes=self.nodes,
            discount=once(self.discount[draws.node], 0) if self.discount.ndim else self.discount.copy(),
            exogenous=self._exogenous(draws) if self.exogenous.index else None,
        )
        offset = _entries(self.terms["body"], Kind.ONE, draws).vector(len(stage.rows))
        limits: dict[str, Any] = {side: _moved(getattr(stage, side), offset) for side in ("row_lower", "row_upper")}
        stage = replace(stage, levers=self._levers(draws, stage) if self.names["lever"] else None, **limits)
        stage = replace(stage, price_cost=self._price_cost(draws, stage)) if self.products else stage
        self.curves.check(stage)
        return stage

    def _price_cost(self, draws: Draws, stage: Stage) -> Sparse:
        state, column = np.array(list(self.products)).T
        by_product = _entries(self.terms["objective"], Kind.PRODUCT, draws).matrix((1, len(state)))
        shape, used = (len(stage.columns), len(self.exogenous.index)), by_product.column
        return Sparse.from_entries(shape, column[used], state[used], by_product.values)

    def _levers(self, draws: Draws, stage: Stage) -> Levers:
        names = tuple(self.names["lever"])
        nominal = _entries(self.terms["nominal"], Kind.ONE, draws).vector(len(names))
        in_body = _entries(self.terms["body"], Kind.LEVER, draws).matrix((len(stage.rows), len(names)))
        in_upper = _entries(self.terms["upper"], Kind.LEVER, draws).matrix((len(stage.columns), len(names)))
        return Levers(names, nominal, in_body.with_values(-in_body.values), in_upper)

    def _exogenous(self, draws: Draws) -> Exogenous:
        size, lags = len(self.exogenous.index), Entries(1)
        scale: list[Terms] = []
        shift: list[Terms] = []
        for states, lag, *noise in self.processes:
            lags.add(lag.values, states[lag.column], states[lag.row])
            for groups, value in zip((scale, shift), noise, strict=True):
                groups += [terms.scattered(states) for terms in value.as_rows(0)]
        effect = _entries(self.terms["body"], Kind.EXOGENOUS, draws)
        return Exogenous(
            sparse_matrix=lags.matrix((size, size)),
            scale=_entries(scale, Kind.ONE, draws).vector(size),
            shift=_entries(shift, Kind.ONE, draws).vector(size),
            sparse_effect=effect.matrix((len(self.names["constraint"]), size)),
        )


def _entries(groups: list[Terms], kind: Kind, draws: Draws) -> Entries:
    """The terms of one kind at these draws. Constants make a vector by row, and other kinds a matrix."""
    entries = Entries(len(draws.node))
    for terms in groups:
        if (keep := terms.kind == kind).any():
            values = terms.weight[keep]
            if terms.factor is not None:
                values = once(terms.factor.take(terms.pick[keep]).evaluate(draws) * values, 1)
            place = (terms.element[keep],) if kind == Kind.ONE else (terms.index[keep], terms.element[keep])
            entries.add(values, *place)
    return entries


def _moved(limit: ndarray, offset: ndarray) -> ndarray:
    """A row's limit once its constant term has crossed to that side. No limit stays no limit."""
    with np.errstate(invalid="ignore"):
        return once(np.where(np.isinf(limit), limit, limit - offset), 1)
