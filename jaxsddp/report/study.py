"""One run as a report sees it: how it was trained, and what its policy does."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from jaxsddp.errors import InputError
from jaxsddp.evaluation.bounds import UpperBound, guards_against_risk, labelled
from jaxsddp.evaluation.simulation import Estimate, Simulation
from jaxsddp.formats.results.first_stages import FirstStages, read_first_stages
from jaxsddp.hydro.results.case_simulation import results_of, simulate_case
from jaxsddp.hydro.results.quantities import Results
from jaxsddp.inputs import instance, keep, shown
from jaxsddp.risk import Expectation, Mixture, RiskMeasure
from jaxsddp.risk.notation import MEASURES, name_of, settings_of
from jaxsddp.runs.run import open_run
from jaxsddp.sddp.result import Training, as_training


@dataclass(frozen=True, eq=False)
class Study:
    """One run as a report shows it: how it was trained, and what its policy does.

    Attributes:
        name: What the report calls the run.
        training: What `train` returned.
        results: What `simulate_case` returned for its policy.
        on: Where the scenarios came from: "tree", "fresh" or "history". Give "tree" only for the very problem that was
            trained, because the report then states a gap.
        first_stages: The table that `--first-stage` left in the run's folder, which `open` reads.
    """

    name: str
    training: Training
    results: Results
    on: str = ""
    first_stages: FirstStages | None = None

    def __post_init__(self) -> None:
        keep(self, name=str(self.name), training=as_training(self.training), results=as_results(self.results))

    @staticmethod
    def open(
        folder: str | Path,
        scenarios: int = 1000,
        *,
        on: str = "tree",
        seed: int = 0,
        solver: str = "auto",
        what_if: str | Path | None = None,
    ) -> Study:
        """Open a saved run, and simulate its policy.

        Args:
            folder: The run.
            scenarios: How many scenarios to simulate.
            on: "tree" for the openings of the training, "fresh" for new draws, or "history".
            seed: The seed of the scenarios.
            solver: The LP solver, as for `train`.
            what_if: A what-if file, under whose changes the policy is to run.

        Returns:
            A study that is named after the folder, and after the what-if file.
        """
        run, name = open_run(folder), Path(folder).resolve().name
        variant = None if what_if is None else run.variant(what_if)
        results = simulate_case(run.case, run.policy, scenarios, inflows=on, what_if=variant, seed=seed, solver=solver)
        if what_if is None:
            return Study(name, run.training, results, on, read_first_stages(Path(folder), run.training))
        return Study(f"{name} under {Path(what_if).stem}", run.training, results)  # the bound is not of this problem

    @property
    def maximise(self) -> bool:
        """Whether the problem is a maximisation."""
        return self.training.policy.problem.maximise

    @property
    def estimate(self) -> UpperBound | None:
        """The mean total over all stages, where that is what the bound bounds. A cycle's simulation stops short."""
        training, total = self.training, self.results.total
        comparable = self.on == "tree" and self.neutral and not training.policy.problem.cycle
        if comparable and len(total) > 1 and self.results.feasible.all():
            return labelled(training, "statistical", Estimate.of(total), len(total))
        return None

    @property
    def neutral(self) -> bool:
        """Whether the policy was trained with no aversion to risk."""
        return not guards_against_risk(self.training)

    @property
    def attitude(self) -> str:
        """What the policy guards against, in words."""
        policy = self.training.policy
        guards = {
            _in_words(policy.risk): not isinstance(policy.risk, Expectation),
            policy.problem.variant or "a penalised objective": policy.problem.reweighted
            or any(stage.surrogate for stage in policy.problem.stages),
            "worst-case expectation": self.training.method.robust is not None,
        }
        return " and ".join(name for name, used in guards.items() if used) or "risk-neutral"


def as_results(given: object) -> Results:
    """Results, those of a study, or a simulation's plain variables."""
    if isinstance(given, Simulation):
        return results_of(None, given)
    return instance(getattr(given, "results", given), Results, "the results", "what `simulate_case` returns")


def by_name(runs: object) -> dict[str, Results]:
    if not isinstance(runs, Mapping) or not runs:
        raise InputError(f'the runs must be results by name, as in {{"neutral": results}}, not {shown(runs)}')
    return {str(name): as_results(results) for name, results in runs.items()}


def _in_words(risk: RiskMeasure) -> str:
    if isinstance(risk, Mixture):
        terms = zip(risk.shares, risk.measures, strict=True)
        return " plus ".join(f"{_in_words(each)}, share {_setting(share)}" for share, each in terms)
    if type(risk) not in MEASURES.values():
        return "a risk measure of its own"
    name = name_of(risk).replace("avar", "AV@R").replace("wasserstein", "Wasserstein")
    return ", ".join([name, *(f"{key} {_setting(value)}" for key, value in settings_of(risk).items())])


def _setting(value: float | tuple[float, ...]) -> str:
    return "by stage" if isinstance(value, tuple) else format(value, "g")
