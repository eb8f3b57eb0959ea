"""What every inflow model gives: a linear step from one month's state to the next.

The state stacks the latest inflows of every site, newest month first, so its first entries are the current inflows.
Months count from 0 for January and wrap around. In a model by week, read "week" for "month": a year then has 52.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy import ndarray
from numpy.typing import ArrayLike

from jaxsddp.errors import InputError
from jaxsddp.inflows.noise import MONTE_CARLO, Sampling
from jaxsddp.inputs import floats, shown, typed, whole

MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
WEEKS = tuple(f"W{week:02}" for week in range(1, 53))
MAX_DENSE_STATES = 256


def season_names(seasons: int) -> tuple[str, ...]:
    return WEEKS if seasons == len(WEEKS) else MONTHS


def seasons_of(array: ArrayLike, axis: int = 0) -> int:
    """52 if the array is by week along this axis, and otherwise the 12 that it should have."""
    return len(WEEKS) if np.shape(array)[axis : axis + 1] == (len(WEEKS),) else len(MONTHS)


class Transition(NamedTuple):
    """One month's openings, all equally likely: state' = scale * (matrix @ state) + shift.

    Attributes:
        matrix: The forecast, from state to state. For a large state it is a sparse array of SciPy's.
        scale: The factor on the forecast, by opening and state.
        shift: The term that is added to it, by opening and state.
    """

    matrix: Any
    scale: Float[ndarray, "opening state"]
    shift: Float[ndarray, "opening state"]

    def advance(self, state: Float[ndarray, "*opening state"]) -> Float[ndarray, "opening state"]:
        """Take the month's step.

        Args:
            state: The state that enters the month: one for all openings, or one for each.

        Returns:
            The state after each opening.
        """
        return self.scale * (state @ self.matrix.T) + self.shift


@dataclass(frozen=True, eq=False)
class InflowModel(ABC):
    """The base class of models of monthly or weekly inflows.

    A model's state stacks the latest inflows of every site, newest month first. Months count from 0 for January. In a
    model by week, read "week" for "month".

    Attributes:
        names: The sites.
    """

    names: tuple[str, ...]

    @property
    def order(self) -> int:
        """How many months the state holds. A model with no memory still holds the current one."""
        return 1

    @property
    def seasons(self) -> int:
        """12 for a model by month, and 52 for one by week."""
        return len(self.typical)

    @property
    def has_memory(self) -> bool:
        """Whether a month's inflows depend on those before it."""
        return False

    @property
    def states(self) -> tuple[str, ...]:
        """The name of each entry of the state."""
        lags = ["inflow", *(f"inflow_lag{lag}" for lag in range(1, self.order))]
        return tuple(f"{lag}[{name}]" for lag in lags for name in self.names)

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """The labels of the same entries in a problem, where they make the state `inflow`."""
        return tuple(f"{site},lag {lag}" if lag else site for lag in range(self.order) for site in self.names)

    @property
    @abstractmethod
    def typical(self) -> Float[ndarray, "season site"]:
        """A central inflow for each month, which stands in for a past that is not known."""

    @abstractmethod
    def transition(
        self, month: int, openings: int, rng: np.random.Generator, sampling: Sampling = MONTE_CARLO
    ) -> Transition:
        """Draw the openings of a month.

        Args:
            month: The calendar month, from 0.
            openings: How many to draw.
            rng: The source of random numbers.
            sampling: How the noise is drawn.

        Returns:
            The linear step from the state that enters the month to the state after each opening.
        """

    def state(self, month: int, recent: ArrayLike = ()) -> Float[ndarray, " state"]:
        """The state that enters a month.

        Args:
            month: The calendar month, from 0.
            recent: The inflows just before it, by month and site, oldest first. Months that it does not reach, and
                its NaNs, take their typical inflow.

        Returns:
            The state, as one vector.
        """
        lags = self.typical[(month - 1 - np.arange(self.order)) % self.seasons]
        known = self._by_site(recent, "recent inflows")[::-1][: self.order]
        lags[: len(known)] = np.where(np.isnan(known), lags[: len(known)], known)
        return lags.ravel()

    def replay(self, inflows: ArrayLike) -> Transition:
        """The month whose openings are the rows of `inflows[opening, site]`, whatever came before."""
        return self._step(self._ageing, 1.0, self._by_site(inflows, "inflows to replay"))

    def simulate(
        self, months: int, scenarios: int = 1, *, start: int = 0, recent: ArrayLike = (), seed: int = 0
    ) -> Float[ndarray, "scenario month site"]:
        """Draw synthetic inflows.

        Args:
            months: The length of each scenario.
            scenarios: How many scenarios to draw.
            start: The calendar month in which they begin, from 0.
            recent: The inflows just before that month, as for `state`.
            seed: The seed of the draws.

        Returns:
            The inflows by scenario, month and site.
        """
        months, scenarios = whole(months, "the months"), whole(scenarios, "the scenarios")
        start, rng = typed(start, int, "the starting month"), np.random.default_rng(whole(seed, "the seed"))
        state = self.state(start, recent)
        inflows = np.empty((scenarios, months, len(self.names)))
        for step in range(months):
            state = self.transition(start + step, scenarios, rng).advance(state)
            inflows[:, step] = state[:, : len(self.names)]
        return inflows

    @cached_property
    def _ageing(self) -> Any:
        """The matrix that makes every lag a month older and leaves the current inflows at zero."""
        return self._matrix(np.zeros(0, int), np.zeros(0, int), np.zeros(0))

    def _matrix(self, site: ndarray, state: ndarray, weight: ndarray) -> Any:
        """The transition matrix that ages the lags, and forecasts each site with these weights on the state."""
        sites, size = len(self.names), self.order * len(self.names)
        lags = np.arange(sites, size)
        places, values = (np.r_[site, lags], np.r_[state, lags - sites]), np.r_[weight, np.ones(len(lags))]
        if size > MAX_DENSE_STATES:
            from scipy.sparse import csr_array

            return csr_array((values, places), shape=(size, size))
        matrix = np.zeros((size, size))
        matrix[places] = values
        return matrix

    def _step(self, matrix: Any, scale: ndarray | float, shift: Float[ndarray, "opening site"]) -> Transition:
        """The transition with this scale and shift on the current inflows, and none on the lags."""
        lags = ((0, 0), (0, (self.order - 1) * len(self.names)))
        scale = np.broadcast_to(scale, shift.shape)
        return Transition(matrix, np.pad(scale, lags, constant_values=1.0), np.pad(shift, lags))

    def _by_site(self, values: ArrayLike, what: str) -> Float[ndarray, "row site"]:
        array = floats(values, what)
        if array.size and (array.ndim > 2 or array.shape[-1:] != (len(self.names),)):
            raise InputError(f"{what} need one column for each of {len(self.names)} sites, not shape {array.shape}")
        return array.reshape(-1, len(self.names))

    def __post_init__(self) -> None:
        object.__setattr__(self, "names", tuple(self.names))
        if not self.names or len(set(self.names)) < len(self.names):
            raise InputError(f"an inflow model needs one or more distinct site names, not {list(self.names)}")

    def _accept(self, field: str, *shapes: tuple[int | str, ...]) -> None:
        """Keep a field as a finite array of one of these shapes, where a word stands for any positive length."""
        array = np.asarray(getattr(self, field), dtype=float)
        if not array.size or not any(_fits(array.shape, shape) for shape in shapes):
            wanted = " or ".join(f"({', '.join(map(str, shape))})" for shape in shapes)
            raise InputError(f"inflow model: {field} must have shape {wanted}, not {array.shape}")
        if not np.isfinite(array).all():
            raise InputError(f"inflow model: {field} holds a value that is not a finite number")
        object.__setattr__(self, field, array)

    def _accept_covariance(self) -> None:
        self._accept("covariance", (self.seasons, len(self.names), len(self.names)))
        for month, matrix in zip(season_names(self.seasons), vars(self)["covariance"], strict=True):
            slack = 1e-6 * np.abs(matrix).max()
            if np.abs(matrix - matrix.T).max() > slack or np.linalg.eigvalsh(matrix)[0] < -slack * len(matrix):
                raise InputError(f"inflow model: the covariance of {month} is not symmetric and positive semidefinite")


def _fits(actual: tuple[int, ...], wanted: tuple[int | str, ...]) -> bool:
    return len(actual) == len(wanted) and all(isinstance(w, str) or a == w for a, w in zip(actual, wanted, strict=True))


def as_model(given: object) -> InflowModel:
    if not isinstance(given, InflowModel):
        raise InputError(f"the first argument must be an inflow model, such as `fit` returns, not {shown(given)}")
    return given
