"""Cases of Novomodelo and Cobre, against the bounds to which Novomodelo 0.23.2 and Cobre 0.18.0 converge on them."""

import sys
import tarfile

import numpy as np
import pytest

from jaxsddp.errors import InputError
from jaxsddp.evaluation.whole_tree import exact
from jaxsddp.formats import load_case, write_case
from jaxsddp.formats.cases.lookup import review_case
from jaxsddp.formats.novomodelo import newave
from jaxsddp.risk.notation import parse_risk
from tests.formats.novomodelo import valley as v
from tests.hydro.cases import assert_same

# Which cases warn, and of what, is tested against the program itself.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

PLAIN = 52386826.99
BOUNDS = {
    (): PLAIN,
    (v.risk_averse,): 63942766.80,
    (v.limits_on_water,): 82809559.21,
    (v.diversion_and_pump,): 67858684.60,
    (v.grid_and_trade,): 21027311.40,
    (v.decided_ahead,): 70431455.24,
    (v.evaporation,): 60320142.49,
    (v.given_planes,): 57168199.57,
    (v.given_planes, v.an_outage): 84700298.57,
    (v.given_planes, v.an_outage_at_the_peak): 65047679.61,
    (v.a_minimum_for_one_stage,): 54922154.21,
    (v.a_plant_comes_later,): 87255203.95,
    (v.a_lake_fills,): 165509376.41,
    (v.rules,): 62769506.72,
    (v.negative_inflows,): 113150079.80,
    (v.as_cobre,): PLAIN,
    (v.limits_on_water, v.as_cobre): 68673004.19,
    (v.decided_ahead, v.as_cobre): 70431455.24,
    (v.given_planes, v.an_outage, v.as_cobre): 103436855.48,
    (v.a_minimum_for_one_stage, v.as_cobre): 54103031.44,
    (v.rules, v.as_cobre): 102360933.70,
}


def value(case):
    return exact(case.problem(), parse_risk(case.risk or "expectation"))


@pytest.mark.parametrize("edits", BOUNDS, ids=lambda edits: "-".join(edit.__name__ for edit in edits))
def test_the_same_optimum_and_the_same_problem_as_a_folder_of_ours(edits, tmp_path):
    case = load_case(v.variant(tmp_path / "valley", *edits))
    assert value(case) == pytest.approx(BOUNDS[edits], rel=1e-8)
    write_case(case, tmp_path / "ours")
    again = load_case(tmp_path / "ours")
    assert_same(again.problem(), case.problem())
    assert again.risk == case.risk


def test_our_own_planes_come_close(tmp_path):
    """Novomodelo's fit gives 53.93 million, and Cobre's 53.55."""
    case = load_case(v.variant(tmp_path / "valley", v.curves))
    assert value(case) == pytest.approx(53.93e6, rel=1e-3)
    write_case(case, tmp_path / "ours")
    assert_same(load_case(tmp_path / "ours").problem(), case.problem())


def test_our_own_inflow_model_is_fitted_to_the_history(tmp_path):
    case = load_case(v.variant(tmp_path, v.history))
    assert list(case.history.years) == list(range(2010, 2030))
    np.testing.assert_allclose(case.inflows.typical, case.history.inflows.mean(axis=0))
    assert case.recent_inflows[-1] == pytest.approx(0.8 * np.array(v.MEAN_INFLOW))
    assert [stage.openings for stage in case.problem().stages] == [1, 2, 2, 2]


def output(folder, *edits):
    """What a run would export, had it fitted what these edits give."""
    files = v.valley()
    for edit in edits:
        edit(files)
    exported = {
        name.replace("scenarios/", "stochastic/"): files[name] for name in files if "inflow_" in name or "noise" in name
    }
    if planes := files.get("system/fpha_hyperplanes.parquet"):
        exported["hydro_models/fpha_hyperplanes.parquet"] = [row | {"stage_id": t} for row in planes for t in v.STAGES]
    return v.write(exported, folder)


def test_fitted_gives_the_planes_the_model_and_the_openings(tmp_path):
    case, out = v.variant(tmp_path / "case", v.curves, v.history), output(tmp_path / "out", v.given_planes)
    assert value(load_case(case, fitted=out)) == pytest.approx(BOUNDS[v.given_planes,], rel=1e-8)


def test_fitted_gives_the_evaporation(tmp_path):
    lines = [(0, stage, 0.0, 0.0) for stage in v.STAGES]
    table = v.table("hydro_id stage_id intercept_m3s volume_slope_m3s_per_hm3", lines)
    out = v.write({"hydro_models/evaporation_models.parquet": table}, output(tmp_path / "out"))
    assert value(load_case(v.variant(tmp_path / "case", v.evaporation), fitted=out)) == pytest.approx(PLAIN, rel=1e-8)


def test_an_output_that_does_not_fit_is_refused(tmp_path):
    def more_openings(files):
        files["stages.json"]["stages"][1]["num_openings"] = 3

    out = output(tmp_path / "out")
    for number, (edit, message) in enumerate(
        [(more_openings, "does not hold the openings"), (v.curves, "lacks planes for Lake")]
    ):
        with pytest.raises(InputError, match=message):
            load_case(v.variant(tmp_path / str(number), edit), fitted=out)
    with pytest.raises(InputError, match="has no folder named stochastic"):
        load_case(tmp_path / "0", fitted=tmp_path / "1")
    with pytest.raises(InputError, match="--fitted does not apply"):
        load_case("tiny", fitted=out)


