"""What stands around a table is skipped and named, and nothing that belongs to it is."""

import pytest

from jaxsddp.formats.sheets.book import read_table

PLANTS = "name,region,capacity,cost\nCoal,A,150,35\nGas,B,140,70\nOil,B,60,190\n"
TIERS = "name,depth,cost\nmin,0.05,500\nmed,0.15,900\n"
MONTHS = "month,A,B\nJan,1,2\nFeb,3,4\nMar,5,9\n"


def read(tmp_path, text):
    (tmp_path / "t.csv").write_text(text, encoding="utf-8")
    notes = []
    titles = text.partition("\n")[0].split(",")
    filled = None if "month" in titles else [title for title in titles if title != "growth"]
    return read_table(tmp_path / "t.csv", titles, notes, filled=filled), notes


@pytest.mark.parametrize(
    ("table", "below"),
    [
        (PLANTS, "\nSource: expansion plan, 2024, table 3, page 12, line 4\n"),
        (PLANTS, "Fonte: ONS\nDados preliminares\n"),
        (PLANTS, "* estimated\n"),
        (PLANTS, "\nPreliminary\n"),
        (PLANTS, "Figures were checked in 2024\n"),
        (PLANTS, "Notes\nsee the annex\n"),
        (PLANTS, "Total,,350,\n"),
        (PLANTS, "TOTAL GERAL,,350,75.6\n"),
        (PLANTS, "Summe,,350,295\nMittelwert,,116.7,98.3\nMax,,150,190\n"),
        (PLANTS, ",,350,\n"),
        (PLANTS, "Whole system,,350,\n"),
        (TIERS, "Soma,0.2,\n"),
        (MONTHS, "Año,9,15\n"),
        (MONTHS, "Moyenne,3,5\nP90,4.6,8\n"),
        (MONTHS, "Source: ONS,2024\n"),
        (MONTHS, ",9,15\n"),
    ],
)
def test_what_stands_below_is_skipped_and_named(tmp_path, table, below):
    found, notes = read(tmp_path, table + below)
    assert len(found) == table.count("\n") - 1
    assert notes
    assert all("skipped as" in note for note in notes)


def test_subtotals_and_repeated_headers_within_a_table(tmp_path):
    text = (
        "name,region,capacity\nCoal,A,1\nGas,A,2\nTotal A,A,3\nname,region,capacity\nOil,B,5\nSubtotal,,5\nTotal,,8\n"
    )
    table, notes = read(tmp_path, text)
    assert table.texts(0) == ["Coal", "Gas", "Oil"]
    assert "row 5: skipped as the header again" in notes[0]
    assert "rows 4, 7 to 8: skipped as totals" in notes[1]


@pytest.mark.parametrize(
    ("table", "row"),
    [
        (PLANTS, "Total,A,40,55"),
        (PLANTS, "Total Energies,A,350,295"),
        (PLANTS, "Max,A,20,30"),
        (PLANTS, "Media Luna,A,150,190"),
        (PLANTS, "Source,A,10,20"),
        (PLANTS, "#4,A,10,20"),
        (PLANTS, "Unfinished"),
        (PLANTS, "Usina Nova do Norte,A,,"),
        ("name,depth,cost\n1,0.1,5\n2,0.2,7\n", "rest,1,9"),
        ("unit,capacity,cost\nT1,10,5\nT2,20,7\n", "Import,1,9"),
        (TIERS, "max,1,5000"),
        (PLANTS, "Max,A,150,190"),
        (PLANTS, "Media Luna,,20,30"),
        (PLANTS, "'Total,A,350,295"),
        ("name,hours\nPeak,4\nMid,8\n", "Base,12"),
        ("name,growth\nA,0.1\nB,0.2\n", "Zone 3: North"),
        ("name,growth\nA,0.1\nB,0.2\n", "Source"),
        ("name,expression,upper\nGas,g,200\nCoal,c,700\n", "Total,g + c,900"),
        ("name,growth\nA,0.1\nB,0.2\n", "Norte de Minas Gerais"),
        ("name,term,weight\nother,x,3\ntotal_gas,y,1\n", "total_gas,z,4"),
        (MONTHS, "Apr*,1,1"),
    ],
)
def test_a_row_of_the_table_is_kept_whatever_its_name(tmp_path, table, row):
    found, notes = read(tmp_path, f"{table}{row}\n")
    assert (len(found), notes) == (table.count("\n"), [])


def test_a_comment_needs_no_note_but_a_row_behind_a_hash_does(tmp_path):
    assert read(tmp_path, f"{PLANTS}# as of May\n")[1] == []
    table, (note,) = read(tmp_path, f"{PLANTS}# Peat,A,10,20\n")
    assert len(table) == 4
    assert "row 5: starts like a note, but is read" in note
