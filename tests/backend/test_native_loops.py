"""Programs keep their loops native on several cores, where XLA would rather interpret them."""

import os
import time

import jax
import numpy as np
from jax import lax

from batchlp import Traits
from batchlp.select import add
from jaxsddp.backend.programs import Programs

TRIPS = 300_000


def counts(arrays):
    """Each trip changes one entry of several large arrays, which XLA takes for work that threads could share."""
    return lax.fori_loop(0, TRIPS, lambda trip, arrays: [add(array, trip % 100, 1.0) for array in arrays], arrays)


def test_a_loop_over_large_arrays_takes_nanoseconds_a_trip(x64):
    environment = dict(os.environ)
    programs = Programs(Traits("any"))
    arrays = [np.full(50_000, float(first)) for first in range(10)]
    programs.compile(counts, arrays)
    began = time.process_time()
    found = jax.block_until_ready(programs.call(counts, arrays))
    assert time.process_time() - began < 5e-7 * TRIPS  # interpreted, a trip takes three times as long as this
    assert [(array[99], array[100]) for array in found] == [(first + TRIPS / 100, first) for first in range(10)]
    assert found[0].devices() == {jax.devices()[0]}
    assert dict(os.environ) == environment


def test_a_program_that_calls_back_to_python_runs_too(x64):
    def sines(angles):
        return jax.pure_callback(np.sin, angles, angles)

    angles = np.arange(3.0)
    np.testing.assert_allclose(Programs(Traits("any")).call(sines, angles), np.sin(angles))
