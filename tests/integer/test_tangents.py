"""Training with squares, against closed forms and the whole tree."""

import numpy as np
import pytest

import jaxsddp
from batchlp import CutPools
from batchlp.highs import _separator
from jaxsddp.integer.tangents import Tangents
from tests.nonlinear_problems import smoothing, switching


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-3, 1e4])
def test_the_kernel_alone_meets_the_riccati_recursion(scale):
    problem, value = smoothing(1, scale)
    training = jaxsddp.train(problem, iterations=40, solver="simplex")
    assert value * (1 - 1e-5) < training.bound <= value * (1 + 1e-12)
    assert training.fallbacks == 0


@pytest.mark.slow
def test_squares_with_integers():
    problem, method = switching(0, "square", stages=2), jaxsddp.Method(integers=jaxsddp.Integers("lagrangian"))
    training = jaxsddp.train(problem, iterations=6, solver="highs", method=method)
    assert training.bound == pytest.approx(jaxsddp.exact(problem), rel=1e-7)


@pytest.mark.usefixtures("x64")
def test_a_point_below_a_square_is_cut_off_and_no_point_on_it_is():
    rng, factors = np.random.default_rng(0), np.array([0.25, 8.0, 0.0])
    tangents = Tangents(CutPools.of([np.zeros((0, 2))]), factors, coupled=1)
    separate, roots = _separator(tangents, 7, 0), rng.normal(0, 30, (50, 3))
    on_curve = np.c_[np.zeros(50), np.dstack([roots, factors * roots**2]).reshape(50, 6), np.ones(50)]
    for point in on_curve[:10]:
        assert not len(separate(point))
        below = point * [1, 1, rng.random(), 1, rng.random(), 1, 1, 1]
        cuts = np.vstack([separate(below), tangents.deepest(below, np.array(0))])
        assert len(cuts) == 3
        assert (cuts @ below > 0).all()
        assert (cuts @ on_curve.T <= 1e-9).all()
