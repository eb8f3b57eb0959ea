import calendar
import datetime

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal

from jaxsddp.errors import InputError
from jaxsddp.formats.cases.histories import in_unit, read_history, write_history
from jaxsddp.inflows import History
from tests.formats.sheets.books import save_workbook

pytestmark = pytest.mark.filterwarnings("ignore:.*(skipped as|is ignored|not read)")

NAMES = ("São Simão", "Mar")
INFLOWS = 1000.25 + np.arange(48.0).reshape(2, 12, 2)
INFLOWS[1, 3, 0] = np.nan
MONTHS = [(2000 + year, month + 1, INFLOWS[year, month]) for year, month in np.ndindex(2, 12)]
ABBREVIATIONS = list(calendar.month_abbr)[1:]


def wide(spell, title="date"):
    return [[title, *NAMES], *([spell(datetime.date(year, month, 1)), *values] for year, month, values in MONTHS)]


def grid(site, months=ABBREVIATIONS):
    return [["YEAR", *months], *([2000 + year, *INFLOWS[year, :, site]] for year in range(2))]


LONG = [[year, month, name, values[site]] for year, month, values in MONTHS for site, name in enumerate(NAMES)]
LAYOUTS = {
    "wide": wide(str),
    "wide, unnamed date": wide(str, ""),
    "wide, month as date": wide(lambda date: f"{date:%Y-%m}", "Month"),
    "wide, day first": wide(lambda date: f"{date:%d/%m/%Y}"),
    "wide, month first": wide(lambda date: f"{date:%m/%d/%Y}"),
    "wide, month names": wide(lambda date: f"{date:%b %Y}"),
    "wide, year and month": [["Year", "Month", *NAMES], *([y, calendar.month_name[m], *v] for y, m, v in MONTHS)],
    "wide, newest first": [wide(str)[0], *wide(str)[:0:-1]],
    "wide, with remarks": [[*row, "Remarks"] for row in wide(str)],
    "long": [["year", "month", "site", "inflow"], *LONG],
    "long, gap left out": [["ano", "mês", "posto", "Q"], *(row for row in LONG if not np.isnan(row[3]))],
    "long, gap coded": [["year", "month", "site", "inflow"], *([*r[:3], np.nan_to_num(r[3], nan=-999)] for r in LONG)],
    "long, with notes": [["year", "month", "site", "flow", "source"], *([*row, "gauged"] for row in LONG)],
    "grid": [["plant", *grid(0)[0], "Annual"], *([NAMES[s], *row, 1] for s in range(2) for row in grid(s)[1:])],
}
LAYOUTS["grid, backwards"] = [row[::-1] for row in LAYOUTS["grid"]]
WIDE = LAYOUTS["wide, year and month"]
CODES = {NAMES[0]: 33, NAMES[1]: 7}
LAYOUTS |= {
    "two-digit years": wide(lambda date: f"{date:%b-%y}"),
    "two-digit years, day first": wide(lambda date: f"{date:%d/%m/%y}"),
    "dates under any title": wide(str, "Período"),
    "time under any titles": [["Rok", "Miesiac", *NAMES], *([y, m, *v] for y, m, v in MONTHS)],
    "year written once": [WIDE[0], *([y if m == 1 else "", m, *v] for y, m, v in MONTHS)],
    "a day column": [["year", "month", "day", *NAMES], *([y, m, 1, *v] for y, m, v in MONTHS)],
    "row numbers and hours": [
        ["No", "date", "h", *NAMES],
        *([row, f"{y}-{m}", 24 * calendar.monthrange(y, m)[1], *v] for row, (y, m, v) in enumerate(MONTHS)),
    ],
    "a total": [[*WIDE[0], "Total"], *([y, m, *v, np.nansum(v)] for y, m, v in MONTHS)],
    "a sum under any title": [[*WIDE[0], "SIN"], *([y, m, *v, np.nansum(v)] for y, m, v in MONTHS)],
    "yearly totals within": [*WIDE[:13], [2000, "Total", 1, 2], *WIDE[13:], ["Média", "", 1, 2], ["Fonte: ANA"]],
    "exponents": [WIDE[0], *([y, m, *(f"{each:.5E}".replace("NAN", "") for each in v)] for y, m, v in MONTHS)],
    "thousands": [WIDE[0], *([y, m, *(f"{each:,}".replace(",", " ") for each in v)] for y, m, v in MONTHS)],
    "a date of something else": [
        [*WIDE[0], "revised"],
        *([y, m, *np.nan_to_num(v, nan=-999), "2024-05-01"] for y, m, v in MONTHS),
    ],
    "a margin": [["", *row] for row in WIDE],
    "long, any titles": [["year", "month", "embalse", "aporte"], *LONG],
    "long, site first": [
        ["river", "date", "Q"],
        *([s, f"{y}-{m}", v] for y, m, s, v in sorted(LONG, key=lambda r: r[2] == "Mar")),
    ],
    "long, site written once": [
        ["gauge", "date", "Q"],
        *(
            [name if (y, m) == (2000, 1) else "", f"{y}-{m}", v[site]]
            for site, name in enumerate(NAMES)
            for y, m, v in MONTHS
        ),
    ],
    "long, code and name": [
        ["year", "month", "code", "river", "flow"],
        *([y, m, CODES[s], s, v] for y, m, s, v in LONG),
    ],
    "grid, statistics": [*LAYOUTS["grid"], ["", "MLT", *[1] * 13], ["Min", "", *[1] * 13]],
    "details above": [["Station", "two"], ["Year", 2024], *LAYOUTS["grid"]],
    "years across": [
        ["river", "month", 2000, 2001, "Mean"],
        *([name, ABBREVIATIONS[m], *INFLOWS[:, m, site], 1] for site, name in enumerate(NAMES) for m in range(12)),
    ],
    "dates across": [
        ["river", *(f"{y}-{m:02}" for y, m, _ in MONTHS)],
        *([NAMES[s], *INFLOWS[..., s].ravel()] for s in range(2)),
    ],
}


