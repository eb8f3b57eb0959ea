"""The machine that a timing was made on."""

from __future__ import annotations

import platform
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax

from jaxsddp.backend.devices import devices_in_use
from jaxsddp.runtime import available_cores


def hardware() -> dict[str, Any]:
    devices = devices_in_use()
    memory = (devices[0].memory_stats() or {}).get("bytes_limit")
    return {
        "processor": _processor(),
        "cores": available_cores(),
        "device": devices[0].device_kind,
        "devices": len(devices),
        "device_gigabytes": memory and round(memory / 2**30, 1),  # what JAX may use; a CPU does not tell
        "runtime": " ".join(devices[0].client.platform_version.split()),
        "system": f"{platform.system()} {platform.machine()}",
        "python": platform.python_version(),
        "jax": jax.__version__,
        "highs": version("highspy"),
    }


def describe(hardware: dict[str, Any]) -> str:
    layout = "{devices} x {device} on {processor}, cores: {cores}; Python {python}, JAX {jax}, HiGHS {highs}"
    return layout.format(**hardware)


def _processor() -> str:
    listing = Path("/proc/cpuinfo")
    lines = listing.read_text().splitlines() if listing.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor() or platform.machine())
