"""Compare a risk-neutral stock policy with a risk-averse one, which pays more on average to make bad runs cheaper."""

import numpy as np

import jaxsddp

model = jaxsddp.Model("warehouse")
for week in range(4):
    stage = model.stage()
    stock = stage.state("stock", cost=0.5)  # the cost of holding a unit until next week
    ordered = stage.variable("ordered", cost=2)  # it arrives after this week's demand
    rushed = stage.variable("rushed", cost=6)
    demand = stage.random([10, 40], probabilities=[0.9, 0.1]) if week else 0
    stage.constraint("supply", stock.incoming + rushed >= demand)
    stage.constraint("balance", stock.outgoing == stock.incoming + rushed - demand + ordered)
problem = model.build()

measures = {"Risk-neutral": jaxsddp.Expectation(), "Risk-averse": jaxsddp.AVaR(weight=0.5, tail=0.1)}
totals = {}
for name, risk in measures.items():
    policy = jaxsddp.train(problem, risk=risk, iterations=30, solver="highs").policy
    totals[name] = jaxsddp.simulate(policy, 500, solver="highs").total  # the same scenarios for both
    print(f"{name}: mean cost {totals[name].mean():.0f}, 99% quantile {np.quantile(totals[name], 0.99):.0f}")
