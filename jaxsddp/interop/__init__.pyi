# The public names. Editors read this file, and `jaxsddp.lazy` imports each name from it on first use.

from jaxsddp.interop.linopy_models import from_linopy as from_linopy
from jaxsddp.interop.pyomo_models import from_pyomo as from_pyomo
