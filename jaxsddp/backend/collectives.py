"""Messages among the processes that `jax.distributed` has joined. They travel through XLA's collectives on the CPU."""

from __future__ import annotations

import contextlib
import math
import os
import socket
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import UInt8

from jaxsddp.errors import InputError, JaxsddpError
from jaxsddp.presolve import padded

LOOPBACK = ("localhost", "127.0.0.1", "[::1]")
SHORT = 56  # a message of so many bytes travels with its length
HEADER = np.dtype([("length", "<i8"), ("start", np.uint8, SHORT)])


class LostProcessError(JaxsddpError):
    """Another process of the cluster has ended, or cannot be reached."""


class Collectives:
    """Making this waits until all the processes have come."""

    def __init__(self, coordinator: str, processes: int, process_id: int) -> None:
        self.processes = processes
        self.process_id = process_id
        self.bytes_received = 0
        self._programs: dict[int, Any] = {}
        _initialize(coordinator, processes, process_id)
        with _output_on_standard_error():
            self._device = jax.local_devices(backend="cpu")[0]
            firsts = [jax.local_devices(process, "cpu")[0] for process in range(processes)]
            self._mesh = Mesh(np.array(firsts), ("process",))
            self.gather(b"")
        # The processes are connected now. While the coordinator runs, one's death would abort the rest in native code.
        jax.distributed.shutdown()

    def gather(self, message: bytes) -> list[bytes]:
        """Return the message of every process, in the order of their ids. All of them must call this."""
        headers = np.zeros(self.processes, HEADER)
        headers[self.process_id] = len(message), np.frombuffer(message[:SHORT].ljust(SHORT), np.uint8)
        headers = self._merged(headers.view(np.uint8)).view(HEADER)
        ends = np.cumsum(headers["length"])
        self.bytes_received += int(ends[-1]) - len(message)
        if headers["length"].max() <= SHORT:
            return [header["start"][: header["length"]].tobytes() for header in headers]
        whole = np.zeros(padded(int(ends[-1]), 2**16), np.uint8)
        whole[ends[self.process_id] - len(message) : ends[self.process_id]] = np.frombuffer(message, np.uint8)
        return [part.tobytes() for part in np.split(self._merged(whole), ends)[:-1]]

    def _merged(self, own: UInt8[np.ndarray, " byte"]) -> UInt8[np.ndarray, " byte"]:
        """The sum over the processes, of which each has filled its own part and left the rest zero."""
        words = jax.device_put(own.view(np.uint32)[None], self._device)
        by_process = NamedSharding(self._mesh, PartitionSpec("process"))
        stacked = jax.make_array_from_single_device_arrays((self.processes, words.size), by_process, [words])
        if words.size not in self._programs:
            everywhere = NamedSharding(self._mesh, PartitionSpec())
            with _kept_out_of_cache():
                self._programs[words.size] = jax.jit(_sum, out_shardings=everywhere).lower(stacked).compile()
        try:
            return np.asarray(self._programs[words.size](stacked).addressable_data(0)).view(np.uint8)
        except (ValueError, jax.errors.JaxRuntimeError) as error:
            raise LostProcessError(
                "another process of the cluster has stopped or cannot be reached, so this one stops too. "
                "If the run is saved, `jaxsddp resume` goes on from its last checkpoint on any number of processes"
            ) from error


def _sum(stacked: jax.Array) -> jax.Array:
    return stacked.sum(axis=0, dtype=np.uint32)


def _initialize(coordinator: str, processes: int, process_id: int) -> None:
    host, _, port = coordinator.rpartition(":")
    if process_id == 0:
        try:  # JAX would crash on a port that is in use
            socket.create_server(("127.0.0.1" if host in LOOPBACK else "", int(port))).close()
        except OSError as error:
            raise InputError(f"process 0 cannot listen at port {port}: {os.strerror(error.errno or 0)}") from None
    jax.config.update("jax_enable_preemption_service", False)  # it would swallow SIGTERM
    try:
        jax.distributed.initialize(
            coordinator,
            processes,
            process_id,
            cluster_detection_method="deactivate",
            coordinator_bind_address=coordinator if host in LOOPBACK else None,
        )
    except RuntimeError as error:
        raise InputError(f"this process cannot join the cluster: {error}") from None


@contextlib.contextmanager
def _output_on_standard_error() -> Iterator[None]:
    """The first exchange prints a greeting from native code."""
    output = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(output, 1)
        os.close(output)


@contextlib.contextmanager
def _kept_out_of_cache() -> Iterator[None]:
    """A program from the compile cache can hang in an exchange with a freshly compiled one."""
    name = "jax_persistent_cache_min_compile_time_secs"
    before = jax.config.values[name]
    jax.config.update(name, math.inf)
    try:
        yield
    finally:
        jax.config.update(name, before)
