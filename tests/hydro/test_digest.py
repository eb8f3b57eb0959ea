from dataclasses import replace

import pytest

from jaxsddp.hydro.results.digest import digest, digest_lines
from tests.report.runs import FORMULA, MARKUP, study


def lines(results):
    return [" ".join(line.split()) for line in digest_lines(digest(results, risk_averse=False, independent=True))]


@pytest.mark.slow
def test_large_totals_are_given_in_billions_and_name_their_horizon():
    results = study().results
    cost = results["cost"]._replace(values=0 * results["cost"].values + 1e8)
    shown = lines(replace(results, quantities={**results.quantities, "cost": cost}, total=0 * results.total + 5e8))
    assert shown[2].startswith("Discounted cost (billion $) mean")
    assert shown[3].startswith("the first 4 of 5 months 400.0 400.0 to 400.0")
    assert shown[4].startswith("all 5 months 500.0")


def test_the_fullest_reservoir_comes_first():
    results = study().results
    storage = results["storage"]._replace(values=0 * results["storage"].values + [1, 2])
    text = "\n".join(lines(replace(results, quantities={**results.quantities, "storage": storage})))
    assert text.index(FORMULA) < text.index(MARKUP)
