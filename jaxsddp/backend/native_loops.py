"""Having XLA compile the kernel's loops natively on a machine with several cores. This module exists only for speed.

From JAX 0.12 on, XLA leaves a loop to its interpreter if the loop touches large arrays and its client has several
threads, in the hope of running operations side by side. Ours take nanoseconds each, so the sparse kernel then runs
several times slower. A client with one thread has no such hope, but our own threads would queue for it. So a program
is compiled by a private client with one thread, and runs on JAX's own.
"""

from __future__ import annotations

import os
import pickle
from functools import cache
from typing import Any

import jax
from jax.experimental import serialize_executable
from jaxlib import xla_client

THREADS = "PJRT_NPROC"


def compiling_device(device: Any) -> Any | None:
    """The stand-in for which the programs of a device are compiled, or None if it needs none."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if device.platform != "cpu" or cores == 1 or jax.__version_info__ < (0, 12):
        return None
    stand_in = _one_thread_client(device.process_index).local_devices()[0]
    return stand_in if stand_in.id == device.id else None  # a program names its device by that number


def moved_to(device: Any, program: jax.stages.Compiled) -> jax.stages.Compiled | None:
    """A stand-in's program on the device itself, or None if it cannot move, as one that calls back to Python cannot."""
    try:
        parts = serialize_executable.serialize(program)
        return serialize_executable.deserialize_and_load(*parts, backend=device.client, execution_devices=[device])
    except (pickle.PicklingError, AttributeError, NotImplementedError, TypeError, ValueError):
        return None


@cache
def _one_thread_client(process: int) -> Any:
    """A client reads the number of its threads from the environment, as it is made."""
    before = os.environ.get(THREADS)
    os.environ[THREADS] = "1"
    try:
        return xla_client.make_cpu_client(node_id=process, num_devices=1)
    finally:
        del os.environ[THREADS]
        os.environ.update({} if before is None else {THREADS: before})
