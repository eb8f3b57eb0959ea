"""Edits to the valley for the fields that the random cases leave alone, sorted by what we do with them."""

import datetime as dt
import itertools

from tests.formats.novomodelo import valley as v

CONFIG, STAGES, STATISTICS = "config.json", "stages.json", "scenarios/inflow_seasonal_stats.parquet"


def put(file, *path, **fields):
    """The edit that sets these fields in the object that the path leads to."""

    def edit(files):
        place = files.setdefault(file, {})
        for step in path:
            place = place[step] if isinstance(step, int) else place.setdefault(step, {})
        place.update(fields)

    return edit


def together(*edits):
    return lambda files: [edit(files) for edit in edits]


def rows(file, columns, *values):
    return lambda files: files.update({file: v.table(columns, values)})


def rule(expression):
    return together(v.rules, put("constraints/generic_constraints.json", "constraints", 1, expression=expression))


def drawn_openings(files):
    del files["scenarios/noise_openings.parquet"], files[CONFIG]["training"]["scenario_source"]["openings"]


def a_year(files):
    """Twelve stages with one opening each but the last two, from the history."""
    v.history(files)
    files[STAGES]["stages"] = [v.stage(id, 1 + (id > 9)) for id in range(12)]
    files["scenarios/load_seasonal_stats.parquet"] = v.table(
        "bus_id stage_id mean_mw std_mw", [(bus, t, 70.0 + 90 * bus, 0.0) for bus in (0, 1) for t in range(12)]
    )
    files[CONFIG]["training"]["selection"]["forward_passes"] = 2
    del files[CONFIG]["training"]["scenario_source"]
    for plant in files[v.BOUNDARY]["hydros"]:
        plant["recent_inflows"].insert(0, v.window(-2) | {"value_m3s": v.MEAN_INFLOW[plant["hydro_id"]]})


def a_fit_to_the_history(files):
    a_year(files)
    files[CONFIG]["estimation"] = {"history_years": {"from": 2012, "to": 2028}, "order_selection": "pacf"}
    files[CONFIG]["estimation"] |= {"max_coefficient_magnitude": 0.9, "min_observations_per_season": 10}


def a_fit_with_an_annual_term(files):
    a_year(files)
    files[CONFIG]["estimation"] = {"max_order": 2, "order_selection": "pacf_annual"}


def residuals_of_the_history(files):
    v.history(files)
    for stage in files[STAGES]["stages"]:
        stage["sampling_method"] = "historical_residuals"


def correlations(files):
    drawn_openings(files)
    entities = [{"type": "inflow", "id": id} for id in (0, 2)]
    profiles = {
        name: {"correlation_groups": [{"name": "river", "entities": entities, "matrix": [[1, rho], [rho, 1]]}]}
        for name, rho in (("default", 0.8), ("dry", -0.3))
    }
    files["scenarios/correlation.json"] = {"method": "spectral", "profiles": profiles}


def correlations_by_stage(files):
    correlations(files)
    files["scenarios/correlation.json"]["schedule"] = [{"stage_id": 2, "profile_name": "dry"}]


def a_given_annual_term(files):
    a_year(files)
    everywhere = [(id, t) for id in v.PLANTS for t in range(12)]
    for name, columns, values in (
        ("seasonal_stats", "mean_m3s std_m3s", lambda mean: (mean, mean / 8)),
        ("ar_coefficients", "lag coefficient", lambda mean: (1, 0.3)),
        ("annual_component", "annual_coefficient annual_mean_m3s annual_std_m3s", lambda mean: (0.2, mean, mean / 12)),
    ):
        table = [(id, t, *values(v.MEAN_INFLOW[id])) for id, t in everywhere]
        files[f"scenarios/inflow_{name}.parquet"] = v.table(f"hydro_id stage_id {columns}", table)


def families_of_tailraces(files):
    v.curves(files)
    columns = "hydro_id family_id segment_id downstream_reference_level_m outflow_min_m3s outflow_max_m3s "
    columns += " ".join(f"coefficient_{power}" for power in range(5))
    rows("system/tailrace_curves.parquet", columns, (0, 1, 1, 99.0, 0.0, 900.0, 101.0, 0.03, 0.0, 0.0, 0.0))(files)


