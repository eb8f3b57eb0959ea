"""An import path of version 0.1.0. New code imports from `jaxsddp.runs`."""

from jaxsddp.runs import resume_run, train_run

__all__ = ["resume_run", "train_run"]
