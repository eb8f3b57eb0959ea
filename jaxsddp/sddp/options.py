"""The choices that make one variant of SDDP."""

import math
from dataclasses import dataclass, field

from jaxsddp.errors import InputError
from jaxsddp.inputs import instance, keep, number, shown, whole
from jaxsddp.integer.options import Integers
from jaxsddp.model.discounting import links
from jaxsddp.model.problem import Problem
from jaxsddp.model.robust import Ellipsoid, FiniteSet
from jaxsddp.model.saddle import refuse_saddle
from jaxsddp.presolve.lower_bounds import proven_lower_bounds
from jaxsddp.risk import Expectation, RiskMeasure
from jaxsddp.risk.axioms import is_entropic
from jaxsddp.sddp.sampling import Biased, Dynamic, RiskAdjusted, Sampler, Uniform
from jaxsddp.sddp.schedule import scenarios_before_last
from jaxsddp.sddp.selection import LevelOne, Selection
from jaxsddp.sddp.stabilisation import Stabiliser

MOST_PATHS = 10_000
DAMPING = 0.5
TRUST_REGION = 0.05
MANY_STATES = 16


@dataclass(frozen=True)
class Method:
    """The choices that make one variant of SDDP.

    The fields from `reuse_duals` to `mean_value_start` are heuristics. Each is off if False, runs wherever it is valid
    if True, and by default runs where it has been seen to pay. None of them can make a cut invalid.

    Attributes:
        forward_paths: The trial paths of each iteration, or "growing". By default there is one where a number of
            iterations is asked for, as in the papers, or where there are integers. Otherwise they grow.
        cuts: "single", or "multi" for a pool of cuts for each opening.
        sampling: How the forward pass picks its openings.
        selection: Which cuts are kept, or None for all.
        robust: The set of an adversary's moves, for worst-case expectation.
        integers: How stages with integer variables make their cuts.
        damping: The most that a trial point is moved towards the centre of recent paths, as a share of the way.
            By default it is 0.5 from 16 states on, without integers or a lattice, and otherwise 0.
        reuse_duals: Whether a wide pass makes further cuts from the duals that it found. By default it does with
            growing paths, 16 to 400 openings, and fewer than 32 states and random row limits together.
        relax_stages: Whether stages may be solved with their load blocks merged and without their slight costs, for
            as long as that raises the bound faster. By default they may from 1,000 rows on, unless the run has a
            mean-value start.
        float32_pricing: Whether the backward pass looks for the most violated cut in float32. By default it does
            where duals are reused, in pools of 1,024 cuts or more.
        mean_value_start: Whether each stage starts with a cut and a trial state from the mean-value problem. By
            default it does with growing paths and 16 states or more, if that problem has at most 25,000 rows.
        trust_region: How far the forward pass may move each state that leaves the first stage, as a share of its
            recent size, or 0 for no limit. It widens while a state keeps moving one way. By default it is 0.05 after
            a mean-value start, if that stage invests.
        stabiliser: One of your own, which takes the place of `damping` and `trust_region`.
    """

    forward_paths: int | str | None = None
    cuts: str = "single"
    sampling: Sampler = field(default_factory=Uniform)
    selection: Selection | None = field(default_factory=LevelOne)
    robust: Ellipsoid | FiniteSet | None = None
    integers: Integers = field(default_factory=Integers)
    damping: float | None = None
    reuse_duals: bool | None = None
    relax_stages: bool | None = None
    float32_pricing: bool | None = None
    mean_value_start: bool | None = None
    trust_region: float | None = None
    stabiliser: Stabiliser | None = None

    def __post_init__(self) -> None:
        paths = self.forward_paths
        if isinstance(paths, str) and paths != "growing":
            raise InputError(f"the forward paths must be 'growing' or from 1 to {MOST_PATHS}, not {paths!r}")
        if not isinstance(paths, str | None):
            keep(self, forward_paths=whole(paths, "the forward paths", 1, MOST_PATHS))
        if self.damping is not None:
            keep(self, damping=number(self.damping, "the damping"))
            if not 0 <= self.damping < 1:
                raise InputError(f"the damping must be at least 0 and below 1, not {self.damping:g}")
        if self.trust_region is not None:
            keep(self, trust_region=number(self.trust_region, "the trust region"))
            if not 0 <= self.trust_region < math.inf:
                raise InputError(f"the trust region must be zero or more, and finite, not {self.trust_region:g}")
        for name in ("reuse_duals", "relax_stages", "float32_pricing", "mean_value_start"):
            if getattr(self, name) is not None:
                instance(getattr(self, name), bool, name, "True, False or None")
        self._check_part("sampling", "odds", "a sampler, such as Uniform() or Dynamic()")
        if self.selection is not None:
            self._check_part("selection", "needed", "LevelOne(), Exact() or None")
        if self.robust is not None:
            self._check_part("robust", "draw", "an Ellipsoid, a FiniteSet or None")
        if self.stabiliser is not None:
            self._check_part("stabiliser", "stabilise", "an object with a method `stabilise`, or None")
            if self.damping or self.trust_region:
                raise InputError("a stabiliser takes the place of the damping and the trust region, so give only one")
        self._check_part("integers", "strength", 'such as Integers("lagrangian")')
        if self.cuts not in ("single", "multi"):
            raise InputError(f"cuts must be 'single' or 'multi', not {self.cuts!r}")
        if self.robust and self.cuts == "multi":
            raise InputError(
                "worst-case expectation needs single cuts: with a pool for each opening, "
                "the adversary would choose after seeing the opening"
            )

    def _check_part(self, name: str, method: str, example: str) -> None:
        if isinstance(part := getattr(self, name), type) or not hasattr(part, method):
            raise InputError(f"{name} must be {example}, not {shown(part)}")

    @property
    def stores_weights(self) -> bool:
        """Whether each cut keeps the risk weights that made it."""
        return isinstance(self.sampling, RiskAdjusted) and self.cuts == "single"

    def fixed_paths(self, problem: Problem, counts_iterations: bool) -> int | None:
        """Return the number of paths of each iteration, or None if they grow."""
        paths = self.forward_paths or (1 if counts_iterations or problem.has_integers else "growing")
        return None if paths == "growing" else int(paths)

    def damping_on(self, problem: Problem, started_from_mean_value: bool = False) -> float:
        """Return the damping for a problem.

        By default there is none with integers, whose cuts are tight only at the whole states that paths reach, or on
        a lattice, whose nodes have no common centre. With few states it would slow the last digits. So it would after
        a mean-value start where only the last stage is random, since the paths then begin near the optimal one.
        """
        if self.damping is not None or self.stabiliser:
            return self.damping or 0.0
        if started_from_mean_value and scenarios_before_last(problem) == 1:
            return 0.0
        has_lattice = any(len(stage.nodes) > 1 for stage in problem.stages)
        return DAMPING if len(problem.states) >= MANY_STATES and not (problem.has_integers or has_lattice) else 0.0

    def trust_region_on(self, problem: Problem, started_from_mean_value: bool) -> float:
        """Return the radius of the trust region for a problem, which is zero if it has none.

        A first stage that is random, or has integers, has no one decision to stay near. One that invests pays for
        its states, or makes them from nothing.
        """
        first = problem.stages[0]
        if first.openings > 1 or not problem.is_linear or problem.cycle or len(problem.stages) < 2:
            return 0.0
        if self.trust_region is not None or self.stabiliser:
            return self.trust_region or 0.0
        invests = first.cost[..., first.outgoing].any() or not first.sparse_incoming.entries
        return TRUST_REGION if started_from_mean_value and invests else 0.0

    def _check_saddle(self, problem: Problem, risk: RiskMeasure) -> None:
        """Refuse what saddle cuts do not hold for. The risk of costs that are concave in a state need not be so."""
        if type(risk) is not Expectation or self.robust:
            refuse_saddle(problem, "the risk measure must be the expectation, with no robust right-hand sides")
        if self.cuts == "multi":
            refuse_saddle(problem, "the cuts must be single")
        if (problem.cycle or problem.hidden) and min(proven_lower_bounds(problem)[1:]) == -math.inf:
            refuse_saddle(problem, "the variables that earn need bounds")

    def check(self, problem: Problem, risk: RiskMeasure) -> None:
        """Refuse what does not suit the problem or the risk measure."""
        if problem.concave_states:
            self._check_saddle(problem, risk)
        if isinstance(self.sampling, Biased | Dynamic) and is_entropic(risk):
            raise InputError(
                "biased and dynamic sampling weigh counts as if they were costs, which the entropic measure cannot, "
                "as it depends on their unit; use risk-adjusted sampling"
            )
        if isinstance(self.sampling, Biased):
            shapes = [chances.shape for _, chances in links(problem)]
            if [counts.shape for counts in self.sampling.counts] != shapes:
                raise InputError("the bad-outcome counts come from a tree with other stages or openings")
