import os
import sys
from types import SimpleNamespace

import pytest

from jaxsddp.engine.sweep.yielding import NICENESS, compile_yielding

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux gives a thread its own priority")


@pytest.mark.parametrize(("share", "gain"), [(1.0, NICENESS), (0.5, 0)])
def test_only_a_core_of_our_own_is_yielded_and_the_caller_keeps_its_priority(share, gain, monkeypatch):
    wall, work, before = iter([0.0, 1.0]), iter([0.0, share]), os.nice(0)
    clocks = SimpleNamespace(perf_counter=lambda: next(wall), process_time=lambda: next(work))
    monkeypatch.setattr("jaxsddp.engine.sweep.yielding.time", clocks)
    assert compile_yielding(lambda: SimpleNamespace(compile=lambda: os.nice(0))) == min(19, before + gain)
    assert os.nice(0) == before
