"""Stochastic Dual Dynamic Programming on batched LP kernels in JAX.

Names load on first use, so that importing the package, as `jaxsddp --help` does, does not import JAX.
"""

from jaxsddp.lazy import exports

_MODULES = {
    "errors": ["InfeasibleError", "InputError", "JaxsddpError", "UnboundedError"],
    "formats.case": ["load_case"],
    "formats.cut_files": ["read_cuts", "write_cuts"],
    "formats.load": ["load"],
    "formats.run": ["open_run", "save_run"],
    "formats.stochoptformat_writer": ["write_stochoptformat"],
    "hydro.simulation": ["simulate_case"],
    "model": ["Model"],
    "model.problem": ["Problem"],
    "risk": ["AVaR", "Custom", "Entropic", "Expectation", "RiskMeasure", "Semideviation", "WorstCase"],
    "sddp.bounds": ["upper_bound"],
    "sddp.devices": ["Cluster", "use_devices"],
    "sddp.method": ["Method"],
    "sddp.policy": ["Policy"],
    "sddp.result": ["Training"],
    "sddp.robust": ["Ellipsoid", "FiniteSet"],
    "sddp.sampling": ["Biased", "Dynamic", "RiskAdjusted", "Uniform"],
    "sddp.selection": ["Exact", "LevelOne"],
    "sddp.sensitivity": ["sensitivities"],
    "sddp.simulation": ["Simulation", "simulate"],
    "sddp.stopping": ["Gap", "PathLimit", "Stall"],
    "sddp.training": ["train"],
    "sddp.transforms": ["change_of_measure", "cost_thresholds", "quantile_state", "stressed", "threshold_penalty"],
    "sddp.whole_tree": ["exact"],
}
__all__, __getattr__, __dir__ = exports(__name__, _MODULES)
