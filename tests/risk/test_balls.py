"""Ambiguous probabilities and sums of measures, against SciPy's solvers and the whole-tree LP."""

import jax
import numpy as np
import pytest
from scipy.optimize import linprog, minimize
from scipy.special import logsumexp

import jaxsddp
from jaxsddp import (
    AVaR,
    Custom,
    Entropic,
    Expectation,
    InputError,
    Method,
    Model,
    ModifiedChiSquared,
    Semideviation,
    Wasserstein,
    WorstCase,
    exact,
    train,
)
from jaxsddp.cli import specs
from jaxsddp.model.distances import distances
from jaxsddp.risk import format_risk, parse_risk
from jaxsddp.risk.measures import Openings
from tests.problems import random_problem, reservoir

COUNT, TIGHT = 8, {"dual_feasibility_tolerance": 1e-10}
BLEND = 0.5 * Wasserstein([0.1, 0.3]) + 0.3 * AVaR(0.8, 0.3) + [0.2, 0.1] * WorstCase() + [0, 0.1] * Semideviation()


@jax.jit
def weigh(measure, costs, chances):
    return measure.weigh(costs, chances)


def weights_of(measure, costs, chances):
    with jax.enable_x64(True):
        found = weigh(measure.over(np.array(0), Openings([len(costs)], None)), costs, chances)
    weights = np.asarray(found.weights)
    assert found.offset == 0 and weights.min() >= 0 and not weights[chances == 0].any()
    assert weights.sum() == pytest.approx(1, abs=1e-14)
    return weights


def outcomes(trials):
    """Costs with ties in every other trial, and at first all equal; up to three openings that cannot occur."""
    rng = np.random.default_rng(0)
    for trial in range(trials):
        chances = rng.dirichlet(np.ones(COUNT)) if trial % 3 else np.ones(COUNT)
        chances[rng.integers(COUNT, size=trial % 4)] = 0
        costs = rng.normal(size=COUNT) if trial % 2 else rng.integers(-2, 3, COUNT) * float(trial > 0)
        yield rng, costs, chances / chances.sum()


@pytest.mark.slow
def test_chi_squared_weights_are_those_of_a_nonlinear_solver():
    for rng, costs, chances in outcomes(120):
        radius = rng.choice([0.02, 0.15, 0.4, 0.7, 1.5])
        weights = weights_of(ModifiedChiSquared(radius), costs, chances)
        ball = {"type": "ineq", "fun": lambda q, p, r: 1 - (q - p) @ (q - p) / r**2, "args": (chances, radius)}
        best = minimize(
            lambda q, costs: -costs @ q,
            chances,
            args=(costs,),
            bounds=[(0, float(chance > 0)) for chance in chances],
            constraints=[ball, {"type": "eq", "fun": lambda q: q.sum() - 1}],
            method="SLSQP",
            tol=1e-12,
        ).x
        assert np.linalg.norm(weights - chances) <= radius * (1 + 1e-13)
        assert weights @ costs == pytest.approx(best @ costs, abs=1e-7)
        if weights @ costs < costs[chances > 0].max() - 1e-9:  # otherwise tied worst openings may share in many ways
            assert weights == pytest.approx(best, abs=1e-5)


def test_wasserstein_weights_are_those_of_the_transport_lp():
    sources, targets = np.kron(np.eye(COUNT), np.ones(COUNT)), np.kron(np.ones(COUNT), np.eye(COUNT))
    for trial, (rng, costs, chances) in enumerate(outcomes(120)):
        places = rng.integers(3, size=(COUNT, 2)) if trial % 5 < 2 else rng.normal(size=(COUNT, 2))
        apart, radius = np.linalg.norm(places[:, None] - places, axis=2), rng.choice([0, 0.03, 0.3, 1, 9])
        weights = weights_of(Wasserstein(radius, apart), costs, chances)
        bounds = [(0, float(chance > 0)) for chance in np.tile(chances, COUNT)]
        best = linprog(-costs @ targets, [apart.ravel()], [radius], sources, chances, bounds, options=TIGHT)
        moved = linprog(apart.ravel(), A_eq=np.vstack([sources, targets]), b_eq=np.append(chances, weights))
        assert weights @ costs == pytest.approx(-best.fun, abs=1e-12)
        assert moved.fun <= radius + 1e-12
        if trial % 2 and trial % 5 >= 2:  # with no ties the optimum is unique
            assert weights == pytest.approx(targets @ best.x, abs=1e-10)


