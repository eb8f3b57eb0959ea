# The public names. Editors read this file, and `jaxsddp.lazy` imports each name from it on first use.

from jaxsddp import formats as formats, hydro as hydro, inflows as inflows, report as report, runs as runs
from jaxsddp.analysis.sensitivities import sensitivities as sensitivities
from jaxsddp.analysis.transforms import (
    change_of_measure as change_of_measure,
    cost_thresholds as cost_thresholds,
    quantile_state as quantile_state,
    stressed as stressed,
    threshold_penalty as threshold_penalty,
)
from jaxsddp.backend.devices import Cluster as Cluster, use_devices as use_devices
from jaxsddp.backend.threads import use_threads as use_threads
from jaxsddp.errors import (
    InfeasibleError as InfeasibleError,
    InputError as InputError,
    JaxsddpError as JaxsddpError,
    UnboundedError as UnboundedError,
)
from jaxsddp.evaluation.bounds import upper_bound as upper_bound
from jaxsddp.evaluation.decision import Decision as Decision, decide as decide
from jaxsddp.evaluation.simulation import Simulation as Simulation, simulate as simulate
from jaxsddp.evaluation.whole_tree import exact as exact
from jaxsddp.formats.cases.lookup import load_case as load_case
from jaxsddp.formats.exchange.cut_files import read_cuts as read_cuts
from jaxsddp.formats.exchange.cut_writer import write_cuts as write_cuts
from jaxsddp.formats.exchange.stochoptformat_writer import write_stochoptformat as write_stochoptformat
from jaxsddp.formats.load import load as load
from jaxsddp.hydro.results.case_simulation import simulate_case as simulate_case
from jaxsddp.integer.options import Integers as Integers
from jaxsddp.model import Model as Model
from jaxsddp.model.lattices.lattice import Lattice as Lattice, fit_lattice as fit_lattice
from jaxsddp.model.lattices.lattice_model import LatticeModel as LatticeModel
from jaxsddp.model.policy import Policy as Policy
from jaxsddp.model.problem import Problem as Problem
from jaxsddp.model.robust import Ellipsoid as Ellipsoid, FiniteSet as FiniteSet
from jaxsddp.risk import (
    AVaR as AVaR,
    Custom as Custom,
    Entropic as Entropic,
    Expectation as Expectation,
    RiskMeasure as RiskMeasure,
    Semideviation as Semideviation,
    WorstCase as WorstCase,
)
from jaxsddp.risk.balls import ModifiedChiSquared as ModifiedChiSquared, Wasserstein as Wasserstein
from jaxsddp.runs.run import open_run as open_run, save_run as save_run
from jaxsddp.runtime import prepare_jax as prepare_jax
from jaxsddp.sddp.options import Method as Method
from jaxsddp.sddp.result import Training as Training
from jaxsddp.sddp.sampling import Biased as Biased, Dynamic as Dynamic, RiskAdjusted as RiskAdjusted, Uniform as Uniform
from jaxsddp.sddp.selection import Exact as Exact, LevelOne as LevelOne
from jaxsddp.training.stopping import Gap as Gap, PathLimit as PathLimit, Stall as Stall
from jaxsddp.training.train import train as train

__version__: str
