"""The problems behind the stored runs. Between them they use every part that a stored problem can have."""

import jaxsddp


def lattice(initial=4.0):
    """Markov nodes, an exogenous state, a lever, and random costs, coefficients and bounds."""
    model = jaxsddp.Model("lattice", discount=0.875)
    for number in range(3):
        chain = [[0.75, 0.25], [0.375, 0.625]] if number else [0.5, 0.5]
        stage = model.stage(nodes=["cheap", "dear"], transition=chain)
        store = stage.state("store", initial=initial, upper=10)
        inflow = stage.exogenous("inflow", initial=2, lag=0.5, scale=stage.random([0.5, 1.5]), shift=0.25)
        bought = stage.variable("bought", cost=stage.by_node([1, 4]), upper=stage.random([6, 8]))
        spilled, short = stage.variable("spilled"), stage.variable("short", cost=20)
        supply = stage.random([0.75, 1.0]) * store.incoming + stage.random([1.0, 0.5]) * bought + inflow + short
        stage.constraint("balance", supply - store.outgoing - spilled == stage.lever("demand", nominal=5))
    return model.build()


def stock(initial=1.0, cyclic=False):
    """A maximisation that needs feasibility cuts, unless it is the cycle, which can always buy enough."""
    model = jaxsddp.Model("stock", maximise=True, discount=0.5)
    for price in (1, 3, 6):
        stage = model.stage()
        store = stage.state("store", initial=initial, upper=12, cost=-0.5)
        bought = stage.variable("bought", cost=-price, upper=9 if price == 1 or cyclic else 2)
        stage.constraint("balance", store.outgoing == store.incoming + bought - stage.random([1, 4], [0.25, 0.75]))
    if cyclic:
        model.cycle(to=1)
    return model.build()


def wide():
    """A stage of 600 rows and columns, each of which buys what the store lacks of one."""
    model = jaxsddp.Model("wide")
    model.stage().state("store", upper=0.5, cost=1)
    stage = model.stage()
    stage.constraint("meet", stage.variable("bought", 600, cost=1) + stage.state("store").incoming >= 1)
    return model.build()


def commitment():
    """A plant that is on or off, with a cost to start it and a squared cost to run it."""
    model = jaxsddp.Model("commitment")
    for _ in range(3):
        stage = model.stage()
        on = stage.state("on", binary=True)
        made = stage.variable("made", cost=2)
        bought = stage.variable("bought", cost=8)
        stage.constraint("least", made >= 6 * on.outgoing)
        stage.constraint("most", made <= 10 * on.outgoing)
        stage.constraint("demand", made + bought >= stage.random([2, 8]))
        stage.objective(20 * stage.maximum(on.outgoing - on.incoming, 0) + 0.125 * made**2)
    return model.build()


def chain():
    """Fifty towns in a line, which are enough rows for the simplex to keep a sparse basis."""
    model = jaxsddp.Model("chain")
    for price in (1, 3, 2):
        stage = model.stage()
        store = stage.state("store", upper=40, cost=0.25)
        bought = stage.variable("bought", 50, upper=2, cost=[price + town % 7 for town in range(50)])
        passed = stage.variable("passed", 51, upper=30, cost=0.125)
        stage.constraint("town", bought + passed[:-1] - passed[1:] == stage.random([0.5, 1.5]))
        stage.constraint("depot", store.outgoing == store.incoming + passed[50] - passed[0])
    return model.build()
