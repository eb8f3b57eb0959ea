"""A batch split over devices, in one process or in several."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Int

from batchlp.lp import Batch, Solution, Solver

AXIS = "batch"


@dataclass(frozen=True)
class Sharded:
    """Gives each device an equal run of the batch's LPs, and every device all the answers.

    Inputs and outputs are replicated, so the caller need not know of the devices. A start is the inner solver's
    own, and serves any number of devices.
    """

    solver: Solver
    devices: tuple[Any, ...]

    traceable: ClassVar[bool] = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "devices", tuple(self.devices))
        if not self.solver.traceable:
            raise ValueError(f"{self.solver.name} runs on the host, so it cannot be split over devices")

    @property
    def name(self) -> str:
        return self.solver.name

    @property
    def lanes(self) -> int:
        return len(self.devices) * getattr(self.solver, "lanes", 1)

    @property
    def everywhere(self) -> NamedSharding:
        """The sharding of its inputs and outputs."""
        return NamedSharding(Mesh(np.array(self.devices), (AXIS,)), PartitionSpec())

    def cold(self, batch: Batch) -> Any:
        return self.solver.cold(batch)

    def solve(self, batch: Batch, start: Any) -> tuple[Solution, Any]:
        mesh, whole = self.everywhere.mesh, self.everywhere.spec
        split = jax.shard_map(self._solve, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
        return split(batch, start)

    def _solve(self, batch: Batch, start: Any) -> tuple[Solution, Any]:
        """What one device does. It talks to the others once, after its last pivot."""
        count = len(self.devices)
        share = jnp.maximum(-(-batch.used // count), 1)
        mine = _run_of(batch, lax.axis_index(AXIS).astype(int) * share, share, -(-batch.size // count))
        solutions, starts = _gather(self.solver.solve(mine, start))

        # Padding reads past the last device, which gives zeros.
        index = jnp.arange(batch.size)
        place = jnp.where(index < batch.used, index // share, count), index % share
        solution = jax.tree.map(lambda array: array.at[place].get(mode="fill", fill_value=0), solutions)
        return solution, jax.tree.map(lambda array: array[0], starts)


def _gather(tree: Any) -> Any:
    """Every device's `tree`, stacked. It travels as one message, since each costs a wait for the slowest device."""
    leaves, structure = jax.tree.flatten(tree)
    messages = lax.all_gather(jnp.concatenate([leaf.astype(float).ravel() for leaf in leaves]), AXIS)
    parts = jnp.split(messages, np.cumsum([leaf.size for leaf in leaves])[:-1], axis=1)
    stacked = (
        part.reshape(len(part), *leaf.shape).astype(leaf.dtype) for part, leaf in zip(parts, leaves, strict=True)
    )
    return jax.tree.unflatten(structure, stacked)


def _run_of(batch: Batch, first: Int[Array, ""], length: Int[Array, ""], size: int) -> Batch:
    """The LPs from `first` on, as a batch of `size` of which at most `length` are used."""
    indices = jnp.minimum(first + jnp.arange(size), batch.size - 1)
    used = jnp.clip(batch.used - first, 0, length)
    return Batch(batch.lp.at(indices), batch.cuts, batch.parameters[indices], batch.pool[indices], used)
