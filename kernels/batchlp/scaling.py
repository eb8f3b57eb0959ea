"""Scale factors that bring an LP's numbers near one. They are powers of two, so scaling loses no digit.

These functions take NumPy or JAX arrays.
"""

from collections.abc import Callable
from typing import Any

NO_LIMIT = 1e9  # modellers write limits this large to mean none


def equilibrate(magnitude: Any, tie: Callable[[Any], Any] = lambda sums: sums) -> tuple[Any, Any]:
    """Row and column factors that make the geometric mean of each row and column of `magnitude` one.

    `tie` may add up a quantity over columns that must get the same factor.
    """
    xp = magnitude.__array_namespace__()
    present = xp.where(magnitude > 0, 1.0, 0.0)
    logs = xp.log2(xp.where(magnitude > 0, magnitude, 1.0))
    in_row, in_column = xp.maximum(present.sum(-1), 1.0), xp.maximum(tie(present.sum(-2)), 1.0)
    row_logs, column_logs = logs.sum(-1), logs.sum(-2)
    column = 0 * in_column
    for _ in range(6):
        row = -(row_logs + (present @ column[..., None])[..., 0]) / in_row
        column = -tie(column_logs + (row[..., None, :] @ present)[..., 0, :]) / in_column
    return _power_of_two(row), _power_of_two(column)


def unit_of_limits(limits: Any) -> Any:
    """A low typical size: too large a unit would loosen the tolerances, while too small a one does little harm."""
    return _typical(limits, 0.25, NO_LIMIT)


def unit_of_costs(costs: Any) -> Any:
    """The median size, raised if a few tiny tolls would otherwise make the real costs huge."""
    xp = costs.__array_namespace__()
    return xp.maximum(_typical(costs, 0.5, xp.inf), _typical(costs, 0.999, xp.inf) / 2**14)


def _typical(values: Any, quantile: float, below: float) -> Any:
    xp = values.__array_namespace__()
    sizes = xp.abs(values)
    counted = (sizes > 0) & (sizes < below)
    ordered = xp.sort(xp.concat([xp.where(counted, sizes, xp.inf), xp.full(1, xp.inf)]))
    chosen = ordered[(quantile * xp.where(counted, 1.0, 0.0).sum()).astype(int)]
    return _power_of_two(xp.log2(xp.where(xp.isinf(chosen), 1.0, chosen)))


def _power_of_two(exponent: Any) -> Any:
    xp = exponent.__array_namespace__()
    return xp.ldexp(xp.ones_like(exponent), xp.round(exponent).astype("int32"))
