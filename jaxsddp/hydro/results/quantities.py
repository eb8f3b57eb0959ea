"""What a policy did in each scenario and stage, under names and units that a planner knows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy import ndarray

from jaxsddp.errors import InputError
from jaxsddp.hydro.case import Case
from jaxsddp.inputs import number as as_number
from jaxsddp.inputs import text
from jaxsddp.names import hint
from jaxsddp.numerals import number

if TYPE_CHECKING:
    import pandas

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
NEGLIGIBLE = 1e-6  # of the amount that a deficit or a shortfall is measured against
WHOLE_SYSTEM = "system"


def within(region: str, item: str) -> str:
    """The name of a plant or a source in a result that has totals for the regions and the system too."""
    return f"{region}, {item}"


class Quantity(NamedTuple):
    """One kind of result. A scenario holds NaN from the stage in which it became infeasible."""

    values: Float[ndarray, "scenario stage item"]
    names: tuple[str, ...]
    unit: str = ""

    def of(self, name: str) -> Float[ndarray, "scenario stage"]:
        if name not in self.names:
            raise InputError(f"there is no {name!r} in this result; {hint(name, self.names)}")
        return self.values[..., self.names.index(name)]


class Summary(NamedTuple):
    """Statistics over the scenarios. They are NaN wherever a scenario is infeasible: none is left out."""

    mean: Float[ndarray, "..."]
    quantiles: Float[ndarray, "level ..."]
    levels: tuple[float, ...]


def summarise(values: Float[ndarray, "scenario ..."], levels: Sequence[float] = QUANTILES) -> Summary:
    values = np.where(np.isfinite(values), values, np.nan)
    return Summary(values.mean(axis=0), np.quantile(values, levels, axis=0), tuple(levels))


def price_limits(floor: float | None, cap: float | None) -> tuple[float, float]:
    low = -np.inf if floor is None else as_number(floor, "the price floor")
    high = np.inf if cap is None else as_number(cap, "the price cap")
    if low > high:
        raise InputError(f"the price floor, {low:g}, is above the price cap, {high:g}")
    return low, high


class DeficitRisk(NamedTuple):
    """The share of scenarios in which some month of a year has a deficit deeper than a share of demand."""

    frequency: Float[ndarray, "year region depth"]
    years: tuple[str, ...]
    regions: tuple[str, ...]  # those with demand, then the whole system
    depths: tuple[float, ...]  # where each deficit tier begins, so the first is zero


@dataclass(frozen=True, eq=False)
class Results:
    """`results["storage"]` is a `Quantity`, and `quantities` lists them all.

    Every run has `cost`, which is not discounted. A hydrothermal case adds, by plant, `storage` (at the end of the
    stage), `inflow`, `turbine`, `spill`, `hydro`, `thermal`, `renewable`, `curtailment`, `water_value`,
    `water_shortfall` and `outflow_shortfall`; by link, `flow`; and by region, `demand`, `deficit` and `marginal_cost`.
    `stored_energy` and `inflow_energy` have the items "system", each region, and each plant as "region, plant", and so
    have `stored_energy_share` and `inflow_energy_share`, in percent of the most and of the long-term mean.
    `generation` has items such as "system, hydro" and "region, thermal", and `costs` splits `cost` by kind.
    Rates are means over the hours of the stage, and `by_block[block][name]` has the prices and the dispatch of each
    block. A case with the equipment has `evaporation`, `withdrawal`, `transit`, `channel`, `pumping`, `losses`,
    `excess`, `charge`, `discharge`, `battery` and `built`. One that misses a soft limit has `violation`, at its worst.
    Any other problem adds `variables`, `states` as they leave the stage, and `state_value`, which is what one more unit
    of each would be worth as it enters.
    """

    quantities: Mapping[str, Quantity]
    total: Float[ndarray, " scenario"]  # discounted, over every stage, less the water's end value; inf if infeasible
    scenarios: tuple[int, ...]  # numbers from 1, or the year in which each stretch of history begins
    description: str = ""  # which scenarios these are
    case: Case | None = None
    caveats: tuple[str, ...] = ()  # of the conditions; `warnings` adds those of the outcome
    by_block: Mapping[str, Mapping[str, Quantity]] = field(default_factory=dict)
    energy_weights: Float[ndarray, "stage block"] | None = None  # the energy that a unit of power gives

    def __getitem__(self, name: str) -> Quantity:
        if text(name, "the name of a result") not in self.quantities:
            raise InputError(f"there is no result {name!r}; {hint(name, self.quantities)}")
        return self.quantities[name]

    @property
    def costs(self) -> Float[ndarray, "scenario stage"]:
        return self["cost"].values[..., 0]

    @property
    def feasible(self) -> Bool[ndarray, " scenario"]:
        return np.isfinite(self.total)

    @property
    def stages(self) -> int:
        return self.costs.shape[1]

    @property
    def study_stages(self) -> int:
        return min((self.case and self.case.study_stages) or self.stages, self.stages)

    @property
    def dates(self) -> tuple[str, ...]:
        """Each stage's date. A problem that is not a hydrothermal case has none."""
        return tuple(map(self.case.date, range(self.stages))) if self.case else ()

    @property
    def study_total(self) -> Float[ndarray, " scenario"]:
        """The discounted cost of the study horizon alone."""
        if self.case is None:
            return self.total
        return self.costs[:, : self.study_stages] @ self.case.discounts(self.study_stages)

    def summary(self, name: str = "cost", levels: Sequence[float] = QUANTILES) -> Summary:
        """The mean and quantiles of a quantity by stage and item, or of "total" or "study_total"."""
        return summarise(getattr(self, name) if name in ("total", "study_total") else self[name].values, levels)

    def with_price(self, floor: float | None = None, cap: float | None = None) -> Results:
        """The results with a `price` too: the marginal cost of each block, held between a floor and a cap."""
        low, high = price_limits(floor, cap)
        if self.case is None or self.energy_weights is None:
            raise InputError("only a hydrothermal case has prices to hold between a floor and a cap")

        def held(found: Mapping[str, Quantity]) -> Quantity:
            return found["marginal_cost"]._replace(values=found["marginal_cost"].values.clip(low, high))

        by_block = {block: {**found, "price": held(found)} for block, found in self.by_block.items()}
        price = held(self.quantities)
        if by_block:
            shares = self.energy_weights / self.energy_weights.sum(axis=1, keepdims=True)
            prices = np.array([found["price"].values for found in by_block.values()])
            price = price._replace(values=np.einsum("bsti,tb->sti", prices, shares))
        return replace(self, quantities={**self.quantities, "price": price}, by_block=by_block)

    @property
    def negligible_price(self) -> float:
        """A hundredth of the cost of the cheapest fuel or deficit."""
        assert self.case
        system = self.case.system
        return (
            min([*system.ever("thermal", "cost").values(), *system.ever("deficit", "cost").values()], default=0) / 100
        )

    @property
    def negligible_water_value(self) -> float:
        """What a unit of water is worth at a negligible price, with a production of one."""
        assert self.case
        return self.negligible_price * self.case.units.energy_per_water

    @property
    def prices_are_zero(self) -> bool:
        """Whether every marginal cost in the study horizon is negligible."""
        paid = [self["marginal_cost"].of(region)[:, : self.study_stages] for region in self["demand"].names]
        return bool(self.feasible.all() and np.abs(paid).max(initial=0.0) <= self.negligible_price)

    def study_costs(self) -> dict[str, float]:
        """The mean discounted cost of the study horizon, by kind."""
        assert self.case
        by_stage = self["costs"].values[:, : self.study_stages].mean(axis=0)
        return dict(zip(self["costs"].names, (self.case.discounts(self.study_stages) @ by_stage).tolist(), strict=True))

    def areas(self, name: str) -> list[str]:
        """The items of a result in energy that are the whole system and, if it has several, its regions."""
        assert self.case
        regions = [region.name for region in self.case.system.regions if region.name in self[name].names[1:]]
        return [*self[name].names[:1], *(regions if regions[1:] else ())]

    def deficit_risk(self) -> DeficitRisk:
        """By calendar year of the study horizon. An infeasible month counts as a deficit of every depth."""
        if self.case is None:
            raise InputError("only a hydrothermal case has deficits")
        deficit, demand = (self[name].values[:, : self.study_stages] for name in ("deficit", "demand"))
        deficit, demand = (np.dstack([each, each.sum(axis=2)]) for each in (deficit, demand))
        system = self.case.system
        depths = np.cumsum([0.0, *(system.deficit[tier].depth for tier in system.tiers(system.loads[0].name)[:-1])])
        served = deficit[..., None] <= demand[..., None] * depths + NEGLIGIBLE * demand[..., -1:, None]
        years = self._study_years()
        return DeficitRisk(
            np.array([(~served[:, stages]).any(axis=1).mean(axis=0) for stages in years.values()]),
            tuple(years),
            (*self["deficit"].names, WHOLE_SYSTEM),
            tuple(depths.round(12).tolist()),
        )

    def unserved_energy(self) -> Quantity:
        """By scenario, by calendar year of the study horizon in place of stage, and by region, then for the system."""
        if self.case is None:
            raise InputError("only a hydrothermal case has deficits")
        hours = 1.0 if self.energy_weights is None else self.energy_weights.sum(axis=1, keepdims=True)
        energy = self["deficit"].values * hours
        by_year = np.stack([energy[:, stages].sum(axis=1) for stages in self._study_years().values()], axis=1)
        names = (*self["deficit"].names, WHOLE_SYSTEM)
        return Quantity(np.dstack([by_year, by_year.sum(axis=2)]), names, self.case.units.energy)

    def _study_years(self) -> dict[str, list[int]]:
        assert self.case
        years: dict[str, list[int]] = {}
        for stage in range(self.study_stages):
            years.setdefault(self.case.year(stage), []).append(stage)
        return years

    @property
    def warnings(self) -> list[str]:
        """What a reader must know before trusting the figures."""
        found, count = [], len(self.scenarios)
        if failed := int((~self.feasible).sum()):
            scenario = int(self.feasible.argmin())
            stage = int(np.isnan(self.costs[scenario]).argmax()) + 1
            found.append(
                f"{failed:,} of {count:,} scenarios are infeasible, such as scenario {self.scenarios[scenario]} in "
                f"stage {stage}. Means and quantiles that would include them are left empty."
            )
        word = self.case.stage_word if self.case else "stage"
        causes = {
            "water_shortfall": "Water was made up at a penalty, to cover a negative inflow or a minimum storage,",
            "outflow_shortfall": "A minimum outflow was missed, at a penalty,",
        }
        for name in (name for name in causes if name in self.quantities):
            amount = np.nan_to_num(self[name].values)
            used = amount > NEGLIGIBLE * np.nan_to_num(self["turbine"].values).max(initial=1.0)
            if used.any():
                worst = self[name].names[amount.max(axis=(0, 1)).argmax()]
                found.append(
                    f"{causes[name]} in {used.any(axis=(1, 2)).sum():,} of {count:,} scenarios: up to "
                    f"{number(amount.max(), self[name].unit)} in a {word}, at {worst}. Costs include the penalty."
                )
        return [*found, *self._violations(), *self.caveats]

    def _violations(self) -> list[str]:
        if "violation" not in self.quantities:
            return []
        missed = np.nan_to_num(self["violation"].values) > NEGLIGIBLE
        scenarios, by_limit = missed.any(axis=(1, 2)).sum(), missed.sum(axis=(0, 1))
        often = [
            self["violation"].names[limit] for limit in np.argsort(-by_limit, kind="stable")[:3] if by_limit[limit]
        ]
        warning = (
            f"Soft limits were missed in {scenarios:,} of {len(self.scenarios):,} scenarios, most often "
            f"{', '.join(often)}. Costs include the penalties."
        )
        return [warning] if often else []

    def index(self) -> dict[str, ndarray]:
        """The columns that identify each row of a table with one row for each scenario and stage."""
        by_stage = {"stage": np.arange(1, self.stages + 1)}
        if self.case:
            by_stage["date" if self.case.calendar.days else self.case.calendar.step] = np.array(self.dates)
        repeated = {name: np.tile(column, len(self.scenarios)) for name, column in by_stage.items()}
        return {"scenario": np.repeat(self.scenarios, self.stages), **repeated}

    def frame(self, *names: str) -> pandas.DataFrame:
        """One row for each scenario and stage, and columns by quantity, name and unit. By default, every quantity."""
        import pandas

        chosen = {name: self[name] for name in names or self.quantities}
        index = self.index()
        columns = [(name, item, each.unit) for name, each in chosen.items() for item in each.names]
        return pandas.DataFrame(
            np.concatenate([each.values for each in chosen.values()], axis=2).reshape(len(index["stage"]), -1),
            index=pandas.MultiIndex.from_arrays(list(index.values()), names=list(index)),
            columns=pandas.MultiIndex.from_tuples(columns, names=("quantity", "name", "unit")),
        )
