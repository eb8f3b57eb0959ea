"""An import path of version 0.1.0. New code imports from `jaxsddp.formats`."""

from jaxsddp.formats import write_results

__all__ = ["write_results"]
