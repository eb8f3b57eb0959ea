"""The one builder of a `Stage`, which `Model`, the file readers and the front ends all fill.

A caller declares columns and rows, and adds entries to each array of the LP, one at a time or in blocks. A value
either holds in every opening or has an axis of openings first. Where the openings of a stage come as separate LPs,
`build_stage` matches their columns and rows by name. It keeps an axis of openings only on the arrays that differ.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from jaxsddp.model.problem import Stage
from jaxsddp.model.sharing import once
from jaxsddp.model.sparse import Sparse

Value = float | Float[ndarray, "..."]
Index = int | Int[ndarray, " entry"]
Zeros = Callable[[tuple[int, int]], ndarray]  # `np.zeros`, or a version of it that enforces a limit

_WIDTH = 2**32  # the place of a matrix's entry is row * _WIDTH + column


class _Block(NamedTuple):
    """The entries of some consecutive openings: first those that they share, and then those that differ."""

    openings: int
    places: Int[ndarray, " entry"]
    shared: Float[ndarray, " shared"]
    differing: Float[ndarray, "opening differing"]


class Entries:
    """The entries of a vector or of a matrix. Those in the same place add up."""

    def __init__(self, openings: int) -> None:
        self._openings = openings
        self._shared: list[tuple[Index, Value]] = []
        self._differing: list[tuple[Index, Value]] = []

    def add(self, value: Value, index: Index = 0, row: Index = 0) -> None:
        """Add a value at an index of a vector, or of a matrix's row. Arrays of indices take arrays of values."""
        place: Any = row * np.int64(_WIDTH) + index
        if isinstance(place, ndarray):
            value = np.broadcast_to(value, np.shape(value)[:-1] + place.shape)
        differs = getattr(value, "ndim", 0) > getattr(place, "ndim", 0)
        (self._differing if differs else self._shared).append((place, value))

    def block(self, new_index: ndarray | None = None, new_row: ndarray | None = None) -> _Block:
        """All entries as arrays, with their indices and rows renumbered if new numbers are given."""
        places = np.hstack([np.zeros(0, int), *(place for place, _ in self._shared + self._differing)])
        if new_index is not None:
            row, index = np.divmod(places, _WIDTH)
            places = new_index[index] + (0 if new_row is None else new_row[row] * _WIDTH)
        shared = np.hstack([np.zeros(0), *(value for _, value in self._shared)])
        differing = [np.reshape(value, (self._openings, -1)) for _, value in self._differing]
        return _Block(self._openings, places, shared, np.hstack([np.zeros((self._openings, 0)), *differing]))

    def vector(self, length: int) -> Float[ndarray, "*opening length"]:
        return _vector([self.block()], length, np.zeros)

    def matrix(self, shape: tuple[int, int]) -> Sparse:
        return _matrix([self.block()], shape, np.zeros)


class StageArrays:
    """The LPs of some openings that have the same columns and rows. The attributes are named as in `Stage`."""

    def __init__(self, openings: int = 1) -> None:
        self.openings = openings
        self.columns: dict[str, int] = {}
        self.rows: dict[str, int] = {}
        self.outgoing: dict[int, int] = {}  # from state to column
        self.integer: set[int] = set()
        self.squares: list[tuple[int, int]] = []
        self.cost, self.constant = Entries(openings), Entries(openings)
        self.lower, self.upper = Entries(openings), Entries(openings)
        self.row_lower, self.row_upper = Entries(openings), Entries(openings)
        self.matrix, self.incoming = Entries(openings), Entries(openings)

    def column(self, name: str, lower: Value = -math.inf, upper: Value = math.inf) -> int:
        """Declare a column, under a variation of its name if that is taken, and give its number."""
        column = _declare(name, self.columns)
        self.lower.add(lower, column)
        self.upper.add(upper, column)
        return column

    def row(self, name: str, lower: Value, upper: Value) -> int:
        """Declare a row, as `column` does a column."""
        row = _declare(name or f"row {len(self.rows)}", self.rows)
        self.row_lower.add(lower, row)
        self.row_upper.add(upper, row)
        return row

    def copy(self, original: int, name: str, *, incoming: bool = False, bounds: tuple[Value, ...] = ()) -> int:
        """Declare a column that equals another column, or an incoming state."""
        column, row = self.column(name, *bounds), self.row(name, 0.0, 0.0)
        self.matrix.add(1.0, column, row)
        (self.incoming if incoming else self.matrix).add(-1.0, original, row)
        return column

    def relax(self) -> list[str]:
        """Make the integer columns continuous, and name them."""
        names = [name for name, column in self.columns.items() if column in self.integer]
        self.integer.clear()
        return names


def unused(name: str, taken: Collection[str]) -> str:
    """The name, or a variation of it that is not taken."""
    while name in taken:
        name = f"{name}#{len(taken)}"
    return name


def _declare(name: str, known: dict[str, int]) -> int:
    return known.setdefault(unused(name, known), len(known))


def _numbered(names: list[str], known: dict[str, int]) -> Int[ndarray, " name"]:
    """The number of each name. Those that are not known yet are added."""
    numbers = np.fromiter(map(known.get, names, itertools.repeat(-1)), int, len(names))
    for place in np.flatnonzero(numbers < 0).tolist():
        numbers[place] = known.setdefault(names[place], len(known))
    return numbers


