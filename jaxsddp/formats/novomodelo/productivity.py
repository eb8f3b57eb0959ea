"""The MW that 1 m³/s gives at each plant: in the LP, unless the plant has planes, and in figures of stored energy."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float
from numpy import ndarray

from jaxsddp.formats.novomodelo.heads import USUAL_FILL, Heads
from jaxsddp.formats.novomodelo.records import Record
from jaxsddp.formats.novomodelo.registry import Registry
from jaxsddp.hydro.system import HM3_AN_HOUR

MODELS = "system/hydro_production_models.json"
TABLE = "system/hydro_energy_productivity.parquet"
SPECIFIC = "specific_productivity_mw_per_m3s_per_m"

ByPlant = Float[ndarray, "stage plant"]


class Productivity:
    """A value is NaN where the case neither gives it nor lets it be derived."""

    def __init__(self, case: Registry, heads: Heads) -> None:
        self._case, self._heads = case, heads
        time, hydros = case.timeline, case.hydros
        self._low, self._high = (
            np.array(hydros.each("reservoir", f"{end}_storage_hm3"), float) for end in ("min", "max")
        )
        self._reference_volume = time.grid((self._low + USUAL_FILL * (self._high - self._low)).tolist())[..., 0]
        constant, listed, listed_mean = (time.grid([None] * len(hydros.names)) for _ in range(3))
        self.by_planes: Bool[ndarray, "stage plant"] = np.zeros(constant.shape[:2], bool)
        self.computed: Bool[ndarray, " plant"] = np.zeros(len(hydros.names), bool)  # whether the planes are fitted
        self.fitted_flow: ByPlant = time.grid(hydros.each("generation", "max_turbined_m3s"))[..., 0]  # of its planes
        with case.folder.blaming(MODELS):
            self._read_models(case.folder.record(MODELS), constant)
        specific = time.grid(hydros.each(SPECIFIC, default=np.nan))
        reference_flow = time.grid(hydros.each("generation", "max_turbined_m3s"))
        columns = {
            "equivalent_productivity_mw_per_m3s": listed,
            "integrated_equivalent_productivity_mw_per_m3s": listed_mean,
            "reference_outflow_m3s": reference_flow,
            SPECIFIC: specific,
        }
        time.override(TABLE, hydros, columns)
        self.given: ByPlant = _first_known(listed, constant)[..., 0]
        self._listed, self._listed_mean = listed[..., 0], listed_mean[..., 0]
        self._specific, self._reference_flow = specific[..., 0], reference_flow[..., 0]
        self._has_head = np.array([model == "fpha" for model in hydros.each("generation", "model")], bool)

    def _read_models(self, document: Record, constant: ndarray) -> None:
        """Of the ranges or seasons that hold a stage, the first in the list counts."""
        time = self._case.timeline
        document.ignore("fpha_plane_reduction")
        for entry in document.get("production_models", []):
            plant = self._case.hydros.place[entry["hydro_id"]]
            is_seasonal = entry["selection_mode"] == "seasonal"
            self.by_planes[:, plant] = is_seasonal and entry["default_model"] == "fpha"
            for choice in reversed(entry.get("seasons" if is_seasonal else "stage_ranges", [])):
                if is_seasonal:
                    stages = np.equal(time.season_ids, choice["season_id"])
                else:
                    stages = (choice["start_stage_id"] <= time.ids) & (time.ids <= choice.get("end_stage_id", np.inf))
                self.by_planes[stages, plant] = choice["model"] == "fpha"
                constant[stages, plant] = choice.get("productivity_mw_per_m3s", np.nan)
                reference = choice.part("reference_volume")
                filled = self._low[plant] + reference.get("percentile", USUAL_FILL) * (self._high - self._low)[plant]
                self._reference_volume[stages, plant] = reference.get("volume_hm3", filled)
                self.computed[plant] |= choice.part("fpha_config").get("source") == "computed"
                if flow := choice.part("fpha_config").get("turbined_fit_max_m3s"):
                    self.fitted_flow[stages, plant] = flow
                choice.ignore("fpha_config")  # the rest says how that program fits

    @cached_property
    def equivalent(self) -> ByPlant:
        """At the reference storage."""
        derived = np.empty_like(self._specific)
        for plant, storage in enumerate(self._reference_volume.T):
            derived[:, plant] = self._specific[:, plant] * self._heads.net_head(plant, storage)
        constant = np.where(self.by_planes, 0.0, self.given)
        return np.where(self._has_head, _first_known(self._listed, derived), constant)

    @cached_property
    def integrated(self) -> ByPlant:
        """The mean over all storages."""
        ranges = enumerate(zip(self._low, self._high, strict=True))
        heads = [self._heads.mean_net_head(plant, low, high) if high > low else np.nan for plant, (low, high) in ranges]
        return _first_known(self._listed_mean, self._specific * np.array(heads), self.equivalent)

    def parameter(self, tag: str, plant: int) -> Float[ndarray, " stage"] | float:
        """The value of a computed parameter of a generic constraint, or NaN."""
        stem = tag.removesuffix("_per_hm3").removesuffix("_mwh")
        river = [plant, *self._case.below(plant)]
        values = {
            "min_storage": self._low[plant],
            "max_storage": self._high[plant],
            "reference_volume": self._reference_volume[:, plant],
            "reference_turbine": self._reference_flow[:, plant],
            "specific_productivity": self._specific[:, plant],
            "equivalent_productivity": self.equivalent[:, plant],
            "accumulated_productivity": self.equivalent[:, river].sum(axis=1),
            "integrated_equivalent_productivity": self.integrated[:, plant],
            "integrated_accumulated_productivity": self.integrated[:, river].sum(axis=1),
            "max_stored_energy": self.integrated[:, river].sum(axis=1) * (self._high - self._low)[plant],
        }
        return values.get(stem, np.nan) / (1.0 if stem == tag else HM3_AN_HOUR)


def _first_known(*choices: ndarray) -> ndarray:
    """In each place, the first of the choices that is not NaN."""
    first, *rest = choices
    return np.where(np.isnan(first), _first_known(*rest), first) if rest else first
