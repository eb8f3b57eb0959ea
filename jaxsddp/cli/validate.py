"""The `validate` command."""

from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument

from jaxsddp.cli.options import Json
from jaxsddp.errors import InputError

if TYPE_CHECKING:
    from jaxsddp.hydro import Case


def validate(
    case: Annotated[str, Argument(help="A case folder or workbook, another planner's case, or a built-in case.")],
    as_json: Json = False,
) -> None:
    """List every fault of a case, with its file, row and column, or say what the case holds."""
    import json

    from jaxsddp.formats.cases.complaints import Faults
    from jaxsddp.formats.cases.lookup import find_case
    from jaxsddp.hydro.checks.doubts import find_doubts
    from jaxsddp.hydro.overview import overview

    faults = Faults()
    try:
        found = find_case(case, faults)
        found.problem()
    except InputError as error:
        # What was skipped may be why something is missing.
        listed = str(error).split("\n  ")
        refusal = {"valid": False, "faults": listed[len(listed) > 1 :], "notes": faults.remarks, "case": None}
        for line in [json.dumps(refusal)] if as_json else (f"Note: {note}" for note in faults.skipped):
            print(line)
        raise
    lines = overview(found)
    faults.notes += find_doubts(found)
    if as_json:
        notes = [line.removeprefix("Note: ") for line in lines if line.startswith("Note: ")] + faults.remarks
        facts = _facts(found) | {"overview": [line for line in lines if not line.startswith("Note: ")]}
        print(json.dumps({"valid": True, "faults": [], "notes": notes, "case": facts}))
    else:
        print("\n".join([*lines, *(f"Note: {note}" for note in faults.remarks), "No faults found."]))


def _facts(case: "Case") -> dict[str, Any]:
    from dataclasses import asdict, fields

    return {
        "name": case.name,
        "start": case.date(0),
        "stages": case.stages,
        "study_stages": case.study_stages or case.stages,
        "openings": case.openings,
        "units": asdict(case.units),
        "parts": {kind.name: len(getattr(case.system, kind.name)) for kind in fields(case.system)},
        "sites": case.inflows.names,
    }