def test_the_weights_that_sddp_jl_publishes():
    chances, costs = np.array([0.1, 0.2, 0.3, 0.3, 0.1]), np.array([-2, -1, -3, -4, -0.5])
    expected = [0.115714, 0.372861, 0.158568, 0.001421, 0.351435]
    assert weights_of(ModifiedChiSquared(0.45), costs, chances) == pytest.approx(expected, abs=1e-6)
    noise = np.array([0.5, 0.3, 0.6, 0.4])
    ball = Wasserstein(0.1, np.abs(noise[:, None] - noise))
    found = weights_of(ball, -np.array([1.1, 1.2, 0.6, 1.3]), np.array([0.1, 0.2, 0.3, 0.4]))
    assert found == pytest.approx([0, 1 / 6, 5 / 6, 0])


@pytest.mark.parametrize("ball", [ModifiedChiSquared(0.3), Wasserstein(0.2, 1 - np.eye(COUNT))])
def test_weights_do_not_depend_on_the_unit_or_level_of_cost(ball):
    costs, chances = np.array([3.0, 1, 4, 1, 5, 9, 2, 6]), np.full(COUNT, 1 / COUNT)
    for changed in (1e-200 * costs, 1e200 * costs, costs + 1e12):
        assert weights_of(ball, changed, chances) == pytest.approx(weights_of(ball, costs, chances), abs=1e-14)


def test_a_sum_has_the_sum_of_the_risks():
    risk = sum([np.float64(0.5) * (0.6 * Entropic(0.7) + 0.4 * WorstCase()), Expectation() * 0.5])
    for _, costs, chances in outcomes(8):
        entropic, worst = logsumexp(0.7 * costs, b=chances) / 0.7, costs[chances > 0].max()
        assert risk(costs, chances) == pytest.approx(0.3 * entropic + 0.2 * worst + 0.5 * chances @ costs)


def test_default_distances_count_each_input_once_in_standard_deviations():
    inputs, model = np.array([[0.0, 30], [50, 10], [200, 20]]), Model()
    stage = model.stage()
    inflow, price = stage.random(inputs)
    sold = stage.variable("sold", 4, cost=-price * np.arange(1, 5), upper=9)
    stage.constraint("water", sold.sum() + stage.variable("spill") == 1e6 * inflow + 7)
    scores = inputs / inputs.std(axis=0)
    assert distances(model.build().stages[0]) == pytest.approx(np.sqrt(((scores[:, None] - scores) ** 2).mean(axis=2)))


def test_a_radius_of_zero_is_the_mean_even_where_nodes_differ_only_in_their_future():
    model = Model()
    model.stage(nodes=2, transition=[0.5, 0.5]).variable("idle", upper=1)
    later = model.stage(nodes=2, transition=np.eye(2))
    later.variable("bill", lower=later.by_node([0, 10]), upper=later.by_node([np.inf, 10]), cost=1)
    assert [exact(model.build(), Wasserstein(radius)) for radius in (0, 0.2, 9)] == pytest.approx([5, 7, 10])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "risk", "cuts", "solver"),
    [
        ("everything", BLEND, "single", "highs"),
        ("first", BLEND, "multi", "simplex"),
    ],
)
def test_training_meets_the_whole_tree(kind, risk, cuts, solver):
    problem = random_problem(kind)
    value = exact(problem, risk)
    training = train(problem, risk=risk, method=Method(cuts=cuts), iterations=60, solver=solver)
    assert training.bound == pytest.approx(value, rel=1e-7)
    assert problem.sign * (value - exact(problem)) > 0.01 * abs(value)


def test_chi_squared_on_two_openings_trains_as_the_avar_that_it_is():
    model = Model()
    for price in (1, 2, 4):
        stage = model.stage()
        store = stage.state("store", upper=5)
        bought = stage.variable("bought", cost=price)
        stage.constraint("use", store.outgoing == store.incoming + bought - stage.random([1, 4]))
    training = train(model.build(), risk="chi-squared:radius=0.2", iterations=15, solver="highs")
    assert training.bound == pytest.approx(exact(model.build(), AVaR(0.2 * 2**0.5, 0.5)))


