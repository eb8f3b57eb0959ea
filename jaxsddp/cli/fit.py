"""The `fit` command."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from jaxsddp.cli.options import Force, Json
from jaxsddp.cli.terminal import print_table
from jaxsddp.errors import InputError

if TYPE_CHECKING:
    from jaxsddp.inflows import Diagnostics


def fit(
    history: Annotated[Path, Argument(help="Inflows: a CSV table, a workbook, a case, or a folder of hist_*.csv.")],
    model: Annotated[
        str, Option(help="multiplicative, additive, truncated, skewed, lognormal or historical.")
    ] = "multiplicative",
    step: Annotated[str, Option(help="month or week. Finer data are summed or averaged, by their unit.")] = "month",
    order: Annotated[int, Option(help="How many months or weeks a periodic model looks back.")] = 1,
    annual: Annotated[bool, Option("--annual", help="Look back at the last year's mean too: PAR(p)-A.")] = False,
    annual_correlation: Annotated[
        bool, Option("--annual-correlation", help="Correlate the sites as their yearly totals are, for many sites.")
    ] = False,
    vector: Annotated[bool, Option("--vector", help="Look back at every site, not only the site itself.")] = False,
    gaps: Annotated[str, Option(help="mean fills a gap with the month's mean; skip leaves it out.")] = "mean",
    likelihood: Annotated[
        bool, Option("--likelihood", help="Fit the multiplicative model by likelihood, not as its paper does.")
    ] = False,
    names: Annotated[str | None, Option(help="New names for the sites, such as SE,S,NE,N.")] = None,
    sheet: Annotated[str | None, Option(help="The one sheet of a workbook to read.")] = None,
    header_row: Annotated[int | None, Option(help="The row that has the titles, counted from 1.")] = None,
    date_order: Annotated[str | None, Option(help="day-first or month-first, for dates such as 01/02/2024.")] = None,
    site: Annotated[
        list[str] | None, Option(help="A site to show in detail; repeatable. Default: the largest.")
    ] = None,
    out: Annotated[Path | None, Option(help="Store the model in this TOML file, for a case to use.")] = None,
    report: Annotated[Path | None, Option(help="Write the diagnostics, with plots, to this HTML file.")] = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Fit an inflow model to a history, and show how well it fits."""
    import json

    from jaxsddp import inflows
    from jaxsddp.formats.cases.histories import read_history
    from jaxsddp.formats.cases.inflow_files import write_model
    from jaxsddp.formats.output import check_free, write_atomically
    from jaxsddp.report import inflows as shown

    if out and report and out.resolve() == report.resolve():
        raise InputError(f"{out}: --out and --report each need a file of their own")
    for path in filter(None, (out, report)):
        if path.resolve() == history.resolve():
            raise InputError(f"{path}: is the history itself; choose another name")
        check_free(path, force)
    new_names = [name.strip() for name in names.split(",")] if names else None
    record = read_history(history, new_names, step=step, sheet=sheet, header_row=header_row, date_order=date_order)
    fitted = inflows.fit(
        record,
        model,
        order=order,
        vector=vector,
        gaps=gaps,
        likelihood=likelihood,
        annual=annual,
        annual_correlation=annual_correlation,
    )
    diagnostics = inflows.diagnose(fitted, record)
    sites = shown.shown_sites(diagnostics, site)
    if out:
        write_model(fitted, out, overwrite=force)
    if report:
        write_atomically(report, shown.fit_page(diagnostics, site).encode(), force)
    if as_json:
        print(json.dumps(shown.as_json(diagnostics)))
        return
    _print_tables(diagnostics, sites)
    if model == "multiplicative" and not likelihood and (diagnostics.mean_error > 0.05).any():
        print("The paper's fit runs wet where the noise is large: compare --likelihood.")
    print(f"Stored the model in {out}" if out else "Add --out inflows.toml to store the model.")
    if report:
        print(f"Wrote {report}")


def _print_tables(diagnostics: "Diagnostics", sites: list[int]) -> None:
    from jaxsddp.report.inflows import headline, overview, seasons

    tables = [(diagnostics.history.names[site], seasons(diagnostics, site)) for site in sites]
    for heading, (header, rows) in [*tables, (headline(diagnostics), overview(diagnostics))]:
        print(heading)
        print_table(header, rows)
        print()
    for warning in diagnostics.warnings:
        print(f"Warning: {warning}")
