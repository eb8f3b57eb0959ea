"""Where a run that was given no limit is going: a gap of 5%, within two minutes."""

from __future__ import annotations

from dataclasses import dataclass

from jaxsddp.backend.processes import agreed
from jaxsddp.evaluation.bounds import has_sampled_bound, scenarios_to_afford
from jaxsddp.sddp.plan import has_poor_policy
from jaxsddp.sddp.result import Training
from jaxsddp.sddp.schedule import milestones_passed
from jaxsddp.training.progress import Progress
from jaxsddp.training.stopping import Gap, Stall, StoppingRule, TimeLimit

GAP, SECONDS = 0.05, 120.0
LAST_CHECK = 100.0  # seconds. A later check of the gap could save little, and might overrun the limit
FEWEST_PATHS = 500
SETTLED = 0.01  # with no gap to go by, the bound may rise this much over the last three quarters of the paths


def default_rules(start: Training) -> list[StoppingRule]:
    if has_sampled_bound(start) and start.policy.problem.is_linear:
        gap = Gap(GAP, "controlled", every=1, scenarios=scenarios_to_afford(start.policy.problem))
        return [TimeLimit(SECONDS), _Settled(Stall.tolerance), _AtMilestones(gap)]
    return [TimeLimit(SECONDS), _Settled(SETTLED)]


@dataclass(frozen=True)
class _Settled:
    """A stall whose window grows with the run, so that it always holds a wide pass."""

    tolerance: float
    name = Stall.name

    def fires(self, run: Progress) -> bool:
        paths = run.paths[-1]
        return paths >= FEWEST_PATHS and Stall(self.tolerance, 3 * paths // 4).fires(run)


@dataclass(frozen=True)
class _AtMilestones:
    """A gap is costly to measure. So that is done after the wide passes, unless it is plainly still wide."""

    gap: Gap
    name = "gap"

    def fires(self, run: Progress) -> bool:
        if run.iterations < 2 or milestones_passed(run.paths[-1]) == milestones_passed(run.paths[-2]):
            return False
        if agreed(run.seconds) > LAST_CHECK:
            return False
        leaping = abs(run.bound - run.bounds[-2]) > GAP * abs(run.bound)
        return not (leaping or has_poor_policy(run.state)) and self.gap.fires(run)
