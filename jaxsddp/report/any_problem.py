"""The sections of the report for a problem that is not a hydrothermal case."""

from __future__ import annotations

from collections.abc import Sequence

from jaxsddp.report.cost_to_go import plot_cost_to_go, telling_states
from jaxsddp.report.costs import noun
from jaxsddp.report.html import Html, picture, tag
from jaxsddp.report.study import Study
from jaxsddp.report.variables import plot_paths, plot_variables

STATES_SHOWN = 3


def variables(study: Study, names: Sequence[str]) -> list[Html]:
    if study.results.case is not None and not names:
        return []
    choice = "" if names else " These are the states and variables that move most. Choose others with --show."
    return [
        tag("p", f"Each band holds a share of the scenarios. A state is shown as it leaves the stage.{choice}"),
        picture(plot_variables(study.results, names), "Fan charts: variables"),
        tag("h3", "Single scenarios"),
        tag("p", f"From the lowest total {noun(study.maximise)} to the highest."),
        picture(plot_paths(study.results, names), "Variables along single scenarios"),
    ]


def cost_to_go(study: Study, states: Sequence[str]) -> list[Html]:
    """A hydrothermal case has its water values instead, unless states are asked for."""
    shown = states
    if not shown and study.results.case is None and not study.training.policy.problem.concave_states:
        shown = telling_states(study.training, study.results["states"].values, STATES_SHOWN)
    if not shown:
        return []
    word = noun(study.maximise)
    reading = (
        f"The cuts' bound on the {word} of all later stages, along one state, with the others at their usual values. "
        "A curve is solid where the policy goes, and dotted where the bound may be loose."
    )
    if not study.neutral:
        reading += f" It is the risk-adjusted {word}."
    if not states:
        reading += " These are the states that matter most. Choose others with --along."
    content = [tag("p", reading)]
    for state in shown:
        content += [
            tag("h3", state),
            picture(plot_cost_to_go(study.training, state), f"The {word}-to-go along {state}"),
        ]
    return content
