import numpy as np
import pytest

from jaxsddp import InputError, Model, exact, train
from jaxsddp.interop import extras, from_pyomo
from tests.interop import depot

pyomo = pytest.importorskip("pyomo.environ")

STATES = {"before": "stock"}


def week(stage, data):
    model = pyomo.ConcreteModel()
    model.before = pyomo.Var(depot.GOODS)
    model.stock = pyomo.Var(depot.GOODS, bounds=(0, 8))
    model.bought = pyomo.Var(depot.GOODS, domain=pyomo.NonNegativeReals)
    model.sold = pyomo.Var(depot.GOODS, bounds=(0, data.demand))
    model.trucks = pyomo.Var(domain=pyomo.NonNegativeIntegers, bounds=(0, 3))
    model.balance = pyomo.Constraint(
        depot.GOODS, rule=lambda m, g: m.stock[g] <= data.kept * m.before[g] + m.bought[g] - m.sold[g] + data.gift
    )
    model.loading = pyomo.Constraint(expr=sum(model.bought.values()) <= depot.TRUCK * model.trucks)
    income = sum(price * model.sold[good] for good, price in zip(depot.GOODS, depot.PRICES, strict=True))
    profit = income - data.cost * sum(model.bought.values()) - 4 * model.trucks
    model.profit = pyomo.Objective(expr=profit, sense=pyomo.maximize)
    return model


def read(build=week, openings=depot.WEEKS, states=STATES, **options):
    options = {"initial": {"stock": depot.INITIAL}, "probabilities": depot.CHANCES} | options
    return from_pyomo(build, openings, states, **options)


def changed(change, stages=(0, 1, 2)):
    def build(stage, data):
        model = week(stage, data)
        if stage in stages:
            change(model)
        return model

    return build


def test_the_value_is_that_of_the_same_problem_in_model():
    problem = read(discount=0.9)
    assert problem.maximise and problem.states == ("stock[rice]", "stock[salt]")
    assert problem.stages[0].rows[:3] == ("balance[rice]", "balance[salt]", "loading")
    assert exact(problem) == pytest.approx(exact(depot.with_model(0.9)), rel=1e-9)
    assert exact(problem.relaxed()) == pytest.approx(exact(depot.with_model(0.9).relaxed()), rel=1e-9)


def test_one_model_can_serve_every_opening_and_is_left_as_it_was():
    """It also has a block, a range, constants, a fixed factor, and an incoming variable with a placeholder."""
    model = pyomo.ConcreteModel()
    model.inflow = pyomo.Param(initialize=0, mutable=True)
    model.lake = lake = pyomo.Block()
    lake.before, lake.after = pyomo.Var(), pyomo.Var(bounds=(0, 10))
    model.hydro, model.price = pyomo.Var(bounds=(0, 4)), pyomo.Var()
    lake.before.fix(99)
    model.price.fix(3)
    model.water = pyomo.Constraint(expr=(-50, lake.after + model.hydro - lake.before - model.inflow, 0))
    model.unused = pyomo.Constraint(expr=model.hydro <= 0)
    model.unused.deactivate()
    model.cost = pyomo.Objective(expr=model.price * (4 - model.hydro))

    def build(stage, inflow):
        model.inflow = inflow
        return model

    problem = from_pyomo(build, [[0], [0, 6]], {"lake.before": "lake.after"}, initial={"lake.after": 5})
    assert exact(problem) == pytest.approx(0.5 * 3 * 3)
    assert lake.before.fixed and lake.before.value == 99


def test_an_opening_may_have_variables_and_constraints_of_its_own():
    def build(stage, data):
        model = week(stage, data)
        if data.gift == 2:
            model.bonus = pyomo.Var(domain=pyomo.Binary)
            model.half = pyomo.Constraint(expr=model.bonus <= 1.5)
            model.profit.expr += 8 * model.bonus
        return model

    assert exact(read(build)) == pytest.approx(exact(depot.with_model()) + 0.25 * 8)


@pytest.mark.slow
def test_a_cycle_has_the_bound_of_the_same_cycle_in_model():
    def build(stage, price):
        model = pyomo.ConcreteModel()
        model.before, model.after, model.bought = pyomo.Var(), pyomo.Var(bounds=(0, 3)), pyomo.Var(bounds=(0, 9))
        model.balance = pyomo.Constraint(expr=model.after == model.before + model.bought - 1)
        model.cost = pyomo.Objective(expr=price * model.bought)
        return model

    model = Model(discount=0.5)
    stage = model.stage()
    store = stage.state("after", upper=3)
    bought = stage.variable("bought", upper=9, cost=stage.random([1, 8]))
    stage.constraint("balance", store.outgoing == store.incoming + bought - 1)
    model.cycle()
    problems = from_pyomo(build, [[1, 8]], {"before": "after"}, discount=0.5, cycle=0), model.build()
    ours, theirs = (train(problem, iterations=25, solver="highs").bound for problem in problems)
    assert ours == pytest.approx(theirs, rel=1e-5)


OTHER = week(0, depot.WEEKS[0][0])


def add(name, component):
    return changed(lambda model: model.add_component(name, component(model)), stages=[1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"build": add("odd", lambda m: pyomo.Constraint(expr=m.trucks * m.sold["salt"] <= 1))},
            r"stage 2, opening 1: odd is not linear in trucks, sold\[salt\]",
        ),
        ({"build": add("odd", lambda m: pyomo.Constraint(expr=pyomo.exp(m.trucks) <= 3))}, "odd is not linear"),
        ({"build": add("odd", lambda m: pyomo.SOSConstraint(var=m.sold, sos=1))}, "odd is a SOSConstraint"),
        ({"build": add("odd", lambda m: pyomo.Objective(expr=m.trucks))}, "both profit and odd are active"),
        ({"build": add("odd", lambda m: pyomo.Var(domain=pyomo.Set(initialize=[1, 5, 6])))}, "the domain of odd"),
        ({"build": changed(lambda m: m.profit.set_sense(pyomo.minimize), [2])}, "some stages minimise"),
        ({"build": add("odd", lambda m: pyomo.Constraint(expr=m.trucks <= OTHER.trucks))}, "belongs to another model"),
        ({"build": lambda stage, data: None}, "must be a Pyomo model, not None"),
        ({"build": lambda stage, data: pyomo.AbstractModel()}, "the model is abstract"),
        ({"build": pyomo.ConcreteModel()}, "a function of"),
        ({"states": {"before": "stok"}, "initial": {}}, "'stok', which no stage has; did you mean 'stock'"),
        ({"states": {"before": "trucks"}, "initial": {}}, r"stage 2 reads the state trucks\[rice\], which stage 1"),
        ({"states": {"stock": "stock"}}, "both an incoming and an outgoing"),
        ({"states": ["before", "stock"]}, "a mapping from each incoming"),
        ({"initial": {"stock": {"rice": 1}}}, "lacks the label 'salt'"),
        ({"initial": {"stock": np.ones(3)}}, "3 numbers, where 1 or 2"),
        ({"initial": {"sold": 1}}, "'sold', which is not in `states`"),
        ({"openings": [1, 2, 3]}, "a list for each stage"),
        ({"openings": [depot.WEEKS[0], [], []]}, "stage 2 has no openings"),
        ({"probabilities": [[0.3, 0.7]]}, "for each of the 3 stages"),
        ({"probabilities": [None, [0.5, 0.6], None]}, "stage 2: the probabilities sum to 1.1"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        read(**arguments)


def test_a_missing_library_names_its_extra(monkeypatch):
    monkeypatch.setattr(extras, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"jaxsddp\[pyomo\]"):
        read()
