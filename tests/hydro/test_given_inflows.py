"""A policy on the planner's own inflow scenarios."""

import numpy as np
import pandas
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

from jaxsddp import InputError, save_run, simulate_case, train
from jaxsddp.cli import app
from jaxsddp.formats.cases.given_inflows import read_given_inflows
from jaxsddp.hydro import Units
from tests.hydro.cases import certain

CASE = certain(4.0, 2, study={"units": Units(physical=True)})
TABLE = "scenario,stage,river\n7,1,1\n7,2,0\n3,2,20\n3,1,30\n"


def test_the_policy_meets_the_given_inflows(tmp_path):
    """Gas at 5 makes up for what the river lacks of 10 MW."""
    training = train(CASE.problem(), iterations=3, solver="highs")
    save_run(training, tmp_path / "run", source=CASE)
    (tmp_path / "mine.csv").write_text(TABLE)
    line = f"simulate {tmp_path}/run --inflows {tmp_path}/mine.csv --solver highs --out {tmp_path}/out"
    assert "2 scenarios on given inflows" in CliRunner().invoke(app, line.split(), catch_exceptions=False).output
    totals = pandas.read_csv(tmp_path / "out/totals.csv")
    assert totals["scenario"].tolist() == [7, 3]
    assert_allclose(totals["total ($)"], [5 * (9 * 744 + 10 * 672), 0], atol=1e-6)
    for inflows, message in (
        (np.ones((2, 1, 1)), "cover 1 stages, and the simulation needs 2"),
        ([[1.0]], "by scenario"),
    ):
        with pytest.raises(InputError, match=message):
            simulate_case(CASE, training, inflows=inflows, solver="highs")


def test_a_stated_unit_is_converted(tmp_path):
    (path := tmp_path / "mine.csv").write_text(TABLE.replace("river", "river (l/s)").replace(",", ";"))
    assert_allclose(read_given_inflows(path, CASE)[3], [[0.03], [0.02]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TABLE.replace("7,2,0\n", ""), "scenario 7 has no row for stage 2"),
        (TABLE.replace("7,2", "7,1"), "repeats row 2"),
        (TABLE.replace("7,2", "7,0"), "the stages count from 1"),
        (TABLE.replace("river", "creek"), "'creek' is not in sites"),
        (TABLE.replace("7,2,0", "7,2,"), "row 3"),
    ],
)
def test_faults_name_the_place(text, message, tmp_path):
    (path := tmp_path / "mine.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_given_inflows(path, CASE)
