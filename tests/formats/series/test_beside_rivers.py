"""What people keep among, beside and between their rivers."""

import calendar
import datetime

import numpy as np
import pandas
import pytest
from numpy.testing import assert_array_equal

from jaxsddp.errors import InputError
from jaxsddp.formats.cases.histories import read_history

NAMES, MONTHS = ("North", "South"), list(calendar.month_abbr)[1:]
FLOWS = np.random.default_rng(1).uniform(50, 900, (4, 12, 2)).round(1)
DATED = [(datetime.date(1980 + year, month + 1, 1), FLOWS[year, month]) for year, month in np.ndindex(4, 12)]
WIDE = [["date", *NAMES], *([date, *flows] for date, flows in DATED)]


def read(tmp_path, rows, separator=","):
    (tmp_path / "h.txt").write_text("".join(separator.join(map(str, row)) + "\n" for row in rows))
    return read_history(tmp_path / "h.txt", notes=(notes := [])), notes


def years_of(site):
    return [[1980 + year, *FLOWS[year, :, site]] for year in range(4)]


def assert_are_the_rivers(history):
    assert (history.names, history.first_year) == (NAMES, 1980)
    assert_array_equal(history.inflows, FLOWS)


OTHERS = {
    "Q": lambda date, flows: (date.month + 2) // 3,
    "doy": lambda date, flows: date.timetuple().tm_yday,
    "key": lambda date, flows: 100 * date.year + date.month,
    "serial": lambda date, flows: date.toordinal() - 693594,
    "WY": lambda date, flows: date.year + (date.month > 9),
    "level (m)": lambda date, flows: 300 + flows[0] / 8,
    "rain (mm)": lambda date, flows: flows[1] / 8,
}


@pytest.mark.parametrize("title", OTHERS)
def test_a_column_that_is_no_river_is_skipped_and_named(tmp_path, title):
    history, notes = read(tmp_path, [[*WIDE[0], title], *([d, *v, OTHERS[title](d, v)] for d, v in DATED[::-1])])
    assert_are_the_rivers(history)
    assert [note for note in notes if f"column {title!r}" in note]


def test_a_creek_of_a_few_small_values_is_a_river(tmp_path):
    history, notes = read(tmp_path, [[*WIDE[0], "Max"], *([*row, int(row[1] // 300)] for row in WIDE[1:])])
    assert (history.names, notes) == ((*NAMES, "Max"), [])


def test_a_steady_or_a_dry_river_is_a_river(tmp_path):
    history, notes = read(tmp_path, [[*WIDE[0], "Canal", "Wadi"], *([*row, 4, 0] for row in WIDE[1:])])
    assert (history.names, notes) == ((*NAMES, "Canal", "Wadi"), [])


SIDE = [["Month", "Mean North"], *zip(MONTHS, FLOWS[..., 0].mean(axis=0), strict=True), *[["", ""]] * 36]
LAYOUTS = {
    "named above": [row for site in (0, 1) for row in [[NAMES[site]], ["Year", *MONTHS], *years_of(site), []]],
    "named in the corner": [row for site in (0, 1) for row in [[NAMES[site], *MONTHS], *years_of(site)]],
    "with means": [
        row
        for site in (0, 1)
        for row in [[f"Station: {NAMES[site]}"], ["Year", *MONTHS], *years_of(site), ["Mean", *[1] * 12], []]
    ],
    "initials": [["river", "year", *"JFMAMJJASOND"], *([NAMES[s], *row] for s in (0, 1) for row in years_of(s))],
    "the year's mean": [["", "", *MONTHS, "Ano"], *([NAMES[s], *row, 450] for s in (0, 1) for row in years_of(s))],
    "a table beside": [[*row, "", *side] for row, side in zip(WIDE, SIDE, strict=True)],
    "details of the site": [
        ["station", "lat", "area", "date", "discharge"],
        *([NAMES[site], 1.5 + site, 250, date, flows[site]] for site in (0, 1) for date, flows in DATED),
    ],
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_several_tables_and_sparse_titles(tmp_path, layout):
    assert_are_the_rivers(read(tmp_path, LAYOUTS[layout])[0])


def test_columns_of_spaces(tmp_path):
    rows = [["year", "month", *NAMES], *([d.year, f"{d.month:3}", *(f"{each:8}" for each in v)] for d, v in DATED)]
    assert_are_the_rivers(read(tmp_path, rows, " ")[0])


def test_a_frame_indexed_by_year_and_month(tmp_path):
    index = pandas.MultiIndex.from_product([range(1980, 1984), range(1, 13)])
    pandas.DataFrame(FLOWS.reshape(48, 2), index, NAMES).to_excel(tmp_path / "h.xlsx")
    assert_are_the_rivers(read_history(tmp_path / "h.xlsx"))


@pytest.mark.parametrize("rows", [WIDE[1:], years_of(0), [[d.year, d.month, *v.astype(int)] for d, v in DATED]])
def test_a_first_row_of_figures_is_not_taken_for_titles(tmp_path, rows):
    with pytest.raises(InputError, match="has no header"):
        read(tmp_path, rows)


def test_a_negative_inflow_that_repeats_may_mark_a_gap(tmp_path):
    history, notes = read(
        tmp_path, [*WIDE[:-3], *([*row[:2], gap] for row, gap in zip(WIDE[-3:], (-1, -999.9, -1), strict=True))]
    )
    assert_array_equal(history.inflows[-1, -3:, 1], [-1, np.nan, -1])
    assert notes[0].endswith(
        "row 47, column South: -1 is read as an inflow, here and 1 more time; if it marks a gap, empty those cells"
    )
    assert (
        read(tmp_path, [*WIDE[:-3], *([*row[:2], low] for row, low in zip(WIDE[-3:], (-1, 2, -1), strict=True))])[1]
        == []
    )


def test_a_site_that_is_mistyped_once_is_pointed_out(tmp_path):
    rows = [[date, NAMES[site], flows[site]] for site in (0, 1) for date, flows in DATED]
    rows[5][1] = "Nroth"
    (note,) = read(tmp_path, [["date", "river", "flow"], *rows])[1]
    assert note.endswith("row 7: the site 'Nroth' has only 1 inflow; is its name mistyped?")
