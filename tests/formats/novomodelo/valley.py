"""A small synthetic case in Novomodelo's format: two buses, a cascade of three plants, and four months from March."""

import datetime as dt
import json
from calendar import monthrange

import numpy as np
import pyarrow
from pyarrow import parquet

STAGES, PLANTS = range(4), range(3)
HYDROS, THERMALS, BOUNDARY = "system/hydros.json", "system/thermals.json", "boundary_conditions.json"
MEAN_INFLOW = (60.0, 10.0, 25.0)
NOISE = ([0.0], [-1.0, 1.2], [0.8, -1.1], [-0.5, 0.9])


def month(stage):
    year, number = divmod(2 + stage, 12)
    return dt.date(2030 + year, number + 1, 1)


def window(stage):
    return {"start_date": str(month(stage)), "end_date": str(month(stage + 1))}


def entity(id, name, **fields):
    return {"id": id, "name": name, "operational_start_date": "2000-01-01", **fields}


def table(columns, rows):
    return [dict(zip(columns.split(), row, strict=True)) for row in rows]


def stage(id, openings):
    hours = 24 * monthrange(month(id).year, month(id).month)[1]
    blocks = table("id name hours", [(0, "peak", hours / 4), (1, "base", 3 * hours / 4)])
    dates = {"id": id, **window(id), "season_id": month(id).month - 1}
    return dates | {
        "num_openings": openings,
        "blocks": blocks,
        "state_variables": {"storage": True, "inflow_lags": True},
    }


def _plant(id, name, bus, below, storage, turbine):
    limits = {"min_turbined_m3s": 0.0, "max_turbined_m3s": turbine, "min_generation_mw": 0.0, "max_generation_mw": 90.0}
    return entity(
        id,
        name,
        downstream_id=below,
        reservoir={"min_storage_hm3": storage[0], "max_storage_hm3": storage[1]},
        outflow={"min_outflow_m3s": 0.0},
        generation={"model": "constant_productivity", **limits},
        unit_groups=[{"id": 0, "name": "units", "bus_id": bus, **limits}],
    )


def _penalties():
    costs = {"spillage": 0.01, "turbined": 0.02, "diversion": 0.03, "storage_violation_below": 9e5}
    costs |= {"filling_target_violation": 4e4, "turbined_violation_below": 70.0, "outflow_violation_below": 90.0}
    costs |= {"outflow_violation_above": 30.0, "generation_violation_below": 110.0, "fpha_violation": 9e3}
    costs |= {"evaporation_violation": 8e3, "water_withdrawal_violation": 300.0, "inflow_nonnegativity": 7e3}
    return {
        "bus": {"deficit_segments": [{"cost": 900.0, "depth_mw": None}], "excess_cost": 2.0},
        "hydro": {f"{name}_cost": cost for name, cost in costs.items()},
        "line": {"exchange_cost": 0.5},
        "non_controllable_source": {"curtailment_cost": 0.1},
    }


