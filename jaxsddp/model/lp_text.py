"""One LP as the content of an LP file or an MPS file, which HiGHS writes."""

from __future__ import annotations

import re
import tempfile
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import highspy

from jaxsddp.errors import InputError
from jaxsddp.model.linear_program import LinearProgram
from jaxsddp.model.stage_arrays import unused

LONGEST_NAME = 200
# Some reader takes each of these for a number or a keyword, as HiGHS does "inflow" for infinity.
MISREAD = re.compile(
    r"[^a-z_].*|inf.*|nan.*|e(\d.*)?|obj|rhs|name|rows|columns|ranges|endata|objsense|free|end|st|s\.t\.|subject|such"
    r"|m(in|ax)(imi[sz]e|imum)?|bounds?|bin(ary|aries)?|gen(erals?)?|int(egers?)?|semis?|sos\d?|",
    re.IGNORECASE,
)


def ending_of(path: Path) -> str:
    ending = path.suffix.lower()
    if ending not in (".lp", ".mps"):
        raise InputError(f"{path}: cannot write the LP there; the name must end in .lp or .mps")
    return ending


def lp_text(program: LinearProgram, columns: Sequence[str], rows: Sequence[str], ending: str) -> bytes:
    matrix, model = program.matrix.tocsc(), highspy.HighsLp()
    model.num_row_, model.num_col_ = matrix.shape
    model.a_matrix_.start_, model.a_matrix_.index_, model.a_matrix_.value_ = matrix.indptr, matrix.indices, matrix.data
    model.col_cost_, model.offset_ = program.cost, program.constant
    model.col_lower_, model.col_upper_ = program.lower, program.upper
    model.row_lower_, model.row_upper_ = program.row_lower, program.row_upper
    model.col_names_, model.row_names_ = _legal(columns), _legal(rows)
    if program.maximise:
        model.sense_ = highspy.ObjSense.kMaximize
    if program.integer.any():
        kinds = highspy.HighsVarType.kContinuous, highspy.HighsVarType.kInteger
        model.integrality_ = [kinds[is_integer] for is_integer in program.integer.tolist()]
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("small_matrix_value", 1e-12)
    highs.setOptionValue("large_matrix_value", float("inf"))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / f"model{ending}"
        if highspy.HighsStatus.kError in (highs.passModel(model), highs.writeModel(str(path))):
            raise InputError("HiGHS cannot write this LP")
        return path.read_bytes()


def _legal(names: Sequence[str]) -> list[str]:
    """Distinct names in the few characters that both formats allow."""
    legal: dict[str, None] = {}
    for name in names:
        plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
        plain = re.sub(r"[^\w(),.@#]", "_", plain.replace("[", "(").replace("]", ")"))[-LONGEST_NAME:]
        legal[unused(f"_{plain}" if MISREAD.fullmatch(plain) else plain, legal)] = None
    return list(legal)
