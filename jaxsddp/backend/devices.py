"""Where a program runs: CPU cores or GPUs, in one process or in several."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxsddp.errors import InputError
from jaxsddp.inputs import whole

LOOPBACK = ("localhost", "127.0.0.1", "[::1]")
MOST_DEVICES = 256

_in_use: list[Any] = []


@dataclass(frozen=True)
class Cluster:
    """One of several processes that run the same program. Process 0 listens at `coordinator`, a HOST:PORT."""

    coordinator: str
    processes: int
    process_id: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "processes", whole(self.processes, "the number of processes"))
        object.__setattr__(self, "process_id", whole(self.process_id, "the process id"))
        host, _, port = str(self.coordinator).rpartition(":")
        if not (host and port.isdecimal() and 0 < int(port) < 65536):
            raise InputError(f"the coordinator must be HOST:PORT, such as node1:29500, not {self.coordinator!r}")
        if not 0 <= self.process_id < self.processes:
            raise InputError(
                f"process ids run from 0 to one below the {self.processes} processes: got {self.process_id}"
            )

    def join(self) -> None:
        """Wait for the other processes. A coordinator on loopback is not opened to the network."""
        # Only process 0 fills the cache, and a cached program can hang in an exchange with a freshly compiled one.
        jax.config.update("jax_enable_compilation_cache", False)
        private = self.coordinator.rpartition(":")[0] in LOOPBACK
        jax.distributed.initialize(
            self.coordinator,
            self.processes,
            self.process_id,
            cluster_detection_method="deactivate",
            coordinator_bind_address=self.coordinator if private else None,
        )


def use_devices(kind: str | None = None, count: int = 1, cluster: Cluster | None = None) -> None:
    """From now on, split each stage's LPs over `count` devices of a kind in each process.

    This changes JAX's global settings, so it belongs at the top of a program, before any computation.
    With no kind, JAX takes a GPU if it has one. On a CPU each device is a thread, and so uses one more core.
    """
    kind, count = kind.lower() if isinstance(kind, str) else kind, whole(count, "the number of devices")
    if not isinstance(cluster, Cluster | None):
        raise InputError(f"cluster must be a Cluster(coordinator, processes, process_id), not {cluster!r:.80}")
    if kind not in (None, "cpu", "gpu"):
        raise InputError(f"unknown device {kind!r}: choose cpu or gpu")
    if not 1 <= count <= MOST_DEVICES:
        raise InputError(f"the number of devices must be between 1 and {MOST_DEVICES}, not {count}")
    if kind == "cpu":
        jax.config.update("jax_platforms", "cpu")
    if count > 1 and kind != "gpu":
        _split_cpu(count)
    if cluster:
        cluster.join()
    by_process: dict[int, list[Any]] = {}
    for device in _devices(kind):
        by_process.setdefault(device.process_index, []).append(device)
    if (fewest := min(map(len, by_process.values()))) < count:
        raise InputError(f"{count} devices were asked for, but JAX sees {fewest}")
    _in_use[:] = [device for local in by_process.values() for device in local[:count]]
    if cluster:
        _connect()


def devices_in_use() -> tuple[Any, ...]:
    """The several devices of `use_devices`, or else JAX's default device."""
    return tuple(_in_use) if len(_in_use) > 1 else (local_device(),)


def local_device() -> Any:
    """JAX's default device in this process."""
    default = jax.config.values["jax_default_device"]
    return jax.local_devices(backend=default)[0] if isinstance(default, str | None) else default


def _connect() -> None:
    """The first exchange between CPU processes prints a greeting from native code. Keep it off standard output."""
    output = os.dup(1)
    os.dup2(2, 1)
    try:
        agreed(0.0)
    finally:
        os.dup2(output, 1)
        os.close(output)


def _split_cpu(count: int) -> None:
    try:
        jax.config.update("jax_num_cpu_devices", count)
    except RuntimeError:
        if jax.local_device_count() < count:
            raise InputError("devices must be chosen before JAX computes anything in this process") from None


def _devices(kind: str | None) -> list[Any]:
    try:
        return jax.devices(kind)
    except RuntimeError:
        if kind != "gpu":
            raise
        raise InputError(
            "JAX finds no GPU: install the `cuda` extra, as in `pip install '.[cuda]'`, and check `nvidia-smi`, "
            "or use --device cpu"
        ) from None


def is_first_process() -> bool:
    """Whether this process is the one that prints and writes."""
    return jax.process_index() == 0


def agreed(value: float) -> float:
    """The first process's value. Processes that decide by their own clocks would part ways, and hang."""
    if jax.process_count() == 1:
        return value
    from jax.experimental import multihost_utils

    return float(multihost_utils.broadcast_one_to_all(np.float64(value)))
