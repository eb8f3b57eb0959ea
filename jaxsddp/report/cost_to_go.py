"""The cost-to-go of any problem along one of its states, and its slope, which is what that state is worth."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy import ndarray

from jaxsddp.errors import InputError
from jaxsddp.inputs import several, text, whole
from jaxsddp.model.discounting import links
from jaxsddp.model.policy import Policy
from jaxsddp.model.reach import outgoing_box
from jaxsddp.model.states import as_states, state_names
from jaxsddp.names import hint
from jaxsddp.report.costs import noun
from jaxsddp.report.figures import label, legend, literal, panels
from jaxsddp.sddp.result import Training, as_training

CURVES = 5
POINTS = 201


def plot_cost_to_go(
    training: Training, state: str, stages: Sequence[int] | None = None, *, others: Any = None
) -> Figure:
    """Plot the cuts' bound on the cost-to-go along one state, and what one more unit of that state is worth.

    A curve is solid over the states that the later half of training tried, and dotted beyond them, where the bound may
    be loose. In a stage with several nodes, it is that of the likeliest.

    Args:
        training: What `train` returned.
        state: The name of the state.
        stages: The stages that the state enters, counted from zero, as for `Policy.cost_to_go`. By default up to five,
            evenly spread.
        others: Values of other states, by name. By default each has its mean over the stage's later trial states.

    Returns:
        A figure with the cost-to-go on the left, and its slope on the right.
    """
    training = as_training(training)
    policy, names = training.policy, state_names(training.policy.problem)
    if text(state, "the name of a state") not in names:
        raise InputError(f"there is no state named {state!r}; {hint(state, names)}")
    place, word = names.index(state), noun(policy.problem.maximise)
    shown = _stages(training, place, stages)
    is_given = np.isnan(as_states(policy.problem, dict.fromkeys(others or {}, np.nan)))

    figure, (left, right) = panels([f"{word.capitalize()}-to-go", "Worth of one more unit"])
    for stage, colour in zip(shown, colormaps["viridis"](np.linspace(0, 0.8, len(shown))), strict=True):
        tried, (node, node_name) = _tried(training, stage), _likeliest(policy, stage)
        low, high = _range(policy, stage, place, tried[:, place])
        points = np.tile(np.where(is_given, as_states(policy.problem, others), tried.mean(axis=0)), (POINTS, 1))
        points[:, place] = along = np.linspace(low, high, POINTS)
        margin = (high - low) / POINTS
        was_tried = (along >= tried[:, place].min() - margin) & (along <= tried[:, place].max() + margin)
        curves = policy.cost_to_go(stage, points, node), policy.water_values(stage, points, node)[:, place]
        name = literal(f"After stage {stage}{node_name}")
        dot = "o" if was_tried.sum() <= 3 else ""
        for panel, curve in zip((left, right), curves, strict=True):
            curve = np.where(_is_feasible(policy, stage, node, points), curve.round(9), np.nan)
            panel.plot(along, curve, ":", color=colour, lw=1)
            panel.plot(along, np.where(was_tried, curve, np.nan), color=colour, lw=1.6, marker=dot, ms=4, label=name)
    for panel in (left, right):
        _fit_to_solid_lines(panel)
        label(panel, (state, ""), ("", ""))
    legend(figure)
    return figure


def _fit_to_solid_lines(panel: Axes) -> None:
    """Far from the trial states a cost can be so large that it would flatten the rest."""
    solid = np.concatenate([np.asarray(line.get_ydata()) for line in panel.lines[1::2]])
    solid = solid[np.isfinite(solid)]
    if len(solid) and (span := np.ptp(solid)) > 0:
        bottom, top = panel.get_ylim()
        panel.set_ylim(max(bottom, solid.min() - span), min(top, solid.max() + span))


def telling_states(training: Training, simulated: Float[ndarray, "scenario stage state"], most: int) -> list[str]:
    """The states that move the cost-to-go most from one scenario to another. Then come those that are decided once."""
    policy, names = training.policy, state_names(training.policy.problem)
    change = np.zeros((2, len(names)))
    for stage in _with_cuts(training):
        tried = _tried(training, stage)
        slopes = policy.water_values(stage, tried.mean(axis=0), _likeliest(policy, stage)[0])
        reached = simulated[:, min(stage, simulated.shape[1]) - 1]
        spread = np.nan_to_num(np.fmax.reduce(reached) - np.fmin.reduce(reached)).round(6)
        change += np.abs(slopes) * [np.abs(tried).max(axis=0), spread]
    return [names[place] for place in np.lexsort(-change)[:most] if change[0, place] > 0]


def _with_cuts(training: Training) -> list[int]:
    """The later stages, whose incoming state is decided, that have both cuts and trial states."""
    policy = training.policy
    return [
        stage
        for stage in range(1, len(policy.cuts))
        if len(_tried(training, stage)) and not policy.cuts[stage][_likeliest(policy, stage)[0]].feasibility.all()
    ]


def _stages(training: Training, place: int, wanted: Sequence[int] | None) -> list[int]:
    known = _with_cuts(training)
    if not known:
        raise InputError("no stage after the first has cuts, so there is no cost-to-go to show")
    if wanted is None:
        known = [stage for stage in known if np.ptp(_tried(training, stage)[:, place]) > 0] or known
        return [known[each] for each in np.unique(np.linspace(0, len(known) - 1, CURVES).round().astype(int))]
    stages = [
        whole(stage, "a stage, counted from zero,", 1, len(training.policy.cuts) - 1) for stage in several(wanted)
    ]
    if not stages or not set(stages) <= set(known):
        raise InputError(f"choose among the stages that have cuts, counted from zero: {', '.join(map(str, known))}")
    return stages


def _tried(training: Training, stage: int) -> Float[ndarray, "trial state"]:
    """The later half of the trial states, since the first ones come from a policy that knows nothing yet."""
    states = training.trial_states[stage]
    states = states[np.isfinite(states).all(axis=1)]
    return states[len(states) // 2 :]


def _likeliest(policy: Policy, stage: int) -> tuple[int, str]:
    """The likeliest node of the stage before, and the words that name it if there are others."""
    chances = np.ones(1)
    for before, transition in links(policy.problem)[:stage]:
        chances = np.bincount(before.node, chances @ transition, len(before.nodes))
    return int(chances.argmax()), f", in {before.nodes[chances.argmax()]}" if len(chances) > 1 else ""


def _range(policy: Policy, stage: int, place: int, tried: ndarray) -> tuple[float, float]:
    """The state's bounds, or a stretch around the trial states if that is shorter."""
    lower, upper = outgoing_box(policy.problem.stages[stage - 1])
    reach = max(np.ptp(tried), 0.25 * abs(tried.mean())) or 1.0
    if place >= len(lower):
        return tried.min() - 0.1 * reach, tried.max() + 0.1 * reach
    return max(lower[place], tried.min() - reach), min(upper[place], tried.max() + reach)


def _is_feasible(policy: Policy, stage: int, node: int, points: Float[ndarray, "point state"]) -> ndarray:
    cuts = policy.cuts[stage][node]
    cuts = cuts.take(cuts.feasibility)
    return (cuts.intercept + points @ cuts.slope.T <= 1e-7 * (1 + np.abs(cuts.intercept))).all(axis=1)
