import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from batchlp.highs import Highs
from batchlp.lp import Solution
from batchlp.pdhg import PDHG
from batchlp.sharded import AXIS, Sharded
from batchlp.simplex import Simplex
from tests.batchlp.batches import stage_batch


class Echo:
    """Answers each LP with data from every part of it, and with the number of the device that saw it."""

    traceable = True

    def solve(self, batch, start):
        used = jnp.arange(batch.size) < batch.used
        return Solution.blank(batch)._replace(
            status=jnp.where(used, batch.pool + 1, 0),
            value=jnp.where(used, batch.parameters[:, 0] + batch.lp.matrix[:, 0, 0], 0),
            steps=jnp.where(used, jax.lax.axis_index(AXIS), 0),
        ), start + batch.used


def check_three_devices():
    solve, whole = jax.jit(Sharded(Echo(), jax.devices()).solve), stage_batch(0, size=11, varying=True)
    for shares in ([4, 4, 3], [3, 3, 1], [1, 0, 0], [0, 0, 0]):
        used = sum(shares)
        solution, start = jax.device_get(solve(whole._replace(used=np.asarray(used)), np.asarray(100)))
        np.testing.assert_array_equal(solution.status[:used], whole.pool[:used] + 1)
        np.testing.assert_array_equal(solution.value[:used], whole.parameters[:used, 0] + whole.lp.matrix[:used, 0, 0])
        np.testing.assert_array_equal(solution.steps[:used], np.repeat(range(3), shares))
        assert not any(array[used:].any() for array in solution)
        assert start == 100 + shares[0]


@pytest.mark.slow
def test_three_devices_share_a_batch_that_does_not_divide(pytestconfig):
    """JAX fixes its devices once, so this needs a process of its own."""
    settings = {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu", "JAX_ENABLE_X64": "1"}
    program = "from tests.batchlp.test_sharded import check_three_devices as check; check()"
    subprocess.run([sys.executable, "-c", program], env=os.environ | settings, cwd=pytestconfig.rootpath, check=True)


def test_a_host_solver_is_refused():
    with pytest.raises(ValueError, match="highs runs on the host"):
        Sharded(Highs(), jax.devices())


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("solver", [Simplex(), PDHG(), PDHG(nonzeros=14)], ids=str)
def test_each_kernel_lowers_for_cuda_and_never_calls_the_host(solver):
    batch = stage_batch(0)
    flat, tree = jax.tree.flatten((batch, solver.cold(batch)))
    solve = jax.jit(lambda *flat: jax.tree.leaves(solver.solve(*tree.unflatten(flat))))
    module = jax.export.export(solve, platforms=["cuda"])(*flat).mlir_module()
    assert "stablehlo.while" in module
    assert not any(word in module for word in ("callback", "lapack", "outfeed", "stablehlo.send"))
