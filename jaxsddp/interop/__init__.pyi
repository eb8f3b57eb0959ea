# The public names. Editors read this file, and `jaxsddp.lazy` imports each name from it on first use.

from jaxsddp.interop.linopy_models import from_linopy as from_linopy
from jaxsddp.interop.networks.reader import from_pypsa as from_pypsa
from jaxsddp.interop.networks.values import pypsa_end_value as pypsa_end_value
from jaxsddp.interop.networks.values import pypsa_water_values as pypsa_water_values
from jaxsddp.interop.pyomo_models import from_pyomo as from_pyomo
