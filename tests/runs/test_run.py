import errno
import os
import shutil
import signal
from dataclasses import replace

import numpy as np
import pytest

import jaxsddp
from jaxsddp.errors import InfeasibleError, InputError
from jaxsddp.formats.cases.lookup import load_case
from jaxsddp.risk import AVaR, Custom
from jaxsddp.runs import archive
from jaxsddp.runs.checkpoints import resume_run, train_run
from jaxsddp.runs.run import COPIES, Settings, open_run, save_run
from jaxsddp.sddp.options import Method
from jaxsddp.sddp.sampling import Dynamic, RiskAdjusted
from jaxsddp.sddp.selection import LevelOne
from jaxsddp.training.start import untrained
from tests.formats.problem_files import essence
from tests.problems import random_problem

PROBLEM = random_problem("incomplete")
SETTINGS = Settings(iterations=8, solver="highs", checkpoint_seconds=0)


def at(iteration, action):
    return lambda trainer: action() if trainer.iterations == iteration else None


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    return folder, train_run(PROBLEM, folder, SETTINGS)


@pytest.fixture
def run(finished, tmp_path):
    return shutil.copytree(finished[0], tmp_path / "run")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "number", "reason"),
    [
        (Method(sampling=Dynamic(), selection=LevelOne(every=2)), signal.SIGINT, "interrupted"),
        (Method(sampling=RiskAdjusted(), cuts="multi"), signal.SIGTERM, "terminated"),
    ],
)
def test_a_signal_saves_and_resuming_ends_as_if_left_alone(tmp_path, capfd, method, number, reason):
    options, handler = {"risk": AVaR([0.2, 0.5], 0.3), "method": method, "seed": 3}, signal.getsignal(number)
    settings = replace(SETTINGS, checkpoint_seconds=1e9)
    stopped = train_run(PROBLEM, tmp_path, settings, observe=at(3, lambda: signal.raise_signal(number)), **options)
    assert (stopped.stop_reason, open_run(tmp_path).training.iterations) == (reason, 3)
    assert signal.getsignal(number) is handler
    assert ("Ctrl-C again" in capfd.readouterr().err) == (number == signal.SIGINT)
    assert essence(resume_run(tmp_path)) == essence(jaxsddp.train(PROBLEM, iterations=8, solver="highs", **options))


def test_a_new_goal_counts_from_the_start_and_is_kept(run):
    assert resume_run(run).iterations == 8
    assert resume_run(run, iterations=10).iterations == open_run(run).settings.iterations == 10
    assert resume_run(run, iterations=2).iterations == 10


def test_a_run_is_not_overwritten_unasked(run, finished):
    with pytest.raises(InputError, match="already holds a run"):
        train_run(PROBLEM, run, replace(SETTINGS, iterations=1))
    assert essence(open_run(run).training) == essence(finished[1])
    train_run(PROBLEM, run, replace(SETTINGS, iterations=1), overwrite=True)
    assert open_run(run).training.iterations == 1


def test_two_trainings_cannot_share_a_folder(run):
    def intrude():
        with pytest.raises(InputError, match="another process"):
            resume_run(run, iterations=20)

    assert resume_run(run, iterations=9, observe=at(9, intrude)).iterations == 9


@pytest.mark.filterwarnings("ignore:.*checkpoint.1")
@pytest.mark.parametrize("name", COPIES)
@pytest.mark.parametrize("damage", [lambda data: data[:-1], lambda data: data[:999] + b"?" + data[1000:], None])
def test_one_damaged_file_loses_nothing(run, finished, name, damage):
    (run / name).write_bytes(damage((run / name).read_bytes())) if damage else (run / name).unlink()
    assert essence(resume_run(run)) == essence(finished[1])
    assert (run / COPIES[0]).read_bytes() == (run / COPIES[1]).read_bytes()


def test_what_is_not_a_run_is_named(run, tmp_path):
    for name in COPIES:
        (run / name).write_bytes(b"")
    with pytest.raises(InputError, match=r"checkpoint\.1: is damaged.*checkpoint\.2: is damaged"):
        open_run(run)
    with pytest.raises(InputError, match="not a saved run"):
        open_run(tmp_path)
    with pytest.raises(InputError, match="cannot be made into a folder"):
        train_run(PROBLEM, run / COPIES[0], SETTINGS)


