"""An import path of version 0.1.0. New code imports from `jaxsddp.runs`."""

from jaxsddp.runs import Settings, open_run, save_run

__all__ = ["Settings", "open_run", "save_run"]
