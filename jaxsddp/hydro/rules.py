"""What a case says about its parts beyond their own fields: changes, production planes, constraints and end values.

Months count from 0 for January. Stages, where a planner names them, count from 1.
"""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from jaxtyping import Float
from numpy import ndarray

from jaxsddp.errors import InputError

EVERY_PART = "*"


class Dated:
    """Holds from stage `first` to stage `last`, in every month or in just one."""

    first: int
    last: int | None
    month: int | None

    def holds(self, stage: int, month: int) -> bool:
        return self.first <= stage and (self.last is None or stage <= self.last) and self.month in (None, month)


@dataclass(frozen=True)
class Change(Dated):
    """A new value for one field of one part, or of every part of its kind if the name is `*`."""

    kind: str
    name: str
    field: str
    value: float
    first: int = 1
    last: int | None = None
    month: int | None = None
    block: str | None = None


@dataclass(frozen=True)
class Plane(Dated):
    """generation ≤ constant + storage · the stage's mean storage + turbine · turbined flow + spill · spilled flow"""

    plant: str
    constant: float
    storage: float
    turbine: float
    spill: float = 0.0
    first: int = 1
    last: int | None = None
    month: int | None = None


@dataclass(frozen=True)
class CurvePoint:
    """A level in metres: of the "forebay" at a storage, or of the "tailrace" at an outflow."""

    plant: str
    curve: str
    at: float
    level: float


class Term(NamedTuple):
    coefficient: float
    quantity: str
    name: str


@dataclass(frozen=True)
class Constraint(Dated):
    """lower ≤ expression ≤ upper, for an expression such as `thermal[Gas] + 0.5 * flow[North->South]`.

    It holds in each block, and its penalty is for each hour. With `total`, or if it names only storage, it holds once
    a stage, for amounts in place of rates. Of two constraints with one name, the later wins where both hold.
    """

    name: str
    expression: str
    lower: float = -math.inf
    upper: float = math.inf
    penalty: float = math.inf
    total: bool = False
    first: int = 1
    last: int | None = None
    month: int | None = None
    block: str | None = None

    @property
    def terms(self) -> tuple[Term, ...]:
        return terms_of(self.expression)

    @property
    def by_block(self) -> bool:
        return not self.total and any(term.quantity not in STOCKS for term in self.terms)


# What a constraint can name, and the kind of part that each belongs to.
STOCKS = {"storage": "reservoirs", "start_storage": "reservoirs", "battery": "batteries"}
PLANT_FLOWS = ("inflow", "turbine", "spill", "outflow", "transit")
FLOWS = dict.fromkeys(PLANT_FLOWS, "hydro") | {"channel": "channels"}
POWERS = {
    "hydro": "hydro",
    "thermal": "thermal",
    "renewable": "renewables",
    "flow": "links",
    "charge": "batteries",
    "discharge": "batteries",
    "demand": "loads",
    "deficit": "loads",
    "excess": "regions",
}
QUANTITIES = STOCKS | FLOWS | POWERS

_TERM = re.compile(
    r"\s*(?P<sign>[-+\u2212]?)\s*(?:(?P<number>(?:\d+[.,]?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*[*\u00d7]?\s*)?"
    r"(?P<quantity>[A-Za-z_]+)\s*\[(?P<name>(?:[^][]|\[[^][]*\])*)\]\s*(?=[-+\u2212]|$)"
)


@lru_cache(maxsize=4096)
def terms_of(expression: str) -> tuple[Term, ...]:
    terms: list[Term] = []
    position = 0
    while position < len(expression) or not terms:
        if not (match := _TERM.match(expression, position)):
            raise InputError(
                f"cannot read {expression[position : position + 40].strip()!r}; write a sum of terms such as "
                "storage[Upper Lake] - 0.5 * thermal[Gas], with any constant in lower or upper"
            )
        number = match["number"] or "1"
        if re.fullmatch(r"[1-9]\d{0,2},\d{3}", number):
            raise InputError(f"the comma in {number} may mark thousands or decimals; write the number without it")
        sign = 1 if match["sign"] in ("", "+") else -1
        terms.append(Term(sign * float(number.replace(",", ".")), match["quantity"].lower(), match["name"].strip()))
        position = match.end()
    return tuple(terms)


def expression_of(terms: list[Term] | tuple[Term, ...]) -> str:
    """The text that reads back as these terms."""
    written = (
        f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(float(weight))!r} * '}{quantity}[{name}]"
        for weight, quantity, name in terms
    )
    return " ".join(written).removeprefix("+ ")


@dataclass(frozen=True)
class EndValue:
    """The worth of a further `amount` left after the last stage: of water in a reservoir, or of energy in them all."""

    amount: float
    value: float
    reservoir: str | None = None


@dataclass(frozen=True, eq=False)
class EndCuts:
    """The cost after the last stage is the largest of intercept + slope · states, named like `storage[Upper Lake]`."""

    states: tuple[str, ...]
    intercept: Float[ndarray, " cut"]
    slope: Float[ndarray, "cut state"]
