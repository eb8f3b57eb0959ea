"""Results as a folder of tables in CSV or Parquet, or as one workbook."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

from jaxsddp.errors import InputError
from jaxsddp.formats.output import contents, staged
from jaxsddp.formats.results.columns import Columns, by_year, facts, from_rows, items, quantities, summary, totals
from jaxsddp.formats.results.result_sheets import result_sheets
from jaxsddp.formats.sheets.book import is_workbook, read_sheets
from jaxsddp.formats.sheets.drafts import Draft, as_csv, titled, write_book, write_table
from jaxsddp.hydro import Case
from jaxsddp.hydro.results.quantities import Results
from jaxsddp.hydro.results.water_table import WaterTable
from jaxsddp.model.policy import Policy

FORMATS = ("csv", "parquet", "xlsx")


def destination(out: Path, format: str | None, overwrite: bool) -> tuple[Path, str]:
    """Where results go and in what format, if they may. Called before a simulation too, so a refusal comes at once."""
    format = (format or ("xlsx" if is_workbook(out) else "csv")).lower()
    if format not in FORMATS:
        raise InputError(f"unknown format {format!r}; choose from {', '.join(FORMATS)}")
    if format == "xlsx" and out.suffix.lower() != ".xlsx":
        out = out / "results.xlsx" if out.is_dir() else out.with_name(f"{out.name}.xlsx")
    # Results and cases both have a table called hydro, so only results are ever written over.
    if out.exists() and (out.is_file() or format == "xlsx" or contents(out)):
        if not _holds_results(out, format):
            kind = "workbook" if format == "xlsx" else "or empty folder"
            found = "holds other files than results" if out.is_dir() else "is a file that holds no results"
            raise InputError(f"{out}: {found}; name a new {kind}")
        if not overwrite:
            raise InputError(f"{out}: holds results already; choose another name, or replace them with --force")
    return out, format


def _holds_results(out: Path, format: str) -> bool:
    if format == "xlsx":
        return out.is_file() and {"about", "summary", "totals"} <= {sheet.name for sheet in read_sheets(out)}
    return any((out / f"about.{each}").exists() for each in FORMATS[:2])


def write_results(
    results: Results, out: str | Path, format: str | None = None, *, overwrite: bool = False
) -> list[Path]:
    """A folder has every scenario, and a workbook their statistics. A failure leaves the old results whole."""
    path, format = destination(Path(out), format, overwrite)
    if format == "xlsx":
        write_book(path, result_sheets(results), overwrite=overwrite)
        return [path]
    names = []
    with staged(path, replacing=_earlier_tables(path)) as scratch:
        for name, columns in _tables(results):
            _write(scratch / f"{name}.{format}", columns)
            names.append(name)
        _write(scratch / f"about.{format}", from_rows(["key", "value"], facts(results, tables=" ".join(names))))
    return [path / f"{name}.{format}" for name in ("about", *names)]


def write_water_values(case: Case, policy: Policy, path: Path) -> None:
    table = WaterTable(case, policy)
    figures = map(titled, ("stored_energy", "water_value", "cost_to_go"), table.units)
    header = ["stage", "date", "area", "full (%)", *figures]
    write_table(path, Draft("water_values", header, list(table.rows()), frozen=4))


def _earlier_tables(folder: Path) -> list[Path]:
    """What an earlier call wrote here. Left in place, it would pass for part of the new results."""
    import pyarrow.csv
    import pyarrow.parquet

    found = []
    for format, read in (("csv", pyarrow.csv.read_csv), ("parquet", pyarrow.parquet.read_table)):
        if (about := folder / f"about.{format}").exists():
            try:
                names = dict(zip(*read(about).to_pydict().values(), strict=True))["tables"].split()
            except (ValueError, KeyError):
                raise InputError(f"{about}: was not written by jaxsddp; name a new or empty folder") from None
            found += [about, *(folder / f"{name}.{format}" for name in names if name.isidentifier())]
    return found


def _tables(results: Results) -> Iterator[tuple[str, Columns]]:
    index = list(results.index().items())
    for name, (values, names, unit) in quantities(results, items(results)):
        yield name, index + [(titled(item, unit), values[..., number]) for number, item in enumerate(names)]
    yield "totals", totals(results)
    yield "summary", summary(results, quantities(results, items(results)))
    yield from by_year(results)


def _write(path: Path, columns: Columns) -> None:
    import pyarrow.csv
    import pyarrow.parquet

    header = [title for title, _ in columns]
    table = pyarrow.table([pyarrow.array(values.ravel(), from_pandas=True) for _, values in columns], names=header)
    if path.suffix == ".parquet":
        pyarrow.parquet.write_table(table, path)
    elif header[0] == "scenario":
        # These run to millions of cells, and hold no text of the user's below the header, so Arrow can write them.
        path.write_bytes(as_csv(Draft(path.stem, header, [])))
        with path.open("ab") as file:
            pyarrow.csv.write_csv(table, file, pyarrow.csv.WriteOptions(include_header=False, quoting_style="none"))
    else:
        rows = zip(*(column.to_pylist() for column in table.columns), strict=True)
        path.write_bytes(as_csv(Draft(path.stem, header, rows)))
