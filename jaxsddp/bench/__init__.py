"""The accuracy and the speed of the solvers, on any problem."""

from jaxsddp.lazy import exports

__all__, __getattr__, __dir__ = exports(__name__, __file__)
