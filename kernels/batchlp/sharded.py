"""A batch split over devices."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from batchlp.lp import Batch, Solution, Solver, Traits, traits_of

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
        if not (hasattr(self.solver, "solve") and self.devices):
            raise ValueError("Sharded takes a solver, such as Simplex(), and one or more of jax.devices()")
        if not self.traits.traceable:
            raise ValueError(f"{self.name} runs on the host, so it cannot be split over devices")

    @property
    def traits(self) -> Traits:
        return traits_of(self.solver)._replace(devices=self.devices)

    @property
    def name(self) -> str:
        return self.traits.name

    @property
    def lanes(self) -> int:
        return len(self.devices) * self.traits.lanes

    @property
    def everywhere(self) -> NamedSharding:
        """The sharding of its inputs and outputs."""
        return replicated(self.devices)

    def cold(self, batch: Batch) -> Any:
        return self.solver.cold(batch)

    def solve(self, batch: Batch, start: Any) -> tuple[Solution, Any]:
        def solve(solver: Solver, lps: Array, used: Array, batch: Batch, start: Any) -> tuple[Solution, Any]:
            return solver.solve(
                Batch(batch.lp.at(lps), batch.cuts, batch.parameters[lps], batch.pool[lps], used), start
            )

        return divide(self, solve, batch.size, batch.used, batch, start)


def replicated(devices: tuple[Any, ...]) -> NamedSharding:
    """The sharding that puts a whole array on each of these devices."""
    return NamedSharding(Mesh(np.array(devices), (AXIS,)), PartitionSpec())


def divide(
    solver: Solver | Sharded, work: Callable[..., tuple[Any, Any]], size: int, used: Array, *operands: Any
) -> tuple[Any, Any]:
    """Share among the solver's devices some work on `size` LPs, of which the first `used` count.

    `work(solver, lps, used, *operands)` gets one device's solver and LPs, and returns a pytree of arrays by LP, and a
    start. It must take its arrays from `operands`: JAX 0.10 cannot index one that it merely closes over.
    The devices talk once, when it ends. Each gets the arrays of all the LPs, and the first device's start.
    """
    if not isinstance(solver, Sharded) or size == 1:
        return work(solver.solver if isinstance(solver, Sharded) else solver, jnp.arange(size), used, *operands)
    count = len(solver.devices)

    def on_each_device(used: Array, operands: tuple[Any, ...]) -> tuple[Any, Any]:
        share = jnp.maximum(-(-used // count), 1)
        first = lax.axis_index(AXIS).astype(int) * share
        lps = jnp.minimum(first + jnp.arange(-(-size // count)), size - 1)
        results, starts = _gather(work(solver.solver, lps, jnp.clip(used - first, 0, share), *operands))

        # Padding reads past the last device, which gives zeros.
        index = jnp.arange(size)
        place = jnp.where(index < used, index // share, count), index % share
        results = jax.tree.map(lambda array: array.at[place].get(mode="fill", fill_value=0), results)
        return results, jax.tree.map(lambda array: array[0], starts)

    mesh, whole = solver.everywhere.mesh, solver.everywhere.spec
    return jax.shard_map(on_each_device, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)(used, operands)


def _gather(tree: Any) -> Any:
    """Every device's `tree`, stacked. It travels as one message, since each costs a wait for the slowest device."""
    leaves, structure = jax.tree.flatten(tree)
    messages = lax.all_gather(jnp.concatenate([leaf.astype(float).ravel() for leaf in leaves]), AXIS)
    parts = jnp.split(messages, np.cumsum([leaf.size for leaf in leaves])[:-1], axis=1)
    stacked = (
        part.reshape(len(part), *leaf.shape).astype(leaf.dtype) for part, leaf in zip(parts, leaves, strict=True)
    )
    return jax.tree.unflatten(structure, stacked)
