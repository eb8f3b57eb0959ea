"""Add a thermal plant to a synthetic hydrothermal case, and write a report that compares the two systems."""

from dataclasses import replace

import jaxsddp
from jaxsddp.hydro import Thermal
from jaxsddp.report import Study, write_report

today = jaxsddp.load_case("tiny")
plant = Thermal("New gas", today.system.regions[0].name, capacity=40, cost=1)
expanded = replace(today, system=replace(today.system, thermal=(*today.system.thermal, plant)))

studies = []
for name, case in {"Today": today, "With the new plant": expanded}.items():
    training = jaxsddp.train(case.problem(), iterations=20, solver="highs")
    results = jaxsddp.simulate_case(case, training.policy, scenarios=100, solver="highs")
    prices = results["marginal_cost"]
    print(f"{name}: mean cost {results.total.mean():.0f}, mean price {prices.values.mean():.2f} {prices.unit}")
    studies.append(Study(name, training, results))

write_report(studies, "new_plant.html", overwrite=True)
print("Wrote new_plant.html")
