"""The first stage's prices, thermal dispatch and water values by iteration, and the file that a run keeps them in."""

from __future__ import annotations

import csv
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from jaxsddp.formats.sheets.drafts import Draft, write_table
from jaxsddp.numerals import number
from jaxsddp.sddp.result import Training

IN_A_RUN = "first_stage.v1.csv"  # the version is in the name, so that the table stays one that any program opens
ITERATION, PATHS, BOUND, THERMAL = range(4)  # the leading columns
SHOWN_ROWS = 10


class FirstStages(NamedTuple):
    """A row for each look. The regions and the reservoirs follow the leading columns, the largest first."""

    titles: tuple[str, ...]
    rows: Float[ndarray, "look column"]

    def columns(self, quantity: str) -> list[int]:
        """Those of "marginal_cost" or of "water_value"."""
        return [column for column, title in enumerate(self.titles) if title.startswith(f"{quantity} ")]

    def excerpt(self, regions: int, reservoirs: int) -> tuple[list[str], list[list[str]]]:
        """Some of the rows as text, with all the thermal plants together and so many regions and reservoirs."""
        figures = [THERMAL, *self.columns("marginal_cost")[:regions], *self.columns("water_value")[:reservoirs]]
        chosen = np.unique(np.linspace(0, len(self.rows) - 1, SHOWN_ROWS).round().astype(int))
        cells = [
            [f"{row[ITERATION]:,.0f}", f"{row[PATHS]:,.0f}", *map(number, row[figures])] for row in self.rows[chosen]
        ]
        return [self.titles[column] for column in (ITERATION, PATHS, *figures)], cells

    def write(self, path: Path) -> None:
        write_table(path, Draft("first_stage", self.titles, self.rows.tolist()))


def read_first_stages(folder: Path, training: Training) -> FirstStages | None:
    """The rows that a run's folder has for this training. A run that it replaced may have left others."""
    path = folder / IN_A_RUN
    if not path.is_file():
        return None
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            titles, *lines = csv.reader(file)
        rows = np.array([[float(cell or "nan") for cell in line] for line in lines]).reshape(len(lines), len(titles))
        bounds = dict(enumerate(training.bounds.tolist(), 1))
        is_own = [np.isclose(bounds.get(row[ITERATION], np.nan), row[BOUND], rtol=1e-9) for row in rows]
    except (OSError, ValueError, IndexError, csv.Error) as error:
        warnings.warn(f"{path}: is not the table that --first-stage wrote, and is left out: {error}", stacklevel=2)
        return None
    return FirstStages(tuple(titles), rows[is_own]) if any(is_own) and len(titles) > THERMAL else None
