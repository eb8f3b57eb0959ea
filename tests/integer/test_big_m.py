"""Models with a big-M, against a MILP of the whole tree that is written here with a small one."""

import itertools
from dataclasses import dataclass

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

import jaxsddp
from jaxsddp.errors import PrecisionError
from jaxsddp.integer.rounding import Rounding, Rows
from jaxsddp.presolve.big_m import largest_big_m, tightened
from tests.nonlinear_problems import switching

pytestmark = pytest.mark.filterwarnings("ignore:row `switch`")

STAGES = 3
PATHS = list(itertools.product((0, 1), repeat=STAGES))


@dataclass
class Workshop:
    """A machine makes whole lots for a store, and costs a fee in each stage that it is on.

    `form` says how the switch is written. With `capacity=None` nothing bounds what is made.
    """

    seed: int
    form: str = "plain"
    capacity: float | None = 6.0
    volume: float = 1.0

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        self.fee, self.price = rng.uniform(2, 8, STAGES), rng.uniform(1, 3, STAGES)
        self.demand = rng.uniform(0.2, 3, (STAGES, 2))

    def problem(self, big_m):
        model = jaxsddp.Model()
        volume = self.volume
        for fee, price, demand in zip(self.fee, self.price, self.demand, strict=True):
            stage = model.stage()
            store = stage.state("store", upper=self.capacity and volume * self.capacity, cost=0.3 / volume)
            made = stage.variable("made", cost=price / volume)
            bought = stage.variable("bought", cost=12 / volume)
            if self.form == "off":
                off = stage.variable("off", binary=True)
                stage.objective(fee * (1 - off))
                stage.constraint("switch", big_m * (1 - off) >= made)
            elif self.form == "ahead":
                on = stage.state("on", binary=True, cost=fee)
                stage.constraint("switch", made <= big_m * on.incoming)
            elif self.form == "divided":
                stage.constraint("switch", made / big_m <= stage.variable("on", binary=True, cost=fee))
            else:
                stage.constraint("switch", made <= big_m * stage.variable("on", binary=True, cost=fee))
            stage.constraint(
                "balance", store.outgoing == store.incoming + made + bought - stage.random(volume * demand)
            )
        return model.build()

    def optimum(self):
        """By SciPy, with a big-M of 10, which is more than the whole horizon's demand."""
        vertices = [path for depth in range(1, STAGES + 1) for path in itertools.product((0, 1), repeat=depth)]
        store, made, bought, on = np.arange(4 * len(vertices)).reshape(4, -1)
        cost, balance, switch = np.zeros(on[-1] + 1), *np.zeros((2, len(vertices), on[-1] + 1))
        for at, path in enumerate(vertices):
            t = len(path) - 1
            cost[[store[at], made[at], bought[at], on[at]]] = np.array([0.3, self.price[t], 12, self.fee[t]]) / 2 ** (
                t + 1
            )
            balance[at, [store[at], made[at], bought[at]]] = -1, 1, 1
            switch[at, made[at]] = 1
            if t:
                balance[at, store[vertices.index(path[:-1])]] = 1
            if self.form != "ahead":
                switch[at, on[at]] = -10
            elif t:
                switch[at, on[vertices.index(path[:-1])]] = -10
        demand = [self.demand[len(path) - 1, path[-1]] for path in vertices]
        rows = [LinearConstraint(balance, demand, demand), LinearConstraint(switch, -np.inf, 0)]
        upper = np.repeat([self.capacity or np.inf, np.inf, np.inf, 1], len(vertices))
        integer = np.arange(len(cost)) >= on[0]
        return milp(
            cost, constraints=rows, integrality=integer, bounds=Bounds(0, upper), options={"mip_rel_gap": 0}
        ).fun


FORMS = "plain", "off", "ahead", "divided"
BIG_MS = 10.0 ** np.arange(3, 11)


def trained(problem, iterations=8):
    method = jaxsddp.Method(integers=jaxsddp.Integers("lagrangian"))
    return jaxsddp.train(problem, iterations=iterations, solver="highs", method=method)


