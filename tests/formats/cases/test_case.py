import csv
import math
import shutil
from dataclasses import replace

import numpy as np
import openpyxl
import pytest

from jaxsddp.errors import InputError
from jaxsddp.formats.cases.lookup import load_case, review_case, write_case
from jaxsddp.hydro import Change, Hydro, Region, Thermal, Units
from jaxsddp.hydro.builtin.catalogue import BUILT_IN, starter
from jaxsddp.inflows import Additive, Historical, Sampling
from tests.hydro.cases import assert_same, certain


@pytest.fixture
def folder(tmp_path):
    write_case(starter(), tmp_path / "case", store_model=False, dated=False)
    return tmp_path / "case"


def edit(path, old, new):
    text = path.read_text(encoding="utf-8")
    assert old in text
    path.write_text(text.replace(old, new, 1), encoding="utf-8")


def faults_of(folder):
    with pytest.raises(InputError) as caught:
        load_case(folder)
    lines = str(caught.value).replace(f"{folder}/", "").splitlines()
    return [line.strip() for line in lines[len(lines) > 1 :]]


def awkward():
    names = ("=SUM(A1)", "<script>", "São (old)", 'a,"b"', "NA", "Total")
    case = certain(
        3,
        14,
        regions=tuple(Region(name, tuple(np.arange(1, 25) / 7), 0.1, 0.05) for name in names),
        hydro=(Hydro("-", names[0], 1.234, inflow="river", downstream="NA"), Hydro("NA", "NA", 2, outflow_penalty=3)),
        thermal=tuple(Thermal(name, name, 1, -2) for name in names),
        changes=(Change("hydro", "NA", "max_storage", 5, 3, 9, 4),),
    )
    case = replace(case, system=replace(case.system, regions=(*case.system.regions, Region("hub"))))
    return replace(
        case,
        openings=(1, 4, 2),
        recent_inflows=((1.0,), (math.nan,), (2.0,)),
        start_year=2030,
        discount_rate=0.1,
        cyclic=True,
        units=Units("MW (average)", "hm³", "R$"),
        sampling=Sampling("sobol"),
        name='"quoted" \\ é 🌊',
    )


@pytest.mark.parametrize("make", [*BUILT_IN.values(), starter, awkward])
@pytest.mark.parametrize("name", ["", "case.xlsx"])
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_written_case_reads_back_the_same(tmp_path, make, name):
    case = make()
    write_case(case, tmp_path / name)
    copy = load_case(tmp_path / name)
    assert copy.system == case.system
    assert_same(copy, case)
    assert_same(copy.problem(13, 2), case.problem(13, 2))


def test_writing_never_overwrites(folder):
    before = (folder / "case.toml").read_bytes()
    with pytest.raises(InputError, match="not an empty folder"):
        write_case(BUILT_IN["tiny"](), folder)
    assert (folder / "case.toml").read_bytes() == before


def as_excel_in_brazil(path, rows):
    lines = [";".join(cell.replace(".", ",") for cell in row) for row in rows]
    path.with_name(path.name.upper()).write_bytes("\r\n".join(["Título;;", "", *lines, ";;"]).encode("cp1252"))


