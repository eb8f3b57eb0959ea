"""The commands of docs/what-if.md, and the report that they end in."""

import re
import shlex

import numpy as np
import pytest
from typer.testing import CliRunner

from jaxsddp.cli import app
from jaxsddp.evaluation.estimate import Estimate
from jaxsddp.report import Study
from jaxsddp.report.what_if import OTHER_SCENARIOS, what_if_section
from tests.formats.cases.test_what_if import DRY, PAGE

FEW = "--scenarios 6 --solver highs"
SMALL = {"train": "--stages 3 --openings 3 --iterations 3 --scenarios 0 --solver highs", "simulate": FEW, "report": FEW}


def jaxsddp(command):
    words = shlex.split(command)
    result = CliRunner().invoke(app, [*words, *SMALL.get(words[0], "").split()], catch_exceptions=False)
    assert result.exit_code == 0, result.output


@pytest.mark.slow
def test_the_report_compares_the_variants_on_the_same_scenarios(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "dry.toml").write_text(DRY)
    for command in re.findall(r"^jaxsddp (.*)", PAGE, re.MULTILINE):
        jaxsddp(command)
    page = (tmp_path / "base" / "report.html").read_text(encoding="utf-8")
    assert "<h2>What if</h2>" in page and "Price of risk aversion" not in page and OTHER_SCENARIOS not in page
    assert "base under dry" in page and "demand is 105%" in page

    base, dry = (Study.open(name, 6, solver="highs") for name in ("base", "dry"))
    surprised = Study.open("base", 6, solver="highs", what_if="dry.toml")
    for name in ("inflow", "demand"):
        np.testing.assert_allclose(surprised.results[name].values, dry.results[name].values)
    np.testing.assert_allclose(dry.results["demand"].values, 1.05 * base.results["demand"].values)
    change = np.array(Estimate.of(dry.results.study_total - base.results.study_total)) / base.results.study_total.mean()
    assert "<td>{:+.1%} ({:+.1%} to {:+.1%})</td>".format(*change) in page

    jaxsddp("train study --what-if dry.toml --seed 1 --out other")
    assert OTHER_SCENARIOS in "".join(what_if_section([base, Study.open("other", 6, solver="highs")]))
