"""Travel times, and the water that is on its way when the study starts."""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool
from numpy import ndarray

from jaxsddp.formats.cases.tabulated import Grid
from jaxsddp.formats.novomodelo.registry import Registry
from jaxsddp.formats.novomodelo.timeline import date


def read_travel(case: Registry, absent: Bool[ndarray, "stage plant 1"]) -> dict[str, Grid]:
    """Our fields `travel_hours` and `earlier_outflow`. Water passes at once from or to a plant that is absent."""
    time, hydros = case.timeline, case.hydros
    travel, earlier = (time.grid([0.0] * len(hydros.names)) for _ in range(2))
    edges = np.r_[0.0, time.hours.sum(axis=1).cumsum()]
    for plant, record in enumerate(hydros.records):
        hours, below = record.get("travel_time_hours", 0.0), case.below(plant)[:1]
        windows = [
            (
                [24.0 * (date(each[edge]) - time.starts[0]).days for edge in ("start_date", "end_date")],
                each["value_m3s"],
            )
            for each in case.earlier_outflows[record["id"]]
        ]
        if not (hours and below):
            continue
        travel[:, plant] = hours * ~(absent[:, plant] | absent[:, below[0]])
        if not travel[:, plant].any():
            case.folder.refuse(hydros.file, "travel_time_hours between plants that never meet", hydros.names[plant])
            continue
        if time.is_chronological.any():
            case.folder.refuse(hydros.file, "travel_time_hours with chronological blocks", hydros.names[plant])
        if hours > edges[-1]:
            case.folder.refuse(hydros.file, "travel_time_hours beyond the whole study", hydros.names[plant])
        volume = sum(flow * np.diff(edges.clip(start + hours, end + hours)) for (start, end), flow in windows)
        arriving = np.diff(edges.clip(0, hours))
        flows = volume / np.where(arriving > 0, arriving, 1.0)
        earlier[:, plant] = flows[np.minimum(np.arange(len(flows)), np.count_nonzero(arriving) - 1), None]
    return {"travel_hours": travel, "earlier_outflow": earlier}
