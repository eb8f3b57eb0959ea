"""Novomodelo loads our policies, and we load its."""

import csv
import warnings
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import jaxsddp
from jaxsddp import InputError, exact, load_case, simulate_case
from jaxsddp.cli import app
from jaxsddp.formats.novomodelo.handoff import with_novomodelo_cuts, write_novomodelo_policy
from tests.formats.novomodelo import valley as v
from tests.formats.novomodelo.outliers import a_boundary, a_fit_with_an_annual_term, put, together, travelling

novomodelo = pytest.importorskip("novomodelo", reason="needs novomodelo-python, from the newave extra")
from experiments.peers.same_figures import side_by_side  # noqa: E402


def two_leads_and_a_young_lake(files):
    """That program orders its states by age, and keeps the commitments of all plants in one ring."""
    v.decided_ahead(files)
    files[v.THERMALS]["thermals"][0] |= {
        "anticipated_config": {"lead_stages": 1},
        "operational_start_date": "2020-01-01",
    }
    files[v.BOUNDARY]["thermals"].append({"thermal_id": 0, "commitments": [v.window(0) | {"value_mw": 30.0}]})
    v.plant(files, 0)["operational_start_date"] = "2020-01-01"


def truncated_in_the_second_month(files):
    """That program remembers the lake's inflow as negative, and we as zero."""
    put("config.json", "modeling", "inflow_non_negativity", method="truncation")(files)
    for row in files["scenarios/noise_openings.parquet"]:
        row["value"] -= 6.0 * (row["stage_id"] == 1 and row["entity_index"] == 0)


def hand_over(folder, policy, *edits):
    case = load_case(v.variant(folder, *edits))
    training = jaxsddp.train(case.problem(), iterations=15, solver="highs")
    write_novomodelo_policy(training, case, folder, policy)
    return case, training


def their_bound(folder, out):
    return novomodelo.Study(folder, output_dir=out, threads=1).train().final_lower_bound


@pytest.mark.parametrize(
    "edit",
    [
        together(two_leads_and_a_young_lake, v.given_planes),
        together(v.limits_on_water, v.rules, v.evaporation),
        together(v.grid_and_trade, v.given_planes, v.an_outage),
    ],
    ids=["commitments", "penalties", "trade"],
)
@pytest.mark.slow
def test_it_simulates_our_policy_to_our_figures(edit, tmp_path):
    case, training = hand_over(tmp_path / "case", tmp_path / "out/policy", edit, v.one_opening)
    results = simulate_case(case, training, 1, solver="highs")
    assert results.total[0] == pytest.approx(exact(case.problem()), rel=1e-8)
    for name, (ours, theirs) in side_by_side(results, tmp_path / "case", tmp_path / "out").items():
        assert_allclose(ours, theirs, rtol=1e-6, atol=1e-4, err_msg=name)


@pytest.mark.parametrize("edits", [(), (truncated_in_the_second_month, v.one_opening)], ids=["plain", "truncation"])
def test_it_takes_our_policy_as_a_boundary(edits, tmp_path):
    _, training = hand_over(tmp_path / "case", tmp_path / "long", *edits)
    short = v.variant(tmp_path / "short", *edits, partial(a_boundary, strict=True))
    assert their_bound(short, tmp_path / "out") == pytest.approx(training.bound, rel=1e-8)
    assert exact(load_case(short).problem()) == pytest.approx(training.bound, rel=1e-8)


def without_lags(files):
    del files["scenarios/inflow_ar_coefficients.parquet"]
    for plant in files[v.BOUNDARY]["hydros"]:
        plant["recent_inflows"] = [v.window(t) | {"value_m3s": 30.0 - t} for t in range(-12, 0)]


@pytest.mark.parametrize(
    ("long", "short", "warning"),
    [
        ((), (), None),
        ((a_fit_with_an_annual_term,), (without_lags,), None),
        ((v.decided_ahead,), (), "commitments"),
        ((), (travelling,), None),
    ],
    ids=["alike", "deeper lags", "commitments", "travel"],
)
def test_we_take_its_policy_as_a_boundary(long, short, warning, tmp_path):
    their_bound(v.variant(tmp_path / "case", *long), tmp_path / "first")
    (tmp_path / "first/policy").rename(tmp_path / "long")
    folder = v.variant(tmp_path / "short", *short, a_boundary)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        ours = exact(load_case(folder).problem())
    assert ours == pytest.approx(their_bound(folder, tmp_path / "out"), rel=1e-7)
    assert [warning in str(each.message) for each in said] == [True] * bool(warning)
    if warning:
        with pytest.raises(InputError, match="strict forbids"):
            load_case(v.variant(tmp_path / "strict", partial(a_boundary, strict=True)))


@pytest.mark.slow
def test_the_commands(tmp_path, monkeypatch):
    def run(line):
        result = CliRunner().invoke(app, line.split())
        return result.exit_code, str(result.exception) if result.exit_code else result.output

    monkeypatch.chdir(tmp_path)
    bound = their_bound(v.variant(tmp_path / "case"), tmp_path / "out")
    assert float(run("exact case --stages 2 --end-cuts out")[1].split()[-1]) == pytest.approx(bound, rel=1e-8)
    assert (
        "has no cuts for 2030-07-01, when this study ends; its cuts are for 2030-04-01 to 2030-06-01"
        in run("exact case --end-cuts out")[1]
    )
    assert "is not a Novomodelo case" in run("exact tiny --end-cuts out")[1]

    assert run("train case --iterations 25 --solver highs --simulations 0 --out run")[0] == 0
    assert run("export run --policy ours --for case --water-values values.csv")[0] == 0
    assert float(run("exact case --stages 1 --end-cuts ours")[1].split()[-1]) == pytest.approx(bound, rel=1e-8)
    assert "replace it with --force" in run("export run --policy ours --for case")[1]
    assert run("export run --policy ours --for case --force")[0] == 0
    assert "holds something other than a policy" in run("export run --policy case --for case --force")[1]
    assert "go together" in run("export run --policy other")[1]
    v.variant(tmp_path / "renamed", put(v.HYDROS, "hydros", 0, name="Loch"))
    assert "has no state for the run's storage[Lake]" in run("export run --policy other --for renamed")[1]
    assert "Price (" in run("simulate run --scenarios 2 --solver highs --price-cap 50")[1]

    # The water value is the slope of the cost-to-go against stored energy, so it lies between the neighbouring chords.
    with (tmp_path / "values.csv").open() as file:
        header, *rows = csv.reader(file)
    assert header[4:] == ["stored_energy (MW-month)", "water_value ($/MWh)", "cost_to_go ($)"]
    energy, value, cost = np.array([row[4:] for row in rows if row[1:3] == ["2030-03", "system"]], float).T
    assert energy[-1] == pytest.approx((350 * 2.1 + 110 * 0.7) / 0.0036 / 730.5)
    chords = -np.diff(cost) / np.diff(energy) / 730.5
    assert (value[:-1] + 1e-6 >= chords).all()
    assert (chords >= value[1:] - 1e-6).all()
    assert value[0] > value[-1] >= 0


def test_a_damaged_policy_is_named(tmp_path):
    case, _ = hand_over(tmp_path / "case", tmp_path / "long")
    for path in (tmp_path / "long/cuts").iterdir():
        path.write_bytes(path.read_bytes()[:40])
    with pytest.raises(InputError, match="long: Novomodelo cannot read this policy"):
        with_novomodelo_cuts(case.lasting(2), tmp_path / "case", tmp_path / "long")
