"""The risk measures that fit in an LP, as the rows that hold a vertex's cost-to-go θ above its children's values v."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from jaxsddp.errors import InputError
from jaxsddp.evaluation.assembly import Assembly
from jaxsddp.model.problem import Problem

MOST_MOVES = 1_000_000  # pairs of openings in one stage of the tree, each of which is a row


class Branches(NamedTuple):
    """The vertices at one depth of the tree, in the order of their parents."""

    parent: Int[ndarray, " vertex"]
    opening: Int[ndarray, " vertex"]
    probability: Float[ndarray, " vertex"]
    value: Int[ndarray, " vertex"]  # columns


class Tail(NamedTuple):
    """threshold·u + excess·E[(v - u)+], at the best u, or at u = E[v] if `central`."""

    threshold: float
    excess: float
    central: bool = False

    def subtract(self, lp: Assembly, above: Int[ndarray, " parent"], share: float, branches: Branches) -> None:
        parent, _, probability, value = branches
        threshold = lp.columns(-np.inf, np.inf, len(above))
        lp.add(above, threshold, -share * self.threshold)
        beyond = lp.rows(0.0, np.inf, len(value))
        lp.add(beyond, threshold[parent], 1.0)
        lp.add(beyond, value, -1.0)
        if np.isfinite(self.excess):
            excess = lp.columns(0.0, np.inf, len(value))
            lp.add(beyond, excess, 1.0)
            lp.add(above[parent], excess, -share * self.excess * probability)
        if self.central:
            mean = lp.rows(0.0, 0.0, len(above))
            lp.add(mean, threshold, 1.0)
            lp.add(mean[parent], value, -probability)


class Transport(NamedTuple):
    """radius·price + E[max over j of (v_j - price·distance to j)], at the best price: a Wasserstein ball's dual."""

    radius: float
    distances: Float[ndarray, "opening opening"]

    def subtract(self, lp: Assembly, above: Int[ndarray, " parent"], share: float, branches: Branches) -> None:
        parent, opening, probability, value = branches
        siblings = np.bincount(parent)[parent]
        if siblings.sum() > MOST_MOVES:
            raise InputError(
                f"the tree is too large for one LP: a Wasserstein ball needs {siblings.sum():,} rows in one stage, "
                f"and the limit is {MOST_MOVES:,}. Use fewer stages or openings"
            )
        source = np.repeat(np.arange(len(parent)), siblings)
        target = np.searchsorted(parent, parent[source]) + np.arange(len(source)) - np.searchsorted(source, source)
        longest = self.distances.max() or 1.0
        price = lp.columns(0.0, np.inf, len(above))
        reached = lp.columns(-np.inf, np.inf, len(value))
        lp.add(above, price, -share * min(self.radius / longest, 1.0))
        lp.add(above[parent], reached, -share * probability)
        moves = lp.rows(0.0, np.inf, len(source))
        lp.add(moves, reached[source], 1.0)
        lp.add(moves, value[target], -1.0)
        lp.add(moves, price[parent[source]], self.distances[opening[source], opening[target]] / longest)


class Measure(NamedTuple):
    """mean·E[v], plus a share of each term."""

    mean: float = 1.0
    terms: tuple[tuple[float, Tail | Transport], ...] = ()

    def bound(self, lp: Assembly, future: Int[ndarray, " parent"], branches: Branches) -> None:
        """θ of each parent is at least the measure of its children's values."""
        above = lp.rows(0.0, np.inf, len(future))
        lp.add(above, future, 1.0)
        lp.add(above[branches.parent], branches.value, -self.mean * branches.probability)
        for share, term in self.terms:
            term.subtract(lp, above, share, branches)


def linear_measures(problem: Problem, risk: Any) -> list[Measure]:
    """One for each stage. Without a measure, JAX is not imported."""
    if risk is None:
        return [Measure()] * len(problem.stages)
    from jaxsddp.model.distances import measure_over
    from jaxsddp.risk.axioms import as_measure

    risk = as_measure(risk)
    return [_linear(measure_over(problem, risk, np.array(stage))) for stage in range(len(problem.stages))]


def _linear(risk: Any) -> Measure:
    from jaxsddp.risk import AVaR, Expectation, Mixture, Semideviation, Wasserstein, WorstCase

    if type(risk) is Expectation:
        return Measure()
    if type(risk) is WorstCase:
        return Measure(0.0, ((1.0, Tail(1.0, np.inf)),))
    if type(risk) is AVaR:
        return Measure(1 - risk.weight, ((risk.weight, Tail(1.0, 1 / risk.tail)),)) if risk.weight else Measure()
    if type(risk) is Semideviation and risk.order == 1:
        return Measure(1.0, ((risk.weight, Tail(0.0, 1.0, central=True)),)) if risk.weight else Measure()
    if type(risk) is Wasserstein:
        return Measure(0.0, ((1.0, Transport(risk.radius, risk.distances)),))
    if type(risk) is Mixture:
        parts = [(share, _linear(part)) for share, part in zip(risk.shares, risk.measures, strict=True) if share]
        terms = tuple((share * own, term) for share, part in parts for own, term in part.terms)
        return Measure(sum(share * part.mean for share, part in parts), terms)
    order = f" of order {risk.order:g}" if type(risk) is Semideviation else ""
    raise InputError(
        f"{type(risk).__name__}{order} cannot be written as an LP: the whole tree takes expectation, AV@R, "
        "the worst case, semideviation of order 1, Wasserstein balls, and sums of these"
    )
