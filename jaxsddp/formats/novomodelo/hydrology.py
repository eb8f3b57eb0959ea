"""The inflow model of a case: the one that it gives, the one that its solver fitted, or our own fit to its history."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, cast

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from jaxsddp.errors import InputError
from jaxsddp.formats.novomodelo.given_inflows import EXTERNAL, read_scenarios, with_openings
from jaxsddp.formats.novomodelo.past_inflows import HISTORY, Past
from jaxsddp.formats.novomodelo.registry import Registry
from jaxsddp.formats.novomodelo.timeline import STAGES, date
from jaxsddp.hydro import Case
from jaxsddp.inflows import Additive, Sampling, Skewed, Truncated, fit
from jaxsddp.inflows.fitting import FAMILIES
from jaxsddp.inflows.statistics import nearest_correlation

STATISTICS, LAGS = "inflow_seasonal_stats.parquet", "inflow_ar_coefficients.parquet"
ANNUAL, NOISE, CORRELATION = "inflow_annual_component.parquet", "noise_openings.parquet", "correlation.json"
ANNUAL_COLUMNS = ("annual_coefficient", "annual_mean_m3s", "annual_std_m3s")
ANNUAL_LAGS = 12
MAX_LAG = 52
LONGEST_MONTH = 35  # days, as five whole weeks

BySeason = Float[ndarray, "season site"]


def with_inflows(frame: Case, case: Registry) -> Case:
    """The frame with the case's inflow model, history, recent inflows and openings."""
    case.folder.ignore(
        HISTORY, EXTERNAL, *(f"scenarios/{name}" for name in (STATISTICS, LAGS, ANNUAL, NOISE, CORRELATION))
    )
    if not case.hydros.names:
        case.config.ignore("estimation", "modeling")
        for stage in case.timeline.stages:
            stage.ignore("sampling_method")
        return frame
    hydrology = Hydrology(case)
    frame = replace(frame, history=hydrology.history, sampling=Sampling("latin-hypercube"))
    if listed := hydrology.listed_openings():
        chances = tuple(np.array(list(each.values())) for each in case.timeline.chances)
        if (family := hydrology.family()) is Skewed:
            case.folder.refuse("config.json", "inflow_residual lognormal_3p with inflows that are given by stage")
        frame = with_openings(replace(frame, probabilities=chances), family, hydrology.sites, listed)
        return replace(frame, recent_inflows=hydrology.past.recent(cast(Additive, frame.inflows)))
    model = hydrology.model()
    recent = hydrology.past.recent(model)
    noise = hydrology.noise()
    _warn_of_differences(case, model, noise)
    if hydrology.external:
        frame = replace(frame, openings=tuple(hydrology.openings))
    return replace(frame, inflows=model, recent_inflows=recent, noise=noise)


def with_more_lags(converted: Case, case: Registry, lags: int) -> Case:
    """The converted case with a state that remembers this many seasons, for cuts at its end that depend on them."""
    hydrology, model = Hydrology(case), converted.inflows
    if not hydrology.allows_lags() or lags <= model.order:
        return converted
    assert isinstance(model, Additive)
    model = replace(model, coefficients=np.pad(model.coefficients, [(0, 0), (0, lags - model.order), (0, 0)]))
    return replace(converted, inflows=model, recent_inflows=hydrology.past.recent(model))


def _warn_of_differences(case: Registry, model: Additive, noise: tuple[ndarray, ...]) -> None:
    is_random = model.covariance.any()
    if is_random and not noise:
        case.folder.warn(STAGES, "without --fitted, the openings are our own draw")
    if not (isinstance(model, Truncated) and model.has_memory):
        return
    if not noise or (is_random and max(case.timeline.frame.openings) > 1):
        difference = "inflows that stop at zero are not linear in their lags, so each opening takes the closest line"
        case.folder.warn("config.json", difference)
    if case.is_cobre:
        case.folder.warn("config.json", "after a truncated inflow, Cobre forecasts from zero, and we from what it was")