def seasons_by_their_days(files):
    for season in files[STAGES]["season_definitions"]["seasons"]:
        season |= {"day_start": 1, "month_end": season["month_start"], "day_end": 28}


def water_stages_with_no_travel_time(files):
    files[STAGES]["post_study_water_stages"] = [{"id": 4, **v.window(4)}]
    del files[STAGES]["pre_study_stages"][0]["season_id"]
    del files["scenarios/inflow_ar_coefficients.parquet"]


def given_inflows(files, scenarios=1):
    """They take the place of the statistics, and a stage has no more openings than there are scenarios."""
    drawn_openings(files)
    del files["scenarios/inflow_ar_coefficients.parquet"], files[STATISTICS]
    put(CONFIG, "training", "scenario_source", inflow={"scheme": "external"})(files)
    places = itertools.product(v.STAGES, range(scenarios), v.PLANTS)
    inflows = [(t, k, id, v.MEAN_INFLOW[id] * (0.4 + 0.3 * k + 0.05 * t)) for t, k, id in places]
    files["scenarios/external_inflow_scenarios.parquet"] = v.table("stage_id scenario_id hydro_id value_m3s", inflows)


def one_cost_for_all_plants_but_not_for_a_contract(files):
    v.grid_and_trade(files)
    costs = [(id, t, 50.0 + 20 * t) for id in (0, 1) for t in v.STAGES]
    files["constraints/thermal_bounds.parquet"] = v.table("thermal_id stage_id cost_per_mwh", costs)
    del files["system/non_controllable_sources.json"], files["constraints/ncs_bounds.parquet"]


def travelling(files):
    v.plant(files, 0)["travel_time_hours"] = 200.0
    files[STAGES]["post_study_water_stages"] = [{"id": 4, **v.window(4)}]
    files[v.BOUNDARY]["hydros"][0]["past_defluences"] = [v.window(-1) | {"value_m3s": 50.0}]


def a_boundary(files, **fields):
    """Two months, which the policy in the folder `long` ends."""
    del files[STAGES]["stages"][2:]
    for name in [name for name in files if name.endswith(".parquet") and "stage_id" in files[name][0]]:
        files[name] = [row for row in files[name] if row["stage_id"] < 2]
    del files["scenarios/load_factors.json"]["load_factors"][2:]
    for stage in files[STAGES].get("post_study_water_stages", ()):
        stage |= {"id": 2, **v.window(2)}
    put(CONFIG, "policy", boundary={"path": "../long", **fields})(files)


def an_empty_boundary(files):
    files[CONFIG]["policy"] = {"mode": "fresh"}
    v.no_hydro(files)
    files[v.BOUNDARY] = {}


def weeks_and_then_a_month(files):
    """March in three stages, and April."""
    days = [dt.date(2030, 3, 1) + dt.timedelta(passed) for passed in (0, 7, 14, 31, 61)]
    for stage, (start, end) in zip(files[STAGES]["stages"], itertools.pairwise(days), strict=True):
        stage |= {"start_date": str(start), "end_date": str(end), "season_id": start.month - 1}
        for block, share in zip(stage["blocks"], (0.25, 0.75), strict=True):
            block["hours"] = 24 * share * (end - start).days
    for row in files[STATISTICS]:
        row["mean_m3s"] = v.MEAN_INFLOW[row["hydro_id"]] * (0.7 if row["stage_id"] == 3 else 1.0)


def statistics_by_week(files):
    weeks_and_then_a_month(files)
    del files["scenarios/inflow_ar_coefficients.parquet"]
    for row in files[STATISTICS]:
        row["mean_m3s"] *= 1 - 0.2 * row["stage_id"]
        row["std_m3s"] *= 1 + 0.1 * row["stage_id"]


