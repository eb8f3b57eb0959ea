"""The fields of a system's parts in every stage and block, as arrays."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from jaxsddp.hydro.calendar import Period
from jaxsddp.hydro.rules import EVERY_PART
from jaxsddp.hydro.system import HM3_AN_HOUR, System


def names(parts: Sequence[Any]) -> list[str]:
    return [part.name for part in parts]


def values(parts: Sequence[Any], field: str) -> Float[ndarray, " part"]:
    """A field of each part, with NaN for None."""
    return np.array([getattr(part, field) for part in parts], float)


def positions(parts: Sequence[Any]) -> dict[str, int]:
    return {part.name: number for number, part in enumerate(parts)}


class Timetable:
    """A system without blocks has one here, which fills the stage."""

    def __init__(self, system: System, periods: Sequence[Period], physical: bool, block_hours: bool) -> None:
        self._system, self._physical = system, physical
        self.hours: Float[ndarray, " stage"] = 24 * np.array([period.days for period in periods], float)
        self._fields: dict[tuple[str, str], ndarray] = {}
        self.months: Int[ndarray, " stage"] = np.array([period.month % 12 for period in periods], int)
        self.blocks = max(len(system.blocks), 1)
        if block_hours and system.blocks:
            self.hours = self.of("blocks", "hours")[..., 0].sum(axis=1)

    def of(self, kind: str, field: str) -> Float[ndarray, "stage part block"]:
        """A field with its changes made. None reads as NaN."""
        if (kind, field) not in self._fields:
            self._fields[kind, field] = self._changed(kind, field)
        return self._fields[kind, field]

    def _changed(self, kind: str, field: str) -> ndarray:
        parts, changes = getattr(self._system, kind), self._system.changes_to(kind, field)
        shape = (len(self.months), len(parts), self.blocks)
        # Only the axes along which something changes take memory.
        stages = shape[0] if changes else 1
        blocks = self.blocks if any(change.block for change in changes) else 1
        table = np.tile(values(parts, field)[:, None], (stages, 1, blocks))
        part: dict[str, Any] = {**positions(parts), EVERY_PART: slice(None)}
        block: dict[str, Any] = {**positions(self._system.blocks), "": slice(None)}
        for change in changes:
            span = slice(max(change.first, 1) - 1, None if change.last is None else max(change.last, 0))
            when = slice(None) if change.month is None else self.months[span] == change.month
            table[span, part[change.name], block[change.block or ""]][when] = change.value
        return np.broadcast_to(table, shape)

    @cached_property
    def shares(self) -> Float[ndarray, "stage block"]:
        """Each block's share of the hours of its stage."""
        hours = self.of("blocks", "hours")[..., 0] if self._system.blocks else np.ones((len(self.months), 1))
        return hours / hours.sum(axis=1, keepdims=True)

    @cached_property
    def energy_weights(self) -> Float[ndarray, "stage block"]:
        """The energy that a unit of power gives in each block."""
        return self.shares * self.hours[:, None] if self._physical else self.shares

    @cached_property
    def water_weights(self) -> Float[ndarray, "stage block"]:
        """The water that a unit of flow carries in each block."""
        return self.energy_weights * HM3_AN_HOUR if self._physical else self.shares

    def mean(self, kind: str, field: str) -> Float[ndarray, "stage part"]:
        """A finite field, over the hours of each stage."""
        return np.einsum("spb,sb->sp", self.of(kind, field), self.shares)
