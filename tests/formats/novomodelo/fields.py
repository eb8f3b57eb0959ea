"""The fields of Novomodelo's format, named like `hydros:hydros.reservoir.min_storage_hm3` or `stages:…type=cyclic`."""

import re
from collections import defaultdict
from pathlib import PurePath

from tests.formats.novomodelo.random_cases import DIRECTED_PRICES, PRICES, UNIT_LIMITS

_UNITS = " ".join(UNIT_LIMITS)
# The Parquet tables have no schemas. These are the columns that the readers of version 0.23.2 know.
TABLES = {
    "thermal_bounds": "thermal_id stage_id block_id min_generation_mw max_generation_mw cost_per_mwh",
    "hydro_bounds": f"hydro_id stage_id block_id {_UNITS} min_storage_hm3 max_storage_hm3 min_outflow_m3s "
    "max_outflow_m3s min_diversion_m3s max_diversion_m3s min_spillage_m3s max_spillage_m3s filling_min_rate_m3s "
    "water_withdrawal_m3s",
    "hydro_unit_group_bounds": f"hydro_id hydro_unit_group_id stage_id block_id {_UNITS}",
    "line_bounds": "line_id stage_id block_id direct_mw reverse_mw",
    "pumping_bounds": "pumping_station_id stage_id block_id min_m3s max_m3s",
    "contract_bounds": "contract_id stage_id block_id min_mw max_mw price_per_mwh",
    "ncs_bounds": "ncs_id stage_id available_generation_mw",
    "generic_constraint_bounds": "constraint_id stage_id block_id bound_lower bound_upper",
    "penalty_overrides_bus": "bus_id stage_id excess_cost",
    "penalty_overrides_bus_deficit": "bus_id stage_id block_id segment_index depth_mw",
    "penalty_overrides_line": "line_id stage_id exchange_cost",
    "penalty_overrides_ncs": "ncs_id stage_id curtailment_cost",
    "penalty_overrides_hydro": "hydro_id stage_id " + " ".join(f"{name}_cost" for name in PRICES | DIRECTED_PRICES),
    "inflow_seasonal_stats": "hydro_id stage_id mean_m3s std_m3s",
    "inflow_ar_coefficients": "hydro_id stage_id lag coefficient",
    "inflow_annual_component": "hydro_id stage_id annual_coefficient annual_mean_m3s annual_std_m3s",
    "inflow_history": "hydro_id start_date end_date value_m3s",
    "noise_openings": "stage_id opening_index entity_index value",
    "load_seasonal_stats": "bus_id stage_id mean_mw std_mw",
    "non_controllable_stats": "ncs_id stage_id mean std",
    "external_inflow_scenarios": "stage_id scenario_id hydro_id value_m3s",
    "external_load_scenarios": "stage_id scenario_id bus_id value_mw",
    "external_ncs_scenarios": "stage_id scenario_id ncs_id availability_factor",
    "fpha_hyperplanes": "hydro_id stage_id plane_id gamma_0 gamma_v gamma_q gamma_s kappa valid_v_min_hm3 "
    "valid_v_max_hm3 valid_q_max_m3s",
    "hydro_energy_productivity": "hydro_id stage_id equivalent_productivity_mw_per_m3s reference_outflow_m3s "
    "specific_productivity_mw_per_m3s_per_m integrated_equivalent_productivity_mw_per_m3s",
    "hydro_geometry": "hydro_id volume_hm3 height_m area_km2",
    "tailrace_curves": "hydro_id family_id segment_id downstream_reference_level_m outflow_min_m3s outflow_max_m3s "
    "coefficient_0 coefficient_1 coefficient_2 coefficient_3 coefficient_4",
}

# What says only how that program trains, samples its forward paths, simulates or writes, and what only describes.
NO_EFFECT = re.compile(
    r":\$schema$"
    r"|^config:(exports|simulation|upper_bound_evaluation)\b"
    r"|^config:policy\.(checkpointing|mode|path)\b"
    r"|^config:training\.(cut_selection|enabled|parallelism|selection|solver|stopping_mode|stopping_rules)\b"
    r"|^config:training\.scenario_source\.(seed$|\w+\.scheme=(in_sample|out_of_sample|historical)$)"
)


def schema_fields(file, schema):
    """Each field and each choice of value, and whether it is optional."""

    def walk(part, path):
        if "$ref" in part:
            yield from walk(schema["$defs"][part["$ref"].rpartition("/")[2]], path)
        for inner in (*part.get("anyOf", ()), *part.get("oneOf", ()), *part.get("allOf", ()), part.get("items")):
            yield from walk(inner, path) if isinstance(inner, dict) else ()
        if isinstance(inner := part.get("additionalProperties"), dict):
            yield from walk(inner, [*path, "*"])
        for value in part.get("enum", [part["const"]] if "const" in part else []):
            yield f"{file}:{'.'.join(path)}={value}", False
        for name, inner in part.get("properties", {}).items():
            yield f"{file}:{'.'.join([*path, name])}", name not in part.get("required", ())
            yield from walk(inner, [*path, name])

    return dict(walk(schema, []))


class Fields:
    def __init__(self):
        self.given = set()
        self._objects = defaultdict(list)  # by the path that leads to them, the names in each

    def add(self, value, path):
        if isinstance(value, list):
            for item in value:
                self.add(item, path)
        elif isinstance(value, str):
            self.given.add(f"{path[:-1]}={value}")
        elif isinstance(value, dict):
            present = {name: inner for name, inner in value.items() if inner is not None}
            self._objects[path].append(present.keys())
            for name, inner in present.items():
                field = path + ("*" if path.endswith("profiles.") else name)
                self.given.add(field)
                self.add(inner, f"{field}.")

    def lacks(self, field):
        """Whether some object that could hold the field does not."""
        name = re.split("[:.]", field)[-1]
        return any(name not in names for names in self._objects[field.removesuffix(name)])


def fields_in(files):
    fields = Fields()
    for name, content in files.items():
        fields.add(content, PurePath(name).stem.replace("hydro_production_models", "production_models") + ":")
    return fields
