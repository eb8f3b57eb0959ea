"""Scale factors that bring an LP's numbers near one. They are powers of two, so scaling loses no digit.

These functions take NumPy or JAX arrays.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from batchlp.sparse_matrix import SparseMatrix

NO_LIMIT = 1e9  # modellers write limits this large to mean none


def equilibrate(matrix: Any) -> tuple[Any, Any]:
    """Row and column factors that make the geometric mean of the sizes in each row and each column one."""
    sparse = isinstance(matrix, SparseMatrix)
    sizes = abs(matrix.values if sparse else matrix)
    xp = _namespace(sizes)
    present = xp.where(sizes > 0, 1.0, 0.0)
    logs = xp.log2(xp.where(sizes > 0, sizes, 1.0))
    if sparse:
        present, logs = matrix.with_values(present), matrix.with_values(logs)
    down, across = map(xp.ones, matrix.shape)
    in_row, in_column = xp.maximum(present @ across, 1.0), xp.maximum(down @ present, 1.0)
    row_logs = logs @ across
    column_logs = down @ logs
    column = 0 * across
    for _ in range(6):
        row = -(row_logs + present @ column) / in_row
        column = -(column_logs + row @ present) / in_column
    return _power_of_two(row), _power_of_two(column)


def unit_of_limits(lower: Any, upper: Any) -> Any:
    """A low typical size: too large a unit would loosen the tolerances, while too small a one does little harm.

    A vast limit counts only where it keeps a quantity away from zero, as a demand does.
    """
    xp = _namespace(lower)
    limits = xp.concatenate([-lower.ravel(), upper.ravel()])
    return _power_of_two(xp.log2(_quantile(xp.where(limits < NO_LIMIT, abs(limits), 0.0), 0.25)))


def unit_of_costs(costs: Any) -> Any:
    """The median of the distinct sizes, or less if some are far smaller.

    Tolerances would hide costs far below the unit, without a sign. Costs far above it, as penalties are, do no
    such harm, so they have no say.
    """
    xp = _namespace(costs)
    ordered = xp.sort(abs(costs).ravel())
    distinct = xp.where(xp.diff(ordered, prepend=0.0) > 0, ordered, 0.0)
    least, low, median = (_quantile(distinct, share) for share in (0.0, 0.25, 0.499))
    return _power_of_two(xp.log2(xp.clip(xp.minimum(2**20 * least, 2**4 * low), median / 2**34, median)))


def _quantile(sizes: Any, share: float) -> Any:
    """Of those that are positive and finite, or one if there are none."""
    xp = _namespace(sizes)
    counted = (sizes > 0) & (sizes < xp.inf)
    ordered = xp.sort(xp.append(xp.where(counted, sizes, xp.inf), xp.inf))
    chosen = ordered[(share * xp.where(counted, 1.0, 0.0).sum()).astype(int)]
    return xp.where(xp.isinf(chosen), 1.0, chosen)


def _power_of_two(exponent: Any) -> Any:
    xp = _namespace(exponent)
    return xp.ldexp(xp.ones_like(exponent), xp.round(exponent).astype("int32"))


def _namespace(array: Any) -> Any:
    return np if isinstance(array, np.ndarray | np.generic) else jnp
