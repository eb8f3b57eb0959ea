"""Seeded generic constraints for a `RandomCase`, in every form of the language and with every term that we read."""

from tests.formats.novomodelo.random_cases import PLANTS

TOP, MIDDLE, MOUTH = PLANTS
RATES = (
    *(f"hydro_{what}({id})" for what in ("turbined", "spillage", "outflow", "generation", "inflow") for id in PLANTS),
    f"hydro_diversion({TOP})",
    f"hydro_generation({MOUTH}, bus=2)",
    f"hydro_turbined({TOP}, bus=1)",
    "thermal_generation(1)",
    "non_controllable_generation(0)",
    "contract_import(3)",
    "line_direct(0)",
    "line_reverse(2)",
    "line_exchange(1)",
    "line_flow(source_bus=1, target_bus=2)",
    "line_flow(target_bus=2, source_bus=5)",
    "line_exchange(source_bus=2, target_bus=1)",
    "bus_deficit(2)",
    "bus_deficit(5)",
    "bus_excess(1)",
)
STORAGES = tuple(
    f"hydro_{what}({id})"
    for what in ("storage", "storage_initial", "storage_final", "useful_volume_initial", "useful_volume_final")
    for id in PLANTS
)
VOLUMES = (f"hydro_outflow_volume({TOP})", f"hydro_outflow_volume({MIDDLE})", f"hydro_diversion_volume({TOP})")
# Each computed parameter, with a factor that brings it near one.
TAGS = {
    "equivalent_productivity": 1,
    "accumulated_productivity": 0.5,
    "integrated_equivalent_productivity": 1,
    "integrated_accumulated_productivity": 0.5,
    "integrated_equivalent_productivity_mwh_per_hm3": 0.004,
    "integrated_accumulated_productivity_mwh_per_hm3": 0.002,
    "max_stored_energy": 0.002,
    "max_stored_energy_mwh": 1e-5,
    "reference_volume": 0.005,
    "reference_turbine": 0.01,
    "specific_productivity": 100,
    "min_storage": 0.02,
    "max_storage": 0.003,
}


def add_constraints(case):
    parameters = _parameters(case)
    by_stage = [f"@{each['name']}" for each in parameters if each["kind"] not in ("per_stage_block", "computed")]
    by_stage += [f"{TAGS[each['name']]} * @{each['name']}" for each in parameters if each["kind"] == "computed"]
    rates = RATES + ("pumping_flow(6)", "pumping_power(6)") * case.has_pump
    families = [(rates, True)] * 3 + [(STORAGES, True), (STORAGES, False)]
    families.append((VOLUMES + ("pumping_volume(6)",) * case.has_pump + STORAGES[:1], False))
    constraints, bounds = [], []
    for id, (terms, by_block) in enumerate(families):
        weights = [*by_stage, "@shape"] if by_block else by_stage
        data = [*weights, "bus_load_value(2, 0) / 100"]
        data += ["bus_load_value(2) / 100", f"hydro_availability({TOP}) / 50"] * by_block
        body = f"{case.one_of(*weights)} * {case.one_of(*terms)} {case.one_of('+', '-')} {case.one_of(*terms)} / 2"
        if terms is rates and case.chance(0.3):
            body = f"-(@exports - 2 * ({body}))"
        # That program stops with a panic if a row reads an inflow together with a load or a condition.
        may_read_data = "hydro_inflow" not in body
        side = f"{case.number(10, 60)} * {case.one_of(*(data if may_read_data else weights))}"
        if may_read_data and case.chance(0.4):
            side = f"if({_condition(case, by_block)}, {side}, {case.number(0, 90)})"
        operator = case.one_of("<=", ">=", "==", "")
        basis = case.one_of("per_hour", "per_unit")
        penalty = case.number(5, 150) * (1 if basis == "per_hour" else 200)
        constraints.append(
            {"id": id, "name": f"Rule {id}", "expression": f"{body} {operator or '-'} {side}"}
            | {"slack": {"enabled": True, "penalty": penalty, "penalty_basis": basis}}
            | case.some(0.3 * may_read_data, active_when=_condition(case, by_block), description="A rule")
        )
        bounds += _bounds(case, id, operator, by_block)
    hard = {"id": 9, "name": "Hard", "expression": "@exports + thermal_generation(1)", "slack": {"enabled": False}}
    bounds += [{"constraint_id": 9, "stage_id": case.ids[0], "bound_upper": case.number(20, 50)}]
    exports = {"name": "exports", "expression": "line_direct(0) + line_reverse(1)"} | case.some(description="Of bus 1")
    case.files["constraints/generic_constraints.json"] = {"constraints": [*constraints, hard], "expressions": [exports]}
    case.files["constraints/generic_parameters.json"] = {"scalar_parameters": parameters}
    case.files["constraints/generic_constraint_bounds.parquet"] = bounds


def _parameters(case):
    stages = range(len(case.ids))
    shape = [[stage, block, case.number(0.5, 1.5)] for stage in stages for block in case.blocks]
    parameters = [
        {"name": "fixed", "kind": "constant", "value": case.number(0.5, 1.5)},
        {"name": "staged", "kind": "per_stage", "values": [[stage, case.number(0.5, 1.5)] for stage in stages]},
        {"name": "shape", "kind": "per_stage_block", "block_values": shape},
        {"name": "derived", "kind": "expression", "expression": "(@fixed + 1) / (2 * @staged)"},
    ]
    if case.cycle:
        values = [[season, case.number(0.5, 1.5)] for season in sorted(case.seasons)]
        parameters.append({"name": "seasonal", "kind": "seasonal", "values": values})
    has_specific = "specific_productivity_mw_per_m3s_per_m" in case.plants[0]
    parameters += [
        {"name": tag, "kind": "computed", "computed_spec": {"tag": tag, "hydro_id": TOP}}
        for tag in TAGS
        if has_specific or tag != "specific_productivity"
    ]
    return [{"id": id, **parameter} for id, parameter in enumerate(parameters)]


def _condition(case, by_block):
    load = "bus_load_value(2)" if by_block else "bus_load_value(2, 0)"
    comparisons = [
        f"{load} > 200",
        f"{load} + bus_load_value(1, 0) <= 260",
        "@staged < 1",
        "@fixed >= @staged",
        "1 == 2",
    ]
    return case.one_of("{}", "{} and {}", "{} or {} and {}").format(*(case.one_of(*comparisons) for _ in range(3)))


def _bounds(case, id, operator, by_block):
    """A row adds to the side that the operator gives, or bounds the other side."""
    rows = []
    for stage in case.ids:
        spans = {"bound_lower": (-60, 0), "bound_upper": (0, 60)}
        if operator in ("<=", ">="):
            spans["bound_lower" if operator == "<=" else "bound_upper"] = (-20, 0) if operator == "<=" else (250, 300)
        limits = case.some(**spans) or ({} if operator else case.all(**spans))
        block = case.one_of(None, None, *case.blocks) if by_block else None
        if not rows or case.chance(0.8):
            rows.append({"constraint_id": id, "stage_id": stage, "block_id": block, **limits})
    return rows
