import json
from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

import jaxsddp
from jaxsddp.cli import app
from jaxsddp.errors import InputError
from jaxsddp.hydro import Change
from jaxsddp.hydro.builtin.catalogue import physical_starter, starter
from jaxsddp.hydro.calendar import Calendar
from jaxsddp.hydro.variants import with_changes
from jaxsddp.risk import AVaR, Expectation
from jaxsddp.runs import Settings, open_run, resume_run, save_run, train_run
from jaxsddp.runs.rolling import _Study, warm_start
from jaxsddp.sddp.options import Method
from jaxsddp.training.start import untrained
from jaxsddp.training.stopping import PathLimit, TimeLimit
from tests.formats.cases.full_cases import by_week
from tests.problems import random_problem

SMALL = {"stages": 4, "openings": (3,), "study_stages": None}
CASE = replace(starter(), **SMALL)
LATER = replace(CASE, stages=3, start_month=1)
ROLLED = replace(CASE, start_month=1)


def with_part(case, kind, **fields):
    *others, last = getattr(case.system, kind)
    return replace(case, system=replace(case.system, **{kind: (*others, replace(last, **fields))}))


def saved_untrained(folder, case, problem=None):
    save_run(untrained(problem or case.problem(), Expectation(), Method()), folder, source=case)
    return folder


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    save_run(jaxsddp.train(CASE.problem(), iterations=12, solver="highs"), folder, source=CASE)
    return folder


def guided_start(run, case, risk=None):
    with pytest.warns(UserWarning, match="its cuts do not hold; training starts without them"):
        return warm_start(run, case.problem(), risk, source=case)


def test_next_month_keeps_the_cuts_although_demand_and_wind_are_random(run):
    old, start = open_run(run).policy, warm_start(run, LATER.problem(seed=5), source=LATER)
    np.testing.assert_array_equal(start.cuts[1][0].slope, old.cuts[2][0].slope)
    spliced = replace(start.problem, stages=(LATER.problem().stages[0], *old.problem.stages[2:]))
    value, warm = jaxsddp.exact(spliced), jaxsddp.train(start.problem, iterations=15, solver="highs", start=start)
    assert warm.bound == pytest.approx(value, rel=1e-6)
    assert warm.bounds.max() <= value * (1 + 1e-9)


@pytest.mark.parametrize(
    ("case", "moved"),
    [
        (by_week(), {"calendar": Calendar("week", 15)}),
        (physical_starter(), {"start_month": 2}),
        (with_part(starter(), "renewables", must_take=True), {"start_month": 2}),
        (replace(starter(), first_inflows=None, start_year=None), {"start_month": 2}),
    ],
    ids=["weeks", "blocks", "must take", "no year"],
)
def test_a_later_study_gets_the_rest_of_the_tree(case, moved, tmp_path):
    case = replace(case, **SMALL)
    later, old = replace(case, stages=2, **moved), case.problem().stages[-1]
    assert not np.allclose(later.problem().stages[-1].upper, old.upper)
    last = warm_start(saved_untrained(tmp_path, case), later.problem(), source=later).problem.stages[-1]
    for field in ("row_lower", "row_upper", "lower", "upper"):
        np.testing.assert_allclose(getattr(last, field), getattr(old, field), rtol=1e-12)


def test_a_changed_problem_rolls_too(tmp_path):
    old, later = (jaxsddp.quantile_state(case.problem(), AVaR(0.5, 0.5)) for case in (CASE, LATER))
    start = warm_start(saved_untrained(tmp_path, CASE, old), later, source=LATER)
    np.testing.assert_allclose(start.problem.stages[-1].upper, old.stages[-1].upper, rtol=1e-12)


def test_a_tree_that_was_taken_over_is_handed_on_unless_the_seed_is_another(run, tmp_path):
    second = warm_start(run, LATER.problem(), source=LATER).problem
    saved_untrained(tmp_path, LATER, second)
    drier = with_part(LATER, "hydro", initial_storage=100)
    third = warm_start(tmp_path, drier.problem(), source=drier).problem
    np.testing.assert_array_equal(third.stages[-1].exogenous.scale, second.stages[-1].exogenous.scale)
    assert third.initial[-1] == 100
    with pytest.warns(UserWarning, match="do not hold"):
        warm_start(tmp_path, drier.problem(seed=1), source=drier, seed=1)


