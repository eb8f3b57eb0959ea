"""A row, a date or a unit that could be read in two ways is read as the file proves or the user states, or refused."""

import re
from dataclasses import replace

import numpy as np
import openpyxl
import pytest

from jaxsddp.errors import InputError
from jaxsddp.formats import load_case, read_history, write_case, write_history
from jaxsddp.formats.cases.lookup import review_case
from tests.formats.cases.full_cases import short_history
from tests.formats.sheets.books import save_workbook

SETTINGS = """version = 2
[study]
start = "{start}"
step = "{step}"
stages = 30
[units]
physical = true
[inflows]
model = "historical"
history_step = "month"
[tables]
"""
TABLES = {
    "regions": "name\nGrid\n",
    "demand": "month,Grid\n" + "".join(f"{month},1000\n" for month in range(1, 13)),
    "hydro": "name,region,max_turbine,max_storage,inflow\nLake,Grid,100,900,River\n",
    "thermal": "name,region,capacity,cost\nCoal,Grid,800,40\nGas,Grid,400,90\n",
    "deficit": "name,depth,cost\nall,1,5000\n",
    "history": "date,River\n" + "".join(f"2001-{month},50\n" for month in range(1, 13)),
}
CHANGES = "table,name,column,value,from,until\n"
PLANTS = [["name", "region", "capacity", "cost"], ["Coal", "Grid", 800, 40]]


def system_of(folder, stated="", start="2027-W01", **tables):
    (folder / "case.toml").write_text(SETTINGS.format(start=start, step="week" if "W" in start else "month") + stated)
    for name, text in (TABLES | tables).items():
        if text:
            (folder / f"{name}.csv").write_text(text, encoding="utf-8")
    return review_case(folder)[0].system


@pytest.mark.parametrize("name", ["Max thermal", "Total", "Rule 7: coal", "Note: coal", "Mean", "* coal", "2027"])
@pytest.mark.parametrize("upper", [700, 900])
def test_a_constraint_is_kept_whatever_its_name(tmp_path, name, upper):
    rows = f"Gas,thermal[Gas],,200,\nCoal,thermal[Coal],,700,\n{name},thermal[Gas] + thermal[Coal],,{upper},\n"
    last = system_of(tmp_path, constraints=f"name,expression,lower,upper,penalty\n{rows}").constraints[-1]
    assert (last.name, last.upper) == (name, upper)


def test_a_row_that_lacks_a_cell_is_refused_and_not_dropped(tmp_path):
    with pytest.raises(InputError, match="row 4, column region: a name is needed"):
        system_of(tmp_path, thermal=TABLES["thermal"] + "Media Luna,,100,55\n")


def spans(system):
    return [(change.first, change.last) for change in system.changes]


@pytest.mark.parametrize(("first", "last"), [("01/02/2027", "28/02/2027"), ("02/01/2027", "02/28/2027")])
def test_any_date_of_a_table_proves_the_order_of_the_others(tmp_path, first, last):
    assert spans(system_of(tmp_path, changes=f"{CHANGES}thermal,Gas,capacity,0,{first},{last}\n")) == [(5, 9)]


def test_dates_that_prove_nothing_need_the_order_stated(tmp_path):
    changes = f"{CHANGES}thermal,Gas,capacity,0,01/02/2027,\nthermal,Coal,capacity,0,08/02/2027,\n"
    with pytest.raises(InputError, match=r"row 2, column from: '01/02/2027' is ambiguous.*`changes.date_order`"):
        system_of(tmp_path, changes=changes)
    assert spans(system_of(tmp_path, 'date_order = "day-first"', changes=changes)) == [(5, None), (6, None)]
    stated = 'date_order = "day-first"\nchanges.date_order = "Month first"'
    assert spans(system_of(tmp_path, stated, changes=changes)) == [(1, None), (31, None)]


