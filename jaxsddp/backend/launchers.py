"""A process's place in a cluster, from the variables that `srun` or `mpirun` gives it. Nothing else is asked."""

from __future__ import annotations

import os
import re
import zlib
from collections.abc import Callable

from jaxsddp.backend.processes import Cluster
from jaxsddp.errors import InputError
from jaxsddp.spec import build

PORTS = range(20_000, 30_000)  # below those that Linux hands out by itself
MPI_VARIABLES = (  # the processes, the id of this one, and the processes on this machine
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_LOCAL_SIZE"),  # Open MPI
    ("PMI_SIZE", "PMI_RANK", "MPI_LOCALNRANKS"),  # MPICH and Intel MPI
)


def parse_cluster(text: str) -> Cluster:
    """`slurm` or `mpi`, each with an optional `:coordinator=HOST:PORT`, or else the fields of a `Cluster`."""
    if re.match(r"\s*[\w-]+\s*=", text):
        return build(f"cluster:{text}", {"cluster": Cluster}, "option")
    launchers: dict[str, Callable[..., Cluster]] = {"slurm": _slurm, "mpi": _mpi}
    return build(text, launchers, "cluster")


def _slurm(coordinator: str = "") -> Cluster:
    nodes = os.environ.get("SLURM_STEP_NODELIST")
    if not nodes:
        raise InputError("--cluster slurm needs a process that `srun` started, and SLURM_STEP_NODELIST is not set")
    first = re.sub(r"\[(\w+)[^\]]*\]", r"\1", nodes).partition(",")[0]  # node[07-09,12],gpu1 begins with node07
    host = "127.0.0.1" if first == nodes else first
    coordinator = coordinator or f"{host}:{_port('SLURM_JOB_ID', 'SLURM_STEP_ID')}"
    return Cluster(coordinator, _number("SLURM_STEP_NUM_TASKS"), _number("SLURM_PROCID"))


def _mpi(coordinator: str = "") -> Cluster:
    found = [names for names in MPI_VARIABLES if names[0] in os.environ]
    if not found:
        raise InputError(
            "--cluster mpi needs a process that `mpirun` started, and neither OMPI_COMM_WORLD_SIZE nor PMI_SIZE is set"
        )
    size, rank, local_size = found[0]
    if not coordinator and os.environ.get(local_size) != os.environ[size]:
        raise InputError("MPI does not tell where process 0 runs: name it, as in --cluster mpi:coordinator=node1:29500")
    coordinator = coordinator or f"127.0.0.1:{_port('PMIX_NAMESPACE', 'OMPI_MCA_ess_base_jobid')}"
    return Cluster(coordinator, _number(size), _number(rank))


def _number(name: str) -> int:
    text = os.environ.get(name, "")
    if not text.isdecimal():
        raise InputError(f"the launcher's variable {name} must be a whole number, not {text!r}")
    return int(text)


def _port(*names: str) -> int:
    """A port that follows from the variables that name the job, so that two jobs on a machine seldom meet."""
    job = " ".join(os.environ.get(name, "") for name in names)
    return PORTS[zlib.crc32(os.fsencode(job)) % len(PORTS)]
