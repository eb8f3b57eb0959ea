"""Exogenous states in which the cost-to-go is concave: prices, and beliefs about hidden nodes.

Where a state y multiplies a decision in the objective, or weighs the openings, the cost-to-go V(x, y) is convex in the
other states x and concave in y. So it is the least of its tangents in y,

    V(x, y) = min over μ of  y·μ + W(x, μ),     where W(x, μ) = max over y of  V(x, y) - y·μ,

and W is convex in x and μ together. Each stage therefore decides the slope μ as one more state, at a cost of y·μ, and
θ stands for W. A cut on V made at (x̄, ȳ) is the ordinary cut θ ≥ V(x̄, ȳ) + π·(x - x̄) - ȳ·μ. These are the saddle cuts
of Downward, Dowson and Baucke (2020), and of Dowson, Morton and Pagnoncelli (2020).

This module adds the states. `presolve.slope_bounds` bounds μ, and `presolve.lookup` gives the costs and the weights.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy import ndarray

from jaxsddp.errors import InputError
from jaxsddp.model.editing import with_column
from jaxsddp.model.problem import Cycle, Exogenous, Problem, Stage
from jaxsddp.model.sparse import Sparse, joined


def with_slopes(problem: Problem) -> Problem:
    """The problem with a state for the slope in each of its prices or beliefs, if it has any."""
    is_price = _with_their_lags(problem, [stage.price_cost.column for stage in problem.stages if stage.price_cost])
    if is_price.any() and problem.hidden:
        raise InputError(
            f"the model has hidden nodes and the price {problem.exogenous_states[is_price.argmax()]}, and its "
            "cost-to-go is not concave in a belief and a price together"
        )
    concave = problem.concave_states or tuple(np.compress(is_price, problem.exogenous_states).tolist())
    if not concave:
        return problem
    _check_rows(problem, is_price)
    names = tuple(f"slope({name})" for name in concave)

    def with_columns(stage: Stage) -> Stage:
        for name in names:
            stage = with_column(stage, name, -np.inf, np.inf, state=True)
        cost = stage.price_cost
        return replace(stage, price_cost=cost and cost.padded(rows=len(stage.columns) - cost.shape[0]))

    stages, initial = tuple(map(with_columns, problem.stages)), np.append(problem.initial, np.zeros(len(names)))
    return replace(problem, stages=stages, states=problem.states + names, initial=initial, concave_states=concave)


def _with_their_lags(problem: Problem, used: list[Int[ndarray, " entry"]]) -> Bool[ndarray, " exogenous"]:
    """These exogenous states, and all those on whose earlier values they depend."""
    found = np.zeros(len(problem.exogenous_states), bool)
    for states in used:
        found[states] = True
    lags = {stage.exogenous.sparse_matrix for stage in problem.stages if stage.exogenous} if found.any() else ()
    count = 0
    while count < (count := int(found.sum())):
        for lag in lags:
            found[lag.column[found[lag.row]]] = True
    return found


def _check_rows(problem: Problem, is_price: Bool[ndarray, " exogenous"]) -> None:
    for number, stage in enumerate(problem.stages if is_price.any() else ()):
        effect = stage.exogenous.sparse_effect if stage.exogenous else Sparse.zeros(0, 0)
        for state in np.unique(effect.column):
            if (both := is_price & _with_their_lags(problem, [state])).any():
                row = stage.rows[effect.row[effect.column == state][0]]
                raise InputError(
                    f"the state {problem.exogenous_states[both.argmax()]} moves both a product in the objective and "
                    f"row `{row}` of stage {number + 1}. The cost-to-go is concave in a price and convex in a "
                    "right-hand side, so no cut bounds it in a state that is both: use a Markov lattice for it"
                )


def with_beliefs(problem: Problem) -> Problem:
    """The problem with its nodes hidden. Each stage is left with one node, and a belief in each of those it had.

    The beliefs are exogenous states. Their lag matrix is the transition, and their scale in an opening is its
    likelihood over its probability in the new stage. They are then divided by their sum, which is Bayes' rule. That
    sum is also the factor by which the opening is more likely than that probability says.
    """
    stages, cycle, before = problem.stages, problem.cycle, len(problem.exogenous_states)
    names = list(dict.fromkeys(f"belief[{node}]" for stage in stages if len(stage.nodes) > 1 for node in stage.nodes))
    if not names:
        raise InputError("the model's nodes are hidden, but no stage has more than one")
    names.append("belief[known]")  # this one is certain at the start, and after a stage that has one node

    def places(stage: Stage | None) -> list[int]:
        has_nodes = stage is not None and len(stage.nodes) > 1
        return [names.index(f"belief[{node}]") for node in stage.nodes] if stage and has_nodes else [len(names) - 1]

    hidden = []
    for number, stage in enumerate(stages):
        ways = [(places(stages[number - 1] if number else None), stage.probabilities)]
        ways += [(places(stages[-1]), cycle.probabilities)] if cycle and cycle.stage == number else []
        hidden.append(_hidden_stage(number, stage, places(stage), ways, before, len(names)))
    return replace(
        problem,
        stages=tuple(hidden),
        exogenous_states=(*problem.exogenous_states, *names),
        exogenous_initial=np.append(problem.exogenous_initial, np.arange(len(names)) == len(names) - 1),
        concave_states=tuple(names),
        hidden=True,
        cycle=cycle and Cycle(cycle.stage, hidden[cycle.stage].probabilities),
        resample=None,
    )


def _hidden_stage(
    number: int, stage: Stage, places: list[int], ways: list[tuple[list[int], ndarray]], before: int, beliefs: int
) -> Stage:
    """Each of the `ways` into the stage has the beliefs that it starts from, and the openings' chances after them."""
    nodes, draws = len(stage.nodes), stage.openings // len(stage.nodes)
    place = f"stage {number + 1}"
    lag, joint = np.zeros((beliefs, beliefs)), np.zeros((nodes, draws))
    for sources, chances in ways:
        by_node = chances.reshape(len(sources), nodes, draws)
        transition = np.zeros((beliefs, len(sources)))
        transition[places] = by_node.sum(axis=2).T
        if (lag[:, sources].any(axis=0) & ~np.isclose(lag[:, sources], transition).all(axis=0)).any():
            raise InputError(
                f"the cycle enters {place} by another transition than stage {number} does, from hidden nodes of the "
                "same names: give the last stage's nodes other names"
            )
        lag[:, sources] = transition
        joint += by_node.sum(axis=0)
    chances = joint.sum(axis=0) / joint.sum()
    for sources, each in ways:
        if (ruled_out := (each.reshape(len(sources), nodes, draws).sum(axis=1) == 0) & (chances > 0)).any():
            raise InputError(
                f"opening {np.argwhere(ruled_out)[0, 1] + 1} of {place} can follow some hidden nodes and not others, "
                "so what is feasible would depend on the belief: give it a small probability after every node"
            )
    likelihood = joint / np.maximum(joint.sum(axis=1, keepdims=True), np.finfo(float).tiny)
    scale = np.ones((draws, beliefs))  # an opening that cannot occur still needs a belief
    scale[np.ix_(chances > 0, places)] = (likelihood[:, chances > 0] / chances[chances > 0]).T

    stage = _one_node(place, stage, draws)
    old = stage.exogenous or Exogenous(Sparse.zeros(0, 0), np.zeros(0), np.zeros(0), Sparse.zeros(len(stage.rows), 0))
    exogenous = Exogenous(
        Sparse.blocks([[old.sparse_matrix.padded(columns=beliefs)], [Sparse.zeros(beliefs, before), lag]]),
        joined([old.scale, scale]),
        joined([old.shift, np.zeros(beliefs)]),
        old.sparse_effect.padded(columns=beliefs),
    )
    return replace(stage, probabilities=chances[None], exogenous=exogenous)


