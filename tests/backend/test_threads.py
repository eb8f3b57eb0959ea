import threading
from functools import partial

import pytest

import jaxsddp
from jaxsddp.backend import programs, threads


@pytest.fixture(autouse=True)
def _default_threads():
    yield
    jaxsddp.use_threads()


@pytest.mark.slow
def test_the_number_of_threads_changes_no_result():
    problem = jaxsddp.load("brazil", stages=8, openings=16)

    def run(count):
        jaxsddp.use_threads(count)
        training = jaxsddp.train(problem, stop=jaxsddp.PathLimit(200))
        assert training.memory["borrowed"]
        return training.bounds.tolist(), training.pivots, jaxsddp.simulate(training, 200).total.tolist()

    assert run(1) == run(2) == run(5)
    assert threads._pool(5)._threads, "no work was shared"


def test_jobs_run_at_the_same_time_and_come_back_in_order():
    jaxsddp.use_threads(3)
    all_there = threading.Barrier(3, timeout=60)

    def job(number):
        all_there.wait()
        return number

    assert threads.side_by_side([partial(job, number) for number in range(6)], lambda: None) == list(range(6))


def test_a_limit_on_threads_holds_and_an_error_in_a_job_comes_back():
    jaxsddp.use_threads(1)
    assert len(set(threads.side_by_side([threading.get_ident] * 40, lambda: None))) == 1
    jaxsddp.use_threads(2)
    with pytest.raises(ZeroDivisionError):
        threads.side_by_side([partial(divmod, 1, item) for item in (3, 2, 0, 4)], lambda: None)
    with pytest.raises(jaxsddp.InputError, match="threads"):
        jaxsddp.use_threads(0)


def test_an_option_that_xla_does_not_know_is_left_out():
    known = ("xla_backend_optimization_level", 2)
    assert programs.accepted((("xla_cpu_option_of_another_version", True), known)) == (known,)
