"""Faults in the terms of a study: its calendar, its horizon, and what it says of inflows and of its end."""

from __future__ import annotations

from calendar import monthrange
from collections.abc import Iterator

import numpy as np

from jaxsddp.errors import InputError
from jaxsddp.hydro.calendar import SEASONS
from jaxsddp.hydro.checks.fault import MAX_OPENINGS, MAX_STAGES, Fault
from jaxsddp.hydro.checks.part_fields import part_faults
from jaxsddp.hydro.checks.rule_tables import change_faults
from jaxsddp.hydro.equipment.transit import Transit
from jaxsddp.hydro.terms import Terms
from jaxsddp.inflows import Additive
from jaxsddp.model.arguments import SUM_TOLERANCE
from jaxsddp.names import hint
from jaxsddp.risk.notation import parse_risk

MAX_DAYS = 366


def _fault(field: str, message: str) -> Fault:
    return Fault("study", None, field, message)


def calendar_faults(case: Terms) -> Iterator[Fault]:
    """Those that leave the stages without dates."""
    calendar = case.calendar
    if calendar.step not in SEASONS:
        yield _fault("step", f"must be month or week, not {calendar.step!r}")
    if case.start_month not in range(12):
        yield _fault("start_month", f"must be from 0 for January to 11, not {case.start_month}")
    elif calendar.start_day not in range(1, monthrange(case.start_year or 1, int(case.start_month) + 1)[1] + 1):
        yield _fault("start", f"the month has no day {calendar.start_day}")
    if calendar.days and not (case.start_year and 1 <= case.start_year <= 5000):
        yield _fault("days", "needs a start with its year, as in 2027-01-04")
    if not all(0 < days <= MAX_DAYS for days in calendar.days):
        yield _fault("days", f"each length must be above 0 and at most {MAX_DAYS}")


def study_faults(case: Terms) -> Iterator[Fault]:
    def count(field: str, number: object, most: int) -> Iterator[Fault]:
        if not (isinstance(number, int | np.integer) and 1 <= number <= most):
            yield _fault(field, f"must be a whole number from 1 to {most:,}, not {number}")

    yield from (unsized := list(count("stages", case.stages, MAX_STAGES)))
    for openings in dict.fromkeys(case.openings or [0]):
        yield from count("openings", openings, MAX_OPENINGS)
    if case.study_stages is not None:
        yield from count("study_stages", case.study_stages, MAX_STAGES if case.cyclic else max(case.stages, 1))
    if case.most_stages is not None and not unsized and case.stages > case.most_stages:
        yield _fault("stages", f"the data of this case cover {case.most_stages:,} stages, not {case.stages:,}")
    if case.block_hours and not (case.units.physical and case.system.blocks):
        yield _fault("block_hours", "needs physical units and blocks")
    lengths = [len(region.demand) for region in case.system.regions]
    if case.start_year is None and any(length > case.demand_seasons(length) for length in lengths):
        yield _fault("start_year", "is needed, since demand is given for several years")
    if not 0 <= case.discount_rate <= 1:
        yield _fault("discount_rate", f"must be from 0 to 1, not {case.discount_rate:g}; 12% a year is 0.12")
    if case.discount_factors and (case.discount_rate or not all(0 < each <= 1 for each in case.discount_factors)):
        yield _fault("discount_factors", "must be above 0 and at most 1, and take the place of the discount rate")
    least = case.calendar.seasons + (case.first_inflows is not None)
    if case.cyclic and (case.discount_rate == 0 or case.stages < least):
        yield _fault("cyclic", f"needs a positive discount rate and at least {least} stages")
    for field in ("cyclic", "discount_yearly"):
        if getattr(case, field) and case.calendar.days:
            yield _fault(field, "needs stages of a month or a week, and not lengths in days")
    try:
        parse_risk(case.risk or "expectation")
    except InputError as error:
        yield _fault("risk", str(error))
    yield from _inflows(case, 0 if unsized else case.stages)
    yield from _end_cuts(case)