def valley():
    """The files by name: a JSON object, or the rows of a Parquet table."""
    constant = [
        {"start_stage_id": 0, "model": "constant_productivity", "productivity_mw_per_m3s": each}
        for each in (0.9, 0.5, 0.7)
    ]
    training = {
        "selection": {"method": "sampled", "forward_passes": 4},
        "stopping_rules": [{"type": "iteration_limit", "limit": 40}],
        "scenario_source": {"seed": 1, "openings": {"source": "file"}},
    }
    seasons = [{"id": id, "label": f"M{id + 1}", "month_start": id + 1} for id in range(12)]
    shape = table("block_id factor", [(0, 1.3), (1, 0.9)])
    return {
        "config.json": {"training": training, "simulation": {"enabled": False}, "exports": {"stochastic": True}},
        "penalties.json": _penalties(),
        "stages.json": {
            "policy_graph": {"type": "finite_horizon", "annual_discount_rate": 0.1},
            "season_definitions": {"cycle_type": "monthly", "seasons": seasons},
            "pre_study_stages": [{"id": -1, **window(-1), "season_id": 1}],
            "stages": [stage(id, len(NOISE[id])) for id in STAGES],
        },
        BOUNDARY: {
            "hydros": [
                {
                    "hydro_id": id,
                    "storage_hm3": stored,
                    "recent_inflows": [window(-1) | {"value_m3s": 0.8 * MEAN_INFLOW[id]}],
                }
                for id, stored in enumerate((250.0, 20.0, 60.0))
            ]
        },
        "system/buses.json": {"buses": [entity(0, "Hills"), entity(1, "Coast")]},
        "system/lines.json": {
            "lines": [
                entity(0, "Tie", source_bus_id=0, target_bus_id=1, capacity={"direct_mw": 70.0, "reverse_mw": 30.0})
            ]
        },
        THERMALS: {
            "thermals": [
                entity(0, "Coal", bus_id=1, cost_per_mwh=40.0, generation={"min_mw": 5.0, "max_mw": 50.0}),
                entity(1, "Gas", bus_id=1, cost_per_mwh=120.0, generation={"min_mw": 0.0, "max_mw": 60.0}),
            ]
        },
        HYDROS: {
            "hydros": [
                _plant(0, "Lake", 0, 1, (50.0, 400.0), 110.0),
                _plant(1, "Weir", 0, 2, (20.0, 20.0), 100.0),
                _plant(2, "Mouth", 1, None, (10.0, 120.0), 120.0),
            ]
        },
        "system/hydro_production_models.json": {
            "production_models": [
                {"hydro_id": id, "selection_mode": "stage_ranges", "stage_ranges": [constant[id]]} for id in PLANTS
            ]
        },
        "scenarios/load_seasonal_stats.parquet": table(
            "bus_id stage_id mean_mw std_mw",
            [(bus, t, 70.0 + 110 * bus + 9 * t, 0.0) for bus in (0, 1) for t in STAGES],
        ),
        "scenarios/load_factors.json": {
            "load_factors": [{"bus_id": 1, "stage_id": t, "block_factors": shape} for t in STAGES]
        },
        "scenarios/inflow_seasonal_stats.parquet": table(
            "hydro_id stage_id mean_m3s std_m3s",
            [(id, t, MEAN_INFLOW[id] * (1 - t / 10), MEAN_INFLOW[id] / 4) for id in PLANTS for t in (-1, *STAGES)],
        ),
        "scenarios/inflow_ar_coefficients.parquet": table(
            "hydro_id stage_id lag coefficient", [(id, t, 1, 0.5) for id in PLANTS for t in (-1, *STAGES)]
        ),
        "scenarios/noise_openings.parquet": table(
            "stage_id opening_index entity_index value",
            [(t, k, id, score * (1 + id / 5)) for t in STAGES for k, score in enumerate(NOISE[t]) for id in PLANTS],
        ),
    }


def _type(column):
    if column in ("opening_index", "entity_index"):
        return pyarrow.uint32()
    if column.endswith(("_id", "_index", "lag")):
        return pyarrow.int32()
    return pyarrow.date32() if column.endswith("_date") else pyarrow.float64()


