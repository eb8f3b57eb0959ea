import pytest
import typer
from typer.testing import CliRunner

from jaxsddp.cli.report import report
from jaxsddp.runs.run import save_run
from tests.report.runs import case, study


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    app = typer.Typer()
    app.command()(report)
    return lambda *options: CliRunner().invoke(app, [*options, "--scenarios", "100", "--solver", "highs"])


@pytest.mark.slow
def test_a_saved_run_gets_a_page_that_is_replaced_only_when_asked(run, tmp_path):
    save_run(study().training, "first", source=case())
    page = tmp_path / "first" / "report.html"
    page.write_text("mine")
    assert "--force" in str(run("first").exception)
    assert page.read_text() == "mine"
    result = run("first", "--on", "fresh", "--force")
    assert result.exit_code == 0, result.exception
    text = page.read_text(encoding="utf-8")
    assert "100 scenarios on fresh draws" in text
    assert "Water values" in text
    assert "Gap" not in text


def test_what_is_no_run_or_too_many_is_refused(run, tmp_path):
    assert "no such folder" in str(run("nowhere").exception)
    assert "from 1 to 8 runs" in str(run(*"abcdefghi").exception)
    assert not list(tmp_path.iterdir())
