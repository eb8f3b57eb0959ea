import numpy as np
import pytest

from jaxsddp.errors import InputError
from jaxsddp.model import Model
from jaxsddp.model.policy import Cuts
from jaxsddp.model.problem import Stage
from jaxsddp.model.sparse import Sparse
from jaxsddp.runs.archive import NewerVersionError, pack, unpack


def test_records_come_back_bit_for_bit(tmp_path):
    cuts = Cuts(np.array([-0.0, np.inf]), np.random.default_rng(0).normal(size=(3, 2)).T, np.array([True, False]))
    (tmp_path / "a").write_bytes(
        pack({"cuts": [cuts, Cuts.none(2)], "big": 2**100, "nan": np.nan, "type": "é\n"}, [Cuts])
    )
    record = unpack(tmp_path / "a", [Cuts])
    assert [array.tobytes() for array in record["cuts"][0][:3]] == [array.tobytes() for array in cuts[:3]]
    assert (record["cuts"][1].slope.shape, record["big"], record["type"]) == ((0, 2), 2**100, "é\n")
    assert np.isnan(record["nan"])


def test_every_changed_or_missing_byte_is_noticed(tmp_path):
    data = pack({"x": np.arange(3.0)})
    for place in range(len(data)):
        for damaged in (data[:place], data[:place] + bytes([data[place] ^ 1]) + data[place + 1 :]):
            (tmp_path / "a").write_bytes(damaged)
            with pytest.raises(InputError):
                unpack(tmp_path / "a", [])


def test_other_versions_types_and_code_are_refused(tmp_path):
    data = pack(Cuts.none(1), [Cuts])
    (tmp_path / "a").write_bytes(data)
    with pytest.raises(InputError, match="does not know"):
        unpack(tmp_path / "a", [])
    (tmp_path / "a").write_bytes(data.replace(b"archive 5", b"archive 6"))
    with pytest.raises(NewerVersionError, match="version 6"):
        unpack(tmp_path / "a", [Cuts])
    with pytest.raises(InputError, match="cannot be saved"):
        pack([print])


def test_what_stages_share_is_stored_and_loaded_once(tmp_path):
    def archive(stages):
        model = Model()
        for _ in range(stages):
            stage = model.stage()
            stage.constraint("floor", stage.variable("x", 3000, cost=np.arange(3000)) >= 1)
        return pack(model.build().stages, [Stage, Sparse])

    (tmp_path / "a").write_bytes(data := archive(10))
    assert len(data) < 1.1 * len(archive(1))
    first, *_, last = unpack(tmp_path / "a", [Stage, Sparse])
    assert first.columns is last.columns and first.cost is last.cost and first.sparse_matrix == last.sparse_matrix
    assert (last.columns[-1], last.cost[-1], last.sparse_matrix.entries) == ("x[2999]", 2999, 3000)


def test_a_column_that_the_table_before_has_is_stored_once(tmp_path):
    series = np.random.default_rng(0).normal(size=(50, 60))
    tables = [series[:, first : first + 40].copy() for first in range(20)]
    tables[3][:, 0] = tables[3][::-1, 0]  # the same sum as a column before it
    tables[5][:, 1], tables[6][:, 0] = 0.0, -0.0
    tables += [np.zeros((0, 40)), np.zeros((0, 40)), np.asfortranarray(series), series[:, :33]]
    data = pack(tables)
    (tmp_path / "a").write_bytes(data)
    back = unpack(tmp_path / "a", [])
    assert [(table.shape, table.tobytes()) for table in back] == [(table.shape, table.tobytes()) for table in tables]
    assert len(data) < sum(table.nbytes for table in tables) / 5
