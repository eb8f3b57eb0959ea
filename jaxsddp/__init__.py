"""Stochastic Dual Dynamic Programming on batched LP kernels in JAX.

The public names are listed in `__init__.pyi`. Each loads on first use, so importing the package does not import JAX.
"""

from jaxsddp.lazy import exports

__version__ = "0.2.0"
__all__, __getattr__, __dir__ = exports(__name__, __file__)
