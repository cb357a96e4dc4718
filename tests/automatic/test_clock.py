"""The clock decides nothing, unless there is a budget. These tests bring their own."""

import functools
import itertools
import time

import equinox as eqx
import numpy as np
import pytest

import jaxrom
from jaxrom.automatic.budget import Budget
from jaxrom.runtime.deadline import check_deadline
from tests.models import burgers, burgers_run

reduce = functools.partial(jaxrom.reduce, progress=False)
RUNS = [burgers_run(viscosity) for viscosity in (0.2, 0.1, 0.15)]


def test_an_erratic_clock_gives_the_same_model(monkeypatch):
    first = reduce(burgers, RUNS)
    # It goes on from the real clock, which a budget reads at its start.
    jumps = np.random.default_rng(0).exponential(30, 10**6)
    now = itertools.accumulate(jumps, initial=time.perf_counter())
    monkeypatch.setattr(time, "perf_counter", lambda: float(next(now)))
    second = reduce(burgers, RUNS)
    assert second.offline_seconds > 10 * first.offline_seconds
    assert (first.dt, first.scheme, first.error) == (second.dt, second.scheme, second.error)
    for one, other in ((first.rom, second.rom), (first.companion.rom, second.companion.rom)):
        a = np.ones(one.basis.rank)
        assert eqx.tree_equal((one.basis, one(0.0, a, 0.1)), (other.basis, other(0.0, a, 0.1)))


@pytest.mark.parametrize(("seconds", "result"), [(5, "done"), (7, None)])
def test_work_ends_at_the_first_check_after_its_stage(monkeypatch, seconds, result):
    now = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])

    def work():
        now[0] += seconds
        check_deadline()
        return "done"

    assert Budget(10, started=0.0).attempt(0.6, work) == result
    check_deadline()  # The deadline has gone with the attempt.
