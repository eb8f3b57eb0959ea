"""The plot of the bound by trial paths, which measure the work however they are spread over iterations."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxsddp.errors import InputError
from jaxsddp.evaluation.bounds import is_risk_neutral
from jaxsddp.inputs import several
from jaxsddp.report.costs import noun
from jaxsddp.report.figures import COLOURS, MUTED, label, legend, panels
from jaxsddp.report.study import Study
from jaxsddp.sddp.result import Training, as_training
from jaxsddp.sddp.sampling import Uniform

MOST_POINTS = 1000


def plot_convergence(*runs: Training | Study) -> Figure:
    """Plot the bound against the number of trial paths. A risk-neutral run also shows the mean cost that it bounds.

    Args:
        *runs: One or more trainings or studies.

    Returns:
        A figure with a panel for each run.
    """
    runs = tuple(run if isinstance(run, Study) else as_training(run) for each in runs for run in several(each))
    if not runs:
        raise InputError("there is no run to plot")
    named = len(runs) > 1
    figure, axes = panels([run.name if named and isinstance(run, Study) else "" for run in runs], height=2.9)
    for panel, run in zip(axes, runs, strict=True):
        training = _training(run)
        word = noun(training.policy.problem.maximise)
        _line(panel, training.paths, training.bounds, color=COLOURS[0], lw=2, label=bound_name(training))
        even = len(set(np.diff(training.paths, prepend=0))) == 1 and isinstance(training.method.sampling, Uniform)
        if _neutral(run) and even and not training.policy.problem.cycle:
            recent = _recent_mean(training.forward_costs)
            _line(panel, training.paths, recent, color=MUTED, lw=1, label=f"Recent forward passes' {word}")
        if isinstance(run, Study) and (estimate := run.estimate):
            panel.axhline(estimate.mean, color=COLOURS[1], lw=1.2, label=f"Policy's mean {word}, 95% interval")
            panel.axhspan(estimate.low, estimate.high, color=COLOURS[1], alpha=0.15, lw=0)
        _look_past_the_start(panel)
        panel.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
        unit = run.results["cost"].unit if isinstance(run, Study) else ""
        label(panel, "Trial paths", (objective_name(run).capitalize(), unit))
    legend(figure)
    return figure


def bound_name(training: Training) -> str:
    return "Upper bound" if training.policy.problem.maximise else "Lower bound"


def objective_name(run: Training | Study) -> str:
    return f"{'expected' if _neutral(run) else 'risk-adjusted'} {noun(_training(run).policy.problem.maximise)}"


def _training(run: Training | Study) -> Training:
    return run.training if isinstance(run, Study) else run


def _neutral(run: Training | Study) -> bool:
    return run.neutral if isinstance(run, Study) else is_risk_neutral(run)


def _line(panel: Axes, paths: np.ndarray, values: np.ndarray, **style: object) -> None:
    known = np.flatnonzero(np.isfinite(values))
    if len(known):
        shown = known[np.unique(np.linspace(0, len(known) - 1, MOST_POINTS).round().astype(int))]
        panel.plot(paths[shown], values[shown], marker="o" if len(shown) == 1 else "", **style)  # type: ignore[arg-type]


def _recent_mean(costs: np.ndarray) -> np.ndarray:
    """A moving average over a fifth of the run, and nothing for a run too short to average."""
    window = len(costs) // 5
    if window < 5:
        return np.zeros(0)
    return np.r_[np.full(window - 1, np.nan), np.convolve(costs, np.full(window, 1 / window), "valid")]


def _look_past_the_start(panel: Axes) -> None:
    """The first iterations can be off by orders of magnitude. They may leave the panel rather than flatten the rest."""
    settled = [y[len(y) // 10 :] for y in (np.asarray(line.get_ydata(), float) for line in panel.lines)]
    if settled:
        low, high = min(y.min() for y in settled), max(y.max() for y in settled)
        room = max(high - low, 0.1 * abs(high)) or 1.0
        bottom, top = panel.get_ylim()
        middle = (low + high) / 2
        panel.set_ylim(min(max(bottom, low - room), middle - room / 2), max(min(top, high + room), middle + room / 2))
