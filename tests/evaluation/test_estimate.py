import numpy as np
import pytest
from scipy import stats

from jaxsddp import Gap, Model, Stall, train, upper_bound
from jaxsddp.evaluation.bounds import FEWEST_SCENARIOS, labelled
from jaxsddp.evaluation.estimate import Estimate
from tests.problems import reservoir


def test_a_symmetric_sample_has_students_interval():
    sample = np.array([1.0, 2, 4, 6, 7])
    assert Estimate.of(sample)[1:] == pytest.approx(stats.ttest_1samp(sample, 0).confidence_interval())


@pytest.mark.parametrize(("law", "count"), [(stats.norm(), 5), (stats.expon(), FEWEST_SCENARIOS)])
@pytest.mark.parametrize("sign", [1, -1])
def test_each_end_holds_as_often_as_it_claims(law, count, sign):
    ends = np.array([Estimate.of(row) for row in sign * law.rvs((4000, count), random_state=0)])
    assert (ends[:, 1] <= sign * law.mean()).mean() > 0.967  # 97.5%, less three standard errors
    assert (ends[:, 2] >= sign * law.mean()).mean() > 0.967


def test_few_scenarios_and_lucky_ones_are_not_called_a_bound():
    training = train(reservoir(), iterations=15, solver="highs")
    few, enough = (upper_bound(training, scenarios=count, seed=1, solver="highs") for count in (20, 200))
    assert (few.is_bound, enough.is_bound) == (False, True)
    assert "no bound" in few.guarantee
    assert not labelled(training, "statistical", Estimate(7000, 6000, 8000), 1000).is_bound  # the optimum is 8333
    rule = Gap(5.0, every=1, scenarios=20)
    assert train(reservoir(), stop=rule, iterations=15, solver="highs").stop_reason == "estimated-gap"


@pytest.mark.slow
def test_a_flat_bound_is_no_stall_until_no_cut_is_found():
    model, size = Model(), 8
    model.stage().state("stock", size, upper=10)
    stage = model.stage()
    gap = stage.state("stock", size).incoming - stage.random(np.linspace(2, 8, size) + np.array([[-0.1], [0.1]]))
    miss = stage.variable("miss", size, cost=1)
    stage.constraint("over", miss >= gap)
    stage.constraint("under", miss >= -gap)
    training = train(model.build(), stop=Stall(window=3), iterations=300, solver="highs")
    assert (training.bounds[:5] == 0).all()
    assert (training.stop_reason, training.bound) == ("stalled", pytest.approx(0.1 * size))
