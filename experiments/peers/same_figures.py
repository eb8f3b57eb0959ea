"""Novomodelo simulates a policy of ours, and its prices, energy and costs are set beside those of our own simulation.

    python experiments/peers/same_figures.py CASE RUN

CASE is a Novomodelo case with one opening a stage, and RUN a run that was trained on it with --fitted.
"""

import argparse
import json
import tempfile
from pathlib import Path

import novomodelo
import numpy as np

import jaxsddp
from jaxsddp.cli.terminal import print_table
from jaxsddp.formats import write_novomodelo_policy

# Our kinds of cost, and the columns of that program that add up to each.
COSTS = {
    "thermal": ("thermal_cost", "anticipated_thermal_cost"),
    "contracts": ("contract_cost",),
    "deficit": ("deficit_cost",),
    "excess": ("excess_cost",),
    "transmission": ("exchange_cost",),
    "turbining": ("turbined_cost",),
    "spill": ("spillage_cost",),
    "minimum outflow penalty": ("outflow_violation_below_cost",),
    "maximum outflow penalty": ("outflow_violation_above_cost",),
    "minimum turbining penalty": ("turbined_violation_cost",),
    "minimum generation penalty": ("generation_violation_cost",),
    "production plane penalty": ("fpha_violation_cost",),
    "withdrawal penalty": ("withdrawal_violation_cost",),
    "constraint penalty": ("generic_violation_cost", "storage_violation_cost", "filling_target_cost"),
    "made-up water penalty": ("inflow_penalty_cost", "evaporation_violation_cost"),
}
ONE_SCENARIO = {
    "simulation.enabled": True,
    "simulation.selection": {"method": "sampled", "num_scenarios": 1},
    "simulation.scenario_source": {"seed": 1, "inflow": {"scheme": "in_sample"}},
}


def side_by_side(results, case_folder, out):
    """Pairs of ours and theirs by name, once that program has simulated the policy in `out` on its only scenario."""
    study = novomodelo.Study(case_folder, output_dir=out, threads=1, config_overrides=ONE_SCENARIO)
    study.simulate(study.load_policy())
    tables = novomodelo.results.load_simulation(out)
    plants = json.loads((case_folder / "system/hydros.json").read_text())["hydros"]
    regions = [region.name for region in results.case.system.regions]
    home = {plant["id"]: plant["unit_groups"][0]["bus_id"] for plant in plants}

    def by_region(column):
        totals = np.zeros((results.stages, len(regions)))
        for row in (row for row in tables["hydros"] if not row["block_id"]):
            totals[row["stage_id"], home[row["hydro_id"]]] += row[column]
        return totals

    for row in tables["hydros"]:  # that program counts an inflow before it is truncated at zero
        lost = row["inflow_nonnegativity_slack_m3s"] * row["accumulated_productivity_mw_per_m3s"]
        row["incremental_inflow_energy_mw"] += lost

    def ours(name):
        known = results[name].names
        return np.transpose([results[name].of(r)[0] if r in known else np.zeros(results.stages) for r in regions])

    prices = np.zeros((results.stages, len(regions), len(results.by_block)))
    for row in tables["buses"]:
        prices[row["stage_id"], row["bus_id"], row["block_id"]] = row["spot_price"]
    loads = [regions.index(name) for name in results["demand"].names]
    our_prices = np.stack([block["marginal_cost"].values[0] for block in results.by_block.values()], axis=2)
    pairs = {
        "prices": (our_prices[:, loads], prices[:, loads]),
        "stored energy": (ours("stored_energy"), by_region("stored_energy_final_mwh") / 730.5),
        "inflow energy": (ours("inflow_energy"), by_region("incremental_inflow_energy_mw")),
    }

    def discounted(*columns):
        return sum(row["discount_factor"] * (row[column] or 0.0) for row in tables["costs"] for column in columns)

    costs = results.study_costs()
    pairs["total cost"] = results.total[0], discounted("immediate_cost")
    return pairs | {kind: (costs.get(kind, 0.0), discounted(*columns)) for kind, columns in COSTS.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("case", type=Path)
    parser.add_argument("run")
    options = parser.parse_args()
    run = jaxsddp.open_run(options.run)
    results = jaxsddp.simulate_case(run.case, run.policy, 1, solver="highs")
    with tempfile.TemporaryDirectory() as out:
        write_novomodelo_policy(run.training, run.case, options.case, Path(out, "policy"))
        pairs = side_by_side(results, options.case, out)
    rows = [
        [name, f"{np.mean(ours):,.2f}", f"{np.mean(theirs):,.2f}", f"{np.abs(np.subtract(ours, theirs)).max():.1e}"]
        for name, (ours, theirs) in pairs.items()
    ]
    print_table(["Mean", "Ours", "Novomodelo's", "Largest difference"], rows)


if __name__ == "__main__":
    main()