def _nodes(files, chances):
    """A tree in which every node of a stage is followed by the next one's scenarios, with these probabilities."""
    given_inflows(files, scenarios=max(map(len, chances)))
    name = "scenarios/external_inflow_scenarios.parquet"
    files[name] = [row for row in files[name] if row["scenario_id"] < len(chances[row["stage_id"]])]
    paths = [path for t in v.STAGES for path in itertools.product(*(range(len(each)) for each in chances[: t + 1]))]
    nodes = [(id, len(path) - 1, path[-1], f"node {id}") for id, path in enumerate(paths)]
    edges = [(paths.index(paths[id][:-1]), id, chances[t][k]) for id, t, k, _ in nodes[1:]]
    files[STAGES]["policy_graph"] |= {
        "nodes": v.table("id stage_id scenario_id label", nodes),
        "transitions": v.table("source_id target_id probability", edges),
    }
    for stage in files[STAGES]["stages"]:
        del stage["num_openings"]
    files[CONFIG]["training"]["selection"] = {"method": "enumerated"}
    return sorted({(t, k) for _, t, k, _ in nodes})


def scenarios_in_every_stage(files):
    _nodes(files, [[1.0], [0.3, 0.7], [0.6, 0.4], [0.2, 0.8]])


def a_fan_after_weeks(files):
    """As the bridge writes a DECOMP deck: certain weeks, and a month with scenarios that are not equally likely."""
    v.grid_and_trade(files)
    v.risk_averse(files)
    weeks_and_then_a_month(files)
    places = _nodes(files, [[1.0], [1.0], [1.0], [0.5, 0.2, 0.3]])
    for kind, columns, value in (("load", "bus_id value_mw", 150.0), ("ncs", "ncs_id availability_factor", 0.1)):
        put(CONFIG, "training", "scenario_source", kind, scheme="external")(files)
        given = [(t, k, id, value * (0.5 + 0.7 * id + 0.1 * t)) for t, k in places for id in (0, 1)]
        rows(f"scenarios/external_{kind}_scenarios.parquet", f"stage_id scenario_id {columns}", *given)(files)
    offers = [(id, t, 0.5, 0.0) for id in (0, 1) for t in v.STAGES]
    rows("scenarios/non_controllable_stats.parquet", "ncs_id stage_id mean std", *offers)(files)


def a_chain_of_nodes(files):
    files[STAGES]["policy_graph"] |= {
        "nodes": [{"id": 7 + t, "stage_id": t} for t in v.STAGES],
        "transitions": v.table("source_id target_id probability", [(6 + t, 7 + t, 1.0) for t in v.STAGES[1:]]),
    }
    drawn_openings(files)


def two_buses(files):
    """The lake also feeds the coast, by a group that is held by its flow, and that has a minimum."""
    rule("hydro_generation(0, bus=0)")(files)
    (group,) = groups = v.plant(files, 0)["unit_groups"]
    other = {"id": 1, "bus_id": 1, "max_turbined_m3s": 30.0, "max_generation_mw": 30.0, "min_generation_mw": 20.0}
    groups.append(group | other)
    group |= {"max_turbined_m3s": 80.0, "max_generation_mw": 60.0, "min_generation_mw": 45.0}
    v.plant(files, 0)["generation"]["min_generation_mw"] = 60.0


def a_tailrace_that_others_raise(files):
    v.given_planes(files)
    put(v.HYDROS, "hydros", 0, "tailrace_flow", own_outflow_factor=1.2)(files)
    put(v.HYDROS, "hydros", 0, "tailrace_flow", outflow_influences=[{"hydro_id": 1, "factor": 0.5}])(files)
    put(v.HYDROS, "hydros", 0, "tailrace_flow", incremental_inflow_influences=[{"hydro_id": 2, "factor": 2.0}])(files)


def an_inflow_below_a_travel_time(files):
    together(travelling, rule("hydro_inflow(1)"))(files)


