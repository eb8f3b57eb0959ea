"""The language of generic constraints: sums, products, conditions and named parameters.

An expression is worked out for every stage and block at once. Its weights broadcast to the shape [stage, block], and
have an axis of blocks only if something that they read is given by block. That decides how many rows it makes.
"""

from __future__ import annotations

import ast
import functools
import operator
import re
from typing import Any

import numpy as np
from numpy import ndarray

from jaxsddp.formats.novomodelo.registry import Registry
from jaxsddp.formats.novomodelo.variables import ONE, Linear, NotModelledError, Variables, Weight, scaled, total

CONSTRAINTS = "constraints/generic_constraints.json"
PARAMETERS = "constraints/generic_parameters.json"
MAX_DEPTH = 50
_RELATIONS = {ast.LtE: "<=", ast.GtE: ">=", ast.Eq: "=="}
_COMPARISONS = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
}


class Evaluator:
    """Reads an expression with Python's parser, whose arithmetic and logic are the same. Nothing is executed."""

    def __init__(self, case: Registry, variables: Variables) -> None:
        self._time, self._variables = case.timeline, variables
        named = case.folder.record(CONSTRAINTS).get("expressions", [])
        entries = case.folder.plain(PARAMETERS)["scalar_parameters"] if case.folder.has(PARAMETERS) else []
        self._parameters = {entry["name"]: entry for entry in entries}
        self._parameters |= {each["name"]: {"kind": "expression", "expression": each["expression"]} for each in named}
        self._known: dict[str, Linear] = {}

    def relation(self, text: str) -> tuple[Linear, str]:
        """The left side less the right, and the operator between them, if there is one."""
        match _parsed(text):
            case ast.Compare(left, [sign], [right]) if type(sign) in _RELATIONS:
                return total(self._linear(left), scaled(self._linear(right), -1.0)), _RELATIONS[type(sign)]
            case node:
                return self._linear(node), ""

    def condition(self, text: str) -> ndarray:
        """Whether it holds, by stage and block."""
        return self._holds(_parsed(text), 0)

    def _holds(self, node: ast.expr, depth: int) -> ndarray:
        match node:
            case ast.BoolOp(connective, parts):
                join = np.logical_and if isinstance(connective, ast.And) else np.logical_or
                return functools.reduce(join, (self._holds(part, depth) for part in parts))
            case ast.Compare(left, [sign], [right]) if type(sign) in _COMPARISONS:
                one, other = (self._variables.as_data(self._linear(side, depth)) for side in (left, right))
                if one is not None and other is not None:
                    return np.asarray(_COMPARISONS[type(sign)](one, other))
        raise NotModelledError(f"the condition {_shown(node)}")

    def _linear(self, node: ast.expr, depth: int = 0) -> Linear:
        """`depth` counts the named parameters that are being worked out."""
        match node:
            case ast.Constant(int() | float() as number):
                return {ONE: float(number)}
            case ast.Name(name) if name.startswith("_"):
                return self._parameter(name[1:], depth)
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                return scaled(self._linear(operand, depth), -1.0 if isinstance(sign, ast.USub) else 1.0)
            case ast.BinOp(_, ast.Add() | ast.Sub(), _):
                return total(*(scaled(self._linear(addend, depth), sign) for addend, sign in _addends(node)))
            case ast.BinOp(left, ast.Mult(), right):
                # A load stays a term of its own if it can, so that it follows a change of demand.
                plainer, other = sorted((self._linear(left, depth), self._linear(right, depth)), key=_terms_in)
                for factor, linear in ((plainer, other), (other, plainer)):
                    if (value := self._variables.as_data(factor)) is not None:
                        return scaled(linear, value)
            case ast.BinOp(left, ast.Div(), right):
                if (value := self._variables.as_data(self._linear(right, depth))) is not None:
                    with np.errstate(divide="ignore"):
                        return scaled(self._linear(left, depth), np.divide(1.0, value))
            case ast.Call(ast.Name("if_"), [condition, *branches], []) if len(branches) == 2:
                holds = self._holds(condition, depth)
                then, otherwise = (self._linear(branch, depth) for branch in branches)
                return {key: np.where(holds, then.get(key, 0.0), otherwise.get(key, 0.0)) for key in then | otherwise}
            case ast.Call(ast.Name(function), arguments, keywords):
                named = {str(keyword.arg): _whole(keyword.value) for keyword in keywords}
                return self._variables.call(function, [_whole(argument) for argument in arguments], named)
        raise NotModelledError(f"the term {_shown(node)}")

    def _parameter(self, name: str, depth: int) -> Linear:
        if name not in self._known:
            entry = self._parameters[name]
            if entry["kind"] != "expression":
                self._known[name] = {ONE: self._values(entry)}
            elif depth < MAX_DEPTH:
                self._known[name] = self._linear(_parsed(entry["expression"]), depth + 1)
            else:
                raise NotModelledError(f"the parameter {name}, which refers to itself,")
        return self._known[name]

    def _values(self, entry: dict[str, Any]) -> Weight:
        """These tables count the stages from 0, whatever their ids."""
        stages, blocks = map(range, self._time.hours.shape)
        match entry["kind"]:
            case "constant":
                return float(entry["value"])
            case "per_stage" | "seasonal" as kind:
                given = dict(entry["values"])
                keys = stages if kind == "per_stage" else self._time.season_ids
                return np.array([[given[key or 0]] for key in keys], float)
            case "per_stage_block":
                given = {(stage, block): value for stage, block, value in entry["block_values"]}
                return np.array([[given[stage, block] for block in blocks] for stage in stages], float)
            case "computed":
                return self._variables.computed(entry["computed_spec"]["tag"], entry["computed_spec"]["hydro_id"])
        raise NotModelledError(f"a parameter of kind {entry['kind']}")


def _parsed(text: str) -> ast.expr:
    """`@name` and `if` are no Python, so they are read as `_name` and `if_`."""
    source = re.sub(r"\bif\s*\(", "if_(", " ".join(text.replace("@", "_").split()))
    try:
        return ast.parse(source, mode="eval").body
    except (SyntaxError, RecursionError, MemoryError):
        raise NotModelledError(f"the expression {text.strip()[:60]!r}") from None


def _shown(node: ast.expr) -> str:
    return repr(re.sub(r"\b_", "@", ast.unparse(node)).replace("if_(", "if(")[:60])


def _whole(node: ast.expr) -> int:
    if not (isinstance(node, ast.Constant) and isinstance(node.value, int | float) and node.value % 1 == 0):
        raise NotModelledError(f"the argument {_shown(node)}")
    return int(node.value)


def _terms_in(linear: Linear) -> int:
    return len(linear.keys() - {ONE})


def _addends(node: ast.expr) -> list[tuple[ast.expr, float]]:
    """The parts of a sum, with their signs. By a loop, since a long sum nests deeper than a recursion may."""
    addends = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        addends.append((node.right, 1.0 if isinstance(node.op, ast.Add) else -1.0))
        node = node.left
    return [(node, 1.0), *reversed(addends)]
