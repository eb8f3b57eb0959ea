"""Model one reservoir and one thermal plant, train a policy, and ask it what water is worth."""

import jaxsddp

model = jaxsddp.Model("reservoir")
for fuel_price in (50, 100, 150):
    stage = model.stage()
    volume = stage.state("volume", initial=200, upper=200)
    hydro = stage.variable("hydro")
    spill = stage.variable("spill")
    thermal = stage.variable("thermal", cost=fuel_price)
    inflow = stage.random([0, 50, 100])  # three equally likely openings
    stage.constraint("water", volume.outgoing == volume.incoming + inflow - hydro - spill)
    stage.constraint("demand", hydro + thermal == 150)
problem = model.build()

# On a problem this small, HiGHS is done before the JAX kernel has compiled.
training = jaxsddp.train(problem, iterations=20, solver="highs")
print(f"Lower bound: {training.bound:.2f}")
print(f"Optimum of the whole tree as one LP: {jaxsddp.exact(problem):.2f}")

cost = jaxsddp.simulate(training.policy, 500, solver="highs").estimate
print(f"Simulated mean cost: {cost.mean:.0f}, with a 95% interval from {cost.low:.0f} to {cost.high:.0f}")

water_value = training.policy.water_values(2, {"volume": 120})[0]
print(f"With 120 in store before the last stage, one more unit of water saves {water_value:.0f}")