def save(path, rows, separator=",", encoding="utf-8", mark="."):
    def spell(value):
        return str(value).replace(".", mark).replace("nan", "") if isinstance(value, float) else str(value)

    path.write_text("".join(separator.join(map(spell, row)) + "\n" for row in rows), encoding=encoding)
    return path


def assert_is_the_history(history, names=NAMES):
    assert (history.names, history.first_year) == (names, 2000)
    assert_array_equal(history.inflows, INFLOWS)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("style", [(), (";", "cp1252", ","), ("\t", "utf-16")])
def test_every_layout_reads_the_same(tmp_path, layout, style):
    assert_is_the_history(read_history(save(tmp_path / "h.csv", LAYOUTS[layout], *style)))


def test_a_workbook_with_a_title_and_real_dates(tmp_path):
    book = openpyxl.Workbook()
    for row in [["Natural inflows"], [], *wide(lambda date: date)]:
        book.active.append([None if value != value else value for value in row])
    book.save(tmp_path / "history.xlsx")
    assert_is_the_history(read_history(tmp_path))


def test_a_folder_has_a_file_for_each_site_in_the_order_of_their_numbers(tmp_path):
    save(tmp_path / "hist_2.csv", grid(0), ";")
    save(tmp_path / "HIST_10.CSV", grid(1, range(1, 13)))
    assert_is_the_history(read_history(tmp_path), ("2", "10"))
    assert_is_the_history(read_history(tmp_path, NAMES))
    with pytest.raises(InputError, match="holds 2 sites, but 1 names"):
        read_history(tmp_path, ["A"])


