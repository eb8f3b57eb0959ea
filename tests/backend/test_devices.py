"""JAX fixes its devices once, so each layout is a run of the command line."""

import json
import subprocess
import sys

import jax
import pytest

import jaxsddp
from jaxsddp import Cluster, use_devices
from jaxsddp.errors import InputError


@pytest.mark.slow
def test_two_devices_that_split_each_batch_reach_the_whole_tree_value():
    command = "train tiny --stages 3 --openings 3 --iterations 20 --forward-paths 3 --simulations 0 --json"
    layout = "--device cpu --devices 2 --solver simplex:lanes=4"
    done = subprocess.run([sys.executable, "-m", "jaxsddp", *command.split(), *layout.split()], capture_output=True)
    assert not done.returncode, done.stderr
    value = jaxsddp.exact(jaxsddp.load("tiny", stages=3, openings=3))
    assert json.loads(done.stdout)["bound"] == pytest.approx(value, rel=1e-9)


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
