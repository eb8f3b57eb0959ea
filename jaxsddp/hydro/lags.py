"""The inflows that a stage hands on, where several stages fall in one season of the inflow model.

Weeks within a month all draw from that month's model, and look back at the same whole months. The month's mean inflow
becomes the first lag once its last stage has passed. For each site, the state after a stage is then

    the stage's inflow, the `order` whole seasons before the stage's own, and the season's mean as far as that stage

where the last leaves out the stage itself. So the noise, which may multiply, touches only the first entry.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from jaxsddp.hydro.terms import Terms
from jaxsddp.inflows import Transition


class Lags:
    """Unless `is_split`, the state is simply the model's own."""

    def __init__(self, case: Terms) -> None:
        self._case, self._model = case, case.inflows
        self._order, self._sites = case.inflows.order, len(case.inflows.names)
        on_inflows = case.end_cuts and any(state.startswith("inflow[") for state in case.end_cuts.states)
        remembers = bool(case.inflows.has_memory or on_inflows)
        handing_on = range(case.stages if on_inflows else case.stages - 1)
        self.is_split = remembers and not all(map(self.ends_season, handing_on))

    def _season(self, stage: int) -> int:
        return self._case.period(stage).since_start(self._model.seasons)

    def ends_season(self, stage: int) -> bool:
        return stage < 0 or self._season(stage + 1) != self._season(stage)

    def _shares(self, stage: int) -> tuple[float, float]:
        """Of the days of all the stages in this one's season, the share before it and its own."""
        if stage < 0:
            return 0.0, 1.0
        first = last = stage
        while not self.ends_season(first - 1):
            first -= 1
        while not self.ends_season(last):
            last += 1
        days = np.array([self._case.period(each).days for each in range(first, last + 1)], float)
        return days[: stage - first].sum() / days.sum(), days[stage - first] / days.sum()

    def is_whole_season(self, stage: int) -> bool:
        """Whether the state after this stage begins with the model's own."""
        return not self.is_split or (self.ends_season(stage - 1) and self.ends_season(stage))

    @property
    def labels(self) -> tuple[str, ...]:
        more = (f"lag {self._order}", "season so far") if self.is_split else ()
        return (*self._model.labels, *(f"{site},{what}" for what in more for site in self._model.names))

    @property
    def initial(self) -> Float[ndarray, " state"]:
        own = self._model.state(self._case.season(0), self._case.recent_inflows)
        return np.pad(own, (0, 2 * self._sites * self.is_split))

    def typical(self, stage: int) -> Float[ndarray, " state"]:
        """The state after a stage, if every inflow has been typical."""
        model = self._model
        if stage < 0 or not self.is_split:
            return np.pad(model.state(self._case.season(stage + 1)), (0, 2 * self._sites * self.is_split))
        season = self._case.season(stage)
        return np.r_[model.typical[season], model.state(season), self._shares(stage)[0] * model.typical[season]]

    def _settling(self, stage: int) -> Float[ndarray, "order+1 order+2"]:
        """For one site, from the state after a stage to the next stage's lags and the season's mean so far."""
        order = self._order
        so_far = np.r_[self._shares(stage)[1], np.zeros(order), 1.0]
        earlier = np.eye(order, order + 2, 1)
        if self.ends_season(stage):
            return np.vstack([so_far, earlier[:-1], np.zeros(order + 2)])
        return np.vstack([earlier, so_far])

    def _for_all_sites(self, matrix: ndarray) -> Any:
        from scipy import sparse

        return sparse.csr_array(sparse.kron(matrix, sparse.identity(self._sites), "csr"))

    def whole_seasons(self, stage: int) -> Any:
        """The matrix from the state after a stage to the model's own: the latest seasons that are complete."""
        return self._for_all_sites(self._settling(stage)[:-1] if self.is_split else np.eye(self._order))

    def step(self, stage: int, own: Transition) -> Transition:
        """A stage's step, from a step of the model in its season."""
        if not self.is_split:
            return own
        from scipy import sparse

        forecast = sparse.csr_array(own.matrix)[: self._sites] @ self.whole_seasons(stage - 1)
        matrix = sparse.csr_array(sparse.vstack([forecast, self._for_all_sites(self._settling(stage - 1))]))
        more = ((0, 0), (0, 2 * self._sites))
        return Transition(matrix, np.pad(own.scale, more, constant_values=1.0), np.pad(own.shift, more))
