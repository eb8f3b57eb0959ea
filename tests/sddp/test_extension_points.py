"""Each class here is written from docs/extending.md alone, and inherits from nothing."""

import traceback
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsddp
from batchlp import Highs, Simplex, Traits
from batchlp.lp import traits_of
from tests.problems import random_problem
from tests.sddp.test_training import assert_meets

PROBLEM = random_problem("plain", 1)


def trained(**options):
    return jaxsddp.train(PROBLEM, **{"iterations": 40, "solver": "highs"} | options)


@pytest.mark.slow
def test_a_risk_measure():
    class HalfWorst:
        def weigh(self, costs, probabilities):
            worst = jnp.argmax(jnp.where(probabilities > 0, costs, -jnp.inf))
            return (probabilities / 2).at[worst].add(0.5)

    assert_meets(trained(risk=HalfWorst()), jaxsddp.exact(PROBLEM, jaxsddp.AVaR(0.5, 1e-6)))


def test_a_sampler():
    class FirstOpening:
        def odds(self, evidence):
            return 1e6 * (np.arange(evidence.probabilities.shape[2]) == 0) + evidence.probabilities

    class Scalar:
        def odds(self, evidence):
            return 1.0

    training = trained(method=jaxsddp.Method(sampling=FirstOpening()), iterations=10)
    assert len(np.unique(training.forward_costs[-4:].round(6))) == 1 < len(np.unique(trained().forward_costs[-4:]))
    with pytest.raises(jaxsddp.InputError, match=r"odds must be .* in the shape"):
        trained(method=jaxsddp.Method(sampling=Scalar()))


class Anchored:
    """Makes the cuts at a trajectory of its own, and holds the paths near it."""

    def __init__(self, **fields):
        self.fields = fields

    def stabilise(self, centre, paths):
        return jaxsddp.Stabilisation(**{"centre": centre} | self.fields)


def test_a_stabiliser_holds_every_stage_in_the_users_units():
    model = jaxsddp.Model("saving")
    for price in (1, 2, 3, 4):
        stage = model.stage()
        stock = stage.state("stock", initial=0, upper=9000)
        stage.constraint("balance", stock.outgoing == stock.incoming + stage.variable("buy", cost=price) - 1000)
    problem = model.build()
    method = jaxsddp.Method(stabiliser=Anchored(centre=[[0], [500], [400], [300], [0]], reach=100))
    held = jaxsddp.train(problem, iterations=4, method=method, solver="highs")
    assert [states[-1, 0] for states in held.trial_states[1:]] == pytest.approx([600, 500, 400])
    assert held.bound <= jaxsddp.exact(problem) * (1 + 1e-9)


@pytest.mark.parametrize("fields", [{"centre": 0, "share": 1}, {"centre": 1e3, "share": 0.9}, {"reach": 0}], ids=str)
def test_no_stabiliser_can_spoil_the_bound(fields):
    training = trained(method=jaxsddp.Method(stabiliser=Anchored(**fields)), iterations=6)
    assert training.bound <= jaxsddp.exact(PROBLEM) + 1e-7


@pytest.mark.parametrize(
    ("fields", "message"),
    [({"share": 2}, "share must lie between 0 and 1"), ({"reach": np.ones(17)}, "reach has the shape")],
)
def test_a_stabilisers_bad_answer_is_refused(fields, message):
    with pytest.raises(jaxsddp.InputError, match=message):
        trained(method=jaxsddp.Method(stabiliser=Anchored(**fields)))


def test_a_selection():
    class Newest:
        def needed(self, planes, trials, box, solver):
            return np.arange(len(planes)) == len(planes) - 1

    class NewestEachTime(Newest):
        every = 1

    def most_cuts(selection):
        cuts = trained(method=jaxsddp.Method(selection=selection), iterations=10).policy.cuts
        return max(len(nodes[0].intercept) for nodes in cuts)

    assert most_cuts(NewestEachTime()) == 1 < most_cuts(Newest())


def test_a_stopping_rule():
    class ThirdIteration:
        def fires(self, run):
            return run.iterations == 3 and run.bound == run.bounds[-1] == run.training().bound

    training = trained(stop=ThirdIteration())
    assert (training.iterations, training.stop_reason) == (3, "ThirdIteration")


class Counting:
    def __init__(self, inner):
        self.inner, self.stacks = inner, []

    def cold(self, batch):
        return self.inner.cold(batch)

    def solve(self, batch, start):
        self.stacks.append(traceback.extract_stack()[:-1])
        return self.inner.solve(batch, start)


@pytest.mark.slow
def test_a_solver():
    solver = Counting(Highs())
    training = trained(solver=solver)
    assert_meets(training, jaxsddp.exact(PROBLEM))
    assert (training.solver, len(solver.stacks)) == ("Counting", 40 * 2 * len(PROBLEM.stages))
    assert jaxsddp.upper_bound(training, "inner", 20, solver=solver).mean >= training.bound - 1e-7
    assert len(solver.stacks) > 40 * 2 * len(PROBLEM.stages)


def test_the_inner_bound_says_that_it_replaces_an_inexact_solver():
    solver = Counting(Highs())
    solver.traits = Traits("rough", exact=False)
    with pytest.warns(UserWarning, match="the simplex replaces rough"):
        jaxsddp.backend.solvers.exact_solver(solver, PROBLEM)


def functions_on_the_way(stack):
    """Our functions from `train` on. The body of a loop belongs to its function, and `programs` is our `jax.jit`."""
    package = Path(jaxsddp.__file__).parent
    ours = [frame for frame in stack if package in Path(frame.filename).parents]
    nested = {"advance", "solve_part", "follow", "<listcomp>"}
    return [frame.name for frame in ours if frame.name not in nested and not frame.filename.endswith("programs.py")]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("inner", "paths"),
    [(Highs(), 1), *(pytest.param(Simplex(), paths, marks=pytest.mark.slow) for paths in (1, "growing"))],
)
def test_at_most_eight_functions_lead_from_train_to_the_solver(inner, paths):
    solver = Counting(inner)
    solver.traits = traits_of(inner)
    jaxsddp.use_threads(1)
    try:
        trained(solver=solver, iterations=1, method=jaxsddp.Method(paths))
    finally:
        jaxsddp.use_threads()
    ways = [functions_on_the_way(stack) for stack in solver.stacks]
    assert ways and all(way[:2] == ["train", "step"] and len(way) <= 8 for way in ways), ways
