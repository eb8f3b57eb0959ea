"""Stochastic Dual Dynamic Programming on batched LP kernels in JAX.

Names load on first use, so that importing the package, as `jaxsddp --help` does, does not import JAX.
"""

from jaxsddp.lazy import exports
from jaxsddp.moved import keep_old_paths

_MODULES = {
    "backend.devices": ["Cluster", "use_devices"],
    "backend.threads": ["use_threads"],
    "errors": ["InfeasibleError", "InputError", "JaxsddpError", "UnboundedError"],
    "evaluation.bounds": ["upper_bound"],
    "evaluation.decision": ["Decision", "decide"],
    "evaluation.simulation": ["Simulation", "simulate"],
    "evaluation.whole_tree": ["exact"],
    "formats.cases.lookup": ["load_case"],
    "formats.exchange.cut_files": ["read_cuts"],
    "formats.exchange.cut_writer": ["write_cuts"],
    "formats.exchange.stochoptformat_writer": ["write_stochoptformat"],
    "formats.load": ["load"],
    "hydro.results.case_simulation": ["simulate_case"],
    "integer.options": ["Integers"],
    "sddp.options": ["Method"],
    "sddp.result": ["Training"],
    "sddp.sampling": ["Biased", "Dynamic", "RiskAdjusted", "Uniform"],
    "sddp.selection": ["Exact", "LevelOne"],
    "model": ["Model"],
    "model.lattices.lattice": ["Lattice", "fit_lattice"],
    "model.lattices.lattice_model": ["LatticeModel"],
    "model.policy": ["Policy"],
    "model.problem": ["Problem"],
    "model.robust": ["Ellipsoid", "FiniteSet"],
    "risk": ["AVaR", "Custom", "Entropic", "Expectation", "RiskMeasure", "Semideviation", "WorstCase"],
    "risk.balls": ["ModifiedChiSquared", "Wasserstein"],
    "runs.run": ["open_run", "save_run"],
    "runtime": ["prepare_jax"],
    "analysis.sensitivities": ["sensitivities"],
    "training.stopping": ["Gap", "PathLimit", "Stall"],
    "training.train": ["train"],
    "analysis.transforms": ["change_of_measure", "cost_thresholds", "quantile_state", "stressed", "threshold_penalty"],
}
__all__, __getattr__, __dir__ = exports(__name__, _MODULES)
keep_old_paths()