@pytest.mark.parametrize(
    ("names", "unit"),
    [
        (("=SUM(A1)", "a, b"), "m³/s"),
        (("Furnas (MG)", "Itá (SC)"), ""),
        (("Furnas (MG)", "Emborcação (MG)"), ""),
        (("A\uff08x\uff09", "B\uff08x\uff09"), ""),
    ],
)
def test_a_written_history_reads_back(tmp_path, names, unit):
    write_history(History(names, INFLOWS, 2000, unit), tmp_path / "h.csv")
    history = read_history(tmp_path / "h.csv")
    assert_is_the_history(history, names)
    assert history.unit == unit


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,A\n2000-01-01,1\n2000-01-02,2\n", "row 3, column A: a second inflow for 'A' in Jan 2000, after row 2"),
        ("date,A\n2000-01,1\n2000-02,wet\n", "row 3, column A: 'wet' is not a number"),
        ("date,A\n01/02/2000,1\n", "ambiguous"),
        ("year,month,A\n2000,13,1\n", "not a month"),
        ("year,month,A\n2000,1,1\n20001,1,1\n", "20001 is not a year"),
        ("year,month,A\n2000,1,1\n2900,1,1\n", "mistyped"),
        ("year,month,site,inflow\n2000,1,,1\n", "name of the site is missing"),
        ("A,B\n10000,2\n10031,4\n", "needs a date column"),
        ("year,Oct,Nov,Dec,Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep\n2000" + ",1" * 12, "must run from January"),
        ("date,A\n2000-01,9.97e36\n", "'A' in Jan 2000 is past the limit"),
        ("date,A\n", "no inflows"),
        ("date\n2000-01\n", "no column of inflows"),
    ],
)
def test_a_faulty_history_is_refused_with_its_place(tmp_path, text, message):
    (tmp_path / "h.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_history(tmp_path / "h.csv")


def test_a_sheet_for_each_site(tmp_path):
    sheets = {"About": [["Source", "the agency"], ["Checked", "May"]], NAMES[0]: grid(0), NAMES[1]: grid(1)}
    notes = []
    assert_is_the_history(read_history(save_workbook(tmp_path / "rivers.xlsx", sheets), notes=notes))
    assert notes == [f"{tmp_path}/rivers.xlsx, sheet About: has no dates, years or months, and is not read"]
    sheets = {name: [["date", "Q"], *([f"{y}-{m}", v[site]] for y, m, v in MONTHS)] for site, name in enumerate(NAMES)}
    assert_is_the_history(read_history(save_workbook(tmp_path / "rivers.xlsx", sheets)))


def test_sites_that_are_numbered(tmp_path):
    rows = [["date", "station_id", "flow"], *([f"{y}-{m}", CODES[s], v] for y, m, s, v in LONG)]
    assert_is_the_history(read_history(save(tmp_path / "h.csv", rows)), ("33", "7"))
    rows = [["year", "month", *range(1, 32)], *([y, m, *(v[1] * site**2 for site in range(31))] for y, m, v in MONTHS)]
    assert read_history(save(tmp_path / "h.csv", rows)).names == tuple(map(str, range(1, 32)))


DAYS = [datetime.date(1999, 1, 1) + datetime.timedelta(day) for day in range(731)]
LENGTHS = np.array([[calendar.monthrange(year, month)[1] for month in range(1, 13)] for year in (1999, 2000)])
DAILY = {
    "dates": lambda unit: [["date", f"A ({unit})"], *([f"{day:%d/%m/%Y}", day.day] for day in DAYS)],
    "columns": lambda unit: [
        ["year", "month", "day", f"A ({unit})"],
        *([*day.timetuple()[:3], day.day] for day in DAYS),
    ],
    "unit in the title": lambda unit: [
        [f"Dam of 90 MW: daily flows in {unit}"],
        ["date", "A"],
        *([day, day.day] for day in DAYS),
    ],
    "unit in a column": lambda unit: [["date", "site", "value", "unit"], *([day, "A", day.day, unit] for day in DAYS)],
    "days across": lambda unit: [
        ["date", *(f"Q{day:02} ({unit})" for day in range(1, 32))],
        *([f"{1999 + y}-{m + 1}", *range(1, LENGTHS[y, m] + 1)] for y, m in np.ndindex(2, 12)),
    ],
}


@pytest.mark.parametrize("layout", DAILY)
@pytest.mark.parametrize(("unit", "expected"), [("m³/s", (LENGTHS + 1) / 2), ("hm3", LENGTHS * (LENGTHS + 1) / 2)])
def test_daily_rates_are_averaged_and_amounts_summed(tmp_path, layout, unit, expected):
    history = read_history(save(tmp_path / "A.csv", DAILY[layout](unit)))
    assert (history.names, history.first_year, history.unit) == (("A",), 1999, unit)
    assert history.inflows[..., 0] == pytest.approx(expected)


def test_weeks_are_shared_out_between_months_by_their_days(tmp_path):
    rows = [["week of", "A (GWh)"], *([day, 7 * (1 + day.month % 2)] for day in DAYS[::7])]
    history = read_history(save(tmp_path / "h.csv", rows), notes=[])
    assert history.inflows[0, :2, 0] == pytest.approx([31 * 2, 4 * 2 + 24])
    rows = [["year", *(f"W{week}" for week in range(1, 53))], [1999, *[7] * 51, 8], [2000, *[7] * 51, 9]]
    assert read_history(save(tmp_path / "h.csv", [["(hm³)"], *rows])).inflows[..., 0] == pytest.approx(LENGTHS)


def test_a_month_that_lacks_many_days_is_a_gap(tmp_path):
    rows, notes = [["date", "A (hm3)"], *([day, 2] for day in DAYS[2:40] + DAYS[59:])], []
    inflows = read_history(save(tmp_path / "h.csv", rows), notes=notes).inflows
    assert_array_equal(inflows[0, :3, 0], [62, np.nan, 62])
    assert "2 months of 'A' lack some days; 1 of them" in notes[0]


def test_weekly_histories(tmp_path):
    history = read_history(save(tmp_path / "h.csv", [["date", "A (hm3)"], *([day, 1] for day in DAYS)]), step="week")
    assert history.inflows[..., 0].tolist() == [[7] * 51 + [8], [7] * 51 + [9]]
    write_history(history, tmp_path / "weeks.xlsx")
    assert_array_equal(read_history(tmp_path / "weeks.xlsx", step="week").inflows, history.inflows)
    with pytest.raises(InputError, match="holds a value a month"):
        read_history(save(tmp_path / "h.csv", WIDE), step="week")


def test_flows_become_volumes_by_the_days_of_each_month(tmp_path):
    rows = [["year", "month", "A (m3/s)", "B (l/s)"], *([1999 + y, m + 1, 10, 500] for y, m in np.ndindex(2, 12))]
    history = in_unit(read_history(save(tmp_path / "h.csv", rows)), "hm³")
    assert history.inflows == pytest.approx(0.0864 * LENGTHS[..., None] * [10, 0.5])
    assert (in_unit(history, "Mm3"), in_unit(history, "GWh")) == (history, None)


@pytest.mark.parametrize("once", [False, True])
def test_a_water_year_is_not_taken_for_a_calendar_year(tmp_path, once):
    rows = [
        [year if month == 9 or not once else "", month % 12 + 1, 5] for year in (2000, 2001) for month in range(9, 21)
    ]
    with pytest.raises(InputError, match="row 5, column A: January follows December under one year"):
        read_history(save(tmp_path / "h.csv", [["year", "month", "A"], *rows]))