def _one_node(place: str, stage: Stage, draws: int) -> Stage:
    """The stage with the openings of its first node, which must be those of every node."""

    def first(data: ndarray, rank: int = 1) -> ndarray:
        if data.ndim == rank:
            return data
        by_node = data.reshape(len(stage.nodes), draws, *data.shape[1:])
        if (by_node != by_node[:1]).any():
            raise InputError(
                f"{place} has data that differ by node, and would show which it is. Hidden nodes may differ only in "
                "the probabilities of the openings"
            )
        return by_node[0]

    move, levers = stage.exogenous, stage.levers
    changes = {name: first(getattr(stage, name)) for name in ("cost", "row_lower", "row_upper", "lower", "upper")}
    changes |= {name: first(getattr(stage, name), 0) for name in ("constant", "discount")}
    return replace(
        stage,
        sparse_matrix=stage.sparse_matrix.with_values(first(stage.sparse_matrix.values)),
        sparse_incoming=stage.sparse_incoming.with_values(first(stage.sparse_incoming.values)),
        exogenous=move and replace(move, scale=first(move.scale), shift=first(move.shift)),
        levers=levers and replace(levers, nominal=first(levers.nominal)),
        node=np.zeros(draws, int),
        nodes=("hidden",),
        **changes,  # type: ignore[arg-type]
    )


def check_beliefs(problem: Problem, stage: Stage, exogenous: Float[ndarray, " exogenous"]) -> None:
    """Refuse a state that holds no belief in the nodes from which a stage is entered."""
    assert stage.exogenous
    read = np.intersect1d(concave_places(problem)[0], stage.exogenous.sparse_matrix.column)
    if (exogenous[read] < 0).any() or not exogenous[read].any():
        names = ", ".join(problem.exogenous_states[place] for place in read)
        raise InputError(f"the state must give {names}: none may be negative, and some must be positive")


def concave_places(problem: Problem) -> tuple[Int[ndarray, " concave"], Int[ndarray, " concave"]]:
    """Where each price or belief is among the exogenous states, and where its slope is among the endogenous ones."""
    exogenous = [problem.exogenous_states.index(name) for name in problem.concave_states]
    slopes = [problem.states.index(f"slope({name})") for name in problem.concave_states]
    return np.array(exogenous, int), np.array(slopes, int)


def refuse_saddle(problem: Problem, what: str) -> None:
    """Raise an error that says `what` cannot be done, if the problem has prices or beliefs."""
    if problem.concave_states:
        cause = "hidden nodes" if problem.hidden else f"the price state {problem.concave_states[0]}"
        raise InputError(f"{what}: the problem has {cause}, and so saddle cuts")
