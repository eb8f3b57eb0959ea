"""A case that is saved in any ordinary way is the same case, or is refused for a cause that is named."""

import os
import random
from dataclasses import replace

import numpy as np
import pytest

from jaxsddp.errors import InputError
from jaxsddp.formats.cases.lookup import load_case, review_case, write_case
from jaxsddp.formats.cases.schema import LISTINGS, NEWER_TABLES
from tests.formats.cases.full_cases import by_week, every_table, short_history
from tests.formats.cases.ordinary_ways import save_again
from tests.hydro.cases import assert_same

SEEDS = range(int(os.environ.get("JAXSDDP_SEEDS", 15)))


def problem_of(case):
    """With the states of the end cuts in one order, whatever that of their columns."""
    if cuts := case.end_cuts:
        order = np.argsort(cuts.states)
        case = replace(case, end_cuts=replace(cuts, states=tuple(sorted(cuts.states)), slope=cuts.slope[:, order]))
    return case.problem(3, 2)


@pytest.mark.slow
@pytest.mark.parametrize("make", [short_history, every_table, by_week])
def test_a_case_saved_in_ordinary_ways_reads_back_the_same(tmp_path, make):
    write_case(make(), tmp_path / "clean", store_model=make is every_table)
    clean, refused = load_case(tmp_path / "clean"), 0
    problem = problem_of(clean)
    for seed in SEEDS:
        (folder := tmp_path / str(seed)).mkdir()
        try:
            case, _ = review_case(save_again(tmp_path / "clean", folder, random.Random(seed)))
        except InputError as error:
            assert "is ambiguous; write" in str(error), folder
            refused += 1
            continue
        assert case.system == clean.system, folder
        assert_same(case.history.inflows, clean.history.inflows)
        assert_same(problem_of(case), problem)
    assert refused <= len(SEEDS) / 10


def test_no_table_is_left_out_of_that(tmp_path):
    write_case(every_table(), tmp_path)
    assert {*LISTINGS, *NEWER_TABLES} <= {path.stem for path in tmp_path.iterdir()}
