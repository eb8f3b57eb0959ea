"""Small problems for tests: classics with known answers, and seeded random ones of every kind.

The random problems all have 3 stages, 2 states, 9 columns and 4 rows, so that they share compiled code.
Each is feasible and bounded by construction.
"""

import numpy as np

from jaxsddp.model import Model

FEATURES = (
    "costs",  # random costs and a random constant
    "coefficients",  # random coefficients of decisions and of incoming states
    "bounds",  # random lower and upper bounds
    "unequal",  # unequal probabilities, and two openings that tie
    "ragged",  # 2, 4 and 3 openings
    "first",  # a random first stage
    "exogenous",  # two autoregressive inputs
    "lattice",  # two Markov nodes in every stage, and one transition that cannot happen
    "maximise",
    "unbounded",  # one state has no upper bound, and the other no bound at all
    "incomplete",  # a required final storage, which a greedy first stage makes impossible
)

# Right-hand sides are random in every kind.
KINDS = {"plain": (), **{feature: (feature,) for feature in FEATURES}, "everything": FEATURES}


def random_problem(kind="plain", seed=0, openings=4):
    """Two stores that serve a demand. `kind` is a key of KINDS, or any tuple of FEATURES."""
    features = set(KINDS[kind] if isinstance(kind, str) else kind)
    assert features <= set(FEATURES)
    rng = np.random.default_rng(seed)
    model = Model(f"random {seed}", maximise="maximise" in features, discount=rng.uniform(0.85, 1.0))
    counts = (2, openings, 3) if "ragged" in features else (4 if "first" in features else 1, openings, openings)
    for number, count in enumerate(counts):
        _add_stage(model, rng, features, number, count)
    return model.build()


def _add_stage(model, rng, features, number, count):
    level = 1.0
    if "lattice" in features:
        transition = rng.dirichlet([2, 2], size=2 if number else 1)
        if number == 2:
            transition[0] = [1.0, 0.0]
        stage = model.stage(nodes=["low", "high"], transition=transition)
        level = stage.by_node([0.8, 1.3])
    else:
        stage = model.stage()
    probabilities = rng.dirichlet(np.full(count, 2.0)) if "unequal" in features else None

    def draw(feature, low, high, *shape):
        if feature and feature not in features:
            return rng.uniform(low, high, shape)
        values = rng.uniform(low, high, (count, *shape))
        if "unequal" in features and count > 2:
            values[-1] = values[0]
        return stage.random(values, probabilities)

    lower, upper = np.zeros(2), rng.uniform(12, 16, 2)
    if "unbounded" in features:
        lower, upper = np.array([0, -np.inf]), np.inf
    if "incomplete" in features and number == 2:
        lower = np.array([rng.uniform(5.0, 6.0), lower[1]])
    store = stage.state("store", 2, initial=rng.uniform(8, 10, 2), lower=lower, upper=upper)
    release = stage.variable("release", 2, upper=draw("bounds", 6, 9, 2))
    spill = stage.variable("spill", 2)
    plant = stage.variable("plant", 2, lower=draw("bounds", 0, 1, 2), upper=draw("bounds", 2, 5, 2))
    shortage = stage.variable("shortage")

    inflow = draw(None, 0, 2 if "incomplete" in features else 6, 2) * level
    if "exogenous" in features:
        lag = rng.uniform(0, 0.3, (2, 2))
        inflow = stage.exogenous("inflow", 2, initial=[2, 1], lag=lag, scale=draw(None, 0.5, 1.5, 2), shift=inflow)
    demand = stage.lever("demand", nominal=draw(None, 10, 18) * level)
    kept = draw("coefficients", 0.92, 1.0, 2) * store.incoming
    stage.constraint("water", store.outgoing + release + spill == kept + inflow)
    stage.constraint("balance", draw("coefficients", 0.7, 1.2, 2) @ release + plant.sum() + shortage >= demand)
    # This row is what bounds the free state.
    stage.constraint("level", (store.outgoing[1] + 0.2 * plant[0]).between(-3 if "unbounded" in features else 0, 40))

    cost = draw("costs", 1, 9, 2) @ plant + draw("costs", 12, 30) * shortage + 0.01 * spill.sum() + draw("costs", -5, 5)
    cost += draw("costs", -0.5, 0.5, 2) @ store.outgoing
    stage.objective(-cost if "maximise" in features else cost)


def newsvendor():
    """Worth 5: buy 10 at 1 and sell them at 1.5."""
    model = Model("newsvendor", maximise=True)
    model.stage().state("stock", cost=-1.0)
    selling = model.stage()
    sold = selling.variable("sold", upper=selling.random([10, 14], [0.4, 0.6]), cost=1.5)
    selling.constraint("in stock", sold <= selling.state("stock").incoming)
    return model.build()


def reservoir(initial=200.0, final=0.0, demand=150.0):
    """Worth 25000 / 3 by default. Its first stage is random, and a `final` storage takes away complete recourse."""
    model = Model("reservoir")
    for price in (50, 100, 150):
        stage = model.stage()
        volume = stage.state("volume", initial=initial, lower=final if price == 150 else 0, upper=200)
        hydro, spill, thermal = stage.variable("hydro"), stage.variable("spill"), stage.variable("thermal", cost=price)
        stage.constraint("water", volume.outgoing + hydro + spill == volume.incoming + stage.random([0, 50, 100]))
        stage.constraint("demand", hydro + thermal == stage.lever("demand", nominal=demand))
    return model.build()


def cyclic(discount=0.8):
    """A store that is filled in a cheap season for a dear one, for ever. Returns the problem and its value.

    Demand is 2 or 4. The store holds 2 and starts empty, so each cycle buys 3 + 2 at 1, and then 3 - 2 at 5.
    """
    model = Model("seasons", discount=discount)
    for price in (1.0, 5.0):
        stage = model.stage()
        store = stage.state("store", upper=2)
        bought = stage.variable("bought", cost=price)
        stage.constraint("balance", store.outgoing == store.incoming + bought - stage.random([2, 4]))
    model.cycle(to=0)
    return model.build(), (5 + discount * 5) / (1 - discount**2)
