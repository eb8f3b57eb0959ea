"""What the dual simplex asks of a basis, and the LP as a basis sees it.

The variables are the columns, then one logical for each row, then one for each slot. A logical equals its row's
activity. A slot holds a copy of a cut. Cuts that touch w columns have at most w active, so with w + 1 slots one is
always free, and the basis keeps its size however many cuts there are.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from batchlp.lp import LP, AnyArray
from batchlp.select import Tree, either
from batchlp.simplex.support import Parts, Pick, Whole

SINGULAR = 1e-9


class System(NamedTuple):
    """One LP with a cost and bounds for every variable."""

    matrix: Any
    cost: Float[Array, " variable"]
    lower: Float[Array, " variable"]
    upper: Float[Array, " variable"]
    parameters: Float[Array, " parameter"]
    pool: Int[Array, ""]
    coupled: int  # how many leading columns the cuts touch
    tolerance: Float[Array, ""]
    lockstep: bool = False  # whether other lanes take the same steps

    @staticmethod
    def of(lp: LP, parameters: Array, pool: Array, basis: Basis, slackest: Array, tolerance: Array) -> System:
        slots, width = basis.slots.shape
        return System(
            lp.matrix,
            jnp.pad(lp.cost, (0, len(lp.row_lower) + slots)),
            jnp.concatenate([lp.lower, lp.row_lower, jnp.full(slots, slackest)]),
            jnp.concatenate([lp.upper, lp.row_upper, jnp.zeros(slots)]),
            parameters,
            pool,
            width - len(parameters),
            tolerance,
        )

    def repeat(self, goes_on: Callable[[Tree], Array], step: Callable[[Tree], Tree], tree: Tree, times: int) -> Tree:
        """A `while` loop. In lockstep it is so many `times` exactly, since a GPU waits for the host at every test."""
        if not self.lockstep:
            return lax.while_loop(goes_on, step, tree)
        return lax.fori_loop(0, times, lambda _, tree: either(goes_on(tree), step(tree), tree), tree)

    def beyond(self, x: Array, lower: Array, upper: Array, in_slot: Array, states: Array | float) -> Array:
        """How far each of these variables lies outside its bounds and their tolerance.

        A cut's activity is a small difference of terms as large as the `states`, the sum of the coupled columns' sizes.
        """
        least = jnp.where(in_slot, 1 + 0.01 * states, 1.0)
        return jnp.maximum(lower - x, x - upper) - self.tolerance * (least + jnp.abs(x))


class Start(NamedTuple):
    basic: Bool[AnyArray, " variable"]
    x: Float[AnyArray, " variable"]
    slots: Float[AnyArray, "slot width"]
    pool: Int[AnyArray, ""]
    weight: Float[AnyArray, " variable"] | None = None  # by which the sparse basis prices


class Leaving(NamedTuple):
    """A basic variable outside its bounds. A violated cut is one too, once it has a slot."""

    variable: Int[Array, ""]
    excess: Float[Array, ""]  # positive above the upper bound, negative below the lower, zero if there is none


class PivotRow(NamedTuple):
    """The leaving variable's row of the tableau, with the sign in which the duals move."""

    alpha: Float[Array, " variable"]
    support: Whole | Parts
    norm: Float[Array, ""]  # of its row of the inverse


class Move(NamedTuple):
    """What the ratio test decided. If `entering` is the leaving variable, nothing changes."""

    leaving: Leaving
    entering: Int[Array, ""]
    row: PivotRow
    passed: Int[Array, " breakpoint"]  # the first `passes` of these are the breakpoints that the step passed
    passes: Int[Array, ""]
    flipped: Callable[[Pick, Array], Array]  # `x`, with those that the step left on the wrong bound moved to the other


class Basis(Protocol):
    """A pytree. Between `balanced` and `settled`, `x` may be out of date for the basic variables."""

    @property
    def place(self) -> Int[Array, " variable"]:
        """The row of the inverse that belongs to each variable; -1 if it is not basic."""

    @property
    def slots(self) -> Float[Array, "slot width"]: ...

    @property
    def x(self) -> Float[Array, " variable"]: ...

    def _replace(self, *, x: Array = ...) -> Self: ...

    def saved(self, pool: Array) -> Start: ...

    def factorised(self, system: System, basic: Bool[Array, " variable"], slots: Array) -> Self:
        """With these slots, and these variables basic as far as they are independent. Logicals fill the rest."""

    def worn(self, pivots: Array) -> Bool[Array, ""]:
        """Whether it pays to factorise again before the next LP, so many pivots after the last time."""

    def spent(self, pivots: Array) -> Bool[Array, ""]:
        """Whether it must be factorised again at once, so many pivots into a round."""

    def pivot_row(self, system: System, leaving: Leaving) -> tuple[Self, PivotRow]: ...

    def express(self, weights: Float[Array, " leading"]) -> Float[Array, " basic"]:
        """The multipliers whose `combine` equals `weights` on the basic variables; later weights are zero."""

    def combine(self, system: System, multipliers: Float[Array, " basic"]) -> Float[Array, " variable"]:
        """The rows and slots, summed with these multipliers."""

    def balanced(self, system: System) -> Self:
        """With the basic variables moved so that every row holds."""

    def settled(self) -> Self: ...

    def worst(self, system: System) -> Leaving: ...

    def moved(self, system: System, move: Move) -> Self: ...

    def with_violated_rows(self, system: System) -> tuple[Self, Bool[Array, ""]]:
        """With the violated rows that it had left outside, and whether there were any."""

    def with_cut(self, system: System, slot: Array, cut: Float[Array, " width"], depth: Array, wanted: Array) -> Self:
        """With a cut, if it is wanted, in a slot whose logical is basic."""