# With `--fitted`, these agree, and warn of nothing.
FITTED = (
    a_fit_to_the_history,
    a_fit_with_an_annual_term,
    v.history,
    residuals_of_the_history,
    correlations,
    correlations_by_stage,
    a_given_annual_term,
    families_of_tailraces,
    v.no_hydro,
    an_empty_boundary,
    given_inflows,
    one_cost_for_all_plants_but_not_for_a_contract,
    seasons_by_their_days,
    water_stages_with_no_travel_time,
    statistics_by_week,
    scenarios_in_every_stage,
    a_fan_after_weeks,
    a_chain_of_nodes,
    two_buses,
    a_tailrace_that_others_raise,
    an_inflow_below_a_travel_time,
)


def _method(name):
    return put(CONFIG, "modeling", "inflow_non_negativity", method=name)


def _price(**prices):
    return put("penalties.json", "hydro", **prices)


def _rewards(files):
    v.grid_and_trade(files)
    put("system/non_controllable_sources.json", "non_controllable_sources", 1, curtailment_cost=9e3)(files)


def _dry_and_absent(files):
    v.a_plant_comes_later(files)
    _method("penalty")(files)
    for row in files[STATISTICS]:
        row["mean_m3s"] -= 90.0 * (row["hydro_id"] == 1 and row["stage_id"] == 1)


def _too_much_water(files):
    for row in files[STATISTICS]:
        row["mean_m3s"] *= 5


def _truncated_in_some_openings(files):
    _method("truncation")(files)
    for row in files[STATISTICS]:
        row["std_m3s"] *= 4


def _a_coarser_fit(files):
    (model,) = files["system/hydro_production_models.json"]["production_models"][0]["stage_ranges"]
    model["fpha_config"] |= {"volume_discretization_points": 2, "turbine_discretization_points": 2}


def _a_wetter_month_before(files):
    for row in files[STATISTICS]:
        row["mean_m3s"] *= 1.5 if row["stage_id"] < 0 else 1.0


# The edit, whether it is read with `--fitted`, and part of the warning.
WARNED = {
    "our planes": (together(v.curves, _a_coarser_fit), False, "the production planes are our own fit"),
    "our inflow model": (v.history, False, "the inflow model is our own fit"),
    "our openings": (drawn_openings, False, "the openings are our own draw"),
    "an annual term in a short study": (
        together(v.history, put(CONFIG, "estimation", order_selection="pacf_annual")),
        True,
        "the annual term reaches",
    ),
    "truncation": (_truncated_in_some_openings, False, "each opening takes the closest line"),
    "water bought up to a negative inflow": (
        together(v.negative_inflows, _price(inflow_nonnegativity_cost=50.0)),
        False,
        "water is not bought here just up to that amount",
    ),
    "a negative inflow at an absent plant": (_dry_and_absent, False, "a plant that is out of service"),
    "less evaporation": (
        together(v.evaporation, _price(evaporation_violation_neg_cost=20.0)),
        False,
        "evaporating less",
    ),
    "more evaporation": (
        together(v.evaporation, _too_much_water, _price(evaporation_violation_pos_cost=1.0, spillage_cost=50.0)),
        False,
        "evaporating more",
    ),
    "planes at two buses": (together(two_buses, v.given_planes), False, "hold for the whole plant here"),
    "minimums at two buses": (
        together(
            two_buses, rows("constraints/hydro_bounds.parquet", "hydro_id stage_id min_generation_mw", (0, 1, 88))
        ),
        False,
        "costs twice here",
    ),
    "a negative cost-to-go": (_rewards, False, "stops it at zero"),
    "weeks in a month": (together(weeks_and_then_a_month, _a_wetter_month_before), False, "several stages fall in one"),
    "cuts without lags": (
        put(STAGES, "stages", 2, "state_variables", inflow_lags=False),
        False,
        "leaves inflow_lags out",
    ),
    "cuts without storage": (put(STAGES, "stages", 2, "state_variables", storage=False), False, "leaves storage out"),
}


def _scenarios_that_differ(file, column):
    return together(a_fan_after_weeks, lambda files: files[f"scenarios/{file}.parquet"][-1].update({column: 0.1}))


def _chances_that_depend_on_the_path(files):
    scenarios_in_every_stage(files)
    first, second = files[STAGES]["policy_graph"]["transitions"][-2:]
    first["probability"], second["probability"] = second["probability"], first["probability"]


