"""An import path of version 0.1.0. New code imports from `jaxsddp`."""

from jaxsddp import simulate_case

__all__ = ["simulate_case"]
