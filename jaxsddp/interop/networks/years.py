"""The LP of each weather year, as PyPSA builds it, with the snapshot to which each column and row belongs."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int
from numpy import ndarray

from jaxsddp.errors import InputError
from jaxsddp.interop.linopy_models import Family, linear_program
from jaxsddp.interop.stagewise import label_text
from jaxsddp.model.linear_program import LinearProgram

NONE = -1  # in place of the snapshot or the scenario of something that has none, such as a capacity


class Element(NamedTuple):
    """One variable or constraint of one component, through all its snapshots."""

    family: str  # PyPSA's name, such as `Generator-p`
    label: str

    def __str__(self) -> str:
        return f"{self.family}[{self.label}]" if self.label else self.family

    def at(self, position: int) -> str:
        return f"{self.family}[{self.label},{position}]" if self.label else f"{self.family}[{position}]"


class Items(NamedTuple):
    """What the columns, or the rows, of an LP stand for."""

    elements: list[Element]
    element: Int[ndarray, " item"]
    snapshot: Int[ndarray, " item"]
    scenario: Int[ndarray, " item"]

    def take(self, chosen: ndarray) -> Items:
        return Items(self.elements, self.element[chosen], self.snapshot[chosen], self.scenario[chosen])

    def element_of(self, item: int) -> Element:
        return self.elements[self.element[item]]

    def where(self, test: Callable[[Element], bool]) -> ndarray:
        """For each item, whether its element passes the test."""
        return np.array([test(element) for element in self.elements], bool)[self.element]


class Year(NamedTuple):
    name: str
    probability: float
    program: LinearProgram
    columns: Items
    rows: Items


def years_of(
    network: Any, name: str, probability: float, extra: Callable[[Any, Any], None] | None, options: Mapping[str, Any]
) -> Iterator[Year]:
    """The network as one year, or as one for each of its scenarios that can happen."""
    program, variables, constraints = linear_program(_model(network, extra, options))
    height, width = program.matrix.shape
    columns, rows = _items(network, variables, width), _items(network, constraints, height)
    whole = _with_bounds(Year(name, probability, program, columns, rows))
    if not network.has_scenarios:
        yield whole
        return
    for number, (scenario, weight) in enumerate(network.scenario_weightings["weight"].items()):
        if weight > 0:
            yield _scenario(whole, number, weight)._replace(name=str(scenario), probability=probability * weight)


def _model(network: Any, extra: Callable[[Any, Any], None] | None, options: Mapping[str, Any]) -> Any:
    """PyPSA's model of the network. The network keeps the model and the results that it had."""
    attributes = dict(vars(network))
    try:
        with warnings.catch_warnings():
            # The objective is the one that `optimize` has by default, whatever that becomes.
            warnings.filterwarnings("ignore", "The default value of `include_objective_constant`")
            try:
                network.consistency_check(strict=["unknown_buses"])
                model = network.optimize.create_model(**{"consistency_check": False, **options})
            except (ValueError, KeyError, TypeError, NotImplementedError) as error:
                raise InputError(f"PyPSA cannot build the network: {error}") from None
        if extra:
            extra(network, network.snapshots)
        return model
    finally:
        vars(network).update(attributes)


def _items(network: Any, families: list[Family], count: int) -> Items:
    items = Items([], *np.full((3, count), NONE, np.int32))
    known = {"snapshot": network.snapshots, "scenario": network.scenarios}
    for name, indexes, places in families:
        where = dict(zip(indexes, np.nonzero(np.atleast_1d(places) >= 0), strict=False))
        place = places[places >= 0]
        element = np.zeros(len(place), int)
        for dimension, index in indexes.items():
            if dimension in known:
                getattr(items, dimension)[place] = known[dimension].get_indexer(index)[where[dimension]]
            else:
                element = element * len(index) + where[dimension]
        items.element[place] = len(items.elements) + element
        labels = itertools.product(*(index for dimension, index in indexes.items() if dimension not in known))
        items.elements.extend(Element(name, label_text(label)) for label in labels)
    return items


def _with_bounds(year: Year) -> Year:
    """PyPSA writes the bounds of a variable as rows. As bounds they take no room, and tell a state's range."""
    program, matrix = year.program, year.program.matrix
    is_bound = year.rows.where(lambda element: element.family.endswith(("-lower", "-upper")))
    is_bound &= np.diff(matrix.indptr) == 1
    entry = matrix.indptr[:-1][is_bound]
    ends = program.row_lower[is_bound] / matrix.data[entry], program.row_upper[is_bound] / matrix.data[entry]
    lower, upper = program.lower.copy(), program.upper.copy()
    np.maximum.at(lower, matrix.indices[entry], np.minimum(*ends))
    np.minimum.at(upper, matrix.indices[entry], np.maximum(*ends))
    rest = program._replace(
        lower=lower,
        upper=upper,
        matrix=matrix[~is_bound],
        row_lower=program.row_lower[~is_bound],
        row_upper=program.row_upper[~is_bound],
    )
    return year._replace(program=rest, rows=year.rows.take(~is_bound))


def _scenario(whole: Year, number: int, weight: float) -> Year:
    """One scenario's operation at its own costs, with the investments of all scenarios at their expected costs."""
    operates = whole.columns.snapshot != NONE
    columns = ~operates | np.isin(whole.columns.scenario, (number, NONE))
    reads = whole.program.matrix != 0
    of_operation, of_others = reads @ operates, reads @ ~columns
    rows = (whole.rows.scenario == number) | ~of_operation & (whole.rows.snapshot == NONE)
    shared = (whole.rows.scenario == NONE) & ~rows
    for row in np.flatnonzero(shared | rows & of_others)[:1].tolist():
        raise InputError(f"{whole.rows.element_of(row)} ties the scenarios together, and weather years are separate")
    program = whole.program.take(np.flatnonzero(rows), np.flatnonzero(columns))
    program = program._replace(cost=np.where(operates[columns], program.cost / weight, program.cost))
    return whole._replace(program=program, columns=whole.columns.take(columns), rows=whole.rows.take(rows))