@pytest.mark.parametrize(
    ("stated", "date", "cause"),
    [
        ('date_order = "month-first"', "28/02/2027", "has no month from 1 to 12, read month-first"),
        ("", "30/02/2027", "there is no day 30 in 2027-02"),
        ('date_order = "european"', "2027-02", "date_order: must be day-first or month-first"),
        ("changes.header_row = 9", "2027-02", "header_row is 9, but that row is empty"),
        ('changes.sheet = "new"', "2027-02", "changes.csv: has no sheet 'new'"),
        ("chnages.sheet = 1", "2027-02", "did you mean 'changes.sheet'"),
    ],
)
def test_a_date_or_a_choice_that_cannot_hold_is_refused(tmp_path, stated, date, cause):
    with pytest.raises(InputError, match=cause):
        system_of(tmp_path, stated, changes=f"{CHANGES}thermal,Gas,capacity,0,{date},\n")


@pytest.mark.parametrize("dates", ["2027-W22,2027-W23", "2027-03,2027-04", "2027-05,2027-05-20", "2026-12-01,2027-W02"])
@pytest.mark.parametrize("start", ["2027-W24", "2027-07"])
def test_a_change_that_ended_before_the_start_has_no_effect(tmp_path, start, dates):
    system = system_of(tmp_path, start=start, changes=f"{CHANGES}thermal,Gas,capacity,0,{dates}\n")
    assert system.at(1, 6).thermal[1].capacity == 400


def test_two_sheets_that_could_hold_a_table_need_one_named(tmp_path):
    save_workbook(
        tmp_path / "thermal.xlsx", {"2026": [[*PLANTS[0], "must_run"], ["Old", "Grid", 1, 1]], "2027": PLANTS}
    )
    with pytest.raises(InputError, match=r"on sheet '2026' or on '2027'.*`thermal.sheet`"):
        system_of(tmp_path, thermal=None)
    assert system_of(tmp_path, "[tables.thermal]\nsheet = 2027", thermal=None).thermal[0].name == "Coal"


def test_a_stated_header_row_passes_over_an_earlier_table(tmp_path):
    thermal = "name,region,capacity,cost\nOld,Grid,1,1\n\nname,region,capacity,cost\nCoal,Grid,800,40\n"
    assert [plant.name for plant in system_of(tmp_path, "thermal.header_row = 4", thermal=thermal).thermal] == ["Coal"]


def test_a_workbook_states_its_choices_on_the_sheet_of_settings(tmp_path):
    write_case(short_history(), path := tmp_path / "case.xlsx")
    book = openpyxl.load_workbook(path)
    book["thermal"].title = "Plants"
    book["case"].append(["tables", "thermal.sheet", "Plants"])
    book.save(path)
    assert load_case(path).system == short_history().system


@pytest.mark.slow
def test_no_sheet_is_written_as_history_and_one_is_still_read(tmp_path):
    case = short_history()
    write_case(case, tmp_path / "case.xlsx")
    write_history(case.history, tmp_path / "flows.xlsx")
    for path in tmp_path.iterdir():
        book = openpyxl.load_workbook(path)
        assert "history" not in map(str.lower, book.sheetnames)
        assert read_history(path).names == case.history.names
        book["inflow_history"].title = "history"
        book.save(path)
        assert read_history(path).names == case.history.names
    np.testing.assert_array_equal(load_case(tmp_path / "case.xlsx").history.inflows, case.history.inflows)


def test_a_history_takes_the_choices_as_arguments(tmp_path):
    rows = [["date", "A"], ["01/02/2000", 5], ["01/03/2000", 6]]
    path = save_workbook(tmp_path / "flows.xlsx", {"raw": [rows[0], ["2000-02", 1]], "revised": [["date", "x"], *rows]})
    with pytest.raises(InputError, match="--date-order"):
        read_history(path, sheet="revised", header_row=2, notes=[])
    history = read_history(path, sheet="revised", header_row=2, date_order="day-first", notes=[])
    assert (history.names, history.inflows[0, 1:3, 0].tolist()) == (("A",), [5, 6])


def test_sites_may_be_named_some_rows_above_the_year_and_the_week(tmp_path):
    weeks = "".join(f"1970,{week},{5 * week},{2 * week + 1}\n" for week in range(1, 53))
    (tmp_path / "h.csv").write_text(f"% Inflows,,,\nCATCHMENT,,A,B\nINFLOW_REGION,,SI,NI\nYEAR,WEEK,,\n{weeks}")
    history = read_history(tmp_path / "h.csv", step="week", notes=[])
    assert (history.names, history.inflows[0, 9].tolist()) == (("A", "B"), [50, 21])