def write(files, folder):
    for name, content in files.items():
        (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
        if name.endswith(".json"):
            path.write_text(json.dumps(content, indent=1))
            continue
        columns = dict.fromkeys(column for row in content for column in row)
        arrays = {column: pyarrow.array([row.get(column) for row in content], _type(column)) for column in columns}
        parquet.write_table(pyarrow.table(arrays), path, compression="zstd")
    return folder


def plant(files, id):
    return files[HYDROS]["hydros"][id]


def risk_averse(files):
    for stage, weight in zip(files["stages.json"]["stages"], (0.2, 0.4, 0.6, 0.8), strict=True):
        stage["risk_measure"] = {"cvar": {"alpha": 0.6, "lambda": weight}}


def limits_on_water(files):
    plant(files, 0)["outflow"] = {"min_outflow_m3s": 70.0, "max_outflow_m3s": 75.0}
    plant(files, 2)["penalties"] = {"turbined_violation_below_cost": 200.0}
    for limits in (plant(files, 2)["generation"], plant(files, 2)["unit_groups"][0]):
        limits |= {"min_turbined_m3s": 105.0, "min_generation_mw": 78.0}
    files["constraints/hydro_bounds.parquet"] = [
        {"hydro_id": 1, "stage_id": 1, "water_withdrawal_m3s": 12.0},
        {"hydro_id": 2, "stage_id": 2, "water_withdrawal_m3s": -4.0},
        {"hydro_id": 0, "stage_id": 3, "min_storage_hm3": 90.0},
        {"hydro_id": 1, "stage_id": 0, "block_id": 0, "max_turbined_m3s": 40.0},
    ]


def diversion_and_pump(files):
    plant(files, 0)["diversion"] = {"downstream_id": 2, "max_flow_m3s": 15.0}
    for limits in (plant(files, 0)["generation"], plant(files, 0)["unit_groups"][0]):
        limits["max_turbined_m3s"] = 60.0
    ends = {"source_hydro_id": 2, "destination_hydro_id": 0, "flow": {"min_m3s": 3.0, "max_m3s": 20.0}}
    files["system/pumping_stations.json"] = {
        "pumping_stations": [entity(0, "Lift", bus_id=1, consumption_mw_per_m3s=1.6, entry_stage_id=1, **ends)]
    }


def grid_and_trade(files):
    files["system/buses.json"]["buses"][1]["deficit_segments"] = table("cost depth_mw", [(100.0, 8.0), (700.0, None)])
    files["system/lines.json"]["lines"][0]["losses_percent"] = 4.0
    files["constraints/line_bounds.parquet"] = [{"line_id": 0, "stage_id": 2, "direct_mw": 10.0}]
    files["constraints/thermal_bounds.parquet"] = [{"thermal_id": 0, "stage_id": 1, "cost_per_mwh": 65.0}]
    terms = {"bus_id": 1, "type": "import", "price_per_mwh": 55.0, "limits": {"min_mw": 1.0, "max_mw": 9.0}}
    files["system/energy_contracts.json"] = {"contracts": [entity(0, "Abroad", exit_stage_id=3, **terms)]}
    files["system/non_controllable_sources.json"] = {
        "non_controllable_sources": [
            entity(0, "Wind", bus_id=0, max_generation_mw=150.0, allow_curtailment=False),
            entity(1, "Sun", bus_id=1, max_generation_mw=12.0),
        ]
    }
    files["constraints/ncs_bounds.parquet"] = table(
        "ncs_id stage_id available_generation_mw", [(0, 0, 5.0), (0, 1, 8.0), (0, 3, 2.0)]
    )


def decided_ahead(files):
    files[THERMALS]["thermals"][1]["anticipated_config"] = {"lead_stages": 2}
    commitments = [window(stage) | {"value_mw": power} for stage, power in enumerate((20.0, 35.0))]
    files[BOUNDARY]["thermals"] = [{"thermal_id": 1, "commitments": commitments}]


def _lake(files):
    files["system/hydro_geometry.parquet"] = table(
        "hydro_id volume_hm3 height_m area_km2",
        [(0, 0.0, 180.0, 10.0), (0, 150.0, 200.0, 40.0), (0, 400.0, 215.0, 60.0)],
    )


def evaporation(files):
    _lake(files)
    plant(files, 0)["evaporation"] = {"coefficients_mm": [100.0 + 20 * number for number in range(12)]}


def _by_head(files, source):
    _lake(files)
    plant(files, 0)["generation"]["model"] = "fpha"
    plant(files, 0).update(
        tailrace={"type": "polynomial", "coefficients": [100.0, 0.02]},
        hydraulic_losses={"type": "constant", "value_m": 1.5},
        efficiency={"type": "constant", "value": 0.9},
        specific_productivity_mw_per_m3s_per_m=0.008829,
    )
    model = {"start_stage_id": 0, "model": "fpha", "fpha_config": {"source": source}}
    files["system/hydro_production_models.json"]["production_models"][0]["stage_ranges"] = [model]


def given_planes(files):
    _by_head(files, "precomputed")
    files["system/fpha_hyperplanes.parquet"] = table(
        "hydro_id plane_id gamma_0 gamma_v gamma_q gamma_s kappa",
        [(0, 0, 0.0, 0.0, 0.95, -0.01, 1.0), (0, 1, 4.0, 0.02, 0.75, -0.02, 0.9), (0, 2, 30.0, 0.04, 0.4, 0.0, 1.0)],
    )


def an_outage(files, block=None):
    files["constraints/hydro_bounds.parquet"] = [
        {"hydro_id": 0, "stage_id": 1, "block_id": block, "max_turbined_m3s": 0.0},
        {"hydro_id": 0, "stage_id": 1, "min_outflow_m3s": 50.0},
    ]


def an_outage_at_the_peak(files):
    an_outage(files, 0)


def a_minimum_for_one_stage(files):
    limits = {"max_storage_hm3": 200.0, "min_turbined_m3s": 100.0}
    files["constraints/hydro_bounds.parquet"] = [{"hydro_id": 0, "stage_id": 1, **limits}]


def curves(files):
    _by_head(files, "computed")


def a_plant_comes_later(files):
    plant(files, 1)["entry_stage_id"] = 2
    files["constraints/hydro_bounds.parquet"] = [{"hydro_id": 1, "stage_id": 0, "water_withdrawal_m3s": 6.0}]


def a_lake_fills(files):
    plant(files, 2).update(entry_stage_id=3, filling={"start_stage_id": 1, "filling_min_rate_m3s": 20.0})
    plant(files, 2)["reservoir"]["min_storage_hm3"] = 100.0
    files[BOUNDARY]["hydros"][2]["storage_hm3"] = 0.0


def rules(files):
    hourly, once = (
        {"enabled": True, "penalty": price, "penalty_basis": basis}
        for price, basis in ((35.0, "per_hour"), (6e4, "per_unit"))
    )
    files["constraints/generic_constraints.json"] = {
        "constraints": table(
            "id name expression slack",
            [
                (0, "Curve", "hydro_useful_volume_final(0) + @share * hydro_storage(2)", once),
                (1, "Export", "line_exchange(0) + 0.5 * hydro_generation(2)", hourly),
                (2, "Fuel", "thermal_generation(0) - thermal_generation(1) <= 30", {"enabled": False}),
                (3, "Level", "hydro_storage(2)", hourly),
            ],
        )
    }
    files["constraints/generic_parameters.json"] = {
        "scalar_parameters": [{"id": 0, "name": "share", "kind": "per_stage", "values": [[t, 0.2 * t] for t in STAGES]}]
    }
    files["constraints/generic_constraint_bounds.parquet"] = [
        *({"constraint_id": 0, "stage_id": t, "bound_lower": 170.0} for t in (1, 3)),
        {"constraint_id": 1, "stage_id": 0, "block_id": 0, "bound_upper": 60.0},
        {"constraint_id": 1, "stage_id": 2, "bound_lower": 20.0, "bound_upper": 45.0},
        *({"constraint_id": 2, "stage_id": t} for t in STAGES),
        {"constraint_id": 3, "stage_id": 2, "bound_lower": 130.0},
    ]


def negative_inflows(files):
    for row in files["scenarios/inflow_seasonal_stats.parquet"]:
        row["mean_m3s"] -= 160.0 * (row["hydro_id"] == 2 and row["stage_id"] == 2)


def one_opening(files):
    noise = "scenarios/noise_openings.parquet"
    files[noise] = [row for row in files[noise] if not row["opening_index"]]
    for stage in files["stages.json"]["stages"]:
        stage["num_openings"] = 1


def history(files):
    """Twenty years, to which each program fits its own model."""
    for name in ("inflow_seasonal_stats", "inflow_ar_coefficients", "noise_openings"):
        del files[f"scenarios/{name}.parquet"]
    del files["config.json"]["training"]["scenario_source"]["openings"], files["stages.json"]["pre_study_stages"]
    files["config.json"]["estimation"] = {"max_order": 1}
    wetness = np.exp(
        0.2 * np.sin(np.arange(240) ** 2 / 7)[:, None] + 0.2 * np.sin(np.arange(240)[:, None] / (3 + np.arange(3)))
    )
    files["scenarios/inflow_history.parquet"] = table(
        "hydro_id start_date end_date value_m3s",
        [(id, month(t - 242), month(t - 241), MEAN_INFLOW[id] * wetness[t, id]) for id in PLANTS for t in range(240)],
    )


def as_cobre(files):
    """Cobre keeps the starting state in lists by kind, and has no penalty on planes and no basis for others."""
    boundary = files.pop(BOUNDARY)
    plants, thermals = boundary["hydros"], boundary.get("thermals", [])
    files["initial_conditions.json"] = {
        "storage": [{"hydro_id": each["hydro_id"], "value_hm3": each["storage_hm3"]} for each in plants],
        "filling_storage": [],
        "recent_observations": [{"hydro_id": each["hydro_id"], **each["recent_inflows"][0]} for each in plants],
        "past_anticipated_commitments": [
            {"thermal_id": each["thermal_id"], **commitment} for each in thermals for commitment in each["commitments"]
        ],
    }
    del files["penalties.json"]["hydro"]["fpha_violation_cost"]
    for rule in files.get("constraints/generic_constraints.json", {}).get("constraints", ()):
        rule["slack"].pop("penalty_basis", None)


def no_hydro(files):
    files[HYDROS]["hydros"] = files[BOUNDARY]["hydros"] = []
    for name in [name for name in files if "inflow_" in name or "noise" in name or "production" in name]:
        del files[name]
    del files["config.json"]["training"]["scenario_source"]


def edited(*edits):
    files = valley()
    for edit in edits:
        edit(files)
    return files


def variant(folder, *edits):
    return write(edited(*edits), folder)
