# The public names. Editors read this file, and `jaxsddp.lazy` imports each name from it on first use.

from jaxsddp.formats.cases.histories import read_history as read_history
from jaxsddp.formats.cases.histories import write_history as write_history
from jaxsddp.formats.cases.inflow_files import read_model as read_model
from jaxsddp.formats.cases.inflow_files import write_model as write_model
from jaxsddp.formats.cases.lookup import load_case as load_case
from jaxsddp.formats.cases.lookup import write_case as write_case
from jaxsddp.formats.cases.what_if import read_what_if as read_what_if
from jaxsddp.formats.exchange.lp_files import write_lp as write_lp
from jaxsddp.formats.exchange.mspformat import read_mspformat as read_mspformat
from jaxsddp.formats.exchange.mspformat_writer import write_mspformat as write_mspformat
from jaxsddp.formats.exchange.stochoptformat_results import write_results as write_results
from jaxsddp.formats.novomodelo.handoff import with_novomodelo_cuts as with_novomodelo_cuts
from jaxsddp.formats.novomodelo.handoff import write_novomodelo_policy as write_novomodelo_policy
from jaxsddp.formats.smps.reader import read_smps as read_smps