def build_stage(parts: Sequence[StageArrays], states: Sequence[str], zeros: Zeros = np.zeros, **fields: Any) -> Stage:
    """The stage whose openings are those of the parts, in order. A column or a row that a part lacks is zero there.

    `fields` are the other fields of `Stage`: `probabilities`, `node` and `nodes`, and any that are optional.
    """
    columns, outgoing, column_maps = _matched_columns(parts)
    if len(parts) > 1 and any(part.integer for part in parts) and _copy_mixed_integers(parts, column_maps):
        columns, outgoing, column_maps = _matched_columns(parts)
    # A state that the stage does not set leaves it through a column fixed at zero.
    for state, name in enumerate(states):
        if state not in outgoing:
            outgoing[state] = _declare(f"unset({name})", columns)
    rows = dict(parts[0].rows)
    row_maps = [np.arange(len(rows))]
    row_maps += [_numbered(list(part.rows), rows) for part in parts[1:]]
    state_maps = [np.arange(len(states))] * len(parts)

    def blocks(field: str, index_maps: list[ndarray]) -> list[_Block]:
        rows_of = row_maps if field in ("matrix", "incoming") else [None] * len(parts)
        return [getattr(part, field).block(*maps) for part, *maps in zip(parts, index_maps, rows_of, strict=True)]

    mapped = list(zip(parts, column_maps, strict=True))
    squares = {(new[root], new[square]) for part, new in mapped for root, square in part.squares}
    return Stage(
        columns=tuple(columns),
        rows=tuple(rows),
        cost=_vector(blocks("cost", column_maps), len(columns), zeros),
        constant=_vector([part.constant.block() for part in parts], 1, zeros)[..., 0],
        sparse_matrix=_matrix(blocks("matrix", column_maps), (len(rows), len(columns)), zeros),
        sparse_incoming=_matrix(blocks("incoming", state_maps), (len(rows), len(states)), zeros),
        row_lower=_vector(blocks("row_lower", row_maps), len(rows), zeros),
        row_upper=_vector(blocks("row_upper", row_maps), len(rows), zeros),
        lower=_vector(blocks("lower", column_maps), len(columns), zeros),
        upper=_vector(blocks("upper", column_maps), len(columns), zeros),
        outgoing=np.array([outgoing[state] for state in range(len(states))], int),
        integer=np.concatenate([new[list(part.integer)] for part, new in mapped]),
        squares=np.array(sorted(squares), int),
        **fields,
    )


def _matched_columns(parts: Sequence[StageArrays]) -> tuple[dict[str, int], dict[int, int], list[ndarray]]:
    """The stage's columns, the column of each state, and for each part the stage's numbers of its columns.

    A state leaves through the same column in every part, whatever each part calls it.
    """
    columns, outgoing = dict(parts[0].columns), dict(parts[0].outgoing)
    maps = [np.arange(len(columns))]
    for part in parts[1:]:
        names, known = list(part.columns), list(columns)
        # A column that has the name of a state's column, but is not that state here, needs another name.
        for state, column in outgoing.items():
            if (own := part.columns.get(known[column])) is not None and own != part.outgoing.get(state):
                names[own] = unused(known[column], columns)
        for state, own in part.outgoing.items():
            names[own] = known[outgoing[state]] if state in outgoing else unused(names[own], columns)
        maps.append(_numbered(names, columns))
        outgoing |= {state: int(maps[-1][own]) for state, own in part.outgoing.items()}
    return columns, outgoing, maps


def _copy_mixed_integers(parts: Sequence[StageArrays], maps: list[ndarray]) -> bool:
    """Where a column is an integer in only some parts, leave that to a copy in those. Say whether there was one."""
    mapped = list(zip(parts, maps, strict=True))
    continuous = set().union(*(np.delete(new, list(part.integer)).tolist() for part, new in mapped))
    mixed = [(part, column) for part, new in mapped for column in sorted(part.integer) if new[column] in continuous]
    for part, column in mixed:
        part.integer ^= {column, part.copy(column, f"integer({list(part.columns)[column]})")}
    return bool(mixed)


def _vector(blocks: list[_Block], length: int, zeros: Zeros) -> Float[ndarray, "*opening length"]:
    """The entries of each block, added up in its own openings. Their order is fixed, and so is their rounding."""
    differs = len(blocks) > 1 or blocks[0].differing.size > 0
    total = zeros((sum(block.openings for block in blocks) if differs else 1, length))
    first = 0
    for openings, places, shared, differing in blocks:
        lines = total[first : first + openings]
        lines += np.bincount(places[: len(shared)], shared, length)
        flat_places = np.arange(openings)[:, None] * length + places[len(shared) :]
        np.add.at(lines.reshape(-1), flat_places.ravel(), differing.ravel())
        first += openings
    return once(total, 1) if differs else total[0]


def _matrix(blocks: list[_Block], shape: tuple[int, int], zeros: Zeros) -> Sparse:
    # With counts NumPy sorts, which is many times quicker here than the hashing that it does without.
    pattern, _ = np.unique(np.concatenate([block.places for block in blocks]), return_counts=True)
    on_pattern = [block._replace(places=pattern.searchsorted(block.places)) for block in blocks]
    row, column = np.divmod(pattern, _WIDTH)
    return Sparse.from_entries(shape, row, column, _vector(on_pattern, len(pattern), zeros))
