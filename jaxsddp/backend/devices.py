"""Where a program runs: on CPU cores or on GPUs."""

from __future__ import annotations

from typing import Any

import jax

from jaxsddp.backend.launchers import parse_cluster
from jaxsddp.backend.processes import Cluster
from jaxsddp.errors import InputError
from jaxsddp.inputs import whole

MOST_DEVICES = 256

_in_use: list[Any] = []
_kind: str | None = None


def use_devices(kind: str | None = None, count: int = 1, cluster: Cluster | str | None = None) -> None:
    """From now on, solve on `count` devices of a kind, and share the paths with the other processes of a cluster.

    This changes JAX's global settings, so it belongs at the top of a program, before any computation.

    Args:
        kind: "cpu" or "gpu". With neither, the solver "auto" takes a GPU where JAX has one and the job suits it.
        count: The devices in each process. A CPU needs only one, since threads share its work.
        cluster: This process's place among several, or "slurm" or "mpi" to take it from the launcher's variables.
    """
    kind = kind.lower() if isinstance(kind, str) else kind
    count = whole(count, "the number of devices")
    cluster = parse_cluster(cluster) if isinstance(cluster, str) else cluster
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
    devices = _devices(kind)
    if len(devices) < count:
        raise InputError(f"{count} devices were asked for, but JAX sees {len(devices)}")
    _in_use[:] = devices[:count]
    global _kind
    _kind = kind


def is_left_to_us() -> bool:
    """Whether the user has asked for no kind of device, and for no more than one."""
    return _kind is None and len(_in_use) <= 1 and jax.config.values["jax_default_device"] is None


def devices_in_use() -> tuple[Any, ...]:
    """The several devices of `use_devices`, or else JAX's default device."""
    return tuple(_in_use) if len(_in_use) > 1 else (local_device(),)


def local_device() -> Any:
    """JAX's default device in this process."""
    default = jax.config.values["jax_default_device"]
    return jax.local_devices(backend=default)[0] if isinstance(default, str | None) else default


def _split_cpu(count: int) -> None:
    try:
        jax.config.update("jax_num_cpu_devices", count)
    except RuntimeError:
        if jax.local_device_count() < count:
            raise InputError("devices must be chosen before JAX computes anything in this process") from None


def _devices(kind: str | None) -> list[Any]:
    try:
        return jax.local_devices(backend=kind)
    except RuntimeError:
        if kind != "gpu":
            raise
        raise InputError(
            "JAX finds no GPU: install the extra for the CUDA that `nvidia-smi` shows, as in `pip install '.[cuda13]'` "
            "or `'.[cuda12]'`, or use --device cpu"
        ) from None