@pytest.mark.slow
def test_runs_and_cut_files_keep_the_measure_and_refuse_another(tmp_path):
    problem, apart = reservoir(), np.abs(np.arange(3)[:, None] - np.arange(3))

    def blend(apart, share=0.5):
        return share * Wasserstein(0.2, apart) + (1 - share) * Wasserstein(0.1)

    training = train(problem, risk=blend(apart), iterations=10, solver="highs")
    assert training.bound == pytest.approx(exact(problem, blend(apart)))
    assert jaxsddp.upper_bound(training, "inner", solver="highs").high >= training.bound * (1 - 1e-9)
    jaxsddp.save_run(training, tmp_path / "run")
    saved = jaxsddp.open_run(tmp_path / "run").training
    assert saved.policy.risk == blend(apart.tolist()) != blend(2 * apart)
    assert train(problem, start=saved, iterations=11, solver="highs").bound == pytest.approx(training.bound)

    jaxsddp.write_stochoptformat(problem, tmp_path / "problem.sof.json")
    jaxsddp.write_cuts(training.policy, tmp_path / "cuts.json")
    for twin in (problem, jaxsddp.load(tmp_path / "problem.sof.json")):
        policy = jaxsddp.read_cuts(tmp_path / "cuts.json", twin, blend(apart))
        assert policy.cost_to_go(1, [90]) == pytest.approx(training.policy.cost_to_go(1, [90]))
    for other in (blend(2 * apart), blend(apart, 0.5 + 1e-12)):
        with pytest.raises(InputError, match="another risk measure"):
            jaxsddp.read_cuts(tmp_path / "cuts.json", problem, other)


def test_text_round_trips_and_the_command_line_reads_it():
    risk = parse_risk("0.5 * entropic:aversion=1e+1 + 0.25/5e-1*worst-case+0.25/0*Chi-Squared:radius=+0.1/0.2")
    assert risk == 0.5 * Entropic(10) + [0.25, 0.5] * WorstCase() + [0.25, 0] * ModifiedChiSquared([0.1, 0.2])
    for each in (risk, BLEND, Wasserstein(0.1)):
        assert specs.objective(format_risk(each), reservoir())[1] == each


@pytest.mark.parametrize(
    ("risk", "cause"),
    [
        (lambda: "avar+worst-case", "'avar' needs its share"),
        (lambda: "0.5*avar+0.4*worst-case", "add up to 0.9, not to one"),
        (lambda: [1, 0.5] * AVaR(), "add up to 0.5 in stage 2"),
        (lambda: "1.5*avar+-0.5*worst-case", "share must be zero or more"),
        (lambda: AVaR() + 1, "each term of a sum must be a risk measure"),
        (lambda: "wasserstein:radius=-1", "radius must be zero or more"),
        (lambda: "wasserstein:radius=1,distances=2", "takes radius=$"),
        (lambda: Wasserstein(1, [0, 50, 100]), "square matrix"),
        (lambda: Wasserstein(1, np.ones((3, 3))), "zero from an opening to itself"),
        (lambda: Wasserstein(1, 1 - np.eye(4)), "stage 1 has 3 openings, and its Wasserstein distances are between 4"),
        (lambda: Wasserstein(1)([1, 2]), "give the measure its `distances`"),
        (lambda: 0.5 * AVaR() + 0.5 * Custom(lambda costs, chances: 2 * chances @ costs), "does not rise by c"),
    ],
)
def test_a_mistake_is_named(risk, cause):
    with pytest.raises(InputError, match=cause):
        train(reservoir(), risk=risk(), iterations=1, solver="highs")


def test_what_a_measure_cannot_do_is_refused_inside_a_sum_too():
    with pytest.raises(InputError, match="ModifiedChiSquared cannot be written as an LP"):
        exact(reservoir(), 0.5 * ModifiedChiSquared(0.1) + 0.5 * AVaR())
    with pytest.raises(InputError, match="entropic"):
        train(reservoir(), risk=0.5 * Entropic(1) + 0.5 * AVaR(), method=Method(sampling=jaxsddp.Dynamic()))
    with pytest.raises(InputError, match="too large for one LP"):
        exact(jaxsddp.load("tiny", stages=2, openings=1001), Wasserstein(0.1))
