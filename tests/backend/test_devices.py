"""JAX fixes its devices once, so each layout is a run of the command line."""

import json
import os
import socket
import subprocess
import sys

import jax
import pytest

import jaxsddp
from jaxsddp import Cluster, use_devices
from jaxsddp.errors import InputError

TREE = {"stages": 3, "openings": 3}


def launch(*options):
    command = [sys.executable, "-m", "jaxsddp", "train", "tiny", "--device", "cpu", "--simulations", "0", "--json"]
    command += [f"--{name}={value}" for name, value in TREE.items()]
    direct = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    return subprocess.Popen([*command, *options], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, env=direct)


def outputs(*runs):
    try:
        streams = [run.communicate(timeout=240) for run in runs]
    finally:
        for run in runs:
            run.kill()
    assert not any(run.returncode for run in runs), streams
    return streams


@pytest.fixture(scope="module")
def value():
    return jaxsddp.exact(jaxsddp.load("tiny", **TREE))


@pytest.mark.slow
def test_two_cpu_devices_reach_the_whole_tree_value(value):
    ((out, _),) = outputs(launch("--devices", "2", "--iterations", "20", "--forward-paths", "3"))
    assert json.loads(out)["bound"] == pytest.approx(value, rel=1e-9)


@pytest.mark.slow
def test_two_processes_reach_it_too_and_only_the_first_speaks(value, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        cluster = f"coordinator=127.0.0.1:{probe.getsockname()[1]},processes=2"
    options = "--iterations", "30", "--time-limit", "500", "--out", str(tmp_path / "run")
    first, second = outputs(*(launch("--cluster", f"{cluster},process_id={rank}", *options) for rank in range(2)))
    assert json.loads(first[0])["bound"] == pytest.approx(value, rel=1e-9)
    assert not second[0] and "iteration" not in second[1]
    assert jaxsddp.open_run(tmp_path / "run").training.iterations == 30


@pytest.mark.skipif(jax.default_backend() == "gpu", reason="this machine has a GPU")
def test_no_gpu_says_what_to_do():
    with pytest.raises(InputError, match=r"no GPU.*\[cuda13\]"):
        use_devices("gpu")


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: use_devices("tpu"), "choose cpu or gpu"),
        (lambda: use_devices(count=0), "between 1 and"),
        (lambda: jax.devices() and use_devices(count=200), "before JAX computes"),
        (lambda: Cluster("127.0.0.1", 2, 0), "HOST:PORT"),
        (lambda: Cluster("127.0.0.1:1", 2, 2), "process ids"),
    ],
)
def test_a_bad_layout_is_refused(attempt, cause):
    with pytest.raises(InputError, match=cause):
        attempt()
