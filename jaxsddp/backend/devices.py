"""Where a program runs: on CPU cores or on GPUs."""

from __future__ import annotations

from typing import Any

import jax

from jaxsddp.backend.processes import Cluster, connect
from jaxsddp.errors import InputError
from jaxsddp.inputs import whole

MOST_DEVICES = 256

_in_use: list[Any] = []
_kind: str | None = None


def use_devices(kind: str | None = None, count: int = 1, cluster: Cluster | None = None) -> None:
    """From now on, split each stage's LPs over `count` devices of a kind in each process.

    This changes JAX's global settings, so it belongs at the top of a program, before any computation.

    Args:
        kind: "cpu" or "gpu". With neither, the solver "auto" takes a GPU where JAX has one and the job suits it.
        count: The devices in each process. On a CPU each device is a thread, and so uses one more core.
        cluster: This process's place among several.
    """
    kind = kind.lower() if isinstance(kind, str) else kind
    count = whole(count, "the number of devices")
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
    global _kind
    _kind = kind
    if cluster:
        connect()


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
        return jax.devices(kind)
    except RuntimeError:
        if kind != "gpu":
            raise
        raise InputError(
            "JAX finds no GPU: install the extra for the CUDA that `nvidia-smi` shows, as in `pip install '.[cuda13]'` "
            "or `'.[cuda12]'`, or use --device cpu"
        ) from None
