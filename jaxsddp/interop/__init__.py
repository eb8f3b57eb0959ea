"""Front ends for models that are written with other libraries: linopy, Pyomo and PyPSA. Each is an optional extra."""

from jaxsddp.lazy import exports

__all__, __getattr__, __dir__ = exports(__name__, __file__)
