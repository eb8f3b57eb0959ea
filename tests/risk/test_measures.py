import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp

from jaxsddp import AVaR, Custom, Entropic, Expectation, InputError, Semideviation, WorstCase
from jaxsddp.risk import format_risk, parse_risk

pytestmark = pytest.mark.usefixtures("x64")


def avar(costs, chances, weight, tail):
    """Rockafellar and Uryasev's minimum, which some cost attains."""
    return (1 - weight) * chances @ costs + weight * min(u + chances @ np.maximum(costs - u, 0) / tail for u in costs)


def semideviation(costs, chances, weight, order):
    return chances @ costs + weight * (chances @ np.maximum(costs - chances @ costs, 0) ** order) ** (1 / order)


CASES = [
    (Expectation(), lambda costs, chances: chances @ costs),
    (AVaR(0.5, 0.37), lambda *outcome: avar(*outcome, 0.5, 0.37)),
    (AVaR(1.0, 0.001), lambda *outcome: avar(*outcome, 1.0, 0.001)),
    (AVaR(0.2, 1.0), lambda costs, chances: chances @ costs),
    (Semideviation(0.4, 1), lambda *outcome: semideviation(*outcome, 0.4, 1)),
    (Semideviation(1.0, 2.5), lambda *outcome: semideviation(*outcome, 1.0, 2.5)),
    (WorstCase(), lambda costs, chances: costs[chances > 0].max()),
    (Entropic(0.7), lambda costs, chances: logsumexp(0.7 * costs, b=chances) / 0.7),
    (
        Custom(lambda costs, chances: jnp.log(chances @ jnp.exp(costs))),
        lambda costs, chances: logsumexp(costs, b=chances),
    ),
    (Custom(lambda costs, chances: chances), lambda costs, chances: chances @ costs),
]


@pytest.mark.parametrize(("measure", "definition"), CASES)
def test_weights_give_the_risk_and_support_it_everywhere(measure, definition):
    rng, weigh = np.random.default_rng(0), jax.jit(measure.weigh)
    for trial in range(40):
        chances = np.append(rng.dirichlet(np.ones(6)), 0.0)
        costs, others = rng.integers(-3, 4, (2, 7)) * float(trial > 0)  # with ties, and at first all equal
        weights, offset = map(np.asarray, weigh(costs, chances))
        assert weights.sum() == pytest.approx(1)
        assert weights.min() >= -1e-15
        assert weights[-1] == 0
        assert weights @ costs + offset == pytest.approx(definition(costs, chances), abs=1e-12)
        assert weights @ others + offset <= definition(others, chances) + 1e-12


def test_avar_of_a_worked_example_and_of_many_openings():
    assert AVaR(0.5, 0.5)([10, 20, 30, 40]) == pytest.approx(30)
    rng = np.random.default_rng(1)
    costs, chances = rng.integers(50, size=700).astype(float), rng.dirichlet(np.ones(700))
    assert AVaR(0.3, 0.11)(costs, chances) == pytest.approx(avar(costs, chances, 0.3, 0.11))


def test_text_round_trips_with_values_by_stage():
    risk = parse_risk(" AVaR: weight = 0/0.5 , tail=0.05")
    assert risk == AVaR((0, 0.5), 0.05) == parse_risk(format_risk(risk))
    assert risk.over(np.arange(3)).weight.tolist() == [0, 0.5, 0.5]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("avar:tail=0", r"tail must be in \(0, 1\]"),
        ("avar:tail=1.5", r"tail must be in \(0, 1\]"),
        ("avar:weight=nan", "weight must be in"),
        ("avar:alpha=0.05", "takes weight=, tail="),
        ("avar:weight=high", "weight must be a number"),
        ("semideviation:order=0.5", "at least 1"),
        ("entropic", "needs aversion="),
        ("cvar", "unknown risk measure"),
    ],
)
def test_bad_text_names_its_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_risk(text)
