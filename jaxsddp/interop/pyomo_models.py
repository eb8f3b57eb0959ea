"""The front end for Pyomo. Pyomo reduces each expression to its linear terms, and they become the rows of a matrix."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from jaxsddp.errors import InputError
from jaxsddp.inputs import instance
from jaxsddp.interop.extras import require
from jaxsddp.interop.stagewise import NamedProgram, elements, label_text, problem_from
from jaxsddp.model.linear_program import LinearProgram
from jaxsddp.model.problem import Problem

_LINEAR_ONLY = "and only linear models with integers are read"


def from_pyomo(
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
    """A multistage problem from a function that builds one stage as a Pyomo model.

    Args:
        build: `build(stage, opening)` returns a concrete Pyomo model. `stage` counts from zero, and `opening` is one
            item of that stage's list in `openings`. It may return one model again with other parameters.
        openings: For each stage, the list of its outcomes. An item can be anything that `build` understands.
        states: The name of each incoming variable, mapped to the name of the outgoing variable whose value it
            receives from the stage before. Indexed variables are matched by index, and `level[*,23]` picks a slice.
        initial: What enters the first stage, by a name in `states`. Each value is a number, an array, or a mapping
            by index. A state that is left out starts at zero.
        probabilities: For each stage, the chances of its openings, or None where they are equally likely.
        discount: What each stage's future weighs against its present.
        cycle: The index of the stage to which the last one returns for ever, if there is one.
        name: The problem's name, for reports.

    Returns:
        The problem, whose variables and constraints have Pyomo's names, as in `flow[north,3]`.
    """
    return problem_from(
        partial(_named_program, states),
        build,
        openings,
        states,
        initial=initial,
        probabilities=probabilities,
        discount=discount,
        cycle=cycle,
        name=name,
    )


def _named_program(states: Mapping[str, str], model: Any) -> NamedProgram:
    pyomo = require("pyomo", "environ")
    instance(model, pyomo.Block, "what the function returns", "a Pyomo model")
    if not model.is_constructed():
        raise InputError("the model is abstract; return `model.create_instance(data)`")
    _refuse_other_components(model, pyomo)
    objectives = list(model.component_data_objects(pyomo.Objective, active=True))
    if len(objectives) > 1:
        raise InputError(f"both {objectives[0].name} and {objectives[1].name} are active objectives; deactivate one")
    constraints = list(model.component_data_objects(pyomo.Constraint, active=True))
    variables = {id(variable): variable for variable in model.component_data_objects(pyomo.Var, active=True)}
    terms = _Terms(variables)

    # Pyomo takes a fixed variable for a constant. One that is incoming must stay a variable, so it is freed meanwhile.
    fixed = [variable for variable in variables.values() if variable.fixed]
    names = list(map(_name, fixed))
    placeholders = [fixed[place] for incoming in states for place in elements(incoming, names).values()]
    try:
        for variable in placeholders:
            variable.unfix()
        constants = [terms.add(constraint, constraint.body) for constraint in constraints]
        constant = sum(terms.add(objective, objective.expr) for objective in objectives)
    finally:
        for variable in placeholders:
            variable.fix()

    columns = list(variables.values())
    for variable in columns:
        if variable.model() is not model.model():
            raise InputError(f"{_name(variable)} belongs to another model; only a state carries a value between stages")
    lower, upper = np.array([_bounds(variable) for variable in columns]).reshape(-1, 2).T
    row_lower, row_upper = np.array([_limits(each.lb, each.ub) for each in constraints]).reshape(-1, 2).T
    matrix = csr_array((terms.values, (terms.rows, terms.columns)), shape=(len(constraints) + 1, len(columns)))
    program = LinearProgram(
        cost=matrix[[-1]].toarray()[0],
        lower=lower,
        upper=upper,
        integer=np.array([variable.is_integer() for variable in columns], bool),
        matrix=matrix[:-1],
        row_lower=row_lower - constants,
        row_upper=row_upper - constants,
        constant=float(constant),
        maximise=any(objective.sense == pyomo.maximize for objective in objectives),
    )
    return NamedProgram(program, list(map(_name, columns)), list(map(_name, constraints)), bool(objectives))


class _Terms:
    """The entries of a matrix with one row for each expression. A variable of an inactive block is added when met."""

    def __init__(self, variables: dict[int, Any]) -> None:
        self.variables = variables
        self.column_of = {key: column for column, key in enumerate(variables)}
        self.linearise = require("pyomo", "repn").generate_standard_repn
        self.rows: list[int] = []
        self.columns: list[int] = []
        self.values: list[float] = []
        self.count = 0

    def add(self, owner: Any, expression: Any) -> float:
        """Add the linear terms of an expression as the next row, and give its constant."""
        reduced = self.linearise(expression, quadratic=False)
        if not reduced.is_linear():
            names = ", ".join(map(_name, reduced.nonlinear_vars[:3]))
            raise InputError(f"{_name(owner)} is not linear in {names}, {_LINEAR_ONLY}")
        for variable, value in zip(reduced.linear_vars, reduced.linear_coefs, strict=True):
            self.variables.setdefault(id(variable), variable)
            self.rows.append(self.count)
            self.columns.append(self.column_of.setdefault(id(variable), len(self.column_of)))
            self.values.append(float(value))
        self.count += 1
        return float(reduced.constant)


def _refuse_other_components(model: Any, pyomo: Any) -> None:
    """Special ordered sets, disjunctions and logical constraints would otherwise be passed over in silence."""
    understood = {pyomo.Block, pyomo.Constraint, pyomo.Objective, pyomo.Suffix, pyomo.Piecewise}
    can_be_active = require("pyomo", "core.base.component").ActiveComponent
    for component in model.component_objects(active=True):
        if isinstance(component, can_be_active) and component.ctype not in understood and len(component):
            raise InputError(f"{component.name} is a {component.ctype.__name__}, {_LINEAR_ONLY}")


def _bounds(variable: Any) -> tuple[float, float]:
    if variable.fixed:
        return variable.value or 0.0, variable.value or 0.0
    if not (variable.is_continuous() or variable.is_integer()):
        raise InputError(f"the domain of {_name(variable)} is not a range of real or of whole numbers")
    return _limits(*variable.bounds)


def _limits(lower: float | None, upper: float | None) -> tuple[float, float]:
    return -np.inf if lower is None else float(lower), np.inf if upper is None else float(upper)


def _name(component: Any) -> str:
    """Pyomo's name, but for the quotes that it puts round some indices."""
    index, name = component.index(), component.parent_component().name
    return name if index is None else f"{name}[{label_text(index)}]"
