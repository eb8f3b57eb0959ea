"""Everything that a case names, and the state that it starts from."""

from __future__ import annotations

from collections import defaultdict

from jaxsddp.formats.novomodelo.records import Folder, Record
from jaxsddp.formats.novomodelo.timeline import STAGES, Entities, Timeline

BOUNDARY, COBRE_BOUNDARY = "boundary_conditions.json", "initial_conditions.json"
RANDOM_KINDS = ("inflow", "load", "ncs")


class Registry:
    def __init__(self, folder: Folder, fitted: Folder | None) -> None:
        self.folder, self.fitted = folder, fitted
        with folder.blaming(STAGES):
            self.timeline = Timeline(folder)
        self.config, self.penalties = (folder.record(name, required=True) for name in ("config.json", "penalties.json"))
        with folder.blaming("config.json"):
            scenarios = self.config.part("training").part("scenario_source")
            self.lists_openings = scenarios.part("openings").get("source") == "file"
            self.external = {kind for kind in RANDOM_KINDS if scenarios.part(kind).get("scheme") == "external"}
        self.buses = Entities(folder, "system/buses.json", "buses", "bus_id")
        self.lines = Entities(folder, "system/lines.json", "lines", "line_id")
        self.hydros = Entities(folder, "system/hydros.json", "hydros", "hydro_id")
        self.thermals = Entities(folder, "system/thermals.json", "thermals", "thermal_id")
        self.sources = Entities(folder, "system/non_controllable_sources.json", "non_controllable_sources", "ncs_id")
        self.pumps = Entities(folder, "system/pumping_stations.json", "pumping_stations", "pumping_station_id")
        self.contracts = Entities(folder, "system/energy_contracts.json", "contracts", "contract_id")
        # By the id of a plant. Cobre keeps these in lists of their own, and Novomodelo under each plant.
        self.storage: dict[int, float] = defaultdict(float)
        self.recent_inflows: dict[int, list[Record]] = defaultdict(list)
        self.earlier_outflows: dict[int, list[Record]] = defaultdict(list)
        self.commitments: dict[int, list[Record]] = defaultdict(list)
        self.boundary_file = COBRE_BOUNDARY if folder.has(COBRE_BOUNDARY) and not folder.has(BOUNDARY) else BOUNDARY
        with folder.blaming(self.boundary_file):
            self._read_boundary(folder.record(self.boundary_file, required=True))
        # Stages after the study only date the water that is then in transit.
        folder.record("post_study_stages.json").ignore("water_bucket_stages")

    def _read_boundary(self, document: Record) -> None:
        for plant in document.get("hydros", []):
            self.storage[plant["hydro_id"]] = plant.get("storage_hm3", 0.0)
            self.recent_inflows[plant["hydro_id"]] = plant.get("recent_inflows", [])
            self.earlier_outflows[plant["hydro_id"]] = plant.get("past_defluences", [])
        for plant in document.get("thermals", []):
            self.commitments[plant["thermal_id"]] = plant.get("commitments", [])
        for entry in (*document.get("storage", []), *document.get("filling_storage", [])):
            self.storage[entry["hydro_id"]] = entry["value_hm3"]
        for window in document.get("recent_observations", []):
            self.recent_inflows[window["hydro_id"]].append(window)
        for window in document.get("past_defluences", []):
            self.earlier_outflows[window["hydro_id"]].append(window)
        for window in document.get("past_anticipated_commitments", []):
            self.commitments[window["thermal_id"]].append(window)

    @property
    def is_cobre(self) -> bool:
        """A case names no program, but only Novomodelo has this price, and needs it."""
        return self.penalties["hydro"].get("fpha_violation_cost") is None

    @property
    def negative_inflows(self) -> str:
        """none, penalty, truncation or truncation_with_penalty."""
        usual = "penalty" if self.is_cobre else "truncation_with_penalty"
        return self.config.part("modeling").part("inflow_non_negativity").get("method", usual)

    def buses_of(self, plant: int) -> list[int]:
        """The ids of the buses that a plant's unit groups feed, in order."""
        return sorted({group["bus_id"] for group in self.hydros.records[plant]["unit_groups"]})

    def below(self, plant: int) -> list[int]:
        """The places of the plants down the river from this one, nearest first."""
        river = [plant]
        while (id := self.hydros.records[river[-1]].get("downstream_id")) is not None:
            if self.hydros.place[id] in river:
                break  # a loop, which the checks of the case will name
            river.append(self.hydros.place[id])
        return river[1:]
