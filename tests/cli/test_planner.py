"""A planner's commands, in the order of the tutorial."""

import json
import re
import shlex
from pathlib import Path

import openpyxl
import pytest
from typer.testing import CliRunner

from jaxsddp import exact, load_case
from jaxsddp.cli import app
from jaxsddp.errors import JaxsddpError

TUTORIAL = Path(__file__).parents[2] / "docs" / "tutorial.md"
# Later options win, so these shrink the tutorial's own commands.
SMALL = {
    "train": "--stages 4 --openings 3 --iterations 3 --simulations 5 --solver highs",
    "simulate": "--scenarios 5 --solver highs",
    "report": "--scenarios 5 --solver highs",
}


@pytest.fixture
def jaxsddp(tmp_path, monkeypatch):
    """Run a command in an empty folder, and return its output or the error that it must end in."""
    monkeypatch.chdir(tmp_path)

    def run(command, fails=False):
        words = shlex.split(command)
        words += SMALL.get(words[0], "").split()
        if fails:
            with pytest.raises(JaxsddpError) as caught:
                CliRunner().invoke(app, words, catch_exceptions=False)
            return str(caught.value)
        result = CliRunner().invoke(app, words, catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.stdout

    return run


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
def test_the_tutorial_leads_from_one_workbook_to_results_and_a_report(jaxsddp):
    text = TUTORIAL.read_text(encoding="utf-8")
    for command in "".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL)).splitlines():
        jaxsddp(command.removeprefix("jaxsddp "))
    assert "Upper Lake" in Path("report.html").read_text(encoding="utf-8")
    sheets = openpyxl.load_workbook("results.xlsx").sheetnames
    assert all(f"`{name}`" in TUTORIAL.with_name("spreadsheets.md").read_text(encoding="utf-8") for name in sheets)
    assert "over all 4 " in jaxsddp("resume neutral --iterations 4")

    figures = json.loads(jaxsddp("simulate careful --json --storage 0% --demand 2"))
    assert figures["risk_averse"]
    assert figures["deficit_risk"]["years"]["2027"][0] == 1
    assert figures["unserved_energy"]["years"]["2027"] > 0
    assert "holds results already" in jaxsddp("simulate neutral --out results.xlsx", fails=True)
    assert "--storage takes one share" in jaxsddp("simulate neutral --storage 1 --storage Gorge=2", fails=True)


@pytest.mark.slow
def test_infeasible_scenarios_fail_the_command(jaxsddp):
    jaxsddp("init mine")
    table = Path("mine/thermal.csv")
    table.write_text(table.read_text().replace("140,70,0", "140,70,140"))
    jaxsddp("train mine --out run")
    assert "5 of 5 scenarios are infeasible" in jaxsddp("simulate run --demand 0.1", fails=True)


def test_validate_lists_every_fault_and_init_keeps_what_is_there(jaxsddp):
    jaxsddp("init mine")
    table = Path("mine/thermal.csv")
    table.write_text(table.read_text().replace("Gas,Coast", "Gas,Cost").replace("190", "dear"))
    assert "not an empty folder" in jaxsddp("init mine", fails=True)
    listed = jaxsddp("validate mine", fails=True)
    assert "row 4, column region: there is no region 'Cost'; did you mean 'Coast'?" in listed
    assert "row 5, column cost" in listed


def test_the_example_in_physical_units_is_much_the_same_system(jaxsddp):
    jaxsddp("init amounts.xlsx")
    jaxsddp("init rates.xlsx --physical")
    assert "capacity (MW)" in [cell.value for cell in openpyxl.load_workbook("rates.xlsx")["thermal"][2]]
    amounts, rates = (load_case(f"{name}.xlsx") for name in ("amounts", "rates"))
    in_thousands, in_dollars = (exact(case.problem(stages=12, openings=1)) for case in (amounts, rates))
    assert in_dollars == pytest.approx(1000 * in_thousands, rel=0.05)
    assert "give only one" in jaxsddp("init other --physical --from tiny", fails=True)


def test_validate_as_json(jaxsddp):
    jaxsddp("init mine")
    table = Path("mine/thermal.csv")
    table.write_text(table.read_text() + "Source: the plan\n")
    found = json.loads(jaxsddp("validate mine --json"))
    assert (found["valid"], found["faults"], found["case"]["parts"]["thermal"]) == (True, [], 3)
    assert found["notes"] == ["mine/thermal.csv, row 6: skipped as a note ('Source: the plan')"]
    table.write_text(table.read_text().replace("Gas,Coast", "Gas,Cost").replace("190", "dear"))
    result = CliRunner().invoke(app, ["validate", "mine", "--json"])
    refused = json.loads(result.stdout)
    assert (result.exit_code, refused["valid"], len(refused["faults"]), refused["notes"]) == (
        1,
        False,
        2,
        found["notes"],
    )


@pytest.mark.slow
def test_the_converted_brazilian_case_trains_to_the_same_bound(jaxsddp, shared):
    original = shlex.quote(str(shared / "data" / "brazil"))
    jaxsddp(f"init converted --from {original}")
    bounds = [json.loads(jaxsddp(f"train {case} --json"))["bound"] for case in (original, "converted")]
    assert bounds[0] == bounds[1] > 0
