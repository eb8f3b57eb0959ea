"""The choices that make one variant of SDDP."""

from dataclasses import dataclass, field

from jaxsddp.errors import InputError
from jaxsddp.inputs import keep, number, shown, whole
from jaxsddp.integer.options import Integers
from jaxsddp.model.discounting import links
from jaxsddp.model.problem import Problem
from jaxsddp.model.robust import Ellipsoid, FiniteSet
from jaxsddp.risk import RiskMeasure
from jaxsddp.risk.axioms import is_entropic
from jaxsddp.sddp.sampling import Biased, Dynamic, RiskAdjusted, Sampler, Uniform
from jaxsddp.sddp.selection import LevelOne, Selection

MOST_PATHS = 10_000
DAMPING, MANY_STATES = 0.5, 16


@dataclass(frozen=True)
class Method:
    """`forward_paths` is a number of trial paths for each iteration, or "growing". By default it is one where a
    number of iterations is asked for, as in the papers, or there are integers; otherwise growing, which is faster.

    `damping` is the most that a trial state is moved towards the centre of recent paths, as a share of the way.
    By default there is none with few states, where it slows the last digits.
    """

    forward_paths: int | str | None = None
    cuts: str = "single"
    sampling: Sampler = field(default_factory=Uniform)
    selection: Selection | None = field(default_factory=LevelOne)
    robust: Ellipsoid | FiniteSet | None = None
    integers: Integers = field(default_factory=Integers)
    damping: float | None = None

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
        self._check_part("sampling", "odds", "a sampler, such as Uniform() or Dynamic()")
        if self.selection is not None:
            self._check_part("selection", "needed", "LevelOne(), Exact() or None")
        if self.robust is not None:
            self._check_part("robust", "draw", "an Ellipsoid, a FiniteSet or None")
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
        return isinstance(self.sampling, RiskAdjusted) and self.cuts == "single"

    def damping_on(self, problem: Problem) -> float:
        """By default there is none with integers, whose cuts are tight only at the whole states that paths reach, or on
        a lattice, whose nodes have no common centre."""
        if self.damping is not None:
            return self.damping
        has_lattice = any(len(stage.nodes) > 1 for stage in problem.stages)
        return DAMPING if len(problem.states) >= MANY_STATES and not (problem.has_integers or has_lattice) else 0.0

    def check(self, problem: Problem, risk: RiskMeasure) -> None:
        if isinstance(self.sampling, Biased | Dynamic) and is_entropic(risk):
            raise InputError(
                "biased and dynamic sampling weigh counts as if they were costs, which the entropic measure cannot, "
                "as it depends on their unit; use risk-adjusted sampling"
            )
        if isinstance(self.sampling, Biased):
            shapes = [chances.shape for _, chances in links(problem)]
            if [counts.shape for counts in self.sampling.counts] != shapes:
                raise InputError("the bad-outcome counts come from a tree with other stages or openings")
