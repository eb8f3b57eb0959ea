"""What ties the stages of a year together, which is read from the year's matrix and not from PyPSA's equations.

A column or a row belongs to the stage of its snapshot. Entries that cross from one stage to another are of these kinds.

- A *level* is a column that a balance of the next stage reads, such as the last state of charge. It is *cyclic* if
  the first stage reads it from the last.
- A *capacity* is a column with no snapshot. It is decided in a planning stage, before any weather is seen.
- A *budget* is a row with no snapshot that sums over several stages, such as a limit on emissions.

Any other row that crosses, such as a ramp, is refused or dropped.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from numpy import ndarray

from jaxsddp.errors import InputError
from jaxsddp.interop.networks.years import NONE, Element, Items, Year

PLANNING = -1  # the stage of what has no snapshot
DROPPED = -2


class Level(NamedTuple):
    element: Element
    age: int  # how many snapshots before the last of its stage; above zero only for a link with a delay

    def __str__(self) -> str:
        return f"{self.element}(t-{self.age})" if self.age else str(self.element)


class Coupling(NamedTuple):
    column_stage: Int[ndarray, " column"]
    row_stage: Int[ndarray, " row"]  # a budget has the last stage that it reads
    levels: list[Level]
    cyclic: list[Level]
    capacities: list[Element]
    budgets: list[Element]
    dropped: list[Element]


def coupling_of(year: Year, edges: Int[ndarray, " edge"]) -> Coupling:
    """`edges` lists the first snapshot of each stage, and then the number of snapshots."""
    stages, entries = len(edges) - 1, year.program.matrix.tocoo()
    column_stage, row_stage = (_stage_of(items.snapshot, edges) for items in (year.columns, year.rows))
    read = column_stage[entries.col]
    latest, earliest = np.full_like(row_stage, PLANNING), np.full_like(row_stage, stages)
    np.maximum.at(latest, entries.row, read)
    np.minimum.at(earliest, entries.row, np.where(read == PLANNING, stages, read))
    timeless = year.rows.snapshot == NONE
    row_stage = np.where(timeless, latest, row_stage)

    crosses = ~timeless & ((earliest < row_stage) | (latest > row_stage))
    is_balance = year.rows.where(lambda element: "_balance" in element.family)
    row_stage[crosses & ~is_balance] = DROPPED
    reader = row_stage[entries.row]
    carried = (crosses & is_balance)[entries.row] & (read != reader) & (read != PLANNING)
    for entry in np.flatnonzero(carried & (read != (reader - 1) % stages))[:1]:
        row, column = year.rows.element_of(entries.row[entry]), year.columns.element_of(entries.col[entry])
        raise InputError(f"{row} reads {column} from more than one stage before; use longer stages")

    def levels(columns: ndarray) -> list[Level]:
        ages = edges[column_stage[columns] + 1] - 1 - year.columns.snapshot[columns]
        pairs = sorted(set(zip(year.columns.element[columns].tolist(), ages.tolist(), strict=True)))
        return [Level(year.columns.elements[element], age) for element, age in pairs]

    return Coupling(
        column_stage,
        row_stage,
        levels=levels(entries.col[carried]),
        cyclic=levels(entries.col[carried & (reader == 0)]),
        capacities=_elements(year.columns, entries.col[(read == PLANNING) & (reader >= 0)]),
        budgets=_elements(year.rows, timeless & (earliest < latest)),
        dropped=_elements(year.rows, row_stage == DROPPED),
    )


def _stage_of(snapshot: ndarray, edges: ndarray) -> ndarray:
    return (edges.searchsorted(snapshot, "right") - 1).astype(np.int32)


def _elements(items: Items, chosen: ndarray) -> list[Element]:
    return [items.elements[element] for element in np.unique(items.element[chosen])]
