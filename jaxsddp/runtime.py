"""The process's surroundings: the cores that it may use, and the settings that suit the command line.

The library itself changes no setting of its host. `prepare_jax` is for programs that want the command line's.
"""

import glob
import math
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

LOOP_OPTIONS = (
    "xla_cpu_small_while_loop_byte_threshold=1000000000000",  # before JAX 0.12 only tiny loops compile natively
    "xla_cpu_disable_loop_unrolling",  # it lengthens compiling, and gains nothing
)
DAMAGED_ENTRY = "Error reading persistent compilation cache entry for '([^']+)'"  # JAX's warning names the program


def prepare_jax() -> None:
    """Set what JAX reads from the environment as it loads, and let the compile cache repair itself.

    The user's own settings win.
    """
    if "xla_backend_extra_options" not in (flags := os.environ.get("XLA_FLAGS", "")):
        os.environ["XLA_FLAGS"] = f"{flags} --xla_backend_extra_options={','.join(LOOP_OPTIONS)}".strip()
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ and (folder := cache_folder()):
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    _repair_cache_on_warning()


def _repair_cache_on_warning() -> None:
    """JAX warns of a damaged entry in every run, and never replaces it. Once it is deleted, JAX writes it anew."""
    show = warnings.showwarning

    def repair_or_show(message: Warning | str, *place: Any, **more: Any) -> None:
        damaged = re.match(DAMAGED_ENTRY, str(message))
        if not (damaged and _delete_entries(damaged[1])):
            show(message, *place, **more)

    warnings.showwarning = repair_or_show
    warnings.filterwarnings("always", DAMAGED_ENTRY)


def _delete_entries(program: str) -> bool:
    """Delete the cache's entries for programs of this name, and return whether there were any."""
    import jax

    try:
        entries = list(Path(jax.config.values["jax_compilation_cache_dir"]).glob(f"{glob.escape(program)}-*-cache"))
        for entry in entries:
            entry.unlink(missing_ok=True)
    except OSError:
        return False
    return bool(entries)


def cache_folder() -> Path | None:
    """The user's own folder for compiled programs and converted decks, unless it cannot be written."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxsddp"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None


def memory_bytes() -> int:
    """The machine's memory, or zero where the system does not tell."""
    try:
        return max(0, os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    except (AttributeError, ValueError, OSError):
        return 0


def available_cores(root: Path = Path("/")) -> int:
    """The number of cores that this process may keep busy.

    That is the cores it may run on, or fewer if a container or a service limits its CPU time.

    Args:
        root: The folder that holds `proc` and `sys`.

    Returns:
        At least one. A quota of part of a core is rounded up.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([cores, *map(math.ceil, _cpu_quotas(root))])


def _cpu_quotas(root: Path) -> Iterator[float]:
    """The quotas, in cores, of the process's control groups and of those above them, in cgroup v1 and v2."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except (OSError, ValueError):
        return
    for line in lines:
        controllers, _, name = line.partition(":")[2].partition(":")
        if not controllers:
            mounts, files = [""], ["cpu.max"]
        elif "cpu" in controllers.split(","):
            mounts, files = [controllers, "cpu"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        else:
            continue
        # A container often sees its own group at the top of the mount, whatever the group's name.
        group = Path(name.lstrip("/"))
        for folder in (root / "sys/fs/cgroup" / mount / each for mount in mounts for each in (group, *group.parents)):
            with suppress(OSError, ValueError):  # v2 writes no quota as "max", and v1 as -1
                quota, period = map(int, " ".join((folder / file).read_text() for file in files).split())
                if quota > 0 and period > 0:
                    yield quota / period