def test_statistics_under_each_station_are_no_years(tmp_path):
    flows, rows = np.random.default_rng(0).integers(20, 500, (2, 3, 12)), [[None, None, *range(1, 13)]]
    for name, years in zip("AB", flows, strict=True):
        rows += [[None if year else name, 1931 + year, *years[year].tolist()] for year in range(3)]
        rows += [[None, "min(1931 - 1933)", *years.min(axis=0).tolist()], []]
    history = read_history(save_workbook(tmp_path / "h.xlsx", {"a": rows}), notes=[])
    np.testing.assert_array_equal(history.inflows, flows.transpose(1, 2, 0))


@pytest.mark.parametrize(
    ("table", "text", "field", "value"),
    [
        ("end_values", "reservoir,amount (m3),value\nLake,5e6,1", "amount", 5),
        ("end_values", "reservoir,amount (GWh),value\n,5,1", "amount", 5000),
        ("end_values", "reservoir,amount,value ($/kWh)\n,5,1", "value", 1000),
        ("constraints", "name,expression,upper (GW)\ncap,thermal[Gas],0.2", "upper", 200),
        ("constraints", "name,expression,lower (km3)\nfloor,storage[Lake],0.2", "lower", 200),
        ("changes", "table,name,column,value (kW)\nthermal,Gas,capacity,5000", "value", 5),
        ("changes", "table,name,column,value\nregions,Grid,factor,110%", "value", 1.1),
    ],
)
def test_a_unit_is_converted_into_that_of_its_row(tmp_path, table, text, field, value):
    assert getattr(getattr(system_of(tmp_path, **{table: text}), table)[0], field) == value


@pytest.mark.parametrize(
    ("table", "text", "cause"),
    [
        ("end_values", "reservoir,amount (MWh),value\nLake,5,1", "is in MWh, but the units of the case make it hm3"),
        ("end_values", "reservoir,amount,value ($/hm3)\n,5,1", "is in $/hm3"),
        ("end_values", "reservoir,amount,value,unit\nLake,5,1,MWh", "column unit: holds MWh"),
        ("constraints", "name,expression,lower (MWh)\nfloor,storage[Lake],5", "is in MWh"),
        ("constraints", "name,expression,lower (GWh)\nfloor,2 * storage[Lake],5", "is not converted"),
        ("constraints", "name,expression,lower\nfloor,storage[Lake],20%", "20% is a share"),
        ("constraints", "name,expression,lower (%)\nfloor,storage[Lake],20", "is in %"),
        ("curves", "plant,curve,at (hm3),level\nLake,forebay,1,9\nLake,tailrace,1,1", "is in hm3"),
        ("changes", "table,name,column,value (MW)\nthermal,Gas,cost,5", "is in MW"),
        ("changes", "table,name,column,value\nthermal,Gas,capacity,50%", "50% is a share"),
        ("hydro", "name,region,max_turbine,max_storage,initial_storage\nLake,Grid,1,800,60%", "60% is a share"),
        ("demand", TABLES["demand"].replace("12,1000", "12,103%"), "103% is a share"),
        ("history", TABLES["history"].replace("12,50", "12,80%"), "80% is a share"),
        ("recent_inflows", "months_before,River\n1,80%", "80% is a share"),
        ("end_cuts", "intercept (M$),storage[Lake]\n1,-1", "is not converted"),
    ],
)
def test_a_unit_that_does_not_suit_its_row_is_refused(tmp_path, table, text, cause):
    with pytest.raises(InputError, match=f"{table}.csv.*{re.escape(cause)}"):
        system_of(tmp_path, start="2027-01", **{table: text})


def test_a_name_with_stray_spaces_is_written_with_a_warning(tmp_path):
    case = short_history()
    coal, gas, _ = case.system.thermal
    with pytest.warns(UserWarning, match="'Gas ' in thermal will be read as 'Gas'"):
        write_case(
            replace(case, system=replace(case.system, thermal=(coal, replace(gas, name="Gas ")))), tmp_path / "a"
        )
    with pytest.raises(InputError, match="would be read as one name"):
        write_case(
            replace(case, system=replace(case.system, thermal=(gas, replace(gas, name="Gas\t")))), tmp_path / "b"
        )
