"""Clusters of processes on loopback."""

import json
import os
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager

import numpy as np
import pytest

import jaxsddp
from jaxsddp import Cluster
from jaxsddp.backend import processes
from jaxsddp.backend.launchers import PORTS, parse_cluster
from jaxsddp.errors import InputError
from jaxsddp.runs.checkpoints import resume_run

HOST = "127.0.0.1"
SLURM = {"SLURM_JOB_ID": "7", "SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "2"}
OPEN_MPI = {"OMPI_COMM_WORLD_SIZE": "4", "OMPI_COMM_WORLD_RANK": "2", "OMPI_COMM_WORLD_LOCAL_SIZE": "4"}
MPICH = {"PMI_SIZE": "4", "PMI_RANK": "2", "MPI_LOCALNRANKS": "2"}


def free_port():
    with socket.create_server((HOST, 0)) as probe:
        return probe.getsockname()[1]


@contextmanager
def launched(count, *arguments):
    cluster = f"coordinator={HOST}:{free_port()},processes={count}"
    direct = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    with ExitStack() as stack:
        runs = []
        for rank in range(count):
            command = [sys.executable, *map(str, arguments), "--cluster", f"{cluster},process_id={rank}"]
            run = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, env=direct)
            runs.append(stack.enter_context(run))
            stack.callback(run.kill)
        yield runs


def outputs(runs):
    streams = [run.communicate(timeout=240) for run in runs]
    assert not any(run.returncode for run in runs), streams
    return streams


def shared_work():
    """Passes of two pieces and of three batches, a selection and a simulation. HiGHS leaves little to compile."""
    problem = jaxsddp.load("cascade", stages=3, openings=10)
    method = jaxsddp.Method(forward_paths=9, selection=jaxsddp.LevelOne(every=2))
    run = jaxsddp.train(problem, iterations=2, method=method, solver="highs")
    simulation = jaxsddp.simulate(run, 40, solver="highs")
    arrays = run.bounds, run.policy.cuts[1][0].slope, simulation.total
    return [*(array.tolist() for array in arrays), run.lp_solves, run.pivots, simulation.lp_solves]


def as_one_of_a_cluster():
    jaxsddp.use_devices("cpu", cluster=sys.argv[-1])
    jaxsddp.use_threads(1 + processes.process_id() % 2)
    print(json.dumps([shared_work(), processes.bytes_received()]))


@pytest.mark.slow
def test_every_process_ends_with_the_run_that_one_alone_makes():
    alone = shared_work()
    with launched(3, "-c", f"from {__name__} import as_one_of_a_cluster as main; main()") as runs:
        for out, _ in outputs(runs):
            found, received = json.loads(out)
            assert found == alone
            assert received > 10_000


@pytest.mark.slow
def test_a_run_that_loses_a_process_stops_with_a_message_and_resumes_alone(tmp_path):
    options = "train brazil --stages 3 --openings 16 --forward-paths 70 --reuse-duals --checkpoint-seconds 0"
    with launched(2, "-m", "jaxsddp", *options.split(), "--iterations", 10**6, "--out", tmp_path) as (first, second):
        deadline = time.monotonic() + 200
        while not ((tmp_path / "checkpoint.2").exists() and jaxsddp.open_run(tmp_path).training.iterations):
            assert first.poll() is None and time.monotonic() < deadline
            time.sleep(0.2)
        second.kill()
        _, words = first.communicate(timeout=60)
        assert not second.communicate()[0]
    assert first.returncode == 1
    assert "error: another process of the cluster has stopped" in words and "Traceback" not in words

    saved = jaxsddp.open_run(tmp_path).training
    resumed = resume_run(tmp_path, iterations=saved.iterations + 1)
    alone = jaxsddp.train(saved.policy.problem, iterations=saved.iterations + 1, method=saved.method)
    assert (resumed.bounds.tolist(), resumed.pivots) == (alone.bounds.tolist(), alone.pivots)
    assert resumed.memory["borrowed"]


def test_a_port_in_use_is_named():
    with socket.create_server((HOST, 0)) as other, pytest.raises(InputError, match="cannot listen at port"):
        Cluster(f"{HOST}:{other.getsockname()[1]}", 2, 0).join()


class Replay:
    """Two processes, of which the second sends what the first has sent at first."""

    processes, process_id, first = 2, 0, None

    def gather(self, message):
        self.first = self.first or message
        return [message, self.first]


def test_processes_with_different_data_are_refused(monkeypatch):
    monkeypatch.setattr(processes, "_joined", Replay())
    processes.check_same([np.arange(3.0)], object())
    processes.check_same([np.arange(3.0)], object())
    with pytest.raises(InputError, match="process 1 has another problem"):
        jaxsddp.train(jaxsddp.load("tiny"), iterations=1)
    with pytest.raises(InputError, match="parted ways"):
        processes.agreed(1.0)


@pytest.fixture
def launcher(monkeypatch):
    def set_variables(variables):
        for name in (*SLURM, *OPEN_MPI, *MPICH, "SLURM_STEP_NODELIST"):
            monkeypatch.delenv(name, raising=False)
        for name, value in variables.items():
            monkeypatch.setenv(name, value)

    return set_variables


@pytest.mark.parametrize(
    ("text", "variables", "host"),
    [
        ("slurm", SLURM | {"SLURM_STEP_NODELIST": "node[07-09,12],gpu1"}, "node07"),
        ("slurm", SLURM | {"SLURM_STEP_NODELIST": "a,b[1-2]"}, "a"),
        ("slurm", SLURM | {"SLURM_STEP_NODELIST": "rack[2,4]-n[01-16]"}, "rack2-n01"),
        ("slurm", SLURM | {"SLURM_STEP_NODELIST": "alone"}, HOST),
        ("mpi", OPEN_MPI, HOST),
        ("mpi:coordinator=node1:29500", MPICH, "node1"),
        ("coordinator=node1:29500,processes=4,process_id=2", {}, "node1"),
    ],
)
def test_a_launchers_variables_give_the_place(text, variables, host, launcher):
    launcher(variables)
    cluster = parse_cluster(text)
    port = int(cluster.coordinator.rpartition(":")[2])
    assert cluster == Cluster(f"{host}:{port}", 4, 2) and port in PORTS


@pytest.mark.parametrize(
    ("text", "variables", "cause"),
    [
        ("slurm", SLURM | OPEN_MPI, "`srun` started"),
        ("mpi", SLURM, "`mpirun` started"),
        ("mpi", MPICH, "mpi:coordinator="),
        ("mpi", OPEN_MPI | {"OMPI_COMM_WORLD_RANK": "x"}, "OMPI_COMM_WORLD_RANK must be a whole number"),
        ("pbs", {}, "choose from slurm, mpi"),
    ],
)
def test_missing_variables_are_named(text, variables, cause, launcher):
    launcher(variables)
    with pytest.raises(InputError, match=cause):
        parse_cluster(text)
