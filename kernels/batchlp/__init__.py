"""Batches of linear programs, solved and certified together."""

from batchlp.certificate import certify
from batchlp.cuts import CutPools
from batchlp.front import solve
from batchlp.highs import Highs
from batchlp.lp import LP, Batch, Cuts, Solution, Solver, Status, Traits
from batchlp.pdhg import PDHG
from batchlp.simplex import Simplex

__all__ = [
    "LP",
    "PDHG",
    "Batch",
    "CutPools",
    "Cuts",
    "Highs",
    "Simplex",
    "Solution",
    "Solver",
    "Status",
    "Traits",
    "certify",
    "solve",
]