def right_or_named(compute, may_refuse):
    """What `compute` gives, or None if it may refuse and does so by naming the switch."""
    try:
        return compute()
    except PrecisionError as error:
        if not (may_refuse and "`switch`" in str(error)):
            raise
        return None


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("capacity", "volume"), [(12, 1.0), (12, 50.0), (None, 1.0)])
def test_the_whole_tree_meets_an_independent_milp_or_names_the_row(form, capacity, volume):
    for seed, big_m in enumerate(BIG_MS):
        workshop = Workshop(seed, form, capacity, volume)
        value = right_or_named(lambda: jaxsddp.exact(workshop.problem(big_m)), not capacity and big_m >= 1e7)  # noqa: B023
        assert value is None or value == pytest.approx(workshop.optimum(), rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("form", "seed", "capacity"), [("plain", 3, None), ("off", 3, 12), ("ahead", 2, 12), ("divided", 3, 12)]
)
def test_bound_and_policy_meet_an_independent_milp_or_name_the_row(form, seed, capacity):
    """The store is continuous, so the seeds are ones at which cuts can close the gap."""
    workshop = Workshop(seed, form, capacity)

    def bound_and_policy(big_m):
        training = trained(workshop.problem(big_m))
        return training.bound, jaxsddp.simulate(training, openings=PATHS, solver="highs").total.mean()

    for big_m in BIG_MS[::7] if capacity else BIG_MS:
        found = right_or_named(lambda: bound_and_policy(big_m), not capacity and big_m >= 1e6)  # noqa: B023
        assert found is None or found == pytest.approx((workshop.optimum(),) * 2, rel=1e-6)


@pytest.mark.slow
def test_a_decision_at_another_initial_state_is_not_held_back():
    model = jaxsddp.Model()
    stage = model.stage()
    stock, sold = stage.state("stock", initial=1), stage.variable("sold", cost=-1)
    stage.constraint("switch", sold <= 1e9 * stage.variable("on", binary=True, cost=2))
    stage.constraint("balance", stock.outgoing == stock.incoming - sold)
    training = trained(model.build(), 1)
    assert training.bound == pytest.approx(0)
    assert jaxsddp.decide(training, state=[500], opening=0, solver="highs").cost == pytest.approx(-498)


def test_a_big_m_that_nothing_bounds_is_warned_of_and_then_refused():
    workshop = Workshop(3, capacity=None)
    with pytest.warns(UserWarning, match="row `switch` of stage . has a big-M of about"):
        jaxsddp.exact(workshop.problem(1e6))
    with pytest.raises(PrecisionError, match="row `switch` of stage"):
        jaxsddp.train(workshop.problem(1e8), iterations=1)


def commitment(demand, least=0.0, most=1e9):
    model = jaxsddp.Model()
    stage = model.stage()
    stage.state("unused")
    on, made = stage.variable("on", binary=True, cost=3), stage.variable("made", cost=2)
    stage.constraint("most", made <= most * on)
    stage.constraint("least", made >= least * on)
    stage.constraint("demand", made + stage.variable("bought", cost=8) >= stage.random(demand))
    return model.build()


def test_a_cost_bounds_what_no_row_does():
    problem = commitment([0.2, 0.8], least=0.9)
    assert np.abs(tightened(problem).stages[0].matrix).max() == pytest.approx(1.8, rel=1e-3)
    assert jaxsddp.exact(problem) == pytest.approx((1.6 + 3 + 2 * 0.9) / 2)


def test_a_row_that_levers_move_bounds_nothing():
    problem = commitment([0.2, 0.8])
    assert tightened(problem, ["demand"]).stages[0] is problem.stages[0]


def test_large_quantities_are_no_big_m():
    assert largest_big_m(commitment([0.5, 2], least=6e8)).ratio < 2


@pytest.mark.parametrize("features", ["", "large store lagged", "maximise strict nodes", "square cycle"])
def test_a_model_with_no_big_m_stays_as_written(features):
    problem = switching(0, features)
    assert tightened(problem).stages == problem.stages


def test_an_answer_that_breaks_its_row_is_split_or_named():
    """Minimise 3·on - made with made ≤ 1e9·on and made ≤ 5, by a search that takes 5e-9 for zero."""
    rows = Rows(np.zeros(2, int), np.arange(2), np.array([-1e9, 1]), np.array([-np.inf]), np.zeros(1))
    rounding, cost = Rounding(np.array([0]), np.ones(2), lambda row: "row `switch`"), np.array([3.0, -1])

    def search(lower, upper):
        x = np.array([np.clip(5e-9, lower[0], upper[0]), 5 * upper[0]])
        return cost @ x, x

    bound, x = rounding.minimise(search, rows, cost, np.zeros(2), np.array([1.0, 5]))
    assert (bound, x.tolist()) == (-2, [1, 5])
    with pytest.raises(PrecisionError, match="row `switch`"):
        rounding.minimise(lambda *_: (-5, np.array([0, 5.0])), rows, cost, np.zeros(2), np.array([1.0, 5]))