_LATER = {"start_date": "2030-07-01", "duration_hours": 744.0}
_TERMS = {"cost_per_mwh": 9.0, "min_mw": 0.0, "max_mw": 9.0}
# By a part of the message.
REFUSED = {
    "a value_mw that differs": _scenarios_that_differ("external_load_scenarios", "value_mw"),
    "availability_factor that differs": _scenarios_that_differ("external_ncs_scenarios", "availability_factor"),
    "a policy_graph of type cyclic": put(STAGES, "policy_graph", type="cyclic"),
    "depends on its node": _chances_that_depend_on_the_path,
    "a node's scenario_id, with lags": together(
        scenarios_in_every_stage,
        rows("scenarios/inflow_ar_coefficients.parquet", "hydro_id stage_id lag coefficient", (0, 1, 1, 0.5)),
    ),
    "statistics differ within a season": together(statistics_by_week, drawn_openings),
    "lognormal_3p with inflows that are given": together(
        statistics_by_week,
        _method("truncation"),
        put(CONFIG, "modeling", "inflow_residual", distribution="lognormal_3p"),
    ),
    "a stage with neither num_openings": together(
        drawn_openings, lambda files: files[STAGES]["stages"][1].pop("num_openings")
    ),
    "a transition that": put(STAGES, "policy_graph", transitions=[{"source_id": 0, "target_id": 2, "probability": 1}]),
    "sampling_method selective": put(STAGES, "stages", 1, sampling_method="selective"),
    "without --fitted, the sampling_method historical_residuals": together(
        residuals_of_the_history,
        put(CONFIG, "training", "scenario_source", historical_years={"from": 2012, "to": 2026}),
        put(CONFIG, "training", "scenario_source", inflow={"scheme": "historical"}),
    ),
    "a model with lags, in stages that": put(STAGES, "season_definitions", cycle_type="custom"),
    "post_study_thermal_stages": put(STAGES, post_study_thermal_stages=[{"id": 4, **v.window(4)}]),
    "post_study_bounds": put(
        v.BOUNDARY, thermals=[{"thermal_id": 1, "post_study_bounds": [{"stage_id": 4, **_TERMS}]}]
    ),
    "post_study_stages.json: thermal_stages": put(
        "post_study_stages.json",
        thermal_stages=[_LATER],
        water_bucket_stages=[_LATER],
        thermal_bounds=[{"thermal_id": 1, "post_study_stage_index": 0, **_TERMS}],
    ),
    "lead_time_hours": put(v.THERMALS, "thermals", 1, anticipated_config={"lead_time_hours": 900.0}),
    "travel_time_hours with chronological blocks": together(
        travelling, put(STAGES, "stages", 1, block_mode="chronological")
    ),
    "an outflow influence of a plant out of service": together(a_tailrace_that_others_raise, v.a_plant_comes_later),
    "at one of a plant's several buses": together(two_buses, rule("hydro_turbined(0, bus=1)")),
    "a group's min_turbined_m3s": together(two_buses, put(v.HYDROS, "hydros", 0, "unit_groups", 1, min_turbined_m3s=1)),
    "a contract of type export": together(
        v.grid_and_trade, put("system/energy_contracts.json", "contracts", 0, type="export")
    ),
    "a std_mw above zero": lambda files: files["scenarios/load_seasonal_stats.parquet"][0].update(std_mw=3.0),
    "a std above zero": together(
        v.grid_and_trade, rows("scenarios/non_controllable_stats.parquet", "ncs_id stage_id mean std", (0, 0, 0.5, 0.1))
    ),
    "hydro_evaporation": rule("hydro_evaporation(0)"),
    "hydro_withdrawal": rule("hydro_withdrawal(0)"),
    "anticipated_decision": rule("anticipated_decision(1)"),
    "non_controllable_curtailment": rule("non_controllable_curtailment(0)"),
    "a term for one block in the row of another": rule("hydro_turbined(0, 1)"),
    "between two blocks": rule("hydro_storage_final(0, 0)"),
}
