"""What a program did in a benchmark: kept in a file, and set beside the other's."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from jaxsddp import InputError
from jaxsddp.cli.terminal import print_table
from jaxsddp.numerals import number

VERSION = 1
SAME_BOUND = 1e-7


@dataclass(frozen=True)
class Record:
    program: str
    seconds: list[float]  # at the end of each iteration
    bounds: list[float]
    paths: int
    lps: int
    pivots: int
    fallbacks: int  # the peer's are the LPs that it tried again with other settings
    compile_seconds: float = 0.0

    def save(self, path: Path, settings: dict[str, Any]) -> None:
        path.write_text(json.dumps({"version": VERSION, "settings": settings, "run": asdict(self)}), encoding="utf-8")

    @classmethod
    def load(cls, path: Path, settings: dict[str, Any]) -> Record:
        try:
            saved = json.loads(path.read_bytes())
            version, used, record = saved["version"], saved["settings"], cls(**saved["run"])
        except (ValueError, KeyError, TypeError):
            version = None
        if version != VERSION:
            raise InputError(f"{path}: is not a peer's result of version {VERSION}; name another file")
        if others := [f"{name} {used.get(name)}" for name in used | settings if used.get(name) != settings.get(name)]:
            raise InputError(f"{path}: is from a run with {', '.join(others)}; name another file")
        return record

    def seconds_to(self, goal: float) -> float | None:
        reached = (bound >= goal - SAME_BOUND * abs(goal) for bound in self.bounds)
        return next((seconds for seconds, there in zip(self.seconds, reached, strict=True) if there), None)


def print_comparison(ours: Record | None, peer: Record | None, unit: float, same_work: bool) -> None:
    """Bounds are shown in multiples of `unit`."""

    def row(run: Record) -> list[str]:
        counts = (f"{count:,}" for count in (run.paths, run.lps, run.pivots, run.fallbacks))
        bound = number(run.bounds[-1] / unit, digits=8)
        return [run.program, f"{run.seconds[-1]:.1f}", f"{run.compile_seconds:.1f}", bound, *counts]

    header = ["", "Seconds", "Compiling", "Bound", "Trial paths", "LPs", "Pivots", "Fallbacks"]
    print_table(header, [row(run) for run in (ours, peer) if run])
    if ours and peer:
        if same_work:
            print(_same_work(ours, peer))
        print(_same_bound(ours, peer, unit))


def _same_work(ours: Record, peer: Record) -> str:
    return f"For the same iterations, jaxsddp is {number(peer.seconds[-1] / ours.seconds[-1], digits=3)} times as fast."


def _same_bound(ours: Record, peer: Record, unit: float) -> str:
    """At the highest bound that both reach."""
    goal = min(ours.bounds[-1], peer.bounds[-1])
    mine, theirs = ours.seconds_to(goal), peer.seconds_to(goal)
    outcome = "reaches" if ours.seconds_to(peer.bounds[-1]) else "does not reach"
    return (
        f"jaxsddp {outcome} the peer's last bound. To a bound of {number(goal / unit, digits=8)} it takes {mine:.1f} s "
        f"and the peer {theirs:.1f} s: {number(theirs / mine, digits=3)} times as fast."
    )
