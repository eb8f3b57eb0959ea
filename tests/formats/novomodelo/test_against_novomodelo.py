"""Each field of Novomodelo's format agrees with that program, or is refused by name, or warns where it differs."""

import json
import warnings
from functools import partial

import pytest

from jaxsddp import InputError, exact, load_case
from jaxsddp.risk.notation import parse_risk
from tests.formats.novomodelo import valley as v
from tests.formats.novomodelo.fields import NO_EFFECT, TABLES, fields_in, schema_fields
from tests.formats.novomodelo.outliers import (
    FITTED,
    REFUSED,
    WARNED,
    a_boundary,
    a_fit_with_an_annual_term,
    given_inflows,
    weeks_and_then_a_month,
)
from tests.formats.novomodelo.random_cases import RandomCase, add_travel_times, put_blocks_in_order
from tests.formats.novomodelo.random_constraints import add_constraints

SEEDS = range(60)
QUICK_SEEDS = 6


@pytest.fixture
def bound(tmp_path):
    """The bound to which that program converges on these files. They are left in `case`, and its output in `out`."""
    novomodelo = pytest.importorskip("novomodelo", reason="needs novomodelo-python, from the newave extra")

    def solve(files):
        study = novomodelo.Study(v.write(files, tmp_path / "case"), output_dir=tmp_path / "out", threads=1)
        return study.train().final_lower_bound

    return solve


def optimum(folder, fitted):
    """Ours, and the warnings of reading the case."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        case = load_case(folder / "case", fitted=folder / "out" if fitted else None)
    return exact(case.problem(), parse_risk(case.risk or "expectation")), [str(each.message) for each in said]


def random_case(seed):
    case = RandomCase(seed)
    if seed % 2:
        add_constraints(case)
    if seed % 4 == 2:
        add_travel_times(case)
    elif seed % 5 in (3, 4):
        put_blocks_in_order(case)
    return case


@pytest.mark.parametrize("seed", [pytest.param(s, marks=[pytest.mark.slow] * (s >= QUICK_SEEDS)) for s in SEEDS])
def test_a_random_case_has_the_same_optimum(seed, bound, tmp_path):
    case = random_case(seed)
    theirs = bound(case.files)
    ours, said = optimum(tmp_path, case.fitted)
    is_freer = any("a withdrawal above its target may differ by block" in each for each in said)
    assert ours == pytest.approx(theirs, rel=1e-7) or (is_freer and ours < theirs)


@pytest.mark.parametrize("edit", FITTED, ids=lambda edit: edit.__name__)
def test_what_that_program_derives_is_taken_from_its_output(edit, bound, tmp_path):
    theirs = bound(v.edited(edit))
    assert optimum(tmp_path, fitted=True) == (pytest.approx(theirs, rel=1e-7), [])


def test_a_lag_that_is_not_given_is_zero_and_is_told(bound, tmp_path):
    files = v.edited(a_fit_with_an_annual_term)
    del files[v.BOUNDARY]["hydros"][0]["recent_inflows"][0]
    theirs = bound(files)
    ours, (said,) = optimum(tmp_path, fitted=True)
    assert ours == pytest.approx(theirs, rel=1e-7)
    assert "(Lake): an inflow before the study" in said


def test_weeks_and_then_a_month_agree_on_one_path_if_the_month_before_has_the_same_statistics(bound, tmp_path):
    theirs = bound(v.edited(weeks_and_then_a_month, v.one_opening))
    assert optimum(tmp_path, fitted=False)[0] == pytest.approx(theirs, rel=1e-7)


def test_given_scenarios_set_the_statistics_of_the_openings(bound, tmp_path):
    theirs = bound(v.edited(partial(given_inflows, scenarios=3)))
    ours, (said,) = optimum(tmp_path, fitted=True)
    assert theirs <= ours * (1 + 1e-9) < 1.002 * theirs
    assert "trains along these scenarios" in said


@pytest.mark.parametrize("name", WARNED)
def test_a_case_that_differs_says_so(name, bound, tmp_path):
    edit, fitted, message = WARNED[name]
    theirs = bound(v.edited(edit))
    ours, said = optimum(tmp_path, fitted)
    assert ours != pytest.approx(theirs, rel=1e-7)
    assert any(message in each for each in said), said


@pytest.mark.parametrize("name", REFUSED)
def test_what_is_not_modelled_is_refused_by_name(name, tmp_path):
    with pytest.raises(InputError, match=f"{name}.* is not modelled"):
        load_case(v.variant(tmp_path, REFUSED[name]))


def test_every_field_is_tried(shared):
    """It is set in some case, and if it is optional and we read it, it is left out of some case too."""
    agreeing = [fields_in(random_case(seed).files) for seed in SEEDS] + [fields_in(v.edited(each)) for each in FITTED]
    agreeing += [fields_in(v.edited(partial(a_boundary, **each))) for each in ({}, {"strict": True})]  # test_handoff.py
    others = [fields_in(v.edited(edit)) for edit in (*REFUSED.values(), *(each[0] for each in WARNED.values()))]
    tried = set().union(*(case.given for case in agreeing + others))

    known = {f"{table}:{column}": False for table, columns in TABLES.items() for column in columns.split()}
    for path in sorted((shared / "formats/novomodelo").glob("*.schema.json")):
        known |= schema_fields(path.name.removesuffix(".schema.json"), json.loads(path.read_text()))
    known = {field: optional for field, optional in known.items() if not NO_EFFECT.search(field)}
    assert len(known) > 400
    assert sorted(known.keys() - tried) == []

    read = set().union(*(case.given for case in agreeing))
    always_set = [
        field for field in read if known.get(field) and not any(case.lacks(field) for case in agreeing + others)
    ]
    assert sorted(always_set) == []
