"""Methods that are another problem, trained like any other."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Float
from numpy import ndarray

from jaxsddp.errors import InputError
from jaxsddp.evaluation.simulation import Simulation
from jaxsddp.inputs import floats, instance, number
from jaxsddp.model.discounting import links, widest
from jaxsddp.model.distances import measure_over
from jaxsddp.model.editing import also_when_resampled, standing_still, with_column, with_row
from jaxsddp.model.explicit import least
from jaxsddp.model.problem import CHANGE_OF_MEASURE, Cycle, Problem, Stage
from jaxsddp.model.reach import state_boxes
from jaxsddp.model.robust import chosen_levers, lever_names, moved
from jaxsddp.model.saddle import refuse_saddle
from jaxsddp.presolve.lower_bounds import proven_lower_bounds
from jaxsddp.risk import AVaR
from jaxsddp.risk.axioms import as_measure, is_coherent
from jaxsddp.sddp.result import Training, as_problem, as_training


def _plain(problem: Problem, method: str) -> None:
    refuse_saddle(as_problem(problem), f"{method} does not apply")
    if any(stage.surrogate for stage in problem.stages):
        raise InputError(f"{method} needs a problem whose objective is its cost, and this one is already transformed")


def _following(problem: Problem) -> list[int]:
    """The stage after each source."""
    return [*range(len(problem.stages)), *([problem.cycle.stage] if problem.cycle else [])]


def _unit(size: int, index: int) -> ndarray:
    return (np.arange(size) == index % size).astype(float)


def cost_thresholds(simulation: Simulation, quantile: float = 0.95) -> Float[ndarray, " stage"]:
    """The cost that each stage stays within in a share of the scenarios.

    Args:
        simulation: A simulation of every stage, with no infeasible scenario.
        quantile: That share.

    Returns:
        A threshold for each stage, as `threshold_penalty` takes them.
    """
    instance(simulation, Simulation, "the simulation", "what `simulate` returns")
    if not 0 <= number(quantile, "the quantile") <= 1 or not simulation.feasible.all():
        raise InputError("thresholds need a quantile in [0, 1], and a simulation with no infeasible scenario")
    sign = simulation.problem.sign
    stages = range(len(simulation.problem.stages))
    if not np.isin(stages, simulation.stages).all():
        raise InputError("thresholds need a simulation of every stage")
    return sign * np.array(
        [np.quantile(sign * simulation.costs[:, simulation.stages == stage], quantile) for stage in stages]
    )


def threshold_penalty(
    problem: Problem, thresholds: float | Sequence[float] | ndarray, penalty: float | Sequence[float]
) -> Problem:
    """Penalise each stage's cost where it passes a threshold (ONS report, §3).

    Args:
        problem: The problem, which must not be transformed already.
        thresholds: One cost, or a list by stage whose last entry repeats.
        penalty: The charge for each unit of cost over the threshold. It too may be a list by stage.

    Returns:
        The problem to train. Its simulated costs leave the penalty out.
    """
    _plain(problem, "the threshold penalty")
    limits, factors = np.atleast_1d(floats(thresholds, "the thresholds"), floats(penalty, "the penalty"))
    sign = problem.sign
    by_stage = limits.ndim == factors.ndim == 1 and limits.size and factors.size
    if not by_stage or np.isnan(limits).any() or not (np.isfinite(factors) & (factors >= 0)).all():
        raise InputError("the thresholds must be numbers, and the penalty zero or more")

    def penalised(index: int, stage: Stage) -> Stage:
        limit, factor = limits[min(index, len(limits) - 1)], factors[min(index, len(factors) - 1)]
        stage = with_column(stage, "cost_over_threshold", 0.0, np.inf)
        over = _unit(len(stage.columns), -1)
        stage = with_row(stage, "cost_threshold", sign * stage.cost - over, -np.inf, sign * (limit - stage.constant))
        return replace(stage, surrogate=replace(stage.objective, cost=stage.cost + sign * factor * over))

    return also_when_resampled(
        problem,
        lambda each: replace(each, stages=tuple(map(penalised, range(len(each.stages)), each.stages))),
        "a threshold penalty",
    )


def quantile_state(problem: Problem, risk: AVaR) -> Problem:
    """Nested AV@R as a risk-neutral problem in which each stage also decides the next one's quantile u.

    A stage of value Q is then worth (1 - weight)·Q + weight·(u + (Q - u)₊ / tail) (ONS report, §7.2). A random first
    stage gets a stage before it, to decide its quantile.

    Args:
        problem: The problem, which must not be transformed already.
        risk: The measure to build into it.

    Returns:
        The problem to train under expectation. Its simulated costs are those of the original problem.
    """
    _plain(problem, "the quantile state")
    if not isinstance(risk := as_measure(risk), AVaR):  # type: ignore[assignment]
        raise InputError(f"only AV@R has a form with the quantile as a state, not {type(risk).__name__}")
    floors = _floors_of_openings(problem)
    sign = problem.sign
    by_stage = risk.over(np.arange(len(problem.stages)))
    following = _following(problem)
    lead_in = problem.stages[0].openings > 1 or (problem.cycle is not None and problem.cycle.stage == 0)

    def deciding(stage: Stage, source: int) -> tuple[Stage, ndarray]:
        """The stage with the quantile of what follows `source`, and the cost in its value Q."""
        ends = source == len(following)
        stage = with_column(
            stage, "quantile", *((0.0, 0.0) if ends else sorted([sign * floors[source], sign * np.inf])), state=True
        )
        weight = 0.0 if ends else by_stage.weight[following[source]]
        return stage, stage.cost + weight * stage.discount[..., None] * _unit(len(stage.columns), -1)

    def adjusted(index: int, stage: Stage) -> Stage:
        weight = by_stage.weight[index] if index or lead_in else 0.0
        stage, cost = deciding(with_column(stage, "cost_over_quantile", 0.0, np.inf), index + 1)
        over, quantile = _unit(len(stage.columns), -2), _unit(len(stage.outgoing), -1)
        stage = with_row(stage, "cost_quantile", sign * cost - over, -np.inf, -sign * stage.constant, -sign * quantile)
        surrogate = replace(
            stage.objective,
            cost=(1 - weight) * cost + sign * weight / by_stage.tail[index] * over,
            constant=(1 - weight) * stage.constant,
            discount=(1 - weight) * stage.discount,
            future=sign * stage.discount[..., None] * _unit(len(stage.rows), -1),
        )
        return replace(stage, surrogate=surrogate)

    def transform(problem: Problem) -> Problem:
        stages = [adjusted(index, stage) for index, stage in enumerate(problem.stages)]
        cycle = problem.cycle
        if lead_in:
            first, cost = deciding(standing_still(problem), 0)
            stages.insert(0, replace(first, surrogate=replace(first.objective, cost=cost)))
            cycle = cycle and Cycle(cycle.stage + 1, cycle.probabilities)
        states = (*problem.states, "quantile")
        initial = np.append(problem.initial, 0.0)
        return replace(problem, stages=tuple(stages), states=states, initial=initial, cycle=cycle)

    return also_when_resampled(problem, transform, "AV@R with the quantile as a state")


def _floors_of_openings(problem: Problem) -> Float[ndarray, " source"]:
    """What no opening after each source costs less than. In a cycle a quantile needs such a floor."""
    floors = proven_lower_bounds(problem)
    if problem.cycle is None or np.isfinite(floors[-1]):
        return floors
    from jaxsddp.training.first_cuts import first_planes, lap_sources  # SciPy's solvers are slow to import

    boxes = state_boxes(problem)
    for source, planes in zip(lap_sources(problem), first_planes(problem), strict=True):
        floors[source] = (planes.intercept + least(planes.slope, *boxes[source]).sum(axis=1)).min()
        if np.isinf(floors[source]):
            raise InputError(
                "this cycle gains from a state that has no bound, so its quantile has no floor: "
                "bound that state, or train with risk=AVaR(...)"
            )
    return floors


def change_of_measure(training: Training) -> Problem:
    """The risk-neutral problem whose probabilities are the risk weights of a run's bad-outcome counts.

    This is Remark 4.5 of Liu and Shapiro.

    Args:
        training: A run under a coherent risk measure.

    Returns:
        The problem to train under expectation. Its optimum is at most the risk-averse one, but an upper bound found
        for it is no upper bound on that.
    """
    training = as_training(training)
    problem, risk = training.policy.problem, training.policy.risk
    if not is_coherent(risk, *widest(problem)):
        raise InputError(
            "this measure, like the entropic one, is no worst case over probabilities, so it has no change of measure"
        )
    following = _following(problem)
    by_stage = measure_over(problem, risk, np.arange(len(problem.stages)))
    with jax.enable_x64(True):
        weigh = jax.jit(jax.vmap(lambda measure, counts, chances: measure.weigh(counts, chances).weights, (None, 0, 0)))
        changed = [
            np.asarray(weigh(by_stage.at(stage), counts, chances))
            for stage, (_, chances), counts in zip(following, links(problem), training.bad_counts, strict=True)
        ]
    stages = tuple(
        replace(stage, probabilities=chances) for stage, chances in zip(problem.stages, changed, strict=False)
    )
    return replace(
        problem,
        stages=stages,
        cycle=problem.cycle and Cycle(problem.cycle.stage, changed[-1]),
        resample=None,
        variant=CHANGE_OF_MEASURE,
    )


def stressed(problem: Problem, factor: float, levers: str | Sequence[str] = "demand") -> Problem:
    """The problem with some right-hand sides multiplied by a factor.

    Args:
        problem: The problem.
        factor: Such as 1.1 for a tenth more.
        levers: The names of the levers, or of the rows, to multiply.

    Returns:
        A problem to simulate a policy on, or to train.
    """
    names, factor = lever_names(as_problem(problem), levers), number(factor, "the factor")

    def raised(stage: Stage) -> Stage:
        own = stage.levers
        own = own and replace(own, nominal=own.nominal * np.where(np.isin(own.names, names), factor, 1.0))
        return replace(moved(stage, names, (factor - 1) * chosen_levers(stage, names).nominal), levers=own)

    return also_when_resampled(problem, lambda each: replace(each, stages=tuple(map(raised, each.stages))))
