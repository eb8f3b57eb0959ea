"""The benchmarks against Novomodelo. JAXSDDP_PEER_PYTHON names a Python that has it; by default, this one."""

import os
import re
import runpy
import subprocess
import sys
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import jaxsddp
from experiments.peers.peer_case import HOURS, write_peer_case
from experiments.peers.records import Record, print_comparison
from experiments.peers.systems import plants, with_additive_noise
from jaxsddp.backend.executor import Backend
from jaxsddp.hydro import Battery
from jaxsddp.runtime import available_cores

EXPERIMENTS = Path(__file__).resolve().parents[2] / "experiments"
PEER = os.environ.get("JAXSDDP_PEER_PYTHON", sys.executable)
SMALL = ["four-regions", "brazil", "--stages", "3", "--openings", "2", "--solver", "highs"]

linux = pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="cores can be chosen only on Linux")


def regions(stages=3, openings=2):
    return with_additive_noise(jaxsddp.load_case("brazil"), stages, openings)


def compare(*words):
    command = [sys.executable, EXPERIMENTS / "peers" / "compare.py", *words]
    return subprocess.run(command, capture_output=True, encoding="utf-8", env=os.environ | {"PYTHONUTF8": "1"})


def bounds(done):
    assert done.returncode == 0, done.stderr
    rows = (re.split(r"\s{2,}", line.strip()) for line in done.stdout.splitlines())
    return {row[0].split()[0].rstrip(","): float(row[3].replace(",", "")) for row in rows if row[-1].isdigit()}


def record(seconds, bounds):
    return Record("some", seconds, bounds, paths=len(bounds), lps=1, pivots=1, fallbacks=0)


@pytest.fixture(scope="module")
def peer():
    if subprocess.run([PEER, "-c", "import novomodelo"], capture_output=True).returncode:
        pytest.skip("no Novomodelo: set JAXSDDP_PEER_PYTHON")
    return ["--peer-python", PEER]


@pytest.mark.parametrize("copies", [1, 2])
def test_the_plants_have_their_counts_and_no_negative_inflow(copies):
    case = plants(24, 20, copies=copies)
    system, model = case.system, case.inflows
    counts = len(system.hydro), len(system.reservoirs), len(system.thermal), len(model.states)
    assert counts == tuple(copies * count for count in (136, 38, 202, 136))
    driest = model.state(0)
    for step in model.follow(0, case.noise, driest):
        driest = step.advance(driest).min(axis=0)
        assert driest.min() > 0