@pytest.mark.parametrize(
    ("later", "cause"),
    [
        (with_part(LATER, "regions", demand=(201.0,) * 12), "right-hand sides"),
        (with_part(LATER, "regions", spread=0.031), "right-hand sides"),
        (with_part(LATER, "regions", spread=0.0), "right-hand sides"),
        (with_part(LATER, "regions", factor=1.01), "right-hand sides"),
        (with_part(LATER, "renewables", spread=0.21), "bounds"),
        (with_part(LATER, "renewables", capacity=201), "bounds"),
        (with_part(LATER, "renewables", availability=(0.3,) * 12), "bounds"),
        (with_part(LATER, "thermal", capacity=61), "bounds"),
        (replace(LATER, inflows=replace(CASE.inflows, covariance=1.1 * CASE.inflows.covariance)), "exogenous"),
        (replace(LATER, discount_rate=0.5), "discounts"),
        (replace(LATER, openings=(4,)), "probabilities"),
    ],
)
def test_taking_over_the_draws_hides_no_change(run, later, cause):
    with pytest.warns(UserWarning, match=f"do not hold for this problem: stage 3 has other {cause}.*without them"):
        start = warm_start(run, later.problem(), source=later)
    assert not any(len(cuts.intercept) for each in start.cuts for cuts in each)
    assert len(start.trial_states[1]) == 12


@pytest.mark.parametrize(
    ("change", "first_kept"),
    [
        (Change("thermal", "Gas", "cost", 50), "2027-03"),
        (Change("thermal", "Gas", "capacity", 20), "2027-03"),
        (Change("thermal", "Gas", "capacity", 300, 2, 2), "2027-04"),
    ],
)
def test_new_fuel_prices_and_limits_keep_the_cuts_that_hold(run, change, first_kept):
    later = with_changes(LATER, [change])
    with pytest.warns(UserWarning, match=f"with the cuts from {first_kept} on.*at the states that the run visited"):
        start = warm_start(run, later.problem(), source=later)
    assert [len(each[0].intercept) > 0 for each in start.cuts] == [later.date(n) >= first_kept for n in range(3)]
    value, warm = jaxsddp.exact(start.problem), jaxsddp.train(start.problem, iterations=15, solver="highs", start=start)
    assert warm.bound == pytest.approx(value, rel=1e-6)
    assert warm.bounds.max() <= value * (1 + 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "risk"),
    [(ROLLED, Expectation()), (replace(CASE, stages=3), Expectation()), (replace(CASE, stages=5), AVaR(0.5, 0.5))],
    ids=["rolled", "shorter", "longer"],
)
def test_a_moved_end_lends_no_cut_and_meets_its_optimum_from_below(run, case, risk):
    start = guided_start(run, case, risk)
    assert not any(len(cuts.intercept) for each in start.cuts for cuts in each)
    method = Method(forward_paths=30)
    training = jaxsddp.train(start.problem, iterations=10, risk=risk, method=method, solver="highs", start=start)
    value = jaxsddp.exact(case.problem(), risk=risk)
    assert training.paths[:2].tolist() == [12 + 30, 12 + 60]
    assert training.bounds.max() <= value * (1 + 1e-9)
    assert training.bound == pytest.approx(value, rel=1e-5)


def test_the_guided_pass_keeps_to_the_limits(run):
    start = guided_start(run, ROLLED)
    options = {"solver": "highs", "start": start, "method": Method(forward_paths=1)}
    assert jaxsddp.train(start.problem, stop=PathLimit(5), **options).paths.tolist() == [5]
    hurried, whole = (jaxsddp.train(start.problem, iterations=1, stop=TimeLimit(s), **options) for s in (1e-6, 1e6))
    assert hurried.lp_solves < whole.lp_solves


