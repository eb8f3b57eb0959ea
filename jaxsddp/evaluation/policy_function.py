"""A trained policy as pure JAX functions of the stage, the state and the opening."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from batchlp import LP, Batch, CutPools, Solution, Solver, Status
from batchlp.cuts import BLOCK
from batchlp.derivatives import with_derivatives
from batchlp.lp import traits_of
from batchlp.sparse_matrix import SparseMatrix
from jaxsddp.backend.solvers import choose_solver
from jaxsddp.cuts.conversion import to_cost_to_go
from jaxsddp.cuts.cost_to_go import CostToGo, point_of
from jaxsddp.errors import InputError
from jaxsddp.evaluation.simulation import comparable
from jaxsddp.evaluation.simulator import plain_forward, with_incumbent
from jaxsddp.model.policy import Policy
from jaxsddp.model.problem import Problem
from jaxsddp.model.saddle import refuse_saddle
from jaxsddp.presolve import Tables, tabulate
from jaxsddp.presolve.lookup import by_opening, pick
from jaxsddp.presolve.lower_bounds import scaled_lower_bounds
from jaxsddp.presolve.stage_lp import positions
from jaxsddp.sddp.result import Training, as_policy
from jaxsddp.sddp.subproblem import build_subproblems

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Action:
    """What a policy does in one stage. It is a pytree, so `vmap` and `scan` add their axes in front.

    `action["name"]` is the value of a variable, or the vector of a family such as `flow[SE]`, `flow[S]`.

    Attributes:
        values: The value of each of the `variables`. One that this stage does not have is zero.
        cost: The cost, or the profit, of this stage alone.
        discount: What the next stage's cost weighs against this one's.
        outgoing: The state that enters the next stage.
        node: The node from which it does so.
        feasible: Whether the LP was solved and verified. If not, the values, the cost and the state are NaN.
        variables: The names of the variables of all the stages.
    """

    values: Float[Array, "*batch variable"]
    cost: Float[Array, "*batch"]
    discount: Float[Array, "*batch"]
    outgoing: Float[Array, "*batch state"]
    node: Int[Array, "*batch"]
    feasible: Bool[Array, "*batch"]
    variables: tuple[str, ...] = field(metadata=_STATIC)

    def __getitem__(self, name: str) -> Float[Array, "..."]:
        if name in self.variables:
            return self.values[..., self.variables.index(name)]
        members = [index for index, each in enumerate(self.variables) if each.startswith(f"{name}[")]
        if not members:
            raise InputError(f"the problem has no variable named {name!r}")
        return self.values[..., np.array(members)]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class PolicyFunction:
    """A policy whose methods work under `jit`, `vmap`, `scan` and `grad`. Make one with `as_function`.

    It is a pytree, and needs float64 under those transformations. A stage, a node or an opening may be traced. One that
    does not exist gives NaN.

    Attributes:
        initial: The initial state. A state lists the endogenous states, and then the exogenous ones.
    """

    initial: Float[Array, " state"]
    _tables: Tables
    _cost_to_go: CostToGo
    _state_unit: Float[Array, " state"]
    _cost_unit: Float[Array, ""]  # negative for a maximisation
    _column: Int[Array, "stage variable"]  # of each variable in the tables
    _column_unit: Float[Array, "stage variable"]  # zero where the stage lacks the variable
    _variables: tuple[str, ...] = field(metadata=_STATIC)
    _solver: Solver = field(metadata=_STATIC)

    def decide(self, stage: Any, state: Any, opening: Any = 0) -> Action:
        """The policy's decision. It has a derivative in the state, through the LP's optimal basis.

        Args:
            stage: The stage, counted from zero. In a cycle, the number of stages stands for the way back.
            state: The state that enters it.
            opening: The stage's opening, counted from zero.

        Returns:
            The variables' values, the stage's cost and the outgoing state.
        """
        return self._call(_decide, stage, state, opening)  # type: ignore[no-any-return]

    def cost_to_go(self, stage: Any, state: Any, node: Any = 0) -> Float[Array, ""]:
        """The cuts' bound on the cost from a stage on. Its gradient in the state is the slope of the highest cut.

        Args:
            stage: The stage, counted from zero.
            state: The state that enters it.
            node: The node of the stage before.

        Returns:
            The cost, or the profit, before the stage's opening is known.
        """
        return self._call(_cost_to_go, stage, state, node)  # type: ignore[no-any-return]

    def draw(self, key: Array, stage: Any, node: Any = 0) -> Int[Array, ""]:
        """A random opening of a stage.

        Args:
            key: A key of `jax.random`.
            stage: The stage, counted from zero.
            node: The node of the stage before.

        Returns:
            The opening's number, drawn by the problem's probabilities.
        """
        chances = self._tables.probabilities[stage, node]
        return jax.random.choice(key, len(chances), p=chances.astype(jnp.result_type(float)))

    def _call(self, function: Any, stage: Any, state: Any, index: Any) -> Any:
        arguments = self.initial, stage, state, index, jnp.negative(0)
        is_traced = any(isinstance(each, jax.core.Tracer) for each in jax.tree.leaves(arguments))
        if is_traced and jnp.result_type(float) != np.float64:
            raise InputError("under a JAX transformation a policy needs float64: see jax.enable_x64")
        with jax.enable_x64(True):
            stage, state, index = jnp.asarray(stage), jnp.asarray(state, float), jnp.asarray(index)
            if state.shape != self.initial.shape:
                raise InputError(f"a state has shape {self.initial.shape}, not {state.shape}; for many, use jax.vmap")
            if any(each.ndim or not jnp.issubdtype(each.dtype, jnp.integer) for each in (stage, index)):
                raise InputError("a stage, a node and an opening are each one integer; for many, use jax.vmap")
            return function(self, stage.astype(int), state / self._state_unit, index.astype(int))


def as_function(
    policy: Policy | Training, *, problem: Problem | None = None, solver: str | Solver = "simplex"
) -> PolicyFunction:
    """A policy as pure JAX functions.

    Args:
        policy: The policy of a linear problem, or what `train` returns.
        problem: Another problem to run it on, as for `simulate`.
        solver: A JAX solver, which HiGHS is not.

    Returns:
        An object with the methods `decide`, `cost_to_go` and `draw`.
    """
    policy = as_policy(policy)
    problem = comparable(problem, policy)
    refuse_saddle(problem, "the policy is no JAX function")
    chosen = choose_solver(solver, problem)
    if not (problem.is_linear and traits_of(chosen).traceable):
        raise InputError("a policy is a JAX function only for a linear problem, and with a JAX solver; use `decide`")
    if policy.opening_cuts is not None:
        raise InputError("a policy is a JAX function only with single cuts, and this one was trained with multicut")
    trained, trained_units = tabulate(policy.problem)
    tables, units = tabulate(problem, like=trained_units, reduced=False)
    tables = with_incumbent(tables, units, policy, problem.initial)

    variables = tuple(dict.fromkeys(name for stage in problem.stages for name in stage.columns))
    number = {name: index for index, name in enumerate(variables)}
    column = np.zeros((len(tables.openings), len(variables)), int)
    column_unit = np.zeros(column.shape)
    for index, stage in enumerate(problem.stages):
        own = [number[name] for name in stage.columns]
        column[index, own] = positions(stage)
        column_unit[index, own] = units.column[index][positions(stage)]

    with jax.enable_x64(True):
        lower_bounds = scaled_lower_bounds(policy.problem, units.cost, len(trained.following))
        cost_to_go = _without_spare_room(to_cost_to_go(policy, trained, trained_units, lower_bounds))
        arrays = tables.initial * units.state, tables, cost_to_go, units.state, units.cost, column, column_unit
        return PolicyFunction(*jax.tree.map(jnp.asarray, arrays), variables, chosen)  # type: ignore[call-arg]


def _without_spare_room(cost_to_go: CostToGo) -> CostToGo:
    blocks, sizes = map(np.asarray, cost_to_go.pools)
    return cost_to_go._replace(pools=CutPools._make((blocks[:, : sizes.max() // BLOCK + 1], sizes)), weights=None)


def _follows(policy: PolicyFunction, parent: Array, node: Array | int = 0) -> Bool[Array, ""]:
    """Whether any stage follows this node of this parent."""
    chances = policy._tables.probabilities.at[parent, node].get(mode="fill", fill_value=0, wrap_negative_indices=False)
    return chances.any()


@jax.jit
def _cost_to_go(policy: PolicyFunction, parent: Array, state: Float[Array, " state"], node: Array) -> Array:
    endogenous = policy._tables.endogenous
    cuts = policy._cost_to_go.pools.all_rows(parent * policy._cost_to_go.nodes + node)
    heights = jnp.where(cuts[:, endogenous] < 0, cuts @ point_of(state, 0.0, endogenous), -jnp.inf)
    return jnp.where(_follows(policy, parent, node), policy._cost_unit * heights.max(), jnp.nan)


@jax.jit
def _decide(policy: PolicyFunction, parent: Array, state: Float[Array, " state"], opening: Array) -> Action:
    tables = policy._tables
    stage = tables.following[parent]
    batch = _subproblems(policy, stage, state[None], opening[None])
    solution = _solve(policy._solver)(*lax.stop_gradient((policy, stage, state[None], opening[None])))
    x = with_derivatives(*_with_nearest_cuts(policy, stage, batch, solution)).x[0]

    exists = _follows(policy, parent) & (opening >= 0) & (opening < tables.openings[stage])
    feasible = exists & (solution.status[0] == Status.OPTIMAL)
    # Rounding must not carry a state outside its bounds, and clipping it must not hide its derivative.
    lp = batch.lp.at(0)
    x = x + lax.stop_gradient(jnp.clip(x, lp.lower, lp.upper) - x)
    outgoing = jnp.append(x[: tables.endogenous], batch.parameters[0, :-1])
    cost = pick(tables.reported_cost, 1, stage, opening[None]).ravel() @ x + tables.reported_constant[stage, opening]
    spoilt = jnp.where(feasible, 0.0, jnp.nan)
    return Action(
        values=x[policy._column[stage]] * policy._column_unit[stage] + spoilt,
        cost=cost * policy._cost_unit + spoilt,
        discount=tables.discount[stage, opening],
        outgoing=outgoing * policy._state_unit + spoilt,
        node=by_opening(tables.node, stage, opening[None])[0],
        feasible=feasible,
        variables=policy._variables,
    )


def _subproblems(policy: PolicyFunction, stage: Array, states: Array, openings: Int[Array, " batch"]) -> Batch:
    """The LPs of a forward pass at these states, so that ties are broken as they were in training."""
    tables = policy._tables
    cost_to_go = policy._cost_to_go
    count = len(openings)
    batch = build_subproblems(
        tables, cost_to_go, stage, states, jnp.zeros((count, 0)), jnp.arange(count), openings, jnp.asarray(count)
    )
    forward = plain_forward(tables, cost_to_go, stage[None], draws=-1 - openings[None])
    return batch._replace(lp=forward.with_one_decision(batch, stage))


def _solve(solver: Solver) -> Any:
    """A function that solves the LPs of one stage at many states.

    Under `vmap` it makes one batch of them all, in which each LP starts from the basis of another. Left to itself,
    `vmap` would start each from nothing, and make all wait for the slowest.
    """

    @jax.custom_batching.custom_vmap
    def solve(policy: PolicyFunction, stage: Array, states: Array, openings: Array) -> Solution:
        batch = _subproblems(policy, stage, states, openings)
        return solver.solve(batch, jax.tree.map(jnp.asarray, solver.cold(batch)))[0]

    @solve.def_vmap
    def solve_many(size: int, is_mapped: list[Any], *arguments: Any) -> tuple[Solution, Any]:
        if any(jax.tree.leaves(is_mapped[:2])):  # one batch is of one stage of one policy
            solution = lax.map(lambda index: solve(*_entry(index, is_mapped, list(arguments))), jnp.arange(size))
        else:
            states, openings = (
                (each if mapped else jnp.broadcast_to(each, (size, *each.shape)))
                for each, mapped in zip(arguments[2:], is_mapped[2:], strict=True)
            )
            together = solve(*arguments[:2], states.reshape(openings.size, states.shape[-1]), openings.ravel())
            solution = jax.tree.map(lambda array: array.reshape(*openings.shape, *array.shape[1:]), together)
        return solution, jax.tree.map(lambda _: True, solution)

    return solve


def _entry(index: Array, is_mapped: Any, tree: Any) -> Any:
    return jax.tree.map(lambda mapped, array: array[index] if mapped else array, is_mapped, tree)


def _with_nearest_cuts(policy: PolicyFunction, stage: Array, batch: Batch, solution: Solution) -> tuple[LP, Solution]:
    """A batch of one LP and its solution, with the cuts that may bind as plain rows. Only a derivative uses these."""
    lp = batch.lp.at(0)
    parameters = batch.parameters[0]
    cost_to_go = policy._cost_to_go
    pool = stage + 1 if cost_to_go.nodes == 1 else batch.pool[0]  # so that `vmap` need not copy it for each LP
    cuts = cost_to_go.pools.all_rows(pool)
    depths = cuts @ jnp.append(solution.x[0, : batch.coupled], lax.stop_gradient(parameters))
    count = min(len(cuts), 4 * batch.coupled)  # as many as are coupled can bind, and some may be stored twice
    _, nearest = lax.top_k(jnp.where(cuts.any(axis=1), depths, -jnp.inf), count)
    cuts = cuts[nearest]

    matrix = lp.matrix.dense() if isinstance(lp.matrix, SparseMatrix) else lp.matrix
    rows = jnp.pad(cuts[:, : batch.coupled], ((0, 0), (0, matrix.shape[1] - batch.coupled)))
    lp = lp._replace(
        matrix=jnp.vstack([matrix, rows]),
        row_lower=jnp.append(lp.row_lower, jnp.full(count, -jnp.inf)),
        row_upper=jnp.append(lp.row_upper, -cuts[:, batch.coupled :] @ parameters),
    )
    return lp, solution._replace(row_dual=jnp.pad(solution.row_dual, ((0, 0), (0, count))))