def _inflows(case: Terms, stages: int) -> Iterator[Fault]:
    model, sites = case.inflows, len(case.inflows.names)
    if case.first_inflows is not None and not (
        len(case.first_inflows) == sites and np.isfinite(case.first_inflows).all()
    ):
        yield _fault("first_inflows", f"needs a number for each of the {sites} inflow sites")
    step = next(name for name, seasons in SEASONS.items() if seasons == model.seasons)
    if not case.units.physical and case.calendar.days:
        yield _fault("days", "stages of several lengths need physical units, in which limits are rates")
    elif not case.units.physical and step != case.calendar.step:
        yield _fault("step", f"is a {case.calendar.step}, but the inflows are amounts a {step}; use physical units")
    elif model.has_memory and not set(_seasons_passed(case, stages)) <= ({1} if case.cyclic else {0, 1}):
        where = f"in the next {step}" if case.cyclic else f"in the same {step} as the stage before, or in the next"
        advice = "use a lognormal or historical model, which has no memory"
        yield _fault("model", f"looks back by {step}s, so each stage must fall {where}; or {advice}")
    if case.noise and (not isinstance(model, Additive) or case.first_inflows is not None):
        yield _fault("noise", "needs an additive, truncated or skewed model, and a first stage that is not known")
    for stage, noise in enumerate(case.noise):
        if np.shape(noise)[1:] != (sites,) or not len(noise) or not np.isfinite(noise).all():
            yield _fault("noise", f"stage {stage + 1} needs openings with a number for each of the {sites} sites")
    if case.probabilities and [np.shape(each) for each in case.probabilities] != [(len(each),) for each in case.noise]:
        yield _fault("noise", "needs a probability for every opening, or for none")
    for stage, chances in enumerate(case.probabilities, 1):
        if not (np.all(np.greater(chances, 0)) and abs(np.sum(chances) - 1) <= SUM_TOLERANCE):
            total = f"those of stage {stage} add up to {np.sum(chances):.9g}"
            yield _fault("noise", f"a stage's probabilities must be above zero and add up to 1, and {total}")


def _seasons_passed(case: Terms, stages: int) -> list[int]:
    return np.diff([case.period(stage).since_start(case.inflows.seasons) for stage in range(stages)]).tolist()


def end_states(case: Terms) -> list[str]:
    """What cuts on the end of the horizon can name."""
    system = case.system
    return [
        *(f"storage[{plant.name}]" for plant in system.reservoirs),
        *(f"battery[{battery.name}]" for battery in system.batteries),
        *(f"commitment[{plant.name},{k + 1}]" for plant in system.thermal for k in range(min(plant.lead, MAX_STAGES))),
        *(f"transit[{label}]" for label in _in_transit(case)),
        *(f"inflow[{label}]" for label in case.inflows.labels),
    ]


def _in_transit(case: Terms) -> list[str]:
    """Nothing, if the rivers are at fault."""
    system = case.system
    if not system.ever("hydro", "travel_hours") or part_faults(system, None) or any(change_faults(system)):
        return []
    return Transit(case).labels if 1 <= case.stages <= MAX_STAGES else []


def _end_cuts(case: Terms) -> Iterator[Fault]:
    if not (cuts := case.end_cuts):
        return
    if not len(cuts.intercept) or np.shape(cuts.slope) != (len(cuts.intercept), len(cuts.states)):
        yield _fault("end_cuts", "needs one or more cuts, each with a slope for every state")
    elif not (np.isfinite(cuts.slope).all() and np.isfinite(cuts.intercept).all()):
        yield _fault("end_cuts", "holds a value that is not a finite number")
    known = dict.fromkeys(end_states(case))
    for state in (state for state in cuts.states if state not in known):
        yield _fault("end_cuts", f"the case has no state {state!r}; {hint(state, known)}")
