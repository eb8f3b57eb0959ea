"""Finding JADE's files, reading them as they are saved, and refusing what cannot be read."""

import json
import re

import pytest
from typer.testing import CliRunner

from jaxsddp.cli import app
from jaxsddp.errors import InputError
from jaxsddp.evaluation.whole_tree import exact
from jaxsddp.formats.cases.lookup import load_case, review_case
from tests.formats.jade.input_folder import (
    ARCS,
    BASE,
    END,
    RESPONSE,
    STATIONS,
    TABLES,
    THERMAL,
    demand,
    fuels,
    inflows,
    run_file,
    weekly,
    write,
)


def cost(path):
    return exact(review_case(path)[0].problem())


def test_another_run_file_and_its_scenario(tmp_path):
    data = write(tmp_path / "data_files")
    (data / "run.csv").rename(tmp_path / "run.csv")
    (data / "dear").mkdir()
    (data / "dear" / "thermal_fuel_costs.csv").write_text(fuels("10,0"))
    (tmp_path / "other.csv").write_text(run_file({"Scenario": '"dear"', "Policy name": "Dear gas"}))
    assert cost(tmp_path) == pytest.approx(BASE)
    assert cost(tmp_path / "other.csv") == pytest.approx(2 * BASE - END)
    assert load_case(tmp_path / "other.csv").name == "Dear gas"


def _semicolons(text):
    return re.sub(r"(\d)\.(\d)", r"\1,\2", text.replace(",", ";"))


SAVED = {
    "semicolons and decimal commas": lambda text: _semicolons(text).encode(),
    "tabs in UTF-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "capitals, a mark and CRLF": lambda text: text.upper().replace("\n", "\r\n").encode("utf-8-sig"),
    "a title and empty columns": lambda text: ("Winter study\n\n" + text).replace("\n", ",,\n").encode(),
    "quoted comments": lambda text: ('"% 5% dearer, or ""more""",,\n' + text).encode(),
}


@pytest.mark.parametrize("way", SAVED)
def test_files_as_people_save_them(way, tmp_path):
    for path in write(tmp_path).iterdir():
        path.write_bytes(SAVED[way](path.read_text(encoding="utf-8")))
    assert cost(tmp_path) == pytest.approx(BASE)


def test_what_is_ignored_is_named(tmp_path):
    write(
        tmp_path,
        {"Maximum iterations": 5, "Use saved cuts from": '""'},
        thermal_fuel_storage="FUEL,SIZE",
        station_outages="YEAR,WEEK,Dam,Gass" + weekly("0,1"),
        reservoirs="RESERVOIR,INFLOW_REGION,CAPACITY,INI_STATE (m3),Notes\nLake,A,5,0,dry",
    )
    with pytest.warns(UserWarning, match="ignor") as caught:
        load_case(tmp_path)
    told = " ".join(str(warning.message) for warning in caught)
    ignored = ("Maximum iterations", "thermal_fuel_storage", "Gass", "CAPACITY", "ignoring m3", "Notes")
    assert [name for name in ignored if name not in told] == []
    assert "saved cuts" not in told


def test_all_that_is_not_modelled_is_refused_at_once(tmp_path):
    write(
        tmp_path,
        {"Load EOH cuts file": "long", "Stedy state": 0.9, "Scale reservoirs": 100},
        demand_response=f"{RESPONSE}\nmill,a,A,all,all,all,energy,absolute,5,100",
        hydro_stations=f"{STATIONS},RAMP\nDam,Lake,Tail,A,50,1,na,3",
        transmission="FROM_NODE,TO_NODE,CAPACITY,REACTANCE\nA,B,100,0.1",
        reservoir_limits="YEAR,WEEK,Lake MAX_LEVEL,Lake MIN_1_LEVEL,Lake MIN_1_PENALTY,Lake MIN_LEVEL"
        + weekly("9,-1,5,2"),
    )
    with pytest.raises(InputError, match="7 faults") as refusal:
        load_case(tmp_path)
    names = ("Load EOH cuts file", "mean 'Steady state'", "Scale reservoirs", "'energy'", "RAMP", "REACTANCE")
    assert [name for name in (*names, "Lake MIN_LEVEL") if name not in str(refusal.value)] == []