def test_a_full_disk_loses_nothing_that_was_saved(tmp_path, finished, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with pytest.warns(UserWarning, match="training goes on"), pytest.raises(InputError, match=r"No space.*intact"):
        train_run(PROBLEM, tmp_path, SETTINGS, observe=at(5, lambda: monkeypatch.setattr(os, "fsync", full)))
    monkeypatch.undo()
    assert sorted(path.name for path in tmp_path.iterdir()) == list(COPIES)
    assert open_run(tmp_path).training.iterations == 4
    assert essence(resume_run(tmp_path)) == essence(finished[1])


def test_an_infeasible_problem_keeps_its_cuts(tmp_path):
    with pytest.raises(InfeasibleError):
        train_run(replace(PROBLEM, initial=np.zeros(2)), tmp_path, Settings(solver="highs"))
    assert open_run(tmp_path).policy.cuts[2][0].feasibility.any()


def test_code_is_refused_before_any_work(tmp_path):
    with pytest.raises(InputError, match="cannot be saved"):
        train_run(PROBLEM, tmp_path, SETTINGS, risk=Custom(lambda costs, p: p), observe=pytest.fail)


@pytest.fixture(scope="module")
def hydro(tmp_path_factory):
    case, folder = (
        replace(load_case("tiny"), stages=4, openings=(3,), study_stages=None),
        tmp_path_factory.mktemp("hydro"),
    )
    training = jaxsddp.train(case.problem(), iterations=10, solver="highs")
    save_run(training, folder, source=case)
    return case, training, folder


def test_a_run_keeps_its_case_and_its_fresh_draws(hydro):
    case, training, folder = hydro
    run = open_run(folder)
    assert (run.case.name, run.case.stages) == (case.name, 4)
    ours, theirs = (each.problem.resample(np.random.default_rng(1), 5) for each in (training.policy, run.policy))
    np.testing.assert_array_equal(ours.stages[3].exogenous.scale, theirs.stages[3].exogenous.scale)


def test_fresh_draws_keep_a_change_to_the_problem(hydro, tmp_path):
    case = hydro[0]
    problem = jaxsddp.quantile_state(case.problem(), AVaR(0.5, 0.5))
    save_run(untrained(problem, jaxsddp.Expectation(), Method()), tmp_path, source=case)
    fresh = open_run(tmp_path).policy.problem.resample(np.random.default_rng(1), 5)
    assert (fresh.states, len(fresh.stages), fresh.stages[-1].openings) == (problem.states, len(problem.stages), 5)


VERSION_1 = {
    "Run": "training settings files",
    "Settings": "iterations seconds stop solver checkpoint_seconds simulations fresh upper_bound",
    "Training": "policy method seed solver stop_reason bounds paths seconds forward_costs bad_counts trial_states "
    "lp_solves pivots fallbacks compile_seconds memory",
    "Policy": "problem risk cuts opening_cuts robust",
    "Method": "forward_paths cuts sampling selection robust",
    "Problem": "stages states initial exogenous_states exogenous_initial maximise cycle name resample",
    "Stage": "columns rows cost matrix incoming row_lower row_upper lower upper outgoing probabilities node nodes "
    "constant discount exogenous levers surrogate",
    "Cuts": "intercept slope feasibility weights",
}


def test_records_saved_in_version_1_can_still_be_built(finished):
    """A field may be added with a default. Any other change needs a new version of the format."""
    run = open_run(finished[0])
    policy, training = run.policy, run.training
    records = run, run.settings, training, policy, training.method, policy.problem, PROBLEM.stages[0], policy.cuts[0][0]
    for record in records:
        kind = type(record)
        assert isinstance(kind(**{name: getattr(record, name) for name in VERSION_1[kind.__name__].split()}), kind)
    # 2 made matrices sparse, 3 gave a method its damping, 4 its heuristics, and 5 stores a repeated column once.
    assert archive.VERSION == 5


def test_loose_arguments_are_taken_and_wrong_ones_named(tmp_path):
    problem, limit = jaxsddp.load("tiny", stages=2, openings=2), jaxsddp.Stall()
    training = train_run(problem, tmp_path / "a", Settings(stop=limit, solver="highs"), iterations=np.int64(2))
    assert open_run(tmp_path / "a" / "checkpoint.1").settings == Settings(2, stop=(limit,), solver="highs")
    for mistake, message in [
        (lambda: jaxsddp.save_run(training.policy, tmp_path / "b"), "the result of `train`"),
        (lambda: jaxsddp.save_run(tmp_path / "b", training), "the result of `train`"),
        (lambda: jaxsddp.save_run(training, None), "the name of one file"),
        (lambda: jaxsddp.save_run(training, tmp_path / "b", source=problem), "the source is a case"),
        (lambda: open_run([tmp_path / "a"]), "the name of one file"),
        (lambda: train_run(problem, tmp_path / "b", 5), "a `Settings`"),
    ]:
        with pytest.raises(InputError, match=message):
            mistake()
    assert not (tmp_path / "b").exists()