class Hydrology:
    def __init__(self, case: Registry) -> None:
        self._case, self._time, self.sites = case, case.timeline, tuple(case.hydros.names)
        self._seasons = self._time.frame.calendar.seasons
        self._start = self._time.frame.period(0).since_start(self._seasons)
        self._folder, self._prefix = (case.fitted, "stochastic/") if case.fitted else (case.folder, "scenarios/")
        self.past = Past(case)
        self.history = self.past.history
        with case.folder.blaming(EXTERNAL):
            self._scenarios = read_scenarios(case)
        self.external = [np.array(list(scenarios.values())) for scenarios in self._scenarios]
        self.openings: list[int] = [stage.get("num_openings", 0) for stage in self._time.stages]
        if self.external:  # a stage has no more openings than scenarios
            self.openings = np.minimum(self.openings, list(map(len, self.external))).tolist()
        if any(len(each) > 1 for each in self.external) and not self._time.chances:
            difference = "that program trains along these scenarios, and we along the openings"
            case.folder.warn(EXTERNAL, f"{difference}, so its bound may stay lower")

    def listed_openings(self) -> list[Float[ndarray, "opening site"]]:
        """The inflows of every stage's openings, if a graph names them or their statistics differ within a season."""
        case, time = self._case, self._time
        has_lags = any(self._folder.has(self._prefix + name) and self._has_weights(name) for name in (LAGS, ANNUAL))
        if time.chances and (has_lags or not self.external):
            case.folder.refuse(STAGES, "a node's scenario_id, with lags or with inflows that are not external,")
        if time.chances and self.external:
            case.config.ignore("estimation")
            with case.folder.blaming(EXTERNAL):
                named = zip(self._scenarios, time.chances, strict=True)
                return [np.array([given[id] for id in ids]) for given, ids in named]
        if has_lags or (self.history and not (case.fitted or self.external)):
            return []
        with self._folder.blaming(self._prefix + STATISTICS):
            moments = self._moments_by_stage()
        latest = {self._season(id): own for id, own in zip(time.place, moments, strict=True)}
        if np.isnan(moments).any() or np.allclose(moments, [latest[self._season(id)] for id in time.place], 1e-9, 0):
            return []
        case.config.ignore("estimation")
        if not (noise := self.noise()):
            if moments[:, 1].any():
                case.folder.refuse(STAGES, "without --fitted, random inflows whose statistics differ within a season")
            noise = tuple(np.zeros((count or 1, len(self.sites))) for count in self.openings)
        return [mean + spread * scores for (mean, spread), scores in zip(moments, noise, strict=True)]

    def _has_weights(self, name: str) -> bool:
        columns = ("coefficient", "lag") if name == LAGS else ANNUAL_COLUMNS
        return any(row[columns[0]] for row in self._rows(name, *columns))

    def _moments_by_stage(self) -> Float[ndarray, "stage 2 site"]:
        """Means and standard deviations: those of the given scenarios, or else as stated, or else NaN."""
        if self.external:
            return np.array([[inflows.mean(axis=0), inflows.std(axis=0)] for inflows in self.external])
        moments = np.full((len(self._time.ids), 2, len(self.sites)), np.nan)
        for row in self._rows(STATISTICS, "mean_m3s", "std_m3s"):
            if (stage := self._time.place.get(row["stage_id"])) is not None:
                moments[stage, :, self._case.hydros.place[row["hydro_id"]]] = row["mean_m3s"], row["std_m3s"]
        return moments

    def _statistics(self) -> Float[ndarray, "2 season site"]:
        """Means and standard deviations. Those of given scenarios go first, at a plant that has no lags."""
        statistics = self._by_season(STATISTICS, "mean_m3s", "std_m3s")
        if not self.external:
            return statistics
        lagging = {row["hydro_id"] for row in self._rows(LAGS, "coefficient", "lag")}
        sites = [place for id, place in self._case.hydros.place.items() if id not in lagging]
        by_season: dict[int, ndarray] = {}
        for id, moments in zip(self._time.place, self._moments_by_stage()[..., sites], strict=True):
            if not np.allclose(by_season.setdefault(self._season(id), moments), moments, rtol=1e-9, atol=1e-9):
                self._case.folder.refuse(EXTERNAL, "with lags, a distribution that differs within a season")
            statistics[:, self._season(id), sites] = moments
        return statistics

    def allows_lags(self) -> bool:
        """Only if our seasons are those of the case are that program's lags the same as ours."""
        time = self._time
        weeks = time.cycle == "weekly" and time.starts[0].weekday() == 0 and bool((time.days == 7).all())
        ours = [time.frame.period(stage).month for stage in range(len(time.stages))]
        same_stages = np.array_equal(np.diff(ours), np.not_equal(time.season_ids[1:], time.season_ids[:-1]))
        months = time.cycle == "monthly" and self._seasons == 12 and same_stages and time.days.max() <= LONGEST_MONTH
        if None not in time.season_ids and (weeks or months):
            return True
        self._case.folder.refuse(STAGES, "a model with lags, in stages that are not the seasons of season_definitions,")
        return False

    def _family(self) -> str:
        case, method = self._case, self._case.negative_inflows
        residual = case.config.part("modeling").part("inflow_residual").get("distribution", "normal")
        if method not in ("none", "penalty", "truncation", "truncation_with_penalty"):
            case.folder.refuse("config.json", f"inflow_non_negativity method {method}")
        if residual != "normal" and (residual, method) != ("lognormal_3p", "truncation"):
            case.folder.refuse("config.json", f"inflow_residual {residual} with inflow_non_negativity {method}")
        return "skewed" if residual != "normal" else "truncated" if method == "truncation" else "additive"

    def family(self) -> type[Additive]:
        return cast(type[Additive], FAMILIES[self._family()])

    def model(self) -> Additive:
        case, family = self._case, self._family()
        estimation = case.config.part("estimation")
        years, order = estimation.part("history_years"), estimation.get("max_order", 6)
        first, last, annual = (
            years.get("from", 0),
            years.get("to", 9999),
            estimation.get("order_selection") == "pacf_annual",
        )
        estimation.ignore("max_coefficient_magnitude", "min_observations_per_season")
        given = [name for name in (STATISTICS, LAGS, CORRELATION) if self._folder.has(self._prefix + name)]
        if case.fitted or not self.history or {STATISTICS, LAGS} <= set(given):
            with self._folder.blaming(self._prefix):
                return self.family()(self.sites, *self._given())
        for name in given:
            case.folder.refuse(self._prefix + name, "without --fitted, a model that is partly given and partly fitted")
        self.allows_lags()
        case.folder.warn(HISTORY, "without --fitted, the inflow model is our own fit")
        kept = np.isin(self.history.years, range(first, last + 1))[:, None, None]
        history = replace(self.history, inflows=np.where(kept, self.history.inflows, np.nan))
        try:
            model = fit(history, family, order=max(order, 1), annual=annual, gaps="skip", annual_correlation=True)
            return cast(Additive, model)
        except InputError as error:
            raise InputError(f"{case.folder.path / HISTORY}: {error}") from None

    def _season(self, stage_id: int) -> int:
        """A stage before the study falls where its dates say, or else as far back as its id."""
        time = self._time
        if stage_id in time.place:
            return time.frame.period(time.place[stage_id]).season(self._seasons)
        if stage := time.earlier.get(stage_id):
            return self.past.season_around(date(stage["start_date"]), date(stage["end_date"])) % self._seasons
        return (self._start + stage_id - time.ids[0]) % self._seasons

    def _by_season(self, name: str, *columns: str, lags: int = 0) -> Float[ndarray, "column season *lag site"]:
        """A file's columns, with NaN where it has no row. They must be the same in every year."""
        rows = self._rows(name, *columns, *["lag"] * bool(lags))
        table = np.full((len(columns), self._seasons, max(lags, 1), len(self.sites)), np.nan)
        places = [
            (self._season(row["stage_id"]), row.get("lag", 1) - 1, self._case.hydros.place[row["hydro_id"]])
            for row in rows
        ]
        where = (slice(None), *np.reshape(places, (-1, 3)).T.astype(int))
        table[where] = values = np.array([[row[column] for row in rows] for column in columns], float)
        if not np.allclose(table[where], values, rtol=1e-9, atol=0):
            self._folder.refuse(self._prefix + name, "a model that differs between stages of the same season")
        return table if lags else table[:, :, 0]

    def _rows(self, name: str, *columns: str) -> list[dict[str, Any]]:
        return self._folder.rows(self._prefix + name, ("hydro_id", "stage_id", *columns), ["residual_std_ratio"])

    def _given(self) -> tuple[BySeason, ndarray, ndarray]:
        """The level, the coefficients and the covariance, from statistics and coefficients on standard scores."""
        if not (self.external or self._folder.has(self._prefix + STATISTICS)):
            advice = 'train with "exports": {"stochastic": true}' if self._case.fitted else "nor is there a history"
            raise InputError(f"{self._folder.path / self._prefix / STATISTICS}: no such file; {advice}")
        mean, spread = self._statistics()
        studied = [self._season(id) for id in self._time.place]
        if np.isnan(mean[studied]).any():
            raise InputError(f"{self._folder.path / self._prefix / STATISTICS}: lacks a stage of some plant")
        is_missing = np.isnan(mean)
        if self.history:  # for the seasons that a short study does not reach
            recorded = np.ma.masked_invalid(self.history.inflows)
            mean = np.where(np.isnan(mean), recorded.mean(axis=0).filled(np.nan), mean)
            spread = np.where(np.isnan(spread), recorded.std(axis=0).filled(np.nan), spread)
        annual, _, annual_spread = np.nan_to_num(self._by_season(ANNUAL, *ANNUAL_COLUMNS))
        order = max([1, ANNUAL_LAGS * annual.any(), *(row["lag"] for row in self._rows(LAGS, "coefficient", "lag"))])
        standard = np.nan_to_num(self._by_season(LAGS, "coefficient", lags=min(order, MAX_LAG))[0])
        if (standard.any() or annual.any()) and not self.allows_lags():
            standard, annual = 0 * standard, 0 * annual  # so that the rest of the case is still checked
        lagged = (np.arange(self._seasons)[:, None] - 1 - np.arange(order)) % self._seasons
        earlier = spread[lagged]
        if np.isnan(earlier[studied][standard[studied] != 0]).any():
            raise InputError(f"{self._folder.path / self._prefix / STATISTICS}: lacks a season that a lag reaches")
        mean, spread, earlier = map(np.nan_to_num, (mean, spread, earlier))
        on_year = (np.arange(order) < ANNUAL_LAGS)[:, None] * _ratio(annual, ANNUAL_LAGS * annual_spread)[:, None]
        coefficients = (_ratio(standard, earlier) + on_year) * spread[:, None]
        if (is_missing[lagged] & ((standard != 0) | (on_year != 0)))[studied].any():
            difference = "lacks a season that a lag or the annual term reaches, so the inflows are not that program's"
            self._folder.warn(self._prefix + STATISTICS, difference)
        noise = spread * _noise_share(standard + on_year * earlier)
        return mean, coefficients, noise[:, :, None] * self._correlation() * noise[:, None]

    def _correlation(self) -> Float[ndarray, "season site site"]:
        by_season = np.tile(np.eye(len(self.sites)), (self._seasons, 1, 1))
        if not self._folder.has(self._prefix + CORRELATION):
            return by_season
        document = self._folder.plain(self._prefix + CORRELATION)
        profiles = document["profiles"]
        chosen = {self._season(entry["stage_id"]): entry["profile_name"] for entry in document.get("schedule") or ()}
        usual = "default" if "default" in profiles else next(iter(profiles), None)
        for season, matrix in enumerate(by_season):
            for group in profiles[chosen.get(season, usual)]["correlation_groups"] if usual else ():
                members = [number for number, entity in enumerate(group["entities"]) if entity["type"] == "inflow"]
                sites = [self._case.hydros.place[group["entities"][number]["id"]] for number in members]
                matrix[np.ix_(sites, sites)] = np.array(group["matrix"])[np.ix_(members, members)]
            matrix[:] = nearest_correlation(matrix)
        return by_season

    def noise(self) -> tuple[Float[ndarray, "opening site"], ...]:
        """The file numbers the plants by the date on which they began to operate."""
        case, file = self._case, self._prefix + NOISE
        methods = {stage.get("sampling_method") for stage in self._time.stages}
        if "selective" in methods:
            case.folder.refuse(STAGES, "the sampling_method selective")
        if not (case.lists_openings or case.fitted):
            if "historical_residuals" in methods:
                case.folder.refuse(STAGES, "without --fitted, the sampling_method historical_residuals")
            return ()
        order = np.argsort([str(record["operational_start_date"]) for record in case.hydros.records], kind="stable")
        noise = [np.full((count, len(order)), np.nan) for count in self.openings]
        mismatch = InputError(f"{self._folder.path / file}: does not hold the openings of the stages of this case")
        for row in self._folder.rows(file, ("stage_id", "opening_index", "entity_index", "value")):
            # The case names a stage by its id, and the output by its place.
            stage = row["stage_id"] if case.fitted else self._time.place.get(row["stage_id"], -1)
            if stage not in range(len(noise)) or row["opening_index"] >= len(noise[stage]):
                raise mismatch
            if row["entity_index"] < len(order):  # loads and other sources follow
                noise[stage][row["opening_index"], order[row["entity_index"]]] = row["value"]
        if any(np.isnan(scores).any() for scores in noise):
            raise mismatch
        return tuple(noise)


def _ratio(top: ndarray, bottom: ndarray) -> ndarray:
    return top / np.where(bottom > 0, bottom, np.inf)


def _noise_share(standard: Float[ndarray, "season lag site"]) -> BySeason:
    """The spread of the noise that gives standard scores a variance of one, by the periodic Yule-Walker equations."""
    seasons, order, sites = standard.shape
    season, lag, term = (axis.ravel() for axis in np.indices((seasons, order, order)))
    apart = lag != term
    row = (season * order + lag)[apart]
    column = ((season - 1 - np.minimum(lag, term)) % seasons * order + np.abs(lag - term) - 1)[apart]
    shares = np.empty((seasons, sites))
    for site, weights in enumerate(np.moveaxis(standard, 2, 0)):
        system = np.eye(seasons * order)
        np.subtract.at(system, (row, column), weights[season, term][apart])
        autocorrelation = np.linalg.solve(system, weights.ravel()).reshape(seasons, order)
        shares[:, site] = 1 - (weights * autocorrelation).sum(axis=1)
    return np.sqrt(shares.clip(0))
