"""Several processes that run the same program, and must all take the same turns."""

from __future__ import annotations

import os
from dataclasses import dataclass

import jax
import numpy as np

from jaxsddp.errors import InputError
from jaxsddp.inputs import keep, whole

LOOPBACK = ("localhost", "127.0.0.1", "[::1]")


@dataclass(frozen=True)
class Cluster:
    """One of several processes that run the same program.

    Attributes:
        coordinator: The HOST:PORT at which process 0 listens.
        processes: How many there are.
        process_id: The number of this one, counted from zero.
    """

    coordinator: str
    processes: int
    process_id: int

    def __post_init__(self) -> None:
        keep(self, processes=whole(self.processes, "the number of processes"))
        keep(self, process_id=whole(self.process_id, "the process id"))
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


def connect() -> None:
    """The first exchange between CPU processes prints a greeting from native code. Keep it off standard output."""
    output = os.dup(1)
    os.dup2(2, 1)
    try:
        agreed(0.0)
    finally:
        os.dup2(output, 1)
        os.close(output)


def is_first_process() -> bool:
    """Whether this process is the one that prints and writes."""
    return jax.process_index() == 0


def agreed(value: float) -> float:
    """The first process's value. Processes that decide by their own clocks would part ways, and hang."""
    if jax.process_count() == 1:
        return value
    from jax.experimental import multihost_utils

    return float(multihost_utils.broadcast_one_to_all(np.float64(value)))
