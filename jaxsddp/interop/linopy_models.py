"""The front end for linopy. It takes linopy's own matrices, and names their columns and rows by their coordinates."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int
from numpy import ndarray
from scipy.sparse import csr_array, diags_array

from jaxsddp.errors import InputError
from jaxsddp.inputs import instance
from jaxsddp.interop.extras import require
from jaxsddp.interop.stagewise import NamedProgram, label_text, problem_from
from jaxsddp.model.linear_program import LinearProgram
from jaxsddp.model.problem import Problem


def from_linopy(
    build: Callable[[int, Any], Any],
    openings: Sequence[Iterable[Any]],
    states: Mapping[str, str],
    *,
    initial: Mapping[str, Any] | None = None,
    probabilities: Sequence[Any] | None = None,
    discount: float = 1.0,
    cycle: int | None = None,
    name: str = "",
) -> Problem:
    """A multistage problem from a function that builds one stage as a linopy model.

    Args:
        build: `build(stage, opening)` returns a `linopy.Model`. `stage` counts from zero, and `opening` is one item of
            that stage's list in `openings`.
        openings: For each stage, the list of its outcomes. An item can be anything that `build` understands.
        states: The name of each incoming variable, mapped to the name of the outgoing variable whose value it
            receives from the stage before. Arrays are matched by their labels, and `level[*,23]` picks a slice.
        initial: What enters the first stage, by a name in `states`. Each value is a number, an array, or a mapping,
            Series or DataArray by label. A state that is left out starts at zero.
        probabilities: For each stage, the chances of its openings, or None where they are equally likely.
        discount: What each stage's future weighs against its present.
        cycle: The index of the stage to which the last one returns for ever, if there is one.
        name: The problem's name, for reports.

    Returns:
        The problem, whose variables and constraints have linopy's names, as in `flow[north,3]`.
    """
    return problem_from(
        _named_program,
        build,
        openings,
        states,
        initial=initial,
        probabilities=probabilities,
        discount=discount,
        cycle=cycle,
        name=name,
    )


class Family(NamedTuple):
    """One array of variables or of constraints, with the column or row of each element, or -1 where it is masked."""

    name: str
    indexes: dict[str, Any]  # the pandas index of each dimension
    places: Int[ndarray, "..."]


def linear_program(model: Any) -> tuple[LinearProgram, list[Family], list[Family]]:
    """The model's LP, its arrays of variables and its arrays of constraints."""
    _refuse_nonlinear(model)
    matrices = model.matrices
    variables = _families(model.variables, matrices.vlabels)
    constraints = _families(model.constraints, matrices.clabels)
    matrix = csr_array((0, len(matrices.vlabels)) if matrices.A is None else matrices.A)

    # The matrices are in the units that the model asks of a solver, and results must come in the user's.
    column_scale, row_scale = matrices.var_scaling, np.ones(matrix.shape[0])
    for family in constraints:
        present = family.places >= 0
        row_scale[family.places[present]] = model.constraints[family.name].scaling.values[present]
    if (column_scale != 1).any() or (row_scale != 1).any():
        matrix = csr_array(diags_array(1 / row_scale) @ matrix @ diags_array(column_scale))
    side = matrices.b / row_scale
    program = LinearProgram(
        cost=matrices.c * column_scale / model.objective.scaling,
        lower=matrices.lb / column_scale,
        upper=matrices.ub / column_scale,
        integer=matrices.vtypes != "C",
        matrix=matrix,
        row_lower=np.where(matrices.sense == "<", -np.inf, side),
        row_upper=np.where(matrices.sense == ">", np.inf, side),
        maximise=model.sense == "max",
    )
    return program, variables, constraints


def _refuse_nonlinear(model: Any) -> None:
    refused = {
        "the variable {} is semi-continuous": model.variables.semi_continuous,
        "the variable {} is in a special ordered set": model.variables.sos,
        "the constraint {} is an indicator constraint": model.indicator_constraints,
    }
    for message, found in refused.items():
        for name in found:
            raise InputError(f"{message.format(name)}, and only linear models with integers are read")
    if model.is_quadratic:
        terms = model.objective.expression.vars.transpose(..., "_factor").values.reshape(-1, 2)
        for product in terms[(terms >= 0).all(axis=1)][:1]:
            first, second = (model.variables.get_name_by_label(int(label)) for label in product)
            raise InputError(f"the objective has {first} times {second}, and only linear models with integers are read")


def _families(arrays: Any, labels: Int[ndarray, " place"]) -> list[Family]:
    """`labels` are linopy's numbers of the columns or rows, in the order of its matrices."""
    by_name = {name: array.labels for name, array in arrays.items()}
    count = max((int(each.values.max(initial=0)) for each in by_name.values()), default=0) + 1
    place_of = np.full(count + 1, -1, np.int32)  # a masked element has the label -1, and so reads the last
    place_of[labels] = np.arange(len(labels))
    return [
        Family(name, {dim: each.get_index(dim) for dim in each.dims}, np.asarray(place_of[each.values]))
        for name, each in by_name.items()
    ]


def _named_program(model: Any) -> NamedProgram:
    instance(model, require("linopy").Model, "what the function returns", "a linopy.Model")
    program, variables, constraints = linear_program(model)
    rows, columns = program.matrix.shape
    return NamedProgram(program, _names(variables, columns), _names(constraints, rows), bool(program.cost.any()))


def _names(families: list[Family], count: int) -> list[str]:
    names = [""] * count
    for name, indexes, places in families:
        labels = itertools.product(*(map(label_text, index) for index in indexes.values()))
        for place, label in zip(places.ravel().tolist(), labels, strict=True):
            if place >= 0:
                names[place] = f"{name}[{','.join(label)}]" if label else name
    return names
