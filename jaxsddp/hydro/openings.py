"""What is random in a stage: inflows, demand and the offer of renewables."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from jaxsddp.hydro.lags import Lags
from jaxsddp.hydro.terms import Terms
from jaxsddp.inflows import Additive, Sampling, Transition


class Openings(NamedTuple):
    """The openings of one stage."""

    inflows: Transition
    demand: Float[ndarray, "opening load"]
    availability: Float[ndarray, "opening renewable"]  # shares of capacity
    probabilities: Float[ndarray, " opening"] | None = None  # unless they are equally likely


def draw_openings(case: Terms, counts: Sequence[int], rng: np.random.Generator, *, as_tree: bool) -> list[Openings]:
    """Openings for training, by the case's scheme, or else independent draws for a simulation."""
    lags, drawn = Lags(case), [_draw(case, stage, count, rng, as_tree) for stage, count in enumerate(counts)]
    drawn = [each._replace(inflows=lags.step(stage, each.inflows)) for stage, each in enumerate(drawn)]
    if as_tree and has_given_noise(case, counts):
        for stage, step in enumerate(inflows_with_noise(case, case.noise[: len(counts)])):
            drawn[stage] = drawn[stage]._replace(inflows=step)
        for stage, chances in enumerate(case.probabilities[: len(counts)]):
            drawn[stage] = drawn[stage]._replace(probabilities=chances)
    return drawn


def has_given_noise(case: Terms, counts: Sequence[int]) -> bool:
    """Whether the case lists the noise of its first stages, and no other numbers of openings are wanted."""
    return bool(case.noise) and all(len(noise) == count for noise, count in zip(case.noise, counts, strict=False))


def inflows_with_noise(case: Terms, noise: Sequence[Float[ndarray, "opening site"]]) -> list[Transition]:
    """The step of the inflows in each of the first stages, with its noise given in standard deviations."""
    model = case.inflows
    assert isinstance(model, Additive)
    lags = Lags(case)
    if model.has_memory and not lags.is_split:
        return model.follow(case.season(0), noise, lags.initial)
    # A stage need not fall in the season after that of the stage before, so each follows on from the mean state.
    state, steps = lags.initial, []
    for stage, scores in enumerate(noise):
        (own,) = model.follow(case.season(stage), [scores], lags.whole_seasons(stage - 1) @ state)
        steps.append(lags.step(stage, own))
        state = steps[-1].advance(state).mean(axis=0)
    return steps


def _draw(case: Terms, stage: int, count: int, rng: np.random.Generator, as_tree: bool) -> Openings:
    loads, renewables = case.system.loads, case.system.renewables
    # Drawn even for a known first stage, so that knowing it leaves the rest of the tree as it was.
    inflows = case.inflows.transition(case.season(stage), count, rng, case.sampling if as_tree else Sampling())
    demand, availability = case.mean_demand(stage), case.mean_availability(stage)
    drawn = Openings(
        inflows,
        demand * _around_one(np.array([region.spread for region in loads]), count, rng),
        _shares(availability, np.array([plant.spread for plant in renewables]), count, rng),
    )
    if stage > 0 or case.first_inflows is None:
        return drawn
    first, demand, availability = (
        np.tile(known, (1 if as_tree else count, 1)) for known in (case.first_inflows, demand, availability)
    )
    return Openings(case.inflows.replay(first), demand, availability)


def _around_one(spread: Float[ndarray, " load"], count: int, rng: np.random.Generator) -> ndarray:
    """Log-normal factors with mean one and this standard deviation."""
    if not spread.any():
        return np.ones((count, len(spread)))
    variance = np.log1p(spread**2)
    return rng.lognormal(-variance / 2, np.sqrt(variance), (count, len(spread)))


def _shares(mean: ndarray, spread: ndarray, count: int, rng: np.random.Generator) -> ndarray:
    """Beta draws with this mean, and a variance of spread² · mean · (1 - mean)."""
    shares = np.tile(mean.astype(float), (count, 1))
    random = (spread > 0) & (mean > 0) & (mean < 1)
    concentration = 1 / spread[random] ** 2 - 1
    size = (count, int(random.sum()))
    shares[:, random] = rng.beta(mean[random] * concentration, (1 - mean[random]) * concentration, size)
    return shares
