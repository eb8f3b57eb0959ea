"""The optimal value as a JAX function of the parameters from which a problem is built."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy import ndarray

from jaxsddp.analysis.envelope import TreeSolution, solve_tree
from jaxsddp.backend.solvers import exact_solver
from jaxsddp.errors import InputError
from jaxsddp.inputs import floats, shown, whole
from jaxsddp.model.policy import Policy
from jaxsddp.model.problem import Problem
from jaxsddp.model.saddle import refuse_saddle
from jaxsddp.model.validation import check
from jaxsddp.presolve.horizon import is_cut_short
from jaxsddp.risk import Expectation, RiskMeasure
from jaxsddp.risk.axioms import as_measure
from jaxsddp.sddp.result import Training, as_problem
from jaxsddp.training.start import untrained
from jaxsddp.training.train import train
from jaxsddp.training.warm_start import carry_over, guided, same_states

STEP = 1e-5  # the share of itself by which a parameter moves, to find how the data depend on it
NOTICED = 1e-8  # a smaller relative change of the Lagrangian is mostly rounding
CONVERGED = 1e-7


@dataclass(frozen=True, eq=False)
class Gradient:
    """The optimal value and its derivatives, with what is known of their accuracy.

    Attributes:
        value: The bound that training reached.
        gradient: The derivative in each parameter, in the parameters' own structure.
        error: The standard error of each derivative, which is zero if no paths were sampled.
        gap: The distance from the bound to the policy's value on these paths, as a share of the bound.
        is_exact: Whether every path of the tree was followed, and the cuts had converged on all of them.
        training: The run that gave the value.
    """

    value: float
    gradient: Any
    error: Any
    gap: float
    is_exact: bool
    training: Training


class OptimalValue:
    """The optimal value of a problem, as a function of parameters that `jax.grad` can differentiate.

    Each call with new parameters trains a policy, outside JAX's trace. It starts from the cuts of the call before if
    they still hold, and otherwise from the states that it visited.

    Args:
        build: A function from the parameters to a `Problem`, or to a problem and a risk measure. It gets NumPy arrays,
            in the structure of the parameters. It is also called with each parameter moved a little, so it must be
            smooth, and must give the same openings every time.
        scenarios: The paths to sample for a gradient. If the tree has no more than these, all are followed.
        **options: Those of `train`, such as `iterations`, `risk` and `solver`.
    """

    def __init__(self, build: Callable[[Any], Any], *, scenarios: int = 200, **options: Any) -> None:
        if not callable(build):
            raise InputError(f"OptimalValue takes a function from parameters to a problem, not {shown(build)}")
        method = options.get("method")
        if getattr(method, "cuts", None) == "multi" or getattr(method, "robust", None):
            raise InputError("a gradient needs single cuts, and no robust right-hand sides")
        if "start" in options:
            raise InputError("OptimalValue chooses where each run starts, so it takes no `start`")
        self._build = build
        self._scenarios = whole(scenarios, "the scenarios", least=2)
        self._risk = options.pop("risk", Expectation())
        self._options = options
        self._last: tuple[Any, Training] | None = None

    def __call__(self, parameters: Any) -> Float[Array, ""]:
        """The optimal value at these parameters.

        Args:
            parameters: A number, an array, or any pytree of them.

        Returns:
            The bound that training reached, in JAX's default precision.
        """
        leaves, structure = jax.tree.flatten(parameters)

        def value(*leaves: ndarray) -> list[Any]:
            return [self._trained(jax.tree.unflatten(structure, leaves)).bound]

        def value_and_gradient(*leaves: ndarray) -> list[Any]:
            found = self.gradient(jax.tree.unflatten(structure, leaves))
            return [found.value, *jax.tree.leaves(found.gradient)]

        @jax.custom_jvp
        def function(*leaves: Any) -> Array:
            return _outside_the_trace(value, leaves, [()])[0]

        @function.defjvp
        def with_change(leaves: tuple[Any, ...], changes: tuple[Any, ...]) -> tuple[Array, Array]:
            found, *slopes = _outside_the_trace(value_and_gradient, leaves, [(), *map(np.shape, leaves)])
            terms = (jnp.vdot(slope, change.astype(float)) for slope, change in zip(slopes, changes, strict=True))
            return found, sum(terms, jnp.zeros(()))

        return function(*(leaf if isinstance(leaf, Array) else floats(leaf, "a parameter") for leaf in leaves))

    def gradient(self, parameters: Any) -> Gradient:
        """The value and its gradient, with their accuracy. This is no JAX function.

        Args:
            parameters: A number, an array, or any pytree of them.

        Returns:
            What `jax.value_and_grad` gives, and the standard errors, the gap and the training behind it.
        """
        parameters = _in_numpy(parameters)
        training = self._trained(parameters)
        policy = training.policy
        refuse_saddle(policy.problem, "there is no gradient")
        if not policy.problem.is_linear:
            raise InputError("a gradient needs a linear problem, and this one has integers or squares")
        if is_cut_short(policy.problem):
            raise InputError("this cycle is discounted too little for a path to take in all of its gradient")
        with jax.enable_x64(True):
            solver = exact_solver(self._options.get("solver", "auto"), policy.problem)
            solution = solve_tree(policy, self._scenarios, training.seed, solver)
            gradient, error = _derivatives(partial(self._lagrangian, solution, policy.problem), parameters, solution)
            gap, worst = (each / (abs(training.bound) or 1.0) for each in solution.shortfalls(policy))
        is_exact = solution.samples is None and all(step.is_matched for step in solution.steps) and worst <= CONVERGED
        return Gradient(training.bound, gradient, error, max(gap, 0.0), is_exact, training)

    def _built(self, parameters: Any) -> tuple[Problem, RiskMeasure]:
        built = self._build(jax.tree.map(lambda leaf: leaf.copy()[()], parameters))
        problem, risk = built if isinstance(built, tuple) and len(built) == 2 else (built, self._risk)
        check(as_problem(problem))
        return problem, as_measure(risk)

    def _trained(self, parameters: Any) -> Training:
        parameters = _in_numpy(parameters)
        key = jax.tree.structure(parameters), [leaf.tolist() for leaf in jax.tree.leaves(parameters)]
        if self._last is None or self._last[0] != key:
            problem, risk = self._built(parameters)
            start = self._last and _warm_start(self._last[1], problem, risk)
            self._last = key, train(problem, risk=risk, start=start, **self._options)
        return self._last[1]

    def _lagrangian(self, solution: TreeSolution, trained: Problem, parameters: Any) -> Float[ndarray, " path"]:
        problem, risk = self._built(parameters)
        if _shape(problem) != _shape(trained):
            raise InputError("it gives a problem with other variables, rows, states or openings")
        return solution.lagrangian(problem, risk)


def _in_numpy(parameters: Any) -> Any:
    return jax.tree.map(lambda leaf: floats(leaf, "a parameter"), parameters)


def _outside_the_trace(compute: Callable[..., list[Any]], leaves: Any, shapes: list[tuple[int, ...]]) -> list[Array]:
    """The results of `compute`, which is called back if the leaves are traced. A direct call keeps its errors plain."""
    dtype = jnp.result_type(float)

    def converted(*leaves: Any) -> list[ndarray]:
        return [np.asarray(result, dtype) for result in compute(*leaves)]

    if any(isinstance(leaf, jax.core.Tracer) for leaf in (*leaves, jnp.negative(0))):
        results = [jax.ShapeDtypeStruct(shape, dtype) for shape in shapes]
        return jax.pure_callback(converted, results, *leaves, vmap_method="sequential")  # type: ignore[no-any-return]
    return [jnp.asarray(result) for result in converted(*leaves)]


def _warm_start(last: Training, problem: Problem, risk: RiskMeasure) -> Policy | None:
    """The last cuts if they hold for this problem, or else the last trial states if it has the same stages."""
    try:
        return carry_over(last.policy, problem, risk)
    except InputError:
        old = last.policy.problem
        is_alike = same_states(old, problem) and len(old.stages) == len(problem.stages) > 1
        can_guide = is_alike and not (problem.cycle or old.cycle or problem.has_integers)
        if not can_guide:
            return None
        return guided(untrained(problem, risk, last.method).policy, old, last.trial_states[1:])


def _shape(problem: Problem) -> object:
    stages = [(stage.columns, stage.rows, stage.node.tolist(), stage.is_linear) for stage in problem.stages]
    return stages, problem.states, problem.exogenous_states, problem.maximise, problem.cycle and problem.cycle.stage


def _derivatives(lagrangian: Callable[[Any], ndarray], parameters: Any, solution: TreeSolution) -> tuple[Any, Any]:
    """The derivative of the Lagrangian in each parameter, and its standard error.

    `build` is ordinary Python, which JAX cannot trace. But with the solution fixed the Lagrangian is as smooth as
    `build` is, so a central difference is accurate to about ten digits, and needs no LP.
    """
    centre = lagrangian(parameters)
    if not np.array_equal(centre, lagrangian(parameters)):
        raise InputError("`build` gave two different problems for the same parameters: seed what it draws")
    named, structure = jax.tree.flatten_with_path(jax.tree.map(np.copy, parameters))
    leaves = [leaf for _, leaf in named]

    def difference(leaf: ndarray, index: tuple[int, ...], step: float) -> tuple[ndarray, float]:
        """The Lagrangian's change, and the parameter's. At the end of a parameter's range it is one-sided."""
        given = leaf[index]
        ends = []
        refusal = None
        for moved in (given + step, given - step):
            leaf[index] = moved
            try:
                ends.append((lagrangian(jax.tree.unflatten(structure, leaves)), moved))
            except InputError as error:
                ends.append((centre, given))
                refusal = refusal or error
        leaf[index] = given
        (up, high), (down, low) = ends
        if high == low:
            raise InputError(str(refusal))
        return up - down, high - low

    found = [np.zeros((2, *leaf.shape)) for leaf in leaves]
    for (path, leaf), results in zip(named, found, strict=True):
        for index in np.ndindex(leaf.shape):
            try:
                change, step = difference(leaf, index, STEP * (abs(leaf[index]) or 1.0))
                if 0 < abs(leaf[index]) < 1 and np.abs(change).max() < NOTICED * np.abs(centre).max():
                    change, step = difference(leaf, index, STEP)
            except InputError as error:
                name = f"parameters{jax.tree_util.keystr(path)}{list(index) if index else ''}"
                raise InputError(f"`build` cannot take a small change of {name}: {error}") from None
            results[:, *index] = solution.mean(change / step)
    gradient, standard_error = (jax.tree.unflatten(structure, [each[part] for each in found]) for part in (0, 1))
    return gradient, standard_error
