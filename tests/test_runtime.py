"""The cores that a process may use, and its cache of compiled programs."""

import os

import pytest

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
