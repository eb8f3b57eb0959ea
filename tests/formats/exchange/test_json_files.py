"""Limits, and fuzzing: damaged input is either solved or refused in one line."""

import gzip
import json
import os
import random

import pytest

from jaxsddp.errors import InputError, JaxsddpError
from jaxsddp.evaluation.whole_tree import exact
from jaxsddp.formats.exchange import json_files, problem_files
from jaxsddp.formats.exchange.stochoptformat_writer import write_stochoptformat
from jaxsddp.formats.load import load
from tests.formats.problem_files import damaged, msp_warehouse, save, save_msp, warehouse
from tests.problems import cyclic, random_problem

ROUNDS = int(os.environ.get("JAXSDDP_FUZZ", "400"))


def survives(path):
    try:
        problem = load(path)
        if not problem.cycle:
            exact(problem)
    except JaxsddpError as error:
        assert "\n" not in str(error)
        return False
    return True


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("problem", [None, cyclic()[0], random_problem("lattice")], ids=["small", "cyclic", "lattice"])
def test_damaged_stochoptformat(tmp_path, problem):
    document, rng = warehouse(), random.Random(0)
    if problem:
        write_stochoptformat(problem, tmp_path / "sound.sof.json")
        document = json.loads((tmp_path / "sound.sof.json").read_text())
    rounds = ROUNDS // 4 if problem else ROUNDS
    assert {survives(save(tmp_path, "a.sof.json", damaged(document, rng))) for _ in range(rounds)} == {True, False}


@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:.*count as zero")
def test_damaged_mspformat(tmp_path):
    (problem, lattice), rng = msp_warehouse(), random.Random(0)
    pairs = [(damaged(problem, rng), lattice) if n % 2 else (problem, damaged(lattice, rng)) for n in range(ROUNDS)]
    assert {survives(save_msp(tmp_path, *pair)) for pair in pairs} == {True, False}


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_damaged_bytes(tmp_path, pack):
    sound, rng, path = pack(json.dumps(warehouse()).encode()), random.Random(0), tmp_path / "a.sof.json"
    outcomes = set()
    for _ in range(ROUNDS):
        cut = rng.randrange(len(sound))
        path.write_bytes(sound[:cut] + rng.randbytes(rng.randrange(3)) + sound[cut + rng.choice([1, 9, 9999]) :])
        outcomes.add(survives(path))
    assert False in outcomes


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_encodings(tmp_path, encoding):
    text = json.dumps(warehouse() | {"name": 'é\\"' + "[" * 99}, ensure_ascii=False, indent=1).replace("\n", "\r\n")
    (tmp_path / "A.SOF.JSON").write_bytes(text.encode(encoding))
    assert exact(load(tmp_path / "A.SOF.JSON")) == pytest.approx(16)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "is empty"),
        (b"[" * 100_000, "nest deeper than the limit"),
        (b" " * 200_001, "larger than the limit"),
        (gzip.compress(b" " * 200_001), "unpacks to more than the limit"),
        (b'{"a": 1, "a": 2}', "'a' appears twice"),
        (b'{\n"a": 1,}', "line 2"),
        ('{"é": 1}'.encode("cp1252"), "save the file as UTF-8"),
    ],
    ids=range(7),
)
def test_limits_and_plain_faults(tmp_path, monkeypatch, data, message):
    monkeypatch.setattr(json_files, "MAX_BYTES", 200_000)
    (tmp_path / "a.sof.json").write_bytes(data)
    with pytest.raises(InputError, match=message):
        load(tmp_path / "a.sof.json")


def test_a_short_file_cannot_ask_for_huge_arrays(tmp_path, monkeypatch):
    monkeypatch.setattr(problem_files, "MAX_NUMBERS", 10)
    with pytest.raises(InputError, match="limit of 10 numbers"):
        load(save(tmp_path, "a.sof.json", warehouse()))