def test_truncation_is_exact_with_one_opening(tmp_path):
    def truncated(files):
        files["config.json"]["modeling"] = {"inflow_non_negativity": {"method": "truncation"}}

    case = load_case(v.variant(tmp_path, v.negative_inflows, truncated, v.one_opening))
    assert value(case) == pytest.approx(66033336.54, rel=1e-8)


def test_all_that_is_not_modelled_is_refused_at_once(tmp_path):
    def beyond(files):
        v.rules(files)
        v.plant(files, 0).update(fish_ladder=True)
        files["stages.json"]["stages"][2]["block_mode"] = "random"
        files["scenarios/load_seasonal_stats.parquet"][0].update(std_mw=3.0, skew=1.0)
        files["constraints/generic_constraints.json"]["constraints"][3]["expression"] = "hydro_evaporation(0)"
        files["constraints/ramps.json"] = {}

    with pytest.raises(InputError) as refusal:
        load_case(v.variant(tmp_path, beyond))
    found = [line.removeprefix(f"  {tmp_path}/") for line in str(refusal.value).splitlines()[1:]]
    assert sorted(line.removesuffix(" is not modelled") for line in found) == [
        "constraints/generic_constraints.json: hydro_evaporation() (Level)",
        "constraints/ramps.json: this file",
        "scenarios/load_seasonal_stats.parquet: a std_mw above zero",
        "scenarios/load_seasonal_stats.parquet: the column skew",
        "stages.json: block_mode random",
        "system/hydros.json: hydros.fish_ladder (Lake)",
    ]


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (
            lambda files: files.update({"conversion_manifest.json": {"min_novomodelo_version": "0.24.0"}}),
            "0.24.0, and this jaxsddp reads Novomodelo 0.23 and Cobre 0.18",
        ),
        (
            lambda files: v.plant(files, 0).pop("reservoir"),
            "hydros.json: hydros.reservoir.min_storage_hm3 is missing in 'Lake'",
        ),
        (lambda files: v.plant(files, 0).update(downstream_id=7), "hydros.json: refers to 7"),
        (lambda files: v.plant(files, 2).update(downstream_id=0), "the cascade loops"),
        (lambda files: v.plant(files, 1).update(id=0), "two entries have the same id"),
        (
            lambda files: files[v.THERMALS]["thermals"][0].update(cost_per_mwh="dear"),
            "thermals.json: holds a value of the wrong kind",
        ),
        (lambda files: files.pop("penalties.json"), "penalties.json: no such file"),
        (
            lambda files: (v.a_plant_comes_later(files), v.as_cobre(files)),
            r"in Cobre, water_withdrawal_m3s .* \(Weir\)",
        ),
    ],
)
def test_faults_name_the_file_and_the_cause(edit, message, tmp_path):
    with pytest.raises(InputError, match=message):
        load_case(v.variant(tmp_path, edit))


@pytest.mark.parametrize("name", ["system/lines.json", "scenarios/noise_openings.parquet"])
def test_a_file_that_is_cut_short(name, tmp_path):
    path = v.variant(tmp_path) / name
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(InputError, match=f"{name}: is not"):
        load_case(tmp_path)


def test_the_horizon_may_shrink_but_not_grow(tmp_path):
    case = load_case(v.variant(tmp_path))
    assert [stage.openings for stage in case.problem(stages=2, openings=5).stages] == [5, 5]
    with pytest.raises(InputError, match="cover 4 stages, not 5"):
        case.problem(stages=5)


def test_a_deck_without_the_bridge_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "novomodelo_bridge", None)
    (tmp_path / "DGER.DAT").touch()
    with pytest.raises(InputError, match=r"pip install 'jaxsddp\[newave\]'"):
        load_case(tmp_path)


def test_the_bridge_is_quoted_when_it_fails(tmp_path):
    pytest.importorskip("novomodelo_bridge")
    (tmp_path / "caso.dat").touch()
    with pytest.raises(InputError, match=r"novomodelo-bridge could not convert this deck:\n."):
        load_case(tmp_path)


def test_a_deck_is_converted_again_only_if_it_or_the_cache_has_changed(tmp_path, monkeypatch):
    pytest.importorskip("novomodelo_bridge")
    deck, conversions = tmp_path / "deck", []

    def convert(deck, folder):
        conversions.append(deck)
        manifest = {"input_files": [{"path": str(deck.resolve() / "caso.dat")}]}
        v.variant(folder, lambda files: files.update({"conversion_manifest.json": manifest}))

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr(newave, "_convert", convert)
    deck.mkdir()
    (deck / "caso.dat").write_text("January")
    assert_same(load_case(deck).problem(), load_case(deck).problem())
    assert len(conversions) == 1
    (archive,) = (tmp_path / "cache").rglob("*.zip")
    archive.write_bytes(archive.read_bytes()[:500] + bytes(500) + archive.read_bytes()[1000:])
    assert value(load_case(deck)) == pytest.approx(PLAIN, rel=1e-8)
    (deck / "caso.dat").write_text("February")
    load_case(deck)
    assert len(conversions) == 3


@pytest.mark.slow
def test_the_brazilian_deck(shared, tmp_path, monkeypatch):
    pytest.importorskip("novomodelo_bridge")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    with tarfile.open(shared / "data/newave/deck.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    case, notes = review_case(tmp_path / "deck")
    system = case.system
    assert [len(parts) for parts in (system.hydro, system.thermal, system.regions, system.blocks)] == [155, 126, 5, 3]
    assert (case.date(0), case.stages, case.units.money) == ("2023-10", 111, "R$")
    assert (case.risk, len(case.inflows.states)) == ("avar:weight=0.35,tail=0.25", 1860)
    assert any("Fictitious plants" in note for note in notes)
    assert len(list((tmp_path / "cache").rglob("*.zip"))) == 1
