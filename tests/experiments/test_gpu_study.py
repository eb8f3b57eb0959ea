import json

import pytest
import typer

from experiments import gpu_study
from experiments.gpu_study import Part
from jaxsddp.cli import app


def test_the_study_ends_within_eight_minutes_and_its_options_exist():
    planned = gpu_study.parts("brazil", "gpu")
    assert sum(part.most_seconds for part in planned) <= 8 * 60 - 15
    commands = typer.main.get_command(app).commands
    for name, *words in (part.arguments for part in planned):
        assert commands[name].make_context(name, words).params["device"] in ("gpu", "cpu")


@pytest.mark.slow
def test_a_part_that_hangs_costs_only_itself(tmp_path):
    small = ["tiny", "--stages", "3", "--openings", "3", "--iterations", "3", "--solver", "highs"]
    planned = [
        Part("Accuracy", "GPU", ["check", *small], 0.01),
        Part("Time of an LP", "One core", ["bench", *small, "--seconds", "0.01"], 300),
        Part("Plants", "All cores", ["train", *small, "--scenarios", "0"], 300),
    ]
    gpu_study.study(planned, "cpu", tmp_path, overwrite=False)
    saved = json.loads((tmp_path / "gpu-study.json").read_text())
    assert saved["complete"] and [bool(part["figures"]) for part in saved["parts"]] == [False, True, True]
    page = (tmp_path / "gpu-study.html").read_text(encoding="utf-8")
    assert all(words in page for words in ("stopped after 0.01 s", "us an LP", "LPs a second", "rehearsal"))
