"""Traced times, the end of the span, and runs that are taken in stretches."""

import importlib
import signal
import subprocess
import sys
import time

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxrom
from jaxrom import Status, solve
from tests.models import Y0, burgers

ADAPTIVE = {"scheme": diffrax.Tsit5(), "stepsize_controller": diffrax.PIDController(1e-6, 1e-6)}
DRIVERS = {
    "explicit": {"scheme": jaxrom.RK4()},
    "implicit": {"scheme": jaxrom.BDF3()},
    "diffrax": {"scheme": diffrax.Bosh3()},
    "adaptive": ADAPTIVE,
}


def decay(t, y, args):
    return -y


@pytest.mark.parametrize("driver", ["explicit", "diffrax", "adaptive"])
def test_bad_traced_times_give_a_status(driver):
    run = jax.jit(lambda ts, dt: solve(decay, 1.0, ts, dt=dt, throw=False, **DRIVERS[driver]))
    assert run(np.array([0, 0.5, 1]), 0.1).ok
    bad_ts = [([1, 0.5, 0], 0.1), ([0, 2, 1], 0.1), ([0, np.nan, 1], 0.1), ([0, 1, np.inf], 0.1)]
    for ts, dt in bad_ts + [([0, 0.5, 1], dt) for dt in (0.0, -0.1, np.nan, np.inf)]:
        found = run(np.array(ts, float), dt)
        assert found.status == Status.BAD_TIMES and np.isnan(found.ys).all()


def test_bad_traced_step_raises():
    with pytest.raises(Exception, match="traced ts or dt is bad"):
        jax.block_until_ready(jax.jit(lambda dt: solve(decay, 1.0, [0, 1], dt=dt).ys)(1e-12))


def table(t, y, span):
    return jnp.where((span[0] <= t) & (t <= span[1]), 1.0, jnp.nan)


@pytest.mark.parametrize("driver", ["explicit", "implicit", "diffrax"])
def test_round_off_takes_no_stage_outside_the_span(driver):
    for start, end, dt in [
        (0, 0.3, 0.1),
        (0, 0.7, 0.007),
        (1, 1.3, 0.1),
        (0.2, 0.3, 0.1),
        (-1, 0, 0.1),
    ]:
        span = np.array([start, end], float)
        assert_allclose(
            solve(table, 0.0, span, dt=dt, args=span, **DRIVERS[driver]).ys[-1], end - start
        )


@pytest.mark.parametrize("driver", ["explicit", "implicit", "diffrax"])
def test_failure_says_so_if_and_only_if_its_step_passes_the_end(driver):
    for end, passes in [(1.0, True), (0.5, False)]:
        with pytest.raises(jaxrom.SolveError) as caught:
            solve(table, 0.0, [0, 1], dt=0.03, args=np.array([0, end]), **DRIVERS[driver])
        assert ("past ts[-1]" in str(caught.value)) == passes


def test_fixed_diffrax_steps_take_no_memory():
    options = {"dt": 1e-8, "scheme": diffrax.Heun(), "throw": False}
    run = jax.jit(lambda y: solve(decay, y, [0, 1.0], **options).ys)
    assert run.lower(np.ones(2)).compile().memory_analysis().temp_size_in_bytes < 1e5


@pytest.mark.parametrize("driver", DRIVERS)
def test_where_a_run_is_cut_changes_no_bit(driver, monkeypatch):
    options = {"ts": [0, 0, 0.013, 0.3, 0.3, 0.61], "dt": 0.02} | DRIVERS[driver]

    def runs():
        batch = jaxrom.sweep(burgers, Y0, args=[0.1, 0.3], progress=False, **options)
        return solve(burgers, Y0, args=0.1, **options), batch

    runs()
    whole = runs()
    monkeypatch.setattr(importlib.import_module("jaxrom.integrate.driver"), "_SEGMENT_SECONDS", 0)
    runs()
    jax.tree.map(assert_array_equal, runs(), whole)
    at_once = jax.jit(lambda y: solve(burgers, y, args=0.1, **options).ys)(Y0)
    assert_allclose(at_once, whole[0].ys, atol=1e-9)


@pytest.mark.parametrize("ts", [np.linspace(0, 3, 101), [0, 0.013, 0.5, 0.52, 2.99]], ids=len)
def test_the_loop_for_gpus_has_fixed_lengths_and_the_same_result(ts, monkeypatch):
    def run(y0):
        return solve(lambda t, y, _: y**2, y0, ts, dt=0.01, throw=False)

    on_cpu = [jax.jit(run)(y0) for y0 in (0.1, 1.0)]
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda run, cpu, default: default(run))
    as_on_gpu = jax.jit(lambda y0: run(y0))
    for y0, expected in zip((0.1, 1.0), on_cpu, strict=True):
        jax.tree.map(assert_allclose, as_on_gpu(y0), expected)
    assert str(jax.make_jaxpr(as_on_gpu)(0.1)).count("while[") == 1


@pytest.mark.parametrize("jit", [jax.jit, lambda function: function], ids=["jit", "bare"])
def test_a_failed_run_ends_early(jit):
    calls = []

    def rhs(t, y, args):
        jax.debug.callback(lambda: calls.append(1))
        return y**2

    options = {"dt": 0.1, "scheme": jaxrom.Euler(), "throw": False}
    assert not jit(lambda y: solve(rhs, y, [0, 500, 1000], **options))(1.0).ok
    jax.effects_barrier()
    assert len(calls) < 100


INTERRUPTED = """
import signal, diffrax, jax.numpy as jnp, jaxrom, optax
signal.signal(signal.SIGINT, signal.default_int_handler)
rhs, y0 = lambda t, y, _: jnp.sin(jnp.roll(y, 1) + 50 * t) - y, jnp.linspace(0, 1, 5000)
adaptive = dict(scheme=diffrax.Heun(), stepsize_controller=diffrax.PIDController(1e-4, 1e-4))
run = jaxrom.solve(rhs, y0[::500], jnp.linspace(0, 0.1, 11), dt=0.01)
rom, slowly = jaxrom.APG(rhs, jaxrom.pod(run, rank=2), 0.1), optax.sgd(1e-9)
for work in [
    lambda end: jaxrom.solve(rhs, y0, [0, end], dt=1e-3, progress=True).ys,
    lambda end: jaxrom.solve(rhs, y0, [0, end], max_steps=10**9, **adaptive).ys,
    lambda end: jaxrom.sweep(rhs, y0, [0, end], dt=1e-3, args=[1.0, 2.0]).ys,
    lambda end: jaxrom.tune(rom, run, dt=0.01, optimizer=slowly, steps=round(10 * end)).losses,
]:
    before = work(0.1)
    try:
        print("running", flush=True)
        work(1e6)
    except KeyboardInterrupt:
        print((work(0.1) == before).all(), flush=True)
"""


def test_ctrl_c_stops_endless_runs_and_leaves_the_interpreter_usable():
    # A child that does not hear says where it is and ends, so the test fails and does not hang.
    program = f"import faulthandler as f; f.dump_traceback_later(180, exit=True)\n{INTERRUPTED}"
    command = [sys.executable, "-c", program]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as child:
        for _ in range(4):
            assert child.stdout.readline() == "running\n"
            time.sleep(1)
            child.send_signal(signal.SIGINT)
            assert child.stdout.readline() == "True\n"


@pytest.mark.parametrize("label", ["u [m/s]", "[/b] :smile:"])
def test_a_label_is_shown_as_typed(label, capsys):
    solve(decay, 1.0, [0, 1], dt=0.1, progress=label)
    assert label in capsys.readouterr().err
