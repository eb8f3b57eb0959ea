"""The commands on another planner's case, and a long study that ends a short one."""

import json

import pytest
from typer.testing import CliRunner

from jaxsddp.cli import app
from jaxsddp.errors import InputError
from tests.formats.novomodelo import valley

AVERSE, NEUTRAL = 63942766.80, 52386826.99  # Novomodelo's own bounds
TRAIN = "--iterations 30 --solver highs --simulations 4 --json"


def jaxsddp(command):
    result = CliRunner().invoke(app, command.split(), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout) if "--json" in command else result.stdout


@pytest.fixture(autouse=True)
def case(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    valley.variant(tmp_path / "valley", valley.risk_averse)


def test_the_risk_measure_of_the_case_is_the_default_and_survives_a_conversion():
    jaxsddp("init ours --from valley")
    values = [jaxsddp(f"exact {words} --json")["value"] for words in ("valley", "ours", "ours --risk expectation")]
    assert values == pytest.approx([AVERSE, AVERSE, NEUTRAL])


@pytest.mark.slow
def test_a_long_study_gives_prices_and_ends_a_short_one():
    assert jaxsddp(f"train valley --out long {TRAIN}")["bound"] == pytest.approx(AVERSE)
    assert jaxsddp("simulate long --scenarios 4 --solver highs --json")["water_value"]["unit"] == "$/hm3"
    short = "exact valley --stages 1 --end-cuts long --json"
    assert jaxsddp(short)["value"] == pytest.approx(AVERSE)
    assert jaxsddp(f"{short} --end-stage 4")["value"] < AVERSE / 2
    with pytest.raises(InputError, match="long: the run, from 2030-03 to 2030-06, has no stage for 2030-07"):
        jaxsddp("exact valley --end-cuts long")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("exact valley --end-stage 2", "--end-cuts, which is not given"),
        ("train tiny --cyclic --end-cuts long", "a cyclic study has no end"),
        ("exact valley --end-cuts valley", "is not a saved run"),
        ("exact x.sof.json --fitted out", "is a problem file"),
        ("init ours --fitted out", "name it with --from"),
    ],
)
def test_options_that_do_not_apply(command, message):
    with pytest.raises(InputError, match=message):
        jaxsddp(command)