@pytest.mark.slow
def test_additive_noise_keeps_the_first_inflows_and_the_means():
    given, case = jaxsddp.load_case("brazil"), regions(2, 4000)
    start = case.inflows.state(0)
    first, second = case.inflows.follow(0, case.noise, start)
    assert first.advance(start)[0] == approx(given.first_inflows)
    expected = given.inflows.simulate(2, 4000, start=1, recent=[given.first_inflows])[:, 0].mean(axis=0)
    assert second.advance(np.array(given.first_inflows)).mean(axis=0) == approx(expected, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("make", [regions, lambda: plants(2, 2, blocks=True)], ids=["regions", "plants"])
def test_the_written_case_is_the_same_problem(make, tmp_path):
    write_peer_case(case := make(), tmp_path)
    assert jaxsddp.exact(jaxsddp.load(tmp_path)) / HOURS == approx(jaxsddp.exact(case.problem()), rel=1e-9)


@pytest.mark.slow
def test_what_cannot_be_written_is_named(tmp_path):
    case = regions()
    lossy = tuple(replace(link, loss=0.1) for link in case.system.links)
    system = replace(case.system, links=lossy, batteries=(Battery("cell", case.system.regions[0].name, 1, 1),))
    with pytest.raises(jaxsddp.InputError, match="a tree that is not listed, batteries, loss of links"):
        write_peer_case(replace(case, system=system, noise=()), tmp_path)
    assert not any(tmp_path.iterdir())


def test_a_saved_result_serves_only_its_own_settings(tmp_path):
    path, run = tmp_path / "peer.json", record([1.0], [2.0])
    run.save(path, {"seconds": 600, "cores": 2})
    assert Record.load(path, {"seconds": 600, "cores": 2}) == run
    with pytest.raises(jaxsddp.InputError, match="from a run with cores 2;"):
        Record.load(path, {"seconds": 600, "cores": 1})
    path.write_text("[]")
    with pytest.raises(jaxsddp.InputError, match="is not a peer's result"):
        Record.load(path, {})


@pytest.mark.parametrize(
    ("last", "same_work", "said"),
    [
        (95.0, True, "is 15.0 times as fast"),
        (95.0, False, "jaxsddp reaches .* 90.0+ it takes 4.0 s and the peer 60.0 s: 15.0 times"),
        (70.0, False, "does not reach .* 70.0+ it takes 4.0 s and the peer 40.0 s: 10.0 times"),
    ],
)
def test_the_ratio(last, same_work, said, capsys):
    print_comparison(record([2.0, 4.0], [50.0, last]), record([20.0, 40.0, 60.0], [60.0, 80.0, 90.0]), 1, same_work)
    assert re.search(said, capsys.readouterr().out)


@pytest.mark.slow
@linux
def test_our_side_alone_needs_no_peer():
    done = compare(*SMALL, "--iterations", "30", "--only", "jaxsddp")
    assert bounds(done) == approx({"jaxsddp": jaxsddp.exact(regions().problem())}, rel=1e-6)


@linux
def test_a_missing_peer_is_named_before_any_training(tmp_path):
    done = compare(*SMALL, "--iterations", "1", "--peer-python", tmp_path / "python")
    assert done.returncode and "--peer-python" in done.stderr and "Traceback" not in done.stderr


@pytest.mark.slow
@linux
def test_the_peer_finds_the_optimum_and_its_result_is_used_again(peer, tmp_path):
    words = [*SMALL, "--seconds", "2", "--only", "peer", "--peer-result", tmp_path / "peer.json"]
    found = bounds(compare(*words, *peer))
    assert found == approx({"Novomodelo": jaxsddp.exact(regions().problem())}, rel=1e-6)
    assert bounds(compare(*words, "--peer-python", tmp_path / "none")) == found


@pytest.mark.slow
@linux
def test_both_find_the_optimum_of_a_deck(peer, tmp_path):
    write_peer_case(case := plants(2, 2), tmp_path)
    optimum = HOURS * jaxsddp.exact(case.problem())
    found = bounds(compare("deck", tmp_path, "--iterations", "100", "--solver", "highs", *peer))
    assert found == approx({"jaxsddp": optimum, "Novomodelo": optimum}, rel=1e-6)


@pytest.mark.slow
def test_on_a_small_tree_every_variant_nears_the_optimum_from_below(monkeypatch):
    """The tree has openings enough to reuse duals, and the runs are long enough for a wide pass."""
    monkeypatch.syspath_prepend(EXPERIMENTS)
    variants = runpy.run_path(str(EXPERIMENTS / "variants.py"))["VARIANTS"]
    problem = jaxsddp.load("tiny", stages=4, openings=16)
    runs = [jaxsddp.train(problem, stop=jaxsddp.PathLimit(128), method=method) for method in variants.values()]
    assert [bool(run.memory["borrowed"]) for run in runs] == [False, True, True, True, False]
    optimum = jaxsddp.exact(problem)
    assert all((1 - 1e-3) * optimum <= run.bound <= (1 + 1e-9) * optimum for run in runs)


@linux
@pytest.mark.slow
def test_cores_change_no_bound(monkeypatch, capsys):
    if available_cores() < 2:
        pytest.skip("one core")
    monkeypatch.syspath_prepend(EXPERIMENTS)
    tree = ["brazil", "--stages", "8", "--openings", "16"]
    monkeypatch.setattr("sys.argv", ["cores", *tree, "--paths", "200", "--rounds", "1"])
    solved_on = set()
    solve_step = Backend.solve_step

    def noting_the_thread(*arguments, **options):
        solved_on.add(threading.current_thread().name)
        return solve_step(*arguments, **options)

    monkeypatch.setattr(Backend, "solve_step", noting_the_thread)
    try:
        runpy.run_path(str(EXPERIMENTS / "cores.py"), run_name="__main__")
    finally:
        jaxsddp.use_threads()
    *_, row, last = capsys.readouterr().out.splitlines()
    assert row.split()[-1] == row.split()[-2] and last.startswith("Median speed-up")
    assert len(solved_on - {threading.current_thread().name}) >= 2
