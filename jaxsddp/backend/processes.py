"""Several processes that run the same program. Each holds the whole run, and they must all take the same turns."""

from __future__ import annotations

import hashlib
import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxsddp.backend.collectives import Collectives
from jaxsddp.errors import InputError
from jaxsddp.inputs import keep, whole

_joined: Collectives | None = None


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
        global _joined
        if _joined:
            raise InputError("this process has joined a cluster already")
        if self.processes > 1:
            _joined = Collectives(self.coordinator, self.processes, self.process_id)


def process_count() -> int:
    return _joined.processes if _joined else 1


def process_id() -> int:
    return _joined.process_id if _joined else 0


def is_first_process() -> bool:
    """Whether this process is the one that prints and writes."""
    return process_id() == 0


def bytes_received() -> int:
    return _joined.bytes_received if _joined else 0


def agreed(value: float) -> float:
    """The first process's value. Processes that decide by their own clocks would part ways."""
    return float(exchange([value], "a decision")[0][0]) if _joined else value


def check_same(arrays: Any, *options: object) -> None:
    """Refuse to go on unless all the processes hold the same pytree and options. Other cuts would not be valid."""
    if _joined:
        text = re.sub(r" at 0x\w+", "", repr(options))  # a user's own object shows its address
        digest = hashlib.sha256(_packed(jax.tree.leaves(arrays), text)).digest()
        digests = [each.tobytes() for (each,) in exchange([np.frombuffer(digest, np.uint8)], "a check")]
        if others := [process for process, each in enumerate(digests) if each != digests[0]]:
            raise InputError(
                f"process {others[0]} has another problem, method, seed or saved run than process 0: "
                "give all the processes the same command, files and versions, on the same kind of processor"
            )


def exchange(arrays: Sequence[Any], occasion: str) -> list[list[np.ndarray]]:
    """Return the arrays of every process. Each must name the same occasion, or they have parted ways."""
    assert _joined
    return [_unpacked(message, occasion) for message in _joined.gather(_packed(arrays, occasion))]


def _packed(arrays: Sequence[Any], occasion: str) -> bytes:
    """A line of JSON, and then each array without its last zeros. Those are most of a warm start."""
    arrays = [np.asarray(array) for array in arrays]
    contents = [array.tobytes().rstrip(b"\0") for array in arrays]
    layout = [(array.dtype.str, array.shape, len(content)) for array, content in zip(arrays, contents, strict=True)]
    return b"".join([json.dumps([occasion, layout]).encode(), b"\n", *contents])


def _unpacked(message: bytes, occasion: str) -> list[np.ndarray]:
    start = message.index(b"\n") + 1
    named, layout = json.loads(message[:start])
    if named != occasion:
        raise InputError(
            "the processes have parted ways: give them all the same command, files and versions, "
            "on the same kind of processor"
        )
    arrays = []
    for dtype, shape, length in layout:
        array = np.zeros(shape, dtype)
        array.reshape(-1).view(np.uint8)[:length] = np.frombuffer(message, np.uint8, length, start)
        arrays.append(array)
        start += length
    return arrays
