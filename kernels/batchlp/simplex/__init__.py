"""The batched bounded dual simplex: a basis, a pivot, the rounds of one LP, and lanes over a batch."""

from batchlp.simplex.lanes import Simplex

__all__ = ["Simplex"]
