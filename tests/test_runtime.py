"""The cores that a process may use, and its cache of compiled programs."""

import os
import subprocess
import sys

import highspy
import numpy as np
import pytest

from batchlp import LP
from batchlp.highs_model import build_model
from jaxsddp.runtime import available_cores

V1 = "3:cpuset:/\n2:cpu,cpuacct:/docker/abc\n0::/\n"


def v1_quota(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": quota, f"{folder}/cpu.cfs_period_us": "100000"}


@pytest.mark.parametrize(
    ("groups", "files", "cores"),
    [
        (None, {}, 64),
        ("0::/\n", {"cpu.max": "max 100000"}, 64),
        ("0::/\n", {"cpu.max": "250000 100000"}, 3),
        ("0::/\n", {"cpu.max": "1000 100000"}, 1),
        ("0::/\n", {"cpu.max": "99000000 100000"}, 64),
        ("0::/\n", {"cpu.max": ""}, 64),
        ("0::/pods/one\n", {"pods/cpu.max": "400000 100000", "pods/one/cpu.max": "800000 100000"}, 4),
        (V1, v1_quota("cpu,cpuacct/docker/abc", "200000"), 2),
        (V1, v1_quota("cpu", "500000"), 5),
        (V1, v1_quota("cpu,cpuacct", "-1"), 64),
    ],
)
def test_a_quota_limits_the_cores(tmp_path, monkeypatch, groups, files, cores):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    texts = {f"sys/fs/cgroup/{name}": text + "\n" for name, text in files.items()}
    for name, text in (texts | ({"proc/self/cgroup": groups} if groups else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert available_cores(tmp_path) == cores


def test_our_highs_model_has_one_thread_and_gets_along_with_the_hosts_own():
    ours = build_model(LP(np.ones(1), np.ones((1, 1)), np.ones(1), np.ones(1), np.zeros(1), np.ones(1)))
    theirs = highspy.Highs()
    theirs.silent()
    theirs.passModel(ours.getLp())
    theirs.setOptionValue("threads", 3)
    assert ours.getOptions().threads == 1
    assert [model.run() for model in (ours, theirs, ours, theirs, ours)] == [highspy.HighsStatus.kOk] * 5


@pytest.mark.slow
def test_a_damaged_cache_entry_is_replaced_without_a_word(tmp_path):
    program = """
import pathlib, sys, zlib
import jaxsddp
jaxsddp.prepare_jax()
import jax

def compile_and_find():
    jax.clear_caches()
    assert jax.jit(lambda x: 2 * x)(3) == 6
    (entry,) = pathlib.Path(sys.argv[1]).glob("jit__lambda*-cache")
    return entry

entry = compile_and_find()
for damaged in entry.read_bytes()[:100], b"", zlib.compress(b"not a program"):
    entry.write_bytes(damaged)
    assert len(compile_and_find().read_bytes()) > 100
"""
    cache = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    done = subprocess.run([sys.executable, "-c", program, tmp_path], env=os.environ | cache, capture_output=True)
    assert done.returncode == 0, done.stderr
    assert b"cache" not in done.stderr
