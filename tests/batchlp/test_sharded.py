import os
import subprocess
import sys

import jax
import numpy as np
import pytest

from batchlp.highs import Highs
from batchlp.lp import Status
from batchlp.pdhg import PDHG
from batchlp.sharded import Sharded
from batchlp.simplex import Simplex
from tests.batchlp.batches import reference, stage_batch


def check_three_devices():
    solver = Sharded(Simplex(), jax.devices())
    solve, batch = jax.jit(solver.solve), stage_batch(0, size=11, varying=True)
    value = reference(batch)[1]
    assert len(solver.devices) == 3
    for used in (11, 7, 1, 0):
        solution, start = jax.device_get(solve(batch._replace(used=np.asarray(used)), solver.cold(batch)))
        assert (solution.status[:used] == Status.OPTIMAL).all()
        np.testing.assert_allclose(solution.value[:used], value[:used], rtol=1e-9)
        assert not any(array[used:].any() for array in solution)
        assert jax.tree.map(np.shape, start) == jax.tree.map(np.shape, Simplex().cold(batch))


def test_three_devices_share_a_batch_that_does_not_divide(pytestconfig):
    """JAX fixes its devices once, so this needs a process of its own."""
    settings = {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu", "JAX_ENABLE_X64": "1"}
    program = "from tests.batchlp.test_sharded import check_three_devices as check; check()"
    subprocess.run([sys.executable, "-c", program], env=os.environ | settings, cwd=pytestconfig.rootpath, check=True)


def test_a_host_solver_is_refused():
    with pytest.raises(ValueError, match="highs runs on the host"):
        Sharded(Highs(), jax.devices())


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("solver", [Simplex(), Simplex(lanes=12), PDHG(), PDHG(nonzeros=14)], ids=str)
def test_each_kernel_lowers_for_cuda_and_never_calls_the_host(solver):
    batch = stage_batch(0)
    flat, tree = jax.tree.flatten((batch, solver.cold(batch)))
    solve = jax.jit(lambda *flat: jax.tree.leaves(solver.solve(*tree.unflatten(flat))))
    module = jax.export.export(solve, platforms=["cuda"])(*flat).mlir_module()
    assert "stablehlo.while" in module
    assert not any(word in module for word in ("callback", "lapack", "outfeed", "stablehlo.send"))
