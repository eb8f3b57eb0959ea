"""What a problem is, and how one is built and checked."""

from jaxsddp.model.builder import Model
from jaxsddp.model.expression import Expression
from jaxsddp.model.problem import Problem
from jaxsddp.model.random import Random
from jaxsddp.model.stage_builder import StageBuilder

__all__ = ["Expression", "Model", "Problem", "Random", "StageBuilder"]
