"""One small problem, in which a cost, a bound, a coefficient and a right-hand side are all random.

A depot buys two goods in whole trucks, loses some of its stock, and sells the rest. It maximises its profit.
"""

from typing import NamedTuple

import numpy as np

from jaxsddp import Model

GOODS = ["rice", "salt"]
PRICES = [9.0, 6.0]
INITIAL = {"rice": 4.0, "salt": 1.0}
TRUCK = 5.0


class Week(NamedTuple):
    cost: float  # of a unit bought
    demand: float  # of each good
    kept: float  # the share of the stock that lasts the week
    gift: float  # of each good


WEEKS = [
    [Week(3, 2, 1.0, 0)],
    [Week(2, 3, 0.9, 1), Week(7, 8, 0.6, 0)],
    [Week(8, 6, 0.8, 0), Week(4, 1, 0.7, 2), Week(9, 9, 1.0, 1)],
]
CHANCES = [[1.0], [0.3, 0.7], [0.5, 0.25, 0.25]]


def with_model(discount=1.0):
    model = Model(maximise=True, discount=discount)
    for weeks, chances in zip(WEEKS, CHANCES, strict=True):
        stage = model.stage()
        cost, demand, kept, gift = stage.random(np.array(weeks, float), chances)
        stock = stage.state("stock", GOODS, initial=list(INITIAL.values()), upper=8)
        bought = stage.variable("bought", GOODS, cost=-cost)
        sold = stage.variable("sold", GOODS, upper=demand, cost=PRICES)
        trucks = stage.variable("trucks", upper=3, cost=-4, integer=True)
        stage.constraint("balance", stock.outgoing <= kept * stock.incoming + bought - sold + gift, GOODS)
        stage.constraint("load", bought.sum() <= TRUCK * trucks)
    return model.build()