FAULTS = [
    ({"run": {"Number of weeks": ""}}, r"run.csv: 'Number of weeks' is missing"),
    ({"run": {"Problem start week": 53}}, r"row 3, column Problem start week: must be from 1 to 52"),
    ({"run": {"Number of weeks": 105}}, r"hours_per_block.csv: has no row for week 1 of 2032"),
    ({"run": {"Sample start year": 2027}}, r"inflows.csv: has no row for week 1 of 2027, nor for 51 more"),
    ({"run": {"Sample end year": 2028}}, r"Sample end year: is before"),
    ({"run": {"Problem start year": 2031}}, r"no row for week 1 of 2031.*First week known, false"),
    ({"run": {"Steady state": 0.9}}, r"needs a run of 52 weeks"),
    ({"run": {"Steady state": 0.9, "Number of weeks": 52, "First week known": "yes"}}, r"always random"),
    ({"run": {"LB flow penalty": "1,500"}}, r"takes one value"),
    ({"run": {"Loss model": "resistive"}}, r"no columns for the resistive losses"),
    ({"run": {"Scenario": "wet"}}, r"its scenario has no folder .*wet"),
    ({"lost_load": None}, r"has no demand_response.csv or lost_load.csv"),
    ({"lost_load": TABLES["lost_load"].replace("0.9", "90%")}, r"row 2: % starts a comment"),
    ({"demand": demand("100,lots")}, r"demand.csv, row 2, column offpeak"),
    ({"demand": demand() + "\nA,2030,1,5,5"}, r"week 1 of 2030 is given twice"),
    ({"hours_per_block": "YEAR,WEEK,peak,offpeak" + weekly("168,0")}, r"offpeak: a block without hours"),
    ({"inflows": inflows(10, "Laek")}, r"no reservoir, station or arc has 'Laek'; did you mean 'Lake'"),
    ({"hydro_arcs": ARCS}, r"junction 'Tail'.*water cannot leave it"),
    ({"hydro_arcs": f"{ARCS}\nTail,SEA,9,8"}, r"row 2, column MIN_FLOW: 9 is above"),
    ({"hydro_arcs": f"{ARCS}\nTail,Lake,na,na"}, r"the cascade loops"),
    ({"thermal_stations": f"{THERMAL}\nGas,A,coal,10,200,0,0,0,0,0"}, r"column FUEL: there is no 'coal'"),
    ({"thermal_stations": f"{THERMAL}\nGas,C,gas,10,200,0,0,0,0,0"}, r"column NODE: there is no 'C'"),
    ({"station_outages": "YEAR,WEEK,Dam" + weekly(51)}, r"Dam in week 1 of 2030 is above its capacity of 50"),
    ({"transmission_outages": "YEAR,WEEK,B_to_A" + weekly(1)}, r"has no line B_to_A"),
    ({"generator_outages": "YEAR,WEEK,LOADBLOCK,STATION,OUTAGE" + "\nall,1,all,Dam,1" * 2}, r"row 3.*earlier row"),
    ({"generator_outages": "YEAR,WEEK,LOADBLOCK,STATION,OUTAGE\n2040,1,all,Dam,1"}, r"run from 2030 to 2031"),
    ({"reservoirs": "RESERVOIR,INI_STATE\nLake,-1"}, r"INI_STATE: -1 is below the lowest level, 0"),
    ({"terminal_water_value": "STORED_ENERGY,VALUE\n1,10\n2,20"}, r"row 3, column VALUE: is above the row before"),
]


@pytest.mark.parametrize(("tables", "message"), FAULTS)
def test_a_fault_names_its_place_and_cause(tables, message, tmp_path):
    with pytest.raises(InputError, match=message):
        load_case(write(tmp_path, **tables))


@pytest.mark.parametrize("name", TABLES)
def test_an_empty_table_is_refused(name, tmp_path):
    with pytest.raises(InputError, match=f"{name}.csv"):
        load_case(write(tmp_path, **{name: "% nothing"}))


def test_only_a_run_file_starts_a_study_and_its_horizon_cannot_grow(tmp_path):
    write(tmp_path, {"Number of weeks": 2})
    assert exact(load_case(tmp_path).problem(stages=1)) == pytest.approx(BASE)
    with pytest.raises(InputError, match="cover 2 stages, not 3"):
        load_case(tmp_path).problem(stages=3)
    with pytest.raises(InputError, match="is not a run file"):
        load_case(tmp_path / "demand.csv")
    (tmp_path / "run.csv").unlink()
    with pytest.raises(InputError, match="name the run file"):
        load_case(tmp_path)


@pytest.mark.slow
def test_every_command_takes_a_folder_or_a_run_file(tmp_path, monkeypatch):
    def run(command):
        result = CliRunner().invoke(app, command.split(), catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.stdout

    monkeypatch.chdir(tmp_path)
    write(tmp_path / "jade")
    (tmp_path / "jade" / "run2.csv").write_text(run_file({"Number of weeks": 2, "Sample start year": 2028}))
    assert json.loads(run("exact jade --json"))["value"] == pytest.approx(BASE)
    trained = run("train jade/run2.csv --iterations 3 --solver highs --simulations 0 --out run --json")
    assert json.loads(trained)["bound"] == pytest.approx(2 * BASE - END)
    assert re.search(r"\nA +50(\.0+)? ", run("simulate run --on history --solver highs"))
    run("report run --scenarios 2 --solver highs")
    assert "Lake" in (tmp_path / "run" / "report.html").read_text(encoding="utf-8")
    run("init ours --from jade/run2.csv")
    assert json.loads(run("exact ours --json"))["value"] == pytest.approx(2 * BASE - END)


@pytest.mark.parametrize(("options", "dry_share"), [([], 0.75), (["--risk", "expectation"], 0.5)])
def test_the_risk_of_the_run_file_is_the_default(options, dry_share, tmp_path):
    run = {"Number of weeks": 2, "Sample start year": 2028, "Risk lambda": 0.5, "Risk beta": 0.5}
    write(tmp_path, run, inflows=inflows(lambda year, _: 9 if year == 2028 else 10))
    result = CliRunner().invoke(app, ["exact", str(tmp_path), "--json", *options], catch_exceptions=False)
    assert json.loads(result.stdout)["value"] == pytest.approx(2 * BASE - END + dry_share * 168 * 50)
