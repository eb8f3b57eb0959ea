"""One policy against another: what the careful one buys, and what it pays for that."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jaxsddp.hydro.results.quantities import Results
from jaxsddp.numerals import number, percent, rounded, span
from jaxsddp.report.costs import noun, outcome
from jaxsddp.report.figures import with_unit
from jaxsddp.report.html import Rows
from jaxsddp.report.study import Study
from jaxsddp.report.summaries import horizon, stage_word, without_blank_columns


def reference_of(studies: Sequence[Study]) -> Study:
    return next((study for study in studies if study.neutral), studies[0])


def verdict(study: Study, reference: Study) -> str:
    """The gains come first, and the losses after them, whichever they are."""
    ours, theirs = (outcome(each.results, each.maximise) for each in (study, reference))
    if not np.isfinite([ours.mean, theirs.mean]).all():
        return f"{study.name} cannot be set against {reference.name}, since some scenarios are infeasible."
    word, money, sign = noun(study.maximise), study.results["cost"].unit, -1 if study.maximise else 1
    changes = []  # how much worse, and the words
    if has_deficits(study.results) and has_deficits(reference.results):
        (now, unit), (was, _) = _unserved(study.results), _unserved(reference.results)
        changes.append(_moved("the expected unserved energy", now, was, unit, 1))
        now, was = deficit_risk(study.results), deficit_risk(reference.results)
        if percent(now) != percent(was):
            chance = f"the yearly risk of a deficit from {percent(was)} to {percent(now)}"
            changes.append((now - was, f"{'raises' if now > was else 'lowers'} {chance}"))
    changes.insert(
        0, _moved(f"the {word} of the worst 5% of scenarios", ours.worst_mean, theirs.worst_mean, money, sign)
    )
    if all(each.results.case and each.results["storage"].names for each in (study, reference)):
        now, was = _energy_left(study.results), _energy_left(reference.results)
        changes.append(_moved("the stored energy at the end", now, was, study.results["stored_energy"].unit, -1))
    changes.append(_moved(f"the mean {word}", ours.mean, theirs.mean, money, sign))
    gains, losses = ([words for worse, words in changes if side * worse > 0] for side in (-1, 1))
    opening = f"Over {horizon(study.results)}, and against {reference.name}, {study.name}"
    if not gains:
        found = f"{opening} buys nothing" + (f": it {_listed(losses)}." if losses else ", and loses nothing.")
    else:
        found = f"{opening} {_listed(gains)}." + (f" In return it {_listed(losses)}." if losses else "")
    return found + _over_all_stages(study, reference)


def _over_all_stages(study: Study, reference: Study) -> str:
    """Water that is kept back pays after the study horizon, which therefore overstates the price of caution."""
    ours, theirs = study.results, reference.results
    if ours.study_stages == ours.stages or ours.stages != theirs.stages:
        return ""
    _, words = _moved(f"the mean {noun(study.maximise)}", ours.total.mean(), theirs.total.mean(), ours["cost"].unit, 1)
    return words and f" Over {span(ours.stages, ours.stages, stage_word(ours))} it {words}."


def _moved(what: str, now: float, was: float, unit: str, sign: int) -> tuple[float, str]:
    if number(now) == number(was):
        return 0.0, ""
    share = f" ({percent(abs(now / was - 1))})" if number(was) != "0" else ""
    return sign * (now - was), f"{'raises' if now > was else 'lowers'} {what} by {rounded(abs(now - was), unit)}{share}"


def _listed(phrases: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(phrases[:-1]), phrases[-1]]))


def _energy_left(results: Results) -> float:
    return float(results["stored_energy"].values[:, results.study_stages - 1, 0].mean())


def has_deficits(results: Results) -> bool:
    return bool(results.case and results["deficit"].names)


def deficit_risk(results: Results) -> float:
    return float(results.deficit_risk().frequency[:, -1, 0].mean())


def _unserved(results: Results) -> tuple[float, str]:
    by_year = results.unserved_energy()
    return float(by_year.values[..., -1].sum(axis=1).mean()), by_year.unit


def price_table(studies: Sequence[Study], reference: Study) -> Rows:
    word, money = noun(reference.maximise), reference.results["cost"].unit
    base = outcome(reference.results, reference.maximise)
    rows = []
    for study in studies:
        found, results = outcome(study.results, study.maximise), study.results
        worst, mean = (
            [number(value), "" if study is reference else _change(value, was)]
            for value, was in ((found.worst_mean, base.worst_mean), (found.mean, base.mean))
        )
        deficits = [percent(deficit_risk(results)), number(*_unserved(results))] if has_deficits(results) else ["", ""]
        rows.append([study.name, study.attitude, *worst, *deficits, *mean])
    header = ["Run", "Risk", with_unit("Worst 5%", money), "Change", "Deficit risk, average year"]
    return without_blank_columns(
        [*header, "Expected unserved energy", with_unit(f"Mean {word}", money), "Change"], rows
    )


def _change(value: float, base: float) -> str:
    return percent((value - base) / abs(base) if base else None, signed=True)


def unlike(runs: Sequence[Results]) -> list[str]:
    """Why a difference between these runs may not be due to their policies."""
    first, *others = runs

    def terms(run: Results) -> object:
        case = run.case and (run.case.system, run.case.discount, run.case.start_month, run.case.units)
        return case or run["variables"].names, run.stages, run.study_stages

    if any(terms(run) != terms(first) for run in others):
        return ["These runs differ in their system or horizon, so the changes are not the price of risk alone."]
    if first.case and not all(same_inflows(first, run) for run in others):
        return [
            "These runs met different inflows, so part of each change is chance. To share scenarios, train with the "
            "same openings and seed, or report with --on fresh."
        ]
    return []


def same_inflows(one: Results, other: Results) -> bool:
    ours, theirs = one["inflow"].values, other["inflow"].values
    return ours.shape == theirs.shape and bool((np.isclose(ours, theirs) | np.isnan(ours + theirs)).all())
