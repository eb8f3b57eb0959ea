"""A one-reservoir problem, and its value by dynamic programming on a grid, which shares no code with SDDP."""

import numpy as np

from jaxsddp import Model

PRICES, INFLOWS, CHANCES = (1.0, 2.0, 4.0), np.array([0.0, 2.0, 2.0, 5.0]), np.array([0.1, 0.2, 0.3, 0.4])
CAPACITY, DEMAND, INITIAL, PLANT, DEFICIT, DISCOUNT = 6.0, 5.0, 3.0, 2.0, 10.0, 0.9


def problem():
    model = Model(discount=DISCOUNT)
    for price in PRICES:
        stage = model.stage()
        volume = stage.state("volume", initial=INITIAL, upper=CAPACITY)
        hydro, spill = stage.variable("hydro"), stage.variable("spill")
        plant, deficit = stage.variable("plant", upper=PLANT, cost=price), stage.variable("deficit", cost=DEFICIT)
        stage.constraint("water", volume.outgoing + hydro + spill == volume.incoming + stage.random(INFLOWS, CHANCES))
        stage.constraint("load", hydro + plant + deficit == stage.lever("demand", nominal=DEMAND))
    return model.build()


def value(risk=lambda costs: costs @ CHANCES, stage_cost=lambda cost: cost, moves=(0.0,), step=1 / 128):
    """`risk` takes costs by volume and opening. Exact if every kink is on the grid, and else slightly too high."""
    grid = np.arange(0, CAPACITY + step / 2, step)
    future = np.zeros(len(grid))
    for stage in reversed(range(len(PRICES))):
        released = grid[:, None, None] + INFLOWS[:, None] - grid
        outcomes = []
        for move in moves if stage else (0.0,):
            unmet = np.maximum(DEMAND + move - released, 0)
            cost = PRICES[stage] * np.minimum(unmet, PLANT) + DEFICIT * np.maximum(unmet - PLANT, 0)
            outcomes.append(risk(np.where(released >= 0, stage_cost(cost) + DISCOUNT * future, np.inf).min(axis=2)))
        future = np.max(outcomes, axis=0)
    return future[round(INITIAL / step)]
