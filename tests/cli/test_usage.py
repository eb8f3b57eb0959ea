"""What every command does before it starts work. This runs on the oldest typer too."""

import json
import re

import pytest
from typer.testing import CliRunner

from jaxsddp.cli import COMMANDS, app


@pytest.mark.parametrize("command", COMMANDS)
def test_a_bare_command_names_the_missing_argument(command):
    result = CliRunner().invoke(app, [command], catch_exceptions=False)
    assert result.exit_code == 2
    assert "Missing argument" in result.output


@pytest.mark.parametrize("command", COMMANDS)
def test_a_command_has_help(command):
    result = CliRunner().invoke(app, [command, "--help"], catch_exceptions=False)
    assert result.exit_code == 0
    assert "Usage:" in result.output


def test_the_help_of_train_lists_every_option_under_a_topic():
    output = CliRunner().invoke(app, ["train", "--help"], catch_exceptions=False).output
    sections = re.findall(r"^(\w[\w ]+):\n((?: .*\n)+)", output, re.MULTILINE)
    flags = {heading: re.findall(r"^  (--[\w-]+)", text, re.MULTILINE) for heading, text in sections}
    assert flags["When to stop"] == ["--time-limit", "--iterations", "--stop"]
    assert flags["Evaluating the policy"][:2] == ["--scenarios", "--on"]
    assert flags["Other options"] == ["--help"]
    assert "--simulations" not in output and "--fresh" not in output


@pytest.mark.parametrize("flags", ["--scenarios 7 --on fresh", "--simulations 7 --fresh"])
def test_the_old_flags_mean_what_the_new_ones_do(flags):
    command = f"train tiny --stages 2 --openings 2 --iterations 1 --solver highs --json {flags}"
    figures = json.loads(CliRunner().invoke(app, command.split(), catch_exceptions=False).stdout)
    assert (figures["scenarios"], figures["fresh"]) == (7, True)


def test_train_points_to_simulate_for_history():
    assert "jaxsddp simulate" in str(CliRunner().invoke(app, ["train", "tiny", "--on", "history"]).exception)
