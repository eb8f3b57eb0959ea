# The public names. Editors read this file, and `jaxsddp.lazy` imports each name from it on first use.

from jaxsddp.report.blocks import plot_block_dispatch as plot_block_dispatch
from jaxsddp.report.blocks import plot_block_prices as plot_block_prices
from jaxsddp.report.convergence import plot_convergence as plot_convergence
from jaxsddp.report.cost_to_go import plot_cost_to_go as plot_cost_to_go
from jaxsddp.report.costs import plot_costs as plot_costs
from jaxsddp.report.costs import plot_price_of_risk as plot_price_of_risk
from jaxsddp.report.inflows import plot_inflow_fit as plot_inflow_fit
from jaxsddp.report.operation import plot_deficit_risk as plot_deficit_risk
from jaxsddp.report.operation import plot_fan as plot_fan
from jaxsddp.report.operation import plot_system as plot_system
from jaxsddp.report.operation import plot_water_values as plot_water_values
from jaxsddp.report.page import write_report as write_report
from jaxsddp.report.study import Study as Study
from jaxsddp.report.variables import plot_paths as plot_paths
from jaxsddp.report.variables import plot_variables as plot_variables
