import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import csr_array, csr_matrix, diags_array, random_array

from jaxsddp import InputError, Model

MATRICES = [random_array((4, 3), density=0.4, rng=seed).toarray() for seed in range(3)]


def stage_with(convert, how):
    model = Model(seed=0)
    model.stage()
    stage = model.stage(nodes=3, transition=[[0.2, 0.3, 0.5]]) if how == "by_node" else model.stage()
    listed = [convert(matrix) for matrix in MATRICES]
    if how == "sample":
        matrix = stage.sample(lambda rng, count: [listed[index] for index in rng.permutation(count) % 3], 3)
    else:
        matrix = getattr(stage, how)(listed)
    x, y, table = stage.variable("x", 3), stage.variable("y", 4), stage.variable("table", 3, 2)
    scale = stage.by_node([1, 2, 3]) if how == "by_node" else stage.random([1, 2, 3])
    stage.constraint("left", -2 * matrix @ x <= matrix @ [1, 2, 3])
    stage.constraint("right", y @ (matrix / scale) >= np.arange(4) @ matrix)
    stage.constraint("columns", matrix @ table == 1)
    stage.constraint("dense", (matrix + 1) @ x + matrix[:, 0] * y <= matrix @ (scale * np.ones(3)))
    problem = model.build()
    return problem.stages[1], problem.resample and problem.resample(np.random.default_rng(1), 5).stages[1]


@pytest.mark.parametrize("how", ["random", "sample", "by_node"])
@pytest.mark.parametrize("kind", [csr_array, csr_matrix])
def test_sparse_matrices_give_the_stage_that_dense_ones_do(how, kind):
    for sparse, dense in zip(stage_with(kind, how), stage_with(np.array, how), strict=True):
        for field in ("matrix", "row_lower", "row_upper") if dense else ():
            assert_allclose(getattr(sparse, field), getattr(dense, field), rtol=1e-14)


def test_memory_follows_the_non_zeros():
    size = 5000
    tracemalloc.start()
    model = Model()
    stage = model.stage()
    yields = stage.random(
        [diags_array(np.full(size - shift, 0.5), offsets=shift, shape=(size, size)) for shift in range(3)]
    )
    stage.constraint("harvest", 2 * yields.T @ stage.variable("area", size) >= yields @ np.ones(size))
    matrix = model.build().stages[0].sparse_matrix
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < size * size  # an eighth of one dense matrix
    assert (matrix.at(2).scipy() != diags_array(np.ones(size - 2), offsets=-2)).nnz == 0


def test_mistakes_are_named():
    model = Model()
    stage = model.stage()
    with pytest.raises(InputError, match=r"stage 1: .* shapes \(2, 2\) and \(3, 3\)"):
        stage.random([csr_array(np.eye(2)), csr_array(np.eye(3))])
    matrix = stage.sample(lambda rng, count: [csr_array(np.eye(2, k=count > 2))] * count, 2)
    with pytest.raises(InputError, match="matrix product of shapes"):
        matrix @ stage.variable("y", 3)
    stage.constraint("row", matrix @ stage.variable("x", 2) <= 1)
    with pytest.raises(InputError, match=r"a fresh draw has a non-zero at \(0, 1\)"):
        model.build().resample(np.random.default_rng(0), 3)
