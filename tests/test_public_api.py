"""What a user's editor, type checker and interpreter see of the package."""

import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

import jaxsddp

ROOT = Path(__file__).resolve().parents[1]
SUBPACKAGES = ["bench", "formats", "hydro", "inflows", "interop", "report", "runs"]
PACKAGES = ["jaxsddp", *(f"jaxsddp.{name}" for name in SUBPACKAGES), "batchlp"]
NAMES = [f"{package}.{name}" for package in PACKAGES for name in import_module(package).__all__]


def python(*arguments):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, cwd=ROOT)


@pytest.mark.slow
def test_mypy_sees_every_public_signature_and_so_catches_mistakes(tmp_path):
    lines = ["import batchlp, jaxsddp", *(f"reveal_type({name})" for name in NAMES)]
    mistakes = ['jaxsddp.train("tiny")', 'jaxsddp.load("tiny", stage=3)', "jaxsddp.trian"]
    program = tmp_path / "program.py"
    program.write_text("\n".join(lines + mistakes))
    output = python("-m", "mypy", "--follow-imports=silent", str(program)).stdout

    revealed = dict(zip(NAMES, re.findall(r'Revealed type is "(.*)"', output), strict=True))
    assert [name for name, seen in revealed.items() if not seen.startswith(("def ", "Overload("))] == []
    refused = re.findall(r"program.py:(\d+): error", output)
    assert [int(number) - len(lines) for number in refused] == [1, 2, 3], output


def test_help_and_version_import_no_jax():
    for flag, printed in [("--help", "Usage: jaxsddp"), ("--version", f"jaxsddp {jaxsddp.__version__}\n")]:
        done = python("-X", "importtime", "-m", "jaxsddp", flag)
        imported = set(re.findall(r"\| +([\w.]+)$", done.stderr, re.MULTILINE))
        assert done.stdout.startswith(printed)
        assert "typer" in imported and not imported & {"jax", "numpy"}


def test_importing_the_package_adds_no_import_hook():
    program = "import sys; before = list(sys.meta_path); import jaxsddp.cli.runtime; assert sys.meta_path == before"
    assert python("-c", program).returncode == 0


def test_a_problem_shows_its_sizes_on_one_line():
    shown = repr(jaxsddp.load("tiny", stages=5, openings=3))
    assert shown == "<Problem 'tiny': minimise, 5 stages, 4 states, 1 to 3 openings, 3 rows, 13 columns>"
