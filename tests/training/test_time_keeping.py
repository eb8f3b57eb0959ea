"""Long iterations keep to a time limit, and long saves to their share of the time. The clocks are the tests' own."""

from types import SimpleNamespace

import pytest

from jaxsddp.runs import checkpoints
from jaxsddp.training.stopping import TimeLimit


@pytest.mark.parametrize(
    ("pace", "paths", "end"), [(0.5, None, 240.0), (2.2, None, 242.0), (26.0, None, 234.0), (6.5, 4, 234.0)]
)
def test_no_iteration_begins_that_would_end_long_after_the_limit(pace, paths, end):
    context = SimpleNamespace(budget=SimpleNamespace(pace=pace), schedule=SimpleNamespace(fixed=paths))
    run = SimpleNamespace(context=context, iterations=0, seconds=0.0)
    while not TimeLimit(240).fires(run):
        run.iterations += 1
        run.seconds += pace * (paths or 1)
    assert run.seconds == pytest.approx(end)


@pytest.mark.parametrize(("save_seconds", "saves"), [(0.5, 60), (30.0, 6)])
def test_saving_keeps_to_its_interval_unless_it_would_take_a_twentieth_of_the_time(monkeypatch, save_seconds, saves):
    now, saved = [0.0], []

    def save(training):
        saved.append(now[0])
        now[0] += save_seconds

    monkeypatch.setattr(checkpoints, "time", SimpleNamespace(monotonic=lambda: now[0]))
    rule = checkpoints._Checkpoints(save, every=60.0)
    while now[0] < 3600:
        assert not rule.fires(SimpleNamespace(training=lambda: None, seconds_in_pass=0.0))
        now[0] += 1.0
    assert len(saved) == saves