def as_workbook(path, rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append([float(cell) if cell.replace(".", "").isdigit() else cell for cell in row])
    book.save(path.with_suffix(".xlsx"))


@pytest.mark.parametrize("save", [as_excel_in_brazil, as_workbook])
@pytest.mark.filterwarnings("ignore:.*(skipped as text|more notes)")
def test_a_folder_saved_by_a_spreadsheet_is_the_same_case(folder, save):
    clean = load_case(folder)
    for path in list(folder.glob("*.csv")):
        rows = list(csv.reader(path.read_text().splitlines()))
        path.unlink()
        save(path, rows)
    assert_same(load_case(folder), clean)


def test_names_match_in_any_letter_case_and_shares_may_be_percentages(folder):
    clean = load_case(folder)
    edit(folder / "thermal.csv", "Gas,Coast", "Gas, CÔAST ")
    edit(folder / "changes.csv", "renewables,Wind Farm,capacity,260,13", "Renewables,wind farm,CAPACITY,260,Jan 2028")
    edit(folder / "deficit.csv", "0.05", "5%")
    edit(folder / "case.toml", "discount_rate = 0.08", 'Discount_Rate = "8%"')
    assert_same(load_case(folder), clean)


FAULTS = [
    ("thermal.csv", "Gas,Coast", "Gas,Cost", "thermal.csv, row 4, column region: there is no region 'Cost'; did you"),
    ("thermal.csv", "60,190,0", "60,190,70", "thermal.csv, row 5, column must_run: 70 is above capacity 60"),
    ("thermal.csv", "150,35", "150,#REF!", "thermal.csv, row 3, column cost: '#REF!' is not a number"),
    ("hydro.csv", "0.15,,", "0.15,Upper Lake,", "row 4, column downstream: the cascade loops: Upper Lake -> Gorge ->"),
    ("hydro.csv", "900,0,500", "900,0,950", "hydro.csv, row 6, column initial_storage: 950 is above max_storage 900"),
    ("hydro.csv", "South River", "Suoth River", "no inflow site 'Suoth River'; did you mean 'South River'?"),
    ("hydro.csv", "min_outflow", "min_outflw", "hydro.csv: unknown column 'min_outflw'; did you mean 'min_outflow'?"),
    ("hydro.csv", "800,0.25", "800,", "hydro.csv, row 5, column production: a number is needed"),
    ("links.csv", "320", "-320", "links.csv, row 3, column capacity: must not be negative"),
    ("links.csv", "capacity (GWh)", "capacity (MW)", "links.csv, column capacity: is in MW, but the units"),
    ("deficit.csv", "2000", "20", "deficit.csv, row 6, column cost: is below the tier before"),
    ("regions.csv", "Coast,0.03", "Coast,3", "regions.csv, row 4, column growth: must be from -0.5 to 1, not 3"),
    ("demand.csv", "Feb,634", "Feb,NaN", "demand.csv, row 4, column Coast: a number is needed, not 'NaN'"),
    ("availability.csv", "Mar,0.25", "Mar,25", "availability.csv, row 5, column Wind Farm: must be from 0 to 1"),
    ("recent_inflows.csv", "600", "", "recent_inflows.csv, row 3, column North River: a number is needed"),
    ("case.toml", "openings", "opennings", "case.toml, line 10: unknown key 'opennings'; did you mean 'openings'?"),
    ("case.toml", "0.08", "8", "case.toml, line 11, discount_rate: must be from 0 to 1, not 8"),
    ("case.toml", '= "latin-hypercube"', '= "random"', "sampling: unknown sampling scheme"),
]
ALONE = [
    ("thermal.csv", "140,70,0", "900,70,800", "row 4, column must_run: must-run in Coast adds up to 840"),
    ("thermal.csv", "Gas", "Coal", "thermal.csv, row 4, column name: 'Coal' is listed twice"),
    ("thermal.csv", ",cost (k$/GWh)", ",price", "thermal.csv: no column 'cost'"),
    ("thermal.csv", "150,35,40", "150,35,40,5", "thermal.csv, row 3: 6 values for 5 columns"),
    ("changes.csv", "capacity,90", "capacity,30", "must_run: 40 is above capacity 30 in stage 3"),
    ("changes.csv", "Coal", "Cole", "changes.csv, row 5, column name: there is no 'Cole' in thermal"),
    ("changes.csv", "260,13", "260,2028", "2028 looks like a year"),
    ("demand.csv", "Mar,", "Feb,", "demand.csv, row 5, column month: repeats row 4"),
    ("demand.csv", "Highlands", "Hylands", "'Hylands' is not in regions; did you mean 'Highlands'?"),
    ("regions.csv", "Coast,", "Islands,0.1,0\nCoast,", "row 4: region 'Islands', demand: is missing"),
    ("case.toml", "version = 1", "version = 9", "has format version 9, but this jaxsddp reads versions up to"),
    ("case.toml", "stages = 36", "stages = 3,6", "is not valid TOML"),
    ("case.toml", "stages = 36", "", "stages is missing"),
    ("case.toml", "study_stages = 24", "study_stages = 40", "study_stages: must be a whole number from 1 to 36"),
    ("case.toml", "order = 1", "stages = 1", "'stages' belongs under [study]"),
    ("case.toml", '"history.csv"', '"flows.csv"', "flows.csv: no such file"),
]


@pytest.mark.parametrize(("file", "old", "new", "message"), FAULTS + ALONE)
def test_one_slip_gives_one_fault(folder, file, old, new, message):
    edit(folder / file, old, new)
    (fault,) = faults_of(folder)
    assert message in fault


def test_every_fault_is_listed_at_once(folder):
    for file, old, new, _ in FAULTS:
        edit(folder / file, old, new)
    faults = faults_of(folder)
    assert len(faults) == len(FAULTS)
    assert all(any(message in fault for fault in faults) for *_, message in FAULTS)


def test_a_misnamed_table_is_not_silently_dropped(folder):
    (folder / "links.csv").rename(folder / "link.csv")
    (folder / "regions.csv").unlink()
    assert faults_of(folder) == [
        "regions.csv: no such file, and a case needs this table",
        "link.csv: is not read under this name; save it as links.csv or .xlsx",
    ]


def test_unknown_columns_and_files_are_noted(folder):
    edit(folder / "thermal.csv", "must_run (GWh)", "must_run (GWh),owner")
    shutil.copy(folder / "links.csv", folder / "scratch.csv")
    owner, scratch = review_case(folder)[1]
    assert "column 'owner'" in owner
    assert "scratch.csv" in scratch


def test_dated_demand_from_july_then_repeats_and_grows(folder):
    edit(folder / "case.toml", '"2027-01"', '"Jul 2027"')
    rows = "".join(f"01/{month % 12 + 1:02}/{2027 + month // 12},{500 + month},200\n" for month in range(6, 24))
    (folder / "demand.csv").write_text(f"date,Coast,Highlands\n{rows}")
    demand = [stage.levers.nominal.reshape(-1, 2)[0, 0] for stage in load_case(folder).problem(20, 1).stages]
    assert demand == pytest.approx([*range(506, 524), 512 * 1.03, 513 * 1.03])
    edit(folder / "demand.csv", "01/08/2028,519,200\n", "")
    assert "no row for 2028-08" in faults_of(folder)[0]


def test_the_model_is_fitted_as_the_settings_say(folder):
    edit(folder / "case.toml", '= "multiplicative"', '= "Additive"')
    edit(folder / "case.toml", "order = 1", "order = 2")
    model = load_case(folder).inflows
    assert (type(model), model.order) == (Additive, 2)
    edit(folder / "case.toml", '"Additive"', '"historical"')
    edit(folder / "case.toml", "order = 2", "")
    edit(folder / "case.toml", "openings = 50", "")
    case = load_case(folder)
    assert (type(case.inflows), case.openings) == (Historical, (40,))


def test_unknown_cases(tmp_path):
    with pytest.raises(InputError, match="did you mean 'brazil'"):
        load_case("brasil")
    with pytest.raises(InputError, match="not a folder with a case"):
        load_case(tmp_path)
