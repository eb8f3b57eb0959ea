"""Whether a run that was given no limit reached its goal, and what to run next."""

from __future__ import annotations

import shlex
from pathlib import Path
from typing import Any

from jaxsddp.cli.summary import SIGNAL_EXITS
from jaxsddp.runs.run import Settings
from jaxsddp.training.goal import GAP, SECONDS, SETTLED


def outlook(figures: dict[str, Any], settings: Settings, folder: Path | None) -> dict[str, Any]:
    """The keys `goal`, `goal_reached` and `next`, to go with the figures of `evaluate`."""
    if settings.has_limit or figures["stop_reason"] in SIGNAL_EXITS:
        return {"goal": None, "goal_reached": None, "next": None}
    if (other := figures["upper_bound"]) and other["is_bound"]:
        goal, reached = f"a gap of {GAP:.0%}", other["gap"] <= GAP
    elif figures["stop_reason"] == "gap":
        goal, reached = f"a gap of {GAP:.0%}", True
    else:
        goal, reached = f"a bound that has settled to {SETTLED:.0%}", figures["stop_reason"] == "stalled"
    return {
        "goal": f"{goal} within {SECONDS:.0f} s: {'reached' if reached else 'not reached'}",
        "goal_reached": reached,
        "next": _next(figures, reached, shlex.quote(str(folder)) if folder else ""),
    }


def _next(figures: dict[str, Any], reached: bool, run: str) -> str:
    if reached:
        return f"jaxsddp report {run}" if run else "add --out DIR to keep the policy for `simulate` and `report`"
    more = f"--time-limit {4 * SECONDS:.0f}"
    if figures["stop_reason"] != "time":
        more = f"--scenarios {10 * figures['scenarios'] or 1000}"
    return f"jaxsddp resume {run} {more}" if run else f"train again with {more}"