def test_a_guided_run_that_crashes_in_its_first_iteration_resumes_with_its_guide(run, tmp_path):
    start = guided_start(run, ROLLED)
    with pytest.raises(ZeroDivisionError):
        train_run(start.problem, tmp_path, Settings(iterations=2, solver="highs"), start=start, observe=lambda _: 1 / 0)
    assert open_run(tmp_path).training.iterations == 0
    unbroken = jaxsddp.train(start.problem, iterations=2, solver="highs", start=start)
    np.testing.assert_array_equal(resume_run(tmp_path).bounds, unbroken.bounds)


def test_a_stage_is_guided_by_one_of_its_season():
    case = replace(CASE, stages=24, openings=(1,))
    old, rolled = (_Study(each.problem(), each) for each in (case, replace(case, start_month=1)))
    assert rolled.counterparts(old) == [*range(2, 24), 12]


def test_a_new_reservoir_starts_at_its_initial_storage_and_a_cycle_gets_no_guide(run):
    renamed = with_part(ROLLED, "hydro", name="Another")
    states = guided_start(run, renamed).trial_states[2]
    assert np.ptp(states[:, 0]) > 0 and set(states[:, 1]) == {renamed.system.hydro[-1].initial_storage}
    with pytest.warns(UserWarning, match="training starts without them$"):
        warm_start(run, CASE.problem(cyclic=True), source=CASE)
    with pytest.raises(InputError, match="other states"):
        warm_start(run, random_problem())


def test_a_problem_without_dates_is_guided_by_the_number_of_the_stage(tmp_path):
    problem = random_problem("incomplete")
    save_run(jaxsddp.train(replace(problem, stages=problem.stages[:2]), iterations=3, solver="highs"), tmp_path)
    with pytest.warns(UserWarning, match="ends in stage 2 and this one in stage 3"):
        start = warm_start(tmp_path, problem)
    training = jaxsddp.train(problem, iterations=80, solver="highs", start=start)
    assert training.bound == pytest.approx(jaxsddp.exact(problem), rel=1e-6)


def test_the_case_that_init_writes_rolls_on_and_each_warning_comes_once(tmp_path, monkeypatch, recwarn):
    def jaxsddp(command):
        return CliRunner().invoke(app, command.split(), catch_exceptions=False).stdout

    def train(start, options):
        settings.write_text(text.replace('"2027-01"', f'"{start}"'))
        recwarn.clear()
        found = jaxsddp(f"train mine --openings 2 --iterations 1 --solver highs --simulations 0 --json {options}")
        assert sum("notes.csv" in str(each.message) for each in recwarn) == 1
        return json.loads(found)["bound"]

    monkeypatch.chdir(tmp_path)
    jaxsddp("init mine")
    settings = tmp_path / "mine" / "case.toml"
    text = settings.read_text()
    settings.with_name("notes.csv").write_text("a,b\n1,2\n")
    train("2027-01", "--stages 14 --out january")
    train("2027-02", "--stages 13 --out february --warm-start january")
    assert len(recwarn) == 1
    old, new = (open_run(name).policy.cuts[-1][0] for name in ("january", "february"))
    np.testing.assert_allclose(new.slope[0], old.slope[0])
    train("2027-03", "--stages 14 --warm-start february")
    assert "ends in 2028-02 and this one in 2028-04" in str(recwarn[-1].message)


@pytest.mark.slow
@pytest.mark.parametrize("choices", [{}, {"cuts": "multi"}, {"sampling": jaxsddp.RiskAdjusted(2)}])
def test_the_mean_value_start_joins_the_cuts_that_were_kept(run, choices):
    later = with_changes(LATER, [Change("thermal", "Gas", "cost", 90)])
    with pytest.warns(UserWarning, match="with the cuts from"):
        start = warm_start(run, later.problem(), source=later)
    method = Method(mean_value_start=True, **choices)
    warm = jaxsddp.train(start.problem, iterations=2, method=method, solver="highs", start=start)
    assert warm.paths[0] == 1 + 1 + 12
    assert start.cost_to_go(1) <= warm.policy.cost_to_go(1) and warm.bound <= jaxsddp.exact(start.problem) * (1 + 1e-9)
